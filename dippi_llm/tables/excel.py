"""Reading and writing .xlsx workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any, BinaryIO

import pandas as pd

from dippi_llm.errors import InputError, listing, suggestion
from dippi_llm.extras import require
from dippi_llm.spelling import name_key
from dippi_llm.tables import layout
from dippi_llm.tables.escaping import escaped, keeping_apostrophe
from dippi_llm.tables.limits import check_limit

_MOST_ROWS = 1_048_575
_MOST_CHARACTERS = 32_767
# Excel spells the characters that XML cannot hold as _x001B_.
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_WIDEST_COLUMN = 80


def read_rows(data: bytes, wanted: Collection[str], sheet: str | None) -> list[list[Any]]:
    """The rows of the sheet that is named, or else of the one with the wanted columns."""
    openpyxl = require("openpyxl")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_limit(sum(member.file_size for member in archive.infolist()), "bytes when unpacked")
    with warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        title = _choose(book, wanted, sheet)
        rows, formulas = [], {}
        for number, cells in enumerate(layout.within_limits(_cells(book[title]))):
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


def _choose(book: Any, wanted: Collection[str], name: str | None) -> str:
    if name is not None:
        for sheet in book.worksheets:
            if name_key(sheet.title) == name_key(name):
                return sheet.title
        raise InputError(f"There is no sheet {name!r}. {suggestion(name, book.sheetnames)}")
    fits = {}
    for sheet in book.worksheets:
        rows = [list(map(_value, row)) for row in islice(_cells(sheet), layout.ROWS_SEARCHED)]
        if rows and sheet.sheet_state == "visible":
            fits[sheet.title] = layout.find_header(rows, wanted).matches
    best = [title for title, matches in fits.items() if matches == max(fits.values())]
    if len(best) > 1:
        raise InputError(
            f"The sheets {listing(best)} fit the columns asked for equally well. Choose one with "
            "--sheet."
        )
    return best[0] if best else book.worksheets[0].title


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
        if not isinstance(value, str):
            return value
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
