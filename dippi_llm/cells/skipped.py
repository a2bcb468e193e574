"""Cells that stand where a text should, as when someone skipped an open question."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dippi_llm.spelling import as_text

# Numbers that survey tools write for "no answer": -1 to -9, -77, -98, -99, 99, 999, ...
CODE = re.compile(r"(-[1-9]|-([1-9])\2+|-9+[0-8]|9{2,}|9{2,}[78])(\.0+)?")
# With its meaning spelled out, as in "-9. Refused".
_NAMED_CODE = re.compile(
    r"-\d+[.:]? +(refus|inap|not a|no answer|don.t know|missing|skip).*", re.IGNORECASE
)
_SPREADSHEET_ERROR = re.compile(r"#(NAME\?|VALUE!|REF!|DIV/0!|NUM!|NULL!|N/A|SPILL!|ERROR!)")
# What R, pandas and databases write for a missing text. A person may type them too.
_WRITTEN_BY_PROGRAMS = frozenset({"NA", "NaN", "nan", "NULL", "<NA>", "\\N"})
_LONGEST = 40
_FIRST_CHARACTERS = frozenset("-9#Nn<\\")
_NUMERAL = re.compile(r"[-+]?[\d.,]+")
_CELLS_SAMPLED = 2000


def lacks_text(texts: Iterable[Any]) -> NDArray[np.bool_]:
    """True for each cell that is empty, or holds a skip code or a spreadsheet's error."""
    if isinstance(texts, pd.Series) and isinstance(texts.dtype, pd.StringDtype):
        cells: Any = texts.array
        is_long = (texts.str.len() > _LONGEST) & ~texts.str.isspace().fillna(True)
        rows = np.flatnonzero(~is_long.to_numpy(dtype=bool, na_value=False))
        candidates: Iterable[Any] = zip(rows.tolist(), cells[rows].tolist(), strict=True)
    else:
        cells = texts.to_list() if hasattr(texts, "to_list") else list(texts)
        candidates = enumerate(cells)
    suspects = {
        row: _shown(cell)
        for row, cell in candidates
        if type(cell) is not str or not cell or cell[0] in _FIRST_CHARACTERS or cell[0].isspace()
    }
    short = [text for text in suspects.values() if len(text) <= _LONGEST]
    distinct = set(short)
    marks = {t for t in distinct if _NAMED_CODE.fullmatch(t) or _SPREADSHEET_ERROR.fullmatch(t)}
    if (codes := set(filter(CODE.fullmatch, distinct))) and _are_words(cells, codes):
        marks |= codes
    if "" not in distinct:
        marks |= {text for text in distinct & _WRITTEN_BY_PROGRAMS if short.count(text) > 1}
    lacking = np.zeros(len(cells), dtype=bool)
    lacking[[row for row, text in suspects.items() if not text or text in marks]] = True
    return lacking


def _shown(cell: Any) -> str:
    return "" if pd.api.types.is_scalar(cell) and pd.isna(cell) else as_text(cell)


def _are_words(cells: Any, codes: set[str]) -> bool:
    """Where the texts are often numbers, as answers to sums are, -1 is an answer too."""
    sample = map(_shown, cells[:: len(cells) // _CELLS_SAMPLED + 1])
    others = [text for text in sample if text and text not in codes]
    return sum(bool(_NUMERAL.fullmatch(text)) for text in others) < len(others) / 10
