"""The formula's right side as a matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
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
    # Of one column, or of tuples when its name is a tuple of several.
    by: pd.Series | None
    # Fixed effects take the intercept's place.
    drops_intercept: bool = False

    @classmethod
    def build(
        cls, parsed: ParsedFormula, frame: pd.DataFrame, by: pd.Series | None
    ) -> tuple["Regressors", Array]:
        matrix = formula.evaluate(parsed.terms, frame)
        regressors = cls(matrix.model_spec, frame, by, bool(parsed.absorbed))
        return regressors, regressors._in_blocks(*regressors._split(matrix))

    @cached_property
    def _is_offset(self) -> Array:
        return np.array([name.startswith("offset(") for name in self.spec.column_names])

    @cached_property
    def _is_free(self) -> Array:
        is_dropped = [self.drops_intercept and n == "Intercept" for n in self.spec.column_names]
        return ~self._is_offset & ~np.array(is_dropped)

    @property
    def has_offset(self) -> bool:
        """If so, x ends in the offset, which is none of the `columns`."""
        return bool(self._is_offset.any())

    @property
    def base_columns(self) -> list[str]:
        return [formula.shown(name) for name in compress(self.spec.column_names, self._is_free)]

    @cached_property
    def groups(self) -> list[str]:
        """What follows a term's name in each subgroup."""
        if self.by is None:
            return [""]
        names, levels = self.by.name, self.by.cat.categories.tolist()
        if not isinstance(names, tuple):
            names, levels = (names,), [(level,) for level in levels]
        return [
            " | " + ", ".join(f"{n}={level_name(v)}" for n, v in zip(names, level, strict=True))
            for level in levels
        ]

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
        mask = np.zeros(len(self.spec.column_names), dtype=bool)
        for term, places in self.spec.term_indices.items():
            variables = {n for factor in term.factors for n in formula.names_of(factor, self.frame)}
            mask[places] = name in variables or name == formula.shown(term)
        return mask[self._is_free]

    def columns_without(self, name: str) -> Array:
        """A mask of the columns of x that do not depend on the variable `name`."""
        mask = np.tile(~self.columns_of(name), len(self.groups))
        return np.append(mask, name not in self.offset_variables()) if self.has_offset else mask

    def offset_variables(self) -> set[str]:
        offsets = [f for f in formula.factors_of(self.spec.formula) if f.expr.startswith("offset(")]
        return {name for factor in offsets for name in formula.names_of(factor, self.frame)}

    def with_values(self, name: str, values: Any) -> Array:
        """x as it would be if the variable `name` had these values."""
        return self.with_columns({name: values})

    def with_columns(self, values: Mapping[str, Any]) -> Array:
        frame = self.frame
        changed = {n: pd.Series(v, frame.index, frame[n].dtype) for n, v in values.items()}
        return self._in_blocks(*self._base_matrix(frame.assign(**changed)))

    def take(self, rows: Array) -> "Regressors":
        by = None if self.by is None else self.by.iloc[rows]
        return replace(self, frame=self.frame.iloc[rows], by=by)

    def _base_matrix(self, frame: pd.DataFrame) -> tuple[Array, Array | None]:
        return self._split(formula.evaluate(self.spec, frame))

    def _split(self, matrix: Any) -> tuple[Array, Array | None]:
        x = np.asarray(matrix, dtype=float)
        offset = x[:, self._is_offset].sum(axis=1) if self.has_offset else None
        return x if self._is_free.all() else x[:, self._is_free], offset

    def _in_blocks(self, x: Array, offset: Array | None) -> Array:
        if self.by is not None:
            blocks = np.zeros((len(x), len(self.groups), x.shape[1]))
            blocks[np.arange(len(x)), self.by.cat.codes] = x
            x = blocks.reshape(len(x), -1)
        return x if offset is None else np.column_stack([x, offset])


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
