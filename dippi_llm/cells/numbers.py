"""Numbers as people write them, with either decimal mark."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Number
from typing import Any, NoReturn

from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.spelling import tidy
from dippi_llm.errors import option, warn

_WHOLE = re.compile(r"-?[0-9]+")
_PLAIN = re.compile(r"(?:-?(?:0|[1-9][0-9]{0,10})(?:\.[0-9]+)?(?:e-[0-9]+)?\n)++")
_CLEARLY_DECIMAL = re.compile(r"\.(?![0-9]{3}$)[0-9]", re.MULTILINE)
_CURRENCY = re.compile(r"[$€£¥₹]")
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]* ?(%|°?[^\W\d]+(?:/\w+)?)")
# A column with fewer different values may hold lists of codes, such as "1,3".
_MOST_CODE_LISTS = 50
# Raises for these cells, given what is wrong with them and the remedy.
Refusal = Callable[[Collection[Any], str, str], NoReturn]


def _style(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+"
    return re.compile(rf"[+-]?(?=[{decimal}]?\d)(?:{whole})?(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?")


_STYLES = {
    ".": (_style(".", ","), str.maketrans("", "", ", '’")),
    ",": (_style(",", "."), str.maketrans(",", ".", ". '’")),
}


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if isinstance(cell, Number) or (isinstance(cell, str) and _WHOLE.fullmatch(cell)):
        return dict.fromkeys(_STYLES, float(cell))  # type: ignore[arg-type]
    if not isinstance(cell, str) or len(cell) > 50:
        return {}
    if not cell.isascii() or "$" in cell:
        # Only full-width forms are folded: in general that would turn 10² into 102.
        narrow = (unicodedata.normalize("NFKC", c) if c >= "！" else c for c in tidy(cell))
        cell = _CURRENCY.sub("", "".join(narrow), count=1).replace("−", "-")
    cell = cell.strip()
    return {
        mark: float(cell.translate(plain))
        for mark, (pattern, plain) in _STYLES.items()
        if pattern.fullmatch(cell)
    }


def are_plain_numerals(cells: list[Any]) -> bool:
    """A shortcut for many numbers as programs write them; False if any needs a closer look."""
    if set(map(type, cells)) != {str}:
        return False
    joined = "\n".join(cells) + "\n"
    is_clear = "." not in joined or _CLEARLY_DECIMAL.search(joined)
    return bool(_PLAIN.fullmatch(joined) and joined.count("\n") == len(cells) and is_clear)


def is_number(cell: Any) -> bool:
    return bool(readings(cell))


def marks_proved_by(values: Iterable[dict[str, float]]) -> set[str]:
    """The marks proved by cells that can be read in only one way, such as "3,5" or "0.125"."""
    return {mark for value in values if len(value) == 1 for mark in value}


def currencies(cells: Iterable[Any]) -> set[str]:
    return set(_CURRENCY.findall("".join(cell for cell in cells if isinstance(cell, str))))


def unit_of(cell: Any) -> str | None:
    """The unit in "12 kg", "4 stars" or "15%"."""
    match = _WITH_UNIT.fullmatch(tidy(cell))
    return match[1].casefold().removesuffix("s") if match else None


def one_number_each(
    values: Mapping[Any, dict[str, float]], name: str, conventions: Conventions, refuse: Refusal
) -> dict[Any, float]:
    """`values` has each distinct cell of the column `name`, with its value under either mark."""
    if mark := conventions.stated_mark:
        if unfit := [cell for cell, value in values.items() if mark not in value]:
            refuse(unfit, f"which does not fit {option('decimal', mark)}", "Correct it.")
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
            f"marks thousands, read the file with {option('decimal', ',')}."
        )
    else:
        value = values[doubtful[0]]
        refuse(
            doubtful,
            f"which is {value['.']:g} with a decimal point and {value[',']:g} with a decimal comma",
            f"Read the file with {option('decimal', '.')} or {option('decimal', ',')}.",
        )
    is_unexpected = "," in {*proved, mark} and conventions.separator != ";"
    if is_unexpected and len(values) < _MOST_CODE_LISTS:
        example = next(cell for cell in values if isinstance(cell, str) and not cell.isdigit())
        warn(f"Column {name!r} was read with a decimal comma, as in {example!r}.")
    return {
        cell: value[mark] if mark in value else next(iter(value.values()))
        for cell, value in values.items()
    }
