"""The stages of a study whose Q was revised (docs/method.md).

A stage corrects its Q with the labels drawn while that Q served, and takes earlier labels as known,
since its Q may have seen them. The study solves the stages' equations in one weighted sum.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dippi_llm.arrays import Array
from dippi_llm.distributions import Distributions


@dataclass(frozen=True)
class Stages:
    """There are two or more, and each has labels."""

    # Of each stage after the first. Only the first stage's Qs have seen no label.
    later_qs: Sequence[Mapping[str, Distributions]]
    # (stages, rows): the inclusion probability of a row that no earlier stage has labeled.
    probabilities: Array
    # The stage that labeled each row; the last for an unlabeled row.
    of_rows: Array
    # Rows that joined the study together have one number.
    waves: Array
    # What one label is worth in each stage. Any values are valid.
    precision: Array

    def __len__(self) -> int:
        return len(self.probabilities)

    @cached_property
    def rates(self) -> Array:
        """(stages, rows): the share of each row's wave that a stage drew.

        A row's own probability would not do for a weight, since it may follow from its label.
        """
        totals = np.array([np.bincount(self.waves, one) for one in self.probabilities])
        return (totals / np.bincount(self.waves))[:, self.waves] * (self.probabilities > 0)

    @cached_property
    def weights(self) -> Array:
        """(stages, rows), adding up to one for each row."""
        weights = self.precision[:, None] * self.rates
        return weights / np.maximum(weights.sum(axis=0), 1e-300)

    @cached_property
    def is_own(self) -> Array:
        """(stages, rows): a mask of `of_rows`."""
        return np.arange(len(self))[:, None] == self.of_rows

    @cached_property
    def shares(self) -> Array:
        """Each stage's part in a row's correction. No stage predicts a row that it knows."""
        earlier = self.weights * (np.arange(len(self))[:, None] < self.of_rows)
        return earlier + self.is_own * (1 - earlier.sum(axis=0))

    def stands_for(self, labeled: Array) -> Array:
        """For how many rows each label counts: as drawn in its stage, and then for itself."""
        weight, probability = self._in_own_stage(labeled)
        return weight / probability + self.shares[self.of_rows[labeled], labeled] - weight

    def finite_population_correction(self, labeled: Array) -> Array:
        """Only the draw in a label's own stage was left to chance."""
        weight, probability = self._in_own_stage(labeled)
        return (1 - probability) * (weight / probability / self.stands_for(labeled)) ** 2

    def _in_own_stage(self, labeled: Array) -> tuple[Array, Array]:
        places = self.of_rows[labeled], labeled
        return self.weights[places], self.probabilities[places]
