"""The labels that a row could have had instead, and how each would pull on the estimate."""

import numpy as np

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.study.outcome import Outcome
from dippi_llm.inference.study.study import Study
from dippi_llm.inference.unseen import Mistakes, OtherLabel

_MOST_VALUES = 9


def possible_mistakes(study: Study, theta: Array, bread: Array) -> Mistakes:
    design, family, (x, y) = study.design, study.family, study.labeled
    weights = (design.label_weights * design.left_to_chance)[:, None]
    moved, chances = [], []
    for name in study.annotated_covariates:
        regressors, labels = study.regressors.take(design.labeled), study.annotated[name].dropna()
        if study.classes_of_covariate(name) is None:
            values, shares = _typical_values(labels.to_numpy(dtype=float), design.label_weights)
        else:
            counted = labels.value_counts(normalize=True)[:_MOST_VALUES]
            values, shares = counted.index, counted.to_numpy()
        moved += [(regressors.with_values(name, value), y) for value in values]
        chances += list(shares)
    if study.absorbed is not None:
        # A label is mistaken on its own scale, whatever was then taken from it.
        y = study.outcome.values
    if study.annotates_outcome:
        values, shares = _other_outcomes(study.outcome, y, design.label_weights)
        if family.is_residual_times_x and not moved:
            # Then many classes need no array each.
            rows = weights * study.geometry[design.labeled]
            loadings = bread.T.reshape(y.shape[1], rows.shape[1], -1)
            actual = (y[:, :, None] * rows[:, None, :]).reshape(len(x), -1) @ bread.T
            rights = np.tensordot(values, loadings, axes=1)
            return Mistakes(actual, [*map(OtherLabel, shares, [rows] * len(rights), rights)])
        moved += [(x, np.broadcast_to(value, y.shape)) for value in values]
        chances += list(shares)
    with np.errstate(all="ignore"):
        scores = [family.score(theta, *row) for row in [(x, y), *moved]]
    # A user's own score may be undefined at an end of the scale.
    actual, *others = (weights * np.where(np.isfinite(s), s, scores[0]) for s in scores)
    return Mistakes(actual @ bread.T, [*map(OtherLabel, chances, others, [bread.T] * len(others))])


def _other_outcomes(outcome: Outcome, y: Array, weights: Array) -> tuple[Array, Array]:
    """Values of y, one a row, and their chances. One that no label shows counts as one label."""
    if outcome.are_codes:
        return np.outer([0.0, 1.0], np.ones(y.shape[1])), np.array([0.5, 0.5])
    if outcome.classes is not None:
        values = np.eye(y.shape[1] + (outcome.reference is not None))[:, : y.shape[1]]
        chances = np.append(weights @ y, 1 - np.sum(weights @ y))[: len(values)]
        return values, np.maximum(chances, 1 / len(y))
    values, chances = _typical_values(y[:, 0], weights)
    unseen = [end for end in outcome.ends if not y.min() <= end <= y.max()]
    return np.append(values, unseen)[:, None], np.append(chances, [1 / len(y)] * len(unseen))


def _typical_values(labels: Array, weights: Array) -> tuple[Array, Array]:
    """A few values that stand for the labels' distribution, its extremes among them."""
    distinct = np.unique(labels)
    if len(distinct) <= _MOST_VALUES:
        codes = np.searchsorted(distinct, labels)
    else:
        codes = np.rint((labels - distinct[0]) / np.ptp(distinct) * (_MOST_VALUES - 1)).astype(int)
    chances = np.bincount(codes, weights)
    return np.bincount(codes, weights * labels)[chances > 0] / chances[chances > 0], chances[
        chances > 0
    ]
