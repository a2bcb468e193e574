"""Cross-fitting: the target, the folds, and the weighting of predictors by out-of-fold error.

Folds keep each cluster whole, and nothing that predicts a fold has seen that fold's labels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import (
    Array,
    Matrix,
    Rows,
)
from dippi_llm.errors import InputError
from dippi_llm.study.design import Design

_PILE_UP = 0.05
_VARIANCE_FLOOR = 0.05

# One half would be the Gaussian likelihood. Less averages more, which is steadier with few labels.
_SHARPNESS = 0.25
_MOST_OUTPUTS = 3
# The power that odds are raised to, and how far toward that a prediction may move.
_ODDS_POWER = 1.6
_STEPS = np.array([0, 0.5, 1])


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
    covariates: Matrix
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
    def is_binary(self) -> bool:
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

    def clipped(self, predictions: Array) -> Array:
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
        clipped = np.clip(
            predictions,
            np.where(two_valued | ((self.values == low).sum(axis=0) >= pile), low, -np.inf),
            np.where(two_valued | ((self.values == high).sum(axis=0) >= pile), high, np.inf),
        )
        if self.is_classes and (self.values.sum(axis=1) == 1).all():
            # So that the estimated shares add up to one.
            clipped /= np.maximum(clipped.sum(axis=-1, keepdims=True), 1e-12)
        return clipped


@dataclass(frozen=True)
class Folds:
    """A fold number, from zero, for each labeled row."""

    of_labeled: Array

    @cached_property
    def count(self) -> int:
        return int(self.of_labeled.max()) + 1

    @property
    def leave_one_out(self) -> bool:
        return self.count == len(self.of_labeled)

    @cached_property
    def by_size(self) -> list[Array]:
        """The folds' rows, as one (folds, size) array for each size."""
        sizes = np.bincount(self.of_labeled)[self.of_labeled]
        order = np.argsort(self.of_labeled, kind="stable")
        return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]

    def totals_without(self, values: Array) -> Array:
        """The total over labeled rows without each fold, and last the total of all."""
        own = np.zeros((self.count + 1, *values.shape[1:]))
        if self.leave_one_out:
            own[self.of_labeled] = values
        else:
            np.add.at(own, self.of_labeled, values)
        return values.sum(axis=0) - own

    def of_rows(self, design: Design) -> Array:
        """Each row's fold; `count` for a row that shares no cluster with a label."""
        units = np.arange(design.size) if design.clusters is None else design.clusters
        of_units = np.full(design.unit_count, self.count)
        of_units[units[design.labeled]] = self.of_labeled
        return of_units[units]


def make_folds(folds: Any, design: Design, seed: int, default: int) -> Folds:
    """From a count, from the user's own numbers, or `default` folds at most."""
    units = design.labeled_unit_count
    if folds is None:
        folds = min(default, units)
    if not isinstance(folds, Integral):
        return _given_folds(folds, design)
    if not 2 <= int(folds) <= units:
        kind = "rows" if design.clusters is None else "clusters"
        raise InputError(f"folds must lie between 2 and the {units} labeled {kind}; got {folds}.")
    of_units = np.random.default_rng(seed).permutation(units) % int(folds)
    return Folds(of_units[design.labeled_units])


def _given_folds(folds: Any, design: Design) -> Folds:
    numbers = np.asarray(folds)
    if numbers.shape != design.labeled.shape or pd.isna(numbers).any():
        raise InputError(
            f"folds must be a count, or one fold number for each of the {len(design.labeled)} "
            f"labeled rows; got {numbers.size} values."
        )
    distinct, codes = np.unique(numbers, return_inverse=True)
    if len(distinct) < 2:
        raise InputError("folds puts every labeled row in one fold. Use at least two.")
    if len(np.unique(design.labeled_units * len(distinct) + codes)) > design.labeled_unit_count:
        raise InputError(
            "folds splits a cluster, which would make the intervals too short. Give all rows of "
            "a cluster one fold number, or pass a count."
        )
    return Folds(codes)


def candidate_weights(errors: Array, priors: Array, folds: Folds, target: Target) -> Array:
    """Weights (folds + 1, candidates) from errors (labeled rows, candidates, outputs).

    weight ∝ prior × exp(−c n (loss / least loss − 1)), with n the effective count of labeled units.
    A fold's weights leave out its own errors, so that choosing among many candidates cannot
    flatter its residuals. The last row uses every fold.
    """
    design, squared, outputs = target.design, errors**2, 1
    if target.is_classes:
        # Classes share one scale, and a rare one's few errors must not decide for all.
        squared, outputs = squared.sum(axis=2, keepdims=True), min(errors.shape[2], _MOST_OUTPUTS)
    losses = folds.totals_without(target.loss_weights[:, None, None] * squared)
    losses = np.maximum(losses, 0) + 1e-12 * losses[-1].max(axis=0) + 1e-300
    excess = outputs * np.sum(losses / losses.min(axis=1, keepdims=True) - 1, axis=2)
    unit_shares = np.bincount(design.labeled_units, target.loss_weights)
    evidence = _SHARPNESS * excess / np.sum(unit_shares**2)
    evidence *= _kurtosis_discount(
        squared / losses[-1].mean(axis=0), priors, folds, target.loss_weights
    )
    weights = priors * np.exp(evidence.min(axis=1, keepdims=True) - evidence)
    return weights / weights.sum(axis=1, keepdims=True)


def _kurtosis_discount(squared: Array, priors: Array, folds: Folds, weights: Array) -> Array:
    """Below one where a few rows carry the error, as with a rare class: they prove less.

    It is a normal distribution's kurtosis over that of the errors: (folds + 1, 1).
    """
    typical = (squared.sum(axis=2) @ priors)[:, None]
    second, fourth = (folds.totals_without(weights[:, None] * typical**power) for power in (1, 2))
    return np.minimum(1, 3 * second**2 / np.maximum(fourth, 1e-300))


def sharpened(
    predictions: Array, labeled: Rows, fold_of_row: Array, folds: Folds, target: Target
) -> Array:
    """Probabilities of classes moved away from the middle, as far as the labels bear that out.

    Straight lines fitted to zeros and ones are too timid where their features agree. This gains
    what a logistic link would, and keeps the out-of-fold predictions exact.
    """
    are_classes = predictions.shape[1] == 1 or (target.values.sum(axis=1) == 1).all()
    if not (are_classes and target.is_binary):
        return predictions
    low, high = target.values.min(), target.values.max()
    probabilities = np.clip((predictions - low) / (high - low), 0, 1)
    odds = probabilities**_ODDS_POWER
    total = (
        odds + (1 - probabilities) ** _ODDS_POWER if odds.shape[1] == 1 else odds.sum(1)[:, None]
    )
    change = low + (high - low) * odds / np.maximum(total, 1e-300) - predictions
    return moved_toward(predictions, change, _STEPS, labeled, fold_of_row, folds, target)


def moved_toward(
    start: Array,
    change: Array,
    steps: Array,
    labeled: Rows,
    fold_of_row: Array,
    folds: Folds,
    target: Target,
) -> Array:
    """`start` + step × `change`, both (rows, outputs), averaged over `steps` by their errors."""
    errors = (target.values - start[labeled])[:, None] - steps[:, None] * change[labeled][:, None]
    step = candidate_weights(errors, np.ones(len(steps)), folds, target) @ steps
    return start + step[fold_of_row][:, None] * change
