"""Workbooks: .xlsx through openpyxl, and .xls, .xlsb and .ods through calamine."""

import io
import warnings
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

from dippi_llm.errors import InputError
from dippi_llm.files import require
from dippi_llm.tables.archives import choose_part
from dippi_llm.tables.headers import ROWS_SEARCHED, find_header
from dippi_llm.tables.limits import check_shape, within_limits

_MOST_LINES_OF_NOTES = 15


def read_xlsx(data: bytes, wanted: Collection[str], sheet: str | None) -> list[list[Any]]:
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
        title = _choose_sheet(tops, hidden, wanted, sheet)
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


def read_other_workbook(data: bytes, wanted: Collection[str], sheet: str | None) -> list[list[Any]]:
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
    return sheets[_choose_sheet(tops, hidden, wanted, sheet)].to_python(skip_empty_area=False)


def _choose_sheet(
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
