"""Marks that stand for a missing text or label, such as -99 and "#N/A"."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dippi_llm.cells.spelling import as_text

# Numbers that survey tools write for "no answer": -1 to -9, -77, -98, -99, 99, 999, ...
CODE = re.compile(r"(-[1-9]|-([1-9])\2+|-9+[0-8]|9{2,}|9{2,}[78])(\.0+)?")
# With its meaning spelled out, as in "-9. Refused".
_NAMED_CODE = re.compile(
    r"-\d+[.:]? +(refus|inap|not a|no answer|don.t know|missing|skip).*", re.IGNORECASE
)
_SPREADSHEET_ERROR = re.compile(r"#(NAME\?|VALUE!|REF!|DIV/0!|NUM!|NULL!|N/A|SPILL!|ERROR!)")
# What R, pandas and databases write for a missing text. A person may type them too.
_WRITTEN_BY_PROGRAMS = frozenset({"NA", "NaN", "nan", "NULL", "<NA>", "\\N"})
_LONGEST = 40
_FIRST_CHARACTERS = frozenset("-9#Nn<\\")
_NUMERAL = re.compile(r"[-+]?[\d.,]+")
_CELLS_SAMPLED = 2000
# A mark for unlabeled rows fills this share of a column, and lies this far from its scale.
_LEAST_SHARE = 0.05
_LEAST_GAP = 4


def lacks_text(texts: Iterable[Any]) -> NDArray[np.bool_]:
    """True for each cell that is empty, or holds a skip code or a spreadsheet's error."""
    if isinstance(texts, pd.Series) and isinstance(texts.dtype, pd.StringDtype):
        cells: Any = texts.array
        is_long = (texts.str.len() > _LONGEST) & ~texts.str.isspace().fillna(True)
        rows = np.flatnonzero(~is_long.to_numpy(dtype=bool, na_value=False))
        candidates: Iterable[Any] = zip(rows.tolist(), cells[rows].tolist(), strict=True)
    else:
        cells = texts.to_list() if hasattr(texts, "to_list") else list(texts)
        candidates = enumerate(cells)
    suspects = {
        row: _shown(cell)
        for row, cell in candidates
        if type(cell) is not str or not cell or cell[0] in _FIRST_CHARACTERS or cell[0].isspace()
    }
    short = [text for text in suspects.values() if len(text) <= _LONGEST]
    distinct = set(short)
    marks = {t for t in distinct if _NAMED_CODE.fullmatch(t) or _SPREADSHEET_ERROR.fullmatch(t)}
    if (codes := set(filter(CODE.fullmatch, distinct))) and _are_words(cells, codes):
        marks |= codes
    if "" not in distinct:
        marks |= {text for text in distinct & _WRITTEN_BY_PROGRAMS if short.count(text) > 1}
    lacking = np.zeros(len(cells), dtype=bool)
    lacking[[row for row, text in suspects.items() if not text or text in marks]] = True
    return lacking


def _shown(cell: Any) -> str:
    return "" if pd.api.types.is_scalar(cell) and pd.isna(cell) else as_text(cell)


def _are_words(cells: Any, codes: set[str]) -> bool:
    """Where the texts are often numbers, as answers to sums are, -1 is an answer too."""
    sample = map(_shown, cells[:: len(cells) // _CELLS_SAMPLED + 1])
    others = [text for text in sample if text and text not in codes]
    return sum(bool(_NUMERAL.fullmatch(text)) for text in others) < len(others) / 10


class Placeholder(NamedTuple):
    values: set[Any]
    # If not, they may be labels after all.
    is_sure: bool


def find_placeholder(counts: Counter[Any], gaps: int, scale: Collection[Any]) -> Placeholder | None:
    """`counts` has the numbers and words in a label column, and `scale` the model's answers."""
    # Several codes, such as -99 and -98, are judged as one.
    codes, pooled = detached_codes(counts) - set(scale), counts.copy()
    if codes:
        total = sum(pooled.pop(code) for code in codes)
        pooled[max(codes, key=counts.__getitem__)] = total
    found = _commonest_if_a_mark(pooled, gaps, scale)
    return found._replace(values=codes) if found and found.values <= codes else found


def detached_codes(values: Collection[Any]) -> set[Any]:
    """The numbers that look like codes for "no answer", and lie far from all other values."""
    codes = {one for one in values if not isinstance(one, str) and CODE.fullmatch(as_text(one))}
    others = set(values) - codes
    words = {one for one in others if isinstance(one, str)}
    if words or not others:
        return codes if words and words == others else set()
    low, high = min(others), max(others)
    below, above = {one for one in codes if one < low}, {one for one in codes if one > high}
    # Nothing else is negative in an age or a count, however wide its range.
    gap_below = _LEAST_GAP if low >= 0 else max(high - low, _LEAST_GAP)
    is_far_below = below and low - max(below) > gap_below
    is_far_above = above and min(above) - high > max(high - low, _LEAST_GAP)
    return (below if is_far_below else set()) | (above if is_far_above else set())


def _commonest_if_a_mark(
    counts: Counter[Any], gaps: int, scale: Collection[Any]
) -> Placeholder | None:
    if len(counts) < 3:
        return None
    value, count = counts.most_common(1)[0]
    is_most = count >= (counts.total() + gaps) / 2
    others = set(counts) - {value}
    is_code = bool(CODE.fullmatch(as_text(value)))
    is_off_scale = bool(scale) and value not in scale and _lie_on(others, scale)
    if not is_frequent(count, counts.total(), gaps) or value in scale:
        return None
    if any(isinstance(one, str) for one in counts):
        if is_code and all(isinstance(one, str) for one in others):
            return Placeholder({value}, True)
        return Placeholder({value}, False) if is_most and is_off_scale else None

    low, high = min(others), max(others)
    distance = max(low - value, value - high)
    if distance <= 0:
        return None
    is_far = distance > high - low or (value < 0 <= low and distance >= 2)
    if is_code and is_far and (value < 0 or is_most or is_off_scale):
        return Placeholder({value}, True)
    if is_most and is_off_scale and {min(scale), max(scale)} <= others:
        return Placeholder({value}, is_code or (value == 0 and len(others) > 2))
    if is_code and (is_most or is_off_scale) and (is_far or value < 0 <= low):
        return Placeholder({value}, False)
    return None


def is_frequent(count: int, filled: int, gaps: int) -> bool:
    return count > gaps and count >= _LEAST_SHARE * filled


def _lie_on(values: set[Any], scale: Collection[Any]) -> bool:
    if any(isinstance(one, str) for one in (*values, *scale)):
        return values <= set(scale)
    return min(scale) <= min(values) and max(values) <= max(scale)
