"""Soft weights for candidate predictors, from their out-of-fold errors."""

import numpy as np

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.learning.folds import Folds
from dippi_llm.inference.sampling.design import Design

# One half would be the Gaussian likelihood. Less averages more, which is steadier with few labels.
_SHARPNESS = 0.25


def candidate_weights(errors: Array, priors: Array, folds: Folds, design: Design) -> Array:
    """Weights (folds + 1, candidates) from errors (labeled rows, candidates, outputs).

    A fold's weights leave out its own errors, so that choosing among many candidates cannot
    flatter its residuals. The last row uses every fold.
    """
    squared = design.label_weights[:, None, None] * errors**2
    own = np.zeros((folds.count + 1, *errors.shape[1:]))
    np.add.at(own, folds.of_labeled, squared)
    total = squared.sum(axis=0)
    losses = np.maximum(total - own, 0) + 1e-12 * total.max(axis=0) + 1e-300
    excess = np.sum(losses / losses.min(axis=1, keepdims=True) - 1, axis=2)
    unit_shares = np.bincount(design.labeled_units, design.label_weights)
    evidence = _SHARPNESS * excess / np.sum(unit_shares**2)
    weights = priors * np.exp(evidence.min(axis=1, keepdims=True) - evidence)
    return weights / weights.sum(axis=1, keepdims=True)
