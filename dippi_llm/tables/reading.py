"""`read_table`: from a user's file to a data frame."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.label_column import LabelColumn
from dippi_llm.cells.lookup import find, own_name
from dippi_llm.cells.our_columns import OUR_PREFIX
from dippi_llm.errors import InputError
from dippi_llm.spelling import as_text, name_key
from dippi_llm.tables import column_types
from dippi_llm.tables.formats import Hints, read_cells
from dippi_llm.tables.joining import joined
from dippi_llm.tables.sheet_order import in_original_order

PathLike = str | os.PathLike[str]


def read_table(
    path: PathLike,
    *,
    label: str | None = None,
    text: str | Iterable[str] | bool = (),
    columns: Iterable[str] = (),
    labels: PathLike | None = None,
    id: str | None = None,
    missing: Any = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a table as a spreadsheet, survey or labeling tool exported it.

    The frame has all the file's columns, and is indexed by the row numbers that a spreadsheet
    program shows. A column is numbers where that is the only way to read it, and otherwise text,
    which `infer` reads when it knows what the column is for.

    Args:
        path: CSV, TSV, Excel, .ods, Parquet, JSON, JSON Lines, Stata, SPSS or SAS, perhaps
            compressed or zipped; or a folder of text files.
        label: The column of human labels. Whatever marks its unlabeled rows becomes a gap.
        text: Columns for a prompt, in which "NA" and "True" stay as written; True for all.
        columns: Other columns that you will use. They help to find the sheet and the header.
        labels, id: A second file that holds the labels, and the column that joins the two.
        missing: One or more labels that mean unlabeled, such as -99.
        sheet: Which sheet of a workbook, file of an archive, or key of a JSON file.
        encoding: A text file's encoding, if it is neither Unicode nor guessed rightly.
        decimal: The decimal mark, "." or ",", if the file does not show it.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    if (labels is None) != (id is None):
        raise InputError(
            "labels= and id= go together: the labels' file, and the column to join by."
        )
    texts = [] if isinstance(text, bool) else _listed(text)
    used = [*_listed(label), *_listed(columns)]
    hints = Hints([*used, *texts, *_listed(id)], sheet, encoding, decimal)
    marks = tuple(map(as_text, _listed(missing)))
    table = in_original_order(_read(path, hints, marks, True if text is True else texts))
    if labels is not None and id is not None:
        own_hints = replace(hints, sheet=None)
        table = joined(table, _read(labels, own_hints, marks, []), id, used)
    if label is not None:
        name, conventions = own_name(table, label), Conventions.of(table)
        cells = LabelColumn(table[name], conventions).without_marks()
        table[name] = column_types.typed_column(cells, conventions)
    return table


def _read(
    path: PathLike, hints: Hints, missing: tuple[str, ...], texts: list[str] | bool
) -> pd.DataFrame:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    cells, conventions = read_cells(Path(path).expanduser(), hints)
    conventions = replace(
        conventions,
        from_file=True,
        stated_mark=hints.decimal,
        proved_marks=column_types.proved_marks(cells, conventions.proved_marks),
        missing=missing,
    )
    names = list(cells.columns)
    as_written = names if isinstance(texts, bool) else [find(names, name) for name in texts]
    is_ours = any(name_key(name).startswith(OUR_PREFIX) for name in names)
    table = column_types.typed(cells, conventions, as_written, is_ours=is_ours)
    return conventions.attached_to(table)


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if pd.api.types.is_list_like(given) else [given]
