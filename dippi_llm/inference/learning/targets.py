"""What the learner is asked to predict."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array, Rows
from dippi_llm.study.design import Design

_PILE_UP = 0.05
_VARIANCE_FLOOR = 0.05


@dataclass(frozen=True)
class Coding:
    """How labels become a target that the label alone decides."""

    # On the labeled rows.
    labels: pd.Series
    # The target at any labels, (labels, outputs); None where it is undefined.
    values_at: Callable[[list[Any]], Array | None]


@dataclass(frozen=True)
class Transform:
    """How a number becomes a target that is a nonlinear function of it, such as a score."""

    # On the labeled rows.
    labels: Array
    # The target's mean on some rows if their labels were normal, given those means and one sd.
    expected: Callable[[Rows, Array, float], Array]


@dataclass(frozen=True)
class Target:
    """`values` (labeled rows, outputs) is to be predicted from `covariates` (all rows) and Q."""

    values: Array
    covariates: Array
    design: Design
    # How much each labeled row's error matters to the estimates. They add up to one.
    loss_weights: Array
    # Whether the outputs are indicators that share one scale.
    is_classes: bool = False
    coding: Coding | None = None
    transform: Transform | None = None
    # The labeled-only model's mean and variance on all rows, where the mean is no straight line.
    baseline: Array | None = None
    baseline_variance: Array | None = None
    # The least and greatest value, if they are known without the labels.
    bounds: tuple[float, float] | None = None

    @property
    def is_yes_or_no(self) -> bool:
        """Whether all outputs take the same two values, so that a prediction is a probability."""
        low, high = self.values.min(), self.values.max()
        return bool(low < high and ((self.values == low) | (self.values == high)).all())

    def origin_and_unit(self) -> tuple[Array, Array]:
        """For all rows, what the built-in learner measures the target from, and in.

        From a baseline the unit is the model's own standard deviation, so that a class that is
        nearly impossible in some rows is not given noisy predictions there.
        """
        if self.baseline is None or (variance := self.baseline_variance) is None:
            shape = self.design.size, self.values.shape[1]
            origin = self.design.label_weights @ self.values
            return np.broadcast_to(origin, shape), np.broadcast_to(1.0, shape)
        return self.baseline, np.sqrt(variance / variance.mean(axis=0) + _VARIANCE_FLOOR)

    def limited(self, predictions: Array) -> Array:
        """Predictions held to those ends of the scale where labels pile up.

        An end that a single label marks is no limit: the population goes beyond it.
        """
        if self.bounds is not None:
            return np.clip(predictions, *self.bounds)
        low, high = self.values.min(axis=0), self.values.max(axis=0)
        if self.is_classes:
            # A class that no label shows may still occur.
            low, high = np.zeros_like(low), np.ones_like(high)
        two_valued = ((self.values == low) | (self.values == high)).all(axis=0)
        pile = max(3, _PILE_UP * len(self.values))
        limited = np.clip(
            predictions,
            np.where(two_valued | ((self.values == low).sum(axis=0) >= pile), low, -np.inf),
            np.where(two_valued | ((self.values == high).sum(axis=0) >= pile), high, np.inf),
        )
        if self.is_classes and (self.values.sum(axis=1) == 1).all():
            # So that the estimated shares add up to one.
            limited /= np.maximum(limited.sum(axis=-1, keepdims=True), 1e-12)
        return limited
