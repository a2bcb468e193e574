"""Reading the human labels, where a gap is an unlabeled row."""

import ast
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from dippi_llm.cells.codes import written
from dippi_llm.cells.column import Column, DistinctCells
from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.missing import CODE, find_placeholder, is_frequent
from dippi_llm.cells.numbers import readings
from dippi_llm.cells.spelling import (
    MISSING,
    TRUTH_WORDS,
    as_text,
    is_blank,
    match_classes,
    word_key,
)
from dippi_llm.errors import option, warn

# Where labeling tools keep the label inside an annotation, outermost first.
_ANNOTATION_KEYS = (
    "result",
    "value",
    "choices",
    "rating",
    "number",
    "labels",
    "label",
    "taxonomy",
    "text",
)
_CONTAINERS = (list, tuple, set, dict, np.ndarray)
# What the estimate needs of the labels. A function such as I(stars > 3) takes them as they are.
Need = Literal["numbers", "classes", "either"]
# Spellings of "missing" that a coder may mean as a verdict. With them, those that say "I cannot
# tell" or that a formula failed.
MAY_BE_CLASSES = frozenset({"none", "-", "n/a", "na", "n.a", "nil"})
TELLING_GAPS = MAY_BE_CLASSES | {"?", "--", "---", "–", "—", "#n/a", "#null!"}
# Value labels that are no point on a scale.
NON_ANSWER = re.compile(
    r"refus|declined|prefer not|do(n.t| not) know|\bdk\b|no (answer|response)|missing|skip"
    r"|not (applicable|answered|asked|ascertained|coded)|inapplicable|\biap\b|^n/?a$",
    re.IGNORECASE,
)
_OFTEN_CLASSES = frozenset({"none", "-"})


class LabelColumn(Column):
    """`answers` maps what the model may say to what that stands for; None if not known yet."""

    def __init__(
        self, cells: pd.Series, conventions: Conventions, answers: Mapping[Any, Any] | None = None
    ) -> None:
        super().__init__(unlisted(cells, several="keep"), conventions)
        self._answers, self._are_answers_known = answers or {}, answers is not None
        self._codes = conventions.codes.get(self.name, {})

    def labels(self, need: Need) -> pd.Series:
        """Numbers or categories, missing on unlabeled rows."""
        # Refuses a row with several.
        unlisted(self.cells)
        if self.holds_numbers and not (self.conventions.missing or self._may_hold_a_placeholder()):
            return self.cells
        gaps = self._gaps | self._placeholders()
        rest = Column(self._without(gaps), self.conventions)
        if self._are_numbers(rest, need):
            numbers = rest.numbers(
                "Correct it; or, if it marks unlabeled rows, read the file with "
                f"{option('missing')}."
            )
            if need != "classes" or not (self._verdicts or rest.keeps_codes_apart()):
                self._mention(gaps)
                return numbers
        if need == "numbers" and (numbers := self._on_a_scale(gaps)) is not None:
            return numbers
        if self._verdicts and not self.conventions.missing:
            warn(
                f"Column {self.name!r} holds {self.shown(self._verdicts)}, which counts as a class "
                "because the unlabeled rows are marked otherwise. If it means unlabeled too, blank "
                f"it, or read the file with {option('missing')}."
            )
        self._mention(gaps - self._verdicts)
        cells = [cell for cell in self.counts if cell not in gaps - self._verdicts]
        words = [word for word in self._answers if isinstance(word, str)]
        keys = {
            cell: word_key(cell) if place is None or not self._is_word(cell) else f"\0{place}"
            for cell, place in zip(cells, match_classes(cells, words), strict=True)
        }
        return self.categorical(keys, words)

    def without_marks(self) -> pd.Series:
        """The cells, blank where they mean unlabeled whatever the model may answer."""
        doubtful = self._typed & self._gaps
        is_most = sum(self.counts[cell] for cell in doubtful) >= len(self.cells) / 2
        if not self._typed - self._usual_gaps and (is_most or not self._words):
            doubtful = self.spelled_as(_OFTEN_CLASSES) - self._named if self._words else set()
        return self._without((self._gaps - doubtful) | self._placeholders())

    def share_of_gaps(self) -> float:
        if self.holds_numbers and not self.conventions.missing:
            return float(self.cells.isna().mean())
        return sum(self.counts[cell] for cell in self._gaps) / len(self.cells)

    def _may_hold_a_placeholder(self) -> bool:
        """A quick look at a column of numbers, whose distinct cells may be very many."""
        return any(
            is_frequent(int((self.cells == end).sum()), self.cells.count(), self.cells.isna().sum())
            and (bool(self._answers) or CODE.fullmatch(as_text(float(end))))
            for end in (self.cells.min(), self.cells.max())
            if pd.notna(end)
        )

    def _are_numbers(self, rest: Column, need: Need) -> bool:
        """Whether the labels, which `rest` holds, are numerals and perhaps a few slips."""
        if rest.holds_numbers:
            return True
        has_texts = any(isinstance(cell, str) for cell in rest.counts)
        are_declared = has_texts and not self.conventions.from_file and need != "numbers"
        if are_declared or self._codes or self._known_words:
            return False
        has_numbers = any(self._all_readings.get(cell) for cell in rest.counts)
        return rest.is_quantity() or (need == "numbers" and has_numbers)

    def _without(self, gaps: set[Any]) -> pd.Series:
        return self.cells.mask(self.rows_of(gaps)) if gaps - {None} else self.cells

    def _is_word(self, cell: Any) -> bool:
        return not readings(cell)

    @cached_property
    def _named(self) -> set[Any]:
        """The cells that the user has said mean unlabeled."""
        keys = set(map(word_key, self.conventions.missing))
        numbers = {number for key in keys for number in readings(key).values()}
        return self.spelled_as(keys) | {
            cell
            for cell, value in (self._all_readings.items() if numbers else ())
            if not numbers.isdisjoint([*value.values(), self._codes.get(cell)])
        }

    @cached_property
    def _known_words(self) -> set[Any]:
        """The cells that spell one of the model's answers: labels, even if they read "none"."""
        words = {word_key(word) for word in self._answers if self._is_word(word)}
        return self.spelled_as(words) - self._named

    @cached_property
    def _gaps(self) -> set[Any]:
        if self.holds_numbers:
            return self._named | (self.counts.keys() & {None})
        return self._named | (self.spelled_as(MISSING) - self._known_words)

    @cached_property
    def _usual_gaps(self) -> set[Any]:
        """The cells in the commonest spelling of a gap, which is the mark of unlabeled rows."""
        counts: Counter[str] = Counter()
        for cell in self._gaps:
            counts[word_key(cell)] += self.counts[cell]
        usual = max(counts, key=lambda key: (counts[key], key not in TELLING_GAPS), default="")
        return {cell for cell in self._gaps if word_key(cell) == usual}

    @cached_property
    def _typed(self) -> set[Any]:
        return {cell for cell in self._gaps - self._named if word_key(cell) in TELLING_GAPS}

    @cached_property
    def _verdicts(self) -> set[Any]:
        """Cells such as "N/A" beside another mark for unlabeled rows: a coder meant them."""
        meant = {
            cell for cell in self._typed - self._usual_gaps if word_key(cell) in MAY_BE_CLASSES
        }
        if self.conventions.missing or self._codes:
            meant |= {cell for cell in self._typed if word_key(cell) in _OFTEN_CLASSES}
        return meant

    def _mention(self, gaps: set[Any]) -> None:
        """Warn of the gaps that a coder may have meant as more than that."""
        typed = gaps & self._typed
        if cells := typed - self._usual_gaps:
            warn(
                f"Column {self.name!r} holds {self.shown(cells)}, which were read as unlabeled. If "
                "coders found no label for them, the estimate is biased: give such texts a label, "
                f"or leave all of their kind out with {option('subset')}."
            )
        elif self._words and (cells := {c for c in typed if word_key(c) in _OFTEN_CLASSES}):
            warn(
                f"Column {self.name!r} holds {self.shown(cells)}, read as unlabeled. "
                f"{_if_a_label()}"
            )

    def _placeholders(self) -> set[Any]:
        if self.conventions.missing:
            return set()
        values = {
            cell: self._codes.get(cell, self._value_of(cell))
            for cell in self.counts
            if cell not in self._gaps
        }
        counts: Counter[Any] = Counter()
        for cell, value in values.items():
            counts[value] += self.counts[cell]
        scale = set(map(self._value_of, self._answers.values()))
        if any(isinstance(value, str) for value in counts):
            scale = set(map(self._value_of, self._answers))
        found = find_placeholder(counts, len(self.cells) - counts.total(), scale)
        if found is None:
            return set()
        cells = {cell for cell, value in values.items() if value in found.values}
        holds = f"Column {self.name!r} holds {self.shown(cells)}"
        if found.is_sure:
            warn(
                f"{holds}, off the scale of its other labels, so those rows were read as "
                "unlabeled. To confirm that, blank them or name the mark with "
                f"{option('missing')}. " + _if_a_label()
            )
            return cells
        if self._are_answers_known:
            warn(
                f"{holds}, which was used as a label. If it marks the unlabeled rows, blank them "
                f"or read the file with {option('missing')}."
            )
        return set()

    def _value_of(self, cell: Any) -> float | str:
        if isinstance(cell, int | float):
            return float(cell)
        return readings(cell).get(".", word_key(cell))

    def _on_a_scale(self, gaps: set[Any]) -> pd.Series | None:
        """The labels' numbers, if the file, the prompt or common use has one for every word."""
        non_answers = {c for c in self.counts if c in self._codes and NON_ANSWER.search(c)} - gaps
        cells = [cell for cell in self.counts if cell not in gaps and cell not in non_answers]
        for scale in (self._codes, self._answers, TRUTH_WORDS):
            words = [w for w, x in scale.items() if isinstance(w, str) and not isinstance(x, str)]
            places = match_classes(cells, words)
            if None in places or any(not self._is_word(cell) for cell in cells if not self._codes):
                continue
            used = {cell: words[place or 0] for cell, place in zip(cells, places, strict=True)}
            pairs = sorted({(scale[word], word_key(word)) for word in used.values()})
            if coding := ", ".join(f"{word} = {number:g}" for number, word in pairs):
                warn(f"The words in column {self.name!r} were read as numbers: {coding}.")
            if non_answers:
                warn(
                    f"Column {self.name!r} holds {self.shown(non_answers)}, which is no point on "
                    "its scale, and was read as missing."
                )
            self._mention(gaps)
            return self.mapped({cell: scale[word] for cell, word in used.items()}, float)
        return None


def _if_a_label() -> str:
    return f"If it is a label, read the file with {option('missing', '')}."


def unlisted(
    cells: pd.Series,
    several: Literal["refuse", "keep", "join"] = "refuse",
    *,
    has_blanks: bool = False,
) -> pd.Series:
    """Each list replaced by its one label; missing if it is empty.

    Where some have `several`, the column is refused, kept for later, or joined into sets of codes.
    If blanks mark the unlabeled rows, an empty set means that no code applies.
    """
    if cells.dtype.kind != "O":
        return cells
    if cells.dtype == object and any(isinstance(cell, _CONTAINERS) for cell in cells.tolist()):
        cells = pd.Series(map(_as_json, cells), cells.index, object, cells.name)
    distinct = DistinctCells(cells)
    lists = {cell: _parsed(cell) for cell in distinct.counts if isinstance(cell, str)}
    items = {cell: list(_labels_in(value)) for cell, value in lists.items() if value is not None}
    if not items:
        return cells
    if several == "join":
        has_blanks |= any(map(is_blank, distinct.counts))
        items = {
            cell: [written(found)]
            if found or (has_blanks and not re.search("cancelled|discarded|draft", cell))
            else []
            for cell, found in items.items()
        }
    if lists_of_several := [
        cell for cell, found in items.items() if len(set(map(word_key, found))) > 1
    ]:
        if several == "keep":
            return cells
        distinct.refuse(
            lists_of_several,
            "which is several labels",
            "If they are different raters', settle on one, or give each rater a row. If a text "
            "can have several codes, ask with a codebook of several, or write them as 'a; b'.",
        )
    labels = {cell: next(iter(found), None) for cell, found in items.items()}
    return distinct.mapped({cell: cell for cell in distinct.counts} | labels, object)


def _as_json(cell: Any) -> Any:
    if not isinstance(cell, _CONTAINERS):
        return cell
    return json.dumps(
        cell, ensure_ascii=False, default=lambda x: x.tolist() if hasattr(x, "tolist") else list(x)
    )


def _parsed(text: str) -> Any:
    """The list or object that `text` spells, in JSON or as pandas writes one to a CSV file."""
    text = text.strip()
    if text[:1] + text[-1:] in ("[]", "{}"):
        # NumPy writes no commas, and Python would join its words.
        text = re.sub(r"(?<=[^\s,\[])'\s+'(?=\w)", "', '", text) if text.startswith("['") else text
        for parse in (json.loads, ast.literal_eval):
            try:
                return parse(text)
            except (ValueError, SyntaxError, TypeError, RecursionError):
                continue
    return None


def _labels_in(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple | set):
        for item in value:
            yield from _labels_in(item)
    elif isinstance(value, dict):
        if not value.get("was_cancelled") and value.get("status") not in ("discarded", "draft"):
            key = next((key for key in _ANNOTATION_KEYS if key in value), None)
            yield from _labels_in(list(value.values()) if key is None else value[key])
    elif value is not None:
        yield value
