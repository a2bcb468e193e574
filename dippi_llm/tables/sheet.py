"""A table as it was saved, whose columns are looked up by name."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from dippi_llm.errors import InputError, listing, suggestion
from dippi_llm.spelling import name_key, tidy
from dippi_llm.tables.column import Column, Conventions
from dippi_llm.tables.escaping import unescaped
from dippi_llm.tables.label_column import LabelColumn
from dippi_llm.tables.numerals import decimal_marks, readings

# The start of the names of columns that we add to a table.
OUR_PREFIX = "dippi_"
_ROWS_SAMPLED = 2000


@dataclass(frozen=True)
class Hints:
    """What the user says of a file that does not say it itself."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()


class Sheet:
    """`cells` is indexed by the row numbers that a spreadsheet program would show."""

    def __init__(
        self,
        cells: pd.DataFrame,
        hints: Hints,
        *,
        separator: str | None = None,
        usual_mark: str | None = None,
        codes: Mapping[str, Mapping[str, float]] | None = None,
    ) -> None:
        # Only in a file that we wrote is a leading apostrophe known not to be the text's own.
        if any(name_key(name).startswith(OUR_PREFIX) for name in cells):
            cells = cells.rename(columns=unescaped)
            for position, (_, column) in enumerate(cells.items()):
                if pd.api.types.is_string_dtype(column.dtype):
                    texts = pd.Series(map(unescaped, column), index=cells.index, dtype=object)
                    cells.isetitem(position, texts)
        self.cells = cells
        self.separator = separator
        self._hints, self._usual_mark, self._codes = hints, usual_mark, codes or {}

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def find(self, name: str) -> str | None:
        """The column called `name`: exactly, or else but for case, spaces and underscores."""
        found = [own for own in self.names if own == tidy(name)]
        found = found or [own for own in self.names if name_key(own) == name_key(name)]
        if len(found) > 1:
            raise InputError(
                f"Several columns could be {name!r}: {listing(found)}. Rename all but one."
            )
        return found[0] if found else None

    def column(self, name: str) -> Column:
        own = self.find(name)
        if own is None:
            raise InputError(f"The file has no column {name!r}. {suggestion(name, self.names)}")
        return self.column_at(self.names.index(own))

    def column_at(self, position: int) -> Column:
        cells = self.cells.iloc[:, position]
        return Column(cells, self._conventions, self._codes.get(str(cells.name), {}))

    def label_column(self, name: str) -> LabelColumn:
        column = self.column(name)
        return LabelColumn(column.cells, self._conventions, column.codes, self._hints.missing)

    def reordered(self, positions: Any) -> "Sheet":
        other = copy(self)
        other.cells = self.cells.iloc[positions]
        return other

    def uses_decimal_commas(self) -> bool:
        """Whether a CSV file for the same spreadsheet program should."""
        marks = set(self._hints.decimal or self._decimal_marks())
        return self.separator == ";" and marks != {"."}

    @cached_property
    def _conventions(self) -> Conventions:
        return Conventions(
            stated_mark=self._hints.decimal,
            marks_in_file=self._decimal_marks,
            usual_mark=self._usual_mark,
            expects_commas=self.separator == ";",
        )

    def _decimal_marks(self) -> set[str]:
        """The decimal marks that the file's columns of numbers prove."""
        marks: set[str] = set()
        for _, cells in self.cells.head(_ROWS_SAMPLED).items():
            values = [readings(cell) for cell in cells.dropna() if tidy(cell)]
            if sum(map(bool, values)) > len(values) / 2:
                marks |= decimal_marks(values)
        return marks
