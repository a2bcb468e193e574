"""Ridge regressions on the labeled rows, with exact out-of-fold errors and no refitting.

Random effects enter through a `Precision`, the inverse of the errors' covariance. That turns a
ridge regression on thousands of sparse features into a small generalised one on the dense ones.
With X the dense features (labels, features), P the precision and Λ the penalties,

    β = (XᵀPX + Λ)⁻¹ XᵀPy,    a fold's errors = (R_ff)⁻¹ (R y)_f,    R = P − PX (XᵀPX + Λ)⁻¹ XᵀP
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, lapack, solve_triangular

from dippi_llm.arrays import Array, Matrix, chunks, cross, dense, row_squares, scaled
from dippi_llm.inference.learning.cross_fitting import Folds, Target

# With many labels, only some rows' pairs are added up.
_MOST_PAIRS = 4_000_000
_ROWS_AT_ONCE = 2000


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
        return scaled(values, self.diagonal)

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
    ratios, plain = low / diagonal, values / diagonal
    return plain + ratios @ np.linalg.solve(np.eye(rank) - low.mT @ ratios, low.mT @ plain)


class Ridges:
    """What regressions of `values` on some of `features` share under one `precision`."""

    def __init__(self, features: Matrix, values: Array, precision: Precision, folds: Folds) -> None:
        self.precision, self.folds = precision, folds
        self.weighted_features = precision.times(features)
        self.weighted_values = precision.times(values)
        self.gram = cross(features, self.weighted_features)
        self.moments = cross(features, self.weighted_values)


class RidgeFit:
    """One regression. An infinite penalty leaves a feature out."""

    def __init__(self, shared: Ridges, penalty: Array) -> None:
        self.precision = shared.precision
        self._shared, self._used = shared, np.flatnonzero(np.isfinite(penalty))
        gram = shared.gram[self._used][:, self._used] + np.diag(penalty[self._used])
        # The inverse of the Gram matrix is root.T @ root.
        self._root = lapack.dtrtri(np.linalg.cholesky(gram), lower=True)[0]

    def errors(self, columns: Array | slice) -> Array:
        """The out-of-fold errors of these columns of the values."""
        shared = self._shared
        explained = shared.weighted_features[:, self._used] @ self._root.T
        fitted = dense(explained @ (self._root @ shared.moments[:, columns][self._used]))
        duals = shared.weighted_values[:, columns] - fitted
        if shared.folds.leave_one_out:
            diagonal = shared.precision.diagonal
            left = diagonal - row_squares(explained)
            return duals / np.maximum(left, 1e-12 * diagonal)[:, None]
        errors = np.empty_like(duals)
        for folds in shared.folds.by_size:
            for rows in np.array_split(folds, min(len(folds), folds.size // _ROWS_AT_ONCE + 1)):
                less = dense(explained[rows.ravel()]).reshape(*rows.shape, -1)
                errors[rows] = shared.precision.solve_within(rows, less, duals[rows])
        return errors

    def solve(self, values: Array) -> tuple[Array, Array]:
        """The slopes for any values, and each labeled row's weight in the random effects.

        Values that hold a fold's own out-of-fold predictions give the fit without that fold.
        """
        features = self._shared.weighted_features
        slopes = np.zeros((features.shape[1], values.shape[1]))
        slopes[self._used] = self._root.T @ (self._root @ cross(features, values)[self._used])
        return slopes, self._shared.precision.times(values) - dense(features @ slopes)


def covariance_share(
    precisions: Sequence[tuple[float, Precision]],
    linear_errors: Array,
    errors: Array,
    folds: Folds,
    target: Target,
) -> float:
    """The covariance between out-of-fold errors, as a share of their sum of squares.

    Two labeled rows that share an author, or are near copies, each take away the other's error.
    So their errors are correlated, and the sum of squares is too small: by the same pairs that
    Good and Turing's estimate of unseen species must count. With Δ_j e_i the change that label j
    makes in row i's error, the missing part is the sum over pairs of Δ_j e_i · Δ_i e_j.

    `precisions` are those with columns or text, each with its weight. `linear_errors` are the
    out-of-fold errors before predictions were clipped and sharpened, and `errors` those after.
    """
    design, count = target.design, len(errors)
    some = np.arange(0, count, -(-(count**2) // _MOST_PAIRS))
    # How row i's prediction moves with label j, and j's with i's: (i, j in `some`).
    forth, back = np.zeros((2, count, len(some)))
    for weight, precision in precisions:
        columns = precision.columns(some)
        forth -= columns * (weight / precision.diagonal[:, None])
        back -= columns * (weight / precision.diagonal[some])
    both = forth * back * (folds.of_labeled[:, None] != folds.of_labeled[some])

    unlabeled_share = 1 - design.inclusion_probabilities[design.labeled]
    weights = design.label_weights * unlabeled_share
    if not target.is_classes:
        # Outputs may be in unlike units.
        scale = np.maximum(np.sqrt(design.label_weights @ errors**2), 1e-150)
        linear_errors, errors = linear_errors / scale, errors / scale
    squares = np.sum(linear_errors**2, axis=1)
    # Without either label, i's error is (e_i + forth e_j) / (1 − both), and likewise j's.
    products = (1 + both) * (linear_errors @ linear_errors[some].T)
    products += back * squares[:, None] + forth * squares[some]
    pairs = weights @ (both * products / (1 - both) ** 2) @ weights[some] * count / len(some)
    own = (design.label_weights * weights) @ np.sum(errors**2, axis=1)
    return max(float(pairs), 0) / max(float(own), 1e-300)
