"""Ordinal logistic regression: P(class ≤ k) = expit(cut_k − xβ)."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from dippi_llm.arrays import (
    Array,
    gram,
    row_products,
    scaled,
    side_by_side,
)
from dippi_llm.errors import InputError
from dippi_llm.families.base import Family, Model
from dippi_llm.families.glm import Glm, Logistic


class Ordinal(Glm):
    """y has a column for every class. θ holds the slopes, and then each cut for each subgroup."""

    name = "ordinal"
    link = logit, expit
    outcome = "ordered classes"
    is_residual_times_x = False
    max_steps = Logistic.max_steps
    why_unsolvable = (
        "The usual causes are a term that puts the labels in perfect order, and a class with no "
        "label in some subgroup. Merge classes, drop that term, or label more rows."
    )

    @classmethod
    def of(cls, model: Model) -> Family:
        if model.columns[0] != "Intercept":
            raise InputError(
                "The ordinal family's cut points need the intercept. Remove the '0 +'."
            )
        return cls(model.classes, np.tile(model.columns, len(model.groups)) == "Intercept")

    def __init__(self, classes: Sequence[str], is_intercept: Array) -> None:
        self.classes, self._is_intercept = classes, is_intercept
        self._slopes = int(np.sum(~is_intercept))

    def terms(self, columns: Sequence[str]) -> list[str]:
        names = np.array(columns, dtype=object)
        cuts = [
            f"{below}/{above}:{column}"
            for below, above in pairwise(self.classes)
            for column in names[self._is_intercept]
        ]
        return [*names[~self._is_intercept], *cuts]

    def design_matrix(self, x: Array, parameters: int) -> Array:
        return np.ones((x.shape[0], 1))

    def mean(self, theta: Array, x: Array) -> Array:
        return np.diff(expit(self._log_odds(theta, x)), prepend=0, append=1)

    def start(self, x: Array, y: Array, weights: Array) -> Array:
        cuts = logit(np.cumsum(weights @ y)[:-1] / weights.sum())
        return np.concatenate([np.zeros(self._slopes), np.repeat(cuts, self._is_intercept.sum())])

    def score(self, theta: Array, x: Array, y: Array) -> Array:
        by_cut = self._by_cut(theta, x, y)
        of_slopes = scaled(x[:, ~self._is_intercept], -by_cut.sum(axis=1))
        return side_by_side([of_slopes, row_products(by_cut, x[:, self._is_intercept])])

    def total(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return weights @ self.score(theta, x, y)

    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        log_odds = self._log_odds(theta, x)
        below, closeness = expit(log_odds), _closeness(log_odds)
        at_cuts = weights[:, None] * (y[:, :-1] + y[:, 1:]) * below * (1 - below)
        between = weights[:, None] * y * closeness * (1 + closeness)
        total, before = np.zeros((len(theta), len(theta))), None
        of_slopes, groups = -x[:, ~self._is_intercept], x[:, self._is_intercept]
        for cut, unit in enumerate(np.eye(log_odds.shape[1])):
            # The derivative of this cut's log-odds.
            change = side_by_side([of_slopes, row_products(np.tile(unit, (len(y), 1)), groups)])
            gap = change if before is None else change - before
            total -= gram(change, at_cuts[:, cut]) + gram(gap, between[:, cut])
            before = change
        return total

    def _log_odds(self, theta: Array, x: Array) -> Array:
        cuts = theta[self._slopes :].reshape(len(self.classes) - 1, -1)
        shift = x[:, ~self._is_intercept] @ theta[: self._slopes]
        return x[:, self._is_intercept] @ cuts.T - shift[:, None]

    def _by_cut(self, theta: Array, x: Array, y: Array) -> Array:
        """The log-likelihood's derivative in each cut's log-odds."""
        log_odds = self._log_odds(theta, x)
        below, pressed = expit(log_odds), y * _closeness(log_odds)
        return y[:, :-1] * (1 - below) - y[:, 1:] * below - np.diff(pressed)


def _closeness(log_odds: Array) -> Array:
    """1 / (exp(gap) − 1) for each class's two cuts. Cuts out of order give NaN, and no step."""
    gaps = np.diff(log_odds, prepend=-np.inf, append=np.inf)
    return 1 / np.expm1(np.where(gaps > 0, gaps, np.nan))
