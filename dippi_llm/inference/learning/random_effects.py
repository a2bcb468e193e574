"""Auxiliary columns and text as random effects, and their part of a prediction.

Q is known on every row and resembles the label, so it can say which of thousands of features
matter long before the labels could, and at no risk to the intervals.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dippi_llm.arrays import Array, Matrix, Rows, dense
from dippi_llm.inference.learning.basis import Basis
from dippi_llm.inference.learning.ridge import FromFeatures, FromKernel, Independent, Precision
from dippi_llm.study.features import SparseFeatures

# With more labels than this, a kernel's cubic cost is too high, and only the best features stay.
MOST_KERNEL_ROWS = 2000
_MOST_FEATURES = 1200
# A feature that this share of the labeled rows has is multiplied faster in a dense matrix.
_COMMON = 0.04
_NARROW = 300

# By the name of a block of features, its variance as a multiple of the noise variance.
Variances = Mapping[str, float]

# The columns times the LLM's prediction, which may be more reliable in some rows than in others.
_BY_PREDICTION = "columns by prediction"


class Block:
    """Scaled so that its features' variances add up to one.

    `of_llm` is the LLM's standardised predictions on the reference rows: (rows, predictions).
    """

    def __init__(self, source: SparseFeatures, of_llm: Array, labeled: Array) -> None:
        self._source = source
        weights = np.full(len(source.variances), source.notable_correlation)
        if of_llm.size:
            covariances = source.totals(of_llm - of_llm.mean(axis=0)) / len(of_llm)
            squared = np.mean(covariances**2, axis=1) / np.maximum(source.variances, 1e-300)
            weights += np.minimum(squared, 1)
        if len(labeled) > MOST_KERNEL_ROWS:
            weights[np.argsort(-weights * source.variances, kind="stable")[_MOST_FEATURES:]] = 0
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


class RandomEffects:
    """`names` lists the blocks at hand, and `weights` are the labeled rows' in the fit."""

    def __init__(
        self, sources: Mapping[str, SparseFeatures], basis: Basis, labeled: Array, weights: Array
    ) -> None:
        self._weights = weights
        self._blocks: dict[str, Block] = {}
        self._factors: dict[str, Array] = {}
        self._grams: dict[tuple[str, str], Array] = {}
        if sources:
            is_prediction = basis.blocks == "prediction"
            predictions = {
                name: dense(basis(one.reference)[:, is_prediction]) for name, one in sources.items()
            }
            self._blocks = {
                name: Block(sources[name], predictions[name], labeled) for name in sources
            }
            if "columns" in sources and is_prediction.any() and len(labeled) <= MOST_KERNEL_ROWS:
                of_llm = predictions["columns"]
                # With several predictions, their first principal component.
                sizes, directions = np.linalg.eigh(of_llm.T @ of_llm / len(of_llm))
                self._component = np.zeros((len(is_prediction), 1))
                self._component[is_prediction, 0] = directions[:, -1] / np.sqrt(sizes[-1])
                self._blocks[_BY_PREDICTION] = self._blocks["columns"]
                self._factors[_BY_PREDICTION] = dense(basis.labeled @ self._component)
        self.names = list(self._blocks)

    def precision(self, variances: Variances) -> Precision:
        if not variances:
            return Independent(self._weights)
        widths = [self._blocks[name].width for name in variances]
        if len(self._weights) <= MOST_KERNEL_ROWS and 4 * sum(widths) > len(self._weights):
            sizes = [variances.get(name, 0.0) for name in self.names]
            return FromKernel(self._weights, np.tensordot(sizes, self._kernels, 1))
        gram = np.block([[self._gram(left, right) for right in variances] for left in variances])
        parts = [self._dense(name) for name in variances]
        return FromFeatures(self._weights, parts, np.repeat([*variances.values()], widths), gram)

    def predictor(self, duals: Mapping[str, Array]) -> Callable[[Rows, Array], Array | float]:
        """The function of some rows and their dense features that these weights imply."""
        slopes = {
            name: self._blocks[name].slopes(values * self._factors.get(name, 1))
            for name, values in duals.items()
        }

        def predict(rows: Rows, features: Matrix) -> Array | float:
            return sum(
                self._blocks[name].predict(rows, values)
                * (dense(features @ self._component) if name == _BY_PREDICTION else 1)
                for name, values in slopes.items()
            )

        return predict

    @cached_property
    def _kernels(self) -> Array:
        kernels = np.array([block.kernel for block in self._blocks.values()])
        for name, factor in self._factors.items():
            kernels[self.names.index(name)] *= factor * factor.T
        return kernels

    def _dense(self, name: str) -> Array:
        values = self._blocks[name].dense
        return values * self._factors[name] if name in self._factors else values

    def _gram(self, left: str, right: str) -> Array:
        if left > right:
            return self._gram(right, left).T
        if (left, right) not in self._grams:
            self._grams[left, right] = (self._dense(left).T * self._weights) @ self._dense(right)
        return self._grams[left, right]
