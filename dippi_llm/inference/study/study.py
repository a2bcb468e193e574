"""A study: the formula, family and design applied to a table, as checked arrays."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.families.base import Family
from dippi_llm.inference.families.glm import Glm, Linear
from dippi_llm.inference.learning.side import Side, read_side
from dippi_llm.inference.limits import ShareLimits
from dippi_llm.inference.sampling.columns import read_design
from dippi_llm.inference.sampling.design import Design
from dippi_llm.inference.sampling.drawing import with_balance_on
from dippi_llm.inference.study import identification
from dippi_llm.inference.study.across_rows import refuse_statistics_of
from dippi_llm.inference.study.formula import (
    ParsedFormula,
    annotated_variable,
    outcome_values,
    parse,
)
from dippi_llm.inference.study.outcome import (
    Outcome,
    classes_of,
    code_outcome,
    make_family,
)
from dippi_llm.inference.study.question import Question
from dippi_llm.inference.study.regressors import Regressors, expanded_variables
from dippi_llm.inference.study.scale import Scale
from dippi_llm.inference.study.table import Table, is_categorical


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

    @property
    def terms(self) -> list[str]:
        return self.family.terms(self.regressors.columns)

    @property
    def annotates_covariate(self) -> bool:
        return self.labels.name in self.regressors.frame

    @cached_property
    def labeled(self) -> tuple[Array, Array]:
        """x and y on the labeled rows."""
        return self.x[self.design.labeled], self.y[self.design.labeled]

    @cached_property
    def geometry(self) -> Array:
        """x, where θ has a coefficient for each of its columns and each outcome; otherwise ones."""
        if isinstance(self.family, Glm) or len(self.terms) == self.x.shape[1]:
            return self.x
        return np.ones((len(self.x), 1))

    @cached_property
    def share_limits(self) -> ShareLimits | None:
        """None unless every coefficient is a share."""
        x, outcome = self.labeled[0], self.outcome
        is_share = outcome.classes is not None or outcome.ends == (0, 1)
        if not (is_share and isinstance(self.family, Linear)):
            return None
        if not (((x == 0) | (x == 1)).all() and (x.sum(axis=1) == 1).all()):
            return None
        whole = np.tile(np.arange(x.shape[1]), self.y.shape[1])
        return ShareLimits.of(whole, add_up_to_one=outcome.classes is not None)

    @property
    def display_order(self) -> Array:
        """The terms' positions, with classes in the order that people expect."""
        classes = self.outcome.classes
        blocks = np.arange(len(self.terms)).reshape(len(classes or [0]), -1)
        return blocks[self.scale.display_order(classes) if classes else 0].ravel()

    @cached_property
    def known_labels(self) -> pd.Series:
        return self.labels.iloc[self.design.labeled]

    @cached_property
    def covariate_classes(self) -> list[Any] | None:
        """The classes of an annotated covariate; None if it is a quantity."""
        categorical = self.labels.name in self.regressors.categorical_variables()
        if categorical or self.labels.nunique() == 2:
            return classes_of(self.labels.dropna())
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
        )


def read_study(
    question: Question,
    table: Table,
    qs: Sequence[Distributions],
    cautions: list[str],
    withheld: Array | None = None,
) -> Study:
    """Build and check a study. Rows marked in `withheld` count as unlabeled."""
    parsed = parse(question.formula, table)
    annotated = annotated_variable(parsed, table, question.annotated)
    table = _with_usable_labels(table, annotated, withheld, cautions)
    design = read_design(question.design, table, annotated, cautions)
    if qs and len(qs[0]) == len(table):
        design = with_balance_on(qs[0], design)
    labels, labeled = table.column(annotated), design.labeled

    columns = {
        name: labels if name == annotated else table.complete_column(name, "the formula")
        for name in parsed.variables
    }
    if annotated in parsed.covariates:
        columns[annotated] = _with_placeholders(labels, labeled)
    left, frame = (
        pd.DataFrame({name: columns[name] for name in side}, index=labels.index, copy=False)
        for side in (parsed.outcome_variables, parsed.covariates)
    )
    by = None
    if question.by is not None:
        if question.by == annotated:
            raise InputError(
                f"by= needs a column that is known on every row. Put {annotated!r} on the right "
                "side of the formula instead."
            )
        by = table.complete_column(question.by, "by=").astype("category")
        identification.check_categories(by, labeled, cautions)
    # Checked first, since a column of free text would make x enormous.
    for name in expanded_variables(parsed.terms, frame):
        identification.check_categories(frame[name], labeled, cautions)
    if design.unlabeled.any():
        terms, side = (parsed.terms, frame) if annotated in frame else (parsed.outcome, left)
        refuse_statistics_of(annotated, terms, side.iloc[labeled])
    regressors, x = Regressors.build(parsed, frame, by)
    table.check_finite(x, regressors.columns)

    known = slice(None) if annotated in parsed.covariates else labeled
    values = outcome_values(parsed, left.iloc[known])
    identification.check_label_count(len(labeled), x.shape[1], [])
    is_comparison = values.name not in left and bool(re.search(r"[=<>]|isin", str(values.name)))
    scale = Scale(qs if values.name == annotated else (), is_comparison)
    outcome = code_outcome(values, question.family, question.reference, scale)
    y = np.zeros((len(table), outcome.values.shape[1]))
    y[known] = outcome.values
    table.check_finite(y, [str(values.name)] * y.shape[1])

    identification.check_columns(x, regressors.columns, design)
    family = make_family(
        question.family, outcome, regressors, x[labeled], y[labeled], design.label_weights
    )
    known_columns = [
        question.design.weights,
        question.design.strata,
        question.design.label_strata,
        *parsed.outcome_variables,
    ]
    offered = [name for name in known_columns if name not in (None, annotated)]
    extras = read_side(table, design, question.auxiliary, question.text, offered)
    study = Study(family, design, regressors, outcome, x, y, labels, parsed, extras, scale)
    identification.check_label_count(
        len(labeled), x.shape[1] if question.family == "shares" else len(study.terms), cautions
    )
    return study


def _with_usable_labels(
    table: Table, name: str, withheld: Array | None, cautions: list[str]
) -> Table:
    labels = table.column(name)
    if withheld is not None and (shown := np.flatnonzero(withheld & labels.notna())).size:
        cautions.append(
            f"The prompt shows {table.describe_rows(shown)} to the model as examples. Their labels "
            "were kept out of the correction, and they count as unlabeled."
        )
        table = table.with_column(name, labels.mask(withheld))
    if table.column(name).isna().all():
        raise InputError(
            f"No row has a label in {name!r}. Have people label a random sample of the rows; "
            "without that, nothing can correct the LLM."
        )
    return table


def _with_placeholders(labels: pd.Series, labeled: Array) -> pd.Series:
    """An annotated covariate with labels repeated into its gaps, so that x can be built."""
    if is_categorical(labels):
        classes_of(labels.dropna())
    sources = np.resize(labeled, len(labels))
    sources[labeled] = labeled
    filled = labels.iloc[sources].reset_index(drop=True)
    return filled if is_categorical(filled) else filled.astype(float)
