"""Intervals and tests for a smooth function of the parameters.

The tangent says how many standard errors an interval must reach, with every small-sample allowance.
The limits are the function's extremes over the parameters that lie so near. For an odds ratio
those are the exponentials of the coefficient's limits, and for a ratio they are Fieller's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dippi_llm.arrays import (
    Array,
    Matrix,
)
from dippi_llm.inference.intervals import Estimate

Function = Callable[[Array], Array]


def affine(weights: Matrix, constants: Array | float, values: Array) -> Array:
    """`weights @ values + constants`, in which an undefined value spoils only what uses it."""
    is_undefined = ~np.isfinite(values)
    total = weights @ np.where(is_undefined, 0, values) + constants
    return np.where(abs(weights) @ is_undefined > 0, np.nan, total)


def composed(outer: Function, inner: Function, values: Array) -> Array:
    return outer(inner(values))


def tangent(estimate: Estimate, values: Array, jacobian: Array) -> Estimate:
    """The estimate of quantities that have these `values`, and move so with the parameters."""
    is_undefined = ~(np.isfinite(values) & np.isfinite(jacobian).all(axis=1))
    jacobian = np.where(is_undefined[:, None], 0, jacobian)
    offsets = np.where(is_undefined, 0, values) - jacobian @ np.nan_to_num(estimate.params)
    moved = estimate.combined(jacobian, offsets)
    moved = replace(moved, params=np.where(np.isfinite(values), values, np.nan))
    gross = np.abs(jacobian) @ np.nan_to_num(estimate.standard_errors)
    moved = _without_rounding(moved, np.diag(moved.cov) > 1e-14 * gross**2)
    if not is_undefined.any():
        return moved
    known = [] if moved.directions_without_se is None else [moved.directions_without_se]
    return replace(
        moved, directions_without_se=np.vstack([*known, np.eye(len(values))[is_undefined]])
    )


def _without_rounding(estimate: Estimate, varies: Array) -> Estimate:
    """Where variances cancel, as for a recall of exactly 1, what is left must not count as one."""
    if varies.all():
        return estimate
    small, both = estimate.small_sample, np.outer(varies, varies)
    small = small and replace(small, cov=small.cov * both, influence=small.influence * varies)
    return replace(estimate, cov=estimate.cov * both, small_sample=small)


def derivatives(function: Function, at: Array, steps: Array, places: Array | None = None) -> Array:
    """By central differences, in each of `places` or in all: (values, places)."""
    columns = []
    for place in range(len(at)) if places is None else places:
        up, down = at.copy(), at.copy()
        up[place] += steps[place]
        down[place] -= steps[place]
        # A parameter with no estimate has already spoiled the values that use it.
        width = up[place] - down[place]
        change = function(up) - function(down)
        columns.append(change / width if np.isfinite(width) else np.zeros_like(change))
    return np.column_stack(columns)


def steps_for(estimate: Estimate) -> Array:
    """Small against each parameter's uncertainty, and large against its rounding."""
    errors = np.nan_to_num(estimate.standard_errors)
    steps = np.fmax(1e-4 * errors, 1e-7 * np.abs(estimate.params))
    return np.where(steps > 0, steps, 1e-7)


_MOST_TURNS = 30
_MOST_DOUBLINGS = 12
_ZOOMS = 12
# An extreme that zooming makes this many times larger is a pole.
_UNBOUNDED = 1e4


@dataclass(frozen=True)
class Smooth:
    base: Estimate
    function: Function

    @cached_property
    def linear(self) -> Estimate:
        # The shares' limits do not hold along a tangent.
        return tangent(
            replace(self.base, limits=None), self._at(self.base.reported), self._jacobian
        )

    def then(self, function: Function) -> "Smooth":
        return Smooth(self.base, partial(composed, function, self.function))

    def interval(self, alpha: float, alternative: str) -> tuple[Array, Array]:
        linear, limits = self.linear, np.array(self.linear.interval(alpha, alternative))
        for term in np.flatnonzero(linear.standard_errors > 0).tolist():
            radii = (limits[:, term] - linear.params[term]) / linear.standard_errors[term]
            is_closed = np.isfinite(radii)
            limits[is_closed, term] = self._span(term, radii[is_closed])[is_closed]
        return limits[0], limits[1]

    def pvalues(self, nulls: Array, alternative: str) -> Array:
        """The level at which `interval` would just reach each null."""
        linear, on_tangent = self.linear, nulls.copy()
        for term in np.flatnonzero((linear.standard_errors > 0) & np.isfinite(nulls)).tolist():
            radius = self._radius_to(term, nulls[term])
            on_tangent[term] = linear.params[term] + radius * linear.standard_errors[term]
        return linear.pvalues(on_tangent, alternative)

    @cached_property
    def _steps(self) -> Array:
        return steps_for(self.base)

    @cached_property
    def _jacobian(self) -> Array:
        return derivatives(self._at, self.base.reported, self._steps)

    def _at(self, params: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.function(params)

    def _radius_to(self, term: int, null: float) -> float:
        from scipy.optimize import brentq

        value, error = self.linear.params[term], self.linear.standard_errors[term]
        if null == value:
            return 0.0
        sign = np.sign(null - value)

        def beyond(radius: float) -> float:
            reached = self._span(term, np.array([-radius, radius]))[int(sign > 0)]
            return float(np.arctan(sign * (reached - null) / error))

        near, far = 0.0, 2.0
        for _ in range(_MOST_DOUBLINGS):
            if beyond(far) >= 0:
                return sign * brentq(beyond, near, far, xtol=1e-9)
            near, far = far, 2 * far
        return sign * far

    def _span(self, term: int, radii: Array) -> Array:
        """The lowest and highest value within these signed numbers of standard errors."""
        seen = [value for radius in radii for value in self._climb(term, radius)]
        return np.array([min(seen), max(seen)])

    def _climb(self, term: int, radius: float) -> list[float]:
        """Values met on straight paths from the estimate, each steeper than the one before."""
        start, used = self.base.reported, np.flatnonzero(self._jacobian[term])
        cov, gradient = self.base.cov[np.ix_(used, used)], self._jacobian[term, used]
        seen, best, sign = [], self.linear.params[term], np.sign(radius)
        move = np.zeros(len(start))
        for _ in range(_MOST_TURNS):
            move[used] = radius * cov @ gradient / np.sqrt(gradient @ cov @ gradient)
            low, high = _extremes(lambda share: self._at(start + share * move)[term], sign)
            seen += [low, high]
            gain, best = (high - best, high) if sign > 0 else (best - low, low)
            if len(used) == 1 or not 1e-9 * self.linear.standard_errors[term] < gain < np.inf:
                break
            gradient = derivatives(self._at, start + move, self._steps, used)[term]
            if not 0 < gradient @ cov @ gradient < np.inf:
                break
        return seen


def _extremes(path: Callable[[float], float], sign: float) -> tuple[float, float]:
    """Of a path from 0 to 1 that sets out upward or downward, as `sign` says."""
    values = np.array([path(share) for share in np.linspace(0, 1, 4)])
    if not np.isfinite(values).all():
        # It has left the function's domain, as a logarithm's does below zero.
        return (values[0], np.inf) if sign > 0 else (-np.inf, values[0])
    if (sign * np.diff(values) >= 0).all():
        return values.min(), values.max()
    return -_peak(lambda share: -path(share)), _peak(path)


def _peak(path: Callable[[float], float]) -> float:
    shares, heights = np.linspace(0, 1, 9), []
    for _ in range(_ZOOMS):
        values = np.nan_to_num([path(share) for share in shares], nan=np.inf, posinf=np.inf)
        top = int(values.argmax())
        heights.append((values[top], np.median(np.abs(values))))
        shares = np.linspace(shares[max(top - 1, 0)], shares[min(top + 1, 8)], 9)
    height, usual = heights[-1][0], heights[0][1]
    return np.inf if height > _UNBOUNDED * usual else float(height)
