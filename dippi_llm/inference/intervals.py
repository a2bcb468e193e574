"""Estimates with their uncertainty, and the intervals and tests that follow (docs/method.md).

Each side of an interval reaches the distance δ that solves

    δ = t √(s² + g δ)

where t is the normal or Student's quantile, s² the variance corrected for leverage, and g the slope
of the variance in that direction, from `tilting.py`. A p-value inverts the same rule. Arrays are
(parameters,), or (2, parameters) for down and up.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import eye_array
from scipy.special import ndtri, stdtr, stdtrit

from dippi_llm.arrays import (
    Array,
    Matrix,
    chunks,
)
from dippi_llm.errors import InputError
from dippi_llm.families.limits import ShareLimits, Ties
from dippi_llm.inference.small_sample import NORMAL, SmallSample, f_test
from dippi_llm.inference.tilting import Mistakes

# The share of the slope that counts. With it, no mistake in n labels bounds their rate by 3/n and
# not by Wilson's 3.84/n. An Edgeworth expansion of the t statistic asks for 0.75.
_DAMPING = 0.78


def reach(variance: Array, slope: Array, t: Array | float) -> Array:
    """The δ that solves δ = t √(variance + slope δ), where the variance at most halves."""
    shift = t * t * slope / 2
    return np.maximum(shift + np.sqrt(shift**2 + t * t * variance), t * np.sqrt(variance / 2))


def variances_of(weights: Matrix, cov: Array) -> Array:
    """The diagonal of `weights @ cov @ weights.T`, for sparse weights."""
    parts = (weights[rows] for rows in chunks(*weights.shape))
    return np.concatenate([(part * (part @ cov)).sum(axis=1) for part in parts])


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
    parts: tuple[Array, Matrix] | None = None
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

    @property
    def whole(self) -> "Estimate":
        """With all of its covariance, which many `Differences` work out only if they must."""
        return self

    @property
    def in_terms_of(self) -> tuple["Estimate", Matrix]:
        """An estimate that is whole, and the sparse weights that make this one of it."""
        return self, eye_array(len(self.params), format="csr")

    def allowing_for(self, alone: Mistakes, exact: Array, clusters: Array | None) -> "Estimate":
        """With one mistake's variance on the `exact` terms, where zero would claim certainty."""
        if not exact.any():
            return self
        mistakes = self.mistakes or alone.combined(np.diag(1.0 * exact))
        if clusters is not None:
            # Constant labels cannot show how alike the rows of a cluster are.
            mistakes = mistakes.in_whole_clusters(clusters, exact)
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
        variances, slope, df = self.ingredients
        below, above = reach(variances, slope, stdtrit(df, 1 - tail)) + self._allowance
        if curve := self.small_sample and self.small_sample.woodruff:
            below, above = -curve.from_tangent(-below), curve.from_tangent(above)
        low, high = self.params - below, self.params + above
        if self.ties is not None:
            low, high = self.ties.widened(self.params, low, high)
        if alternative != "two-sided":
            is_open = np.where(self.lacks_se, np.nan, np.inf)
            low, high = (low, is_open) if alternative == "larger" else (-is_open, high)
        if self.limits is not None:
            low, high = np.clip([low, high], *self.limits.ends())
        return low, high

    def might_exclude_zero(self, weights: Matrix, alpha: float) -> Array:
        """A mask of some combinations; the others' intervals surely hold zero. It costs little."""
        if (small := self.small_sample) is None or small.woodruff:
            return np.ones(weights.shape[0], dtype=bool)
        cov = small.cov if small.allowance is None else small.cov - small.allowance
        least = ndtri(alpha / 2) ** 2 * variances_of(weights, cov) / 2
        return ~((weights @ self.params) ** 2 < least)

    def pvalues(self, null: Array | float, alternative: str = "two-sided") -> Array:
        """The level at which `interval` would just reach `null`."""
        variances, slope, df = self.ingredients
        is_above, distance = null > self.params, null - self.params
        if curve := self.small_sample and self.small_sample.woodruff:
            distance = curve.on_tangent(distance)
        slope, allowance = (np.where(is_above, up, down) for down, up in (slope, self._allowance))
        distance = np.maximum(np.abs(distance) - allowance, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            at_null = np.maximum(variances + distance * slope, variances / 2)
            tail = stdtr(df, -distance / np.sqrt(np.maximum(at_null, 1e-300)))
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
        return np.maximum(self.cov.diagonal(), 0)

    @cached_property
    def ingredients(self) -> tuple[Array, Array, Array]:
        """Variances, their slope down and up, and degrees of freedom."""
        small, mistakes, df = self.small_sample, self.mistakes, np.full(len(self.params), NORMAL)
        variances, slope = self._variances, np.zeros((2, len(self.params)))
        if small is None:
            slope = slope if mistakes is None else _DAMPING * mistakes.sizes
            return np.where(self.lacks_se, np.nan, variances), slope, df
        stand_in = 0 if small.allowance is None else np.diag(small.allowance)
        variances = np.maximum(small.variances - stand_in, 0)
        if mistakes is not None:
            from_unlabeled = np.maximum(variances - np.sum(small.influence**2, axis=0), 0)
            # Student's t is for the estimated variance, and the model's slope is no part of that.
            damping = _DAMPING * (ndtri(0.975) / stdtrit(small.df, 0.975)) ** 2
            slope = damping * mistakes.variance_slope(variances, from_unlabeled)
            if small.labels == "covariates":
                # The tilt would end on the one covariate value that fits its outcome worst.
                slope = np.minimum(slope, damping * mistakes.sizes)
        if small.labels == "ratings":
            # Their mean does not fix their variance, so it is less sure to fall.
            slope = np.maximum(slope, slope / 2)
        if small.may_have_long_tails:
            slope = np.maximum(slope, small.variance_slope)
        # Where the labels show no variance, the rule of three is all there is to go by.
        rounding = 1e-9 * (stand_in + np.abs(slope).max(axis=0) ** 2)
        if mistakes is not None and (is_bound := variances < stand_in + rounding).any():
            slope = np.where(is_bound, _DAMPING * mistakes.sizes, slope)
        df = np.where(variances < stand_in + rounding, NORMAL, small.df)
        return np.where(self.lacks_se, np.nan, variances), slope, df

    @cached_property
    def _allowance(self) -> Array:
        """What `extrapolation` adds to an interval: a row for below, and a row for above."""
        shift = np.zeros(len(self.params)) if self.extrapolation is None else self.extrapolation
        return np.maximum([-shift, shift], 0)
