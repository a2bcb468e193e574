"""`dippi select`."""

from pathlib import Path

import click

from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import Flags, flag
from dippi_llm.cli.outputs import check_output
from dippi_llm.errors import InputError


@click.command()
@flags.file
@flag("draw", "--budget", "N", "How many rows to label.", type=int, required=True)
@flags.output("The sheet to write: a new .xlsx, .csv, .tsv or .jsonl file.", required=True)
@click.option(
    "--annotated",
    metavar="COLUMN",
    help="The label column, added if FILE lacks it; by default the formula's outcome, or label.",
)
@flags.given
@flag(
    "draw",
    "--strategy",
    "NAME",
    "auto (the default with a Q), uniform (the default without), stratified or uncertainty.",
)
@flag("draw", "--formula", "TEXT", "The planned regression, which guides auto.")
@flag("draw", "--term", "NAME", "The coefficient that matters most, which guides auto.")
@flag("draw", "--seed", "N", "For the draw; by default 0.", type=click.IntRange(min=0))
@flags.together(flags.text("draw"), flags.learning("draw"), flags.reading)
def select(
    file: Path, output: Path, annotated: str | None, draw: Flags, given: Flags, reading: Flags
) -> None:
    """Draw rows at random, and write a sheet for people to label.

    The sheet holds every row, with those to label on top. Once they are labeled, give the whole
    sheet to the other commands as their FILE.

    \b
    dippi select reviews.csv --budget 150 --annotated stars -o sheet.xlsx
    """
    from dippi_llm.cells.conventions import Conventions
    from dippi_llm.cells.our_columns import MARK, PROBABILITY, ROW_ID
    from dippi_llm.cli import arguments
    from dippi_llm.labeling.sheet import label_name, labeling_sheet
    from dippi_llm.tables.sheet_order import row_ids
    from dippi_llm.tables.writing import check_format, write_table

    check_format(output)
    inputs = arguments.files_read(file, reading, given)
    check_output(output, inputs)
    if output.exists():
        raise InputError(
            f"{str(output)!r} exists, and may hold labels. Choose another name, or delete it."
        )
    label, draw = label_name(annotated, draw.get("formula")), arguments.study_keywords(draw)
    data, qs = arguments.read_data_and_qs(file, reading, {**draw, "annotated": label}, given, True)
    sheet = labeling_sheet(data, label, qs, **draw)
    # The labeler must not see the LLM's answers, so columns of them move to files of their own.
    names = list(qs)[: len(qs) - len(given.get("q", ()))]
    moved = {name: output.with_suffix(f".q{n}.npz") for n, name in enumerate(names, start=1)}
    for name, path in moved.items():
        check_output(path, inputs)
        qs[name].with_index(row_ids(data)).save(path)
    write_table(sheet, output, like=Conventions.of(data))
    console.show(
        f"Wrote {output}. Fill in the column {label!r} in its first {draw['budget']:,} rows, where "
        f"{MARK} is yes.\nKeep the other {len(sheet) - draw['budget']:,} rows and the "
        f"columns {PROBABILITY} and {ROW_ID}: the analysis needs them."
    )
    for name, path in moved.items():
        console.show(f"The {name} columns are kept from the labeler. Use --q {path} instead.")
