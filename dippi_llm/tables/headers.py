"""Finding the table in a grid of cells: its header, and the rows that are not data."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import pandas as pd

from dippi_llm.cells.column import bare_key
from dippi_llm.cells.numbers import is_number
from dippi_llm.cells.spelling import is_blank, name_key, tidy, word_key
from dippi_llm.errors import InputError, describe_rows, listing, note, warn

Row = Sequence[Any]
# Rows by the number that a spreadsheet program shows beside them.
Body = dict[int, Row]

_ROWS_COMPARED = 100
_TOTAL = re.compile(r"(grand |sub)?(total|sum|average|mean|count)s?:?")
ROWS_SEARCHED = 100
_MOST_NOTES = 5
# Columns whose wording, in Qualtrics' second row, is their name with spaces.
_QUALTRICS_OWN = {"startdate", "enddate", "recordeddate", "responseid", "progress", "finished"}
# What SurveyMonkey writes under a question that has a single column.
_WHOLE_QUESTION = {"open-ended_response", "response"}


class Header(NamedTuple):
    position: int
    # How many of the wanted names it holds.
    matches: int


class _SurveyHeader(NamedTuple):
    tool: str
    names: Row
    further_rows: int

    def take_from(self, body: Body) -> Row:
        """Take the further rows out of `body`, and return the names."""
        numbers = list(body)[: self.further_rows]
        for number in numbers:
            del body[number]
        note(f"Read {describe_rows(numbers)} as part of the header that {self.tool} writes.")
        return self.names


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
    if export := _survey_header([header, *islice(numbered.values(), 2)]):
        header = export.take_from(numbered)
    repeats = [number for number, row in numbered.items() if row == header and _filled(row) > 1]
    _skip(numbered, repeats, "with the column names again")
    _skip(numbered, _notes_below(numbered), "with a note below the table")
    if is_delimited:
        header = _with_row_names(numbered, header)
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


def find_header(rows: Sequence[Row], wanted: Collection[str]) -> Header:
    """The row with most of the wanted names; among equals, the first that is no mere title."""
    rows = rows[:ROWS_SEARCHED]
    keys = {bare_key(name) for name in wanted}
    widest = max(map(_filled, rows), default=0)
    is_wide = [_filled(row) > widest / 2 for row in rows]
    plain = is_wide.index(True) if any(is_wide) else 0
    for position, row in enumerate(rows[: plain + 1]):
        if _survey_header(rows[position : position + 3]):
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


def _filled(row: Row) -> int:
    return len(row) - sum(map(is_blank, row))


def _survey_header(rows: Sequence[Row]) -> _SurveyHeader | None:
    """The header that begins with the first of `rows`, if it goes on below."""
    if len(rows) < 2:
        return None
    first, second = rows[:2]
    for count, row in enumerate(rows[1:3], start=1):
        filled = [cell for cell in row if not is_blank(cell)]
        if filled and all(str(cell).startswith('{"ImportId"') for cell in filled):
            # A title above a header of two rows would look the same.
            is_header = len(filled) == sum(not is_blank(cell) for cell in first)
            return _SurveyHeader("Qualtrics", first, count) if is_header else None
    pairs = [(name_key(top), name_key(below)) for top, below in zip_longest(first, second)]
    if first != second and any(top == b.replace("_", "") in _QUALTRICS_OWN for top, b in pairs):
        return _SurveyHeader("Qualtrics", first, 1)
    has_no_id = ("respondent_id", "") in pairs or ("respondentid", "") in pairs
    if (has_no_id and any(below for _, below in pairs)) or any(
        top and below == "open-ended_response" for top, below in pairs
    ):
        return _SurveyHeader("SurveyMonkey", _surveymonkey_names(first, second), 1)
    return None


def _surveymonkey_names(questions: Row, options: Row) -> list[str]:
    """A question names its column; where it has several, its options do."""
    pairs = [(tidy(top), tidy(below)) for top, below in zip_longest(questions, options)]
    counts = Counter(name for pair in pairs for name in pair)
    names, question = [], ""
    for (top, option), (next_top, next_option) in zip(pairs, [*pairs[1:], ("", "")], strict=True):
        question = top or question
        is_alone = top and (next_top or not next_option)
        if is_alone or not option or name_key(option) in _WHOLE_QUESTION:
            names.append(top)
        else:
            names.append(option if counts[option] == 1 else f"{question} {option}")
    return names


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


def _with_row_names(body: Body, header: Row) -> Row:
    """R's write.table numbers the rows, and leaves that column out of the header."""
    rows = body.values()
    if (
        all(len(row) == len(header) + 1 and row[0].isdigit() for row in rows)
        and len({row[0] for row in rows}) == len(rows) > 1
        and not all(is_blank(row[-1]) for row in rows)
    ):
        warn("Each row has one cell more than the header. The first was read as R's row names.")
        return ["", *header]
    return header


def _check_widths(body: Body, header: Row) -> None:
    """A separator or line break in an unquoted text shifts cells into the wrong columns."""
    widths = Counter(map(len, body.values()))
    named = max(i for i, name in enumerate(header, 1) if not is_blank(name))
    # MTurk writes no cells under its last two names.
    named -= 2 * (list(header[-2:]) == ["Approve", "Reject"])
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
    numbers = list(body)[:_ROWS_COMPARED]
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
