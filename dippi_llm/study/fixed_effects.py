"""Absorbing the fixed effects of "y ~ x | state + year".

With x demeaned over all rows, which takes no labels, the slopes solve Σ x (y − xθ) = 0. Anything
that is constant within levels can be taken from y without moving them, so the levels' effects on
y are removed only as far as the labels show them, and only to lessen the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from dippi_llm.arrays import (
    Array,
    Matrix,
    covariance,
    dense,
    least_squares,
)
from dippi_llm.errors import InputError, listing
from dippi_llm.study.design import Design
from dippi_llm.study.table import Table

_MOST_STEPS = 10_000
_SWEEPS = 4
# How many labels it takes for a level's own mean to count half.
_SHRINKAGES = (0.01, 0.1, 0.4, 1.5, 6, 25, 1e9)


@dataclass(frozen=True)
class FixedEffects:
    # For each effect, every row's level.
    levels: Sequence[Array]
    design: Design

    @classmethod
    def read(
        cls, absorbed: Sequence[Sequence[str]], table: Table, by: pd.Series | None, design: Design
    ) -> "FixedEffects":
        levels = []
        for names in absorbed:
            columns = [table.complete_column(name, "the formula") for name in names]
            codes = pd.factorize(columns[0])[0]
            for column in [*columns[1:], *([] if by is None else [by])]:
                codes = pd.factorize(pd.factorize(column)[0] * (codes.max() + 1) + codes)[0]
            levels.append(codes)
        return cls(levels, design)

    @cached_property
    def parameters(self) -> int:
        """The degrees of freedom that they take. Those within clusters take none, as in fixest."""
        clusters, count = self.design.clusters, 1
        for codes in self.levels:
            is_nested = False
            if clusters is not None:
                cluster_of_level = np.empty(codes.max() + 1, dtype=int)
                cluster_of_level[codes] = clusters
                is_nested = np.array_equal(cluster_of_level[codes], clusters)
            count += 0 if is_nested else int(codes.max())
        return count

    def check_varying(self, x: Matrix, within: Matrix, names: Sequence[str]) -> None:
        """Refuse columns of x of which nothing is left `within` the levels."""
        spread = np.sqrt(np.maximum(np.diag(covariance(x)), 0) * x.shape[0])
        sizes = spread + 1e-6 * np.sqrt((x**2).sum(axis=0))
        if (absorbed := np.sqrt((within**2).sum(axis=0)) < 1e-7 * sizes).any():
            raise InputError(
                f"The fixed effects absorb {listing(np.array(names)[absorbed])}, which does not "
                "vary within their levels. Drop it from the formula."
            )

    def demeaned(self, values: Array, tolerance: float = 1e-11) -> Array:
        """Each column less its weighted regression on the levels, by conjugate gradients."""
        weights, dummies = self.design.expected_weights, self._dummies
        shape = (dummies.shape[1],) * 2
        normal = LinearOperator(shape, lambda v: dummies.T @ (weights * (dummies @ v)), dtype=float)
        within = values - weights @ values
        for column in within.T:
            enough = tolerance * np.sqrt(weights @ column**2)
            effects, unfinished = cg(
                normal,
                dummies.T @ (weights * column),
                rtol=0,
                atol=enough + 1e-300,
                maxiter=_MOST_STEPS,
            )
            if unfinished:
                raise InputError(
                    "The fixed effects are too loosely connected to be told apart. Drop one."
                )
            column -= dummies @ effects
        return within

    def removed_from(self, y: Array, covariates: Array) -> tuple[Array, Array]:
        """The labeled rows' y less the levels' effects beside `covariates`, and those slopes."""
        design = self.design
        if not design.answered.unlabeled.any():
            on_all_rows = np.zeros((design.size, y.shape[1]))
            on_all_rows[design.labeled] = y
            return self.demeaned(on_all_rows)[design.labeled], np.zeros((covariates.shape[1], 1))
        inputs = np.column_stack([dense(covariates), np.ones(len(y))])
        effects = np.zeros((len(self.levels), len(y)))
        for _ in range(_SWEEPS):
            slopes = least_squares(inputs, y - effects.sum(axis=0)[:, None], design.label_weights)
            residuals = (y - inputs @ slopes)[:, 0]
            for number, codes in enumerate(self.levels):
                others = effects.sum(axis=0) - effects[number]
                effects[number] = self._level_means(codes, self._totals[number], residuals - others)
        return y - effects.sum(axis=0)[:, None] - slopes[-1], slopes[:-1]

    def _level_means(self, codes: Array, totals: Array, residuals: Array) -> Array:
        """For each labeled row, its level's mean over all rows, shrunk toward zero.

        The row counts only for itself, and the level's other labels for the rest. Averaged over
        draws that is one number for the whole level, so taking it from y biases no slope.
        """
        design = self.design
        level, own = codes[design.labeled], design.expected_weights[design.labeled]
        weights, total = design.label_weights * len(level), totals[level]

        def of_others(values: Array) -> Array:
            return np.bincount(level, values)[level] - values

        evidence = np.maximum(of_others(weights), 0)
        mean = of_others(weights * residuals) / np.maximum(evidence, 1e-9)
        trusts = [evidence / (evidence + shrinkage) for shrinkage in _SHRINKAGES]
        trust = min(trusts, key=lambda one: weights @ (residuals - one * mean) ** 2)
        seen = np.clip(of_others(own) / np.maximum(total - own, 1e-9 * own), 0, 1)
        return (seen + (1 - seen) * trust) * (mean + (residuals - mean) * own / total)

    @cached_property
    def _totals(self) -> list[Array]:
        return [np.bincount(codes, self.design.expected_weights) for codes in self.levels]

    @cached_property
    def _dummies(self) -> sparse.csr_array:
        """Scaled so that the normal equations have ones on their diagonal."""
        starts = np.cumsum([0, *map(len, self._totals)])
        places = (np.column_stack(self.levels) + starts[:-1]).ravel()
        values = (np.concatenate(self._totals) ** -0.5)[places]
        ends = np.arange(self.design.size + 1) * len(self.levels)
        return sparse.csr_array((values, places, ends), shape=(self.design.size, starts[-1]))
