"""From the smoothed quantile of tied labels back to labels that occur."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dippi_llm.arrays import Array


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
