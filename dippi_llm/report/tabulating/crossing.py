"""Terms crossed with results and their subgroups."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dippi_llm.errors import InputError
from dippi_llm.report import wording

if TYPE_CHECKING:
    from dippi_llm import Result


@dataclass(frozen=True)
class ResultColumn:
    """`cells` maps a term's name, without its subgroup, to its row of the tidy table."""

    result: "Result"
    title: str
    cells: dict[str, Any]
    are_shares: bool

    @property
    def counts(self) -> dict[str, int]:
        first = next(iter(self.cells.values()))
        return {"Human labels": int(first.labels), "Rows": int(first.rows)}


@dataclass(frozen=True)
class Crossed:
    columns: list[ResultColumn]

    @classmethod
    def of(cls, results: Any) -> "Crossed":
        from dippi_llm import Result

        if isinstance(results, Result):
            results = {"": results}
        elif isinstance(results, list | tuple):
            results = {f"({number})": one for number, one in enumerate(results, start=1)}
        if not (
            isinstance(results, Mapping)
            and results
            and all(isinstance(one, Result) for one in results.values())
        ):
            raise InputError("Pass a Result, a list of them, or a mapping from titles to results.")
        return cls([column for name, one in results.items() for column in _columns(name, one)])

    @property
    def terms(self) -> list[str]:
        return list(dict.fromkeys(term for column in self.columns for term in column.cells))

    @property
    def has_thin_cells(self) -> bool:
        return any(is_thin(cell) for column in self.columns for cell in column.cells.values())

    def said_of_results(self, statements: Callable[["Result"], Iterable[str]]) -> list[str]:
        """What `statements` says of each result, with its columns' titles unless true of all."""
        titles: dict[str, list[str]] = {}
        for column in self.columns:
            for statement in statements(column.result):
                titles.setdefault(statement, []).append(column.title)
        return [
            statement if len(own) == len(self.columns) else f"{'; '.join(own)}: {statement}"
            for statement, own in titles.items()
        ]

    def interval_notes(self) -> list[str]:
        return self.said_of_results(lambda one: [f"{wording.interval_name(one).capitalize()}s."])


def is_thin(cell: Any) -> bool:
    return bool(np.isnan(cell.conf_low))


def _columns(name: Any, result: "Result") -> list[ResultColumn]:
    table, columns = result.tidy(for_display=True), []
    are_shares = result.family in ("shares", "win-rate") and bool(table["null"].isna().all())
    for subgroup, rows in table.groupby("subgroup", sort=False):
        ending = f" | {subgroup}" if subgroup else ""
        cells: dict[str, Any] = {row.term.removesuffix(ending): row for row in rows.itertuples()}
        title = ", ".join(filter(None, [str(name), str(subgroup)])) or "Estimate"
        columns.append(ResultColumn(result, title, cells, are_shares and not result.notes))
    return columns
