"""Whether the labeled rows can determine every coefficient and its variance."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from scipy.sparse.csgraph import connected_components

from dippi_llm.arrays import (
    Array,
    dense,
    diagonal_blocks,
    least_squares,
)
from dippi_llm.errors import InputError, counted, listing, option

# The limits on a study's size. A prompt offers no more labels, and a result holds a covariance
# for each pair of terms. docs/inference.md states them.
MOST_CLASSES = 1001
MOST_TERMS = 10_000

_SPARE_LABELS = 4
_FEW_LABELS = 30
_LABELS_PER_COEFFICIENT = 8
_FEW_IN_CATEGORY = 5
_RANK_TOLERANCE = 1e-7


def check_size(columns: int, classes: int = 1) -> None:
    """`columns` counts those of x, and `classes` those that have a term for each."""
    if classes > MOST_CLASSES:
        raise InputError(f"A study can have {MOST_CLASSES:,} classes, not {classes:,}. Merge some.")
    if columns * classes > MOST_TERMS:
        raise InputError(
            f"This study has {columns * classes:,} terms, and a result holds {MOST_TERMS:,}. Merge "
            f"classes or subgroups, or estimate a part at a time with {option('subset')}."
        )


def check_label_count(labels: int, coefficients: int, cautions: list[str]) -> None:
    counts = f"{counted(labels, 'label')} for {counted(coefficients, 'coefficient')}"
    if labels < coefficients + _SPARE_LABELS:
        raise InputError(
            f"Too few labels: {counts}. Label more rows (at least {coefficients + _SPARE_LABELS}, "
            "and 50 or more is better), or use fewer terms."
        )
    if labels < max(_FEW_LABELS, _LABELS_PER_COEFFICIENT * coefficients):
        cautions.append(
            f"With only {counts}, intervals may cover less often than stated. Label more rows."
        )


def check_categories(values: pd.Series, labeled: Array, cautions: list[str]) -> None:
    counts = values.astype("category").iloc[labeled].value_counts(sort=False)
    remedy = "Merge rare categories, or label more rows."
    if (counts == 0).any():
        raise InputError(
            f"Category {listing(counts.index[counts == 0])} of {values.name!r} has no labeled row, "
            f"so nothing can correct the LLM there. {remedy} If the column holds numbers typed as "
            "text, convert it with pandas.to_numeric."
        )
    if (counts < _FEW_IN_CATEGORY).any():
        cautions.append(
            f"Category {listing(counts.index[counts < _FEW_IN_CATEGORY])} of {values.name!r} has "
            f"fewer than {_FEW_IN_CATEGORY} labeled rows, so its intervals are rough. {remedy}"
        )


def check_systems(x: Array, columns: Sequence[str], labeled: Array, cautions: list[str]) -> None:
    """Each system in pairwise preferences needs labeled comparisons of its own."""
    counts, names = abs(x[labeled]).sum(axis=0), np.array(columns)
    remedy = f"Label more of its comparisons, or leave them out with {option('subset')}."
    if (counts < 2).any():
        raise InputError(f"{listing(names[counts < 2])} has hardly a labeled comparison. {remedy}")
    if (few := counts < _FEW_IN_CATEGORY).any():
        cautions.append(
            f"{listing(names[few])} has fewer than {_FEW_IN_CATEGORY} labeled comparisons, so its "
            f"interval is rough. {remedy}"
        )


def check_connected(x: Array, columns: Sequence[str], labeled: Array, systems: int) -> None:
    """Strengths compare only systems that have met, if only through others."""
    for start in range(0, len(columns), systems):
        own = slice(start, start + systems)
        plays, names = abs(x[labeled][:, own]), np.array(columns[own])
        count, group = connected_components(plays.T @ plays, directed=False)
        if count > 1:
            raise InputError(
                f"No labeled comparison links {listing(names[group == 0])} with "
                f"{listing(names[group > 0])}, so their strengths are not on one scale. Compare "
                f"some across the groups, or estimate one group with {option('subset')}."
            )


def check_columns(x: Array, columns: Sequence[str], rows: Array, has_clusters: bool) -> None:
    """Refuse collinear terms, and terms that hang on one row."""
    labeled, names = x[rows], np.array(columns, dtype=object)
    # A column of zeros is in no block, and is checked as one of its own.
    zeros = np.flatnonzero((abs(labeled).sum(axis=0) == 0) & issparse(x))[:1, None]
    lonely = None
    for _, own, block in chain(
        ((None, one, np.zeros((1, 1))) for one in zeros), diagonal_blocks(labeled)
    ):
        basis, dependent = _first_dependent(block)
        if dependent is not None:
            everywhere = _first_dependent(dense(x[:, own]))[1] == dependent
            raise InputError(_collinearity(block, names[own].tolist(), dependent, everywhere))
        # A row with leverage one is fitted exactly, so its residual says nothing of the variance.
        if len(alone := np.flatnonzero(np.sum(basis**2, axis=1) > 1 - _RANK_TOLERANCE)):
            lonely = lonely or _involved(block, basis @ basis[alone[0]], names[own].tolist())
    if lonely and not has_clusters:
        raise InputError(
            f"Only one labeled row informs {listing(lonely)}, so its variance cannot be "
            "estimated. Merge rare categories, drop the term, or label more rows."
        )


def _first_dependent(x: Array) -> tuple[Array, int | None]:
    norms = np.linalg.norm(x, axis=0)
    basis, triangle = np.linalg.qr(x / np.where(norms > 0, norms, 1))
    sizes = np.pad(np.abs(np.diag(triangle)), (0, x.shape[1] - len(triangle)))
    dependent = np.flatnonzero(sizes < _RANK_TOLERANCE)
    return basis, int(dependent[0]) if len(dependent) else None


def _involved(x: Array, combination: Array, columns: Sequence[str]) -> list[str]:
    """The columns of x that it takes to form `combination`."""
    sizes = np.abs(least_squares(x, combination[:, None])[:, 0]) * np.linalg.norm(x, axis=0)
    return [columns[j] for j in np.flatnonzero(sizes > 1e-6 * np.linalg.norm(combination)).tolist()]


def _collinearity(x: Array, columns: Sequence[str], dependent: int, everywhere: bool) -> str:
    others = _involved(x[:, :dependent], x[:, dependent], columns) if dependent else []
    relation = f"is collinear with {listing(others)}" if others else "is always zero"
    if everywhere:
        return f"The term {columns[dependent]!r} {relation}. Drop it from the formula."
    return (
        f"Among the labeled rows, the term {columns[dependent]!r} {relation}: some category or "
        "combination has no labeled row. Merge categories, drop the term, or label more rows."
    )
