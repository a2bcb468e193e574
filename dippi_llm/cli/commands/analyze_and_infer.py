"""`dippi analyze` and `dippi infer`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import dippi_llm as dl
from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import Flags, flag
from dippi_llm.cli.outputs import check_output
from dippi_llm.errors import InputError, warn

_estimator = flags.together(
    flag("question", "--method", "NAME", "dippi, dippi-3fold, reppi, ppi++, ppi or classical."),
    flag("question", "--target", "NAME", "population (the default), or corpus for just this file."),
    flag("question", "--alternative", "NAME", "two-sided (the default), larger or smaller."),
)
_results = flags.together(
    flags.as_json,
    click.option("--report", type=flags.PATH, help="Write a report, as one HTML file."),
    flags.output("Write the estimates to a .csv, .tsv, .xlsx or .jsonl file."),
)


@click.command()
@flags.together(flags.file, flags.question, _estimator, flags.asking(required=True))
@flags.together(flags.words_apart, _results, flags.reading)
def analyze(file: Path, reading: Flags, question: Flags, asking: Flags, **results: Any) -> None:
    """Ask an LLM about every row, and estimate with the labels.

    \b
    dippi analyze reviews.csv --formula "stars ~ age" --text review \\
        --prompt star_rating --model local --report report.html
    """
    from dippi_llm.analysis import Analysis
    from dippi_llm.cli import arguments

    _check_outputs(arguments.files_read(file, reading, asking), **results)
    request, keywords = arguments.asking_of(asking), arguments.study_keywords(question)
    data = arguments.read_data(file, reading, keywords, request.columns.values())
    analysis = Analysis(data=data, asking=request, **keywords)
    if asking.get("dry_run"):
        arguments.show_costs(request, analysis.rows_to_ask(), asking, results["as_json"])
    else:
        _present(analysis.result(), **results)


@click.command()
@flags.together(flags.file, flags.question, _estimator, flags.given, flags.text("question"))
@flags.together(_results, flags.reading)
def infer(file: Path, reading: Flags, question: Flags, given: Flags, **results: Any) -> None:
    """Combine the labels with LLM answers that you already have.

    \b
    dippi infer reviews.csv --formula "stars ~ age" --probabilities p_
    dippi infer reviews.csv --formula "stars ~ age" --q stars.npz
    """
    from dippi_llm.cli import arguments

    if not given and question.get("method") != "classical":
        raise click.UsageError("Give the LLM's answers with --probabilities, --verdict or --q.")
    _check_outputs(arguments.files_read(file, reading, given), **results)
    keywords = arguments.study_keywords(question)
    data, qs = arguments.read_data_and_qs(file, reading, keywords, given)
    q = qs if len(qs) > 1 else next(iter(qs.values()), None)
    _present(dl.infer(data=data, q=q, **keywords), **results)


def _check_outputs(inputs: list[Path], report: Path | None, output: Path | None, **_: Any) -> None:
    from dippi_llm.extras import check_report_extra
    from dippi_llm.tables.writing import check_format

    if report:
        check_output(report, inputs)
        check_report_extra()
    if output:
        check_output(output, [*inputs, report])
        check_format(output)


def _present(result: "dl.Result", as_json: bool, report: Path | None, output: Path | None) -> None:
    import pandas as pd

    from dippi_llm.tables.writing import write_table

    parts = [result, *_differences(result)]
    table = pd.concat([part.tidy() for part in parts])
    if as_json:
        console.show_json(table.to_dict("records"))
    else:
        # The warnings went to standard error as they arose.
        summaries = [replace(part, warnings=()).summary() for part in parts]
        console.show("\n\nDifferences between subgroups: ".join(summaries))
    if output:
        write_table(table, output)
        console.note(f"Wrote {output}.")
    if report:
        # What was said of the file and of the elicitation belongs on record too.
        replace(result, warnings=console.warnings_shown()).to_html(report)
        console.note(f"Wrote {report}.")


def _differences(result: "dl.Result") -> "list[dl.Result]":
    if "by" not in result.design:
        return []
    try:
        return [result.differences()]
    except InputError as error:
        warn(f"The subgroups' differences are not shown. {error}")
        return []
