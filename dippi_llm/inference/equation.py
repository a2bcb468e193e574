"""The one estimating equation behind every method, and its solver.

    Ψ(θ) = Σ_labeled b_i {U_i(θ) − h_i(θ)} + Σ_all a_k h_k(θ) = 0

This is equation 1 of the paper, with the design's weights a and b in place of 1/(n + N) and 1/n.
U is the family's score, and the correction h predicts it; both are (rows, parameters). The weights
a are `Design.row_weights`, and b are `Design.label_weights`. In a revised study each stage has its
own h: a label is set against that of its stage, and the sum over all rows mixes them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.sparse import issparse

from dippi_llm.arrays import (
    Array,
    Matrix,
    chunks,
    dense_if_small,
    gram,
    inverse,
    scaled,
)
from dippi_llm.errors import InputError
from dippi_llm.families.base import Family
from dippi_llm.study.study import Study

_TOLERANCE = 1e-9
_MOST_HALVINGS = 40


class Correction(Protocol):
    def values(self, theta: Array) -> Matrix:
        """h(θ): (all rows, parameters), sparse if x is."""

    def total(self, theta: Array, weights: Array) -> Array:
        """Σ w_k h_k(θ): (parameters,)."""

    def jacobian(self, theta: Array, weights: Array, for_variance: bool) -> Any:
        """The derivative of `total` in θ: (parameters, parameters), or zero."""


@dataclass(frozen=True)
class PredictedScores:
    """Scores predicted at a pilot estimate, which therefore do not move with θ."""

    scores: Matrix

    def values(self, theta: Array) -> Matrix:
        return self.scores

    def total(self, theta: Array, weights: Array) -> Array:
        return weights @ self.scores

    def jacobian(self, theta: Array, weights: Array, for_variance: bool) -> float:
        return 0.0


@dataclass(frozen=True)
class Imputation:
    """Every row with its annotated variable filled in one way, and that way's probability."""

    x: Matrix
    y: Array
    probability: Array | float = 1.0


@dataclass(frozen=True)
class ImputedScores:
    """The family's own score, averaged over imputations of the annotated variable."""

    family: Family
    imputations: Sequence[Imputation]

    def values(self, theta: Array) -> Matrix:
        total = None
        for imputed in self.imputations:
            scores = self.family.score(theta, imputed.x, imputed.y)
            if np.any(imputed.probability != 1):
                scores = scaled(scores, np.broadcast_to(imputed.probability, len(imputed.y)))
            total = scores if total is None else total + scores
        return total

    def total(self, theta: Array, weights: Array) -> Array:
        return self._summed(self.family.total, theta, weights)

    def jacobian(self, theta: Array, weights: Array, for_variance: bool) -> Array:
        derivative = self.family.bread if for_variance else self.family.jacobian
        return self._summed(derivative, theta, weights)

    def _summed(self, function: Callable[..., Array], theta: Array, weights: Array) -> Array:
        total: Any = 0
        for imputed in self.imputations:
            shares = weights * imputed.probability
            if issparse(imputed.x):
                total += function(theta, imputed.x, imputed.y, shares)
                continue
            for rows in chunks(len(weights)):
                total += function(theta, imputed.x[rows], imputed.y[rows], shares[rows])
        return total


@dataclass(frozen=True)
class Mixture:
    """Several corrections, with each one's share in each row: (corrections, rows)."""

    parts: Sequence[Correction]
    shares: Array

    def values(self, theta: Array) -> Matrix:
        first, *others = (scaled(one.values(theta), share) for one, share in self._pairs())
        return sum(others, first)

    def total(self, theta: Array, weights: Array) -> Array:
        return np.sum([one.total(theta, weights * share) for one, share in self._pairs()], axis=0)

    def jacobian(self, theta: Array, weights: Array, for_variance: bool) -> Any:
        pairs = self._pairs()
        return sum(one.jacobian(theta, weights * share, for_variance) for one, share in pairs)

    def _pairs(self) -> list[tuple[Correction, Array]]:
        return list(zip(self.parts, 1.0 * self.shares, strict=True))


class NoSolutionError(InputError):
    """Newton's method found no root."""


@dataclass(frozen=True)
class Equation:
    """With no correction, this is the labeled-only equation. `row_weights` replaces a."""

    study: Study
    correction: Correction | None = None
    row_weights: Array | None = None
    # h in the sum over the labeled rows, where that differs.
    label_correction: Correction | None = None

    def value(self, theta: Array) -> Array:
        total = self.study.family.total(theta, *self._labeled) - self.study.is_left_empty * theta
        return total + sum(h.total(theta, weights) for h, weights in self._corrections)

    def jacobian(self, theta: Array, *, for_variance: bool = False) -> Array:
        family = self.study.family
        total = (family.bread if for_variance else family.jacobian)(theta, *self._labeled)
        # Terms that no label informs are held at zero.
        total = total - np.diag(self.study.is_left_empty * 1.0)
        return total + sum(h.jacobian(theta, w, for_variance) for h, w in self._corrections)

    def bread(self, theta: Array) -> Array:
        """−(∂Ψ/∂θ)⁻¹, which turns a score into its influence on θ: (parameters, parameters)."""
        return -inverse(self.jacobian(theta, for_variance=True))

    def solve(self, start: Array | None = None) -> Array:
        """Newton's method, halving each step until it brings the root nearer."""
        family = self.study.family
        theta = family.start(*self._labeled) if start is None else start
        try:
            with np.errstate(all="ignore"):
                value, scale = self.value(theta), None
                for _ in range(family.max_steps):
                    inverted = inverse(self.jacobian(theta))
                    scale = self._scale(theta, inverted) if scale is None else scale
                    step = -inverted @ value
                    if np.abs(step / scale).max() < _TOLERANCE:
                        return theta + step
                    theta, value = self._advance(theta, step, inverted, scale)
                    if np.abs(inverted @ value / scale).max() < _TOLERANCE:
                        return theta - inverted @ value
        except np.linalg.LinAlgError:
            pass
        raise NoSolutionError(f"The {family.name} model has no solution. {family.why_unsolvable}")

    def _advance(
        self, theta: Array, step: Array, inverted: Array, scale: Array
    ) -> tuple[Array, Array]:
        distance = np.linalg.norm(step / scale)
        for _ in range(_MOST_HALVINGS):
            value = self.value(theta + step)
            if np.linalg.norm(inverted @ value / scale) < distance:
                return theta + step, value
            step = step / 2
        raise np.linalg.LinAlgError

    def _scale(self, theta: Array, inverted: Array) -> Array:
        """The size of one row's influence on each parameter, so that convergence has no units."""
        x, y, weights = self._labeled
        meat = gram(self.study.family.score(theta, x, y), weights)
        influence = np.sqrt(np.abs(np.sum(inverted @ meat * inverted, axis=1)))
        # Rounding sets the limit where the fit is exact.
        return np.maximum(influence, 1e-4 * np.abs(theta) + 1e-6 * influence.max() + 1e-300)

    @cached_property
    def _labeled(self) -> tuple[Matrix, Array, Array]:
        study, labeled = self.study, self.study.design.labeled
        return dense_if_small(study.x[labeled]), study.y[labeled], study.design.label_weights

    @cached_property
    def _corrections(self) -> list[tuple[Correction, Array]]:
        """Each h with its weights."""
        if self.correction is None:
            return []
        design = self.study.design
        of_rows = design.row_weights if self.row_weights is None else self.row_weights
        of_labels = np.bincount(design.labeled, design.label_weights, design.size)
        if self.label_correction is None:
            return [(self.correction, of_rows - of_labels)]
        return [(self.correction, of_rows), (self.label_correction, -of_labels)]
