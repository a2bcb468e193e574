"""From the user's table to the distinct messages that need an answer."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dippi_llm.elicit.composing.template import Template
from dippi_llm.elicit.composing.vocabulary import as_text
from dippi_llm.errors import InputError, suggestion, warn


class Questions:
    """The rows of a table as numbered questions; identical rows share one.

    Questions are numbered in the order of their messages' hashes. That is a shuffle, so a model
    that drifts during a run cannot set the labeled rows apart from the others. Messages are
    rendered on demand, because a million of them would double the memory that the texts take.
    """

    def __init__(self, data: Any, template: Template, text: str | None) -> None:
        self._template = template
        self.index, self.columns = _columns(data, template.fields, text)
        _warn_of_unfilled_columns(template, data)
        self.unusable: dict[int, str] = {}
        hashes = np.zeros(len(self), dtype="S16")
        for row, values in enumerate(zip(*self.columns.values(), strict=True)):
            if "" in values:
                self.unusable[row] = _empty_reason(template.fields[values.index("")])
                continue
            try:
                hashes[row] = hashlib.sha256(template.fill(values).encode()).digest()[:16]
            except UnicodeEncodeError:
                self.unusable[row] = "the text is not valid Unicode"
        usable = np.delete(np.arange(len(self)), list(self.unusable))
        _, firsts, questions = np.unique(hashes[usable], return_index=True, return_inverse=True)
        self._first_rows = usable[firsts]
        self.question_count = len(firsts)
        # An unusable row points one past the last question.
        self.question_of_row: NDArray[np.intp] = np.full(len(self), self.question_count)
        self.question_of_row[usable] = questions

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def message(self, question: int) -> str:
        row = int(self._first_rows[question])
        return self._template.fill([column[row] for column in self.columns.values()])


def _warn_of_unfilled_columns(template: Template, data: Any) -> None:
    columns = set(map(str, getattr(data, "columns", ()))) - set(template.fields)
    for name in sorted(columns.intersection(template.unfilled_names())):
        warn(
            f"The template has {name!r} in doubled or spaced braces, so the model sees that word "
            f"and not the column's values. To fill it in, write {{{name}}}."
        )


def _empty_reason(field: str) -> str:
    return "the text is empty" if field == "text" else f"the column {field!r} is empty"


def _columns(
    data: Any, fields: list[str], text: str | None
) -> tuple[pd.Index | None, dict[str, list[str]]]:
    """The data's index, and each field's cells as text, with "" for a missing one."""
    index = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
    if hasattr(data, "columns"):
        if text is not None and "text" not in fields:
            raise InputError(
                f"text={text!r} names the column behind {{text}}, which the template lacks. "
                "Add it to the template, or leave text= out."
            )
        names = {field: text if field == "text" and text is not None else field for field in fields}
        return index, {field: _cells(_column(data, name)) for field, name in names.items()}
    if isinstance(data, str | bytes | Mapping | set | frozenset) or not isinstance(data, Iterable):
        raise InputError(
            f"The data must be a list of texts, a Series or a data frame, not a "
            f"{type(data).__name__}. For a single text, pass [text]."
        )
    if len(fields) > 1:
        raise InputError(
            f"The template has the fields {', '.join(fields)}, so the data must be a data frame "
            "with those columns."
        )
    return index, {fields[0]: _cells(data)}


def _column(frame: Any, name: str) -> Any:
    matches = [column for column in frame.columns if str(column) == str(name)]
    if len(matches) > 1:
        raise InputError(f"The data has {len(matches)} columns named {name!r}. Rename all but one.")
    if not matches:
        hint = " Name the column that holds the texts with text=." if name == "text" else ""
        raise InputError(
            f"The prompt needs a column {name!r}, which the data does not have.{hint} "
            + suggestion(name, frame.columns)
        )
    return frame[matches[0]]


def _cells(column: Any) -> list[str]:
    values = column.to_list() if hasattr(column, "to_list") else column
    return [_cell(value) for value in values]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "" if value.isspace() else value
    if isinstance(value, bytes) or not (value is None or pd.api.types.is_scalar(value)):
        raise InputError(
            f"The data holds a {type(value).__name__} where a text or a number is expected. "
            "Convert the column to strings first."
        )
    return "" if pd.isna(value) else as_text(value)
