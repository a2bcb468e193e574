"""`dippi select`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

import dippi_llm as dl
from dippi_llm import keywords as kw
from dippi_llm.cli import console, flags, rounds
from dippi_llm.cli.flags import Flags, flag
from dippi_llm.errors import InputError, counted, listing, printable
from dippi_llm.files import check_output

if TYPE_CHECKING:
    from dippi_llm.jobs import Job
    from dippi_llm.labeling_job import LabelingJob

_FOR_ONE_DRAW = [
    *(one for one in kw.SPEC if one.name not in ("alpha", "tuned_on")),
    kw.TERM,
    kw.TEXT,
]


@click.command()
@flags.job(*rounds.STUDY, *kw.READING)
@click.option("--budget", type=int, metavar="N", help="How many rows to label.")
@flags.output("The sheet to write: a new .xlsx, .csv, .tsv or .jsonl file.")
@click.option(
    "--strategy",
    metavar="NAME",
    help="auto (the default with a Q), uniform (the default without), stratified or uncertainty.",
)
@flag("kept", "--filled", "SHEET", "With --record: a sheet that came back.", type=flags.PATH)
@flag("kept", "--coder", "NAME", "With --record: who fills the sheets.")
@rounds.opening
def select(
    job: "Job",
    budget: int | None,
    output: Path | None,
    strategy: str | None,
    kept: Flags,
    revise: bool,
    costs: Flags,
) -> None:
    """Draw rows at random, and write a sheet for people to label.

    With --record, each sheet is one round, drawn where the labels so far say that it helps most.
    Hand it back with --filled to get the next; dippi label --finish gives the results.
    With no --budget, the rows that are still waiting are written again.

    Without, the sheet holds every row, with those to label on top. Once they are labeled, give
    the whole sheet to the other commands as their FILE.

    \b
    dippi select reviews.csv --budget 150 --annotated stars -o sheet.xlsx
    dippi select study.toml --record stars.db --filled round1.xlsx --budget 40 -o round2.xlsx
    """
    from dippi_llm.tables import check_format

    record, inputs = job.keys.get("record"), job.files_read
    needs_output = budget is not None or "filled" not in kept
    if (needs_output and output is None) or (budget is None and record is None):
        raise click.UsageError(
            "Give the number of rows as --budget, and the new sheet as --output."
        )
    if output:
        check_format(output)
        check_output(output, [*inputs, record])
        if output.exists():
            raise InputError(
                f"{str(output)!r} exists, and may hold labels. Choose another name, or delete it."
            )
    if record:
        if strategy not in (None, "auto"):
            raise click.UsageError("Rounds choose their own chances. Leave out --strategy.")
        check_output(record, inputs, is_read=True)
        if opened := rounds.open_labeling(job, record, revise, costs):
            _next_round(job, *opened, budget, output, kept)
        return
    unused = job.keys.keys() - job.of(*_FOR_ONE_DRAW, *kw.GIVEN, kw.DATA, *kw.READING).keys()
    if extra := sorted([*(unused - job.from_file), *kept, *costs, *["revise"] * revise]):
        name = extra[0].replace("learn_from", "no_learn_from").replace("_", "-")
        raise click.UsageError(f"--{name} is for rounds. Add --record FILE.")
    assert output is not None
    draw = job.study() | job.of(kw.TERM, kw.TEXT)
    draw = {name: value for name, value in draw.items() if name not in unused}
    _whole_sheet(
        job, output, draw | {"budget": budget} | ({"strategy": strategy} if strategy else {})
    )


def _next_round(
    job: "Job",
    labeling: "dl.Labeling",
    opened: "LabelingJob",
    budget: int | None,
    output: Path | None,
    kept: Flags,
) -> None:
    from dippi_llm.labeling import (
        SKIP,
        Coder,
        label_columns,
        record_corrections,
        record_sheet,
        write_next_sheet,
    )

    shown, width = opened.assignment.columns.values(), rounds.positive(job, "width")
    names, filled = label_columns(labeling), kept.get("filled")
    coder = Coder(kept.get("coder") or rounds.user_name(), "coder" in kept)
    blank: list[int] = []
    if filled and filled.resolve() == job.keys["data"].resolve():
        console.show(f"Took {counted(record_corrections(labeling, coder), 'correction')}.")
    elif filled:
        sheet = dl.read_table(
            filled, columns=names, text=shown, missing=job.keys.get("missing", ())
        )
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
    from dippi_llm.labeling import note_stop

    try:
        console.show(str(forecast := labeling.forecast(width)))
        if forecast.more == 0:
            note_stop(labeling, "width", width)
    except InputError as error:
        console.show(f"There is no interval yet. {printable(error)}")


def _whole_sheet(job: "Job", output: Path, draw: Flags) -> None:
    from dippi_llm.cells import MARK, PROBABILITY, ROW_ID
    from dippi_llm.labeling import label_name, labeling_sheet
    from dippi_llm.tables import row_ids, write_table

    if isinstance(draw.get("annotated"), list):
        raise click.UsageError(
            "A plain sheet has one label column. For several, add --record FILE."
        )
    label = label_name(draw.pop("annotated", None), draw.get("formula"))
    data, qs = job.read(True, {**draw, "annotated": label})
    sheet = labeling_sheet(data, label, qs, **draw)
    # The labeler must not see the LLM's answers, so columns of them move to files of their own.
    names = list(qs)[: len(qs) - len(job.keys.get("q", ()))]
    moved = {name: output.with_suffix(f".q{n}.npz") for n, name in enumerate(names, start=1)}
    for name, path in moved.items():
        check_output(path, job.files_read)
        qs[name].with_index(row_ids(data)).save(path)
    write_table(sheet, output, like=data)
    console.show(
        f"Wrote {output}. Fill in the column {label!r} in its first {draw['budget']:,} rows, where "
        f"{MARK} is yes.\nKeep the other {len(sheet) - draw['budget']:,} rows and the "
        f"columns {PROBABILITY} and {ROW_ID}: the analysis needs them."
    )
    for name, path in moved.items():
        console.show(f"The {name} columns are kept from the labeler. Use --q {path} instead.")
