"""Splitting labeled rows into folds that keep each cluster whole."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.errors import InputError
from dippi_llm.study.design import Design


@dataclass(frozen=True)
class Folds:
    """A fold number, from zero, for each labeled row."""

    of_labeled: Array

    @cached_property
    def count(self) -> int:
        return int(self.of_labeled.max()) + 1

    @property
    def leave_one_out(self) -> bool:
        return self.count == len(self.of_labeled)

    @cached_property
    def by_size(self) -> list[Array]:
        """The folds' rows, as one (folds, size) array for each size."""
        sizes = np.bincount(self.of_labeled)[self.of_labeled]
        order = np.argsort(self.of_labeled, kind="stable")
        return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]

    def totals_without(self, values: Array) -> Array:
        """The total over labeled rows without each fold, and last the total of all."""
        own = np.zeros((self.count + 1, *values.shape[1:]))
        if self.leave_one_out:
            own[self.of_labeled] = values
        else:
            np.add.at(own, self.of_labeled, values)
        return values.sum(axis=0) - own

    def of_rows(self, design: Design) -> Array:
        """Each row's fold; `count` for a row that shares no cluster with a label."""
        units = np.arange(design.size) if design.clusters is None else design.clusters
        of_units = np.full(design.unit_count, self.count)
        of_units[units[design.labeled]] = self.of_labeled
        return of_units[units]


def make_folds(folds: Any, design: Design, seed: int, default: int) -> Folds:
    """From a count, from the user's own numbers, or `default` folds at most."""
    units = design.labeled_unit_count
    if folds is None:
        folds = min(default, units)
    if not isinstance(folds, Integral):
        return _given_folds(folds, design)
    if not 2 <= int(folds) <= units:
        kind = "rows" if design.clusters is None else "clusters"
        raise InputError(f"folds must lie between 2 and the {units} labeled {kind}; got {folds}.")
    of_units = np.random.default_rng(seed).permutation(units) % int(folds)
    return Folds(of_units[design.labeled_units])


def _given_folds(folds: Any, design: Design) -> Folds:
    numbers = np.asarray(folds)
    if numbers.shape != design.labeled.shape or pd.isna(numbers).any():
        raise InputError(
            f"folds must be a count, or one fold number for each of the {len(design.labeled)} "
            f"labeled rows; got {numbers.size} values."
        )
    distinct, codes = np.unique(numbers, return_inverse=True)
    if len(distinct) < 2:
        raise InputError("folds puts every labeled row in one fold. Use at least two.")
    if len(np.unique(design.labeled_units * len(distinct) + codes)) > design.labeled_unit_count:
        raise InputError(
            "folds splits a cluster, which would make the intervals too short. Give all rows of "
            "a cluster one fold number, or pass a count."
        )
    return Folds(codes)
