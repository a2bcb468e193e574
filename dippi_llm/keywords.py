"""What a study can be told. Each keyword is a key of the study file, and a flag of the commands.

No default stands here, so that the library's defaults are the only ones.
"""

from pathlib import Path
from typing import NamedTuple


class Keyword(NamedTuple):
    name: str
    # What --help calls its value. A switch has none.
    metavar: str | None
    help: str
    # `object` is a word or a number.
    kind: type = str
    repeatable: bool = False
    choices: tuple[str, ...] = ()
    # What `check_restricted` takes it for, if it is evaluated.
    evaluated_as: str | None = None


Keywords = tuple[Keyword, ...]


def _switch(name: str, help: str) -> Keyword:
    return Keyword(name, None, help, bool)


def _several(name: str, metavar: str, help: str, kind: type = str) -> Keyword:
    return Keyword(name, metavar, help, kind, repeatable=True)


DATA = Keyword("data", "FILE", "The table, with a row for each text.", Path)
READING = (
    Keyword("labels", "FILE", "A second file that holds the labels.", Path),
    Keyword("id", "COLUMN", "The column that joins --labels to FILE."),
    Keyword("sheet", "NAME", "The sheet of a workbook, or the table in an archive."),
    Keyword("encoding", "NAME", "A text file's encoding, such as cp1250."),
    Keyword("decimal", ".|,", "The file's decimal mark.", choices=(".", ",")),
    _several("missing", "VALUE", "A label that means unlabeled, such as -99.", object),
)

SPEC = (
    Keyword("formula", "TEXT", 'Such as "stars ~ age" or "stars ~ 1".', evaluated_as="formula"),
    Keyword(
        "family",
        "NAME",
        "linear (the default for numbers), shares (for classes), logistic, multinomial, ordinal, "
        "poisson, bradley-terry, win-rate, or quantile:LEVEL.",
    ),
    _several("annotated", "COLUMN", "A label column, if unclear."),
    Keyword("reference", "CLASS", "The baseline of a logistic or multinomial model.", object),
    _several("by", "COLUMN", "Estimate within each subgroup."),
    Keyword("weights", "COLUMN", "Sampling weights."),
    Keyword("strata", "COLUMN", "Sampling strata."),
    Keyword("clusters", "COLUMN", "Clusters, such as authors or documents."),
    Keyword(
        "label_probability",
        "COLUMN",
        "Each row's chance of being labeled. By default label_probability, if the file has it.",
    ),
    Keyword("label_strata", "COLUMN", "Groups within which the labels were drawn."),
    Keyword("tuned_on", "COLUMN", "Marks the labels seen while writing the prompt."),
    _several("auxiliary", "COLUMN", "One more to learn from."),
    Keyword("subset", "QUERY", 'The rows that matter, such as "age >= 18".', evaluated_as="subset"),
    _switch("drop_incomplete", "Leave out the rows that lack a covariate."),
    Keyword("target", "NAME", "population (the default), or corpus for just this file."),
    Keyword("alpha", "RATE", "The error rate; by default 0.05.", float),
    Keyword("features", "NAME", "auto, probabilities, summary, fpca, mean or mode."),
    Keyword("folds", "N", "The number of cross-fitting folds.", int),
    Keyword("seed", "N", "For random folds and draws; by default 0.", int),
)
ESTIMATOR = (
    Keyword("method", "NAME", "dippi, dippi-3fold, reppi, ppi++, ppi or classical."),
    Keyword("alternative", "NAME", "two-sided (the default), larger or smaller."),
    _switch("shrink", "Let the small subgroups of --by borrow from each other."),
)
LEARN_FROM_TEXT = _switch("learn_from_text", "Learn nothing from the texts' words.")

GIVEN = (
    _several(
        "probabilities",
        "PREFIX",
        "Take Q from columns such as p_1 ... p_5, by their prefix p_; or from one.",
    ),
    _several("verdict", "COLUMN", "A model's class or score."),
    _several("confidence", "COLUMN", "How sure each --verdict is."),
    _several("q", "FILE", "Take Q from dippi elicit.", Path),
)

TEXT = Keyword("text", "COLUMN", "The column of the texts, behind {text}; by default text.")
PROMPT = (
    _several("prompt", "NAME", "A built-in, a TOML file or a codebook."),
    _switch("several_codes", "A text can take several codes."),
)
MODEL = _several("model", "NAME", "A name, local[/OWNER/REPO] or a path.")
EXAMPLES = Keyword("examples", "N", "Show the LLM so many labeled rows, such as 8.", int)

SERVER = (
    Keyword("base_url", "URL", "A server, or a provider's name; by default OpenAI."),
    Keyword("api_key_env", "NAME", "The environment variable that holds the API key."),
)
CACHE = Keyword("cache", "FOLDER", "Where replies are kept.", Path)
REQUEST = (
    Keyword("elicitation", "NAME", "auto (the default), logprobs, samples or stated."),
    Keyword("samples", "N", "Replies a row; by default 20 draws or 5 chains.", int),
    Keyword("parameters", "KEY=VALUE", "Add to each request. Repeatable.", dict),
    Keyword("timeout", "SECONDS", "How long to wait for a reply.", float),
    Keyword("cluster", "ADDRESS", "A Dask scheduler, or its file, to spread the work."),
    Keyword("input_price", "X", "The price of a million input tokens.", float),
    Keyword("output_price", "X", "The price of a million output tokens.", float),
)
LONG_TEXTS = Keyword("long_texts", "WAY", "fail (the default), ends or parts.")
PACE = (
    Keyword("concurrency", "N", "The most requests in flight.", int),
    Keyword("max_requests", "N", "A hard cap on the command's requests.", int),
    _switch("batch", "Use the Batch API, and wait for it."),
    _switch("cache_only", "Send nothing; rows not in the cache fail."),
)
SENDING = (*SERVER, CACHE, *REQUEST, LONG_TEXTS, *PACE)
ASKING = (TEXT, *PROMPT, MODEL, *SENDING)

RECORD = Keyword("record", "FILE", "Keeps the draws and labels of dippi label.", Path)
TERM = Keyword("term", "NAME", "The coefficient or contrast to aim at.", evaluated_as="contrast")
WIDTH = Keyword("width", "W", "The goal: the full width of the interval.", float)
ROUNDS = (
    TERM,
    Keyword("overlap", "SHARE", "The share of rows for a second coder.", float),
    _switch("whole_clusters", "Draw whole clusters in place of single rows."),
)
CHOICE = _several("choice", "NAME=LABEL", "Offered to coders in place of the prompt's.")
PAGE = (
    Keyword("budget", "N", "Stop at so many labels.", int),
    _several("coder", "NAME", "Gets a link; the first also the results."),
)

SHOWN = (
    Keyword("beside", "FORMULA", "A further model, for --table.", str, True, (), "formula"),
    _switch("validation", "Show the LLM's accuracy, precision, recall, F1, kappa."),
    _several("predict", "COLUMN[=A,B]", "Show predictions for categories, or at values."),
    _switch("marginal_effects", "Show average marginal effects."),
    _switch("risk_ratios", "Show ratios of average predictions."),
    Keyword("contrast", "TEXT", 'Show a sum of terms, such as "a - b".', str, True, (), "contrast"),
    _switch("differences", "Show only the differences between pairs."),
    Keyword("transform", "TEXT", 'Show a function: exp, or "a / b".', str, True, (), "transform"),
    Keyword(
        "adjust",
        "NAME",
        "Allow for the number of terms: max-t, holm, bonferroni or fdr.",
        choices=("max-t", "holm", "bonferroni", "fdr"),
    ),
    _switch("ranks", "Add ranks, with the best and worst that hold together."),
)
FOR_A_PAPER = (
    Keyword("report", "FILE", "Write a report, as one HTML file.", Path),
    Keyword("table", "FILE", "Write a table: .md, .tex, .docx or .xlsx.", Path),
    Keyword("plot", "FILE", "Draw the estimates: .png, .pdf or .svg.", Path),
)
OUTPUTS = (
    *FOR_A_PAPER,
    Keyword("output", "FILE", "Write the estimates to a .csv, .tsv, .xlsx or .jsonl file.", Path),
)

# All that bears on the numbers, and where they go.
ANALYSIS = (
    *(*SPEC, *ESTIMATOR, *ASKING, EXAMPLES, LEARN_FROM_TEXT, *GIVEN),
    *(RECORD, *ROUNDS, CHOICE, *SHOWN, *OUTPUTS, *READING),
)
KEYWORDS = {one.name: one for one in (DATA, *ANALYSIS, WIDTH, *PAGE)}
