"""The formula's right side as a matrix."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from numbers import Real
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Term

from dippi_llm.arrays import (
    Array,
    Matrix,
    dummies,
    in_blocks,
    side_by_side,
)
from dippi_llm.cells.spelling import name_key
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, listing, option
from dippi_llm.study.formula import (
    Formula,
    evaluate,
    factors_of,
    is_expanded,
    level_name,
    names_of,
    shown,
)
from dippi_llm.study.table import Table, is_categorical


@dataclass(frozen=True)
class Regressors:
    """Builds x: the formula's columns, in a sparse block for each subgroup if there are any."""

    spec: ModelSpec
    frame: pd.DataFrame
    # Of one column, or of tuples when its name is a tuple of several.
    by: pd.Series | None
    # The terms whose place fixed effects take: the intercept, and some main effects.
    absorbed: Sequence[Term] = ()

    @classmethod
    def build(
        cls,
        formula: Formula,
        frame: pd.DataFrame,
        by: pd.Series | None,
        margins: Sequence[Term] = (),
    ) -> tuple["Regressors", Array]:
        terms = formulaic.Formula([*formula.terms, *margins]) if margins else formula.terms
        matrix = evaluate(terms, frame)
        intercept = [term for term in terms if formula.absorbed and term == "1"]
        regressors = cls(matrix.model_spec, frame, by, [*intercept, *margins])
        return regressors, regressors._in_blocks(*regressors._split(matrix))

    @cached_property
    def _is_offset(self) -> Array:
        return np.array([name.startswith("offset(") for name in self.spec.column_names])

    @cached_property
    def _is_free(self) -> Array:
        is_free = ~self._is_offset
        for term in self.absorbed:
            is_free[self.spec.term_indices[term]] = False
        return is_free

    @property
    def has_offset(self) -> bool:
        """If so, x ends in the offset, which is none of the `columns`."""
        return bool(self._is_offset.any())

    @property
    def base_columns(self) -> list[str]:
        return [shown(name) for name in compress(self.spec.column_names, self._is_free)]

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

    @cached_property
    def columns(self) -> list[str]:
        names = self.base_columns
        return [column + group for group in self.groups for column in names]

    def categorical_variables(self) -> list[str]:
        """The variables that hold classes: words, and numbers in C()."""
        expanded = expanded_variables(self.spec.formula, self.frame)
        return [name for name in self.frame if name in expanded or is_categorical(self.frame[name])]

    def plain_variables(self) -> set[str]:
        """The variables that no function is applied to."""
        calculated = [f for f in factors_of(self.spec.formula) if f.expr not in self.frame]
        return set(self.frame).difference(*(names_of(f, self.frame) for f in calculated))

    def columns_of(self, name: str) -> Array:
        """A mask of the base columns that come from a variable, or from a term such as "a:b"."""
        mask = np.zeros(len(self.spec.column_names), dtype=bool)
        for term, places in self.spec.term_indices.items():
            variables = {n for factor in term.factors for n in names_of(factor, self.frame)}
            mask[places] = name in variables or name == shown(term)
        return mask[self._is_free]

    def columns_without(self, name: str) -> Array:
        """A mask of the columns of x that do not depend on the variable `name`."""
        mask = np.tile(~self.columns_of(name), len(self.groups))
        return np.append(mask, name not in self.offset_variables()) if self.has_offset else mask

    def offset_variables(self) -> set[str]:
        offsets = [f for f in factors_of(self.spec.formula) if f.expr.startswith("offset(")]
        return {name for factor in offsets for name in names_of(factor, self.frame)}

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
        return self._split(evaluate(self.spec, frame))

    def _split(self, matrix: Any) -> tuple[Array, Array | None]:
        x = np.asarray(matrix, dtype=float)
        offset = x[:, self._is_offset].sum(axis=1) if self.has_offset else None
        return x if self._is_free.all() else x[:, self._is_free], offset

    def _in_blocks(self, x: Array, offset: Array | None) -> Array:
        if self.by is not None:
            x = in_blocks(x, self.by.cat.codes.to_numpy(), len(self.groups))
        return x if offset is None else side_by_side([x, offset[:, None]])

    def changed(self, x: Matrix, change: Callable[[Array], Array]) -> Matrix:
        """x after a `change` to the formula's columns, which sees all subgroups' rows at once."""
        if self.by is not None:
            x = x @ np.tile(np.eye(len(self.base_columns)), (len(self.groups), 1))
        return self._in_blocks(change(x), None)


def absorbed_margins(formula: Formula, frame: pd.DataFrame, table: Table) -> list[Term]:
    """The main effects that fixed effects stand for, as `firm` does for `treat`.

    With them an event study's "C(year):treat" gets a reference year.
    """
    margins: list[Term] = []
    for term in formula.terms if formula.absorbed else ():
        for split in term.factors if len(term.factors) > 1 else ():
            margin = Term([factor for factor in term.factors if factor != split])
            has_levels = expanded_variables([Term([split])], frame) or (
                split.expr in frame and frame[split.expr].dtype == bool
            )
            if not has_levels or margin in [*formula.terms, *margins]:
                continue
            own = frame[list({name for one in margin.factors for name in names_of(one, frame)})]
            effects = ([table.column(name) for name in names] for names in formula.absorbed)
            if any(
                (own.groupby(by, observed=True).nunique() <= 1).all(axis=None) for by in effects
            ):
                margins.append(margin)
    return margins


def expanded_variables(terms: Any, frame: pd.DataFrame) -> list[str]:
    """The variables that get a coefficient for each of their values."""
    factors = factors_of(terms)
    return [
        str(name)
        for name, values in frame.items()
        if any(
            is_expanded(factor, str(name))
            and (factor.expr != name or values.dtype.kind == "M" or is_categorical(values))
            for factor in factors
        )
    ]


FIRST_WINS = {
    **dict.fromkeys(["a", "first", "left", "model_a", "response_a", "win", "a>b"], 1.0),
    **dict.fromkeys(["b", "second", "right", "model_b", "response_b", "loss", "b>a"], 0.0),
    **dict.fromkeys(["tie", "draw", "equal", "both", "neither", "both_bad", "a=b"], 0.5),
}


@dataclass(frozen=True)
class PairRegressors(Regressors):
    """A column for each system."""

    systems: Sequence[Any] = ()

    @classmethod
    def build(
        cls,
        formula: Formula,
        frame: pd.DataFrame,
        by: pd.Series | None,
        margins: Sequence[Term] = (),
    ) -> tuple["Regressors", Array]:
        named = [factor.expr for factor in factors_of(formula.terms) if factor.expr != "1"]
        is_a_sum = all(len(term.factors) == 1 for term in formula.terms)
        if len(named) != 2 or named != list(frame) or not is_a_sum or formula.absorbed:
            raise InputError(
                "For pairwise preferences, name the columns of the two systems and nothing else, "
                f"as in 'winner ~ model_a + model_b'. Use {option('by')} for subgroups."
            )
        systems = sorted({*frame[named[0]].unique(), *frame[named[1]].unique()}, key=level_name)
        spec = Regressors.build(formula, frame.iloc[:1], None)[0].spec
        regressors = cls(spec, frame, by, systems=systems)
        return regressors, regressors.with_columns({})

    @property
    def base_columns(self) -> list[str]:
        return [level_name(system) for system in self.systems]

    def columns_of(self, name: str) -> Array:
        return np.full(len(self.systems), name in self.frame)

    def _base_matrix(self, frame: pd.DataFrame) -> tuple[Array, Array | None]:
        places = pd.Index(self.systems, dtype=object)
        first, second = (places.get_indexer(column.astype(object)) for _, column in frame.items())
        return dummies(first, len(places)) - dummies(second, len(places)), None


def first_wins(labels: pd.Series, sides: pd.DataFrame) -> pd.Series:
    """1, ½ or 0, from such numbers, from words for the sides, or from the winner's own name."""
    cells = labels.astype(object)
    shares = cells.map({one: _share(one, sides.columns) for one in cells.unique()}).astype(float)
    is_first, is_second = (cells == sides[side].astype(object) for side in sides)
    # Systems may be called "a" and "b", or 0 and 1, so names count only if they explain it all.
    is_name = shares.isna() | (is_first | is_second | (shares == 0.5)).all()
    shares = shares.mask(is_first & is_name, 1.0).mask(is_second & is_name, 0.0)
    if shares.isna().any():
        raise InputError(
            f"Cannot tell who won from {listing(cells[shares.isna()].unique())} in "
            f"{labels.name!r}. Write 'a', 'b' or 'tie'; or 1 where the first system won, 0 where "
            "the second did, and 0.5 for a tie; or the winner's name."
        )
    return shares.rename(labels.name)


def as_shares_won(q: Distributions, sides: Sequence[str]) -> Distributions:
    """Q over 0, ½ and 1 if its answers are words for the sides; otherwise Q as it is."""
    if q.support is None or q.probabilities is None:
        return q
    shares = np.array([_share(answer, sides) for answer in q.support.tolist()])
    if np.isnan(shares).any() or len(support := np.unique(shares)) < 2:
        return q
    return Distributions.from_probabilities(q.probabilities @ (shares[:, None] == support), support)


def _share(label: Any, sides: Sequence[str]) -> float:
    if isinstance(label, Real):
        return float(label) if 0 <= float(label) <= 1 else np.nan
    key = name_key(label)
    words = FIRST_WINS | {name_key(sides[0]): 1.0, name_key(sides[1]): 0.0}
    return 0.5 if key.startswith("tie_") else words.get(key, np.nan)


def read_subgroups(
    names: Sequence[str], table: Table, annotated: Sequence[str]
) -> pd.Series | None:
    """A categorical; for several columns, of the combinations that occur."""
    for name in names:
        if name in annotated:
            raise InputError(
                f"{option('by')} needs a column that is known on every row. Put {name!r} on the "
                "right side of the formula instead."
            )
    columns = [table.complete_column(name, option("by")).astype("category") for name in names]
    if len(columns) < 2:
        return columns[0] if columns else None
    shape = [len(column.cat.categories) for column in columns]
    cells = np.ravel_multi_index([column.cat.codes.to_numpy() for column in columns], shape)
    _, firsts, codes = np.unique(cells, return_index=True, return_inverse=True)
    levels = pd.Index(
        list(zip(*(column.iloc[firsts] for column in columns), strict=True)), tupleize_cols=False
    )
    return pd.Series(pd.Categorical.from_codes(codes, levels), name=tuple(names))


def thin_subgroups(by: pd.Series, labeled: Array, coefficients: int) -> Array:
    """A mask over the subgroups. None counts as thin unless two others are left to compare."""
    counts = np.bincount(by.cat.codes.to_numpy()[labeled], minlength=len(by.cat.categories))
    thin = counts <= coefficients
    return thin & (np.sum(~thin) >= 2)
