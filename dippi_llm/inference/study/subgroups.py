"""The subgroups of `by=`, and which of them have too few labels for an estimate."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dippi_llm.errors import InputError, listing
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.study.table import Table


def by_columns(by: str | Sequence[str] | None) -> list[str]:
    return [] if by is None else list(by) if isinstance(by, list | tuple) else [by]  # type: ignore[list-item]


def read_subgroups(names: list[str], table: Table, annotated: Sequence[str]) -> pd.Series | None:
    """A categorical; for several columns, of the combinations that occur."""
    for name in names:
        if isinstance(name, str) and name in annotated:
            raise InputError(
                f"by= needs a column that is known on every row. Put {name!r} on the right side "
                "of the formula instead."
            )
    columns = [table.complete_column(name, "by=").astype("category") for name in names]
    if len(columns) < 2:
        return columns[0] if columns else None
    shape = [len(column.cat.categories) for column in columns]
    cells = np.ravel_multi_index([column.cat.codes.to_numpy() for column in columns], shape)
    _, firsts, codes = np.unique(cells, return_index=True, return_inverse=True)
    levels = pd.Index(
        list(zip(*(column.iloc[firsts] for column in columns), strict=True)), tupleize_cols=False
    )
    return pd.Series(pd.Categorical.from_codes(codes, levels), name=tuple(names))


def thin_subgroups(by: pd.Series, labeled: Array, coefficients: int, cautions: list[str]) -> Array:
    """A mask over the subgroups. None counts as thin unless two others are left to compare."""
    counts = np.bincount(by.cat.codes.to_numpy()[labeled], minlength=len(by.cat.categories))
    thin = counts <= coefficients
    if np.sum(~thin) < 2:
        return np.zeros_like(thin)
    if thin.any():
        cautions.append(
            f"The subgroup {listing(by.cat.categories[thin])} of {by.name!r} has too few labeled "
            "rows for an estimate, so its cells are empty. The others are not affected."
        )
    return thin
