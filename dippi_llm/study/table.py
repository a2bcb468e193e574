"""Reading columns from the user's table, whichever dtypes it uses."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dippi_llm.arrays import (
    Array,
    dense,
)
from dippi_llm.errors import InputError, either, listing, option, suggestion


class Table:
    """Hands out each column, indexed by position, as plain numbers, dates or a categorical.

    It may show only the `rows` at some positions of a `whole` table.
    """

    def __init__(
        self, data: pd.DataFrame, rows: Array | None = None, whole: "Table | None" = None
    ) -> None:
        self._data, self.rows, self._whole = data, rows, whole
        self._read: dict[str, pd.Series] = {}
        self.names = list(data.columns)
        self.index: pd.Index = data.index if rows is None else data.index[rows]

    def __len__(self) -> int:
        return len(self._data if self.rows is None else self.rows)

    @property
    def whole(self) -> "Table":
        return self if self._whole is None else self._whole

    def take(self, mask: Array) -> "Table":
        if mask.all():
            return self
        rows = np.flatnonzero(mask) if self.rows is None else self.rows[mask]
        taken = Table(self._data, rows, self.whole)
        taken.names = self.names
        taken._read = {name: _renumbered(values[mask]) for name, values in self._read.items()}
        return taken

    def only(self, mask: Array) -> "Table":
        """As if the other rows of a whole table had never been in it."""
        return Table(self._data[mask])

    def with_column(self, name: str, values: pd.Series) -> "Table":
        """The same table, in which `column(name)` gives `values`."""
        changed = Table(self._data, self.rows, self._whole)
        changed.names = list(dict.fromkeys([*self.names, name]))
        changed._read = self._read | {name: _renumbered(values).rename(name)}
        return changed

    def raw(self, name: Any, role: str) -> pd.Series:
        """A column with the dtype that the user gave it."""
        if not isinstance(name, str):
            raise InputError(f"{role} takes the name of a column, not a {type(name).__name__}.")
        if name not in self.names:
            raise InputError(
                f"The data have no column {name!r}, which {role} names. "
                + suggestion(name, self.names)
            )
        if self.names.count(name) > 1:
            raise InputError(f"The data have several columns called {name!r}. Rename all but one.")
        if name not in self._data.columns:
            return self._read[name]
        values = self._data[name]
        return (values if self.rows is None else values.iloc[self.rows]).reset_index(drop=True)

    def column(self, name: Any, role: str = "the formula") -> pd.Series:
        if not isinstance(name, str) or name not in self._read:
            values = _plain(self.raw(name, role))
            self._read[name] = values.rename(name)
        return self._read[name]

    def numbers(self, name: Any, role: str) -> Array:
        values = self.column(name, role)
        if values.dtype.kind not in "biuf":
            raise InputError(
                f"Column {name!r} must hold numbers. Convert it with pandas.to_numeric."
            )
        return values.to_numpy(dtype=float, copy=True)

    def aligned(self, values: Any, role: str) -> Array:
        """These rows' entries in an argument that has one for each row of the whole table."""
        whole = self.whole
        if np.shape(values) != (len(whole),):
            raise InputError(f"{role} needs one value for each of the {len(whole):,} rows.")
        if isinstance(values, pd.Series) and not values.index.equals(whole.index):
            raise InputError(f"The index of {role} is not the data's. Reorder it with .reindex().")
        return np.asarray(values)[slice(None) if self.rows is None else self.rows]

    def complete_column(self, name: Any, role: str) -> pd.Series:
        values = self.column(name, role)
        self.refuse_rows(
            values.isna().to_numpy(),
            f"Column {name!r} is missing",
            f"Only annotated variables may have gaps (name several with {option('annotated')}). "
            "Fill these in or make them a category; or leave the rows out with "
            f"{option('drop_incomplete', True)}, which changes the population.",
        )
        return values

    def complete_frame(self, names: Iterable[str]) -> pd.DataFrame:
        columns = {name: self.complete_column(name, "the formula") for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)), copy=False)

    def gaps(self, name: Any) -> Array:
        return self.column(name).isna().to_numpy()

    def complete_rows(self, names: Iterable[str]) -> Array:
        """A mask of the rows that have no gap in these columns."""
        return ~np.logical_or.reduce([np.zeros(len(self), dtype=bool), *map(self.gaps, names)])

    def refuse_rows(self, bad: Array, problem: str, remedy: str) -> None:
        if bad.any():
            raise InputError(f"{problem} in {self.describe_rows(np.flatnonzero(bad))}. {remedy}")

    def check_finite(self, values: Array, names: list[str]) -> None:
        if np.isfinite(values.sum()):
            return
        for place, name in enumerate(names):
            self.refuse_rows(
                ~np.isfinite(dense(values[:, [place]])[:, 0]),
                f"{name!r} is infinite or undefined",
                "Correct those values; the logarithm of zero is a common cause.",
            )

    def describe_rows(self, positions: Array) -> str:
        names = self.index[positions]
        count = "1 row" if len(positions) == 1 else f"{len(positions):,} rows"
        more = ", ..." if len(positions) > 3 else ""
        listed = listing(names[:3]) + more
        in_a_file = f"row {listed}" if len(positions) == 1 else f"{count} ({listed})"
        return either(f"{count} (index {listed})", in_a_file)


def is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def in_order(values: pd.Series) -> pd.Series:
    """Words with no order as dates. Only year-month-day is read: 01/02/2024 has two meanings."""
    if not is_categorical(values) or values.cat.ordered:
        return values
    dates = pd.to_datetime(values.cat.categories, format="ISO8601", errors="coerce")
    if dates.isna().any():
        raise InputError(
            f"{values.name!r} is compared by order, but it holds words such as "
            f"{listing(values.cat.categories[dates.isna()][:1])}. Write dates as 2023-07-01 or "
            "convert them with pandas.to_datetime; make other words an ordered Categorical."
        )
    return pd.Series(dates.take(values.cat.codes, fill_value=pd.NaT), values.index)


def _renumbered(values: pd.Series) -> pd.Series:
    return _plain(values.reset_index(drop=True)).rename(values.name)


def _plain(values: pd.Series) -> pd.Series:
    if is_categorical(values):
        return values.cat.remove_unused_categories()
    if values.dtype == object and types.infer_dtype(values.dropna()) in _NUMBERS_AS_OBJECTS:
        return values.where(values.notna(), np.nan).astype(float)
    if types.is_numeric_dtype(values):
        if values.dtype.kind in "iub" and not values.hasnans:
            # Narrow integers would overflow in terms such as I(age**2).
            return values.astype(bool if values.dtype.kind == "b" else np.int64)
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan))
    if values.dtype.kind == "M":
        return values
    if values.dtype == object and types.infer_dtype(values) in ("date", "datetime"):
        return pd.to_datetime(values)
    return values.astype("category")


_NUMBERS_AS_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
