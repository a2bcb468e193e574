"""Where an estimate can lie: a mean within its scale, and a quantile of tied labels on a label."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from dippi_llm.arrays import Array


@dataclass(frozen=True)
class ShareLimits:
    """For `weights @ shares + constants`, where shares of one `whole` may have to add up to one."""

    whole: Array
    add_up_to_one: bool
    weights: Array
    constants: Array

    @classmethod
    def of(cls, whole: Array, *, add_up_to_one: bool) -> "ShareLimits":
        return cls(whole, add_up_to_one, np.eye(len(whole)), np.zeros(len(whole)))

    @classmethod
    def on_a_scale(cls, count: int, low: float, high: float) -> "ShareLimits":
        """For means, each of which lies some share of the way from `low` to `high`."""
        shares = cls.of(np.arange(count), add_up_to_one=False)
        return shares.combined((high - low) * np.eye(count), low)

    @classmethod
    def between(cls, low: Array, high: Array) -> "ShareLimits":
        """For quantities that each lie between ends of their own."""
        return cls(np.zeros(2, dtype=int), True, np.column_stack([low, high]), np.zeros(len(low)))

    def nearest(self, estimates: Array) -> Array:
        """Estimates, one for each share, moved to ones that can be."""
        given = np.linalg.solve(self.weights, np.nan_to_num(estimates) - self.constants)
        shares = np.clip(given, 0, 1)
        if self.add_up_to_one:
            shares /= np.maximum(np.bincount(self.whole, shares), 1e-300)[self.whole]
        if (shares == given).all():
            return estimates
        return np.where(np.isnan(estimates), np.nan, self.weights @ shares + self.constants)

    def combined(self, weights: Array, constants: Array | float) -> "ShareLimits":
        return replace(
            self, weights=weights @ self.weights, constants=weights @ self.constants + constants
        )

    def ends(self) -> tuple[Array, Array]:
        low, high = self.constants.copy(), self.constants.copy()
        if not self.add_up_to_one:
            return low + np.minimum(self.weights, 0).sum(1), high + np.maximum(self.weights, 0).sum(
                1
            )
        for whole in np.unique(self.whole):
            weights = self.weights[:, self.whole == whole]
            low += weights.min(axis=1)
            high += weights.max(axis=1)
        return low, high

    def are_shares(self) -> Array:
        """Whether each combination is itself a share, for which a test against zero is idle."""
        low, high = self.ends()
        return (low >= 0) & (high <= 1)


@dataclass(frozen=True)
class Woodruff:
    """A quantile's interval is found for the share below it, and mapped back through the labels.

    So it holds where the density changes across it, as in a tail. `influence` is each label's on
    the parameters, if it moved from below to above; the other arrays have one column.
    """

    influence: Array
    weights: Array
    # The residuals in units of the estimate's kernel scale, that scale, and the density's terms.
    residuals: Array
    scale: Array
    density: Array

    def on_tangent(self, distances: Array) -> Array:
        """How far each parameter's tangent would go to pass as many labels as `distances` do."""
        moves = self.influence / self.weights
        moves /= np.maximum(np.sum(self.influence * moves * self.density, axis=0), 1e-300)
        passed = expit(distances * moves / self.scale - self.residuals) - expit(-self.residuals)
        # A little of the tangent keeps an interval finite beyond the last label.
        return 0.9 * np.sum(self.influence * passed, axis=0) + 0.1 * distances

    def from_tangent(self, distances: Array) -> Array:
        near, far = 0 * distances, 10 * distances
        for _ in range(40):
            middle = (near + far) / 2
            is_short = np.abs(self.on_tangent(middle)) < np.abs(distances)
            near, far = np.where(is_short, [middle, far], [near, middle])
        return far


@dataclass(frozen=True)
class TiedGroup:
    """The labels behind one parameter, and the scales of its two kernels."""

    labels: Array
    weights: Array
    estimate_scale: float
    density_scale: float

    def label_at(self, centre: float, distance: float) -> float:
        """The label at the level that the smoothed quantile has, `distance` away from `centre`.

        Moving along the levels and not along the labels is Woodruff's interval. It holds where
        the density jumps, as it does beside a heap of zeros.
        """
        level = np.average(
            expit((centre - self.labels) / self.estimate_scale), weights=self.weights
        )
        below = expit((centre - self.labels) / self.density_scale)
        density = np.average(below * (1 - below), weights=self.weights) / self.density_scale
        level = np.clip(level + density * distance, 0, 1)
        return float(np.quantile(self.labels, level, weights=self.weights, method="inverted_cdf"))


@dataclass(frozen=True)
class Ties:
    groups: Sequence[TiedGroup]

    def labels_at(self, params: Array, targets: Array) -> Array:
        rows = zip(self.groups, params, targets, strict=True)
        return np.array([group.label_at(centre, target - centre) for group, centre, target in rows])

    def widened(self, params: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The interval moved outwards to labels that occur, and never to a single one."""
        grid = np.unique(np.concatenate([group.labels for group in self.groups]))
        low = np.minimum(low, self.labels_at(params, low))
        high = np.maximum(high, self.labels_at(params, high))
        last = len(grid) - 1
        lower = np.clip(np.searchsorted(grid, low, side="right") - 1, 0, last - 1)
        return grid[lower], grid[np.clip(np.searchsorted(grid, high), lower + 1, last)]
