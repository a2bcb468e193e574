"""A column as its distinct cells, so that work is done once for each."""

from collections import Counter
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dippi_llm.errors import InputError, describe_rows, listing
from dippi_llm.spelling import as_text, word_key


class DistinctCells:
    """A cell that pandas counts as missing is None here."""

    def __init__(self, cells: pd.Series) -> None:
        self.name, self.cells = str(cells.name), cells

    @cached_property
    def _factorized(self) -> tuple[Any, list[Any]]:
        if self.cells.dtype != object:
            places, distinct = pd.factorize(self.cells, use_na_sentinel=False)
            return places, [None if pd.isna(cell) else cell for cell in distinct.tolist()]
        # pandas would cut each text at a zero byte.
        seen: dict[Any, int] = {}
        cells = self.cells.to_numpy(na_value=None).tolist()
        return np.array([seen.setdefault(cell, len(seen)) for cell in cells], int), list(seen)

    @cached_property
    def counts(self) -> Counter[Any]:
        places, distinct = self._factorized
        return Counter(dict(zip(distinct, np.bincount(places).tolist(), strict=True)))

    def rows_of(self, cells: Collection[Any]) -> Any:
        """A mask of the rows that hold one of `cells`."""
        places, distinct = self._factorized
        return np.array([cell in cells for cell in distinct], dtype=bool)[places]

    def spelled_as(self, keys: Collection[str]) -> set[Any]:
        return {cell for cell in self.counts if word_key(cell) in keys} if keys else set()

    def mapped(self, values: Mapping[Any, Any], dtype: Any) -> pd.Series:
        """Each row's value; missing where its cell has none."""
        places, distinct = self._factorized
        each = pd.Series([values.get(cell, np.nan) for cell in distinct], dtype=dtype)
        return each.take(places).set_axis(self.cells.index).rename(self.name)

    def shown(self, cells: Collection[Any]) -> str:
        """Such as "'N/A' on 20 rows"."""
        count = sum(self.counts[cell] for cell in cells)
        spellings = listing(sorted({as_text(cell)[:40] for cell in cells}))
        return f"{spellings} on {count:,} {'row' if count == 1 else 'rows'}"

    def refuse(self, cells: Collection[Any], problem: str, remedy: str) -> NoReturn:
        bad = self.cells[self.rows_of(set(cells))]
        if bad.index.dtype.kind == "i":
            bad = bad.sort_index()
        more = f" See also {describe_rows(bad.index[1:])}." if len(bad) > 1 else ""
        raise InputError(
            f"Row {listing(bad.index[:1])} of column {self.name!r} holds "
            f"{as_text(bad.iloc[0])[:40]!r}, {problem}.{more} {remedy}"
        )
