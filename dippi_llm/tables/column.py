"""Reading one column's cells as texts, numbers or categories."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dippi_llm.errors import InputError, listing, warn
from dippi_llm.spelling import MISSING, as_text, is_blank, tidy, word_key
from dippi_llm.tables.layout import describe_rows
from dippi_llm.tables.numerals import currencies, decimal_marks, plain_floats, readings, unit_of

TRUTH = {"true": 1.0, "false": 0.0}
# Leading zeros, a plus sign, a currency or a long id would not survive as a number.
_MORE_THAN_A_NUMBER = re.compile(r"0\d|\+|.*[$€£¥₹]|-?\d{16}|\d+[eE]\d")
# A column with fewer different values may hold lists of codes, such as "1,3".
_MOST_CODE_LISTS = 50


@dataclass(frozen=True)
class Conventions:
    """What is known of the decimal mark in the file that a column is in."""

    stated_mark: str | None
    # A function, as few files need it worked out.
    marks_in_file: Callable[[], set[str]]
    # The mark of the format, if it has one.
    usual_mark: str | None
    expects_commas: bool


class Column:
    """Each reading is a Series indexed by row number. Work is done once for each distinct cell."""

    def __init__(
        self, cells: pd.Series, conventions: Conventions, codes: Mapping[str, float]
    ) -> None:
        """`codes` has the number behind each word, where the file keeps both."""
        self.name, self.cells, self.codes = str(cells.name), cells, codes
        self._conventions = conventions

    def values(self) -> pd.Series:
        """Plain numbers if that is all the column holds; otherwise texts, and "NA" is a text."""
        filled = [cell for cell in self._counts if not is_blank(cell)]
        if all(map(self._is_plain_number, filled)):
            return self._mapped(self._resolved({cell: readings(cell) for cell in filled}), float)
        return self._mapped({cell: as_text(cell) for cell in filled}, object)

    def texts(self) -> pd.Series:
        """What a prompt is filled with; "" for an empty cell."""
        values = self.values().astype(object).fillna("")
        texts = [value if isinstance(value, str) else as_text(value) for value in values.tolist()]
        return pd.Series(texts, index=values.index, name=self.name, dtype=object)

    def numbers(self) -> pd.Series:
        plain = None if self._conventions.stated_mark == "," else plain_floats(self.cells)
        return self._numbers("Correct it.") if plain is None else plain

    def variable(self) -> pd.Series:
        """Numbers, or categories if the column is mainly words."""
        if not self._is_quantity():
            return self.categories()
        return self._numbers(
            "Leave just the number in each cell; or, if these are categories, write "
            f"C({self.name}) in the formula."
        )

    def categories(self) -> pd.Series:
        if not self._words and not self._spelled_as(TRUTH):
            return self.numbers()
        blanks = self._spelled_as([""])
        if kept := self._gaps - blanks:
            warn(
                f"{listing(sorted(map(tidy, kept)))} in column {self.name!r} counts as a category "
                "of its own, not as a gap."
            )
        return self._categorical(blanks)

    def identifiers(self) -> pd.Series:
        """Ids such as a cluster's, in which letter case and leading zeros can matter."""
        ids = {cell: tidy(cell) for cell in self._counts if cell not in self._gaps}
        if len(set(map(word_key, ids.values()))) < len(set(ids.values())):
            warn(f"Some ids in column {self.name!r} differ only in letter case. They stay apart.")
        return self._mapped(ids, object)

    @cached_property
    def _plain(self) -> list[Any]:
        return self.cells.astype(object).where(self.cells.notna(), None).tolist()

    @cached_property
    def _counts(self) -> Counter[Any]:
        return Counter(self._plain)

    @cached_property
    def _all_readings(self) -> dict[Any, dict[str, float]]:
        return {
            cell: readings(cell) or readings(TRUTH.get(word_key(cell))) for cell in self._counts
        }

    @cached_property
    def _gaps(self) -> set[Any]:
        return {cell for cell, value in self._all_readings.items() if self._is_gap(cell, value)}

    def _is_gap(self, cell: Any, value: dict[str, float]) -> bool:
        return not value and word_key(cell) in MISSING

    @cached_property
    def _readings(self) -> dict[Any, dict[str, float]]:
        return {cell: value for cell, value in self._all_readings.items() if cell not in self._gaps}

    @cached_property
    def _words(self) -> list[Any]:
        return [cell for cell, value in self._readings.items() if not value]

    def _numbers(self, remedy: str) -> pd.Series:
        if self._words:
            self._refuse(self._words, "which is not a number", remedy)
        if len(signs := currencies(self._readings)) > 1:
            raise InputError(
                f"Column {self.name!r} mixes the currencies {listing(sorted(signs))}. Convert "
                "the amounts to one."
            )
        return self._mapped(self._resolved(self._readings), float)

    def _spelled_as(self, keys: Collection[str]) -> set[Any]:
        return {cell for cell in self._counts if word_key(cell) in keys} if keys else set()

    def _is_plain_number(self, cell: Any) -> bool:
        value, mark = readings(cell), self._conventions.stated_mark
        if isinstance(cell, bool) or not value or (mark and mark not in value):
            return False
        return isinstance(cell, float) or not _MORE_THAN_A_NUMBER.match(as_text(cell))

    def _is_quantity(self) -> bool:
        """Whether most cells are numbers, bare or with one unit, so that the rest are slips."""
        if self._words and isinstance(self.cells.dtype, pd.CategoricalDtype):
            return False
        filled = sum(self._counts[cell] for cell in self._readings)
        units: Counter[str | None] = Counter()
        for cell in self._words:
            units[unit_of(cell)] += self._counts[cell]
        numbers = filled - units.total()
        del units[None]
        return numbers + max(units.values(), default=0) >= filled / 2

    def _categorical(self, gaps: set[Any], preferred: Collection[str] = ()) -> pd.Series:
        """Each category in its `preferred` spelling if that occurs, or else in its commonest."""
        variants: dict[str, Counter[str]] = {}
        for cell, count in self._counts.items():
            if cell not in gaps:
                variants.setdefault(word_key(cell), Counter())[tidy(cell)] += count
        spelling = {
            key: min(seen, key=lambda word: (word not in preferred, -seen[word], word))
            for key, seen in variants.items()
        }
        if merged := [" = ".join(map(repr, seen)) for seen in variants.values() if len(seen) > 1]:
            warn(f"In column {self.name!r}, spellings were read as one: {'; '.join(merged[:5])}.")
        # As pandas would order them, unless letter case has proved to be haphazard.
        keys = sorted(spelling) if merged else sorted(spelling, key=spelling.__getitem__)
        if isinstance(self.cells.dtype, pd.CategoricalDtype):
            keys = list(dict.fromkeys(map(word_key, self.cells.cat.categories)))
        words = {cell: spelling[word_key(cell)] for cell in self._counts if cell not in gaps}
        order = [spelling[key] for key in keys if key in spelling]
        return self._mapped(words, pd.CategoricalDtype(order))

    def _resolved(self, values: Mapping[Any, dict[str, float]]) -> dict[Any, float]:
        """One number for each cell, also where "1,234" has two readings."""
        if mark := self._conventions.stated_mark:
            if unfit := [cell for cell, value in values.items() if mark not in value]:
                self._refuse(unfit, f"which does not fit --decimal {mark!r}", "Correct it.")
            return {cell: value[mark] for cell, value in values.items()}
        proved = decimal_marks(values.values())
        doubtful = [c for c, value in values.items() if len(value) > 1 and value["."] != value[","]]
        mark = self._mark_for(doubtful, proved) if doubtful else "."
        is_unexpected = "," in {*proved, mark} and not self._conventions.expects_commas
        if is_unexpected and len(values) < _MOST_CODE_LISTS:
            example = next(cell for cell in values if isinstance(cell, str) and not cell.isdigit())
            warn(f"Column {self.name!r} was read with a decimal comma, as in {example!r}.")
        return {
            cell: value[mark] if mark in value else next(iter(value.values()))
            for cell, value in values.items()
        }

    def _mark_for(self, doubtful: list[str], proved: set[str]) -> str:
        marks = proved or self._conventions.marks_in_file()
        usual = self._conventions.usual_mark
        if not marks and usual and all(usual in cell for cell in doubtful):
            warn(
                f"{doubtful[0]!r} in column {self.name!r} was read with a decimal point. If the "
                "point marks thousands, pass --decimal ','."
            )
            return usual
        if len(marks) != 1:
            value = readings(doubtful[0])
            self._refuse(
                doubtful,
                f"which is {value['.']:g} with a decimal point and {value[',']:g} with a decimal "
                "comma",
                "Name the decimal mark with --decimal '.' or --decimal ','.",
            )
        return next(iter(marks))

    def _mapped(self, values: Mapping[Any, Any], dtype: Any) -> pd.Series:
        mapped = [values.get(cell, np.nan) for cell in self._plain]
        return pd.Series(mapped, index=self.cells.index, name=self.name, dtype=dtype)

    def _refuse(self, cells: Collection[Any], problem: str, remedy: str) -> NoReturn:
        bad = set(cells)
        (first, cell), *others = sorted(
            pair for pair in zip(self.cells.index, self._plain, strict=True) if pair[1] in bad
        )
        more = f" See also {describe_rows([row for row, _ in others])}." if others else ""
        raise InputError(
            f"Row {first:,} of column {self.name!r} holds {as_text(cell)[:40]!r}, {problem}."
            f"{more} {remedy}"
        )
