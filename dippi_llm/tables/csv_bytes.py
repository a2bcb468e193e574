"""Where the rows and cells of a large CSV file lie, worked out on its bytes with numpy."""

import codecs
import unicodedata
from typing import Any

import numpy as np

from dippi_llm.tables.size_limits import MOST_CHARACTERS_IN_A_CELL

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
