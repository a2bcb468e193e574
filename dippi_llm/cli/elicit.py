"""`dippi elicit` and `dippi try`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dippi_llm import keywords as kw
from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import Flags
from dippi_llm.errors import warn
from dippi_llm.files import check_output

if TYPE_CHECKING:
    from dippi_llm.jobs import Job

_SAVED_Q = ".npz"


@click.command()
@flags.job(*kw.ASKING, *kw.READING)
@flags.output("A .npz file for --q; or a .csv, .tsv, .xlsx or .jsonl copy of FILE with Q added.")
@flags.together(flags.dry_run, flags.as_json)
def elicit(job: "Job", output: Path | None, costs: Flags, as_json: bool) -> None:
    """Ask an LLM about every row, and save its answers.

    \b
    dippi elicit reviews.csv --text review --prompt star_rating --model local -o stars.npz
    """
    from dippi_llm.distributions import fingerprints
    from dippi_llm.tables import check_format, write_table

    request = job.asking()
    if len(request.runs) > 1:
        raise click.UsageError("Give one --prompt and one --model, and run once for each pair.")
    columns = list(request.columns.values())
    data = job.table(True, columns)
    if console.is_dry_run(costs):
        console.show_costs(request.costs(data, costs.get("cached_price")), as_json)
        return
    if output is None:
        raise click.UsageError("Say where the answers go, as in --output answers.npz.")
    check_output(output, job.files_read)
    if output.suffix.lower() != _SAVED_Q:
        check_format(output, _SAVED_Q)
    elif request.has_several_codes:
        raise click.UsageError(
            f"A {_SAVED_Q} file holds one Q, and there is one for each code. Write a table such as "
            "answers.xlsx; dippi analyze then takes the same replies from the cache."
        )

    qs = request.distributions(data)
    q = next(iter(qs.values()))
    if output.suffix.lower() == _SAVED_Q:
        q.with_index(fingerprints(data, columns)).save(output)
    else:
        if q.in_prompt.any():
            warn(f"Some rows are examples in the prompt. Only a {_SAVED_Q} file records that.")
        write_table(request.beside(data, qs), output, like=data)
    if as_json:
        console.show_json({"rows": len(q), "failed": int(q.failed.sum()), **q.usage})
    else:
        console.show(f"Wrote {len(q):,} rows to {output}; {q.failed.sum():,} have no answer.")


@click.command("try")
@flags.job(*kw.ASKING, *kw.READING)
@click.option("--rows", type=click.IntRange(1), default=5, help="How many rows; by default 5.")
@click.option("--label", metavar="COLUMN", help="Show these labels, and take labeled rows first.")
@flags.together(flags.dry_run, flags.as_json)
def try_prompt(job: "Job", rows: int, label: str | None, costs: Flags, as_json: bool) -> None:
    """Try a prompt on a few rows, and see what is sent, said and read.

    \b
    dippi try reviews.csv --text review --prompt rate.toml --model local --label stars
    """
    request = job.asking(keep_replies=True)
    shown = list(request.columns.values())
    data = job.table(shown, [*shown, *filter(None, [label])])
    data, labels = request.first_rows(data, rows, label)
    if console.is_dry_run(costs):
        console.show_costs(request.costs(data, costs.get("cached_price")), as_json)
        return
    lines = [
        {"name": name, **line, "label": labels.get(line["row"])}
        for name, q in request.distributions(data).items()
        for line in q.replies().astype(object).where(lambda x: x.notna(), None).to_dict("records")
    ]
    if as_json:
        console.show_json(lines)
        return
    sent = None
    for line in lines:
        if line["sent"] is None or line["sent"] != sent:
            console.show(f"\nRow {line['row']}, {line['name']}")
            for message in (sent := line["sent"]) or ():
                console.show(f"{message['role']}: {message['content']}")
        for key in ("reply", "answer", "label", "failure"):
            if line[key] is not None:
                console.show(f"  {key}: {line[key]}")
