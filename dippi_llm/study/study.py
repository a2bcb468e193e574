"""A study: the formula, family and design applied to a table, as checked arrays."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.distributions import Distributions
from dippi_llm.families.base import Family
from dippi_llm.families.glm import Linear, Multinomial, Shares
from dippi_llm.families.limits import ShareLimits
from dippi_llm.families.pairwise import WinRate
from dippi_llm.study.annotated import with_usable_labels
from dippi_llm.study.auxiliary import Side, read_side
from dippi_llm.study.design import Design, read_design
from dippi_llm.study.fixed_effects import FixedEffects
from dippi_llm.study.formula import (
    ParsedFormula,
    outcome_values,
    parse,
    refuse_statistics_of,
)
from dippi_llm.study.identification import check_label_count
from dippi_llm.study.outcome import (
    Outcome,
    classes_of,
    code_outcome,
    make_family,
)
from dippi_llm.study.regressors import PAIRWISE, Regressors, first_wins
from dippi_llm.study.right_side import columns_of, read_right_side
from dippi_llm.study.sampling import with_balance_on
from dippi_llm.study.spec import Question
from dippi_llm.study.table import Table
from dippi_llm.study.variables import Scale


@dataclass(frozen=True)
class Study:
    """`x`, `y` and `labels` cover all rows.

    On unlabeled rows, what depends on the annotated variable is a placeholder in `x` or `y`, and
    missing in `labels`.
    """

    family: Family
    design: Design
    regressors: Regressors
    outcome: Outcome
    x: Array
    y: Array
    labels: pd.Series
    parsed: ParsedFormula
    side: Side
    scale: Scale
    # The annotated variables after the first, labeled on the same rows.
    further_labels: Mapping[str, pd.Series]
    # With fixed effects, x is demeaned, and y is `outcome.values` less the levels' effects.
    absorbed: FixedEffects | None
    # The columns of subgroups that have too few labels. They are zero in x.
    is_thin: Array

    @cached_property
    def terms(self) -> list[str]:
        return self.family.terms(self.regressors.columns)

    @property
    def annotated(self) -> dict[str, pd.Series]:
        return {str(self.labels.name): self.labels, **self.further_labels}

    @property
    def annotated_covariates(self) -> list[str]:
        return [name for name in self.annotated if name in self.regressors.frame]

    @property
    def annotates_covariate(self) -> bool:
        return bool(self.annotated_covariates)

    @property
    def annotates_outcome(self) -> bool:
        return self.labels.name in self.parsed.outcome_variables

    @property
    def known_columns(self) -> Array:
        """A mask of the columns of x that no label goes into."""
        masks = [self.regressors.columns_without(name) for name in self.annotated_covariates]
        return np.logical_and.reduce([np.ones(self.x.shape[1], dtype=bool), *masks])

    @cached_property
    def labeled(self) -> tuple[Array, Array]:
        """x and y on the labeled rows."""
        return self.x[self.design.labeled], self.y[self.design.labeled]

    @property
    def free_columns(self) -> int:
        return int(np.sum(~self.is_thin))

    @cached_property
    def geometry(self) -> Array:
        return self.family.geometry(self.x, len(self.terms))

    def terms_from(self, columns: Array) -> Array:
        """A mask of the terms that come from the regressors' columns in a mask."""
        names = self.regressors.columns
        marked = [name + "\0" * bool(one) for name, one in zip(names, columns, strict=True)]
        if self.terms == names:
            return np.asarray(columns, dtype=bool)
        return np.array(["\0" in term for term in self.family.terms(marked)])

    @cached_property
    def is_left_empty(self) -> Array:
        """A mask of the thin subgroups' terms."""
        return (
            self.terms_from(self.is_thin) if self.is_thin.any() else np.zeros(len(self.terms), bool)
        )

    @cached_property
    def share_limits(self) -> ShareLimits | None:
        """None unless every coefficient is a share."""
        x, outcome = self.labeled[0], self.outcome
        are_means = (
            isinstance(self.family, Linear)
            and self.absorbed is None
            and ((x == 0) | (x == 1)).all()
            and (x.sum(axis=1) <= 1).all()
        )
        if are_means and outcome.classes is not None and not outcome.are_codes:
            whole = np.tile(np.arange(x.shape[1]), self.y.shape[1])
            return ShareLimits.of(whole, add_up_to_one=True)
        if isinstance(self.family, WinRate) or (
            are_means and (outcome.are_codes or outcome.ends == (0, 1))
        ):
            return ShareLimits.of(np.arange(len(self.terms)), add_up_to_one=False)
        return None

    @property
    def display_order(self) -> Array:
        """The terms' positions, with classes in the order that people expect."""
        classes, places = self.outcome.classes, np.arange(len(self.terms))
        if not classes or not isinstance(self.family, Shares | Multinomial):
            return places
        return places.reshape(len(classes), -1)[self.scale.display_order(classes)].ravel()

    @cached_property
    def known_labels(self) -> pd.Series:
        return self.labels.iloc[self.design.labeled]

    @cached_property
    def covariate_classes(self) -> list[Any] | None:
        return self.classes_of_covariate(str(self.labels.name))

    def classes_of_covariate(self, name: str) -> list[Any] | None:
        """The classes of an annotated covariate; None if it is a quantity."""
        labels = self.annotated[name]
        if name in self.regressors.categorical_variables() or labels.nunique() == 2:
            return classes_of(labels.dropna())
        return None

    def with_labeled(self, labeled: Array) -> "Study":
        return replace(self, design=self.design.with_labeled(labeled))

    def labeled_alone(self) -> "Study":
        x, y = self.labeled
        return replace(
            self,
            design=self.design.labeled_alone(),
            regressors=self.regressors.take(self.design.labeled),
            x=x,
            y=y,
            labels=self.known_labels,
            side=self.side.take(self.design.labeled),
            further_labels={n: v.iloc[self.design.labeled] for n, v in self.further_labels.items()},
            absorbed=None,
        )


def read_study(
    question: Question,
    table: Table,
    qs: Sequence[Distributions],
    cautions: list[str],
    withheld: Array | None = None,
) -> Study:
    """Build and check a study. Rows marked in `withheld` count as unlabeled."""
    parsed, annotated = parse(question.formula, table), question.annotated_in(table)
    table = with_usable_labels(table, annotated, withheld, cautions)
    design = read_design(question.design, table, annotated[0], cautions)
    if qs and len(qs[0]) == len(table):
        design = with_balance_on(qs[0], design)
    labeled = design.labeled
    right = read_right_side(question, parsed, table, annotated, design, cautions)
    x, regressors = right.x, right.regressors

    left = columns_of(parsed.outcome_variables, table, annotated, None)
    known = labeled if set(annotated) & set(left) else slice(None)
    for name in set(annotated) & set(left) if design.unlabeled.any() else ():
        refuse_statistics_of(name, parsed.outcome, left.iloc[labeled])
    values = outcome_values(parsed, left.iloc[known])
    if question.family in PAIRWISE:
        values = first_wins(values, regressors.frame.iloc[known])
    is_comparison = values.name not in left and bool(re.search(r"[=<>]|isin", str(values.name)))
    scale = Scale(qs if values.name in annotated else (), is_comparison)
    outcome = code_outcome(values, question.family, question.reference, scale)
    y = np.zeros((len(table), outcome.values.shape[1]))
    y[known] = outcome.values
    table.check_finite(y, [str(values.name)] * y.shape[1])
    if right.absorbed is not None:
        y[labeled] = right.absorbed.removed_from(y[labeled], x[labeled])[0]

    family = make_family(
        question.family, outcome, regressors, x[labeled], y[labeled], design.label_weights
    )
    columns = question.design
    known_columns = [columns.weights, columns.strata, columns.label_strata, *left]
    offered = [name for name in known_columns if name is not None and name not in annotated]
    study = Study(
        family,
        design,
        regressors,
        outcome,
        x,
        y,
        table.column(annotated[0]),
        parsed,
        read_side(table, design, question.auxiliary, question.text, offered),
        scale,
        {name: table.column(name) for name in annotated[1:]},
        right.absorbed,
        right.is_thin,
    )
    # Each class's share, and each system's win rate, is a mean of its own.
    has_means = question.family in ("shares", "win-rate")
    count = study.free_columns if has_means else np.sum(~study.is_left_empty)
    check_label_count(len(labeled), int(count), cautions)
    return study
