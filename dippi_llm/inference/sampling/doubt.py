"""How far each row's label may lie from its prediction, as the labels so far show it."""

from collections.abc import Sequence

import numpy as np

from dippi_llm.distributions import Distributions
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.learning.folds import Folds
from dippi_llm.inference.learning.readings import is_words, with_neutral_rows
from dippi_llm.inference.learning.targets import Target

# However sure the prediction of a class, it is taken to be wrong at times: as often as so many
# of the labels, plus this share of the chance that predictions are wrong on average.
_UNSEEN_MISTAKES = 0.4
_MISJUDGED_SHARE = 0.075
# The part of a number's variance that is taken to be the same for all rows.
_FLAT_PARTS = (0.15, 0.5)
_SHARPNESS = 0.25


def class_chances(target: Target, predictions: Array) -> Array:
    """The predicted chances of classes, with none of them ruled out."""
    chances = np.clip(predictions, 0, 1)
    classes = max(chances.shape[1], 2)
    wrong = np.mean(chances * (1 - chances)) * classes
    surprise = 2 * (_UNSEEN_MISTAKES / len(target.values) + _MISJUDGED_SHARE * wrong)
    return (1 - surprise) * chances + surprise / classes


def error_variances(
    target: Target, predictions: Array, qs: Sequence[Distributions], folds: Folds
) -> Array:
    """For each row and output, the expected squared error of the prediction."""
    design, variances = target.study.design, np.empty_like(predictions)
    of_q = [_variance_of(q) for q in qs]
    for output, (labels, predicted) in enumerate(zip(target.values.T, predictions.T, strict=True)):
        distinct = np.unique(labels)
        if len(distinct) <= 2:
            low, span = (distinct[0], np.ptp(distinct)) if len(distinct) == 2 else (0, 1)
            chance = class_chances(target, (predicted[:, None] - low) / span)[:, 0]
            variances[:, output] = span**2 * chance * (1 - chance)
            continue
        squares = (labels - predicted[design.labeled]) ** 2
        shapes = _shapes(labels, predicted, of_q)
        weights = _shape_weights(shapes, squares, target, folds)[folds.of_rows(design)]
        variances[:, output] = design.label_weights @ squares * np.sum(weights * shapes, axis=1)
    return variances


def raw_doubt(q: Distributions, *, with_distance: bool) -> Array:
    """Before any label: how far off Q says that it may be, relative to the average row."""
    variance = _variance_of(q)
    if with_distance and not q.failed.all():
        centres = q.probabilities if is_words(q) else q.mean()[:, None]
        assert centres is not None
        variance = variance + np.sum((centres - np.nanmedian(centres, axis=0)) ** 2, axis=1)
    doubt = _without_gaps(np.sqrt(variance))
    return doubt / doubt.mean() if doubt.any() else np.ones(len(q))


def _variance_of(q: Distributions) -> Array:
    if not is_words(q):
        return q.sd() ** 2
    assert q.probabilities is not None
    return np.maximum(1 - np.sum(q.probabilities**2, axis=1), 0)


def _without_gaps(values: Array) -> Array:
    return with_neutral_rows(values[:, None], ~np.isfinite(values))[:, 0]


def _shapes(labels: Array, predicted: Array, of_q: list[Array]) -> Array:
    """Ways in which the variance of a rating or an amount may differ by row, each with mean 1."""
    low, high = labels.min(), labels.max()
    above, below = (np.clip(gap, 0, high - low) for gap in (predicted - low, high - predicted))
    shapes = [above * below, above, above**2, below]
    if of_q:
        shapes.append(np.mean([_relative(_without_gaps(one)) for one in of_q], axis=0))
    mixed = [flat + (1 - flat) * _relative(one) for one in shapes for flat in _FLAT_PARTS]
    return np.column_stack([np.ones(len(predicted)), *mixed])


def _relative(values: Array) -> Array:
    return values / values.mean() if values.any() else np.ones(len(values))


def _shape_weights(shapes: Array, squares: Array, target: Target, folds: Folds) -> Array:
    """By the variance that drawing after each shape would give. No fold judges for itself."""
    design, roots = target.study.design, np.sqrt(shapes)
    parts = (design.label_weights * squares)[:, None] / roots[design.labeled]
    losses = np.maximum(folds.totals_without(parts), 0) * roots.mean(axis=0) + 1e-300
    excess = losses / losses.min(axis=1, keepdims=True) - 1
    weights = np.exp(-_SHARPNESS * excess / np.sum(design.label_weights**2))
    return weights / weights.sum(axis=1, keepdims=True)
