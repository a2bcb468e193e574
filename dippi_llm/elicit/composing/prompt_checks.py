"""Checking a prompt's arguments."""

import math
from collections.abc import Iterable
from typing import Any

from dippi_llm.elicit.composing.template import Template
from dippi_llm.elicit.composing.vocabulary import Vocabulary, as_text, plain
from dippi_llm.errors import InputError, listing, suggestion


def checked_fields(template: Any, **fixed_texts: Any) -> list[str]:
    fields = Template(template).fields if isinstance(template, str) else []
    if not fields:
        raise InputError(
            "The template must be a string that holds {text} or a {column}; otherwise every row "
            "would be asked the same question."
        )
    for name, text in fixed_texts.items():
        if not isinstance(text, str | None):
            raise InputError(f"The prompt's {name} must be a string, not {text!r}.")
        if stray := Template(text or "").fields:
            raise InputError(
                f"The prompt's {name} holds {{{stray[0]}}}, but only the template is filled in. "
                "Move it there, or double the braces to keep them as text."
            )
    return fields


def checked_bounds(bounds: Any) -> tuple[float | None, float | None]:
    try:
        low, high = bounds
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(
            f"The bounds must be a lower and a higher number, as in (0, 100), not {bounds!r}. "
            "Write None (in a file, inf) for an open end."
        )
    return (low if math.isfinite(low) else None, high if math.isfinite(high) else None)


def checked_examples(
    examples: Any, fields: list[str], labels: Vocabulary | None
) -> tuple[tuple[str, str], ...]:
    checked = []
    for example in examples if isinstance(examples, Iterable) else [examples]:
        match example:
            case [str(text), answer] if text.strip():
                answer = plain(answer)
            case _:
                raise InputError(f"Each example must be a pair (text, answer), not {example!r}.")
        if labels is not None:
            word = labels.word_for(answer)
            remedy = "is not a label. " + suggestion(answer, labels.words)
        else:
            is_number = isinstance(answer, int | float) and math.isfinite(answer)
            word = as_text(answer) if is_number or isinstance(answer, str) else None
            remedy = "is not a number."
        if word is None:
            raise InputError(f"The answer {answer!r} of an example {remedy}")
        checked.append((text, word))
    if checked and len(fields) > 1:
        raise InputError(
            f"Examples fill a template with one field, and this one has {len(fields)}. Write them "
            "into the template or the system text instead."
        )
    return tuple(checked)


def checked_swap(swap: Any, fields: list[str], labels: Vocabulary | None) -> tuple[str, str]:
    match swap:
        case [str(one), str(other)] if one != other and {one, other} <= {*fields} and labels:
            return one, other
    raise InputError(
        f"swap must name two of the template's fields ({listing(fields)}), not {swap!r}, and the "
        "prompt needs labels, listed from a win of the one to a win of the other."
    )
