"""From the user's table to the distinct messages that need an answer."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dippi_llm.cells.missing import lacks_text
from dippi_llm.elicit.prompts import Prompt, option_lists, template_of
from dippi_llm.elicit.templates import Template, as_text
from dippi_llm.errors import InputError, option, suggestion, warn


class Items:
    """The rows of a table as numbered items, each a message; identical rows share one.

    Items are numbered in the order of their messages' hashes. That is a shuffle, so a model
    that drifts during a run cannot set the labeled rows apart from the others. Messages are
    rendered on demand, because a million of them would double the memory that the texts take.
    """

    def __init__(
        self, data: Any, prompt: Prompt, text: str | None, escape: Callable[[str], str]
    ) -> None:
        self._escape = escape
        self.template = template = template_of(prompt)
        self.index = data.index if isinstance(data, pd.Series | pd.DataFrame) else None
        self.column_names, self.columns = _columns(data, prompt.fields, text)
        _warn_of_unfilled_columns(template, data)
        self.row_count = len(self.columns[prompt.fields[0]])
        self.unusable = _unusable_rows(self.columns)
        # Under `swap` or `orders`, the table goes on with its own rows in each further order.
        self._lines = list(self.columns.values())
        if prompt.swap:
            twin = dict(zip(prompt.swap, prompt.swap[::-1], strict=True))
            self._lines = [self.columns[f] + self.columns[twin.get(f, f)] for f in self.columns]
        elif lists := option_lists(prompt):
            shown = {name: cells * len(lists) for name, cells in self.columns.items()}
            shown["options"] = [each for each in lists for _ in range(self.row_count)]
            self._lines = [shown[name] for name in template.fields]
        hashes = self._hashes()
        is_usable = np.ones((2 if prompt.swap else prompt.orders or 1, self.row_count), dtype=bool)
        is_usable[:, list(self.unusable)] = False
        lines = np.flatnonzero(is_usable)
        lines = lines[np.argsort(hashes[lines, 0])]
        is_new = np.ones(len(lines), dtype=bool)
        is_new[1:] = (hashes[lines[1:]] != hashes[lines[:-1]]).any(axis=1)
        self._first_lines = lines[is_new]
        self.count = len(self._first_lines)
        # By order and row. An unusable row points one past the last item.
        self.item_of_row: NDArray[np.intp] = np.full(is_usable.shape, self.count)
        self.item_of_row.flat[lines] = np.cumsum(is_new) - 1

    def values(self, item: int) -> list[str]:
        """What fills the template's fields."""
        line = int(self._first_lines[item])
        return [column[line] for column in self._lines]

    def fill(self, values: list[str]) -> str:
        return self._escape(self.template.fill(values))

    def message(self, item: int) -> str:
        return self.fill(self.values(item))

    def message_of(self, text: str) -> str:
        """With `text` in every field."""
        return self.fill([text] * len(self.template.fields))

    def messages(self, start: int, stop: int) -> list[str]:
        lines = self._first_lines[start:stop].tolist()
        columns = [[column[line] for line in lines] for column in self._lines]
        return list(map(self._escape, self.template.fill_each(columns)))

    def _hashes(self) -> NDArray[np.uint64]:
        digests = bytearray()
        for line, message in enumerate(self.template.fill_each(self._lines)):
            try:
                digests += hashlib.sha256(message.encode()).digest()[:16]
            except UnicodeEncodeError:
                self.unusable[line % self.row_count] = "the text is not valid Unicode"
                digests += bytes(16)
        return np.frombuffer(digests, dtype=">u8").astype(np.uint64).reshape(-1, 2)


def _unusable_rows(columns: dict[str, list[str]]) -> dict[int, str]:
    reasons = {}
    for field, cells in reversed(columns.items()):
        if field == "text":
            for row in np.flatnonzero(lacks_text(cells)).tolist():
                reasons[row] = "the text is " + (f"only {cells[row]!r}" if cells[row] else "empty")
        else:
            empty = (row for row, cell in enumerate(cells) if not cell)
            reasons |= dict.fromkeys(empty, f"the column {field!r} is empty")
    return reasons


def _warn_of_unfilled_columns(template: Template, data: Any) -> None:
    columns = set(map(str, getattr(data, "columns", ()))) - set(template.fields)
    for name in sorted(columns.intersection(template.unfilled_names())):
        warn(
            f"The template has {name!r} in doubled or spaced braces, so the model sees that word "
            f"and not the column's values. To fill it in, write {{{name}}}."
        )


def _columns(
    data: Any, fields: list[str], text: str | None
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """Each field's column by name if it has one, and its cells as text, "" for a missing one."""
    if hasattr(data, "columns"):
        if text is not None and "text" not in fields:
            raise InputError(
                f"{option('text', text)} names the column behind {{text}}, which the template "
                f"lacks. Add it to the template, or leave {option('text')} out."
            )
        names = {field: text if field == "text" and text is not None else field for field in fields}
        return names, {field: _cells(_column(data, name)) for field, name in names.items()}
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
    name = getattr(data, "name", None)
    return {fields[0]: name} if name and isinstance(name, str) else {}, {fields[0]: _cells(data)}


def _column(frame: Any, name: str) -> Any:
    matches = [column for column in frame.columns if str(column) == str(name)]
    if len(matches) > 1:
        raise InputError(f"The data has {len(matches)} columns named {name!r}. Rename all but one.")
    if not matches:
        hint = f" Name the column that holds the texts with {option('text')}." * (name == "text")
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
