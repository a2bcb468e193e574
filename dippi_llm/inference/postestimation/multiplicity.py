"""Allowing for the number of terms that are tested, or given intervals, together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import eye_array
from scipy.special import ndtri

from dippi_llm.arrays import (
    Array,
    Matrix,
    scaled,
    side_by_side,
)
from dippi_llm.errors import InputError, suggestion
from dippi_llm.inference.intervals import Estimate, variances_of

NOTES = {
    "max-t": "The intervals hold together, and p-values are adjusted to match (single-step max-t).",
    "holm": "P-values are adjusted by Holm's method, and the intervals by Bonferroni's.",
    "bonferroni": "P-values and intervals are adjusted by Bonferroni's method.",
    "fdr": "P-values are adjusted for the false discovery rate (Benjamini and Hochberg); the "
    "intervals are not.",
}
_LEVELS = np.array([1e-12, 1e-7, 1e-5, 1e-4, 5e-4, 2e-3, 6e-3, 0.015, 0.04, 0.1, 0.25, 0.5, 0.8])
_AT_ONCE = 50_000
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_NUMBERS = 2000, 20_000, 1_000_000


def check_method(method: str) -> None:
    if method not in NOTES:
        raise InputError(f"There is no adjustment {method!r}. {suggestion(method, NOTES)}")


@dataclass(frozen=True)
class Multiplicity:
    """Of the terms that have a standard error. Each keeps its own small-sample allowances."""

    method: str | None
    estimate: Estimate
    is_two_sided: bool

    def level(self, alpha: float) -> float:
        """The error rate of each interval, for all to hold together with 1 − `alpha`."""
        if self.method in (None, "fdr") or self._count < 2:
            return alpha
        if self.method != "max-t":
            return alpha / self._count
        each, any_of = self._curve
        return float(_from_scale(np.interp(_to_scale(alpha), any_of, each)))

    def pvalues(self, plain: Array) -> Array:
        if self.method is None or self._count < 2:
            return plain
        if self.method == "max-t":
            adjusted = _from_scale(np.interp(_to_scale(plain), *self._curve))
            return np.clip(adjusted, plain, self._count * plain)
        if self.method == "bonferroni":
            return np.minimum(self._count * plain, 1)
        order = np.argsort(plain)[: np.isfinite(plain).sum()]
        places, adjusted = np.arange(len(order)), plain.copy()
        if self.method == "holm":
            adjusted[order] = np.maximum.accumulate(plain[order] * (len(order) - places))
        else:
            scaled = plain[order] * len(order) / (places + 1)
            adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
        return np.minimum(adjusted, 1)

    @cached_property
    def _count(self) -> int:
        return int(np.isfinite(self.estimate.standard_errors).sum())

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        """Each term's error rate and the chance of any error, both on a scale that is near linear.

        Every draw is made to hold an error, and counts as one over the number that it holds, so
        the far tail is as exact as the middle (Owen, Maximov and Chertkov 2019).
        """
        (weights, cov), count = self._standardised(), self._count
        root, rng = _pivoted_root(weights, cov), np.random.default_rng(0)
        draws = int(np.clip(_MOST_NUMBERS // count, _FEWEST_DRAWS, _MOST_DRAWS))
        chosen = rng.permutation(count)[np.arange(draws) % count]
        normals = rng.normal(size=(draws, root.shape[1])) @ root.T
        with_chosen = weights[chosen] @ cov
        depths, totals = (np.arange(draws) + 0.5) / draws, np.zeros(len(_LEVELS))
        for rows in np.array_split(np.arange(draws), min(draws, draws * count // _AT_ONCE + 1)):
            normal, along = (
                np.ascontiguousarray((weights @ one.T).T)
                for one in (normals[rows], with_chosen[rows])
            )
            normal -= along * normal[np.arange(len(rows)), chosen[rows], None]
            for place, level in enumerate(_LEVELS):
                tail = level / 2 if self.is_two_sided else level
                z = normal - along * ndtri(depths[rows] * tail)[:, None]
                errors = np.sum((np.abs(z) if self.is_two_sided else z) > -ndtri(tail), axis=1)
                totals[place] += np.sum(1 / np.maximum(errors, 1))
        probabilities = count * _LEVELS * totals / draws
        each = np.array([1e-300, *_LEVELS, 1])
        any_of = np.array([1e-300 * count, *np.clip(probabilities, _LEVELS, 1), 1])
        return _to_scale(each), np.maximum.accumulate(_to_scale(any_of))

    def _standardised(self) -> tuple[Matrix, Array]:
        """The terms' correlation is `weights @ cov @ weights.T`, which may be too large to hold."""
        base, weights = self.estimate.in_terms_of
        cov = base.cov if base.small_sample is None else base.small_sample.cov
        weights = weights[np.flatnonzero(np.isfinite(self.estimate.standard_errors))]
        variances = variances_of(weights, cov)
        # A term without variance counts as independent of the others.
        is_flat = variances <= 0
        own = eye_array(len(is_flat), format="csr")[:, np.flatnonzero(is_flat)]
        weights = scaled(weights, ~is_flat / np.sqrt(np.where(is_flat, 1, variances)))
        return side_by_side([weights, own]), block_diag(cov, np.eye(own.shape[1]))


def _pivoted_root(weights: Matrix, cov: Array) -> Array:
    """R, such that `weights @ R` is the correlation's Cholesky factor with pivoting."""
    left, rows = np.ones(weights.shape[0]), np.zeros_like(cov)
    for rank in range(len(cov)):
        if left[pivot := left.argmax()] <= 1e-10:
            return rows[:rank].T
        own = weights[[pivot]]
        column = own @ cov - (own @ rows[:rank].T) @ rows[:rank]
        rows[rank] = column[0] / np.sqrt(left[pivot])
        left -= (weights @ rows[rank]) ** 2
    return rows.T


def _to_scale(probability: Array | float) -> Array:
    """On which the chance of any among independent errors is a straight line in each one's."""
    return np.log(-np.log1p(-np.clip(probability, 1e-300, 1 - 1e-12)))


def _from_scale(value: Array | float) -> Array:
    return -np.expm1(-np.exp(value))
