"""The allowance for mistakes that the labels happened to miss.

However well the LLM matches the labels, a few of its mistakes could have escaped them. Such a row's
true label is taken to be like that of any other row, and its pull follows from its weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dippi_llm.inference.arrays import Array, chunks, sum_by

# Predictions within this share of the labels' range beyond its ends are no surprise.
_NEAR = 0.25
# As a share of one mistake, a shift that is not worth another pass over all rows.
_UNFELT = 0.01


def if_far_ones_are_mistakes(
    predictions: Array, labels: Array, unlabeled: Array, weights: Array
) -> Array | None:
    """`predictions` with those far beyond all `labels` taken back; None if they hardly count.

    No label has checked them, and they may be misread numbers. The further out one lies, the
    nearer to an average label it is put.
    """
    low, high, middle = labels.min(axis=0), labels.max(axis=0), labels.mean(axis=0)
    low, high = low - _NEAR * (high - low), high + _NEAR * (high - low)
    rows, outputs = np.nonzero((predictions < low) | (predictions > high))
    is_open = unlabeled[rows] & (low < high)[outputs]
    rows, outputs = rows[is_open], outputs[is_open]
    far, middle = predictions[rows, outputs], middle[outputs]
    mirrored = 2 * np.clip(far, low[outputs], high[outputs]) - far
    back = np.where(far > middle, np.maximum(mirrored, middle), np.minimum(mirrored, middle))
    moved = weights[rows] @ (np.abs(far - back) / (high - low)[outputs])
    if moved <= _UNFELT / len(labels):
        return None
    doubted = predictions.copy()
    doubted[rows, outputs] = back
    return doubted


@dataclass(frozen=True)
class OtherLabel:
    """If the labeled rows had this label instead, they would pull by `left @ right`."""

    chance: float
    left: Array
    right: Array


@dataclass(frozen=True)
class Mistakes:
    """Pulls are (labels, parameters)."""

    actual_pulls: Array
    others: Sequence[OtherLabel]

    def combined(self, weights: Array) -> "Mistakes":
        others = [OtherLabel(one.chance, one.left, one.right @ weights.T) for one in self.others]
        return Mistakes(self.actual_pulls @ weights.T, others)

    def in_whole_clusters(self, units: Array, terms: Array) -> "Mistakes":
        """With a mask of terms on which a mistake strikes all of a cluster's labels at once."""

        def summed(values: Array) -> Array:
            return sum_by(units, values, units.max() + 1)

        others = [OtherLabel(one.chance, summed(one.left), one.right) for one in self.others]
        whole, single = Mistakes(summed(self.actual_pulls), others).sizes, self.sizes
        ratios = whole.max(axis=0) / np.maximum(single.max(axis=0), 1e-300)
        return self.combined(np.diag(np.where(terms, np.maximum(ratios, 1), 1)))

    @cached_property
    def sizes(self) -> Array:
        """How far one mistake would move each parameter: a row for down, and a row for up.

        Each possible mistake counts by the variance that it would add, so the large ones decide.
        """
        lower, higher = np.zeros((2, 2, self.actual_pulls.shape[1]))
        for rows in chunks(len(self.actual_pulls)):
            actual = np.ascontiguousarray(self.actual_pulls[rows].T)
            for other in self.others:
                moves = other.right.T @ other.left[rows].T - actual
                for side, size in enumerate((np.maximum(-moves, 0), np.maximum(moves, 0))):
                    squares = size * size
                    lower[side] += other.chance * squares.sum(axis=1)
                    higher[side] += other.chance * np.vecdot(squares, size)
        return higher / np.maximum(lower, 1e-300)
