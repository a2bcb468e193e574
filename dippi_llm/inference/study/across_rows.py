"""Refusing terms that compute a statistic of the annotated variable, such as scale(y).

That statistic would come from the labeled rows alone, unweighted and without its uncertainty.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.parser.types import Factor, Term

from dippi_llm.errors import InputError
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.study import formula
from dippi_llm.inference.study.table import is_categorical

# The curve that these span is the same wherever their basis is centred.
_BASES = re.compile(r"(poly|bs|cr|cs|cc)\(")
_ROW_BY_ROW = {"I", "C", "log", "exp", "abs", "isin", "Treatment", "offset"}


def refuse_statistics_of(name: str, terms: Any, labeled: pd.DataFrame) -> None:
    """A term passes if a row's value stays the same when the other rows change."""
    for factor in formula.factors_of(terms):
        calls = set(re.findall(r"(\w+)\(", factor.expr))
        if calls <= _ROW_BY_ROW or _BASES.match(factor.expr):
            continue
        if name in formula.names_of(factor, labeled) and _reads_other_rows(factor, name, labeled):
            raise InputError(
                f"{formula.shown(factor)!r} depends on the other rows' {name!r}, which most rows "
                "lack, so its interval would be wrong. Write fixed numbers in its place, as in "
                f"I({name} > 3) or I(({name} - 3.2) / 1.1); '{name} ~ 1' estimates the mean, and "
                "with family=Quantile(0.5) the median."
            )


def _reads_other_rows(factor: Factor, name: str, labeled: pd.DataFrame) -> bool:
    def values_on(rows: Array) -> Array:
        part = labeled.iloc[rows].reset_index(drop=True)
        return np.asarray(formula.evaluate(Formula([Term([factor])]), part), dtype=float)

    column = labeled[name]
    order = np.argsort(np.asarray(column.cat.codes if is_categorical(column) else column))
    usual, middle = values_on(order), len(order) // 2
    for part in (slice(middle), slice(middle, None)):
        moved = values_on(order[part])
        # A part may lack a category, and then has fewer columns.
        if moved.shape == usual[part].shape and not np.allclose(moved, usual[part], 1e-9, 0, True):
            return True
    return False
