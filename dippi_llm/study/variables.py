"""Labels that take several codes at once, written as "price; service"."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.spelling import match_classes, tidy, word_key
from dippi_llm.distributions import Distributions, answer_words, record_of
from dippi_llm.study.formula import level_name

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


_LONGEST_RATING_SCALE = 11


@dataclass(frozen=True)
class Scale:
    """From the Qs that answer on the outcome's own scale, or from its being a comparison."""

    qs: Sequence[Distributions] = ()
    is_comparison: bool = False

    def ends(self, labels: Array) -> tuple[float, ...]:
        """The lowest and highest possible number; empty if nothing says."""
        if self.is_comparison and np.isin(labels, [0, 1]).all():
            return 0.0, 1.0
        for q in self.qs:
            if q.support is not None and q.support.dtype.kind != "U":
                low, high = float(q.support.min()), float(q.support.max())
                is_short = 1 < len(q.support) <= _LONGEST_RATING_SCALE
                if is_short and low <= labels.min() and labels.max() <= high:
                    return low, high
        if np.isin(labels, [0, 1]).all() and (np.ptp(labels) or all(map(_is_yes_or_no, self.qs))):
            return 0.0, 1.0
        return ()

    def offered(self, classes: list[Any]) -> list[Any]:
        """The classes of the first Q that has most of `classes`, spelled as those are."""
        for q in self.qs:
            support = [] if q.support is None else q.support.tolist()
            places = match_classes(classes, support, answer_words(q))
            if 2 * sum(place is not None for place in places) > len(classes):
                spelled = dict(zip(places, classes, strict=True))
                as_given = level_name if isinstance(classes[0], str) else (lambda label: label)
                return [spelled.get(place, as_given(one)) for place, one in enumerate(support)]
        return []

    def with_unseen(self, classes: list[Any]) -> list[Any]:
        """`classes` and those that only Q offers, sorted if `classes` were."""
        unseen = [label for label in self.offered(classes) if label not in classes]
        return (_sorted if classes == _sorted(classes) else list)([*classes, *unseen])

    def has_own_order(self, classes: list[Any]) -> bool:
        """Whether Q lists all of them, in an order that is more than alphabetical."""
        offered = self.offered(classes)
        return set(classes) <= set(offered) and offered != _sorted(offered)

    def display_order(self, classes: list[Any]) -> list[int]:
        """By the column's own order, or else Q's, or else with c2 before c10."""
        for order in (classes, self.offered(classes)):
            if order != _sorted(order):
                ranked = [*order, *classes]
                return sorted(range(len(classes)), key=lambda k: ranked.index(classes[k]))
        return sorted(range(len(classes)), key=lambda k: _natural(classes[k]))


def _is_yes_or_no(q: Distributions) -> bool:
    if q.support is not None and q.support.dtype.kind == "U":
        return len(q.support) <= 2
    means = q.mean()[~q.failed]
    return bool(((means >= 0) & (means <= 1)).all())


def _sorted(classes: list[Any]) -> list[Any]:
    return sorted(classes, key=lambda one: (0, one) if isinstance(one, Real) else (1, str(one)))


def _natural(label: Any) -> tuple[float, list[Any]]:
    if isinstance(label, Real):
        return float(label), []
    pieces = re.split(r"([0-9]+)", str(label))
    return np.inf, [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]
