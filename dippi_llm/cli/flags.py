"""Flags that several commands share.

The flags of a bundle reach a command as one dict under the library's keywords. A flag that was
not given is not in it, so that the library's defaults are the only ones.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Any], Any]
Flags = dict[str, Any]

PATH = click.Path(path_type=Path, readable=False)


def flag(bundle: str, name: str, metavar: str | None, help: str, **settings: Any) -> Decorator:
    """An option whose value goes into the dict `bundle`. Without a `metavar` it takes none."""

    def collect(ctx: click.Context, option: click.Parameter, value: Any) -> None:
        flags = ctx.params.setdefault(bundle, {})
        if value is not None and value is not False and value != ():
            flags[name.removeprefix("--").replace("-", "_")] = value

    if metavar is None:
        settings["is_flag"] = True
    return click.option(
        name, metavar=metavar, help=help, expose_value=False, callback=collect, **settings
    )


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


file = click.argument("file", type=PATH)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")


def output(help: str) -> Decorator:
    return click.option("--output", "-o", type=PATH, help=help)


reading = together(
    flag("reading", "--labels", "FILE", "A second file that holds the labels.", type=PATH),
    flag("reading", "--id", "COLUMN", "The column that joins --labels to FILE."),
    flag("reading", "--sheet", "NAME", "The sheet of a workbook, or the table in an archive."),
    flag("reading", "--encoding", "NAME", "A text file's encoding, such as cp1250."),
    flag("reading", "--decimal", ".|,", "The file's decimal mark.", type=click.Choice(".,")),
    flag(
        "reading",
        "--missing",
        "VALUE",
        "A label that means unlabeled, such as -99. Repeatable.",
        multiple=True,
    ),
)


spec = together(
    flag("spec", "--formula", "TEXT", 'Such as "stars ~ age" or "stars ~ 1".', required=True),
    flag(
        "spec",
        "--family",
        "NAME",
        "linear (the default for numbers), shares (for classes), logistic, multinomial, ordinal, "
        "poisson, bradley-terry, win-rate, or quantile:LEVEL.",
    ),
    flag(
        "spec",
        "--annotated",
        "COLUMN",
        "A label column, if unclear. Repeatable.",
        multiple=True,
    ),
    flag("spec", "--reference", "CLASS", "The baseline of a logistic or multinomial model."),
    flag("spec", "--by", "COLUMN", "Estimate within each subgroup. Repeatable.", multiple=True),
    flag("spec", "--weights", "COLUMN", "Sampling weights."),
    flag("spec", "--strata", "COLUMN", "Sampling strata."),
    flag("spec", "--clusters", "COLUMN", "Clusters, such as authors or documents."),
    flag(
        "spec",
        "--label-probability",
        "COLUMN",
        "Each row's chance of being labeled. By default label_probability, if the file has it.",
    ),
    flag("spec", "--label-strata", "COLUMN", "Groups within which the labels were drawn."),
    flag("spec", "--auxiliary", "COLUMN", "One more to learn from. Repeatable.", multiple=True),
    flag("spec", "--subset", "QUERY", 'The rows that matter, such as "age >= 18".'),
    flag("spec", "--drop-incomplete", None, "Leave out the rows that lack a covariate."),
    flag("spec", "--alpha", "RATE", "The error rate; by default 0.05.", type=float),
    flag("spec", "--features", "NAME", "auto, probabilities, summary, fpca, mean or mode."),
    flag("spec", "--folds", "N", "The number of cross-fitting folds.", type=int),
    flag("spec", "--seed", "N", "For random folds; by default 0.", type=int),
)

target = flag("spec", "--target", "NAME", "population (the default), or corpus for just this file.")

tuned_on = flag("spec", "--tuned-on", "COLUMN", "Marks the labels seen while writing the prompt.")

estimator = together(
    tuned_on,
    flag("spec", "--method", "NAME", "dippi, dippi-3fold, reppi, ppi++, ppi or classical."),
    target,
    flag("spec", "--alternative", "NAME", "two-sided (the default), larger or smaller."),
    flag("spec", "--shrink", None, "Let the small subgroups of --by borrow from each other."),
)

given = together(
    flag(
        "given",
        "--probabilities",
        "PREFIX",
        "Take Q from columns such as p_1 ... p_5, by their prefix p_; or from one. Repeatable.",
        multiple=True,
    ),
    flag("given", "--verdict", "COLUMN", "A model's class or score. Repeatable.", multiple=True),
    flag("given", "--confidence", "COLUMN", "How sure each --verdict is.", multiple=True),
    flag("given", "--q", "FILE", "Take Q from dippi elicit. Repeatable.", type=PATH, multiple=True),
)

server = together(
    flag("asking", "--base-url", "URL", "A server, or a provider's name; by default OpenAI."),
    flag("asking", "--api-key-env", "NAME", "The environment variable that holds the API key."),
)
connection = together(
    server, flag("asking", "--cache", "FOLDER", "Where replies are kept.", type=PATH)
)

requests = together(
    flag("asking", "--several-codes", None, "A text can take several codes of the codebook."),
    flag("asking", "--elicitation", "NAME", "auto (the default), logprobs, samples or stated."),
    flag("asking", "--samples", "N", "Replies a row; by default 20 draws or 5 chains.", type=int),
    flag("asking", "--parameter", "KEY=VALUE", "Add to each request. Repeatable.", multiple=True),
    flag("asking", "--timeout", "SECONDS", "How long to wait for a reply.", type=float),
    flag("asking", "--cluster", "ADDRESS", "A Dask scheduler, or its file, to spread the work."),
)

prices = flag(
    "asking",
    "--prices",
    "IN OUT",
    "The price of a million input and of a million output tokens.",
    type=float,
    nargs=2,
)


examples = flag(
    "asking", "--examples", "N", "Show the LLM so many labeled rows, such as 8.", type=int
)
no_learn_from_text = flag(
    "spec", "--no-learn-from-text", None, "Learn nothing from the texts' words."
)


def asking(*, required: bool, several: bool = True) -> Decorator:
    settings = {"required": required, "multiple": True}
    more = " Repeatable." if several else ""
    return together(
        flag("asking", "--text", "COLUMN", "The column behind {text}; by default text."),
        flag(
            "asking",
            "--prompt",
            "NAME",
            f"A built-in, a TOML file or a codebook.{more}",
            **settings,
        ),
        flag(
            "asking", "--model", "NAME", f"A name, local[/OWNER/REPO] or a path.{more}", **settings
        ),
        connection,
        requests,
        flag("asking", "--long-texts", "WAY", "fail (the default), ends or parts."),
        flag("asking", "--concurrency", "N", "The most requests in flight.", type=int),
        flag("asking", "--max-requests", "N", "A hard cap on the command's requests.", type=int),
        flag("asking", "--batch", None, "Use the Batch API, and wait for it."),
        flag("asking", "--cache-only", None, "Send nothing; rows not in the cache fail."),
        flag("asking", "--dry-run", None, "Send nothing; count the requests and tokens."),
        prices,
        flag("asking", "--cached-price", "IN", "That of a million reused tokens.", type=float),
    )


# For compare and plan, which work from the rows that are labeled so far.
pilot = together(
    target,
    flag("goal", "--term", "NAME", "The coefficient or contrast that matters."),
    flag("goal", "--corpus-size", "N", "The texts in the full study; by default FILE's.", type=int),
    given,
    asking(required=False),
    no_learn_from_text,
    as_json,
    reading,
)
