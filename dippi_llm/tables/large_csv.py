"""A shortcut through pandas' parser for a large, regular CSV file.

pandas pads short rows and mends stray quotation marks without a word, so its table is taken only
if the bytes prove to hold nothing of the kind. Any other file takes the careful way.
"""

import codecs
import io
import unicodedata
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import numpy as np
import pandas as pd

from dippi_llm.cells.column import MOST_CODES
from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.numbers import are_plain_numerals, is_number
from dippi_llm.cells.spelling import is_blank
from dippi_llm.errors import InputError, recorded_warnings
from dippi_llm.tables.delimited import split_rows
from dippi_llm.tables.headers import table_in
from dippi_llm.tables.limits import MOST_CHARACTERS_IN_A_CELL, check_shape

_CHUNK = 2**20
_QUOTE, _NEWLINE, _RETURN, _ZERO, _NINE, _MINUS = b'"\n\r09-'
_FIRST_BYTE_OF_ACCENTS = 0xCC
_MOST_DIGITS = 12


class CsvBytes:
    """`ends` has the place of each row's line break, the header's included."""

    def __init__(self, data: bytes) -> None:
        octets = np.frombuffer(data, np.uint8, offset=3 * data.startswith(codecs.BOM_UTF8))
        while len(octets) and octets[-1] in (_NEWLINE, _RETURN):
            octets = octets[:-1]
        self._octets = octets
        self._quotes, self._breaks = self._places(_QUOTE), self._places(_NEWLINE)
        is_unquoted = np.searchsorted(self._quotes, self._breaks) % 2 == 0
        self.ends = np.append(self._breaks[is_unquoted], np.uint32(len(octets)))

    def header(self) -> bytes:
        return self._octets[: self.ends[0]].tobytes().rstrip(b"\r")

    def first_and_last(self, first: int, last: int) -> bytes:
        """The header, `first` rows after it, and the `last` rows."""
        head, tail = self._octets[: self.ends[first]], self._octets[self.ends[-last - 1] :]
        return head.tobytes() + tail.tobytes()

    def separators(self, separator: str, width: int) -> Any:
        """Their places, row by row; None unless every row has `width` cells, properly quoted."""
        ends, octets = self.ends, self._octets
        if len(self._quotes) % 2 or np.diff(ends).max() > MOST_CHARACTERS_IN_A_CELL:
            return None
        opening, closing = self._quotes[0::2], self._quotes[1::2]
        # A doubled quotation mark neither ends a cell nor begins one.
        is_single = closing[:-1] + 1 != opening[1:]
        opening = np.append(opening[:1], opening[1:][is_single])
        closing = np.append(closing[:-1][is_single], closing[-1:])
        beside = np.append(opening[opening > 0] - 1, closing[closing < ends[-1] - 1] + 1)
        if not np.isin(octets[beside], [ord(separator), _NEWLINE, _RETURN]).all():
            return None
        marks = self._places(ord(separator))
        # If all lines are alike, a line break in a text may be stray marks that swallowed rows.
        has_breaks_in_texts = len(self._breaks) >= len(ends)
        if (
            has_breaks_in_texts
            and (np.diff(np.searchsorted(marks, self._breaks)) == width - 1).all()
        ):
            return None
        first, after = np.searchsorted(marks, opening), np.searchsorted(marks, closing)
        steps = np.zeros(len(marks) + 1, np.int8)
        steps[first[first < after]] += 1
        steps[after[first < after]] -= 1
        marks = marks[np.cumsum(steps[:-1], dtype=np.int8) == 0]
        if len(marks) != len(ends) * (width - 1):
            return None
        rows = marks.reshape(len(ends), width - 1)
        is_in_line = (ends[:-1] < rows[1:, :1].T).all() and (ends > rows[:, -1:].T).all()
        return rows if is_in_line else None

    def begins_like_numbers(self, separators: Any, column: int) -> bool:
        """Whether no cell of a column is long, or begins with what a number would lose."""
        starts = (separators[1:, column - 1] if column else self.ends[:-1]) + 1
        stops = separators[1:, column] if column < separators.shape[1] else self.ends[1:]
        first = self._octets.take(starts, mode="clip")
        second = self._octets.take(starts + 1, mode="clip")
        is_empty = (starts == stops) | (first == _RETURN)
        is_padded = (first == _ZERO) & (second >= _ZERO) & (second <= _NINE)
        is_number = (((first >= _ZERO) & (first <= _NINE)) | (first == _MINUS)) & ~is_padded
        return bool((is_empty | (is_number & (stops - starts <= _MOST_DIGITS))).all())

    def is_composed(self) -> bool:
        """Whether letters and their accents are one character throughout."""
        if self._octets.max() < _FIRST_BYTE_OF_ACCENTS:
            return True
        pieces = (piece.tobytes() for piece in np.split(self._octets, self.ends[::2000]))
        return all(unicodedata.is_normalized("NFC", one.decode(errors="replace")) for one in pieces)

    def _places(self, value: int) -> Any:
        found = [np.empty(0, np.uint32)]
        for start in range(0, len(self._octets), _CHUNK):
            (places,) = (self._octets[start : start + _CHUNK] == value).nonzero()
            found.append(np.add(places, start, dtype=np.uint32, casting="unsafe"))
        return np.concatenate(found)


# Raw cells are left to the caller to type. Where they are few, they come as a categorical.
Kind = Literal["whole", "decimal", "text", "few", "raw"]

_FEWEST_BYTES = 1_000_000
_FIRST_ROWS = 2000
_LAST_ROWS = 10


def read(data: bytes, wanted: Collection[str]) -> tuple[pd.DataFrame, Conventions] | None:
    """The cells; None if the file needs more care.

    A column of pandas' string type has been through all that `as_text` does.
    """
    if len(data) < _FEWEST_BYTES or b"\0" in data or data.startswith(b"{"):
        return None
    file = CsvBytes(data)
    if (found := _sample(file, wanted)) is None:
        return None
    sample, separator = found
    count, guessed = len(file.ends) - 1, [_kind_of(cells) for _, cells in sample.items()]
    check_shape(count, len(guessed))
    with ThreadPoolExecutor(1) as pool:
        checking = pool.submit(_confirmed, file, guessed, separator)
        cells, kinds = _parsed(data, guessed, separator), checking.result()
    if kinds is None or b"\n" + file.header() in data:
        return None
    if cells is None or kinds != guessed:
        cells = _parsed(data, ["few" if kind == "whole" else kind for kind in kinds], separator)
    if cells is None or len(cells) != count or _has_an_empty_row(cells):
        return None
    cells.columns, cells.index = sample.columns, pd.RangeIndex(2, count + 2)
    proved, usual = "." * ("decimal" in kinds), None if separator == ";" else "."
    return cells, Conventions(separator=separator, usual_mark=usual, proved_marks=proved)


def _sample(file: CsvBytes, wanted: Collection[str]) -> tuple[pd.DataFrame, str] | None:
    """The first and last rows as the careful way reads them, if it has nothing to remark."""
    if len(file.ends) <= _FIRST_ROWS + _LAST_ROWS:
        return None
    try:
        with recorded_warnings(hold_back=True) as remarks:
            text = file.first_and_last(_FIRST_ROWS, _LAST_ROWS).decode()
            rows, separator = split_rows(text, wanted)
            sample = table_in(rows, wanted, is_delimited=True)
    except (InputError, UnicodeDecodeError):
        return None
    is_whole = sample.shape == (_FIRST_ROWS + _LAST_ROWS, len(rows[0]))
    return (sample, separator) if is_whole and not remarks and separator != " " else None


def _confirmed(file: CsvBytes, kinds: list[Kind], separator: str) -> list[Kind] | None:
    """The kinds that hold beyond the sample; None if the file is not regular."""
    if (separators := file.separators(separator, len(kinds))) is None:
        return None
    is_composed = file.is_composed()
    confirmed = list(kinds)
    for place, kind in enumerate(kinds):
        if kind == "whole" and not file.begins_like_numbers(separators, place):
            confirmed[place] = "few"
        elif kind == "text" and not is_composed:
            confirmed[place] = "raw"
    return confirmed


def _kind_of(cells: pd.Series) -> Kind:
    distinct = [cell for cell in cells.unique().tolist() if cell]
    are_numerals = are_plain_numerals(distinct)
    if are_numerals and "." not in "".join(distinct):
        return "whole"
    if len(distinct) <= MOST_CODES:
        return "few"
    if are_numerals:
        return "decimal"
    are_words = sum(map(is_number, distinct[:MOST_CODES])) < MOST_CODES / 2
    # pandas has a type of its own for texts from version 3.
    return "text" if are_words and isinstance(pd.Series([""]).dtype, pd.StringDtype) else "raw"


def _parsed(data: bytes, kinds: list[Kind], separator: str) -> pd.DataFrame | None:
    numbers = [place for place, kind in enumerate(kinds) if kind in ("whole", "decimal")]
    raw = [place for place, kind in enumerate(kinds) if kind in ("few", "raw")]
    try:
        cells = pd.read_csv(
            io.BytesIO(data),
            sep=separator,
            header=0,
            names=range(len(kinds)),
            # Texts that pandas recognises by itself take a third of the time.
            dtype=dict.fromkeys(numbers, float) | dict.fromkeys(raw, object),
            keep_default_na=False,
            na_values={place: [""] for place in numbers},
            skipinitialspace=True,
        )
    except ValueError:
        return None
    for place, kind in enumerate(kinds):
        column = cells[place]
        if kind == "few":
            # Not dtype="category", under which pandas may turn "007" into 7.
            cells[place] = pd.Categorical.from_codes(*pd.factorize(column))
        elif kind == "text" and isinstance(column.dtype, pd.StringDtype):
            cells[place] = _uniform(column, data)
        elif (
            kind == "text"
            or (kind != "raw" and np.isinf(column).any())
            or (kind == "whole" and (np.floor(column) < column).any())
        ):
            return None
    return cells


def _uniform(texts: pd.Series, data: bytes) -> pd.Series:
    for old, new in (("\r\n", "\n"), ("\r", "\n"), ("\xa0", " ")):
        if old.encode()[:1] in data:
            texts = texts.str.replace(old, new, regex=False)
    return texts.str.strip()


def _has_an_empty_row(cells: pd.DataFrame) -> bool:
    is_empty = np.ones(len(cells), dtype=bool)
    for place in sorted(cells, key=lambda place: cells[place].dtype.kind != "f"):
        column = cells[place][is_empty]
        is_empty[is_empty] = column.isna() if column.dtype.kind == "f" else column.map(is_blank)
        if not is_empty.any():
            return False
    return True
