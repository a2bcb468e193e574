"""What the estimating-equation core asks of a family."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.small_sample import BreadNoise
from dippi_llm.inference.ties import Ties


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
