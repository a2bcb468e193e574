"""What becomes of a text that the model will not take whole.

The server's refusals find the length that fits. They are cached, so a rerun takes the same way.
"""

import re
from collections.abc import Callable

from dippi_llm.elicit.failures import TooLong
from dippi_llm.elicit.methods.base import Method, Steps
from dippi_llm.elicit.templates import ends_of

WAYS = ("fail", "ends", "parts")

# If this little does not fit, the text is not what is too long.
_FEWEST_CHARACTERS = 200
_STEP = 1.4
_BREAKS = (re.compile(r"\n\s*"), re.compile(r"[.!?]\s+|[。！？]"), re.compile(r"\s+"))

Ask = Callable[[list[str]], Steps]


def fitted(values: list[str], ask: Ask, way: str, method: Method) -> Steps:
    if way == "fail":
        return ask(values)
    return _by_ends(values, ask) if way == "ends" else _in_parts(values, ask, method)


def _by_ends(values: list[str], ask: Ask) -> Steps:
    # The same lengths for every row, so that all long texts end up about as long.
    lengths = [_FEWEST_CHARACTERS]
    while lengths[-1] < max(map(len, values)):
        lengths.append(round(_STEP * lengths[-1]))
    shown = values
    while True:
        try:
            return (yield from ask(shown))._replace(is_shortened=shown is not values)
        except TooLong:
            lengths.pop()
            if not lengths:
                raise
        shown = [ends_of(value, lengths[-1]) for value in values]


def _in_parts(values: list[str], ask: Ask, method: Method) -> Steps:
    text = max(values, key=len)
    try:
        return (yield from ask(values))
    except TooLong:
        if len(text) < 2 * _FEWEST_CHARACTERS:
            raise
    field, middle = values.index(text), _break_near_the_middle(text)
    answers = []
    for part in (text[:middle], text[middle:]):
        shown = [*values[:field], part, *values[field + 1 :]]
        answers.append((yield from _in_parts(shown, ask, method)))
    share = middle / len(text)
    return method.pooled(answers, [share, 1 - share])._replace(is_shortened=True)


def _break_near_the_middle(text: str) -> int:
    middle, reach = len(text) // 2, len(text) // 10
    for kind in _BREAKS:
        if ends := [found.end() for found in kind.finditer(text, middle - reach, middle + reach)]:
            return min(ends, key=lambda end: abs(end - middle))
    return middle
