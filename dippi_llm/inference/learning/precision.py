"""The inverse covariance of the labels' errors, once columns and text count as random effects.

With it, a ridge regression on thousands of sparse features becomes a small generalised one on
the dense features alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, lapack, solve_triangular

from dippi_llm.inference.arrays import Array, chunks


class Precision(ABC):
    diagonal: Array

    @abstractmethod
    def times(self, values: Array) -> Array: ...

    def columns(self, rows: Array) -> Array:
        chosen = np.zeros((len(self.diagonal), len(rows)))
        chosen[rows, np.arange(len(rows))] = 1
        return self.times(chosen)

    @abstractmethod
    def solve_within(self, rows: Array, less: Array, values: Array) -> Array:
        """For each of several folds of one size, solve (its block − less lessᵀ) x = values.

        `rows` is (folds, size), and the others are (folds, size, columns).
        """


class FromKernel(Precision):
    """The inverse of diag(1 / weights) + kernel, for a kernel that may be overwritten."""

    def __init__(self, weights: Array, kernel: Array) -> None:
        kernel.flat[:: len(kernel) + 1] += 1 / weights
        factor = cholesky(kernel.T, lower=True, overwrite_a=True, check_finite=False)
        # The inverse is root.T @ root.
        self._root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        self.diagonal = np.einsum("ij,ij->j", self._root, self._root)

    def times(self, values: Array) -> Array:
        half = blas.dtrmm(1, self._root, values, lower=True)
        return blas.dtrmm(1, self._root, half, lower=True, trans_a=True, overwrite_b=True)

    def columns(self, rows: Array) -> Array:
        whole = self._root.T @ self._root
        return whole if len(rows) == len(whole) else whole[:, rows]

    def solve_within(self, rows: Array, less: Array, values: Array) -> Array:
        roots = self._root.T[rows]
        return np.linalg.solve(roots @ roots.mT - less @ less.mT, values)


class Independent(Precision):
    """Errors that share nothing: diag(weights)."""

    def __init__(self, weights: Array) -> None:
        self.diagonal = weights

    def times(self, values: Array) -> Array:
        return self.diagonal[:, None] * values

    def solve_within(self, rows: Array, less: Array, values: Array) -> Array:
        return _solve_diagonal_less(self.diagonal[rows][..., None], less, values)


class FromFeatures(Precision):
    """The inverse of diag(1 / weights) + F diag(variances) Fᵀ, in time linear in the labels.

    F is `parts` side by side, and `gram` is Fᵀ diag(weights) F.
    """

    def __init__(
        self, weights: Array, parts: Sequence[Array], variances: Array, gram: Array
    ) -> None:
        self._weights, self._parts = weights[:, None], parts
        self._factor = cholesky(gram + np.diag(1 / variances), lower=True, check_finite=False)
        explained = [np.sum(self._low(rows) ** 2, axis=1) for rows in chunks(len(weights))]
        self.diagonal = weights - np.concatenate(explained)

    def times(self, values: Array) -> Array:
        weighted = self._weights * values
        moments = np.vstack([part.T @ weighted for part in self._parts])
        slopes = cho_solve((self._factor, True), moments, check_finite=False)
        pieces = np.split(slopes, np.cumsum([part.shape[1] for part in self._parts[:-1]]))
        fitted = sum(part @ piece for part, piece in zip(self._parts, pieces, strict=True))
        return weighted - self._weights * fitted

    def solve_within(self, rows: Array, less: Array, values: Array) -> Array:
        low = self._low(rows.ravel()).reshape(*rows.shape, -1)
        return _solve_diagonal_less(self._weights[rows], np.dstack([low, less]), values)

    def _low(self, rows: Array | slice) -> Array:
        """These rows of G, where the inverse is diag(weights) − G Gᵀ."""
        weighted = np.hstack([part[rows] for part in self._parts])
        weighted *= self._weights[rows]
        return solve_triangular(
            self._factor, weighted.T, lower=True, overwrite_b=True, check_finite=False
        ).T


def _solve_diagonal_less(diagonal: Array, low: Array, values: Array) -> Array:
    """Solve (diag − low lowᵀ) x = values for each fold, in the smaller of its two dimensions."""
    size, rank = low.shape[1:]
    if size <= rank:
        return np.linalg.solve(diagonal * np.eye(size) - low @ low.mT, values)
    scaled, plain = low / diagonal, values / diagonal
    return plain + scaled @ np.linalg.solve(np.eye(rank) - low.mT @ scaled, low.mT @ plain)
