"""Building x, and checking that the labeled rows can determine its coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.errors import InputError, listing
from dippi_llm.study.annotated import with_placeholders
from dippi_llm.study.design import Design
from dippi_llm.study.fixed_effects import FixedEffects
from dippi_llm.study.formula import ParsedFormula, refuse_statistics_of
from dippi_llm.study.identification import (
    check_categories,
    check_columns,
    check_label_count,
    check_systems,
)
from dippi_llm.study.regressors import (
    PAIRWISE,
    PairRegressors,
    Regressors,
    by_columns,
    expanded_variables,
    read_subgroups,
    thin_subgroups,
)
from dippi_llm.study.spec import Question
from dippi_llm.study.table import Table

# In these a row of zeros in x has a score of zero, which is how a thin subgroup is left out.
_FAMILIES_WITH_THIN_SUBGROUPS = ("linear", "logistic", "multinomial", "poisson", "shares")


@dataclass(frozen=True)
class RightSide:
    regressors: Regressors
    x: Array
    absorbed: FixedEffects | None
    is_thin: Array


def columns_of(
    names: Sequence[str], table: Table, annotated: Sequence[str], labeled: Array | None
) -> pd.DataFrame:
    """With `labeled`, the annotated variables get placeholders in their gaps."""
    columns = {}
    for name in names:
        if name not in annotated:
            columns[name] = table.complete_column(name, "the formula")
        else:
            labels = table.column(name)
            columns[name] = labels if labeled is None else with_placeholders(labels, labeled)
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)


def read_right_side(
    question: Question,
    parsed: ParsedFormula,
    table: Table,
    annotated: Sequence[str],
    design: Design,
    cautions: list[str],
) -> RightSide:
    labeled, is_pairwise = design.labeled, question.family in PAIRWISE
    frame = columns_of(parsed.covariates, table, annotated, labeled)
    annotated_here = [name for name in annotated if name in frame]
    by = read_subgroups(by_columns(question.by), table, annotated)
    # Checked first, since a column of free text would make x enormous.
    for name in [] if is_pairwise else expanded_variables(parsed.terms, frame):
        check_categories(frame[name], labeled, cautions)
    if by is not None and len(by.cat.categories) > len(labeled):
        check_categories(by, labeled, cautions)
    for name in annotated_here if design.unlabeled.any() else ():
        refuse_statistics_of(name, parsed.terms, frame.iloc[labeled])
    regressors, x = (PairRegressors if is_pairwise else Regressors).build(parsed, frame, by)
    table.check_finite(x, [*regressors.columns, *["the offset"] * regressors.has_offset])
    if not regressors.columns:
        raise InputError("The formula has no term to estimate. Write one, as in 'y ~ x | state'.")

    width, thin = len(regressors.base_columns), np.zeros(len(regressors.groups), dtype=bool)
    if by is not None:
        if question.family in _FAMILIES_WITH_THIN_SUBGROUPS and not annotated_here:
            thin = thin_subgroups(by, labeled, width, cautions)
        check_categories(by.cat.remove_categories(by.cat.categories[thin]), labeled, cautions)
    is_thin = np.repeat(thin, width)
    used, names = np.flatnonzero(~is_thin), np.array(regressors.columns)[~is_thin].tolist()
    if thin.any():
        x[:, np.flatnonzero(is_thin)] = 0
    check_label_count(len(labeled), len(used), [])

    absorbed = None
    check_absorbing(question, parsed, annotated_here)
    if parsed.absorbed:
        absorbed = FixedEffects.read(parsed.absorbed, table, by, design)
        x[:, used] = absorbed.covariates_within(x[:, used], names)
    if is_pairwise:
        check_systems(x, names, design, cautions)
        # Strengths are known only against each other, so one of them is not free.
        used = used[used % width > 0]
    if question.family != "win-rate":
        names = np.array(regressors.columns)[used].tolist()
        check_columns(x if len(used) == x.shape[1] else x[:, used], names, design)
    return RightSide(regressors, x, absorbed, is_thin)


def check_absorbing(
    question: Question, parsed: ParsedFormula, annotated_covariates: list[str]
) -> None:
    if not parsed.absorbed:
        return
    instead = "Write the effects as terms, as in 'y ~ x + C(state)'"
    if question.family != "linear":
        raise InputError(f"Fixed effects after '|' are for the linear family. {instead}.")
    if annotated_covariates:
        raise InputError(
            f"Fixed effects after '|' need covariates that are known on every row, and "
            f"{listing(annotated_covariates)} is not. {instead}."
        )
