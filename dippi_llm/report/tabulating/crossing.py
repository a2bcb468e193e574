"""Terms crossed with results and their subgroups."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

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
    are_shares: bool = False
    are_ranks: bool = False

    @property
    def counts(self) -> dict[str, int]:
        first = next(iter(self.cells.values()))
        return {"Human labels": int(first.labels), "Rows": int(first.rows)}


@dataclass(frozen=True)
class Crossed:
    columns: list[ResultColumn]

    @classmethod
    def of(cls, results: Any, with_ranks: bool = False) -> "Crossed":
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
        return cls(
            [c for name, one in results.items() for c in _columns(str(name), one, with_ranks)]
        )

    @property
    def terms(self) -> list[str]:
        ranked_first = sorted(self.columns, key=lambda column: not column.are_ranks)
        return list(dict.fromkeys(term for column in ranked_first for term in column.cells))

    @property
    def has_thin_cells(self) -> bool:
        return any(is_thin(cell) for column in self.columns for cell in column.cells.values())

    def said_of_results(self, statements: Callable[["Result"], Iterable[str]]) -> list[str]:
        """What `statements` says of each result, with its columns' titles unless true of all."""
        titles: dict[str, list[str]] = {}
        columns = [column for column in self.columns if not column.are_ranks]
        for column in columns:
            for statement in statements(column.result):
                titles.setdefault(statement, []).append(column.title)
        return [
            statement if len(own) == len(columns) else f"{'; '.join(own)}: {statement}"
            for statement, own in titles.items()
        ]

    def interval_notes(self) -> list[str]:
        return self.said_of_results(lambda one: [f"{wording.interval_name(one).capitalize()}s."])


def is_thin(cell: Any) -> bool:
    return bool(np.isnan(cell.conf_low))


def _columns(name: str, result: "Result", with_ranks: bool) -> list[ResultColumn]:
    table, columns = result.tidy(for_display=True), []
    are_shares = result.family in ("shares", "win-rate") and bool(table["null"].isna().all())
    are_shares &= not result.notes
    if len(table) == table["subgroup"].nunique() > 1:
        labels, rows = table[["labels", "rows"]].sum()
        table = table.assign(name=table["subgroup"], subgroup="", labels=labels, rows=rows)
    else:
        ends = " | " + table["subgroup"]
        table["name"] = list(map(str.removesuffix, table["term"], ends))
    ranks = result.ranks().astype(float) if with_ranks else None
    for subgroup, own in table.groupby("subgroup", sort=False):
        title = ", ".join(filter(None, [name, str(subgroup)]))
        columns.append(ResultColumn(result, title or "Estimate", _cells(own), are_shares))
        if ranks is not None:
            rank, best, worst = ranks.loc[
                own["term"], ["rank", "best_rank", "worst_rank"]
            ].T.to_numpy()
            own = own.assign(estimate=rank, conf_low=best, conf_high=worst, p_value=np.nan)
            cells = _cells(own.sort_values("estimate", kind="stable"))
            title = f"{title}: rank" if title else "Rank"
            columns.append(ResultColumn(result, title, cells, are_ranks=True))
    return columns


def _cells(table: pd.DataFrame) -> dict[str, Any]:
    return {str(row.name): row for row in table.itertuples()}
