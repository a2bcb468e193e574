"""Labels that stand in several columns, or several to a cell, made into one column."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dippi_llm.cells.column import Column
from dippi_llm.cells.labels import LabelColumn, unlisted
from dippi_llm.cells.spelling import MISSING, as_text, word_key
from dippi_llm.distributions import answer_words
from dippi_llm.errors import InputError, describe_rows, warn
from dippi_llm.study.case import Case
from dippi_llm.study.formula import split_outside
from dippi_llm.study.variables import NO_CODE, SEPARATOR, code_of

_CODERS = re.compile(r"(?<![\w.`])(mean|majority)\(((?:`[^`]*`|[^()`])*)\)")
_TICKS = {"1", "1.0", "x", "yes", "y", "true", "✓", "✔"}
_CROSSES = {"0", "0.0", "no", "n", "false"}


class Join(NamedTuple):
    """`kind` is "mean" or "majority" for coders' columns, and "codes" for a column a code."""

    kind: str
    parts: list[str]

    @property
    def name(self) -> str:
        listed = f"{self.kind}({', '.join(self.parts)})"
        return " + ".join(self.parts) if self.kind == "codes" else listed


def joins_in(formula: Any, family: Any) -> dict[str, Join]:
    """By the piece of the formula that asks for each."""
    if not isinstance(formula, str) or "~" not in formula:
        return {}
    joins = {call[0]: Join(call[1], _names(call[2], ",")) for call in _CODERS.finditer(formula)}
    if isinstance(family, str) and family == "shares":
        left = split_outside(formula, "~")[0].strip()
        joins[left] = joins.get(left) or Join("codes", _names(left, "+"))
    return {text: join for text, join in joins.items() if len(join.parts) > 1}


def join_labels(case: Case) -> None:
    formula, family = case.keywords.get("formula"), case.keywords.get("family")
    if not isinstance(formula, str) or "~" not in formula:
        return
    for text, typed in joins_in(formula, family).items():
        join = Join(typed.kind, [name for name in map(case.find, typed.parts) if name is not None])
        if joined_already := case.find(typed.name):
            formula = formula.replace(text, f"`{joined_already}`")
        elif len(join.parts) == len(typed.parts):
            labels = _of_ticks(case, join.parts) if join.kind == "codes" else _of_coders(case, join)
            formula = formula.replace(text, _add(case, join.name, labels))
        elif join.kind != "codes":
            raise InputError(f"{text} must list the coders' columns, as the data spell them.")
    left = case.find(split_outside(formula, "~")[0].strip().strip("`"))
    if isinstance(family, str) and family == "shares" and left and left not in case.joined:
        _read_codes(case, left)
    case.keywords["formula"] = formula


def one_label_a_row(kind: str, labels: pd.Series) -> tuple[pd.Series, pd.Index]:
    """The mean or majority of the labels with one index, and the rows where the first decided."""
    if kind == "mean":
        return labels.astype(float).groupby(level=0).mean(), labels.index[:0]
    votes = labels.groupby([labels.index, labels], observed=True).transform("size")
    leading = labels[(votes == votes.groupby(level=0).transform("max")).to_numpy()]
    is_tied = leading.groupby(level=0).nunique() > 1
    return leading[~leading.index.duplicated()].sort_index(), is_tied.index[is_tied]


def _names(text: str, mark: str) -> list[str]:
    return [name.strip().strip("`") for name in split_outside(text, mark)]


def _add(case: Case, name: str, labels: pd.Series) -> str:
    case.original = case.original.assign(**{name: labels.to_numpy()})
    case.data[name] = labels.array
    case.joined.append(name)
    return f"`{name}`"


def _of_coders(case: Case, join: Join) -> pd.Series:
    """A row has a label if any coder gave one."""
    # Read as one column, so that the coders' spellings of a class are made alike.
    cells = pd.concat([case.original[name] for name in join.parts]).rename(join.name)
    answers = {word: value for q in case.qs.values() for word, value in answer_words(q).items()}
    labels = LabelColumn(cells, case.conventions, answers).labels(
        "numbers" if join.kind == "mean" else "either"
    )
    rows = np.arange(len(case.data))
    labels = labels.set_axis(np.tile(rows, len(join.parts))).dropna()
    joined, tied = one_label_a_row(join.kind, labels)
    if len(tied):
        warn(
            f"The coders have no majority in {describe_rows(case.data.index[tied])}, so the one "
            "who is listed first decides there. To avoid that, have another coder settle them."
        )
    return joined.reindex(rows)


def _of_ticks(case: Case, names: list[str]) -> pd.Series:
    """A column for each code. A row is labeled if any is filled in, and its blanks then mean no."""
    applies, is_labeled = [], np.zeros(len(case.data), dtype=bool)
    for name in names:
        column = Column(case.original[name], case.conventions)
        gaps = column.spelled_as(MISSING | set(map(word_key, case.conventions.missing)))
        ticks, crosses = column.spelled_as(_TICKS | {word_key(name)}), column.spelled_as(_CROSSES)
        if others := [cell for cell in column.counts if cell not in gaps | ticks | crosses]:
            column.refuse(
                others, "which is no yes or no", "Write 1 if the code applies, or else 0."
            )
        applies.append(column.rows_of(ticks))
        is_labeled |= column.rows_of(ticks | crosses)
    cells = np.full(len(is_labeled), None, dtype=object)
    for row, ticked in zip(
        np.flatnonzero(is_labeled), np.transpose(applies)[is_labeled], strict=True
    ):
        cells[row] = f"{SEPARATOR} ".join(np.array(names)[ticked]) or NO_CODE
    return pd.Series(cells, dtype="category")


def _read_codes(case: Case, name: str) -> None:
    """Keep "1; 3" from being read as a mistyped number, and a list of codes as a mistake."""
    cells = case.original[name]
    if any(code_of(q) is not None for q in case.qs.values()):
        cells = unlisted(cells, joined_by=f"{SEPARATOR} ")
    elif not any(
        isinstance(cell, str) and re.match(rf"[\d. ]+{SEPARATOR}", cell)
        for cell in LabelColumn(cells, case.conventions).counts
    ):
        return
    cells = LabelColumn(cells, case.conventions).without_marks()
    _add(case, name, cells.map(as_text, na_action="ignore").astype("category"))
