"""`Variable`: what an annotated column means, for the estimator and for coders alike."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.labels import LabelColumn, Need, unlisted
from dippi_llm.cells.spelling import as_text, match_classes, tidy, word_key
from dippi_llm.distributions import AnswerFormat, Distributions, contents_of
from dippi_llm.errors import InputError
from dippi_llm.study.formula import level_name
from dippi_llm.study.spec import Spec
from dippi_llm.study.table import is_categorical

SEPARATOR = ";"
# What a coder writes for an answer to which no code applies, since a blank means unlabeled.
NO_CODE = "no code"
_LONGEST_RATING_SCALE = 11


@dataclass(frozen=True)
class Variable:
    """A variable that people label, or an outcome that is computed from such."""

    name: str
    # What the estimate needs of its cells.
    need: Need = "either"
    # Of the Qs, whose answers tell which values it could take.
    formats: Sequence[AnswerFormat] = ()
    # Whether labels that are numbers measure something, as opposed to naming classes.
    is_quantity: bool = True
    may_hold_codes: bool = False
    is_comparison: bool = False

    @classmethod
    def of(cls, name: str, spec: Spec, formats: Mapping[str, AnswerFormat]) -> "Variable":
        formula, kind = spec.formula, spec.traits.outcome
        is_outcome, is_split = formula.bare_outcome == name, formula.splits_into_categories(name)
        need: Need
        if not is_outcome:
            need = "classes" if is_split else "either"
        elif kind in ("ordered classes", "preference"):
            need = "either"
        else:
            need = "classes" if kind == "classes" or spec.reference is not None else "numbers"
        names_classes = is_split or formula.tests_for_equality(name)
        is_quantity = not names_classes and kind not in ("classes", "preference")
        return cls(name, need, [*formats.values()], is_quantity, is_outcome and spec.takes_codes)

    @cached_property
    def answers(self) -> dict[Any, Any]:
        """All that the models could answer with, and what each stands for."""
        return {word: value for one in self.formats for word, value in one.answers.items()}

    @cached_property
    def words(self) -> list[str]:
        """The classes that the Qs offer as words."""
        values = (value for one in self.formats for value in one.values or ())
        return list(dict.fromkeys(value for value in values if isinstance(value, str)))

    @cached_property
    def codes(self) -> list[Any]:
        """Those that the Qs are about, where a text can take several."""
        return [one.code for one in self.formats if one.code is not None]

    def read(self, cells: pd.Series, conventions: Conventions) -> pd.Series:
        """A table's column as numbers or classes, with a gap for what means "unlabeled"."""
        if any(cells.name in one.answer_columns for one in self.formats):
            raise InputError(
                f"Column {cells.name!r} cannot hold both the LLM's answers and the human labels."
            )
        # "1; 3" is then no mistyped number, and a list of codes no mistake.
        if self.may_hold_codes and (self.codes or _lists_numbers(cells, conventions)):
            cells = unlisted(cells, joined_by=f"{SEPARATOR} " if self.codes else None)
            cells = LabelColumn(cells, conventions).without_marks()
            return cells.map(as_text, na_action="ignore").astype("category")
        kind = (cells.cat.categories if is_categorical(cells) else cells).dtype.kind
        if kind not in "iufO" or (is_categorical(cells) and kind != "O"):
            return cells
        labels = LabelColumn(cells, conventions, self.answers).labels(self.need)
        is_ordered = is_categorical(cells) and cells.cat.ordered and is_categorical(labels)
        return labels.cat.as_ordered() if is_ordered else labels

    def read_batch(self, cells: pd.Series, conventions: Conventions | None = None) -> pd.Series:
        """A coder's answers, of which there may be none, or too few to show what marks a gap."""
        are_classes = not self.is_quantity and cells.isin(self.words).all()
        are_plain = conventions is None and (cells.dtype.kind in "biuf" or are_classes)
        if are_plain or cells.isna().all():
            return cells
        return self.read(cells.rename(self.name), conventions or Conventions())

    def pooled(self, labels: pd.Series, order: Sequence[Any] | None) -> pd.Series:
        """Labels that were read in separate batches, with each class spelled one way."""
        if order is not None:
            classes = list(dict.fromkeys([*order, *labels]))
            return labels.astype(pd.CategoricalDtype(classes, ordered=True))
        if labels.dtype.kind in "biuf":
            return labels
        spelled: dict[str, str] = {}
        words = [spelled.setdefault(word_key(label), as_text(label)) for label in labels]
        return pd.Series(pd.Categorical(words), labels.index)

    def ends(self, labels: Array) -> tuple[float, ...]:
        """The lowest and highest possible number; empty if nothing says."""
        are_binary = np.isin(labels, [0, 1]).all()
        if self.is_comparison and are_binary:
            return 0.0, 1.0
        for values in (one.values for one in self.formats):
            if values and not isinstance(values[0], str):
                low, high = float(min(values)), float(max(values))
                is_short = 1 < len(values) <= _LONGEST_RATING_SCALE
                if is_short and low <= labels.min() and labels.max() <= high:
                    return low, high
        if are_binary and (np.ptp(labels) or all(one.could_be_binary for one in self.formats)):
            return 0.0, 1.0
        return ()

    def offered(self, classes: list[Any]) -> list[Any]:
        """The classes of the first Q that has most of `classes`, spelled as those are."""
        for one in self.formats:
            support = one.values or []
            places = match_classes(classes, support, one.answers)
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

    def holds_codes(self, labels: pd.Series) -> bool:
        """Whether the labels take several codes at once, written as "price; service"."""
        if self.codes or "+" in self.name:
            return True
        joined = [one for one in labels.unique() if isinstance(one, str) and SEPARATOR in one]
        offered = [one.values for one in self.formats if one.values is not None]
        return bool(joined) and not any(None not in match_classes(joined, one) for one in offered)

    def code_indicators(self, labels: pd.Series) -> tuple[Array, list[Any]]:
        """A column for each code that a Q, the variable's name or a label has, and those codes."""
        codes = list(self.codes)
        if "+" in self.name:
            named = [name.strip() for name in self.name.split(" + ")]
            found = match_classes(named, codes)
            codes += [name for name, place in zip(named, found, strict=True) if place is None]
        names = {word: value for one in self.formats for word, value in one.words.items()}

        rows, distinct = pd.factorize(labels)
        pieces = [[tidy(piece) for piece in level_name(one).split(SEPARATOR)] for one in distinct]
        words = {word for row in pieces for word in row if word_key(word) not in ("", NO_CODE)}
        places: dict[str, int] = {}
        for word in sorted(words):
            (place,) = match_classes([word], codes, names)
            if place is None:
                codes.append(word)
            places[word] = len(codes) - 1 if place is None else place
        values = np.zeros((len(distinct), len(codes)))
        for row, own in enumerate(pieces):
            values[row, [places[word] for word in own if word in places]] = 1
        return values[rows], codes


def code_of(q: Distributions) -> Any:
    """The code whose presence this Q is about; None for a Q over classes."""
    return contents_of(q).provenance.get("code")


def _lists_numbers(cells: pd.Series, conventions: Conventions) -> bool:
    distinct = LabelColumn(cells, conventions).counts
    return any(isinstance(one, str) and re.match(rf"[\d. ]+{SEPARATOR}", one) for one in distinct)


def _sorted(classes: list[Any]) -> list[Any]:
    return sorted(classes, key=lambda one: (0, one) if isinstance(one, Real) else (1, str(one)))


def _natural(label: Any) -> tuple[float, list[Any]]:
    if isinstance(label, Real):
        return float(label), []
    pieces = re.split(r"([0-9]+)", str(label))
    return np.inf, [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]
