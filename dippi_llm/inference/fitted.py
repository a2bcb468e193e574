"""The numbers behind a `Result`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dippi_llm.arrays import (
    Array,
    dense,
    dummies,
)
from dippi_llm.errors import InputError
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.postestimation.contrasts import Hypotheses, read_hypotheses, slopes
from dippi_llm.inference.postestimation.delta_method import (
    Function,
    Smooth,
    affine,
    composed,
    steps_for,
    tangent,
)
from dippi_llm.inference.postestimation.multiplicity import Multiplicity
from dippi_llm.study.study import Study


def delivered_variances(estimate: Estimate, alpha: float) -> Array:
    """The variances whose normal intervals would be as wide as the estimate's own."""
    return (np.ptp(estimate.interval(alpha), axis=0) / (2 * ndtri(1 - alpha / 2))) ** 2


def evenness(probabilities: Array) -> float:
    """The share of uniform labels' degrees of freedom that labels with these probabilities keep."""
    return float(np.mean(probabilities**-2.0) ** 2 / np.mean(probabilities**-4.0))


def label_multiple(ratio: Array, allowance: Array, rate: Array | float, units: float) -> Array:
    """How many times as many labels, alone, would give an interval of a certain width.

    That width, squared, is `ratio` times the present labels' normal interval's, and their own
    interval's is `allowance` times it. The allowance fades as more rows or clusters get labels;
    the share `units` of them has some now. `rate` is the share of a corpus that is labeled, and
    zero for a population.
    """
    low, high = 0 * ratio + units, 0 * ratio + 1
    for _ in range(50):
        middle = (low + high) / 2
        inverse = rate + (1 - rate) * ratio / allowance**middle
        low, high = np.where(inverse > middle, [middle, high], [low, middle])
    return 1 / inverse


@dataclass(frozen=True)
class TermLayout:
    """The terms of a derived result. A null of NaN means no test."""

    terms: list[str]
    groups: list[str]
    display_order: Array
    nulls: Array
    comparable: Sequence[Array] = ()

    @classmethod
    def plain(cls, terms: list[str], nulls: Array) -> "TermLayout":
        return cls(terms, [], np.arange(len(terms)), nulls)


@dataclass(frozen=True)
class Fitted:
    terms: list[str]
    estimate: Estimate
    classical: Estimate
    labels: pd.Series
    study: Study
    # What follows a term's name in each subgroup.
    groups: list[str]
    display_order: Array
    nulls: Array
    are_coefficients: bool = True
    # Whether the outcome's variables have rows of their own, and `study` is the first's.
    is_sum_of_fits: bool = False
    # The covariance from as many labels alone, had they been drawn with equal probabilities.
    uniform: Estimate | None = None
    evenness: float = 1.0
    # For each term, what tables say beside it, or nothing.
    marks: Sequence[str] = ()

    # The rest is for terms that were derived from the coefficients.
    of_coefficients: Function = np.asarray
    # By the name of an estimate above, the function to which that is the tangent.
    smooth: Mapping[str, Smooth] = field(default_factory=dict)
    comparable: Sequence[Array] = ()
    adjustment: str | None = None
    notes: tuple[str, ...] = ()

    def interval(self, alpha: float, alternative: str) -> tuple[Array, Array]:
        level = self._multiplicity[alternative == "two-sided"].level(alpha)
        return self.smooth.get("estimate", self.estimate).interval(level, alternative)

    def pvalues(self, alternative: str) -> Array:
        plain = self.smooth.get("estimate", self.estimate).pvalues(self.nulls, alternative)
        return self._multiplicity[alternative == "two-sided"].pvalues(plain)

    def joint_test(self, spec: Any) -> tuple[float, int, float]:
        chosen = slopes(self.terms) & ~self.estimate.lacks_se
        if isinstance(spec, str) and spec not in self.terms and self.columns_of(spec).any():
            spec, chosen = None, self.columns_of(spec)
        if spec is None:
            places = np.flatnonzero(chosen)
            # Of many differences, one for each later term implies the rest.
            later = (self.estimate.in_terms_of[1][places] > 0).indices
            places = places[np.sort(np.unique(later, return_index=True)[1])]
            weights, nulls = dense(dummies(places, len(chosen))), self.nulls[places]
            if np.isnan(nulls).any():
                raise InputError("These terms have no null value. Test their differences().")
        else:
            hypotheses = read_hypotheses(spec, self.terms)
            weights, nulls = hypotheses.weights, hypotheses.nulls - hypotheses.constants
        values = affine(weights, 0.0, self.estimate.reported)
        return tangent(self.estimate, values, weights).joint_test(nulls)

    def effective_labels(self, ablation: Array | float = 0.0) -> Array:
        """For each term, the uniformly drawn labels in its subgroup whose interval is as short."""
        design, alpha = self.study.design, self.study.spec.alpha
        labels, rows = self.in_subgroups(design.labeled), self.in_subgroups(np.arange(design.size))
        # A corpus's variance goes with 1/labels − 1/rows, and is gone when all are labeled.
        rate = self.in_subgroups(design.answered.labeled) / rows * design.corpus_is_target
        if self.uniform is None or self.estimate.ties is not None:
            return np.full(len(self.terms), np.nan)
        ours, alone = (delivered_variances(one, alpha) for one in (self.estimate, self.classical))
        with np.errstate(all="ignore"):
            ratio = ours / self.uniform.standard_errors**2
            ratio *= np.maximum(1 + ablation / self.estimate.standard_errors**2, 1 / 4)
            allowance = (alone / self.classical.standard_errors**2) ** self.evenness
            units = design.labeled_unit_count / design.unit_count
            effective = labels * label_multiple(ratio, allowance, rate, units)
        has_meaning = (ratio > 0) & (allowance > 0) & (np.array(self.marks) == "")
        return np.where(has_meaning, np.minimum(effective, rows), np.nan)

    def credit(self) -> dict[str, Array]:
        added: dict[str, Array] = {}
        before = self.in_subgroups(self.study.design.labeled) * 1.0
        for name, cov in self.estimate.ablations.items():
            added.setdefault("labels", before)
            reached = self.effective_labels(cov.diagonal())
            added[name], before = reached - before, reached
        return added

    @property
    def is_mean_or_quantile(self) -> bool:
        """Whether the model is an intercept alone, on the outcome's own scale."""
        study = self.study
        is_on_scale = study.family.name.partition(" ")[0] in ("linear", "quantile")
        return is_on_scale and study.formula.is_a_mean

    def has_trivial_test(self) -> Array:
        """A mask of the shares, means and quantiles that would be tested against zero."""
        # For a difference such as I(a - b), zero is the question.
        is_of_one_variable = len(self.study.formula.outcome_variables) == 1
        if self.are_coefficients and self.is_mean_or_quantile and is_of_one_variable:
            return np.ones(len(self.terms), bool)
        if (limits := self.estimate.limits) is None:
            return np.zeros(len(self.terms), bool)
        return limits.are_shares() & (self.nulls == 0)

    def columns_of(self, name: str) -> Array:
        """A mask of the coefficients that come from a variable or a term of the formula."""
        regressors = self.study.regressors
        columns = np.tile(regressors.columns_of(name), len(regressors.groups))
        if not self.are_coefficients:
            return np.zeros(len(self.terms), dtype=bool)
        return self.study.terms_from(columns)

    @cached_property
    def group_of_terms(self) -> Array:
        """Each term's place in `groups`. One subgroup's suffix may end another's."""
        places = {end: place for place, end in enumerate(self.groups)}

        def group_of(term: str) -> int:
            longest_first = (term[bar.start() :] for bar in re.finditer(r" \|(?= )", term))
            return next((places[end] for end in longest_first if end in places), 0)

        return np.array([group_of(term) for term in self.terms])

    def in_subgroups(self, rows: Array) -> Array:
        """For each term, how many of the rows at these positions are in its subgroup."""
        by = self.study.regressors.by
        if by is None or self.groups != self.study.regressors.groups:
            return np.full(len(self.terms), len(rows))
        counts = np.bincount(by.cat.codes.to_numpy()[rows], minlength=len(self.groups))
        return counts[self.group_of_terms]

    def comparable_subgroups(self) -> list[Array]:
        """For each term, its places in the subgroups."""
        count = len(self.groups)
        if count < 2:
            return []
        return list(np.argsort(self.group_of_terms, kind="stable").reshape(count, -1).T)

    def comparable_terms(self) -> list[Array]:
        """For each subgroup, the places of terms that are of one kind, as shares are."""
        if not self.are_coefficients:
            return list(self.comparable)
        x = self.study.labeled[0]
        are_cells = len(self.terms) == x.shape[1] and bool(
            np.isin(x, [0, 1]).all() and (x.sum(axis=1) <= 1).all()
        )
        are_of_one_kind = are_cells or self.study.family.terms_are_comparable
        if not are_of_one_kind or len(self.terms) == len(self.groups):
            return []
        order = self.display_order
        return [order[self.group_of_terms[order] == group] for group in range(len(self.groups))]

    @property
    def layout(self) -> TermLayout:
        return TermLayout(
            self.terms, self.groups, self.display_order, self.nulls, self.comparable_terms()
        )

    def labeled_only(self) -> "Fitted":
        own = self.smooth.get("classical") or self.smooth.get("estimate")
        smooth = {} if own is None else {"estimate": own}
        return replace(self, estimate=self.classical, smooth=smooth)

    def adjusted(self, method: str) -> "Fitted":
        return replace(self, adjustment=method)

    def noting(self, note: str) -> "Fitted":
        return replace(self, notes=(*self.notes, note))

    def combined(self, hypotheses: Hypotheses) -> "Fitted":
        weights, layout = hypotheses.weights, TermLayout.plain(hypotheses.names, hypotheses.nulls)
        function = partial(affine, weights, hypotheses.constants)
        if self.smooth:
            return self.through(function, layout)
        return self.linearised(function, layout, weights)

    def linearised(
        self, function: Function, layout: TermLayout, jacobian: Array | None = None
    ) -> "Fitted":
        """A function of the terms that is to be treated as linear. `jacobian` says that it is."""
        moved = {
            name: Smooth(estimate.whole, function).linear
            if jacobian is None
            else tangent(estimate, function(estimate.params), jacobian)
            for name, estimate in self.estimates().items()
        }
        return self.replaced(moved, function, layout)

    def through(self, function: Function, layout: TermLayout) -> "Fitted":
        """A function of the terms whose intervals follow its curve."""
        smooth = {
            name: self.smooth[name].then(function)
            if self.smooth
            else Smooth(estimate.whole, function)
            for name, estimate in self.estimates().items()
        }
        moved = {name: one.linear for name, one in smooth.items()}
        return replace(self.replaced(moved, function, layout), smooth=smooth)

    def estimates(self) -> dict[str, Estimate]:
        """By the name of its field, each distinct estimate that a derived result must carry."""
        named = {"estimate": self.estimate}
        if self.classical is not self.estimate:
            named["classical"] = self.classical
        if self.uniform is not None:
            # Taken at our own estimates, or `effective_labels` would compare unlike tangents.
            named["uniform"] = replace(self.uniform, params=self.estimate.params)
        return named

    def replaced(self, moved: dict[str, Any], function: Function, layout: TermLayout) -> "Fitted":
        """With new terms, which are `function` of these, and `estimates()` as they have moved."""
        params, marks = self.estimate.params, np.full(len(layout.terms), "", dtype=object)
        # A term takes the mark of any that it depends on. The steps differ, so none cancel.
        steps = steps_for(self.estimate) * np.sqrt(np.arange(len(params)) + 2)
        for mark in sorted(set(self.marks) - {""}, reverse=True):
            is_marked = np.array(self.marks) == mark
            with np.errstate(all="ignore"):
                up, down = (function(params + sign * steps * is_marked) for sign in (1, -1))
            marks[np.abs(up - down) > 0] = mark
        return replace(
            self,
            **{"classical": moved["estimate"]} | moved,
            **vars(layout),
            marks=marks.tolist(),
            are_coefficients=False,
            of_coefficients=partial(composed, function, self.of_coefficients),
            smooth={},
        )

    @cached_property
    def _multiplicity(self) -> dict[bool, Multiplicity]:
        return {both: Multiplicity(self.adjustment, self.estimate, both) for both in (False, True)}
