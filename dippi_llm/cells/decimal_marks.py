"""Choosing between the two readings of a number such as "1,234"."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn

from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.numerals import marks_proved_by
from dippi_llm.errors import warn

# Raises for these cells, given what is wrong with them and the remedy.
Refusal = Callable[[Collection[Any], str, str], NoReturn]
# A column with fewer different values may hold lists of codes, such as "1,3".
_MOST_CODE_LISTS = 50


def one_number_each(
    values: Mapping[Any, dict[str, float]], name: str, conventions: Conventions, refuse: Refusal
) -> dict[Any, float]:
    """`values` has each distinct cell of the column `name`, with its value under either mark."""
    if mark := conventions.stated_mark:
        if unfit := [cell for cell, value in values.items() if mark not in value]:
            refuse(unfit, f"which does not fit decimal={mark!r}", "Correct it.")
        return {cell: value[mark] for cell, value in values.items()}
    proved = marks_proved_by(values.values())
    doubtful = [c for c, value in values.items() if len(value) > 1 and value["."] != value[","]]
    marks, usual = proved or set(conventions.proved_marks), conventions.usual_mark
    if not doubtful:
        mark = "."
    elif len(marks) == 1:
        (mark,) = marks
    elif not marks and usual and all(usual in cell for cell in doubtful):
        mark = usual
        warn(
            f"{doubtful[0]!r} in column {name!r} was read with a decimal point. If the point "
            "marks thousands, read the file with decimal=','."
        )
    else:
        value = values[doubtful[0]]
        refuse(
            doubtful,
            f"which is {value['.']:g} with a decimal point and {value[',']:g} with a decimal comma",
            "Read the file with decimal='.' or decimal=','.",
        )
    is_unexpected = "," in {*proved, mark} and conventions.separator != ";"
    if is_unexpected and len(values) < _MOST_CODE_LISTS:
        example = next(cell for cell in values if isinstance(cell, str) and not cell.isdigit())
        warn(f"Column {name!r} was read with a decimal comma, as in {example!r}.")
    return {
        cell: value[mark] if mark in value else next(iter(value.values()))
        for cell, value in values.items()
    }
