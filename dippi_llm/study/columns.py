"""Which of the table's columns people label, and reading each column as its role asks."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.codes import written
from dippi_llm.cells.column import Column, find
from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.labels import LabelColumn, unlisted
from dippi_llm.cells.spelling import MISSING, word_key
from dippi_llm.distributions import AnswerFormat
from dippi_llm.errors import (
    InputError,
    describe_rows,
    listing,
    option,
    recorded_warnings,
    suggestion,
    warn,
)
from dippi_llm.study.formula import Join, possible_columns
from dippi_llm.study.spec import Spec
from dippi_llm.study.variables import Variable

Reader = Callable[[Column], pd.Series]

_NAMING_COLUMNS = {
    "annotated",
    "auxiliary",
    "by",
    "text",
    "weights",
    "strata",
    "clusters",
    "label_probability",
    "label_strata",
}
_TICKS = {"1", "1.0", "x", "yes", "y", "true", "✓", "✔"}
_CROSSES = {"0", "0.0", "no", "n", "false"}


def annotated_variables(
    spec: Spec, data: pd.DataFrame, formats: Mapping[str, AnswerFormat], *, is_drawing: bool
) -> tuple[str, ...]:
    """Those that are named, have a Q of their name, are still to be labeled, or have most gaps."""
    formula = spec.formula
    names, own = formula.variables, {name: find(data.columns, name) for name in formula.variables}
    if spec.annotated is not None:
        named = {find(data.columns, name) or name for name in spec.annotated}
        if not named or not named <= {own[name] or name for name in names}:
            raise InputError(
                f"{option('annotated')} names {listing(spec.annotated) or 'nothing'}, which is not "
                f"in the formula. That has {listing(names)}."
            )
        return tuple(name for name in names if (own[name] or name) in named)
    if not formula.outcome_variables:
        return ()
    if len(with_own_q := tuple(name for name in names if name in formats)) > 1:
        return with_own_q

    conventions = Conventions.of(data)
    cells = {name: data[column] for name, column in own.items() if column is not None}
    gaps = {name: _share_of_gaps(values, conventions) for name, values in cells.items()}
    if absent := [name for name in names if name not in cells]:
        outcomes = tuple(name for name in absent if name in formula.outcome_variables)
        if not is_drawing or len(outcomes) == len(absent):
            return outcomes or tuple(formula.outcome_variables)
        if len(absent) > 1 or any(gaps[name] >= 0.5 for name in formula.outcome_variables):
            raise InputError(
                f"The data have no column{'s' * (len(absent) > 1)} {listing(absent)}. "
                f"{suggestion(absent[-1], data.columns)} If people are to label them all, list "
                f"them as {option('annotated')}."
            )
        return tuple(absent)
    if not any(gaps.values()):
        gaps = {name: _share_of_placeholders(values, conventions) for name, values in cells.items()}
    most = max(names, key=gaps.__getitem__)
    if gaps[most] >= 0.5:
        return tuple(name for name in names if gaps[name] == gaps[most])
    if most in formula.covariates and not (is_drawing or spec.drop_incomplete):
        raise InputError(
            f"The covariate {most!r} is missing in {gaps[most] * len(data):,.0f} of {len(data):,} "
            "rows. If it is the variable that the LLM annotates, say so with "
            f"{option('annotated', most)}. Otherwise fill in its gaps, or leave those rows out "
            f"with {option('drop_incomplete', True)}."
        )
    return (max(formula.outcome_variables, key=gaps.__getitem__),)


def _share_of_gaps(cells: pd.Series, conventions: Conventions) -> float:
    if conventions.from_file:
        return LabelColumn(unlisted(cells, "join"), conventions).share_of_gaps()
    return float(cells.isna().mean())


def _share_of_placeholders(cells: pd.Series, conventions: Conventions) -> float:
    """The share of rows on which a number such as -99 stands for a gap."""
    if cells.dtype.kind not in "iuf" or not cells.eq(cells.median()).mean() >= 0.5:
        return 0.0
    with recorded_warnings(hold_back=True):
        return float(LabelColumn(cells, conventions).without_marks().isna().mean())


def columns_named(keywords: Mapping[str, Any]) -> list[str]:
    """The names that a study with these keywords will look for, as far as they say."""
    given = {name: keywords[name] for name in keywords.keys() & _NAMING_COLUMNS}
    spec = Spec.of(keywords.get("formula") or "~ 1", **given)
    return [*spec.formula.possible_columns, *(spec.annotated or ()), *_design_readers(spec)]


def known_columns(spec: Spec, data: pd.DataFrame) -> dict[str, pd.Series]:
    """Those that the study uses and nobody labels, under the names that were typed for them.

    One that the data lack is left for `Table` to name, with the argument that asked for it.
    """
    formula, conventions, columns = spec.formula, Conventions.of(data), {}
    readers = _design_readers(spec)
    if isinstance(spec.subset, str):
        in_subset = possible_columns(f"I({spec.subset})", data.columns)
        readers = dict.fromkeys(in_subset, Column.numbers_if_possible) | readers
    for name in [*formula.variables, *formula.absorbed_variables]:
        is_split = formula.splits_into_categories(name)
        readers[name] = Column.categories if is_split else Column.variable
    for name, read in readers.items():
        if name in (spec.annotated or ()) or (own := find(data.columns, name)) is None:
            continue
        column = Column(data[own], conventions)
        _mention_non_answers(column)
        if name == spec.clusters and (example := column.rounded_id()):
            warn(
                f"The ids in column {own!r} have lost their last digits, as in {example!r}, so "
                "different clusters may count as one. Export or read them again, as text."
            )
        is_to_read = conventions.from_file and read is not Column.values
        columns[name] = read(column) if is_to_read else column.cells
    return columns


def _design_readers(spec: Spec) -> dict[str, Reader]:
    """Where a column has several roles, the last one decides how it is read."""
    roles: list[tuple[tuple[str | None, ...], Reader]] = [
        ((spec.text,), Column.values),
        (spec.auxiliary, Column.numbers_if_possible),
        ((spec.clusters,), Column.identifiers),
        ((spec.strata, spec.label_strata, *spec.by), Column.categories),
        ((spec.weights, spec.label_probability), Column.numbers),
    ]
    return {name: read for names, read in roles for name in names if isinstance(name, str)}


def label_column(variable: Variable, cells: pd.Series, conventions: Conventions) -> pd.Series:
    _mention_non_answers(Column(cells, conventions))
    return variable.read(cells, conventions)


def _mention_non_answers(column: Column) -> None:
    if counts := column.conventions.non_answers.get(column.name):
        shown = ", ".join(f"{word!r} ({count:,} in the file)" for word, count in counts.items())
        warn(f"In column {column.name!r}, codes for no answer were read as missing: {shown}.")


def with_joins(spec: Spec, data: pd.DataFrame, *, is_drawing: bool) -> tuple[Spec, list[Join]]:
    """The spec with one variable in the place of each "mean(a, b)" and its like.

    When rows are drawn, the columns that it joins need not exist yet.
    """
    joins = []
    for join in spec.formula.joins(with_codes=spec.takes_codes or spec.family is None):
        own = [name for part in join.parts if (name := find(data.columns, part)) is not None]
        aliases = {join.typed, join.name, *join.parts}
        if join.kind == "codes" and spec.family is None:
            if any(_holds_amounts(data[name]) for name in own):
                continue
            spec = replace(spec, family="shares")
        if not is_drawing and join.name not in data.columns:
            if len(own) < len(join.parts) and join.kind == "codes":
                continue
            if len(own) < len(join.parts):
                raise InputError(
                    f"{join.typed} must list the coders' columns, as the data spell them."
                )
            # The name goes into the formula, where the data's quotation marks could end it.
            if not set("".join(own)) & set("`'\"\\"):
                join = join._replace(parts=own)
        named = spec.annotated and tuple(join.name if n in aliases else n for n in spec.annotated)
        spec = replace(spec, formula=spec.formula.with_column_for(join), annotated=named)
        joins.append(join)
    return spec, joins


def _holds_amounts(cells: pd.Series) -> bool:
    return cells.dtype.kind in "iuf" and not cells.dropna().isin([0, 1]).all()


def cells_of(name: str, data: pd.DataFrame, joins: list[Join]) -> pd.Series:
    """A variable's column, or those that it joins, one below the other. There may be none."""
    names = [name, *(part for join in joins if join.name == name for part in join.parts)]
    own = [data[column] for one in names if (column := find(data.columns, one)) is not None]
    return pd.concat(own) if len(own) > 1 else next(iter(own), pd.Series(dtype=float))


def joined_labels(join: Join, data: pd.DataFrame, variable: Variable) -> pd.Series:
    """One label a row, from those of the join's columns that the data have."""
    own = {part: name for part in join.parts if (name := find(data.columns, part)) is not None}
    if join.kind == "codes":
        return _of_ticks(data, own).set_axis(data.index)
    # Read as one column, so that the coders' spellings of a class are made alike.
    cells = pd.concat([data[name] for name in own.values()]).rename(join.name)
    variable = replace(variable, need="numbers" if join.kind == "mean" else "either")
    labels, rows = variable.read(cells, Conventions.of(data)), range(len(data))
    labels = labels.set_axis(np.tile(rows, len(own))).dropna()
    return one_label_a_row(join.kind, labels, data.index).reindex(rows).set_axis(data.index)


def one_label_a_row(kind: str, labels: pd.Series, rows: pd.Index) -> pd.Series:
    """The mean or majority of the labels that have one index, which is a place in `rows`."""
    if kind == "mean":
        return labels.astype(float).groupby(level=0).mean()
    votes = labels.groupby([labels.index, labels], observed=True).transform("size")
    leading = labels[(votes == votes.groupby(level=0).transform("max")).to_numpy()]
    if (is_tied := leading.groupby(level=0).nunique() > 1).any():
        warn(
            f"The coders have no majority in {describe_rows(rows[is_tied.index[is_tied]])}, so the "
            "one who is listed first decides there. To avoid that, have another coder settle them."
        )
    return leading[~leading.index.duplicated()].sort_index()


def _of_ticks(data: pd.DataFrame, columns: Mapping[str, str]) -> pd.Series:
    """A column for each code. A row is labeled if any is filled in, and its blanks then mean no."""
    conventions, applies, is_labeled = Conventions.of(data), [], np.zeros(len(data), dtype=bool)
    for name in columns.values():
        column = Column(data[name], conventions)
        gaps = column.spelled_as(MISSING | set(map(word_key, conventions.missing)))
        ticks, crosses = column.spelled_as(_TICKS | {word_key(name)}), column.spelled_as(_CROSSES)
        if others := [cell for cell in column.counts if cell not in gaps | ticks | crosses]:
            column.refuse(
                others, "which is no yes or no", "Write 1 if the code applies, or else 0."
            )
        applies.append(column.rows_of(ticks))
        is_labeled |= column.rows_of(ticks | crosses)
    cells, codes = np.full(len(data), None, dtype=object), np.array([*columns.values()])
    for row, ticked in zip(
        np.flatnonzero(is_labeled), np.transpose(applies)[is_labeled], strict=True
    ):
        cells[row] = written(codes[ticked])
    return pd.Series(cells, dtype="category")
