"""What the estimating-equation core asks of a family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dippi_llm.arrays import (
    Array,
    Matrix,
)
from dippi_llm.errors import InputError
from dippi_llm.families.limits import Ties, Woodruff

OutcomeKind = Literal["number", "binary", "classes", "ordered classes", "preference"]

# Large enough that Student's t is the normal distribution to every printed digit.
NORMAL = 1e12


@dataclass(frozen=True)
class Model:
    """What a family is made for. `x`, `y` and `weights` are those of the labeled rows."""

    # What the user gave as the family.
    choice: Any
    # The names of x's columns within one subgroup, of the subgroups, and of y's classes.
    columns: Sequence[str]
    groups: Sequence[str]
    classes: Sequence[str]
    has_offset: bool
    x: Array
    y: Array
    weights: Array

    @property
    def has_slopes(self) -> bool:
        return list(self.columns) != ["Intercept"]


class Family(ABC):
    """A score U(θ; x, y) whose population mean is zero at the estimand.

    `x` is (rows, columns) and `y` is (rows, outcomes): one column for a number, one indicator
    column for each class of a categorical label. With subgroups or systems x may be sparse, and
    then so may the score.
    """

    name: str
    # What the formula's left side holds. With "preference", its right side names two systems.
    outcome: OutcomeKind = "number"
    # Whether one class is the baseline, which `reference=` may name.
    has_reference = False
    # When true, y has no column for the reference class, and `predict` puts that class last.
    omits_reference_class = False
    takes_offset = False
    # To and from the scale on which a prediction has no bounds, if it has any.
    link: tuple[Callable[[Array], Array], Callable[[Array], Array]] | None = None
    # When true, θ is linear in y: fixed effects can be absorbed, and outcomes' estimates add up.
    is_least_squares = False
    # When true, a row of zeros in x has a score of zero, so a subgroup can be left without a fit.
    allows_empty_subgroups = False
    # Whether the terms are the columns of x, so that they are known before there are labels.
    has_a_term_per_column = False
    # Whether each class has a block of terms.
    has_terms_per_class = False
    # Whether each term is a share that is estimated on its own, whatever the other terms are.
    terms_are_shares = False
    # Whether the terms are of one kind, so that they can be compared and ranked.
    terms_are_comparable = False
    # When true, E[U | X, Q] = U(X, E[Y | X, Q]), so a learner need only predict Y.
    linear_in_y = False
    # When true, a change in y moves the score by `design_matrix` ⊗ that change.
    is_residual_times_x = False
    max_steps = 100
    why_unsolvable = "Too few labels for this model is the usual cause: simplify it or label more."
    # Set when the estimand is one of the labels, as a quantile of tied labels is.
    ties: Ties | None = None

    @classmethod
    def of(cls, model: Model) -> "Family":
        """The family for this model. Raises `InputError` if it cannot be fitted to such a one."""
        return cls()

    @classmethod  # noqa: B027
    def check_outcome(cls, numbers: Array, name: str) -> None:
        """Refuse numbers that the family cannot take as its outcome."""

    def terms(self, columns: Sequence[str]) -> list[str]:
        return list(columns)

    def design_matrix(self, x: Array, parameters: int) -> Array:
        """The columns that each outcome has a coefficient for; ones, if θ is not of that shape."""
        return x if parameters == x.shape[1] else np.ones((x.shape[0], 1))

    @abstractmethod
    def start(self, x: Array, y: Array, weights: Array) -> Array:
        """A first guess at θ."""

    @abstractmethod
    def score(self, theta: Array, x: Array, y: Array) -> Array:
        """U for each row: (rows, parameters)."""

    @abstractmethod
    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        """The derivative in θ of `total`: (parameters, parameters)."""

    def predict(self, theta: Array, x: Array) -> Array:
        """What the model says of each row's outcome: (rows, outcomes)."""
        raise InputError(
            f"The {self.name} family does not say what it predicts. Write the prediction as a "
            "function of the coefficients, and pass that to transform()."
        )

    def derivative(self, theta: Array, x: Array, shares: Matrix) -> Array | None:
        """That of `(predict(θ, x).T @ shares).ravel()` in θ, if a numerical one would be slow."""
        return None

    def verify(self, theta: Array, x: Array, y: Array, weights: Array) -> None:  # noqa: B027
        """Refuse a solution whose interval would be wrong."""

    def total(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return weights @ self.score(theta, x, y)

    def bread(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        """The Jacobian as the variance should use it."""
        return self.jacobian(theta, x, y, weights)

    def woodruff(self, theta: Array, x: Array, y: Array, weights: Array) -> Woodruff | None:
        """Where the score is far from linear in θ, the map between their scales."""
        return None
