"""One more round of labels: the chances that it gives each row, and the draw."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from dippi_llm.arrays import Array
from dippi_llm.labeling.priority import Priority
from dippi_llm.study.sampling import chances_for, stratified, systematic

# This part of a round follows the priority as it stands. The rest makes up for earlier rounds.
_PLAIN_PART = 0.1
# Chances come in 256 grades, so that a round's fit in a byte a row.
_GRADES_PER_HALVING = 16
_ALIKE_IN_A_CLUSTER = 0.3


@dataclass(frozen=True)
class Draw:
    """`rows` are in random order, so that any first part of them is a random sample too.

    `chances` covers all rows. For one that was no longer open, it is what it would have been.
    """

    rows: Array
    chances: Array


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
    return Draw(rows[np.argsort(turn[clusters[rows]], kind="stable")], drawn.chances[clusters])


def _draw_units(
    wanted: Array,
    key: Array,
    so_far: Array,
    is_open: Array,
    budget: int,
    rng: np.random.Generator,
) -> Draw:
    needs = _shortfall(wanted, so_far, is_open, budget) if so_far.any() else wanted
    grades = np.minimum(np.rint(-np.log2(needs / needs.max()) * _GRADES_PER_HALVING), 255)
    chances = chances_for(np.exp2(-grades / _GRADES_PER_HALVING), is_open, budget)
    order = stratified(rng.permutation(len(key)), key, chances * is_open)
    selected = systematic(order[is_open[order]], chances, budget, rng)
    return Draw(rng.permutation(np.flatnonzero(selected)), chances)


def _shortfall(wanted: Array, so_far: Array, is_open: Array, budget: int) -> Array:
    """The chances that bring those of all rounds together nearest to a multiple of `wanted`."""
    wanted, left = wanted / wanted[is_open].sum(), np.maximum(1 - so_far, 1e-9)

    def chances(log_total: float, rows: Array | slice) -> Array:
        return np.clip(1 - (1 - np.exp(log_total) * wanted[rows]) / left[rows], 0, 1)

    rows, goal = np.flatnonzero(is_open), (1 - _PLAIN_PART) * budget
    ends = np.log(goal) - 30, np.log(2 / wanted[rows].min())
    log_total = brentq(lambda one: chances(one, rows).sum() - goal, *ends, xtol=1e-3)
    return chances(log_total, slice(None)) + _PLAIN_PART * budget * wanted
