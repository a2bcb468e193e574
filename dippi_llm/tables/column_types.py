"""Giving each column of a file its type, as far as that loses nothing and guesses nothing.

A column that could be read in two ways stays text. It is settled, or refused, when a study uses
it, so that no message is about a column that does not matter.
"""

from collections.abc import Callable, Collection
from contextlib import suppress

import numpy as np
import pandas as pd

from dippi_llm.cells.column import MOST_CODES, Column
from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.labels import TELLING_GAPS
from dippi_llm.cells.numbers import are_plain_numerals, marks_proved_by, readings
from dippi_llm.cells.spelling import MISSING, is_blank, word_key
from dippi_llm.errors import InputError, recorded_warnings
from dippi_llm.tables.writing import unescaped

_ROWS_SAMPLED = 2000
_BOOLEANS = ("False", "True")


def proved_marks(cells: pd.DataFrame, known: str) -> str:
    """The decimal marks that the file's columns of numbers prove, with those `known` already."""
    marks = set(known)
    for _, column in cells.head(_ROWS_SAMPLED).items():
        filled = [cell for cell in column.dropna().tolist() if not is_blank(cell)]
        if any(isinstance(cell, str) and ("." in cell or "," in cell) for cell in filled):
            values = {cell: readings(cell) for cell in set(filled)}
            if sum(bool(values[cell]) for cell in filled) > len(filled) / 2:
                marks |= marks_proved_by(values.values())
    return "".join(sorted(marks))


def typed_table(
    cells: pd.DataFrame,
    conventions: Conventions,
    as_written: Collection[str | None],
    *,
    is_ours: bool,
) -> pd.DataFrame:
    """In the columns `as_written`, "NA" and "True" stay texts. `is_ours` says we wrote the file."""

    def type_one(column: pd.Series) -> pd.Series:
        # Only in a file that we wrote is a leading apostrophe known not to be the text's own.
        if is_ours and column.dtype.kind == "O" and column.dtype != "category":
            column = pd.Series(map(unescaped, column.tolist()), column.index, object, column.name)
        elif conventions.separator and isinstance(column.dtype, pd.StringDtype):
            # The shortcut for large files has trimmed these already.
            return column.mask(is_empty) if (is_empty := column == "").any() else column
        return typed_column(column, conventions, as_written=column.name in as_written)

    columns = [
        _through_categories(column, type_one) if conventions.separator else type_one(column)
        for _, column in cells.items()
    ]
    table = pd.DataFrame(dict(enumerate(columns)), copy=False)
    table.columns = [unescaped(name) for name in cells] if is_ours else cells.columns
    return table


def _through_categories(column: pd.Series, type_one: Callable[[pd.Series], pd.Series]) -> pd.Series:
    """In a CSV file a categorical says nothing of order: it only saves work."""
    if column.dtype != "category":
        return type_one(column)
    distinct = type_one(pd.Series(column.cat.categories, dtype=object, name=column.name))
    return distinct.take(column.cat.codes).set_axis(column.index)


def typed_column(
    cells: pd.Series, conventions: Conventions, *, as_written: bool = False
) -> pd.Series:
    column = Column(cells, conventions)
    if column.holds_numbers:
        return _whole_if_possible(cells) if cells.dtype == float else cells
    if conventions.stated_mark != "," and _are_many_numerals(cells):
        return _whole_if_possible(cells.astype(float))
    numbers = None
    with recorded_warnings(hold_back=True) as guesses, suppress(InputError):
        numbers = column.plain_numbers(set() if as_written else _gaps(column))
    if numbers is not None and not (
        guesses or column.could_be_codes() or _has_rounded_ids(column, numbers)
    ):
        return _whole_if_possible(numbers)
    if cells.dtype == "category":
        return cells
    texts = column.trimmed()
    if not as_written and texts.iloc[0] in _BOOLEANS and texts.isin(_BOOLEANS).all():
        return texts == "True"
    try:
        return texts.infer_objects() if texts.notna().any() else texts
    except UnicodeEncodeError:
        # JSON can spell half a character, which pandas' string type cannot hold.
        return texts


def _are_many_numerals(cells: pd.Series) -> bool:
    """A shortcut for ids and measurements, where a tally of the distinct cells saves nothing."""
    first = cells.iloc[:_ROWS_SAMPLED].tolist()
    if cells.dtype != object or not are_plain_numerals(first) or len(set(first)) <= MOST_CODES:
        return False
    return are_plain_numerals(cells.tolist())


def _gaps(column: Column) -> set[str | None]:
    """The spellings of a gap, unless a person may have meant something else by one of them."""
    first = column.cells.iloc[:20].dropna().tolist()
    if not all(readings(cell) or word_key(cell) in MISSING for cell in first):
        return set()
    short = (cell for cell in column.counts if cell is None or isinstance(cell, str))
    gaps = {c for c in short if not c or (not c[-1].isdigit() and word_key(c) in MISSING)}
    keys = set(map(word_key, gaps))
    is_all_gaps = len(gaps) == len(column.counts)
    return set() if is_all_gaps or (len(keys) > 1 and keys & TELLING_GAPS) else gaps


def _has_rounded_ids(column: Column, numbers: pd.Series) -> bool:
    return numbers.max() >= 1e10 and column.rounded_id() is not None


def _whole_if_possible(numbers: pd.Series) -> pd.Series:
    values = numbers.to_numpy()
    is_whole = (np.abs(values) < 1e15).all() and (values == np.round(values)).all()
    return numbers.astype(np.int64) if is_whole else numbers
