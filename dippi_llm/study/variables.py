"""`Variable`: what an annotated column means, for the estimator and for coders alike."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.codes import SEPARATOR, SEPARATORS, codes_in, written
from dippi_llm.cells.column import DistinctCells, find
from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.labels import NON_ANSWER, LabelColumn, Need, unlisted
from dippi_llm.cells.spelling import TRUTH_WORDS, as_text, class_matcher, match_classes, word_key
from dippi_llm.distributions import AnswerFormat, Distributions, contents_of
from dippi_llm.errors import InputError, listing, option, recorded_warnings, suggestion, warn
from dippi_llm.study.formula import Join, level_name
from dippi_llm.study.spec import Spec
from dippi_llm.study.table import is_categorical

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
    # The file's, each with its code.
    value_labels: Mapping[str, Any] = field(default_factory=dict)
    # The codes that have a column of ticks each.
    ticked: Sequence[str] = ()
    # False if the Qs may be about another of several annotated variables.
    owns_formats: bool = True

    @classmethod
    def of(
        cls,
        name: str,
        spec: Spec,
        formats: Mapping[str, AnswerFormat],
        data: pd.DataFrame,
        joins: Sequence[Join],
    ) -> "Variable":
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
        join = next((one for one in joins if one.name == name), Join("", [name], name))
        return cls(
            name,
            need,
            [*formats.values()]
            if name not in formats or len(spec.annotated or ()) < 2
            else [formats[name]],
            is_quantity=not names_classes and kind not in ("classes", "preference"),
            may_hold_codes=is_outcome and spec.takes_codes,
            value_labels={} if join.kind == "codes" else value_labels_of(join.parts[0], data),
            ticked=join.parts if join.kind == "codes" else (),
            owns_formats=len(spec.annotated or ()) < 2 or name in formats,
        )

    @cached_property
    def answers(self) -> dict[Any, Any]:
        """All that the models could answer with, and what each stands for."""
        return {word: value for one in self.formats for word, value in one.answers.items()}

    @cached_property
    def codebook(self) -> list[Any]:
        """Its codes; empty without one."""
        books = (one for one in self.formats if one.is_codebook and self.owns_formats)
        return list(dict.fromkeys(code for one in books for code in one.words.values()))

    @cached_property
    def names(self) -> dict[str, Any]:
        """The code that each name stands for: in the file, a codebook, or a prompt for numbers."""
        names: dict[str, Any] = {}
        for one in self.formats if self.owns_formats else ():
            are_numbers = not any(isinstance(value, str) for value in one.words.values())
            if one.is_codebook or (are_numbers and len(set(one.words.values())) == len(one.words)):
                names = {**one.words, **names}
        return {
            name: code
            for name, code in {**names, **self.value_labels}.items()
            if name != as_text(code)
        }

    @property
    def has_classes(self) -> bool:
        """Whether the Qs answer in words that stand for no number."""
        return not set(map(word_key, self.words)) <= set(TRUTH_WORDS)

    def family_for(self, cells: pd.Series, conventions: Conventions) -> str | None:
        """The default: "shares" of classes or the "linear" mean; None if only labels can tell."""
        with recorded_warnings(hold_back=True):
            given = (
                LabelColumn(unlisted(cells, "join"), conventions, self.answers)
                .without_marks()
                .dropna()
            )
            is_binary = set(map(word_key, given.unique())) <= {"0", "1", *TRUTH_WORDS}
            if self.codes:
                is_one_code = len(self.codes) < 2 or self._code_named(self.name) is not None
                if not is_one_code and (given.empty or (not is_binary and self._are_codes(given))):
                    return "shares"
            elif self.codebook and self._are_codes(given):
                return self._family_for_codes(self.codebook)
            if given.empty and not self.value_labels:
                return None
            labeled = [c for name, c in self.value_labels.items() if not NON_ANSWER.search(name)]
            are_named = is_categorical(cells) or (given.empty and len(labeled) > 2)
            if are_named and labeled and self._family_for_codes(labeled) == "shares":
                return "shares"
            if _lists_numbers(given):
                return "shares"
            labels = self.read(cells, conventions)
            kind = (labels.cat.categories if is_categorical(labels) else labels).dtype.kind
            return "shares" if kind == "O" else "linear"

    def _family_for_codes(self, codes: list[Any]) -> str:
        if any(isinstance(code, str) for code in codes):
            return "linear" if set(map(word_key, codes)) <= set(TRUTH_WORDS) else "shares"
        said = next((one.is_scale for one in self.formats if one.is_scale is not None), None)
        if said is not None:
            return "linear" if said else "shares"
        steps = np.diff(sorted(codes))
        if len(codes) > _LONGEST_RATING_SCALE or not np.allclose(steps, steps[:1]):
            return "shares"
        return "linear"

    def mention_averaging(self, cells: pd.Series) -> None:
        """A codebook's 1, 2, 3 may be ratings or topics."""
        if (
            len(self.codebook) > 2
            and not self.codes
            and all(one.is_scale is None for one in self.formats)
            and self._are_codes(unlisted(cells))
        ):
            warn(
                f"The codes {listing(self.codebook)} of {self.name!r} are averaged, as points on a "
                f"scale. If they name classes, use {option('family', 'shares')}. If they are a "
                f"scale, say so with {option('family', 'linear')}, or scale = true in the codebook."
            )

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
        if self.may_hold_codes and (self.codes or self.ticked or _lists_numbers(cells)):
            cells = unlisted(cells, "join" if self.codes or self.ticked else "refuse")
            answers = {**self.answers, **self.names} or None
            return self._as_sets(LabelColumn(cells, conventions, answers).without_marks())
        kind = (cells.cat.categories if is_categorical(cells) else cells).dtype.kind
        if kind not in "iufO" or (is_categorical(cells) and kind != "O"):
            return cells
        labels = LabelColumn(self._one_spelling(unlisted(cells)), conventions, self.answers).labels(
            self.need
        )
        if self.may_hold_codes and self.holds_codes(labels):
            return self._as_sets(labels)
        if (
            self.codebook
            and not self.codes
            and (self.need == "classes" or is_categorical(labels))
            and self._are_codes(labels)
        ):
            self._refuse_strays(labels, {one: [one] for one in labels.dropna().unique()})
        is_ordered = is_categorical(cells) and cells.cat.ordered and is_categorical(labels)
        return labels.cat.as_ordered() if is_ordered else labels

    def read_batch(self, cells: pd.Series, conventions: Conventions | None = None) -> pd.Series:
        """A coder's answers, of which there may be none, or too few to show what marks a gap."""
        are_classes = not self.is_quantity and cells.isin(self.words).all()
        if self.may_hold_codes and self.codes:
            cells = unlisted(cells, "join", has_blanks=True)
        are_plain = conventions is None and (cells.dtype.kind in "biuf" or are_classes)
        if (are_plain and not self.codebook) or cells.isna().all():
            return cells
        labels = self.read(cells.rename(self.name), conventions or Conventions())
        if self.codebook and not self.codes and self.need == "classes":
            self._refuse_strays(labels, {one: [one] for one in labels.dropna().unique()})
        return labels

    def pooled(self, labels: pd.Series, order: Sequence[Any] | None) -> pd.Series:
        """Labels that were read in separate batches, with each class spelled one way."""
        if order is not None:
            classes = list(dict.fromkeys([*order, *labels]))
            return labels.astype(pd.CategoricalDtype(classes, ordered=True))
        if self.may_hold_codes and self.holds_codes(labels):
            return self._as_sets(labels, is_strict=False)
        if (labels := self._one_spelling(labels)).dtype.kind in "biuf":
            return labels
        spelled: dict[str, str] = {}
        words = [spelled.setdefault(word_key(label), as_text(label)) for label in labels]
        return pd.Series(pd.Categorical(words), labels.index)

    def spelled(self, value: Any, labels: pd.Series) -> Any:
        return spelled_like(value, labels.unique().tolist(), self.names)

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

    def scale(self, labels: Array) -> tuple[float, ...]:
        """`ends`, or else the limits that a prompt or codebook declares."""
        for one in self.formats if not self.ends(labels) else ():
            points: Sequence[Any] = self.codebook if one.is_scale else one.bounds
            if (
                points
                and None not in points
                and min(points) <= labels.min() <= labels.max() <= max(points)
            ):
                return float(min(points)), float(max(points))
        return self.ends(labels)

    def offered(self, classes: list[Any]) -> list[Any]:
        """The classes of the first Q that has most of `classes`, spelled as those are."""
        for one in self.formats:
            support = one.values or []
            places = match_classes(classes, support, {**self.names, **one.answers})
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
        if self.codes or self.ticked:
            return True
        cells = [one for one in labels.unique() if isinstance(one, str)]
        joined = [one for one in cells if SEPARATOR in one or len(self._codes_in(one, cells)) > 1]
        offered = [one for one in self.formats if one.values is not None]
        return bool(joined) and not any(
            None not in match_classes(joined, one.values or [], one.answers) for one in offered
        )

    def code_indicators(self, labels: pd.Series) -> tuple[Array, list[Any]]:
        """A column for each code that a Q, a column of ticks or a label has, and those codes."""
        sets, codes = self._sets(labels)
        rows, distinct = pd.factorize(labels)
        values = np.array(
            [[code in sets[cell] for code in codes] for cell in distinct], dtype=float
        )
        return values[rows], codes

    @cached_property
    def _known_codes(self) -> list[Any]:
        known = list(self.codes)
        for code in [*self.codebook, *self.ticked]:
            known += [code] * (match_classes([code], known, self.names) == [None])
        return known

    @cached_property
    def _code_named(self) -> Callable[[Any], Any]:
        """The code that a word spells or names; None if there is none."""
        codes = self._known_codes or list(self.value_labels.values())
        match = class_matcher(codes, self.names)

        def lookup(word: Any) -> Any:
            places = map(match, [word, as_text(word).strip("'\"")])
            return next((codes[place] for place in places if place is not None), None)

        return cache(lookup)

    def _codes_in(self, cell: Any, others: Sequence[Any] = ()) -> list[Any]:
        """With no list of codes, a comma separates only what other cells hold alone."""
        if self._known_codes:
            return codes_in(cell, self._code_named)
        others = others if re.search("[,|]", as_text(cell)) else ()
        alone = {word_key(one) for one in others if not re.search("[,|]", as_text(one))}
        found = []
        for piece in codes_in(cell, lambda _: None, SEPARATORS[:1]):
            parts = [part.strip() for part in re.split("[,|]", piece)]
            found += parts if set(map(word_key, parts)) <= alone else [piece]
        return found

    def _sets(self, labels: pd.Series) -> tuple[dict[Any, list[Any]], list[Any]]:
        """Each distinct cell's codes in one order and spelling, and all the codes."""
        cells = labels.dropna().unique().tolist()
        sets = {cell: self._codes_in(cell, cells) for cell in cells}
        words = {word for found in sets.values() for word in found}
        codes = [
            one
            for one in self._known_codes
            if one in words or one in self.codes or one in self.ticked
        ]
        spelled = {}
        for word in sorted(words, key=str):
            (place,) = match_classes([word], codes)
            codes += [word] * (place is None)
            spelled[word] = codes[-1 if place is None else place]
        return {
            c: sorted({spelled[w] for w in found}, key=codes.index) for c, found in sets.items()
        }, codes

    def _as_sets(self, cells: pd.Series, *, is_strict: bool = True) -> pd.Series:
        sets, _ = self._sets(cells)
        if is_strict and self.codebook:
            self._refuse_strays(cells, sets)
        texts = {cell: written(codes) for cell, codes in sets.items()}
        return cells.astype(object).map(texts).astype("category")

    def _are_codes(self, labels: pd.Series) -> bool:
        """Whether most labels are in the codebook. Otherwise Q is about something else."""
        counts = labels.value_counts()
        found = (
            any(self._code_named(one) is not None for one in self._codes_in(c))
            or not self._codes_in(c)
            for c in counts.index
        )
        return bool(2 * counts[list(found)].sum() >= counts.sum())

    def _refuse_strays(self, cells: pd.Series, sets: Mapping[Any, list[Any]]) -> None:
        strays = {
            c: one for c, found in sets.items() for one in found if self._code_named(one) is None
        }
        if strays:
            DistinctCells(cells).refuse(
                strays,
                "and the codebook has no code "
                f"{listing(map(as_text, dict.fromkeys(strays.values())))}",
                f"{suggestion(next(iter(strays.values())), self.names or self.codebook)} Correct "
                "it, or add the code to the codebook.",
            )

    def _one_spelling(self, cells: pd.Series) -> pd.Series:
        """Codes throughout, if some cells hold codes and others their names."""
        if not self.names or cells.dtype.kind != "O":
            return cells
        distinct, codes = cells.dropna().unique().tolist(), list(self.names.values())
        as_codes, as_either = (match_classes(distinct, codes, names) for names in ({}, self.names))
        is_word = [word_key(one) in TRUTH_WORDS for one in distinct]
        if as_codes == as_either or all(
            p is None or w for p, w in zip(as_codes, is_word, strict=True)
        ):
            return cells
        coded = {c: c if p is None else codes[p] for c, p in zip(distinct, as_either, strict=True)}
        return cells.astype(object).map(coded).infer_objects()


def spelled_like(value: Any, levels: list[Any], names: Mapping[str, Any]) -> Any:
    """The level that is `value`'s code or name, if `value` is none itself."""
    if value is None or not names or value in levels:
        return value
    codes = list(names.values())
    own, *places = match_classes([value, *levels], codes, names)
    return levels[places.index(own)] if own is not None and own in places else value


def value_labels_of(name: str, data: pd.DataFrame) -> Mapping[str, Any]:
    labels = Conventions.of(data).value_labels
    return labels.get(find(labels, name) or name, {})


def code_of(q: Distributions) -> Any:
    """The code whose presence this Q is about; None for a Q over classes."""
    return contents_of(q).provenance.get("code")


def _lists_numbers(cells: pd.Series) -> bool:
    """Then "1; 3" is no mistyped number."""
    distinct = DistinctCells(unlisted(cells, "keep")).counts if cells.dtype.kind == "O" else ()
    return any(isinstance(one, str) and re.match(r"[\d. ]+([;|]|, )", one) for one in distinct)


def _sorted(classes: list[Any]) -> list[Any]:
    return sorted(classes, key=lambda one: (0, one) if isinstance(one, Real) else (1, str(one)))


def _natural(label: Any) -> tuple[float, list[Any]]:
    if isinstance(label, Real):
        return float(label), []
    pieces = re.split(r"([0-9]+)", str(label))
    return np.inf, [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]
