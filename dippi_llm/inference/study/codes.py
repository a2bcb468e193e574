"""Labels that take several codes at once, written as "price; service"."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.distributions import Distributions, record_of
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.study.formula import level_name
from dippi_llm.spelling import match_classes, tidy, word_key

SEPARATOR = ";"
# What a coder writes for an answer to which no code applies, since a blank means unlabeled.
NO_CODE = "no code"


def code_of(q: Distributions) -> Any:
    """The code whose presence this Q is about; None for a Q over classes."""
    return record_of(q).provenance.get("code")


def holds_codes(labels: pd.Series, qs: Sequence[Distributions]) -> bool:
    if any(code_of(q) is not None for q in qs) or "+" in str(labels.name):
        return True
    joined = [label for label in labels.unique() if isinstance(label, str) and SEPARATOR in label]
    classes = [q.support.tolist() for q in qs if q.support is not None]
    return bool(joined) and not any(None not in match_classes(joined, one) for one in classes)


def code_indicators(labels: pd.Series, qs: Sequence[Distributions]) -> tuple[Array, list[Any]]:
    """A column for each code that a Q, the label's name or a label has, and those codes."""
    codes = [code_of(q) for q in qs if code_of(q) is not None]
    if "+" in str(labels.name):
        named = [name.strip() for name in str(labels.name).split(" + ")]
        codes += [
            n for n, place in zip(named, match_classes(named, codes), strict=True) if place is None
        ]
    names: dict[str, Any] = {}
    for q in qs:
        labels_in_prompt = record_of(q).provenance.get("prompt", {}).get("labels")
        names |= labels_in_prompt if isinstance(labels_in_prompt, dict) else {}
    rows, distinct = pd.factorize(labels)
    pieces = [[tidy(piece) for piece in level_name(one).split(SEPARATOR)] for one in distinct]
    words = sorted({word for row in pieces for word in row if word_key(word) not in ("", NO_CODE)})
    places: dict[str, int] = {}
    for word in words:
        (place,) = match_classes([word], codes, names)
        if place is None:
            codes.append(word)
        places[word] = len(codes) - 1 if place is None else place
    values = np.zeros((len(distinct), len(codes)))
    for row, own in enumerate(pieces):
        values[row, [places[word] for word in own if word in places]] = 1
    return values[rows], codes
