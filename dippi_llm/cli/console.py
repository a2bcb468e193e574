"""Results on standard output; notes and warnings on standard error."""

import io
import json
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from dippi_llm.errors import LOGGER, DippiWarning, InputError, printable, speaking_of_flags
from dippi_llm.files import finite_or_none

if TYPE_CHECKING:
    from dippi_llm.elicit import CostEstimate
    from dippi_llm.jobs import Estimates


@contextmanager
def opened() -> Iterator[None]:
    """While a command runs, messages name flags, and each warning is shown once as a line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    context = click.get_current_context()
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := printable(message)) not in shown:
            shown.add(text)
            note(f"Warning: {text}")

    flags = _flags_of(context.find_root().command)
    keywords = {name[2:].replace("-", "_"): name for name in flags if name.startswith("--")}
    keywords["api_key"] = "--api-key-env"
    notes, level = _Notes(), LOGGER.level
    LOGGER.setLevel(logging.INFO)
    LOGGER.addHandler(notes)
    try:
        with warnings.catch_warnings(), speaking_of_flags(keywords):
            warnings.simplefilter("always", DippiWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        LOGGER.removeHandler(notes)
        LOGGER.setLevel(level)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


def _flags_of(command: click.Command) -> set[str]:
    below = getattr(command, "commands", {}).values()
    return {name for option in command.params for name in option.opts}.union(*map(_flags_of, below))


def note(text: str) -> None:
    click.echo(printable(text), err=True)


def show(text: str) -> None:
    click.echo("\n".join(map(printable, text.split("\n"))))


def show_table(rows: Sequence[Sequence[str]], *, align: str = ">") -> None:
    """The first column is always aligned left."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        padded = (f"{cell:{align}{width}}" for cell, width in zip(rest, widths[1:], strict=True))
        click.echo("  ".join([first.ljust(widths[0]), *padded]).rstrip())


def show_json(value: Any) -> None:
    click.echo(json.dumps(finite_or_none(value), indent=2, allow_nan=False, default=str))


def show_estimates(estimates: "Sequence[Estimates]", as_json: bool) -> None:
    if as_json:
        show_json([row for one in estimates for row in one.table().to_dict("records")])
    else:
        show("\n\n".join(map(str, estimates)))


def is_dry_run(costs: dict[str, Any]) -> bool:
    if costs and "dry_run" not in costs:
        raise InputError("--cached-price is for estimating the cost beforehand. Add --dry-run.")
    return bool(costs)


def show_costs(costs: "Sequence[tuple[str, CostEstimate]]", as_json: bool) -> None:
    if as_json:
        show_json([{"name": name, **asdict(cost)} for name, cost in costs])
    else:
        show("\n".join(f"{name}: {cost}" for name, cost in costs) or "No model would be asked.")
