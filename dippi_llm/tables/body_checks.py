"""Checking that the rows under a header are data, and that their cells line up."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from dippi_llm.cells.numerals import is_number
from dippi_llm.errors import InputError, describe_rows, listing, warn
from dippi_llm.spelling import is_blank, word_key

Row = Sequence[Any]
# Rows by the number that a spreadsheet program shows beside them.
Body = dict[int, Row]

_ROWS_COMPARED = 100
_TOTAL = re.compile(r"(grand |sub)?(total|sum|average|mean|count)s?:?")


def with_row_names(body: Body, header: Row) -> Row:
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


def check_widths(body: Body, header: Row) -> None:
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


def refuse_second_header(body: Body) -> None:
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


def refuse_totals(body: Body) -> None:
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
