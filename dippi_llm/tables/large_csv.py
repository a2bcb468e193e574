"""A shortcut through pandas' parser for a large, regular CSV file.

pandas pads short rows and mends stray quotation marks without a word, so it gets a file only
once the bytes have proved to hold nothing of the kind. Any other file takes the careful way.
"""

import codecs
import io
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.numerals import are_plain_numerals
from dippi_llm.errors import InputError, recorded_warnings
from dippi_llm.tables import layout, survey_headers
from dippi_llm.tables.delimited import split_rows
from dippi_llm.tables.limits import MOST_CHARACTERS_IN_A_CELL, check_shape

_FEWEST_BYTES = 1_000_000
_ROWS_SAMPLED = 2000
_LAST_ROWS = 10
_FEW_VALUES = 500
_CHUNK = 2**22
_QUOTE, _NEWLINE, _RETURN = b'"\n\r'


def read(data: bytes, wanted: Collection[str]) -> tuple[pd.DataFrame, Conventions] | None:
    """The cells, with columns of few values as categoricals; None if the file needs more care."""
    if len(data) < _FEWEST_BYTES or b"\0" in data or data.startswith(b"{"):
        return None
    octets = np.frombuffer(data, np.uint8, offset=3 * data.startswith(codecs.BOM_UTF8))
    while len(octets) and octets[-1] in (_NEWLINE, _RETURN):
        octets = octets[:-1]
    quotes, breaks = _places(octets, _QUOTE), _places(octets, _NEWLINE)
    ends = np.append(_unquoted(breaks, quotes), len(octets))
    if len(ends) <= _ROWS_SAMPLED + _LAST_ROWS or len(quotes) % 2:
        return None
    sample = _sample(octets, ends, wanted)
    if sample is None:
        return None
    first_rows, separator = sample
    width = first_rows.shape[1]
    check_shape(len(ends) - 1, width)
    header = octets[: ends[0]].tobytes().rstrip(b"\r")
    if b"\n" + header in data or not _is_regular(octets, quotes, breaks, ends, separator, width):
        return None
    del quotes, breaks

    types = {position: _type_of(cells) for position, (_, cells) in enumerate(first_rows.items())}
    try:
        cells = pd.read_csv(
            io.BytesIO(data),
            sep=separator,
            header=0,
            names=range(width),
            dtype={position: kind or object for position, kind in types.items()},
            keep_default_na=False,
            na_values={position: [""] for position, kind in types.items() if kind is float},
            skipinitialspace=True,
        )
    except ValueError:
        return None
    # Not dtype="category", under which pandas may turn "007" into 7.
    for position in (position for position, kind in types.items() if kind is None):
        cells[position] = pd.Categorical.from_codes(*pd.factorize(cells[position]))
    floats = (cells[position] for position, kind in types.items() if kind is float)
    if len(cells) != len(ends) - 1 or any(np.isinf(one).any() for one in floats):
        return None
    if _has_an_empty_row(cells):
        return None
    cells.columns, cells.index = first_rows.columns, pd.RangeIndex(2, len(cells) + 2)
    return cells, Conventions(separator=separator, usual_mark=None if separator == ";" else ".")


def _places(octets: Any, value: int) -> Any:
    starts = range(0, len(octets), _CHUNK)
    found = [
        np.flatnonzero(octets[at : at + _CHUNK] == value).astype(np.uint32) + at for at in starts
    ]
    return np.concatenate([np.empty(0, np.uint32), *found])


def _unquoted(places: Any, quotes: Any) -> Any:
    return places[np.searchsorted(quotes, places) % 2 == 0] if len(quotes) else places


def _sample(octets: Any, ends: Any, wanted: Collection[str]) -> tuple[pd.DataFrame, str] | None:
    """The first and last rows as the careful way reads them, if it finds nothing to remark on."""
    both_ends = octets[: ends[_ROWS_SAMPLED]].tobytes() + octets[ends[-_LAST_ROWS - 1] :].tobytes()
    try:
        with recorded_warnings(hold_back=True) as remarks:
            rows, separator = split_rows(both_ends.decode(), wanted)
            if survey_headers.merged(rows[:3]) or separator == " ":
                return None
            cells = layout.table_in(rows, wanted, is_delimited=True)
    except (InputError, UnicodeDecodeError):
        return None
    is_whole = cells.shape == (_ROWS_SAMPLED + _LAST_ROWS, len(rows[0]))
    return (cells, separator) if is_whole and not remarks else None


def _is_regular(
    octets: Any, quotes: Any, breaks: Any, ends: Any, separator: str, width: int
) -> bool:
    """Whether every row has `width` cells, and quotation marks stand only at the cells' edges."""
    if np.diff(ends).max() > MOST_CHARACTERS_IN_A_CELL:
        return False
    opening, closing = quotes[0::2], quotes[1::2]
    beside = np.append(
        octets[opening[opening > 0] - 1], octets[closing[closing < ends[-1] - 1] + 1]
    )
    if not np.isin(beside, [ord(separator), _QUOTE, _NEWLINE, _RETURN]).all():
        return False
    marks = _places(octets, ord(separator))
    if len(breaks) >= len(ends):
        # If all lines are alike, a line break in a text may be stray marks that swallowed rows.
        per_line = np.diff(np.searchsorted(marks, breaks))
        if (per_line == width - 1).all():
            return False
    before_each_end = np.searchsorted(_unquoted(marks, quotes), ends)
    return bool((np.diff(before_each_end, prepend=0) == width - 1).all())


def _type_of(cells: pd.Series) -> type | None:
    """None for a column of few values."""
    distinct = [cell for cell in cells.unique().tolist() if cell]
    if len(distinct) <= _FEW_VALUES:
        return None
    return float if are_plain_numerals(distinct) and "." in "".join(distinct) else object


def _has_an_empty_row(cells: pd.DataFrame) -> bool:
    for position in sorted(cells, key=lambda position: cells[position].dtype == object):
        column = cells[position]
        cells = cells[column.isna() if column.dtype == float else column.str.strip() == ""]
    return len(cells) > 0
