"""Splitting CSV and TSV text into rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

from dippi_llm.errors import InputError, warn
from dippi_llm.tables.headers import ROWS_SEARCHED, find_header, within_limits
from dippi_llm.tables.limits import MOST_CHARACTERS_IN_A_CELL, check_limit

_SEPARATORS = ",\t;|"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;]*(\r\n|\r|\n)', re.IGNORECASE)
# R's write.table parts its cells with spaces, and quotes every name.
_SPACED_HEADER = re.compile(r'"[^"\n]*"( "[^"\n]*")+\r?\n')
_BACKSLASHED = re.compile(r'\\([\\"])')
_SAMPLE_CHARACTERS = 500_000


def split_rows(text: str, wanted: Collection[str]) -> tuple[list[list[str]], str]:
    """The rows and their separator. `wanted` names columns that the header should have."""
    csv.field_size_limit(max(csv.field_size_limit(), MOST_CHARACTERS_IN_A_CELL))
    if '"' not in text:
        check_limit(text.count("\n") - ROWS_SEARCHED, "rows")
    if hint := _EXCEL_HINT.match(text):
        separator, text = hint[1], text[hint.end() :]
    elif _SPACED_HEADER.match(text):
        separator = " "
    else:
        sample = text[:_SAMPLE_CHARACTERS]
        separator = max(_SEPARATORS, key=lambda mark: _fit(sample, mark, wanted))
    return _rows(text, separator), separator


def _reader(text: str, separator: str, *, strict: bool = False) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline=None)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _fit(sample: str, separator: str, wanted: Collection[str]) -> tuple[float, ...]:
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
