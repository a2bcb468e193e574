"""CSV and TSV files: a careful reader, and a shortcut for large regular ones."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from typing import Any, Literal

import numpy as np
import pandas as pd

from dippi_llm.cells.column import MOST_CODES
from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.numbers import are_plain_numerals, is_number
from dippi_llm.cells.spelling import is_blank
from dippi_llm.errors import InputError, recorded_warnings, warn
from dippi_llm.tables.headers import ROWS_SEARCHED, find_header, table_in
from dippi_llm.tables.limits import (
    MOST_CHARACTERS_IN_A_CELL,
    check_limit,
    check_shape,
    within_limits,
)

_SEPARATORS = ",\t;|"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;]*(\r\n|\r|\n)', re.IGNORECASE)
# Windows PowerShell's Export-Csv begins with the name of the rows' class.
_TYPE_LINE = re.compile(r"#TYPE [\w.:]+(?=\r?\n)")
# R's write.table parts its cells with spaces, and quotes every name.
_SPACED_HEADER = re.compile(r'"[^"\n]*"( "[^"\n]*")+\r?\n')
_BACKSLASHED = re.compile(r'\\([\\"])')
_SAMPLE_CHARACTERS = 500_000

# For the shortcut: the files that take it, and the rows that are read carefully all the same.
_FEWEST_BYTES = 1_000_000
_FIRST_ROWS = 2000
_LAST_ROWS = 10
_CHUNK = 2**20
_QUOTE, _NEWLINE, _RETURN, _ZERO, _NINE, _MINUS = b'"\n\r09-'
_FIRST_BYTE_OF_ACCENTS = 0xCC
_MOST_DIGITS = 12
# Raw cells are left to the caller to type. Where they are few, they come as a categorical.
_Kind = Literal["whole", "decimal", "text", "few", "raw"]


def read_delimited(text: str, wanted: Collection[str]) -> tuple[pd.DataFrame, Conventions]:
    """`wanted` names columns that the header should have."""
    if line := _TYPE_LINE.match(text):
        text = text[line.end() :]
    rows, separator = _split_rows(text, wanted)
    return table_in(rows, wanted, is_delimited=True), _conventions(separator)


def _conventions(separator: str, proved_marks: str = "") -> Conventions:
    # Semicolons are written where the comma is the decimal mark, but not only there.
    usual = None if separator == ";" else "."
    return Conventions(separator=separator, usual_mark=usual, proved_marks=proved_marks)


def _split_rows(text: str, wanted: Collection[str]) -> tuple[list[list[str]], str]:
    """The rows and their separator."""
    csv.field_size_limit(max(csv.field_size_limit(), MOST_CHARACTERS_IN_A_CELL))
    if '"' not in text:
        check_limit(text.count("\n") - ROWS_SEARCHED, "rows")
    if hint := _EXCEL_HINT.match(text):
        separator, text = hint[1], text[hint.end() :]
    elif _SPACED_HEADER.match(text):
        separator = " "
    else:
        sample = text[:_SAMPLE_CHARACTERS]
        separator = max(_SEPARATORS, key=lambda mark: _separator_fit(sample, mark, wanted))
    return _rows(text, separator), separator


def _reader(text: str, separator: str, *, strict: bool = False) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline=None)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _separator_fit(sample: str, separator: str, wanted: Collection[str]) -> tuple[float, ...]:
    """Best is the separator that shows the wanted names, and then rows of one width."""
    rows = list(islice(_reader(sample, separator), ROWS_SEARCHED))
    header = find_header(rows, wanted)
    width, *widths = [len(row) for row in rows[header.position :] if row] or [0]
    # Rows may lack their last cells, or begin with a row name.
    alike = Counter(one for one in widths if min(width, max(width / 2, 2)) <= one <= width + 1)
    most_alike = max(alike.values(), default=0)
    evenness = (most_alike + 1) / (len(widths) + 1)
    skipped = sum(map(any, rows[: header.position]))
    # In a single column of texts, some line will hold any mark.
    is_a_table = evenness >= 0.8 and most_alike > skipped
    splits = width > 1 and (header.matches > 0 or not skipped or is_a_table)
    return header.matches, splits, round(evenness, 1), -skipped, evenness, width


def _rows(text: str, separator: str) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        for row in within_limits(_reader(text, separator, strict=True)):
            rows.append(row)
    except csv.Error as error:
        if "field limit" in str(error):
            raise InputError(
                f"Row {len(rows) + 1:,} has a cell of more than {MOST_CHARACTERS_IN_A_CELL:,} "
                "characters, which is the limit. Shorten it, or close its quotation mark."
            ) from None
        if '\\"' in text:
            with suppress(csv.Error):
                reader = _reader(_BACKSLASHED.sub(_doubled, text), separator, strict=True)
                rows = list(within_limits(reader))
                warn("A backslash before a quotation mark was read as keeping it in the text.")
                return rows
        plain = _unquoted_rows(text, separator)
        if plain is None:
            raise InputError(
                f"Row {len(rows) + 1:,} has a quotation mark that is not closed where its cell "
                'ends. Inside a quoted cell, write each " as "". If the file was cut short, '
                "export it again."
            ) from None
    else:
        # A stray mark can open a cell that another one closes rows later, swallowing those between.
        has_swallowed = '"' in text and any(_holds_rows(row, separator) for row in rows)
        plain = _unquoted_rows(text, separator) if has_swallowed else None
        if plain is None:
            return rows
    warn("The file's quotation marks do not enclose cells, so they were read as part of the texts.")
    return plain


def _doubled(escape: re.Match[str]) -> str:
    return '""' if escape[1] == '"' else escape[1]


def _holds_rows(row: list[str], separator: str) -> bool:
    return "\n" in "".join(row) and any("\n" in cell and separator in cell for cell in row)


def _unquoted_rows(text: str, separator: str) -> list[list[str]] | None:
    """The rows of a file written with no quoting at all, if every line has the same width."""
    lines = io.StringIO(text, newline=None)
    rows = list(within_limits(line.rstrip("\n").split(separator) for line in lines))
    widths = {len(row) for row in rows if row != [""]}
    # With one comma a line, a text that was properly quoted could split this way by chance.
    is_clear = separator == "\t" or min(widths) > 2
    return rows if len(widths) == 1 and is_clear and '"' not in "".join(rows[0]) else None


def read_large_csv(data: bytes, wanted: Collection[str]) -> tuple[pd.DataFrame, Conventions] | None:
    """A shortcut through pandas' parser; None if the file needs the care of `read_delimited`.

    pandas pads short rows and mends stray quotation marks without a word, so its table is taken
    only if the bytes prove to hold nothing of the kind.

    A column of pandas' string type has been through all that `as_text` does.
    """
    if len(data) < _FEWEST_BYTES or b"\0" in data or data.startswith(b"{"):
        return None
    file = _CsvBytes(data)
    if (found := _sample(file, wanted)) is None:
        return None
    sample, separator = found
    count, guessed = len(file.ends) - 1, [_column_kind(cells) for _, cells in sample.items()]
    check_shape(count, len(guessed))
    with ThreadPoolExecutor(1) as pool:
        checking = pool.submit(_confirmed_kinds, file, guessed, separator)
        cells, kinds = _parsed_by_pandas(data, guessed, separator), checking.result()
    if kinds is None or b"\n" + file.header() in data:
        return None
    if cells is None or kinds != guessed:
        cells = _parsed_by_pandas(
            data, ["few" if kind == "whole" else kind for kind in kinds], separator
        )
    if cells is None or len(cells) != count or _has_an_empty_row(cells):
        return None
    cells.columns, cells.index = sample.columns, pd.RangeIndex(2, count + 2)
    return cells, _conventions(separator, "." if "decimal" in kinds else "")


def _sample(file: "_CsvBytes", wanted: Collection[str]) -> tuple[pd.DataFrame, str] | None:
    """The first and last rows as `read_delimited` reads them, if it has nothing to remark."""
    if len(file.ends) <= _FIRST_ROWS + _LAST_ROWS:
        return None
    try:
        with recorded_warnings(hold_back=True) as remarks:
            text = file.first_and_last(_FIRST_ROWS, _LAST_ROWS).decode()
            rows, separator = _split_rows(text, wanted)
            sample = table_in(rows, wanted, is_delimited=True)
    except (InputError, UnicodeDecodeError):
        return None
    is_whole = sample.shape == (_FIRST_ROWS + _LAST_ROWS, len(rows[0]))
    return (sample, separator) if is_whole and not remarks and separator != " " else None


def _confirmed_kinds(file: "_CsvBytes", kinds: list[_Kind], separator: str) -> list[_Kind] | None:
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


def _column_kind(cells: pd.Series) -> _Kind:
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


def _parsed_by_pandas(data: bytes, kinds: list[_Kind], separator: str) -> pd.DataFrame | None:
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
            cells[place] = _as_texts(column, data)
        elif (
            kind == "text"
            or (kind != "raw" and np.isinf(column).any())
            or (kind == "whole" and (np.floor(column) < column).any())
        ):
            return None
    return cells


def _as_texts(texts: pd.Series, data: bytes) -> pd.Series:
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


class _CsvBytes:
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
