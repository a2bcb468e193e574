"""Which differences between two cells, classes or column names do not count."""

import datetime
import re
import string
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\0"))
_NUMERAL = re.compile(r"[+-]?(0|[1-9]\d*)(\.\d+)?")
TRUTH_WORDS = {"false": 0.0, "no": 0.0, "true": 1.0, "yes": 1.0}

MISSING = frozenset(
    {"", "na", "n/a", "n.a", "n.a.", "nan", "null", "none", "nil", "<na>", "#n/a", "#na", "#null!"}
    | {".", "..", "-", "--", "---", "–", "—", "?", "\\n", "missing", "unlabeled", "unlabelled"}
    # Stata's .a to .z
    | {f".{letter}" for letter in string.ascii_lowercase}
)


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and (not cell or cell.isspace()))


def as_text(cell: Any) -> str:
    """A cell as text, the same whichever format and operating system saved it."""
    if isinstance(cell, str):
        text = cell.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
        return unicodedata.normalize("NFC", text.strip("\0").strip())
    if isinstance(cell, float):
        # Spreadsheets keep 15 digits.
        return str(int(cell)) if cell.is_integer() else f"{cell:.15g}"
    if isinstance(cell, datetime.date):
        return str(cell).removesuffix(" 00:00:00")
    return "" if cell is None else str(cell)


def tidy(cell: Any) -> str:
    """A name or a keyword on one line, without invisible marks."""
    return " ".join(as_text(cell).translate(_INVISIBLE).split())


def word_key(cell: Any) -> str:
    """Equal for keywords that differ in case, spacing, letter width or a closing period."""
    key = unicodedata.normalize("NFKC", tidy(cell)).casefold()
    return key[:-1] if key.endswith(".") and key[-2:-1].isalnum() else key


def name_key(cell: Any) -> str:
    """Equal for "Star Rating" and "star_rating"."""
    return word_key(cell).replace(" ", "_")


def match_classes(
    labels: Iterable[Any], classes: Sequence[Any], answers: Mapping[Any, Any] | None = None
) -> list[int | None]:
    """For each label, the position in `classes` of the one that it spells, or None.

    `answers` maps further words to classes, as a prompt's {"no": 0, "yes": 1} does. The strictest
    likeness decides, and a label that is equally like two classes matches neither.
    """
    return list(map(class_matcher(classes, answers), labels))


def class_matcher(
    classes: Sequence[Any], answers: Mapping[Any, Any] | None = None
) -> Callable[[Any], int | None]:
    """`match_classes` for one label at a time, which reads the classes only once."""
    places = {one: position for position, one in enumerate(classes)}
    spellings = [*places.items()]
    spellings += [(word, places[one]) for word, one in (answers or {}).items() if one in places]
    tables: list[dict[Any, set[int]]] = [{} for _ in _LIKENESSES]
    for likeness, table in zip(_LIKENESSES, tables, strict=True):
        for word, position in spellings:
            table.setdefault(likeness(word), set()).add(position)

    def match(label: Any) -> int | None:
        for likeness, table in zip(_LIKENESSES, tables, strict=True):
            if (key := likeness(label)) is not None and (found := table.get(key)):
                return min(found) if len(found) == 1 else None
        return None

    return match


def _number(label: Any) -> float | None:
    if isinstance(label, Real):
        return float(label)
    key = word_key(label)
    return float(key) if _NUMERAL.fullmatch(key) else TRUTH_WORDS.get(key)


_LIKENESSES = (tidy, word_key, name_key, _number)
