"""Finding a column by the name that someone typed for it."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from dippi_llm.cells.column import Column
from dippi_llm.cells.conventions import Conventions
from dippi_llm.errors import InputError, listing, suggestion
from dippi_llm.spelling import name_key, tidy

# What Label Studio and MTurk put before the names of the columns that they were given.
_TOOLS_PREFIX = re.compile(r"^(data|Input|Answer)\.")


def bare_key(name: Any) -> str:
    return name_key(_TOOLS_PREFIX.sub("", name) if isinstance(name, str) else name)


def find(names: Iterable[Any], typed: str) -> str | None:
    """The name that is `typed`: exactly, or else but for case, spaces and underscores."""
    own = [name for name in names if isinstance(name, str)]
    for likeness in (str, tidy, name_key, bare_key):
        key = name_key(typed) if likeness is bare_key else likeness(typed)
        found = [name for name in own if likeness(name) == key]
        if len(found) > 1:
            raise InputError(
                f"Several columns could be {typed!r}: {listing(found)}. Rename all but one."
            )
        if found:
            return found[0]
    return None


def own_name(frame: pd.DataFrame, typed: str) -> str:
    if (name := find(frame.columns, typed)) is None:
        raise InputError(f"The data have no column {typed!r}. {suggestion(typed, frame.columns)}")
    return name


def column_of(frame: pd.DataFrame, typed: str) -> Column:
    return Column(frame[own_name(frame, typed)], Conventions.of(frame))


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas or polars table as a pandas one."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    if not hasattr(data, "get_columns"):
        raise InputError(
            f"The data must be a pandas or polars DataFrame, not a {type(data).__name__}."
        )
    return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})


def _from_polars(column: Any) -> Any:
    # Not to_pandas(), which needs pyarrow.
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    return column.to_list() if column.dtype.is_nested() else column.to_numpy()
