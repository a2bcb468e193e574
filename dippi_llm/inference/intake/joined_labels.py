"""Labels that stand in several columns, or several to a cell, made into one column."""

import re

import numpy as np
import pandas as pd

from dippi_llm.cells.column import Column
from dippi_llm.cells.label_column import LabelColumn
from dippi_llm.cells.lists import unlisted
from dippi_llm.distributions import answer_words
from dippi_llm.errors import InputError, describe_rows, warn
from dippi_llm.inference.intake.case import Case
from dippi_llm.inference.study.codes import NO_CODE, SEPARATOR, code_of
from dippi_llm.inference.study.formula_text import split_outside
from dippi_llm.spelling import MISSING, as_text, word_key

_CODERS = re.compile(r"(?<![\w.`])(mean|majority)\(((?:`[^`]*`|[^()`])*)\)")
_TICKS = {"1", "1.0", "x", "yes", "y", "true", "✓", "✔"}
_CROSSES = {"0", "0.0", "no", "n", "false"}


def join_labels(case: Case) -> None:
    formula = case.keywords.get("formula")
    if not isinstance(formula, str) or "~" not in formula:
        return
    formula = _CODERS.sub(lambda call: _of_coders(case, call), formula)
    left, *right = split_outside(formula, "~")
    if isinstance(family := case.keywords.get("family"), str) and family == "shares":
        names = _columns(case, left, "+")
        if len(names) > 1:
            left = _add(case, " + ".join(names), _of_ticks(case, names)) + " "
        elif names:
            _read_codes(case, names[0])
    case.keywords["formula"] = "~".join([left, *right])


def _columns(case: Case, text: str, mark: str) -> list[str]:
    """The columns that `text` lists; none, if it holds anything else."""
    found = [case.find(name.strip().strip("`")) for name in split_outside(text, mark)]
    return [] if None in found else [str(name) for name in found]


def _add(case: Case, name: str, labels: pd.Series) -> str:
    case.original = case.original.assign(**{name: labels.to_numpy()})
    case.data[name] = labels.array
    case.joined.append(name)
    return f"`{name}`"


def _of_coders(case: Case, call: re.Match[str]) -> str:
    """A row has a label if any coder gave one."""
    names = _columns(case, call[2], ",")
    if len(names) < 2:
        if "," in call[2]:
            raise InputError(f"{call[0]} must list the coders' columns, as the data spell them.")
        return call[0]
    # Read as one column, so that the coders' spellings of a class are made alike.
    cells = pd.concat([case.original[name] for name in names]).rename(call[0])
    answers = {word: value for q in case.qs.values() for word, value in answer_words(q).items()}
    labels = LabelColumn(cells, case.conventions, answers).labels(
        "numbers" if call[1] == "mean" else "either"
    )
    name = f"{call[1]}({', '.join(names)})"
    if call[1] == "mean":
        numbers = labels.to_numpy(dtype=float, na_value=np.nan).reshape(len(names), -1)
        return _add(case, name, pd.DataFrame(numbers).mean())
    codes = pd.factorize(labels)[0].reshape(len(names), -1)
    votes = np.where(codes >= 0, np.sum(codes[:, None] == codes, axis=1), 0)
    winner, rows = votes.argmax(axis=0), np.arange(codes.shape[1])
    if (tied := ((votes == votes.max(axis=0)) & (codes != codes[winner, rows])).any(axis=0)).any():
        warn(
            f"The coders have no majority in {describe_rows(case.data.index[tied])}, so the one "
            "who is listed first decides there. To avoid that, have another coder settle them."
        )
    return _add(case, name, labels.iloc[winner * len(rows) + rows])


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
