"""The formula's right side as a matrix."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.study import formula
from dippi_llm.inference.study.formula import ParsedFormula, level_name
from dippi_llm.inference.study.table import is_categorical


@dataclass(frozen=True)
class Regressors:
    """Builds x: the formula's columns, in one block for each subgroup if there are subgroups."""

    spec: ModelSpec
    frame: pd.DataFrame
    by: pd.Series | None

    @classmethod
    def build(
        cls, parsed: ParsedFormula, frame: pd.DataFrame, by: pd.Series | None
    ) -> tuple["Regressors", Array]:
        matrix = formula.evaluate(parsed.terms, frame)
        regressors = cls(matrix.model_spec, frame, by)
        return regressors, regressors._in_blocks(matrix)

    @property
    def base_columns(self) -> list[str]:
        return [formula.shown(name) for name in self.spec.column_names]

    @property
    def groups(self) -> list[str]:
        """What follows a term's name in each subgroup."""
        if self.by is None:
            return [""]
        return [f" | {self.by.name}={level_name(level)}" for level in self.by.cat.categories]

    @property
    def columns(self) -> list[str]:
        return [column + group for group in self.groups for column in self.base_columns]

    def categorical_variables(self) -> list[str]:
        """The variables that hold classes: words, and numbers in C()."""
        expanded = expanded_variables(self.spec.formula, self.frame)
        return [name for name in self.frame if name in expanded or is_categorical(self.frame[name])]

    def plain_variables(self) -> set[str]:
        """The variables that no function is applied to."""
        calculated = [f for f in formula.factors_of(self.spec.formula) if f.expr not in self.frame]
        return set(self.frame).difference(*(formula.names_of(f, self.frame) for f in calculated))

    def columns_of(self, name: str) -> Array:
        """A mask of the base columns that come from a variable, or from a term such as "a:b"."""
        mask = np.zeros(len(self.base_columns), dtype=bool)
        for term, places in self.spec.term_indices.items():
            variables = {n for factor in term.factors for n in formula.names_of(factor, self.frame)}
            mask[places] = name in variables or name == formula.shown(term)
        return mask

    def columns_without(self, name: str) -> Array:
        """A mask of the columns of x that do not depend on the variable `name`."""
        return np.tile(~self.columns_of(name), len(self.groups))

    def with_values(self, name: str, values: Any) -> Array:
        """x as it would be if the variable `name` had these values."""
        column = pd.Series(values, index=self.frame.index, dtype=self.frame[name].dtype)
        return self._in_blocks(formula.evaluate(self.spec, self.frame.assign(**{name: column})))

    def take(self, rows: Array) -> "Regressors":
        by = None if self.by is None else self.by.iloc[rows]
        return replace(self, frame=self.frame.iloc[rows], by=by)

    def _in_blocks(self, matrix: Any) -> Array:
        x = np.asarray(matrix, dtype=float)
        if self.by is None:
            return x
        blocks = np.zeros((len(x), len(self.groups), x.shape[1]))
        blocks[np.arange(len(x)), self.by.cat.codes] = x
        return blocks.reshape(len(x), -1)


def expanded_variables(terms: Any, frame: pd.DataFrame) -> list[str]:
    """The variables that get a coefficient for each of their values."""
    factors = formula.factors_of(terms)
    return [
        str(name)
        for name, values in frame.items()
        if any(
            formula.is_expanded(factor, str(name))
            and (factor.expr != name or values.dtype.kind == "M" or is_categorical(values))
            for factor in factors
        )
    ]
