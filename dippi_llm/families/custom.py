"""A user's own estimating equation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from dippi_llm.arrays import (
    Array,
    Matrix,
    dense,
    in_blocks,
    largest,
)
from dippi_llm.errors import InputError, option
from dippi_llm.families.base import Family, Model

_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class EstimatingEquation:
    """The family for the θ that solves E[score(θ, x, y)] = 0.

    `score(theta, x, y)` gets the formula's (rows, columns) matrix and the (rows,) labels, and
    returns (rows, parameters). It must be smooth in θ. `jacobian`, with the same arguments,
    returns (rows, parameters, parameters); without it the derivative is taken numerically.
    θ has one entry for each column of x and starts at zero, unless `names` or `start` differ.
    """

    score: Callable[[Array, Array, Array], Any]
    jacobian: Callable[[Array, Array, Array], Any] | None = None
    _: KW_ONLY
    start: Sequence[float] | None = None
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not callable(self.score) or not (self.jacobian is None or callable(self.jacobian)):
            raise InputError("An EstimatingEquation's score and jacobian are f(theta, x, y).")
        if self.start is not None and self.names is not None and len(self.start) != len(self.names):
            raise InputError("An EstimatingEquation needs one start value for each name.")


class CustomFamily(Family):
    """Applies the user's equation to each subgroup's block of x and of θ."""

    name = "custom"
    why_unsolvable = (
        "Check that the score is finite and smooth in theta, and give start= a value near the root."
    )

    @classmethod
    def of(cls, model: Model) -> Family:
        family = cls(model.choice, model.columns, model.groups)
        family.examine(model.x, model.y, model.weights)
        return family

    def __init__(
        self, equation: EstimatingEquation, columns: Sequence[str], groups: Sequence[str]
    ) -> None:
        if len(groups) > 1 and columns[0] != "Intercept":
            raise InputError(
                f"With {option('by')}, an EstimatingEquation needs an intercept in the formula."
            )
        self.equation, self.groups = equation, groups
        self.names = list(columns if equation.names is None else equation.names)
        if equation.start is not None and len(equation.start) != len(self.names):
            self.names = [f"theta{number}" for number in range(len(equation.start))]

    def terms(self, columns: Sequence[str]) -> list[str]:
        return [name + group for group in self.groups for name in self.names]

    def start(self, x: Array, y: Array, weights: Array) -> Array:
        given = self.equation.start
        start = np.zeros(len(self.names)) if given is None else np.array(given, dtype=float)
        return np.tile(start, len(self.groups))

    def score(self, theta: Array, x: Array, y: Array) -> Array:
        scores, groups = np.zeros((len(y), len(self.names))), np.zeros(len(y), dtype=int)
        for rows, block, columns in self._blocks(x):
            returned = self.equation.score(theta[block], columns, y[rows, 0])
            scores[rows] = _shaped(returned, "score", len(columns), len(self.names))
            groups[rows] = block.start // len(self.names)
        if len(self.groups) == 1:
            return scores
        scores = in_blocks(scores, groups, len(self.groups))
        return scores if issparse(x) else dense(scores)

    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        if self.equation.jacobian is None:
            return self._numerical_jacobian(theta, x, y, weights)
        size = len(self.names)
        total = np.zeros((len(theta), len(theta)))
        for rows, block, columns in self._blocks(x):
            returned = self.equation.jacobian(theta[block], columns, y[rows, 0])
            by_row = _shaped(returned, "jacobian", len(columns), size, size)
            total[block, block] = np.tensordot(weights[rows], by_row, axes=1)
        return total

    def examine(self, x: Array, y: Array, weights: Array) -> None:
        """Learn whether the score is linear in y. A wrong answer would cost only precision."""
        theta = self.start(x, y, weights)
        other = np.roll(np.sort(y, axis=0), len(y) // 2)
        with np.errstate(all="ignore"):
            ends = 0.3 * self.score(theta, x, y) + 0.7 * self.score(theta, x, other)
            gap = abs(self.score(theta, x, 0.3 * y + 0.7 * other) - ends)
            self.linear_in_y = bool((largest(gap) <= 1e-9 * largest(abs(ends))).all())

    def verify(self, theta: Array, x: Array, y: Array, weights: Array) -> None:
        """A wrong Jacobian can still lead to the root, and would then give a wrong interval."""
        numerical = self._numerical_jacobian(theta, x, y, weights)
        scale = np.sqrt(np.abs(np.diag(numerical)))
        gap = np.abs(self.jacobian(theta, x, y, weights) - numerical)
        if not (gap <= 0.02 * np.outer(scale, scale)).all():
            raise InputError(
                "The EstimatingEquation's jacobian is not the derivative of its score. Correct "
                "it, or leave it out to have it taken numerically."
            )

    def _numerical_jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        # A coefficient on a large covariate needs a small step.
        units = np.ones(len(theta))
        if len(theta) == x.shape[1]:
            units /= np.maximum(largest(abs(x)), 1)
        steps = _DIFFERENCE_STEP * np.maximum(np.abs(theta), units)
        # Subgroups share no row, so one parameter of each can move at once.
        size, places = len(self.names), np.arange(len(theta))
        differences = [
            self.total(theta + move, x, y, weights) - self.total(theta - move, x, y, weights)
            for move in steps * (places % size == np.arange(size)[:, None])
        ]
        is_own = places[:, None] // size == places // size
        return np.tile(np.column_stack(differences), len(self.groups)) * is_own / (2 * steps)

    def _blocks(self, x: Matrix) -> Iterator[tuple[Any, slice, Array]]:
        """Each subgroup's rows, its part of θ and its part of x."""
        size, width = len(self.names), x.shape[1] // len(self.groups)
        if len(self.groups) == 1:
            yield slice(None), slice(0, size), dense(x)
            return
        intercepts = csr_array(x[:, ::width].T)
        for group, rows in enumerate(np.split(intercepts.indices, intercepts.indptr[1:-1])):
            if len(rows):
                columns = dense(x[rows][:, group * width : (group + 1) * width])
                yield rows, slice(group * size, (group + 1) * size), columns


def _shaped(returned: Any, what: str, *shape: int) -> Array:
    values = np.asarray(returned, dtype=float)
    if values.shape != shape and not (shape[1] == 1 and values.size == shape[0]):
        raise InputError(
            f"The EstimatingEquation's {what} returned shape {values.shape} where {shape} is "
            "needed: rows first, then parameters. If theta does not have one entry for each "
            "column of x, give names= or start=."
        )
    return values.reshape(shape)
