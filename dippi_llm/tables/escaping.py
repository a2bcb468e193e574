"""Keeping a text from becoming a formula in a spreadsheet."""

import re
from typing import Any

_FORMULA_START = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


def escaped(text: str) -> str:
    """`text` behind an apostrophe if a spreadsheet would take it for a formula."""
    return "'" + text if _FORMULA_START.match(text) else text


def keeping_apostrophe(cell: Any) -> Any:
    """For formats that type their cells: escape only what `unescaped` would otherwise shorten."""
    return escaped(cell) if isinstance(cell, str) and cell.startswith("'") else cell


def unescaped(cell: Any) -> Any:
    """The inverse of `escaped`."""
    is_escaped = isinstance(cell, str) and cell.startswith("'") and _FORMULA_START.match(cell)
    return cell[1:] if is_escaped else cell
