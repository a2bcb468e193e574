"""`dippi analyze`."""

from pathlib import Path

import click

from dippi_llm.cli import flags, results
from dippi_llm.cli.flags import Flags


@click.command()
@flags.together(flags.file, flags.spec, flags.estimator, flags.asking(required=True))
@flags.together(flags.examples, flags.no_learn_from_text, results.shown, flags.reading)
def analyze(
    file: Path, reading: Flags, spec: Flags, asking: Flags, shown: Flags, output: Path | None
) -> None:
    """Ask an LLM about every row, and estimate with the labels.

    \b
    dippi analyze reviews.csv --formula "stars ~ age" --text review \\
        --prompt star_rating --model local --report report.html
    """
    from dippi_llm.analysis import Analysis
    from dippi_llm.cli import arguments

    shown |= {"output": output}
    results.check(shown, arguments.files_read(file, reading, asking))
    request, keywords = arguments.asking_of(asking), arguments.study_keywords(spec)
    data = arguments.read_data(file, reading, keywords, request.columns.values())
    analyses = [
        Analysis(data=data, asking=request, **one) for one in results.studies(keywords, shown)
    ]
    # Every formula is checked before the first request.
    rows = (
        [one.rows_to_ask() for one in analyses] if "beside" in shown or "dry_run" in asking else []
    )
    if asking.get("dry_run"):
        # Formulas with different labels have different examples, and each set is paid for.
        distinct = {repr(one.asking and one.asking.runs): one.asking for one in analyses}
        arguments.show_costs([*distinct.values()], max(rows, key=len), asking, "json" in shown)
    else:
        results.present([one.result() for one in analyses], shown)
