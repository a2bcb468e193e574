"""Families for preferences between two systems.

x is 1 for the first system and −1 for the second. y is 1 if the first won, and ½ for a tie.
"""

import numpy as np

from dippi_llm.arrays import (
    Array,
    scaled,
)
from dippi_llm.families.base import Family, Model
from dippi_llm.families.glm import Logistic


class BradleyTerry(Logistic):
    """Log-odds of winning are differences of strengths, which add up to zero in each subgroup."""

    name = "bradley-terry"
    outcome = "preference"
    has_reference = False
    allows_empty_subgroups = False
    has_a_term_per_column = False
    terms_are_comparable = True
    why_unsolvable = (
        "The usual cause is a system that wins, or loses, every one of its labeled comparisons. "
        "Label more rows, or use the family 'win-rate'."
    )

    @classmethod
    def of(cls, model: Model) -> Family:
        return cls(len(model.columns), len(model.groups))

    def __init__(self, systems: int, groups: int) -> None:
        # Its part in the equation is zero at the solution, so the score can do without it.
        self._centring = np.kron(np.eye(groups), np.full((systems, systems), systems**-2.0))

    def total(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return super().total(theta, x, y, weights) - weights.sum() * self._centring @ theta

    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return super().jacobian(theta, x, y, weights) - weights.sum() * self._centring


class WinRate(Family):
    """Each system's share of wins in the comparisons that it took part in."""

    name = "win-rate"
    outcome = "preference"
    terms_are_shares = True
    terms_are_comparable = True
    linear_in_y = True

    def design_matrix(self, x: Array, parameters: int) -> Array:
        return abs(x)

    def start(self, x: Array, y: Array, weights: Array) -> Array:
        return np.full(x.shape[1], 0.5)

    def score(self, theta: Array, x: Array, y: Array) -> Array:
        return scaled(x, y[:, 0] - 0.5) - abs(x) * (theta - 0.5)

    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return -np.diag(weights @ abs(x))
