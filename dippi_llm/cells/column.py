"""Finding a column by its name, and reading its cells as texts, numbers or categories."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.numbers import (
    are_plain_numerals,
    currencies,
    one_number_each,
    readings,
    unit_of,
)
from dippi_llm.cells.spelling import MISSING, as_text, is_blank, name_key, tidy, word_key
from dippi_llm.errors import InputError, describe_rows, listing, suggestion, warn

_TRUTH = {"true": 1.0, "false": 0.0}
# A long id as Excel leaves it, such as 1.50000E+18.
_ROUNDED_ID = re.compile(r"\d([.,]\d{1,5})?E\+[12]\d")
# Leading zeros, a plus sign, a currency or a long id would not survive as a number.
_MORE_THAN_A_NUMBER = re.compile(r"0\d|\+|.*[$€£¥₹]|-?\d{16}|\d+[eE]\d")
_ID = re.compile(r"0\d|\d{16}")
_CODE_WITH_A_POINT = re.compile(r"\d+\.\d*[1-9]0*")
MOST_CODES = 500
# What Label Studio and MTurk put before the names of the columns that they were given.
_TOOLS_PREFIX = re.compile(r"^(data|Input|Answer)\.")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas or polars table as a pandas one."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    if not hasattr(data, "get_columns"):
        raise InputError(
            f"The data must be a pandas or polars DataFrame, not a {type(data).__name__}."
        )
    return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})


def _from_polars(column: Any) -> Any:
    # Not to_pandas(), which needs pyarrow.
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    return column.to_list() if column.dtype.is_nested() else column.to_numpy()


def bare_key(name: Any) -> str:
    return name_key(_TOOLS_PREFIX.sub("", name) if isinstance(name, str) else name)


def find(names: Iterable[Any], typed: str) -> str | None:
    """The name that is `typed`: exactly, or else but for case, spaces and underscores."""
    own = [name for name in names if isinstance(name, str)]
    for likeness in (str, tidy, name_key, bare_key):
        key = name_key(typed) if likeness is bare_key else likeness(typed)
        found = [name for name in own if likeness(name) == key]
        if len(found) > 1:
            raise InputError(
                f"Several columns could be {typed!r}: {listing(found)}. Rename all but one."
            )
        if found:
            return found[0]
    return None


def own_name(frame: pd.DataFrame, typed: str) -> str:
    if (name := find(frame.columns, typed)) is None:
        raise InputError(f"The data have no column {typed!r}. {suggestion(typed, frame.columns)}")
    return name


class DistinctCells:
    """A column by its distinct cells, so that each is read once. A missing cell is None."""

    def __init__(self, cells: pd.Series) -> None:
        self.name, self.cells = str(cells.name), cells

    @cached_property
    def _factorized(self) -> tuple[Any, list[Any]]:
        if self.cells.dtype != object:
            places, distinct = pd.factorize(self.cells, use_na_sentinel=False)
            return places, [None if pd.isna(cell) else cell for cell in distinct.tolist()]
        # pandas would cut each text at a zero byte.
        seen: dict[Any, int] = {}
        cells = self.cells.to_numpy(na_value=None).tolist()
        return np.array([seen.setdefault(cell, len(seen)) for cell in cells], int), list(seen)

    @cached_property
    def counts(self) -> Counter[Any]:
        places, distinct = self._factorized
        return Counter(dict(zip(distinct, np.bincount(places).tolist(), strict=True)))

    def rows_of(self, cells: Collection[Any]) -> Any:
        """A mask of the rows that hold one of `cells`."""
        places, distinct = self._factorized
        return np.array([cell in cells for cell in distinct], dtype=bool)[places]

    def spelled_as(self, keys: Collection[str]) -> set[Any]:
        return {cell for cell in self.counts if word_key(cell) in keys} if keys else set()

    def mapped(self, values: Mapping[Any, Any], dtype: Any) -> pd.Series:
        """Each row's value; missing where its cell has none."""
        places, distinct = self._factorized
        each = pd.Series([values.get(cell, np.nan) for cell in distinct], dtype=dtype)
        return each.take(places).set_axis(self.cells.index).rename(self.name)

    def shown(self, cells: Collection[Any]) -> str:
        """Such as "'N/A' on 20 rows"."""
        count = sum(self.counts[cell] for cell in cells)
        spellings = listing(sorted({as_text(cell)[:40] for cell in cells}))
        return f"{spellings} on {count:,} {'row' if count == 1 else 'rows'}"

    def refuse(self, cells: Collection[Any], problem: str, remedy: str) -> NoReturn:
        bad = self.cells[self.rows_of(set(cells))]
        if bad.index.dtype.kind == "i":
            bad = bad.sort_index()
        more = f" See also {describe_rows(bad.index[1:])}." if len(bad) > 1 else ""
        raise InputError(
            f"Row {listing(bad.index[:1])} of column {self.name!r} holds "
            f"{as_text(bad.iloc[0])[:40]!r}, {problem}.{more} {remedy}"
        )


class Column(DistinctCells):
    """The ways to read a column. Each gives a Series with the index of `cells`."""

    def __init__(self, cells: pd.Series, conventions: Conventions) -> None:
        super().__init__(cells)
        self.conventions = conventions
        self.holds_numbers = cells.dtype.kind in "iuf"

    def values(self) -> pd.Series:
        """Plain numbers if that is all the column holds; otherwise texts, and "NA" is a text."""
        if self.holds_numbers:
            return self.cells
        numbers = self.plain_numbers(gaps=())
        return self.trimmed() if numbers is None else numbers

    def plain_numbers(self, gaps: Collection[Any]) -> pd.Series | None:
        """None unless every cell but the blanks and `gaps` is a number and nothing more."""
        # The first cells tell a column of texts, whose tally would be slow.
        first = self.cells.iloc[:20].dropna().tolist()
        if not all(is_blank(c) or c in gaps or self._is_plain_number(c) for c in first):
            return None
        filled = [cell for cell in self.counts if not is_blank(cell) and cell not in gaps]
        if self.conventions.stated_mark != "," and are_plain_numerals(filled):
            return self.mapped({cell: float(cell) for cell in filled}, float)
        if not all(map(self._is_plain_number, filled)):
            return None
        return self._as_floats({cell: readings(cell) for cell in filled})

    def trimmed(self) -> pd.Series:
        """Every cell as text; missing where it is blank."""
        gaps = self.cells.isna().tolist()
        pairs = zip(self.cells.tolist(), gaps, strict=True)
        texts = [np.nan if gap else as_text(cell) or np.nan for cell, gap in pairs]
        return pd.Series(texts, index=self.cells.index, name=self.name, dtype=object)

    def texts(self) -> pd.Series:
        """What a prompt is filled with; "" for an empty cell."""
        values = self.values()
        cells = values.astype(object).to_numpy(na_value="").tolist()
        texts = [cell if isinstance(cell, str) else as_text(cell) for cell in cells]
        return pd.Series(texts, index=values.index, name=self.name, dtype=object)

    def numbers(self, remedy: str = "Correct it.") -> pd.Series:
        if self.holds_numbers:
            return self.cells
        if self._words:
            self.refuse(self._words, "which is not a number", remedy)
        if len(signs := currencies(self._readings)) > 1:
            raise InputError(
                f"Column {self.name!r} mixes the currencies {listing(sorted(signs))}. Convert "
                "the amounts to one."
            )
        return self._as_floats(self._readings)

    def variable(self) -> pd.Series:
        """Numbers, or categories if the column is mainly words."""
        if not self.holds_numbers and not self.is_quantity():
            return self.categories()
        return self.numbers(
            "Leave just the number in each cell; or, if these are categories, write "
            f"C({self.name}) in the formula."
        )

    def numbers_if_possible(self) -> pd.Series:
        """Unless the cells are words, or codes such as "02134" that a number would spoil."""
        if self.holds_numbers or self._words or self.could_be_codes():
            return self.cells
        is_id = any(_ID.match(cell) for cell in self.counts if isinstance(cell, str))
        return self.cells if is_id else self.numbers()

    def categories(self) -> pd.Series:
        if self.holds_numbers:
            # So that a level has one name, whether or not the column has gaps.
            return self.cells.astype(float)
        if not self._words and not self.spelled_as(_TRUTH) and not self.keeps_codes_apart():
            return self.numbers()
        blanks = self.spelled_as([""])
        if kept := self._gaps - blanks:
            warn(
                f"{listing(sorted(map(tidy, kept)))} in column {self.name!r} counts as a category "
                "of its own, not as a gap."
            )
        return self.categorical({c: word_key(c) for c in self.counts if c not in blanks})

    def identifiers(self) -> pd.Series:
        """Ids such as a cluster's, in which letter case and leading zeros can matter."""
        if self.holds_numbers:
            return self.cells
        ids = {cell: tidy(cell) for cell in self.counts if word_key(cell) not in MISSING}
        if len(set(map(word_key, ids.values()))) < len(set(ids.values())):
            warn(f"Some ids in column {self.name!r} differ only in letter case. They stay apart.")
        return self.mapped(ids, object)

    def rounded_id(self) -> str | None:
        """An example, if the column holds long ids that have lost their last digits."""
        if self.cells.dtype.kind == "f":
            return f"{largest:.5E}" if (largest := self.cells.abs().max()) >= 1e15 else None
        texts = () if self.holds_numbers else (c for c in self.counts if isinstance(c, str))
        return next(filter(_ROUNDED_ID.fullmatch, texts), None)

    def is_quantity(self) -> bool:
        """Whether most cells are numbers, bare or with one unit, so that the rest are slips."""
        if self._words and isinstance(self.cells.dtype, pd.CategoricalDtype):
            return False
        filled = sum(self.counts[cell] for cell in self._readings)
        units: Counter[str | None] = Counter()
        for cell in self._words:
            units[unit_of(cell)] += self.counts[cell]
        numbers = filled - units.total()
        del units[None]
        return numbers + max(units.values(), default=0) >= filled / 2

    def could_be_codes(self) -> bool:
        """Whether a closing zero may matter, as in a codebook's "1.10" beside its "1.2"."""
        decimals = [text.partition(".")[2] for text in self._with_a_point]
        return any(d.endswith("0") and len(d) > min(map(len, decimals)) for d in decimals)

    def keeps_codes_apart(self) -> bool:
        """`could_be_codes`, with a warning if two of them are one number."""
        values = Counter(map(float, self._with_a_point))
        if alike := sorted(text for text in self._with_a_point if values[float(text)] > 1):
            warn(f"In column {self.name!r}, {listing(alike)} were read as different classes.")
        return self.could_be_codes()

    @cached_property
    def _with_a_point(self) -> set[str]:
        texts = map(tidy, self.counts if len(self.counts) <= MOST_CODES else ())
        return set(filter(_CODE_WITH_A_POINT.fullmatch, texts))

    @cached_property
    def _all_readings(self) -> dict[Any, dict[str, float]]:
        return {
            cell: readings(cell) or readings(_TRUTH.get(word_key(cell))) for cell in self.counts
        }

    @cached_property
    def _gaps(self) -> set[Any]:
        words = (cell for cell, value in self._all_readings.items() if not value)
        return {cell for cell in words if word_key(cell) in MISSING}

    @cached_property
    def _readings(self) -> dict[Any, dict[str, float]]:
        return {cell: value for cell, value in self._all_readings.items() if cell not in self._gaps}

    @cached_property
    def _words(self) -> list[Any]:
        return [cell for cell, value in self._readings.items() if not value]

    def _is_plain_number(self, cell: Any) -> bool:
        value, mark = readings(cell), self.conventions.stated_mark
        if isinstance(cell, bool) or not value or (mark and mark not in value):
            return False
        return isinstance(cell, float) or not _MORE_THAN_A_NUMBER.match(as_text(cell))

    def _as_floats(self, values: Mapping[Any, dict[str, float]]) -> pd.Series:
        return self.mapped(one_number_each(values, self.name, self.conventions, self.refuse), float)

    def categorical(self, keys: Mapping[Any, str], preferred: Collection[Any] = ()) -> pd.Series:
        """Cells with one key are one category: in its `preferred` spelling, or its commonest."""
        variants: dict[str, Counter[str]] = {}
        for cell, key in keys.items():
            variants.setdefault(key, Counter())[tidy(cell)] += self.counts[cell]
        spelling = {
            key: min(seen, key=lambda word: (word not in preferred, -seen[word], word))
            for key, seen in variants.items()
        }
        if merged := [" = ".join(map(repr, seen)) for seen in variants.values() if len(seen) > 1]:
            warn(f"In column {self.name!r}, spellings were read as one: {'; '.join(merged[:5])}.")
        # As pandas would order them, unless letter case has proved to be haphazard.
        order = sorted(spelling.values(), key=word_key if merged else str)
        if isinstance(self.cells.dtype, pd.CategoricalDtype):
            declared = (spelling[keys[cell]] for cell in self.cells.cat.categories if cell in keys)
            order = list(dict.fromkeys(declared))
        words = {cell: spelling[key] for cell, key in keys.items()}
        return self.mapped(words, pd.CategoricalDtype(order))


def column_of(frame: pd.DataFrame, typed: str) -> Column:
    return Column(frame[own_name(frame, typed)], Conventions.of(frame))
