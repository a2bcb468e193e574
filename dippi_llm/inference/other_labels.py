"""The labels that a row could have had instead, and how each would pull on the estimate."""

import numpy as np

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.families.glm import Glm
from dippi_llm.inference.study.study import Study
from dippi_llm.inference.unseen import Mistakes, OtherLabel

_MOST_VALUES = 9


def possible_mistakes(study: Study, theta: Array, bread: Array) -> Mistakes:
    design, family, (x, y) = study.design, study.family, study.labeled
    weights = (design.label_weights * design.left_to_chance)[:, None]
    if study.annotates_covariate:
        regressors, labels = study.regressors.take(design.labeled), study.known_labels
        if study.covariate_classes is None:
            values, chances = _typical_values(labels.to_numpy(dtype=float), design.label_weights)
        else:
            shares = labels.value_counts(normalize=True)[:_MOST_VALUES]
            values, chances = shares.index, shares.to_numpy()
        moved = [(regressors.with_values(str(labels.name), value), y) for value in values]
    else:
        values, chances = _other_outcomes(study)
        if isinstance(family, Glm):
            # The score moves by x ⊗ (change in y), so many classes need no array each.
            rows, loadings = weights * x, bread.T.reshape(y.shape[1], x.shape[1], -1)
            actual = (y[:, :, None] * rows[:, None, :]).reshape(len(x), -1) @ bread.T
            rights = np.tensordot(values, loadings, axes=1)
            return Mistakes(actual, [*map(OtherLabel, chances, [rows] * len(rights), rights)])
        moved = [(x, np.broadcast_to(value, y.shape)) for value in values]
    with np.errstate(all="ignore"):
        scores = [family.score(theta, *row) for row in [(x, y), *moved]]
    # A user's own score may be undefined at an end of the scale.
    actual, *others = (weights * np.where(np.isfinite(s), s, scores[0]) for s in scores)
    return Mistakes(actual @ bread.T, [*map(OtherLabel, chances, others, [bread.T] * len(others))])


def _other_outcomes(study: Study) -> tuple[Array, Array]:
    """Values of y, one a row, and their chances. One that no label shows counts as one label."""
    y, weights, outcome = study.labeled[1], study.design.label_weights, study.outcome
    if outcome.classes is not None:
        values = np.eye(y.shape[1] + (outcome.reference is not None))[:, : y.shape[1]]
        chances = np.append(weights @ y, 1 - np.sum(weights @ y))[: len(values)]
        return values, np.maximum(chances, 1 / len(y))
    values, chances = _typical_values(y[:, 0], weights)
    unseen = [end for end in outcome.ends if not y.min() <= end <= y.max()]
    return np.append(values, unseen)[:, None], np.append(chances, [1 / len(y)] * len(unseen))


def _typical_values(labels: Array, weights: Array) -> tuple[Array, Array]:
    """A few values that stand for the labels' distribution, its extremes among them."""
    distinct, codes = np.unique(labels, return_inverse=True)
    if len(distinct) > _MOST_VALUES:
        codes = np.rint((labels - distinct[0]) / np.ptp(distinct) * (_MOST_VALUES - 1)).astype(int)
    chances = np.bincount(codes, weights)
    return np.bincount(codes, weights * labels)[chances > 0] / chances[chances > 0], chances[
        chances > 0
    ]
