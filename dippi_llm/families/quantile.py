"""Quantiles and quantile regression, through a slightly smoothed score."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import expit, ndtri

from dippi_llm.arrays import (
    Array,
    dense,
    distinct_rows,
    gram,
    inverse,
    least_squares,
    row_products,
)
from dippi_llm.errors import InputError, option
from dippi_llm.families.base import Family, Model
from dippi_llm.families.limits import TiedGroup, Ties, Woodruff


@dataclass(frozen=True)
class Quantile:
    """The family for a quantile (`y ~ 1`) or a quantile regression. `Quantile(0.5)`: the median."""

    level: float

    def __post_init__(self) -> None:
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise InputError(
                f"A quantile's level lies strictly between 0 and 1 (0.9, not 90); got "
                f"{self.level!r}."
            )


class SmoothedQuantile(Family):
    """U = x (level − 1{y ≤ xθ}), with a steep logistic curve in place of the step."""

    has_a_term_per_column = True

    @classmethod
    def of(cls, model: Model) -> Family:
        return cls(model.choice.level, model.x, model.y, model.weights, model.has_slopes)

    def __init__(self, level: float, x: Array, y: Array, weights: Array, has_slopes: bool) -> None:
        self.level = level
        self.name = f"quantile {level:g}"
        self._smoothing = smoothing_for(level, x, y[:, 0], weights, has_slopes)
        self.ties = self._smoothing.ties

    def start(self, x: Array, y: Array, weights: Array) -> Array:
        # This gets near the root, where Newton's method is safe.
        return rough_quantile_fit(self.level, x, y[:, 0], weights, self._smoothing.estimate(x))

    def predict(self, theta: Array, x: Array) -> Array:
        return (x @ theta)[:, None]

    def share_below(self, theta: Array, x: Array, y: Array) -> Array:
        """The smoothed 1{y ≤ xθ}: (rows, 1)."""
        return expit((x @ theta - y[:, 0]) / self._smoothing.estimate(x))[:, None]

    def score(self, theta: Array, x: Array, y: Array) -> Array:
        return row_products(self.level - self.share_below(theta, x, y), x)

    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return _derivative(theta, x, y, weights, self._smoothing.estimate(x))

    def bread(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return _derivative(theta, x, y, weights, self._smoothing.density(x))

    def woodruff(self, theta: Array, x: Array, y: Array, weights: Array) -> Woodruff | None:
        if self.ties is not None:
            return None
        narrow, wide = self._smoothing.estimate(x), self._smoothing.density(x)
        columns = weights, (y[:, 0] - x @ theta) / narrow, narrow, _kernel(theta, x, y, wide) / wide
        influence = -weights[:, None] * x @ inverse(self.bread(theta, x, y, weights))
        return Woodruff(influence, *(column[:, None] for column in columns))


def _kernel(theta: Array, x: Array, y: Array, scale: Array) -> Array:
    below = expit((x @ theta - y[:, 0]) / scale)
    return below * (1 - below)


def _derivative(theta: Array, x: Array, y: Array, weights: Array, scale: Array) -> Array:
    return -gram(x, weights * _kernel(theta, x, y, scale) / scale)


_FEWEST_IN_TAIL = 5
# Logistic kernel scales, as shares of the window. The estimate's is narrow, so that its bias is
# negligible; the density's has the spread of a uniform kernel over the whole window.
_ESTIMATE_SCALE = 0.1
_DENSITY_SCALE = 1 / np.pi
_MOST_UNEQUAL_SPREADS = 1000
# The share of the labels near the quantile that may be one value, in a regression.
_MOST_IN_A_HEAP = 0.25
_MOST_STEPS = 60


@dataclass(frozen=True)
class KernelScale:
    """A kernel's scale: log-linear in x, and kept within limits."""

    coefficients: Array
    limits: Array
    factor: float = 1.0

    def __call__(self, x: Array) -> Array:
        return self.factor * np.exp(np.clip(x @ self.coefficients, *self.limits))


@dataclass(frozen=True)
class Smoothing:
    estimate: KernelScale
    density: KernelScale
    ties: Ties | None = None


def smoothing_for(level: float, x: Array, y: Array, weights: Array, has_slopes: bool) -> Smoothing:
    """The smoothing for labeled rows `x` and the labels `y`, one number a row."""
    _check_tail(level, y, weights, f"{len(y)} labels")
    firsts, codes = distinct_rows(x)
    if len(firsts) == x.shape[1]:
        patterns, places = np.unique(dense(x[firsts]), axis=0, return_inverse=True)
        codes = places.ravel()[codes]
        # Reversed, the patterns of by= come in the order of their parameters.
        members = [codes == code for code in reversed(range(len(patterns)))]
        smoothing = _for_each_group(level, patterns[::-1], members, y, weights)
        if not (smoothing.ties and has_slopes):
            return smoothing
    elif (counts := _counts_nearby(level, y, weights)).max() < _MOST_IN_A_HEAP * counts.sum() + 2:
        return _along_slopes(level, x, y, weights)
    raise InputError(
        "Quantile regression needs labels on a fine scale, and these are heavily tied. Use "
        f"{option('family', 'multinomial')}, or 'logistic' on a threshold; for a quantile in each "
        f"group, use 'y ~ 1' with {option('by')}."
    )


def rough_quantile_fit(
    level: float, x: Array, y: Array, weights: Array, nearest: Array | float
) -> Array:
    """Reweighted least squares, in which no residual counts as smaller than `nearest`."""
    theta = least_squares(x, y[:, None], weights)[:, 0]
    for _ in range(_MOST_STEPS):
        residuals = y - x @ theta
        scales = np.where(residuals > 0, level, 1 - level) / np.maximum(np.abs(residuals), nearest)
        before, theta = theta, least_squares(x, y[:, None], weights * scales)[:, 0]
        if np.all(np.abs(x @ (theta - before)) < 0.01 * nearest):
            break
    return theta


def _for_each_group(
    level: float, patterns: Array, members: list[Array], y: Array, weights: Array
) -> Smoothing:
    """x only tells groups apart, so each is smoothed as it would be alone."""
    fewest = min(members, key=np.count_nonzero)
    _check_tail(
        level, y[fewest], weights[fewest], f"The {fewest.sum()} labels of the smallest group"
    )
    scales, any_tied = [], False
    for own, shares in ((y[member], weights[member]) for member in members):
        scale = _window(level, own, shares) * np.array([_ESTIMATE_SCALE, _DENSITY_SCALE])
        # Smoothing can move the quantile by half a heap. This keeps that to half a standard error.
        if _counts_nearby(level, own, shares).max() >= max(
            np.sqrt(len(own) * level * (1 - level)), 3
        ):
            gaps = np.abs(y - _labels_at(level, own, shares))
            scale, any_tied = np.maximum(scale, gaps[gaps > 0].min() / 2 / np.pi), True
        scales.append(scale)
    groups = [TiedGroup(y[m], weights[m], *s) for m, s in zip(members, scales, strict=True)]
    estimate, density = (
        KernelScale(
            least_squares(patterns, logs[:, None])[:, 0], np.array([logs.min(), logs.max()])
        )
        for logs in np.log(scales).T
    )
    return Smoothing(estimate, density, Ties(groups) if any_tied else None)


def _along_slopes(level: float, x: Array, y: Array, weights: Array) -> Smoothing:
    """One window for the residuals, each in units of the typical residual at its x."""
    typical = np.median(np.abs(y - x @ least_squares(x, y[:, None])[:, 0]))
    if not typical > 1e-9 * y.std():
        raise InputError(
            "The terms predict the labels exactly, so there is no quantile to estimate. "
            "Check that no term is a copy of the label."
        )
    nearest = 1e-6 * typical
    residuals = y - x @ rough_quantile_fit(level, x, y, weights, nearest)
    # The fit passes through as many labels as it has terms, and those say nothing of the spread.
    others = np.argsort(np.abs(residuals))[x.shape[1] :]
    sizes = np.log(np.maximum(np.abs(residuals[others]), nearest) / typical)
    coefficients = rough_quantile_fit(0.5, x[others], sizes, weights[others], nearest=0.5)
    limits = np.quantile(x @ coefficients, [0.025, 0.975])
    window = _window(level, residuals / KernelScale(coefficients, limits)(x), weights)
    narrowest = window * np.exp(limits[0])
    if np.ptp(limits) > np.log(_MOST_UNEQUAL_SPREADS) or narrowest < 10 * nearest:
        raise InputError(
            "In part of the data the labels hardly vary around the quantile, as when most are "
            f"zero, so its slopes have no valid interval. Use 'y ~ 1' with {option('by')}, take "
            f"logarithms, or use {option('family', 'logistic')} on a threshold."
        )
    return Smoothing(
        KernelScale(coefficients, limits, window * _ESTIMATE_SCALE),
        KernelScale(coefficients, limits, window * _DENSITY_SCALE),
    )


def _check_tail(level: float, y: Array, weights: Array, labels: str) -> None:
    """Unequal probabilities may have put more than their share of the labels in the tail."""
    shares = np.cumsum(weights[np.argsort(y)]) / weights.sum()
    beyond = min(np.sum(shares <= level + 1e-9), np.sum(shares[:-1] >= level - 1e-9))
    if max(beyond, len(y) * min(level, 1 - level)) < _FEWEST_IN_TAIL - 1e-9:
        raise InputError(
            f"{labels} are too few for the {level:g} quantile: fewer than {_FEWEST_IN_TAIL} would "
            "lie beyond it. Choose a level nearer 0.5, or label more."
        )


def _labels_at(levels: Array | float, y: Array, weights: Array) -> Array:
    return np.quantile(y, levels, weights=weights / weights.max(), method="inverted_cdf")


def _counts_nearby(level: float, y: Array, weights: Array) -> Array:
    """How often each of the labels near the quantile would occur in a simple random sample."""
    low, high = _labels_at(_nearby_levels(level, len(y)), y, weights)
    is_near = (y >= low) & (y <= high)
    _, codes, counts = np.unique(y[is_near], return_inverse=True, return_counts=True)
    # One or two labels are no heap, however much they weigh.
    return np.where(
        counts > 2, np.bincount(codes, weights[is_near] / weights.mean()).round(6), counts
    )


def _window(level: float, values: Array, weights: Array) -> float:
    """Half the distance between the weighted quantiles one bandwidth to either side."""
    order = np.argsort(values)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    levels = (middles - middles[0]) / np.ptp(middles)
    return float(np.ptp(np.interp(_nearby_levels(level, len(values)), levels, values[order]))) / 2


def _nearby_levels(level: float, labels: int) -> Array:
    """The levels one Hall–Sheather bandwidth to either side."""
    z = ndtri(level)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    reach = (1.5 * density**2 / (2 * z * z + 1) * ndtri(0.975) ** 2 / labels) ** (1 / 3)
    return level + min(reach, 0.9 * level, 0.9 * (1 - level)) * np.array([-1, 1])
