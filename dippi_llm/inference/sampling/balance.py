"""Signs in the data that the labels were not drawn as the design says."""

from collections.abc import Mapping

import numpy as np

from dippi_llm.distributions import Distributions
from dippi_llm.inference.arrays import Array, sum_by
from dippi_llm.inference.sampling.design import Design
from dippi_llm.inference.sampling.drawing import sort_key

# About one false alarm in 15,000 comparisons.
_CLEAR_DIFFERENCE = 4.0
_ROWS_COMPARED = 50_000
_MOST_STRATA_COMPARED = 30


class Balance:
    """Compares the labeled rows with all rows, on measures that are known for `rows`."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._everyone = np.arange(0, design.size, design.size // _ROWS_COMPARED + 1)
        self.rows = np.concatenate([design.labeled, self._everyone])

    def differing(self, measures: Mapping[str, Array]) -> list[str]:
        """The names of the measures, and of the design's own, that chance cannot account for."""
        measures = {**measures, **self._design_measures()}
        return [name for name, values in measures.items() if self._differs(values)]

    def _design_measures(self) -> dict[str, Array]:
        design, measures = self._design, {}
        if design.weights is not None:
            measures["their weights"] = np.log(design.weights[self.rows, None])
        if design.clusters is not None:
            sizes = np.bincount(design.clusters)[design.clusters[self.rows], None]
            measures["the size of their clusters"] = np.log(sizes)
        if design.strata is not None:
            sizes, own = np.bincount(design.strata), design.strata[self.rows, None]
            largest = np.argsort(-sizes)[:_MOST_STRATA_COMPARED]
            measures["their strata"] = np.column_stack([np.log(sizes[own]), own == largest])
        return measures

    def _differs(self, values: Array) -> bool:
        """In centre or in spread."""
        design, everyone = self._design, self._everyone
        count, weights = len(design.labeled), design.label_weights
        shares = design.row_weights[everyone] / design.row_weights[everyone].sum()
        size = np.abs(values).max()
        values = np.column_stack([values, np.abs(values - shares @ values[count:])])
        values = values - shares @ values[count:]
        difference, spread = weights @ values[:count], shares @ values[count:] ** 2
        parts = weights[:, None] * (values[:count] - difference)
        # The labels alone understate the variance of something rare, so take the larger.
        variance = np.maximum(np.sum(parts**2, axis=0), np.sum(weights**2) * spread)
        if design.probability is not None and not np.isnan(design.probability).any():
            odds = 1 / design.probability[everyone] - 1
            thinning = len(everyone) / design.size
            variance = np.maximum(variance, thinning * (shares**2 * odds) @ values[count:] ** 2)
        variance *= 1 - count / design.size if design.probability is None else 1
        if design.clusters is not None:
            # Whole clusters may have been drawn, but only as far as some were left without labels.
            units = design.labeled_unit_count
            totals = sum_by(design.labeled_units, weights[:, None] * values[:count], units)
            unit_shares = np.bincount(design.labeled_units, weights)
            between = np.maximum(np.sum(totals**2, axis=0), np.sum(unit_shares**2) * spread)
            variance += (1 - units / design.unit_count) * between
        if len(everyone) < design.size:
            variance += np.sum(shares**2) * spread
        limit = _CLEAR_DIFFERENCE * np.sqrt(variance) + 1e-9 * size
        return bool((np.abs(difference) > limit).any())


def strata_follow(q: Distributions, design: Design) -> bool:
    """Whether the strata are Q's likeliest answer, or ranges of its mean or its confidence."""
    if design.strata is None or design.corpus_is_target or not design.strata.any():
        return False
    rows = np.flatnonzero(~q.failed)[:: design.size // _ROWS_COMPARED + 1]
    q, strata = q[rows], design.strata[rows]
    count, keys = len(np.unique(strata)), [sort_key(q)]
    if q.probabilities is not None:
        likeliest, confidence = q.probabilities.argmax(axis=1), q.probabilities.max(axis=1)
        if len(np.unique(likeliest * design.size + strata)) == len(np.unique(likeliest)):
            return count > 1
        keys += [confidence, likeliest + confidence]
    for key in keys:
        order = np.argsort(key, kind="stable")
        changes = np.flatnonzero(np.diff(strata[order]))
        if len(changes) == count - 1 > 0 and np.diff(key[order])[changes].all():
            return True
    return False
