"""What the learner may read besides Q and the formula's covariates: other columns, and the text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from dippi_llm.errors import InputError
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.learning.column_features import ColumnFeatures, has_many_levels
from dippi_llm.inference.learning.leaks import is_above_suspicion, refuse_if_filled_by_coders
from dippi_llm.inference.learning.sparse_features import SparseFeatures
from dippi_llm.inference.learning.text_features import TextFeatures
from dippi_llm.inference.sampling.design import Design
from dippi_llm.inference.study.table import Table, is_categorical

# Of a column's categories, the commonest.
_COMPARED = 5
_ISO_DATE = r"\d{4}-\d\d-\d\d([T ]\d\d:.*)?"


@dataclass(frozen=True)
class Side:
    """`named` holds the auxiliary columns that the user gave, and `offered` the design's."""

    named: Mapping[str, pd.Series] = field(default_factory=dict)
    offered: Mapping[str, pd.Series] = field(default_factory=dict)
    text: pd.Series | None = None

    def __bool__(self) -> bool:
        return bool(self.sources)

    @cached_property
    def sources(self) -> dict[str, SparseFeatures]:
        """Those of "columns", "groups" and "text" that vary, prepared when first needed."""
        sources: dict[str, SparseFeatures] = {}
        columns = {**self.offered, **self.named}.values()
        for name, wanted in (("columns", False), ("groups", True)):
            if chosen := [values for values in columns if has_many_levels(values) == wanted]:
                sources[name] = ColumnFeatures(chosen)
        if self.text is not None:
            sources["text"] = TextFeatures(self.text)
        return {name: one for name, one in sources.items() if one.variances.sum() > 1e-9}

    def measures(self, rows: Array) -> dict[str, Array]:
        """What labeled rows should share with the rest. Ranks keep outliers from false alarms."""
        columns = {repr(name): values.iloc[rows] for name, values in self.named.items()}
        if self.text is not None:
            # In words, so that a running number with one digit fewer is no difference.
            words = self.text.iloc[rows].str.count(" ")
            columns["the length of their texts"] = words.astype(float)
        measures = {}
        for name, values in columns.items():
            if is_categorical(values):
                codes = values.cat.codes.to_numpy() + 1
                measures[name] = 1.0 * (
                    codes[:, None] == np.argsort(-np.bincount(codes))[:_COMPARED]
                )
            else:
                measures[name] = values.rank(pct=True).fillna(0.5).to_numpy()[:, None]
        return measures

    def take(self, rows: Array) -> "Side":
        named, offered = (
            {name: values.iloc[rows] for name, values in columns.items()}
            for columns in (self.named, self.offered)
        )
        return Side(named, offered, None if self.text is None else self.text.iloc[rows])


def read_side(
    table: Table,
    design: Design | None,
    auxiliary: str | Sequence[str] | None,
    text: str | None,
    design_columns: Sequence[str],
) -> Side:
    """Read and check the columns. `design` is None while no row is labeled."""
    named = {name: _column(table, name, "auxiliary=") for name in _names(auxiliary)}
    offered = {name: _column(table, name, "the design") for name in design_columns}
    texts = None if text is None else _texts(table, text)
    if design is not None:
        offered = {name: one for name, one in offered.items() if is_above_suspicion(one, design)}
        for name, values in named.items():
            refuse_if_filled_by_coders(name, "auxiliary=", values, design)
        if texts is not None:
            refuse_if_filled_by_coders(str(text), "text=", texts, design)
    return Side(named, offered, texts)


def _names(auxiliary: Any) -> list[Any]:
    if auxiliary is None:
        return []
    if isinstance(auxiliary, str):
        return [auxiliary]
    is_data = isinstance(auxiliary, pd.DataFrame | Mapping) or not types.is_list_like(auxiliary)
    names = [] if is_data else list(auxiliary)
    if is_data or not all(isinstance(name, str) for name in names):
        raise InputError(
            "auxiliary= takes the names of columns, as in auxiliary=['source', 'year']. Put the "
            "values in the data first."
        )
    return names


def _column(table: Table, name: str, role: str) -> pd.Series:
    """A categorical, or floats with NaN for gaps. Dates count as numbers."""
    values = table.raw(name, role)
    if not is_categorical(values):
        if values.dtype.kind == "m":
            return values.dt.total_seconds()
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.to_timestamp()
        elif values.dtype.kind not in "Mfiub":
            values = _parsed(table, name, role)
    if values.dtype.kind == "M":
        return (values - values.min()).dt.total_seconds()
    if is_categorical(values):
        return values
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    return pd.Series(np.where(np.isfinite(numbers), numbers, np.nan))


def _parsed(table: Table, name: str, role: str) -> pd.Series:
    """Words are categories, unless all are dates such as 2023-07-01, as a CSV file holds them."""
    try:
        values = table.column(name, role)
    except TypeError as error:
        raise InputError(
            f"{role} needs numbers, dates or categories, and {name!r} holds other things, such as "
            "lists. Give each number a column of its own, or convert it with .astype(str)."
        ) from error
    if not is_categorical(values):
        return values
    words = values.cat.categories.astype(str)
    if len(words) and words[:1].str.fullmatch(_ISO_DATE).all():
        dates = pd.to_datetime(words, format="ISO8601", errors="coerce", utc=True)
        if not dates.hasnans:
            return pd.Series(dates.take(values.cat.codes, allow_fill=True, fill_value=pd.NaT))
    return values


def _texts(table: Table, name: str) -> pd.Series:
    """Strings, with "" for a gap."""
    values = table.raw(name, "text=")
    if values.dtype.kind in "fiubMm" and values.notna().any():
        raise InputError(
            f"text= names the column that holds the texts, but {name!r} holds numbers or dates. "
            f"To learn from those, use auxiliary=[{name!r}]."
        )
    if isinstance(values.dtype, pd.StringDtype):
        return values.fillna("") if values.hasnans else values
    cells = values.astype(object).where(values.notna(), "")
    return cells if types.infer_dtype(cells) == "string" else cells.map(str)
