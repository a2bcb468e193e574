"""Ridge regressions on the labeled rows, with exact out-of-fold errors and no refitting."""

import numpy as np
from scipy.linalg import lapack

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.learning.folds import Folds
from dippi_llm.inference.learning.precision import Precision


class Ridges:
    """What regressions of `values` on some of `features` share under one `precision`."""

    def __init__(self, features: Array, values: Array, precision: Precision, folds: Folds) -> None:
        self.precision, self.folds = precision, folds
        self.weighted_features = precision.times(features)
        self.weighted_values = precision.times(values)
        self.gram = features.T @ self.weighted_features
        self.moments = features.T @ self.weighted_values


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
        fitted = explained @ (self._root @ shared.moments[:, columns][self._used])
        duals = shared.weighted_values[:, columns] - fitted
        if shared.folds.leave_one_out:
            diagonal = shared.precision.diagonal
            left = diagonal - np.einsum("if,if->i", explained, explained)
            return duals / np.maximum(left, 1e-12 * diagonal)[:, None]
        errors = np.empty_like(duals)
        for rows in shared.folds.by_size:
            errors[rows] = shared.precision.solve_within(rows, explained[rows], duals[rows])
        return errors

    def solve(self, values: Array) -> tuple[Array, Array]:
        """The slopes for any values, and each labeled row's weight in the random effects.

        Values that hold a fold's own out-of-fold predictions give the fit without that fold.
        """
        features = self._shared.weighted_features
        slopes = np.zeros((features.shape[1], values.shape[1]))
        slopes[self._used] = self._root.T @ (self._root @ (features.T @ values)[self._used])
        return slopes, self._shared.precision.times(values) - features @ slopes
