"""A set of codes in one cell, in whatever order and with whatever separator it was written."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from dippi_llm.cells.spelling import as_text, tidy, word_key

SEPARATOR = ";"
# What a coder writes for an answer to which no code applies, since a blank means unlabeled.
NO_CODE = "no code"
_NOTHING = {"", NO_CODE, "no codes", "none", "-", "character(0)"}
# From the surest to those that are often part of a code's name.
SEPARATORS = (r"[;\n\t]", r"\|", r"[,、，；]", r"[/+&]|\band\b", r"\s")
# Lists as R, NumPy and databases print them.
_BRACKETS = re.compile(r"(?:c?\(|[\[{])(.*)[)\]}]", re.DOTALL)


def codes_in(
    cell: Any, lookup: Callable[[str], Any], separators: Sequence[str] = SEPARATORS
) -> list[Any]:
    """The codes that `lookup` finds, and as text the pieces for which it gives None.

    The longest name wins, so a code such as "Law, crime" stays whole.
    """
    text = as_text(cell)
    if (code := lookup(text)) is not None:
        return [code]
    if word_key(text) in _NOTHING:
        return []
    if not separators:
        return [tidy(text)]
    if listed := _BRACKETS.fullmatch(text):
        text = listed[1]
    parts, found, start = re.split(f"({separators[0]})", text), [], 0
    while start < len(parts):
        runs = (
            end
            for end in range(len(parts), start, -2)
            if lookup("".join(parts[start:end])) is not None
        )
        end = next(runs, start + 1)
        found += codes_in("".join(parts[start:end]), lookup, separators[1:])
        start = end + 1
    is_understood = separators[0] == SEPARATORS[0] or all(lookup(one) is not None for one in found)
    return found if is_understood else codes_in(text, lookup, separators[1:])


def written(codes: Iterable[Any]) -> str:
    return f"{SEPARATOR} ".join(map(as_text, codes)) or NO_CODE
