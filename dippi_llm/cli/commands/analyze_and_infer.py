"""`dippi analyze` and `dippi infer`."""

from pathlib import Path

import click

import dippi_llm as dl
from dippi_llm.cli import flags, showing
from dippi_llm.cli.flags import Flags, flag
from dippi_llm.naming import one_or_all

_estimator = flags.together(
    flag("question", "--method", "NAME", "dippi, dippi-3fold, reppi, ppi++, ppi or classical."),
    flags.target,
    flag("question", "--alternative", "NAME", "two-sided (the default), larger or smaller."),
)


@click.command()
@flags.together(flags.file, flags.question, _estimator, flags.asking(required=True))
@flags.together(flags.words_apart, showing.shown, flags.reading)
def analyze(
    file: Path, reading: Flags, question: Flags, asking: Flags, shown: Flags, output: Path | None
) -> None:
    """Ask an LLM about every row, and estimate with the labels.

    \b
    dippi analyze reviews.csv --formula "stars ~ age" --text review \\
        --prompt star_rating --model local --report report.html
    """
    from dippi_llm.analysis import Analysis
    from dippi_llm.cli import arguments

    shown |= {"output": output}
    showing.check(shown, arguments.files_read(file, reading, asking))
    request, keywords = arguments.asking_of(asking), arguments.study_keywords(question)
    data = arguments.read_data(file, reading, keywords, request.columns.values())
    analyses = [
        Analysis(data=data, asking=request, **one) for one in showing.studies(keywords, shown)
    ]
    # Every formula is checked before the first request.
    rows = (
        [one.rows_to_ask() for one in analyses] if "beside" in shown or "dry_run" in asking else []
    )
    if asking.get("dry_run"):
        arguments.show_costs(request, max(rows, key=len), asking, "json" in shown)
    else:
        showing.present([one.result() for one in analyses], shown)


@click.command()
@flags.together(flags.file, flags.question, _estimator, flags.given, flags.text("question"))
@flags.together(showing.shown, flags.reading)
def infer(
    file: Path, reading: Flags, question: Flags, given: Flags, shown: Flags, output: Path | None
) -> None:
    """Combine the labels with LLM answers that you already have.

    \b
    dippi infer reviews.csv --formula "stars ~ age" --probabilities p_
    dippi infer reviews.csv --formula "stars ~ age" --q stars.npz
    """
    from dippi_llm.cli import arguments

    if not given and question.get("method") != "classical":
        raise click.UsageError("Give the LLM's answers with --probabilities, --verdict or --q.")
    shown |= {"output": output}
    showing.check(shown, arguments.files_read(file, reading, given))
    keywords = arguments.study_keywords(question)
    data, qs = arguments.read_data_and_qs(file, reading, keywords, given)
    fits = [
        dl.infer(data=data, q=one_or_all(qs), **one) for one in showing.studies(keywords, shown)
    ]
    showing.present(fits, shown)
