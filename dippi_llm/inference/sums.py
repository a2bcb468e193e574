"""An outcome such as I(a - b) whose variables were labeled on different rows.

A linear model's coefficients add up as the outcome does. So each variable is estimated from all of
its own labels, and the estimates are added with the covariance that shared rows give them.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from dippi_llm.arrays import (
    Array,
    cross,
    dummies,
)
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.tilting import Mistakes, OtherLabel
from dippi_llm.study.design import Design
from dippi_llm.study.prepare import PreparedStudy

_ORIGIN = "dippi_origin"
_ROWS_TRIED = 200


def summands(prepared: PreparedStudy) -> list[PreparedStudy]:
    """A study for each variable, with the others held fixed; or just the study as it is."""
    formula, table, names = prepared.spec.formula, prepared.table, prepared.annotated
    if len(names) == 1 or not prepared.spec.is_linear or prepared.annotated_covariates:
        return [prepared]
    labels = {name: table.column(name).dropna() for name in names}
    share_rows = all(one.index.equals(labels[names[0]].index) for one in labels.values())
    if share_rows or any(one.empty for one in labels.values()):
        return [prepared]

    def repeated(name: str, picks: Array) -> pd.Series:
        return labels[name].iloc[picks % len(labels[name])].reset_index(drop=True)

    rng, size = np.random.default_rng(0), len(table)
    fixed = {name: repeated(name, np.zeros(size, dtype=int)) for name in names}
    held = pd.DataFrame({name: table.column(name) for name in formula.outcome_variables} | fixed)
    tried = held.iloc[rng.integers(size, size=_ROWS_TRIED)].reset_index(drop=True)
    varied = {name: repeated(name, rng.integers(size, size=_ROWS_TRIED)) for name in names}
    origin, whole, *singly = (
        formula.outcome_values(tried.assign(**changed)).to_numpy()
        for changed in ({}, varied, *({name: varied[name]} for name in names))
    )
    if not np.allclose(whole - origin, np.sum(singly - origin, axis=0), 0, 1e-9 * np.ptp(whole)):
        return [prepared]

    table = table.with_column(_ORIGIN, formula.outcome_values(held))
    studies: list[PreparedStudy] = []
    for name in names:
        own = table
        for other in set(names) - {name}:
            own = own.with_column(other, fixed[other])
        # The value with every variable held fixed is counted once.
        own_formula = formula.with_outcome_less(_ORIGIN) if studies else formula
        spec = replace(prepared.spec, formula=own_formula, annotated=(name,))
        studies.append(replace(prepared, spec=spec, table=own))
    return studies


def added(estimates: Sequence[Estimate], designs: Sequence[Design]) -> Estimate:
    if len(estimates) == 1:
        return replace(estimates[0], parts=None)
    first, smalls = estimates[0], [one.small_sample for one in estimates if one.small_sample]
    shared = np.zeros_like(first.cov)
    for one, other in combinations(zip(estimates, designs, strict=True), 2):
        between = _covariance(*one, *other)
        shared += between + between.T
    units = np.concatenate([design.units_with_labels for design in designs])
    units = np.unique(units, return_inverse=True)[1]
    influence = np.zeros((units.max() + 1, len(first.params)))
    np.add.at(influence, units, np.vstack([small.influence for small in smalls]))
    small = replace(
        smalls[0],
        cov=np.sum([small.cov for small in smalls], axis=0) + shared,
        influence=influence,
        max_df=max(small.max_df for small in smalls),
        labels=min((small.labels for small in smalls), key=["amounts", "ratings", "classes"].index),
    )

    shifts = [one.extrapolation for one in estimates if one.extrapolation is not None]

    def stacked(arrays: list[Array | None]) -> Array | None:
        given = [one for one in arrays if one is not None]
        return np.vstack(given) if given else None

    return Estimate(
        np.sum([one.params for one in estimates], axis=0),
        np.sum([one.cov for one in estimates], axis=0) + shared,
        small,
        mistakes=_all_mistakes([one.mistakes for one in estimates if one.mistakes]),
        directions_without_se=stacked([one.directions_without_se for one in estimates]),
        empty=stacked([one.empty for one in estimates]),
        extrapolation=None if not shifts else np.sum(shifts, axis=0),
        ablations={
            name: np.sum([one.ablations.get(name, 0 * shared) for one in estimates], axis=0)
            for name in first.ablations
        },
    )


def _covariance(one: Estimate, design: Design, other: Estimate, others_design: Design) -> Array:
    assert one.parts is not None and other.parts is not None
    _, here, there = np.intersect1d(one.parts[0], other.parts[0], return_indices=True)
    shared = cross(one.parts[1][here], other.parts[1][there])
    if not design.corpus_is_target:
        return shared
    if not len(here) or design.unit_count != others_design.unit_count:
        return 0 * shared
    # In a given corpus, two draws go together only as far as they overlap more than by chance.
    first, second = (len(d.units_with_labels) / d.unit_count for d in (design, others_design))
    both = len(here) / design.unit_count
    return shared * max(1 - first * second / both, 0) / np.sqrt((1 - first) * (1 - second))


def _all_mistakes(each: Sequence[Mistakes]) -> Mistakes:
    """Each variable's labeled rows, one after the other."""
    ends, others = np.cumsum([0, *(len(one.others[0].probability) for one in each)]), []
    for one, start, end in zip(each, ends, ends[1:], strict=False):
        placed = dummies(np.arange(start, end), ends[-1]).T.tocsr()
        others += [OtherLabel(placed @ x.probability, placed @ x.left, x.right) for x in one.others]
    return Mistakes(others)
