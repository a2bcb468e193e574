"""Sparse features of the rows that need no label and no Q, and so are prepared once."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import csr_array

from dippi_llm.inference.arrays import Array, Rows

_REFERENCE_ROWS = 20_000


def reference_rows(size: int) -> Array:
    """The rows that features are scaled on: all of a small corpus, a fixed sample of a large."""
    if size <= _REFERENCE_ROWS:
        return np.arange(size)
    return np.unique(np.random.default_rng(0).integers(size, size=_REFERENCE_ROWS))


class SparseFeatures(ABC):
    """`variances` has one entry for each feature, from the rows in `reference`."""

    reference: Array
    variances: Array
    # A feature whose squared correlation with Q is this large counts twice.
    notable_correlation: float

    @abstractmethod
    def features(self, rows: Rows) -> csr_array:
        """(rows, features)."""

    @abstractmethod
    def times(self, rows: Rows, slopes: Array) -> Array:
        """`features(rows) @ slopes`."""

    @abstractmethod
    def totals(self, values: Array) -> Array:
        """`features(reference).T @ values`."""
