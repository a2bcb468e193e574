"""One round of labels: each row's inclusion probability, and a systematic draw spread over Q."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from dippi_llm.arrays import Array
from dippi_llm.labeling.priority import Priority
from dippi_llm.study.design import LABELS_PER_STRATUM

# This part of a round follows the priority as it stands. The rest makes up for earlier rounds.
_PLAIN_PART = 0.1
# Chances come in 256 grades, so that a round's fit in a byte a row.
_GRADES_PER_HALVING = 16
_ALIKE_IN_A_CLUSTER = 0.3


@dataclass(frozen=True)
class Draw:
    """`rows` are in random order, so that any first part of them is a random sample too.

    `probabilities` covers all rows. For one that was no longer open, it is what it would have been.
    """

    rows: Array
    probabilities: Array


def draw_round(
    priority: Priority,
    so_far: Array,
    open_rows: Array,
    budget: int,
    rng: np.random.Generator,
    clusters: Array | None = None,
) -> Draw:
    """Draw `budget` open rows, or with `clusters` the open rows of that many clusters."""
    if clusters is None:
        return _draw_units(priority.size, priority.key, so_far, open_rows, budget, rng)
    sizes = np.bincount(clusters)
    apart, alike = np.bincount(clusters, priority.size**2), np.bincount(clusters, priority.size)
    variances = (1 - _ALIKE_IN_A_CLUSTER) * apart + _ALIKE_IN_A_CLUSTER * alike**2
    key, earlier = (np.bincount(clusters, values) / sizes for values in (priority.key, so_far))
    is_open = np.bincount(clusters, open_rows) > 0
    # A cluster costs as many labels as it has rows.
    drawn = _draw_units(np.sqrt(variances / sizes), key, earlier, is_open, budget, rng)
    turn = np.full(len(sizes), -1)
    turn[drawn.rows] = np.arange(budget)
    rows = rng.permutation(np.flatnonzero((turn[clusters] >= 0) & open_rows))
    return Draw(
        rows[np.argsort(turn[clusters[rows]], kind="stable")], drawn.probabilities[clusters]
    )


def _draw_units(
    size: Array,
    key: Array,
    so_far: Array,
    is_open: Array,
    budget: int,
    rng: np.random.Generator,
) -> Draw:
    needs = _remaining_probabilities(size, so_far, is_open, budget) if so_far.any() else size
    grades = np.minimum(np.rint(-np.log2(needs / needs.max()) * _GRADES_PER_HALVING), 255)
    probabilities = proportional_probabilities(
        np.exp2(-grades / _GRADES_PER_HALVING), is_open, budget
    )
    order = stratified(rng.permutation(len(key)), key, probabilities * is_open)
    selected = systematic(order[is_open[order]], probabilities, budget, rng)
    return Draw(rng.permutation(np.flatnonzero(selected)), probabilities)


def _remaining_probabilities(size: Array, so_far: Array, is_open: Array, budget: int) -> Array:
    """The chances that bring those of all rounds together nearest to a multiple of `size`."""
    size, left = size / size[is_open].sum(), np.maximum(1 - so_far, 1e-9)

    def probabilities(log_total: float, rows: Array | slice) -> Array:
        return np.clip(1 - (1 - np.exp(log_total) * size[rows]) / left[rows], 0, 1)

    rows, goal = np.flatnonzero(is_open), (1 - _PLAIN_PART) * budget
    ends = np.log(goal) - 30, np.log(2 / size[rows].min())
    log_total = brentq(lambda one: probabilities(one, rows).sum() - goal, *ends, xtol=1e-3)
    return probabilities(log_total, slice(None)) + _PLAIN_PART * budget * size


def proportional_probabilities(priority: Array, open_rows: Array, budget: int) -> Array:
    """In proportion to `priority` but at most 1, and adding up to the budget over open rows."""
    descending = np.sort(priority[open_rows])[::-1]
    remaining = np.cumsum(descending[::-1])[::-1][:budget]
    # With the first k rows certain, the others share what is left of the budget.
    factors = (budget - np.arange(budget)) / remaining
    factor = factors[np.argmax(factors * descending[:budget] <= 1 + 1e-12)]
    return np.minimum(factor * priority, 1)


def after_another_round(earlier: Array | float, probabilities: Array) -> Array:
    """The chance of being drawn in either round."""
    return np.minimum(earlier + (1 - earlier) * probabilities, 1)


def stratified(order: Array, key: Array, probabilities: Array) -> Array:
    """`order` regrouped into strata of similar `key`, and still random within each."""
    by_key = order[np.argsort(key[order], kind="stable")]
    stratum = np.empty(len(order))
    stratum[by_key] = np.cumsum(probabilities[by_key]) // LABELS_PER_STRATUM
    return order[np.argsort(stratum[order], kind="stable")]


def systematic(order: Array, probabilities: Array, budget: int, rng: np.random.Generator) -> Array:
    """Lay the chances end to end, and mark the rows under evenly spaced points."""
    selected = np.zeros(len(probabilities), dtype=bool)
    certain = probabilities[order] > 1 - 1e-9
    selected[order[certain]] = True
    if left := budget - certain.sum():
        ends = np.cumsum(probabilities[order[~certain]])
        points = (rng.random() + np.arange(left)) * ends[-1] / left
        selected[order[~certain][np.searchsorted(ends, points)]] = True
    return selected
