"""Writing a table that opens properly in Excel, and in which no text becomes a formula."""

import csv
import io
import json
import math
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from dippi_llm.cells.conventions import Conventions
from dippi_llm.errors import InputError
from dippi_llm.extras import require
from dippi_llm.files import atomic_write
from dippi_llm.tables import excel
from dippi_llm.tables.escaping import escaped, keeping_apostrophe

_SUFFIXES = (".csv", ".tsv", ".xlsx", ".jsonl")


def check_format(path: Path, *others: str) -> None:
    """`others` are further suffixes that the user could have chosen."""
    if path.suffix.lower() not in _SUFFIXES:
        choices = ", ".join([*others, *_SUFFIXES])
        raise InputError(f"Cannot tell the format of {path.name!r}. End it in one of {choices}.")
    if path.suffix.lower() == ".xlsx":
        require("openpyxl")


def write_table(table: pd.DataFrame, path: Path, like: Conventions | None = None) -> None:
    """Write in the format that `path` names. A CSV file keeps the semicolons of `like`."""
    check_format(path)
    suffix, names = path.suffix.lower(), [str(name) for name in table.columns]
    rows = [list(map(_plain, row)) for row in table.astype(object).to_numpy().tolist()]
    with atomic_write(path) as file:
        if suffix == ".xlsx":
            excel.check_fits(table)
            excel.write(names, rows, file)
        elif suffix == ".jsonl":
            _write_json_lines(names, rows, file)
        else:
            separator = ";" if like and like.separator == ";" else ","
            mark = "," if like and like.writes_decimal_commas else "."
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
        return escaped(cell) if isinstance(cell, str) else cell

    # Without the byte-order mark, Excel reads UTF-8 in the local code page.
    text = io.TextIOWrapper(file, "utf-8-sig", errors="backslashreplace", newline="")
    csv.writer(text, delimiter=separator).writerows(map(spelled, row) for row in rows)
    text.detach()


def _write_json_lines(names: list[str], rows: list[list[Any]], file: BinaryIO) -> None:
    if len(set(names)) < len(names):
        raise InputError("JSON cannot hold two columns of one name. Rename one, or write .csv.")
    for row in rows:
        record = dict(zip(names, map(keeping_apostrophe, row), strict=True))
        file.write(json.dumps(record, default=str).encode() + b"\n")
