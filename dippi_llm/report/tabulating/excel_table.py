"""A crossed table as an Excel sheet, with its numbers unrounded and no text taken for a formula."""

import math
from typing import Any, BinaryIO

from dippi_llm.extras import require
from dippi_llm.report.tabulating.crossing import Crossed, is_thin
from dippi_llm.report.tabulating.typesetting import Style
from dippi_llm.text import printable

_PARTS = {
    "interval": {"estimate": "estimate", "conf_low": "low", "conf_high": "high"},
    "std_error": {"estimate": "estimate", "std_error": "std. error"},
    "ranks": {"estimate": "rank", "conf_low": "best", "conf_high": "worst"},
}
_WIDEST_COLUMN = 50


def write_workbook(crossed: Crossed, style: Style, file: BinaryIO) -> None:
    book = require("openpyxl").Workbook()
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    sheet, terms = book.active, crossed.terms
    sheet.title, sheet.freeze_panes = "results", "B3"
    bold, soft, rule = Font(bold=True), Font(color="5A626C"), Border(bottom=Side("thin"))

    def put(row: int, place: int, value: Any, **looks: Any) -> None:
        cell = sheet.cell(row, place)
        if isinstance(value, str):
            cell.value, cell.data_type = printable(value), "s"
            cell.quotePrefix = value.lstrip().startswith(("=", "+", "-", "@"))
        elif math.isfinite(value):
            cell.value = value
        for name, look in looks.items():
            setattr(cell, name, look)

    names = [*terms, *crossed.columns[0].counts]
    for row, name in enumerate(names, start=3):
        put(row, 1, name)
    sheet.column_dimensions["A"].width = min(max(map(len, names)) + 2, _WIDEST_COLUMN)

    first = 2
    for column in crossed.columns:
        parts = _PARTS["ranks" if column.are_ranks else style.show]
        put(1, first, column.title, font=bold, alignment=Alignment("center", wrap_text=True))
        sheet.merge_cells(None, 1, first, 1, first + len(parts) - 1)
        for place, (part, heading) in enumerate(parts.items(), start=first):
            put(2, place, heading, border=rule, alignment=Alignment("right"))
            sheet.column_dimensions[get_column_letter(place)].width = 10
            for row, term in enumerate(terms, start=3):
                if (cell := column.cells.get(term)) is None:
                    continue
                pattern = f"{0:.{style.decimals(crossed, term, column)}f}" + "%" * column.are_shares
                if part == "estimate":
                    pattern += "".join(f"\\{star}" for star in style.stars_of(cell))
                    put(row, place, cell.estimate, number_format=pattern)
                else:
                    value = "†" if is_thin(cell) else getattr(cell, part)
                    right = Alignment("right")
                    put(row, place, value, number_format=pattern, font=soft, alignment=right)
        for row, count in enumerate(column.counts.values(), start=3 + len(terms)):
            put(row, first, math.nan if column.are_ranks else count, number_format="#,##0")
        first += len(parts)

    warnings = crossed.said_of_results(lambda one: [f"Warning: {text}" for text in one.warnings])
    for row, note in enumerate([*style.notes(crossed), *warnings], start=4 + len(names)):
        put(row, 1, note, font=soft)
    book.save(file)
