"""Noticing a value, such as -99, that stands on all the unlabeled rows in place of a gap."""

from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

from dippi_llm.cells.skipped import CODE
from dippi_llm.spelling import as_text

_LEAST_SHARE = 0.05
_LEAST_GAP = 4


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
