"""Reading columns from the user's table, whichever library and dtypes it uses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dippi_llm.errors import InputError, listing, suggestion
from dippi_llm.inference.arrays import Array


class Table:
    """Hands out each column, indexed by position, as plain numbers, dates or a categorical."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            data = pd.DataFrame(data)
        if not hasattr(data, "columns") or not hasattr(data, "shape"):
            raise InputError(
                f"The data must be a pandas or polars DataFrame, not a {type(data).__name__}."
            )
        self._data = data
        self._read: dict[str, pd.Series] = {}
        self.names = list(data.columns)
        self.index: pd.Index | None = data.index if isinstance(data, pd.DataFrame) else None

    def __len__(self) -> int:
        return len(self._data)

    def column(self, name: Any, role: str = "the formula") -> pd.Series:
        if not isinstance(name, str):
            raise InputError(f"{role} takes the name of a column, not a {type(name).__name__}.")
        if name not in self.names:
            raise InputError(
                f"The data have no column {name!r}, which {role} names. "
                + suggestion(name, self.names)
            )
        if self.names.count(name) > 1:
            raise InputError(f"The data have several columns called {name!r}. Rename all but one.")
        if name not in self._read:
            values = self._data[name]
            if not isinstance(values, pd.Series):
                values = _from_polars(values)
            self._read[name] = _plain(values.reset_index(drop=True)).rename(name)
        return self._read[name]

    def complete_column(self, name: Any, role: str) -> pd.Series:
        values = self.column(name, role)
        self.refuse_rows(
            values.isna().to_numpy(),
            f"Column {name!r} is missing",
            "Only the annotated variable may have gaps. Fill these in or make them a category; "
            "or leave the rows out with drop_incomplete=True, which changes the population.",
        )
        return values

    def refuse_rows(self, bad: Array, problem: str, remedy: str) -> None:
        if bad.any():
            raise InputError(f"{problem} in {self.describe_rows(np.flatnonzero(bad))}. {remedy}")

    def describe_rows(self, positions: Array) -> str:
        names = positions if self.index is None else self.index[positions]
        count = "1 row" if len(positions) == 1 else f"{len(positions):,} rows"
        more = ", ..." if len(positions) > 3 else ""
        return f"{count} (index {listing(names[:3])}{more})"


def is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def as_dates(values: pd.Series) -> pd.Series:
    """Words as dates. Only year-month-day is read, since 01/02/2024 has two meanings."""
    dates = pd.to_datetime(values.cat.categories, format="ISO8601", errors="coerce")
    if dates.isna().any():
        raise InputError(
            f"The formula puts {values.name!r} in order, but it holds words such as "
            f"{listing(values.cat.categories[dates.isna()][:1])}. Write dates as 2023-07-01 or "
            "convert them with pandas.to_datetime; make other words an ordered Categorical."
        )
    return pd.Series(dates.take(values.cat.codes, fill_value=pd.NaT), values.index)


def _from_polars(values: Any) -> pd.Series:
    # Not to_pandas(), which needs pyarrow.
    if type(values.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(values.to_list(), values.dtype.categories.to_list()))
    return pd.Series(values.to_numpy())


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
