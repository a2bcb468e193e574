"""Tying each class of the label to Q's class of the same name.

How far to trust a stated probability is learned once, from all classes together. A rare class
then borrows what the common ones show, and need not find its own column among two hundred.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dippi_llm.distributions import Distributions, answer_words
from dippi_llm.inference.arrays import Array, Rows
from dippi_llm.inference.learning.folds import Folds
from dippi_llm.inference.learning.readings import Features, tempered
from dippi_llm.inference.learning.sparse_features import reference_rows
from dippi_llm.inference.learning.targets import Target
from dippi_llm.inference.study.table import is_categorical
from dippi_llm.spelling import match_classes

# Below this share of labels with a namesake, Q is on a scale of its own.
_LEAST_MATCHED = 0.8
# Before any label, the slopes on Q as stated, flattened and sharpened; and that belief's weight.
_PRIOR_SLOPES = np.array([0.7, 0.2, 0.0])
_PRIOR_WEIGHT = 3.0


@dataclass(frozen=True)
class Namesakes:
    q: Distributions
    # For each labeled row, its label's place in Q's support, or -1.
    places: Array
    # The target's value if the label were each class of Q: (support, outputs).
    values: Array


def find_namesakes(target: Target, q: Distributions, features: Features) -> Namesakes | None:
    """None unless the labels are Q's classes, and the target is a known function of the label."""
    if q.support is None or features not in ("auto", "probabilities", "mode") or q.failed.all():
        return None
    labels, support = target.study.known_labels, q.support.tolist()
    codes, seen = pd.factorize(labels)
    if len(seen) > 2 * len(support):
        return None
    found = match_classes(seen.tolist(), support, answer_words(q))
    places = np.array([-1 if place is None else place for place in found])[codes]
    if np.mean(places >= 0) < _LEAST_MATCHED:
        return None
    if not is_categorical(labels) and q.support.dtype.kind == "U":
        support = pd.to_numeric(support, errors="coerce").tolist()
    for label, place in zip(seen.tolist(), found, strict=True):
        if place is not None:
            support[place] = label
    values = target.values_at(support)
    return None if values is None else Namesakes(q, places, values)


class CommonSlopes:
    """Each class's indicator regressed on its namesake's probabilities, with shared slopes.

    `slopes` is (folds + 1, versions): without each fold's labels, and then with all.
    """

    def __init__(
        self, tied: Namesakes, features: Features, labeled: Array, weights: Array, folds: Folds
    ) -> None:
        self._tied, self._mode_only = tied, features == "mode"
        reference = reference_rows(len(tied.q))
        self._means = np.nanmean(self._versions(np.union1d(reference, labeled)), axis=1)[:, None]
        versions = np.nan_to_num(self._versions(labeled) - self._means)
        indicators = tied.places[:, None] == np.arange(len(tied.values))
        grams = np.einsum("i,aik,bik->iab", weights, versions, versions)
        moments = np.einsum("i,aik,ik->ia", weights, versions, indicators - self._means[0])
        gram = folds.totals_without(grams) + _PRIOR_WEIGHT * np.eye(len(versions))
        moment = folds.totals_without(moments) + _PRIOR_WEIGHT * _PRIOR_SLOPES
        self.slopes = np.linalg.solve(gram, moment[..., None])[..., 0]
        self.labeled = versions @ tied.values

    def __call__(self, rows: Rows) -> Array:
        """The target by each version of Q, less its mean: (versions, rows, outputs)."""
        return np.nan_to_num((self._versions(rows) - self._means) @ self._tied.values)

    def _versions(self, rows: Rows) -> Array:
        probabilities = self._tied.q.probabilities
        assert probabilities is not None
        p = probabilities[rows]
        if self._mode_only:
            p = (p.argmax(axis=1)[:, None] == np.arange(p.shape[1])) + 0 * p
        return np.stack([p, tempered(p, 4), tempered(p, 1 / 3)])
