"""The values that a label could take, beyond those that the labeled rows show."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from dippi_llm.distributions import Distributions, answer_words
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.study.formula import level_name
from dippi_llm.spelling import match_classes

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
