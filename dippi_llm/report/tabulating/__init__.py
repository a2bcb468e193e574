"""Results as a table for a paper or a spreadsheet."""

import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

from dippi_llm.errors import InputError
from dippi_llm.extras import require
from dippi_llm.files import atomic_write
from dippi_llm.report.tabulating.crossing import Crossed
from dippi_llm.report.tabulating.excel_table import write_workbook
from dippi_llm.report.tabulating.typesetting import Style, latex, markdown

if TYPE_CHECKING:
    from dippi_llm import Result

_SUFFIXES = (".md", ".tex", ".xlsx")
_TYPESETTERS = {"markdown": markdown, "latex": latex}


def check_table_path(path: str | os.PathLike[str]) -> str:
    """Returns the suffix."""
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES:
        raise InputError(f"End the table's file in one of {', '.join(_SUFFIXES)}, not {suffix!r}.")
    if suffix == ".xlsx":
        require("openpyxl")
    return suffix


def results_table(
    results: "Result | Sequence[Result] | Mapping[str, Result]",
    path: str | os.PathLike[str] | None = None,
    *,
    format: str | None = None,
    show: str = "interval",
    digits: int | None = None,
    stars: bool = False,
    ranks: bool = False,
) -> str:
    """A table with a row for each term, and a column for each result and subgroup, as text.

    Subgroups that have one term each, such as systems' means, are the rows.

    Args:
        results: One `Result`, a list, or a mapping from column titles to results.
        path: A file to write as well: .md, .tex, or .xlsx with numbers as numbers.
        format: Of the text: "markdown", or "latex" (the default for a .tex file).
        show: Beside each estimate, its "interval" or its "std_error".
        digits: Decimals. By default two digits of a row's standard error, and shares as 12.3%.
        stars: Mark p-values below 0.05, 0.01 and 0.001.
        ranks: Add each column's `Result.ranks`, and sort the rows by the first.
    """
    suffix = None if path is None else check_table_path(path)
    format = format or ("latex" if suffix == ".tex" else "markdown")
    if format not in _TYPESETTERS:
        raise InputError(
            f"format is 'markdown' or 'latex', not {format!r}. For Excel, give a path in .xlsx."
        )
    if show not in ("interval", "std_error"):
        raise InputError(f"show is 'interval' or 'std_error', not {show!r}.")
    if digits is not None and not (isinstance(digits, Integral) and 0 <= digits <= 15):
        raise InputError(f"digits is a whole number from 0 to 15, not {digits!r}.")
    crossed, style = Crossed.of(results, ranks), Style(show, digits, stars)
    if path is not None:
        with atomic_write(path) as file:
            if suffix == ".xlsx":
                write_workbook(crossed, style, file)
            else:
                file.write((latex if suffix == ".tex" else markdown)(crossed, style).encode())
    return _TYPESETTERS[format](crossed, style)
