"""Auxiliary columns as features: an indicator for each category, and a curve for each number.

Every column is first cut into levels, so that a prediction is one look-up a column.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from dippi_llm.inference.arrays import Array, Rows
from dippi_llm.inference.learning.sparse_features import SparseFeatures, reference_rows

_FEW_LEVELS = 10
_MOST_NUMBER_LEVELS = 1024
_KNOT_RANKS = np.array([0.2, 0.4, 0.6, 0.8])
_STEEPNESS = 6
# In standard deviations. Rarer values, such as a code for "missing", must not set the scale.
_FARTHEST = 4
# The variances of a number's line and curve. Two even categories have 0.5.
_LINE, _CURVE = 0.4, 0.15


def has_many_levels(values: pd.Series) -> bool:
    """Such a column (an author, an outlet) needs a variance of its own, or others drown it."""
    return values.dtype.kind != "f" and len(np.bincount(_codes(values)).nonzero()[0]) > _FEW_LEVELS


class ColumnFeatures(SparseFeatures):
    """Each column is a categorical, or floats with NaN for gaps."""

    notable_correlation = 0.02

    def __init__(self, columns: Sequence[pd.Series]) -> None:
        size = len(columns[0])
        reference = self.reference = reference_rows(size)
        self._levels = np.empty((size, len(columns)), dtype=np.int32)
        entries, levels, features = [], 0, 0
        for position, values in enumerate(columns):
            is_number = values.dtype.kind == "f"
            codes, count, (level, feature, value) = (
                _number(values.to_numpy(), reference) if is_number else _category(values)
            )
            self._levels[:, position] = codes + levels
            entries.append((level + levels, feature + features, value))
            levels, features = levels + count, features + feature.max(initial=-1) + 1
        level, feature, value = map(np.concatenate, zip(*entries, strict=True))
        self._of_levels = csr_array((value, (level, feature)), (levels, features))
        self._of_reference = self._indicators(reference)
        shares = np.bincount(self._of_reference.indices, minlength=levels)[level] / len(reference)
        means, squares = (np.bincount(feature, shares * v, features) for v in (value, value**2))
        self.variances = np.maximum(squares - means**2, 0)

    def features(self, rows: Rows) -> csr_array:
        return self._indicators(rows) @ self._of_levels

    def times(self, rows: Rows, slopes: Array) -> Array:
        return self._indicators(rows) @ (self._of_levels @ slopes)

    def totals(self, values: Array) -> Array:
        return self._of_levels.T @ (self._of_reference.T @ values)

    def _indicators(self, rows: Rows) -> csr_array:
        levels = self._levels[rows]
        starts = np.arange(len(levels) + 1, dtype=np.int32) * levels.shape[1]
        shape = len(levels), self._of_levels.shape[0]
        return csr_array((np.ones(levels.size), levels.ravel(), starts), shape)


# Each row's level, the number of levels, and the entries (level, feature, value) of their features.
_Coding = tuple[Array, int, tuple[Array, Array, Array]]


def _category(values: pd.Series) -> _Coding:
    """A gap is a category too. One that only a single row has can teach nothing."""
    codes = _codes(values)
    counts = np.bincount(codes)
    shared = np.flatnonzero((counts > 1) & (counts < len(codes)))
    return codes, len(counts), (shared, np.arange(len(shared)), np.ones(len(shared)))


def _codes(values: pd.Series) -> Array:
    return values.array.codes.astype(np.int32) + 1


def _number(values: Array, reference: Array) -> _Coding:
    """A straight line, smooth steps along the ranks, and a flag for gaps, which come last."""
    sample = values[reference]
    ordered = np.sort(sample[~np.isnan(sample)])
    marks = np.unique(ordered[:: len(ordered) // _MOST_NUMBER_LEVELS + 1])
    edges = np.append((marks[1:] + marks[:-1]) / 2, np.inf)
    codes = np.searchsorted(edges, values)
    table = np.zeros((len(edges) + 1, 2 + len(_KNOT_RANKS)))
    table[-1, -1] = 1
    if len(marks) > 1:
        shares = np.bincount(codes[reference], minlength=len(table))[:-1] / len(ordered)
        ranks = np.cumsum(shares) - shares / 2
        line = _standard(np.clip(_standard(marks, shares), -_FARTHEST, _FARTHEST), shares)
        steps = _standard(np.tanh(_STEEPNESS * (ranks[:, None] - _KNOT_RANKS)), shares)
        table[:-1, 0] = np.sqrt(_LINE) * line
        table[:-1, 1:-1] = np.sqrt(_CURVE / len(_KNOT_RANKS)) * steps
    level, feature = np.nonzero(table)
    return codes, len(table), (level, feature, table[level, feature])


def _standard(values: Array, shares: Array) -> Array:
    centred = values - shares @ values
    return centred / np.sqrt(shares @ centred**2)
