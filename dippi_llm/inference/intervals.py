"""Estimates with their uncertainty, and the intervals and tests that follow (docs/method.md).

Each side of an interval reaches the distance δ that solves

    δ = t √(s² + g δ)

where t is Student's quantile, s² the variance corrected for leverage, and g the slope of the
variance in that direction. δ is at least what the rule of three allows for unseen mistakes. A
p-value inverts the same rule. Arrays are (parameters,), or (2, parameters) for down and up.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtr, stdtrit

from dippi_llm.arrays import Array
from dippi_llm.errors import InputError
from dippi_llm.families.limits import ShareLimits, Ties
from dippi_llm.inference.small_sample import NORMAL, Mistakes, SmallSample, f_test


@dataclass(frozen=True)
class Estimate:
    """With only `params` and `cov`, intervals are the plain normal ones."""

    params: Array
    cov: Array
    small_sample: SmallSample | None = None
    ties: Ties | None = None
    mistakes: Mistakes | None = None
    limits: ShareLimits | None = None
    # Changes in the parameters, one a row, whose variance the labels cannot show.
    directions_without_se: Array | None = None
    # What `cov` would gain had the learner stopped at the LLM, the columns or the text.
    ablations: dict[str, Array] = field(default_factory=dict)
    # The sampled units and their parts in `cov`, until no other estimate is to be added to this.
    parts: tuple[Array, Array] | None = None
    # Combinations of the thin subgroups' terms, one a row, which have no estimate at all.
    empty: Array | None = None
    # How the parameters would move if the predictions that lie beyond all labels were mistakes.
    extrapolation: Array | None = None

    @cached_property
    def lacks_se(self) -> Array:
        """A mask of the parameters that have no standard error."""
        if (directions := self.directions_without_se) is None:
            return np.zeros(len(self.params), dtype=bool)
        return np.abs(directions).max(axis=0, initial=0) > 1e-6 * np.sqrt(self._variances)

    @property
    def standard_errors(self) -> Array:
        return np.where(self.lacks_se, np.nan, np.sqrt(self._variances))

    @property
    def reported(self) -> Array:
        if self.ties is not None:
            return self.ties.labels_at(self.params, self.params)
        return (
            self.params if self.empty is None else np.where(self.empty.any(0), np.nan, self.params)
        )

    def allowing_for(self, mistakes: Mistakes, exact: Array) -> "Estimate":
        """With one mistake's variance on the `exact` terms, where zero would claim certainty."""
        if not exact.any():
            return self
        added, small = np.diag(exact * mistakes.sizes.max(axis=0) ** 2), self.small_sample
        small = small and replace(small, cov=small.cov + added, allowance=added)
        return replace(self, cov=self.cov + added, small_sample=small, mistakes=mistakes)

    def without(self, terms: Array) -> "Estimate":
        """With no estimate and no interval for the terms in a mask."""
        if not terms.any():
            return self
        empty = np.eye(len(terms))[terms]
        known = self.directions_without_se
        directions = empty if known is None else np.vstack([known, empty])
        return replace(self, empty=empty, directions_without_se=directions)

    def within(self, limits: ShareLimits | None) -> "Estimate":
        if limits is None:
            return self
        return replace(self, params=limits.nearest(self.params), limits=limits)

    def combined(self, weights: Array, constants: Array | float = 0.0) -> "Estimate":
        """The estimate of `weights @ params + constants`."""
        if self.ties is not None:
            raise InputError(
                "A quantile of heavily tied labels moves in jumps, so its contrasts have no valid "
                "interval. Compare means or shares instead."
            )
        directions = self.directions_without_se
        return Estimate(
            weights @ self.params + constants,
            weights @ self.cov @ weights.T,
            small_sample=self.small_sample and self.small_sample.combined(weights),
            mistakes=self.mistakes and self.mistakes.combined(weights),
            limits=self.limits and self.limits.combined(weights, constants),
            directions_without_se=None if directions is None else directions @ weights.T,
            empty=None if self.empty is None else self.empty @ weights.T,
            extrapolation=None if self.extrapolation is None else weights @ self.extrapolation,
            ablations={name: weights @ cov @ weights.T for name, cov in self.ablations.items()},
        )

    def interval(self, alpha: float, alternative: str = "two-sided") -> tuple[Array, Array]:
        tail = alpha / 2 if alternative == "two-sided" else alpha
        variances, slope, df, mistakes = self._ingredients
        t = stdtrit(df, 1 - tail)
        # Wilson's interval: the distance δ that solves δ = t √(variance + slope δ).
        shift = t * t * slope / 2
        reach = shift + np.sqrt(shift**2 + t * t * variances)
        # The rule of three: mistakes that a sample misses altogether this often, by mid-p.
        below, above = np.maximum(reach, -np.log(2 * tail) * mistakes) + self._allowance
        low, high = self.params - below, self.params + above
        if self.ties is not None:
            low, high = self.ties.widened(self.params, low, high)
        if alternative != "two-sided":
            is_open = np.where(self.lacks_se, np.nan, np.inf)
            low, high = (low, is_open) if alternative == "larger" else (-is_open, high)
        if self.limits is not None:
            low, high = np.clip([low, high], *self.limits.ends())
        return low, high

    def pvalues(self, null: Array | float, alternative: str = "two-sided") -> Array:
        """The level at which `interval` would just reach `null`."""
        variances, slope, df, mistakes = self._ingredients
        is_above, distance = null > self.params, np.abs(self.params - null)
        slope, mistakes, allowance = (
            np.where(is_above, up, down) for down, up in (slope, mistakes, self._allowance)
        )
        distance = np.maximum(distance - allowance, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            tail = stdtr(df, -distance / np.sqrt(variances + distance * slope))
            tail = np.maximum(tail, np.exp(-distance / np.maximum(mistakes, 1e-300)) / 2)
        if alternative == "two-sided":
            return 2 * tail
        return np.where(is_above == (alternative == "smaller"), tail, 1 - tail)

    def joint_test(self, null: Array) -> tuple[float, int, float]:
        """F for `params == null`, the number of independent restrictions, and the p-value."""
        if self.lacks_se.any():
            raise InputError(
                "Some of these terms have no standard error, so they cannot be tested. Name the "
                "others."
            )
        statistic, rank, pvalue = f_test(self.params - null, self.cov, self.small_sample)
        # One hypothesis gets the p-value that goes with its interval.
        if rank == 1:
            pvalue = float(self.pvalues(null)[self._variances.argmax()])
        return statistic, rank, pvalue

    @property
    def _variances(self) -> Array:
        return np.maximum(np.diag(self.cov), 0)

    @cached_property
    def _ingredients(self) -> tuple[Array, Array, Array, Array]:
        """Variances, their slope down and up, degrees of freedom, and a mistake down and up."""
        small, nothing = self.small_sample, np.zeros((2, len(self.params)))
        mistakes = nothing if self.mistakes is None else self.mistakes.sizes
        variances = np.where(self.lacks_se, np.nan, small.variances if small else self._variances)
        if small is None:
            return variances, nothing, np.full(len(self.params), NORMAL), mistakes
        return variances, small.variance_slope, small.df, mistakes

    @cached_property
    def _allowance(self) -> Array:
        """What `extrapolation` adds to an interval: a row for below, and a row for above."""
        shift = np.zeros(len(self.params)) if self.extrapolation is None else self.extrapolation
        return np.maximum([-shift, shift], 0)
