"""Noticing a value, such as -99, that stands on all the unlabeled rows in place of a gap."""

from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

from dippi_llm.cells.skipped import CODE
from dippi_llm.spelling import as_text

_LEAST_SHARE = 0.05


class Placeholder(NamedTuple):
    value: Any
    # If not, it may be a label after all.
    is_sure: bool


def find_placeholder(counts: Counter[Any], gaps: int, scale: Collection[Any]) -> Placeholder | None:
    """`counts` has the numbers and words in a label column, and `scale` the model's answers."""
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
            return Placeholder(value, True)
        return Placeholder(value, False) if is_most and is_off_scale else None

    low, high = min(others), max(others)
    distance = max(low - value, value - high)
    if distance <= 0:
        return None
    is_far = distance > high - low or (value < 0 <= low and distance >= 2)
    if is_code and is_far and (value < 0 or is_most or is_off_scale):
        return Placeholder(value, True)
    if is_most and is_off_scale and {min(scale), max(scale)} <= others:
        return Placeholder(value, is_code or (value == 0 and len(others) > 2))
    if is_code and (is_most or is_off_scale) and (is_far or value < 0 <= low):
        return Placeholder(value, False)
    return None


def is_frequent(count: int, filled: int, gaps: int) -> bool:
    return count > gaps and count >= _LEAST_SHARE * filled


def _lie_on(values: set[Any], scale: Collection[Any]) -> bool:
    if any(isinstance(one, str) for one in (*values, *scale)):
        return values <= set(scale)
    return min(scale) <= min(values) and max(values) <= max(scale)
