"""Drawing rows with known chances, spread evenly over Q, and recognising such a draw."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtr

from dippi_llm.arrays import Array
from dippi_llm.distributions import Distributions
from dippi_llm.study.design import Design

_LABELS_PER_STRATUM = 4
# Several strata of the draw, so that a cut through tied rows or a second round hardly shows.
_LABELS_PER_GROUP = 3 * _LABELS_PER_STRATUM


def chances_for(priority: Array, open_rows: Array, budget: int) -> Array:
    """In proportion to `priority` but at most 1, and adding up to the budget over open rows."""
    descending = np.sort(priority[open_rows])[::-1]
    remaining = np.cumsum(descending[::-1])[::-1][:budget]
    # With the first k rows certain, the others share what is left of the budget.
    factors = (budget - np.arange(budget)) / remaining
    factor = factors[np.argmax(factors * descending[:budget] <= 1 + 1e-12)]
    return np.minimum(factor * priority, 1)


def after_another_round(earlier: Array | float, chances: Array) -> Array:
    """The chance of being drawn in either round."""
    return np.minimum(earlier + (1 - earlier) * chances, 1)


def sort_key(q: Distributions) -> Array:
    """Similar for rows with a similar Q."""
    if q.support is not None and q.support.dtype.kind == "U":
        assert q.probabilities is not None
        return q.probabilities.argmax(axis=1) + q.probabilities.max(axis=1)
    return q.mean()


def stratified(order: Array, key: Array, chances: Array) -> Array:
    """`order` regrouped into strata of similar `key`, and still random within each."""
    by_key = order[np.argsort(key[order], kind="stable")]
    stratum = np.empty(len(order))
    stratum[by_key] = np.cumsum(chances[by_key]) // _LABELS_PER_STRATUM
    return order[np.argsort(stratum[order], kind="stable")]


def systematic(order: Array, chances: Array, budget: int, rng: np.random.Generator) -> Array:
    """Lay the chances end to end, and mark the rows under evenly spaced points."""
    selected = np.zeros(len(chances), dtype=bool)
    certain = chances[order] > 1 - 1e-9
    selected[order[certain]] = True
    if left := budget - certain.sum():
        ends = np.cumsum(chances[order[~certain]])
        points = (rng.random() + np.arange(left)) * ends[-1] / left
        selected[order[~certain][np.searchsorted(ends, points)]] = True
    return selected


def with_balance_on(q: Distributions, design: Design) -> Design:
    """`design`, told of groups along Q if each holds just its expected number of labels.

    A sheet records each row's chance but not how it was drawn. However this balance came about,
    it leaves the groups' differences out of the estimate's error, so the variance may too.
    """
    chances = design.probability
    has_other_groups = design.post_strata is not None or design.clusters is not None
    if chances is None or has_other_groups or np.isnan(chances).any():
        return design
    tied = np.unique(sort_key(q), return_inverse=True)[1]
    ends = np.cumsum(np.bincount(tied, chances))
    last = max(ends[-1] // _LABELS_PER_GROUP - 1, 0)
    middles = ends - np.diff(ends, prepend=0) / 2
    groups = np.unique(np.minimum(middles // _LABELS_PER_GROUP, last), return_inverse=True)[1][tied]
    expected = np.bincount(groups, chances)
    found = np.bincount(groups[design.labeled], minlength=len(expected))
    if len(found) < 2 or found.min() < 2:
        return design
    at_random = np.bincount(groups, chances * (1 - chances)) + 1e-9
    scatter, freedom = np.sum((found - expected) ** 2 / at_random), len(found) - 1
    is_plain = scatter < freedom / 3 and chdtr(freedom, scatter) < 0.01
    if is_plain or np.abs(found - expected).max() < 1:
        return replace(design, balanced_groups=groups)
    return design
