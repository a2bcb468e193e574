"""A source's features, weighted by how closely each goes with Q.

Q is known on every row and resembles the label, so it can say which of thousands of features
matter long before the labels could, and at no risk to the intervals.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dippi_llm.inference.arrays import Array, Rows
from dippi_llm.inference.learning.sparse_features import SparseFeatures

# With more labels than this, a kernel's cube would be felt, and the weightiest features stand in.
MOST_KERNEL_ROWS = 2000
_STANDING_IN = 1200
# A feature that this share of the labeled rows has is multiplied faster in a dense matrix.
_COMMON = 0.04
_NARROW = 300


class Block:
    """Scaled so that its features' variances add up to one.

    `guide` is Q's standardised leads on the reference rows: (rows, leads).
    """

    def __init__(self, source: SparseFeatures, guide: Array, labeled: Array) -> None:
        self._source = source
        weights = np.full(len(source.variances), source.notable_correlation)
        if guide.size:
            covariances = source.totals(guide - guide.mean(axis=0)) / len(guide)
            squared = np.mean(covariances**2, axis=1) / np.maximum(source.variances, 1e-300)
            weights += np.minimum(squared, 1)
        if len(labeled) > MOST_KERNEL_ROWS:
            weights[np.argsort(-weights * source.variances, kind="stable")[_STANDING_IN:]] = 0
        self._scales = np.sqrt(weights / (weights @ source.variances))
        self._labeled = source.features(labeled)
        self._labeled.data *= self._scales[self._labeled.indices]
        self._labeled.eliminate_zeros()
        self._counts = np.bincount(self._labeled.indices, minlength=len(weights))

    @property
    def width(self) -> int:
        return int(np.count_nonzero(self._counts))

    @cached_property
    def dense(self) -> Array:
        """The features that some labeled row has: (labeled rows, `width`)."""
        return self._part(self._counts > 0).toarray()

    @cached_property
    def kernel(self) -> Array:
        """The labeled rows' inner products."""
        if self.width <= _NARROW:
            return self.dense @ self.dense.T
        is_common = self._counts > _COMMON * self._labeled.shape[0]
        common, rare = self._part(is_common).toarray(), self._part(~is_common)
        return common @ common.T + (rare @ rare.T).toarray()

    def slopes(self, duals: Array) -> Array:
        """The slopes on the source's own features that weights on the labeled rows imply."""
        return self._scales[:, None] * (self._labeled.T @ duals)

    def predict(self, rows: Rows, slopes: Array) -> Array:
        return self._source.times(rows, slopes)

    def _part(self, features: Array) -> csr_array:
        return self._labeled[:, np.flatnonzero(features)]
