"""What the estimating-equation core asks of a family."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dippi_llm.arrays import Array
from dippi_llm.families.ties import Ties

# Large enough that Student's t is the normal distribution to every printed digit.
NORMAL = 1e12


@dataclass(frozen=True)
class BreadNoise:
    """The noise in a Jacobian that holds a density, which only labels near the fit inform."""

    # Of one label's term in the density.
    relative_variance: float
    # How much each label bears on the parameters: (labels, parameters).
    bearing: Array

    def freedom(self) -> Array:
        # The variance goes with the density's inverse square.
        squares = self.bearing**2
        shares = squares / np.maximum(squares.sum(axis=0), 1e-300)
        return 1 / np.maximum(2 * self.relative_variance * np.sum(shares**2, axis=0), 1 / NORMAL)


class Family(ABC):
    """A score U(θ; x, y) whose population mean is zero at the estimand.

    `x` is (rows, columns) and `y` is (rows, outcomes): one column for a number, one indicator
    column for each class of a categorical label.
    """

    name: str
    # When true, E[U | X, Q] = U(X, E[Y | X, Q]), so a learner need only predict Y.
    linear_in_y = False
    # When true, a change in y moves the score by `geometry` ⊗ that change.
    is_residual_times_x = False
    max_steps = 100
    why_unsolvable = "Too few labels for this model is the usual cause: simplify it or label more."
    # Set when the estimand is one of the labels, as a quantile of tied labels is.
    ties: Ties | None = None

    def terms(self, columns: Sequence[str]) -> list[str]:
        return list(columns)

    def geometry(self, x: Array, parameters: int) -> Array:
        """The columns that each outcome has a coefficient for; ones, if θ is not of that shape."""
        return x if parameters == x.shape[1] else np.ones((len(x), 1))

    @abstractmethod
    def start(self, x: Array, y: Array, weights: Array) -> Array:
        """A first guess at θ."""

    @abstractmethod
    def score(self, theta: Array, x: Array, y: Array) -> Array:
        """U for each row: (rows, parameters)."""

    @abstractmethod
    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        """The derivative in θ of `total`: (parameters, parameters)."""

    def total(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return weights @ self.score(theta, x, y)

    def bread(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        """The Jacobian as the variance should use it."""
        return self.jacobian(theta, x, y, weights)

    def bread_noise(self, theta: Array, x: Array, y: Array, weights: Array) -> BreadNoise | None:
        """How noisy `bread` is, where it rests on few labels."""
        return None
