"""Writing a table that opens properly in Excel, and in which no text becomes a formula."""

import csv
import io
import json
import math
import re
from datetime import date
from numbers import Number
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from dippi_llm.cells.conventions import Conventions
from dippi_llm.errors import InputError
from dippi_llm.files import atomic_write, require

_SUFFIXES = (".csv", ".tsv", ".xlsx", ".jsonl")
_MOST_EXCEL_ROWS = 1_048_575
_MOST_EXCEL_CHARACTERS = 32_767
# Excel spells the characters that XML cannot hold as _x001B_.
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_WIDEST_COLUMN = 80
_FORMULA_START = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


def check_format(path: Path, *others: str) -> None:
    """`others` are further suffixes that the user could have chosen."""
    if path.suffix.lower() not in _SUFFIXES:
        choices = ", ".join([*others, *_SUFFIXES])
        raise InputError(f"Cannot tell the format of {path.name!r}. End it in one of {choices}.")
    if path.suffix.lower() == ".xlsx":
        require("openpyxl")


def write_table(table: pd.DataFrame, path: Path, like: pd.DataFrame | None = None) -> None:
    """In the format that `path` names. A CSV file has semicolons if `like` was read with them."""
    check_format(path)
    suffix, names = path.suffix.lower(), [str(name) for name in table.columns]
    rows = [list(map(_plain, row)) for row in table.astype(object).to_numpy().tolist()]
    with atomic_write(path) as file:
        if suffix == ".xlsx":
            _check_fits_excel(table)
            _write_excel(names, rows, file)
        elif suffix == ".jsonl":
            _write_json_lines(names, rows, file)
        else:
            conventions = Conventions() if like is None else Conventions.of(like)
            separator = ";" if conventions.separator == ";" else ","
            mark = "," if conventions.writes_decimal_commas else "."
            _write_delimited([names, *rows], "\t" if suffix == ".tsv" else separator, mark, file)


def _plain(value: Any) -> Any:
    if value is pd.NA or value is pd.NaT:
        return None
    if not isinstance(value, float):
        return value
    if not math.isfinite(value):
        return None
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _write_delimited(rows: list[list[Any]], separator: str, mark: str, file: BinaryIO) -> None:
    def spelled(cell: Any) -> Any:
        if isinstance(cell, float):
            # A fourth decimal keeps 1.234 from reading as a thousand and more.
            padding = "0" if abs(cell) > 1 and repr(cell)[-4:-3] == "." else ""
            return repr(cell).replace(".", mark) + padding
        return _escaped(cell) if isinstance(cell, str) else cell

    # Without the byte-order mark, Excel reads UTF-8 in the local code page.
    text = io.TextIOWrapper(file, "utf-8-sig", errors="backslashreplace", newline="")
    csv.writer(text, delimiter=separator).writerows(map(spelled, row) for row in rows)
    text.detach()


def _write_json_lines(names: list[str], rows: list[list[Any]], file: BinaryIO) -> None:
    if len(set(names)) < len(names):
        raise InputError("JSON cannot hold two columns of one name. Rename one, or write .csv.")
    for row in rows:
        record = dict(zip(names, map(_keeping_apostrophe, row), strict=True))
        file.write(json.dumps(record, default=str).encode() + b"\n")


def _check_fits_excel(table: pd.DataFrame) -> None:
    texts = (cell for _, cells in table.items() for cell in cells if isinstance(cell, str))
    if len(table) > _MOST_EXCEL_ROWS or max(map(len, texts), default=0) > _MOST_EXCEL_CHARACTERS:
        raise InputError(
            f"An Excel sheet holds {_MOST_EXCEL_ROWS:,} rows and {_MOST_EXCEL_CHARACTERS:,} "
            "characters in a cell, and this table needs more. Write a .csv file instead."
        )


def _write_excel(names: list[str], rows: list[list[Any]], file: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    sheet = book.create_sheet("dippi")
    sheet.freeze_panes = "A2"
    for number, column in enumerate(zip(names, *rows[:200], strict=True), start=1):
        width = max(len(cell) if isinstance(cell, str) else 8 for cell in column) + 2
        sheet.column_dimensions[get_column_letter(number)].width = min(width, _WIDEST_COLUMN)
    wrapped, bold = Alignment(wrap_text=True, vertical="top"), Font(bold=True)

    def cell_for(value: Any, font: Font | None = None) -> Any:
        is_date = isinstance(value, date) and getattr(value, "tzinfo", None) is None
        if value is None or is_date or isinstance(value, Number):
            return value
        # Excel has no type for the rest, such as a list or a time with its zone.
        value = str(value)
        text = _keeping_apostrophe(value)
        cell = WriteOnlyCell(sheet, _NOT_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", text))
        cell.data_type = "s"
        if _escaped(value) != value:
            cell.quotePrefix = True
        if len(value) > _WIDEST_COLUMN or "\n" in value:
            cell.alignment = wrapped
        if font:
            cell.font = font
        return cell

    sheet.append([cell_for(name, bold) for name in names])
    for row in rows:
        sheet.append([cell_for(value) for value in row])
    book.save(file)


def _escaped(text: str) -> str:
    """`text` behind an apostrophe if a spreadsheet would take it for a formula."""
    return "'" + text if _FORMULA_START.match(text) else text


def _keeping_apostrophe(cell: Any) -> Any:
    """For formats that type their cells: escape only what `unescaped` would otherwise shorten."""
    return _escaped(cell) if isinstance(cell, str) and cell.startswith("'") else cell


def unescaped(cell: Any) -> Any:
    """The inverse of `_escaped`."""
    is_escaped = isinstance(cell, str) and cell.startswith("'") and _FORMULA_START.match(cell)
    return cell[1:] if is_escaped else cell
