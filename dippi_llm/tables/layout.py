"""Finding the table in a grid of cells: its header, and the rows that are not data."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from dippi_llm.errors import InputError, listing, warn
from dippi_llm.spelling import is_blank, name_key, tidy, word_key
from dippi_llm.tables.limits import check_shape
from dippi_llm.tables.numerals import is_number

Row = Sequence[Any]
# Rows by the number that a spreadsheet program shows beside them.
Body = dict[int, Row]
_Row = TypeVar("_Row", bound=Collection[Any])

ROWS_SEARCHED = 100
_MOST_NOTES = 5
_TOTAL = re.compile(r"(grand |sub)?(total|sum|average|mean|count)s?:?")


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
    keys = {name_key(name) for name in wanted}
    widest = max(map(_filled, rows), default=0)
    scores = [
        (len(keys.intersection(map(name_key, row))), _filled(row) > widest / 2) for row in rows
    ]
    best = max(scores, default=(0, False))
    return Header(scores.index(best) if scores else 0, best[0])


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
    repeats = [number for number, row in numbered.items() if row == header and _filled(row) > 1]
    _skip(numbered, repeats, "with the column names again")
    _skip(numbered, _notes_below(numbered), "with a note below the table")
    if is_delimited:
        _check_widths(numbered, header)
    _refuse_second_header(numbered)
    _refuse_totals(numbered)

    index = pd.Index(list(numbered))
    columns = [
        pd.Series(cells, index=index, name=tidy(name) or f"column {number}", dtype=object)
        for number, (name, *cells) in enumerate(zip_longest(header, *numbered.values()), start=1)
        if not (is_blank(name) and all(map(is_blank, cells)))
    ]
    return pd.concat(columns, axis=1)


def describe_rows(numbers: Collection[int]) -> str:
    return f"{'row' if len(numbers) == 1 else 'rows'} {listing(numbers, most=3)}"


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


def _check_widths(body: Body, header: Row) -> None:
    """A separator or line break in an unquoted text shifts cells into the wrong columns."""
    widths = Counter(map(len, body.values()))
    named = max(i for i, name in enumerate(header, 1) if not is_blank(name))
    usual = max([len(header), *(width for width, _ in widths.most_common(1))])
    short = [number for number, row in body.items() if len(row) < named]
    # Some programs leave out the empty cells at the end of a row, but then they do so all over.
    is_trimmed = len(short) >= len(body) / 4 and not any(row[-1] == "" for row in body.values())
    for number, row in body.items():
        if len(row) == len(header):
            continue
        is_long = len(row) > usual or not all(map(is_blank, row[len(header) :]))
        if is_long or (len(row) < named and not (is_trimmed and len(row) >= named // 2)):
            raise InputError(
                f"Row {number:,} has {len(row)} cells, but the header has {len(header)} columns. "
                "A text with a separator or a line break in it must be in quotation marks, and "
                "every column needs a name. Mend the row, or export the file again."
            )
    if short:
        warn(f"The last cells are left out in {describe_rows(short)}. They were read as empty.")


def _refuse_second_header(body: Body) -> None:
    numbers = list(body)[:ROWS_SEARCHED]
    if len(numbers) < 2:
        return
    first, others = body[numbers[0]], [body[number] for number in numbers[1:]]
    above_numbers = []
    for column, cell in enumerate(first):
        below = [row[column] for row in others if column < len(row) and not is_blank(row[column])]
        if below and not is_blank(cell) and all(map(is_number, below)):
            above_numbers.append(cell)
    words = [cell for cell in above_numbers if word_key(cell) not in ("na", "nan")]
    if len(words) > 1 and not any(map(is_number, words)):
        raise InputError(
            f"Row {numbers[0]:,} holds {listing(words)} in columns of numbers, like a row of "
            "units or a second header. Delete that row."
        )


def _refuse_totals(body: Body) -> None:
    for number in list(body)[-3:]:
        column, caption = next((i, c) for i, c in enumerate(body[number]) if not is_blank(c))
        figures = [cell for cell in body[number][column + 1 :] if not is_blank(cell)]
        if not (_TOTAL.fullmatch(word_key(caption)) and figures and all(map(is_number, figures))):
            continue
        if sum(caption in row[column : column + 1] for row in body.values()) == 1:
            raise InputError(
                f"Row {number:,} starts with {caption!r}, like a row of totals, which would count "
                "as one more text. Delete it; or, if it is data, move it higher up."
            )
