"""How rows were sampled and chosen for labeling, and the weights that follow."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dippi_llm.inference.arrays import Array


@dataclass(frozen=True)
class Design:
    """Arrays cover all `size` rows, and None stands for a simple random sample.

    Codes start from zero, and no cluster crosses strata.
    """

    size: int
    labeled: Array
    weights: Array | None = None
    probability: Array | None = None
    strata: Array | None = None
    clusters: Array | None = None
    corpus_is_target: bool = False
    # Each of these groups of rows is represented by its own labels.
    post_strata: Array | None = None
    # Groups that the draw gave just their expected number of labels. They change no weight.
    balanced_groups: Array | None = None
    # By stratum, the sampled units that hold none of these rows, when the rows are a subset.
    units_outside: Array | int = 0

    @cached_property
    def row_weights(self) -> Array:
        """Each row's share of the population."""
        if self.weights is None:
            return np.full(self.size, 1 / self.size)
        return self.weights / self.weights.sum()

    @cached_property
    def label_weights(self) -> Array:
        """Each labeled row's share of the population."""
        weights = self.row_weights[self.labeled] / self._own_rates
        if self.post_strata is not None:
            own = self.post_strata[self.labeled]
            wanted = np.bincount(self.post_strata, self.row_weights)
            weights *= (wanted / np.bincount(own, weights))[own]
        return weights / weights.sum()

    @property
    def _own_rates(self) -> Array:
        return self.labeling_rates[self.labeled]

    @cached_property
    def labeling_rates(self) -> Array:
        if self.probability is None:
            return np.broadcast_to(len(self.labeled) / self.size, self.size)
        return self.probability

    @cached_property
    def left_to_chance(self) -> Array:
        """For each label, the share of what it stands for that nobody has seen."""
        return 1 - self._own_rates if self.corpus_is_target else np.ones(len(self.labeled))

    @cached_property
    def unlabeled(self) -> Array:
        """A mask over all rows."""
        mask = np.ones(self.size, dtype=bool)
        mask[self.labeled] = False
        return mask

    @cached_property
    def units_with_labels(self) -> Array:
        if self.clusters is None:
            return self.labeled
        return np.flatnonzero(np.bincount(self.clusters[self.labeled]))

    @cached_property
    def labeled_units(self) -> Array:
        """For each labeled row, the number of its cluster among those that hold labels."""
        if self.clusters is None:
            return np.arange(len(self.labeled))
        own = self.clusters[self.labeled]
        return (np.cumsum(np.bincount(own) > 0) - 1)[own]

    @property
    def labeled_unit_count(self) -> int:
        return len(self.units_with_labels)

    @cached_property
    def unit_count(self) -> int:
        return self.size if self.clusters is None else int(self.clusters.max()) + 1

    @cached_property
    def stratum_of_units(self) -> Array:
        if self.strata is None:
            return np.broadcast_to(0, self.unit_count)
        if self.clusters is None:
            return self.strata
        strata = np.empty(self.unit_count, dtype=int)
        strata[self.clusters] = self.strata
        return strata

    @cached_property
    def units_by_stratum(self) -> Array:
        """In the whole sample, of which these rows may be a subset."""
        inside = [self.unit_count] if self.strata is None else np.bincount(self.stratum_of_units)
        return np.add(inside, self.units_outside)

    @property
    def freedom_per_unit(self) -> float:
        """The share of the units' degrees of freedom that is left after centring in strata."""
        if self.strata is None or self.corpus_is_target:
            return 1.0
        return 1 - int(self.strata.max()) / int(self.units_by_stratum.sum())

    def with_labeled(self, labeled: Array) -> "Design":
        return replace(self, labeled=labeled)

    def labeled_alone(self) -> "Design":
        """The labeled rows as a sample of their own."""
        clusters = None if self.clusters is None else self.labeled_units
        count = len(self.labeled)
        return Design(count, np.arange(count), self.label_weights, clusters=clusters)
