"""Families whose score is x ⊗ (y − mean(xθ))."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.sparse import issparse
from scipy.special import expit, logit

from dippi_llm.arrays import (
    Array,
    Matrix,
    chunks,
    cross,
    dense,
    gram,
    least_squares,
    row_products,
    scaled,
)
from dippi_llm.errors import InputError, option
from dippi_llm.families.base import Family, Model, OutcomeKind


class Glm(Family):
    linear_in_y = True
    is_residual_times_x = True

    @abstractmethod
    def mean(self, theta: Array, x: Array) -> Array:
        """The model's E[y | x]: (rows, outcomes)."""

    def variance(self, mean: Array) -> Array:
        """The model's Var[y | x], up to a constant. This default is an indicator's."""
        return np.abs(mean * (1 - mean))

    def predict(self, theta: Array, x: Array) -> Array:
        return self.mean(theta, x)

    def design_matrix(self, x: Array, parameters: int) -> Array:
        return x

    def start(self, x: Array, y: Array, weights: Array) -> Array:
        return np.zeros(x.shape[1] * y.shape[1])

    def score(self, theta: Array, x: Array, y: Array) -> Array:
        return row_products(y - self.mean(theta, x), x)

    def total(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return (((y - self.mean(theta, x)).T * weights) @ x).ravel()


def _predictor(theta: Array, x: Array) -> Array:
    return x @ theta.reshape(-1, x.shape[1]).T


class Linear(Glm):
    name = "linear"
    is_least_squares = True
    allows_empty_subgroups = True
    has_a_term_per_column = True

    def mean(self, theta: Array, x: Array) -> Array:
        return _predictor(theta, x)

    def start(self, x: Array, y: Array, weights: Array) -> Array:
        return least_squares(x, y, weights).T.ravel()

    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return -np.kron(np.eye(y.shape[1]), gram(x, weights))


class Shares(Linear):
    """The mean of each class's indicator."""

    name = "shares"
    outcome = "classes"
    has_a_term_per_column = False
    has_terms_per_class = True
    terms_are_shares = True
    terms_are_comparable = True

    @classmethod
    def of(cls, model: Model) -> Family:
        if model.has_slopes:
            raise InputError(
                f"{option('family', 'shares')} takes a formula such as 'y ~ 1'. Use "
                f"{option('by')} for shares in subgroups, or {option('family', 'multinomial')} "
                "for a regression."
            )
        return cls(model.classes)

    def __init__(self, classes: Sequence[str]) -> None:
        self.classes = classes

    def terms(self, columns: Sequence[str]) -> list[str]:
        return [column.replace("Intercept", name, 1) for name in self.classes for column in columns]


class Logistic(Glm):
    name = "logistic"
    link = logit, expit
    outcome: OutcomeKind = "binary"
    has_reference = True
    allows_empty_subgroups = True
    has_a_term_per_column = True
    # Under separation Newton's steps never shrink; stop before the score underflows to zero.
    max_steps = 30
    why_unsolvable = (
        "The usual cause is separation: some term predicts the labels perfectly, as when every "
        "labeled row of a category has the same label. Merge or drop that term, or label more rows."
    )

    def mean(self, theta: Array, x: Array) -> Array:
        return expit(_predictor(theta, x))

    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        p = self.mean(theta, x)[:, 0]
        return -gram(x, weights * p * (1 - p))


class Multinomial(Glm):
    """Log-odds of each class against a reference class, which has no column in y."""

    name = "multinomial"
    link = logit, expit
    omits_reference_class = True
    max_steps = Logistic.max_steps
    why_unsolvable = Logistic.why_unsolvable
    outcome = "classes"
    has_reference = True
    allows_empty_subgroups = True
    has_terms_per_class = True

    @classmethod
    def of(cls, model: Model) -> Family:
        return cls(model.classes)

    def __init__(self, classes: Sequence[str]) -> None:
        self.classes = classes

    def terms(self, columns: Sequence[str]) -> list[str]:
        return [f"{name}:{column}" for name in self.classes for column in columns]

    def mean(self, theta: Array, x: Array) -> Array:
        log_odds = _predictor(theta, x)
        largest = np.maximum(log_odds.max(axis=1, keepdims=True), 0)
        odds = np.exp(log_odds - largest)
        return odds / (np.exp(-largest) + odds.sum(axis=1, keepdims=True))

    def predict(self, theta: Array, x: Array) -> Array:
        mean = self.mean(theta, x)
        return np.column_stack([mean, 1 - mean.sum(axis=1)])

    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        p = self.mean(theta, x)
        return _softmax_derivative(p, p, scaled(x, weights), x)

    def derivative(self, theta: Array, x: Array, shares: Matrix) -> Array:
        p = self.predict(theta, x)
        return -_softmax_derivative(p, p[:, :-1], shares, x)


def _softmax_derivative(p: Array, free: Array, factors: Matrix, x: Matrix) -> Array:
    """Σ p_k (free_j − [j = k]) factors ⊗ x over the rows, in blocks by k and then j."""
    (_, classes), (_, height), (_, width) = free.shape, factors.shape, x.shape
    total = np.zeros((p.shape[1], height, classes, width))
    for rows in [slice(None)] if issparse(x) else chunks(len(p)):
        own, left = x[rows], row_products(p[rows], factors[rows])
        total += cross(left, row_products(free[rows], own)).reshape(total.shape)
        diagonal = cross(left, own).reshape(-1, height, width)
        total[range(classes), :, range(classes)] -= diagonal[:classes]
    return total.reshape(-1, classes * width)


class Poisson(Glm):
    name = "poisson"
    link = np.log, np.exp
    takes_offset = True
    allows_empty_subgroups = True
    has_a_term_per_column = True
    max_steps = Logistic.max_steps
    why_unsolvable = (
        "The usual cause is separation: every labeled row of some category counts zero. Merge or "
        "drop that term, or label more rows."
    )

    @classmethod
    def of(cls, model: Model) -> Family:
        return PoissonWithOffset() if model.has_offset else cls()

    @classmethod
    def check_outcome(cls, numbers: Array, name: str) -> None:
        if numbers.min() < 0:
            raise InputError(
                f"The Poisson family needs counts, but {name!r} holds {numbers.min():g}. Make "
                f"codes for 'missing' NaN, or use {option('family', 'linear')}."
            )

    def mean(self, theta: Array, x: Array) -> Array:
        return np.exp(_predictor(theta, x))

    def variance(self, mean: Array) -> Array:
        return mean

    def start(self, x: Array, y: Array, weights: Array) -> Array:
        return least_squares(x, np.log((y + y.mean()) / 2), weights).ravel()

    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return -gram(x, weights * self.mean(theta, x)[:, 0])


class PoissonWithOffset(Poisson):
    """The last column of x is the offset, whose coefficient is one."""

    def design_matrix(self, x: Array, parameters: int) -> Array:
        return x[:, :-1]

    def mean(self, theta: Array, x: Array) -> Array:
        return super().mean(np.append(theta, 1), x)

    def start(self, x: Array, y: Array, weights: Array) -> Array:
        exposure = np.exp(dense(x[:, -1:]))
        rates = (y / exposure + y.sum() / exposure.sum()) / 2
        return least_squares(x[:, :-1], np.log(rates), weights).ravel()

    def score(self, theta: Array, x: Array, y: Array) -> Array:
        return super().score(theta, x, y)[:, :-1]

    def total(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return super().total(theta, x, y, weights)[:-1]

    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return super().jacobian(theta, x, y, weights)[:-1, :-1]
