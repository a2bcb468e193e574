"""Reading and writing .xlsx workbooks, and reading the kinds that are not."""

import io
import re
import warnings
from collections.abc import Collection, Iterator
from datetime import date
from itertools import islice
from numbers import Number
from typing import Any, BinaryIO

import pandas as pd

from dippi_llm.errors import InputError
from dippi_llm.extras import require
from dippi_llm.tables.archives import choose_part
from dippi_llm.tables.escaping import escaped, keeping_apostrophe
from dippi_llm.tables.headers import ROWS_SEARCHED, find_header, within_limits
from dippi_llm.tables.limits import check_shape

_MOST_ROWS = 1_048_575
_MOST_CHARACTERS = 32_767
# Excel spells the characters that XML cannot hold as _x001B_.
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_WIDEST_COLUMN = 80
_MOST_LINES_OF_NOTES = 15


def read_rows(data: bytes, wanted: Collection[str], sheet: str | None) -> list[list[Any]]:
    """The rows of the sheet that is named, or else of the one with the wanted columns."""
    openpyxl = require("openpyxl")
    with warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        tops = {
            one.title: [list(map(_value, row)) for row in islice(_cells(one), ROWS_SEARCHED)]
            for one in book.worksheets
        }
        hidden = [one.title for one in book.worksheets if one.sheet_state != "visible"]
        title = _choose(tops, hidden, wanted, sheet)
        rows, formulas = [], {}
        for number, cells in enumerate(within_limits(_cells(book[title]))):
            rows.append([_value(cell) for cell in cells])
            if columns := [i for i, cell in enumerate(cells) if cell.data_type == "f"]:
                formulas[number] = columns
        if formulas:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for number, cells in enumerate(_cells(book[title])):
                for column in formulas.get(number, ()):
                    # A formula that was never calculated stays as text, rather than as a gap.
                    if cells[column].value is not None or cells[column].data_type != "n":
                        rows[number][column] = _value(cells[column])
    return rows


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs declare too small a range, and the rows beyond it would be lost.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _value(cell: Any) -> Any:
    from openpyxl.utils.escape import unescape

    return unescape(cell.value) if isinstance(cell.value, str) else cell.value


def read_other_rows(data: bytes, wanted: Collection[str], sheet: str | None) -> list[list[Any]]:
    """The same for .xls, .xlsb and .ods."""
    calamine = require("python_calamine")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    except calamine.CalamineError as error:
        raise InputError(
            f"The workbook has a password, or is damaged ({error}). Save it as .xlsx or as CSV "
            "UTF-8, with no password."
        ) from error
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    for one in sheets.values():
        check_shape(one.total_height, one.total_width)
    tops = {name: one.to_python(nrows=ROWS_SEARCHED) for name, one in sheets.items()}
    visible = calamine.SheetVisibleEnum.Visible
    hidden = [about.name for about in book.sheets_metadata if about.visible != visible]
    return sheets[_choose(tops, hidden, wanted, sheet)].to_python(skip_empty_area=False)


def _choose(
    tops: dict[str, list[Any]], hidden: list[str], wanted: Collection[str], name: str | None
) -> str:
    """`tops` has the first rows of each sheet."""
    fits = {
        title: find_header(rows, wanted).matches
        for title, rows in tops.items()
        if rows and title not in hidden
    }
    if not any(fits.values()):
        # With no name to go by, a few lines of notes are still no rival to a table.
        fits = {title: len(tops[title]) > _MOST_LINES_OF_NOTES for title in fits}
    return choose_part(list(tops), fits, name)


def check_fits(table: pd.DataFrame) -> None:
    texts = (cell for _, cells in table.items() for cell in cells if isinstance(cell, str))
    if len(table) > _MOST_ROWS or max(map(len, texts), default=0) > _MOST_CHARACTERS:
        raise InputError(
            f"An Excel sheet holds {_MOST_ROWS:,} rows and {_MOST_CHARACTERS:,} characters in a "
            "cell, and this table needs more. Write a .csv file instead."
        )


def write(names: list[str], rows: list[list[Any]], file: BinaryIO) -> None:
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
        text = keeping_apostrophe(value)
        cell = WriteOnlyCell(sheet, _NOT_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", text))
        cell.data_type = "s"
        if escaped(value) != value:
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
