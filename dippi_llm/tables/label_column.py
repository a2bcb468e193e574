"""Reading the human labels, where a gap is an unlabeled row."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from dippi_llm.errors import listing, warn
from dippi_llm.spelling import word_key
from dippi_llm.tables.column import TRUTH, Column, Conventions
from dippi_llm.tables.numerals import readings

_YES_NO = {"yes": 1.0, "no": 0.0}
# Spellings of "missing" that are also classes in common coding schemes.
_MAY_BE_CLASSES = frozenset({"none", "-"})
_REMEDY = "Correct it, or pass it to --missing if it marks unlabeled rows."


class LabelColumn(Column):
    """`missing` has the user's own marks for an unlabeled row."""

    def __init__(
        self,
        cells: pd.Series,
        conventions: Conventions,
        codes: Mapping[str, float],
        missing: Iterable[str],
    ) -> None:
        super().__init__(cells, conventions, codes)
        self._missing = set(map(word_key, missing))
        self._missing_numbers = {x for mark in self._missing for x in readings(mark).values()}

    def labels(self, answers: Mapping[str, Any], *, as_numbers: bool) -> pd.Series:
        """Numbers or categories, missing on unlabeled rows.

        `answers` maps the words that the model may say to what they stand for. Those are labels
        even if they read "none", and with `as_numbers` they are replaced by their numbers.
        """
        classes = self._spelled_as(set(map(word_key, answers)) - self._missing)
        has_numbers = len(self._words) < len(self._readings)
        if not classes and not self.codes and (self._is_quantity() or (as_numbers and has_numbers)):
            return self._numbers(_REMEDY)
        gaps = self._gaps - classes - self._classes_like_gaps(classes, is_scale_known=bool(answers))
        for scale in (self.codes, answers, _YES_NO | TRUTH) if as_numbers else ():
            if (numbers := self._on_scale(scale, gaps)) is not None:
                return numbers
        return self._categorical(gaps, answers)

    def share_of_gaps(self) -> float:
        return sum(self._counts[cell] for cell in self._gaps) / len(self.cells)

    def _is_gap(self, cell: Any, value: dict[str, float]) -> bool:
        is_marked = bool(self._missing) and (
            word_key(cell) in self._missing
            or not self._missing_numbers.isdisjoint([*value.values(), self.codes.get(cell)])
        )
        return is_marked or super()._is_gap(cell, value)

    def _on_scale(self, scale: Mapping[str, Any], gaps: set[Any]) -> pd.Series | None:
        """The labels' numbers, if `scale` has one for every word."""
        numbers = {word_key(word): x for word, x in scale.items() if not isinstance(x, str)}
        keys = {cell: word_key(cell) for cell in self._counts if cell not in gaps}
        if not numbers.keys() >= set(keys.values()):
            return None
        used = sorted({(numbers[key], key) for key in keys.values()})
        coding = ", ".join(f"{word} = {number:g}" for number, word in used)
        if used:
            warn(f"The words in column {self.name!r} were read as numbers: {coding}.")
        return self._mapped({cell: numbers[key] for cell, key in keys.items()}, float)

    def _classes_like_gaps(self, classes: set[Any], *, is_scale_known: bool) -> set[Any]:
        """The cells such as "none" that are a class although the model does not know it."""
        doubtful = self._spelled_as(_MAY_BE_CLASSES - self._missing) - classes
        if self._missing or self.codes or not doubtful:
            return doubtful
        if len(set(map(word_key, self._gaps))) > 1 and not is_scale_known:
            self._refuse(
                doubtful,
                "which could be a class or mark an unlabeled row",
                "If it marks unlabeled rows, pass it to --missing; if it is a class, pass "
                "--missing ''.",
            )
        warn(
            f"{listing(sorted(doubtful))} in column {self.name!r} was read as unlabeled. If it is "
            "a class, pass --missing ''."
        )
        return set()
