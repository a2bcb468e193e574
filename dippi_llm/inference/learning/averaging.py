"""Soft weights for candidate predictors, from their out-of-fold errors."""

import numpy as np

from dippi_llm.arrays import Array, Rows
from dippi_llm.inference.learning.folds import Folds
from dippi_llm.inference.learning.targets import Target

# One half would be the Gaussian likelihood. Less averages more, which is steadier with few labels.
_SHARPNESS = 0.25
_MOST_OUTPUTS = 3
# The power that odds are raised to, and how far toward that a prediction may move.
_ODDS_POWER = 1.6
_STEPS = np.array([0, 0.5, 1])


def candidate_weights(errors: Array, priors: Array, folds: Folds, target: Target) -> Array:
    """Weights (folds + 1, candidates) from errors (labeled rows, candidates, outputs).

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
    evidence *= _steadiness(squared / losses[-1].mean(axis=0), priors, folds, target.loss_weights)
    weights = priors * np.exp(evidence.min(axis=1, keepdims=True) - evidence)
    return weights / weights.sum(axis=1, keepdims=True)


def _steadiness(squared: Array, priors: Array, folds: Folds, weights: Array) -> Array:
    """Below one where a few rows carry the error, as with a rare class: they prove less.

    It is a normal distribution's kurtosis over that of the errors: (folds + 1, 1).
    """
    typical = (squared.sum(axis=2) @ priors)[:, None]
    second, fourth = (folds.totals_without(weights[:, None] * typical**power) for power in (1, 2))
    return np.minimum(1, 3 * second**2 / np.maximum(fourth, 1e-300))


def sharpened(
    predictions: Array, labeled: Rows, fold_of_row: Array, folds: Folds, target: Target
) -> Array:
    """Chances of classes moved away from the middle, as far as the labels bear that out.

    Straight lines fitted to zeros and ones are too timid where their features agree. This gains
    what a logistic link would, and keeps the out-of-fold predictions exact.
    """
    are_classes = predictions.shape[1] == 1 or (target.values.sum(axis=1) == 1).all()
    if not (are_classes and target.is_yes_or_no):
        return predictions
    low, high = target.values.min(), target.values.max()
    chances = np.clip((predictions - low) / (high - low), 0, 1)
    odds = chances**_ODDS_POWER
    total = odds + (1 - chances) ** _ODDS_POWER if odds.shape[1] == 1 else odds.sum(1)[:, None]
    change = low + (high - low) * odds / np.maximum(total, 1e-300) - predictions
    errors = (target.values - predictions[labeled])[:, None]
    errors = errors - _STEPS[:, None] * change[labeled][:, None]
    steps = candidate_weights(errors, np.ones(len(_STEPS)), folds, target) @ _STEPS
    return predictions + steps[fold_of_row][:, None] * change
