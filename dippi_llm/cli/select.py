"""`dippi select`."""

from pathlib import Path

import click

import dippi_llm as dl
from dippi_llm.cli import console, flags, rounds
from dippi_llm.cli.flags import Flags, flag
from dippi_llm.errors import InputError, counted, listing, printable
from dippi_llm.files import check_output

_FOR_ROUNDS = {"overlap", "whole_clusters", "alpha", "no_learn_from_text", "revise", "tuned_on"}


@rounds.formula_is_optional
@click.command()
@flags.file
@click.option("--budget", type=int, metavar="N", help="How many rows to label.")
@flags.output("The sheet to write: a new .xlsx, .csv, .tsv or .jsonl file.")
@click.option(
    "--strategy",
    metavar="NAME",
    help="auto (the default with a Q), uniform (the default without), stratified or uncertainty.",
)
@flag("kept", "--record", "FILE", "Label in rounds, kept as by dippi label.", type=flags.PATH)
@flag("kept", "--filled", "SHEET", "With --record: a sheet that came back.", type=flags.PATH)
@flag("kept", "--coder", "NAME", "With --record: who fills the sheets.")
@flags.together(rounds.study, flags.reading)
def select(
    file: Path,
    budget: int | None,
    output: Path | None,
    strategy: str | None,
    width: float | None,
    kept: Flags,
    **study: Flags,
) -> None:
    """Draw rows at random, and write a sheet for people to label.

    With --record, each sheet is one round, drawn where the labels so far say that it helps most.
    Hand it back with --filled to get the next; dippi label --finish gives the results.
    With no --budget, the rows that are still waiting are written again.

    Without, the sheet holds every row, with those to label on top. Once they are labeled, give
    the whole sheet to the other commands as their FILE.

    \b
    dippi select reviews.csv --budget 150 --annotated stars -o sheet.xlsx
    dippi select reviews.csv --formula "stars ~ 1" --q stars.npz --record stars.db \\
        --filled round1.xlsx --budget 40 -o round2.xlsx
    """
    from dippi_llm.cli import arguments
    from dippi_llm.tables import check_format

    needs_output = budget is not None or "filled" not in kept
    if (needs_output and output is None) or (budget is None and "record" not in kept):
        raise click.UsageError(
            "Give the number of rows as --budget, and the new sheet as --output."
        )
    inputs = arguments.files_read(file, *study.values())
    if output:
        check_format(output)
        check_output(output, [*inputs, kept.get("record")])
        if output.exists():
            raise InputError(
                f"{str(output)!r} exists, and may hold labels. Choose another name, or delete it."
            )
    if "record" in kept:
        if strategy not in (None, "auto"):
            raise click.UsageError("Rounds choose their own chances. Leave out --strategy.")
        check_output(kept["record"], inputs, is_read=True)
        _next_round(file, budget, output, width, kept, study)
        return
    draw = study["spec"] | study["asking"] | kept | ({"width": width} if width else {})
    if extra := sorted(draw.keys() - (study["spec"].keys() - _FOR_ROUNDS) - {"text"}):
        raise click.UsageError(f"--{extra[0].replace('_', '-')} is for rounds. Add --record FILE.")
    assert output is not None
    draw |= {"budget": budget} | ({"strategy": strategy} if strategy else {})
    _whole_sheet(file, output, inputs, draw, study["given"], study["reading"])


def _next_round(
    file: Path,
    budget: int | None,
    output: Path | None,
    width: float | None,
    kept: Flags,
    study: dict[str, Flags],
) -> None:
    from dippi_llm.labeling import (
        SKIP,
        Coder,
        label_columns,
        record_corrections,
        record_sheet,
        write_next_sheet,
    )

    if not (opened := rounds.open_labeling(file, kept["record"], choices=(), retry=True, **study)):
        return
    labeling, shown = opened[0], opened[1].assignment.columns.values()
    names, filled = label_columns(labeling), kept.get("filled")
    coder = Coder(kept.get("coder") or rounds.user_name(), "coder" in kept)
    blank: list[int] = []
    if filled and filled.resolve() == file.resolve():
        console.show(f"Took {counted(record_corrections(labeling, coder), 'correction')}.")
    elif filled:
        marks = {name: value for name, value in study["reading"].items() if name == "missing"}
        sheet = dl.read_table(filled, columns=names, text=shown, **marks)
        coder, blank = record_sheet(labeling, sheet, coder, shown)
        console.show(f"Recorded {len(sheet) - len(blank):,} of the {len(sheet):,} rows.")
    if filled:
        _show_progress(labeling, width)
    if output is None:
        return
    rows, others = write_next_sheet(labeling, output, budget, coder, shown, blank)
    console.show(
        f"Wrote {output}. Fill in {listing(names)} in its {rows:,} rows, from the "
        f"top down; where a text cannot be labeled, say why in {SKIP}.\nThen run this again "
        f"with --filled {output}."
    )
    if others and budget:
        console.show(
            f"Drawn earlier and still waiting: {counted(others, 'row')}. If their sheet is lost, "
            "run this without --budget to write it again."
        )


def _show_progress(labeling: "dl.Labeling", width: float | None) -> None:
    try:
        console.show(str(labeling.forecast(width)))
    except InputError as error:
        console.show(f"There is no interval yet. {printable(error)}")


def _whole_sheet(
    file: Path, output: Path, inputs: list[Path], draw: Flags, given: Flags, reading: Flags
) -> None:
    from dippi_llm.cells import MARK, PROBABILITY, ROW_ID
    from dippi_llm.cli import arguments
    from dippi_llm.labeling import label_name, labeling_sheet
    from dippi_llm.tables import row_ids, write_table

    draw = arguments.study_keywords(draw)
    if isinstance(draw.get("annotated"), list):
        raise click.UsageError(
            "A plain sheet has one label column. For several, add --record FILE."
        )
    label = label_name(draw.pop("annotated", None), draw.get("formula"))
    data, qs = arguments.read_data_and_qs(file, reading, {**draw, "annotated": label}, given, True)
    sheet = labeling_sheet(data, label, qs, **draw)
    # The labeler must not see the LLM's answers, so columns of them move to files of their own.
    names = list(qs)[: len(qs) - len(given.get("q", ()))]
    moved = {name: output.with_suffix(f".q{n}.npz") for n, name in enumerate(names, start=1)}
    for name, path in moved.items():
        check_output(path, inputs)
        qs[name].with_index(row_ids(data)).save(path)
    write_table(sheet, output, like=data)
    console.show(
        f"Wrote {output}. Fill in the column {label!r} in its first {draw['budget']:,} rows, where "
        f"{MARK} is yes.\nKeep the other {len(sheet) - draw['budget']:,} rows and the "
        f"columns {PROBABILITY} and {ROW_ID}: the analysis needs them."
    )
    for name, path in moved.items():
        console.show(f"The {name} columns are kept from the labeler. Use --q {path} instead.")
