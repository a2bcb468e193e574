"""Numbers as people write them, with either decimal mark."""

import re
import unicodedata
from collections.abc import Iterable
from numbers import Number
from typing import Any

from dippi_llm.spelling import tidy

_WHOLE = re.compile(r"-?[0-9]+")
_PLAIN = re.compile(r"(?:-?(?:0|[1-9][0-9]{0,10})(?:\.[0-9]+)?(?:e-[0-9]+)?\n)++")
_CLEARLY_DECIMAL = re.compile(r"\.(?![0-9]{3}$)[0-9]", re.MULTILINE)
_CURRENCY = re.compile(r"[$€£¥₹]")
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]* ?(%|°?[^\W\d]+(?:/\w+)?)")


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
