"""Finding the table in a grid of cells: its header, and the rows that are not data."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice, zip_longest
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from dippi_llm.cells.lookup import bare_key
from dippi_llm.cells.numerals import is_number
from dippi_llm.errors import InputError, describe_rows, warn
from dippi_llm.spelling import is_blank, tidy
from dippi_llm.tables import body_checks, survey_headers
from dippi_llm.tables.body_checks import Body, Row
from dippi_llm.tables.size_limits import check_shape

_Row = TypeVar("_Row", bound=Collection[Any])

ROWS_SEARCHED = 100
_MOST_NOTES = 5


class Header(NamedTuple):
    position: int
    # How many of the wanted names it holds.
    matches: int


def within_limits(rows: Iterable[_Row]) -> Iterator[_Row]:
    width = 0
    for count, row in enumerate(rows):
        if len(row) > width or count % 1000 == 1:
            width = max(width, len(row))
            check_shape(count, width)
        yield row


def find_header(rows: Sequence[Row], wanted: Collection[str]) -> Header:
    """The row with most of the wanted names; among equals, the first that is no mere title."""
    rows = rows[:ROWS_SEARCHED]
    keys = {bare_key(name) for name in wanted}
    widest = max(map(_filled, rows), default=0)
    is_wide = [_filled(row) > widest / 2 for row in rows]
    plain = is_wide.index(True) if any(is_wide) else 0
    for position, row in enumerate(rows[: plain + 1]):
        if survey_headers.merged(rows[position : position + 3]):
            names = [*row, *rows[position + 1]]
            return Header(position, len(keys.intersection(map(bare_key, names))))
        # Names over groups of columns leave gaps, but data are no more a header for that.
        if _filled(row) > 2 and _are_names(row) and not _are_names(rows[plain]):
            plain = min(plain, position)

    def fit(position: int) -> tuple[int, bool, bool]:
        row = rows[position]
        matches = len(keys.intersection(map(bare_key, row))) if keys else 0
        is_data = position > plain and _are_names(rows[plain]) and _filled(row) <= widest
        if matches == 1 and is_data and (not _are_names(row) or _recurs(row, rows, keys)):
            matches = 0
        return matches, position == plain, is_wide[position]

    best = max(range(len(rows)), key=fit, default=0)
    return Header(best, fit(best)[0] if rows else 0)


def _are_names(row: Row) -> bool:
    return not any(map(is_number, row))


def _recurs(row: Row, rows: Sequence[Row], keys: set[str]) -> bool:
    """Whether the wanted name in `row` also stands in unlike rows, as only a value would."""
    column = next(i for i, cell in enumerate(row) if bare_key(cell) in keys)
    return sum(other != row and row[column] in other[column : column + 1] for other in rows) > 1


def table_in(rows: Sequence[Row], wanted: Collection[str], *, is_delimited: bool) -> pd.DataFrame:
    """The cells under the header, indexed by row number."""
    position = find_header(rows, wanted).position
    numbered = {number: row for number, row in enumerate(rows, 1) if not all(map(is_blank, row))}
    if not numbered:
        raise InputError("The file is empty. Export it again.")
    header = numbered.pop(position + 1)
    titles = [number for number in numbered if number <= position]
    _refuse_data_above(numbered, titles, header)
    _skip(numbered, titles, "above the column names")
    if export := survey_headers.merged([header, *islice(numbered.values(), 2)]):
        header = export.announced(numbered)
    repeats = [number for number, row in numbered.items() if row == header and _filled(row) > 1]
    _skip(numbered, repeats, "with the column names again")
    _skip(numbered, _notes_below(numbered), "with a note below the table")
    if is_delimited:
        header = body_checks.with_row_names(numbered, header)
        body_checks.check_widths(numbered, header)
    body_checks.refuse_second_header(numbered)
    body_checks.refuse_totals(numbered)

    index = pd.Index(list(numbered))
    columns = [
        pd.Series(cells, index=index, name=tidy(name) or f"column {number}", dtype=object)
        for number, (name, *cells) in enumerate(zip_longest(header, *numbered.values()), start=1)
        if not (is_blank(name) and all(map(is_blank, cells)))
    ]
    return pd.concat(columns, axis=1)


def _filled(row: Row) -> int:
    return len(row) - sum(map(is_blank, row))


def _skip(body: Body, numbers: list[int], why: str) -> None:
    if numbers:
        first = next(tidy(cell) for cell in body[numbers[0]] if not is_blank(cell))
        warn(f"Skipped {describe_rows(numbers)}, {why}: {first[:40]!r}.")
    for number in numbers:
        del body[number]


def _refuse_data_above(body: Body, titles: list[int], header: Row) -> None:
    for number in titles:
        row = body[number]
        if _filled(row) > max(2, _filled(header) / 2) and any(map(is_number, row)):
            raise InputError(
                f"Row {number:,} looks like data, but stands above the column names, as happens "
                "when the header is sorted with the rows. Move the header to the top."
            )


def _notes_below(body: Body) -> list[int]:
    """The last few rows, if they hold one cell each and no row of the table is so bare."""
    numbers, notes = list(body), list[int]()
    while numbers and len(notes) <= _MOST_NOTES and _filled(body[numbers[-1]]) == 1:
        notes.insert(0, numbers.pop())
    if not numbers or not 0 < len(notes) <= _MOST_NOTES:
        return []
    fewest = 2 if notes[0] > numbers[-1] + 1 else 3
    return notes if all(_filled(body[number]) >= fewest for number in numbers) else []
