"""`read_table`: from a user's file to a data frame."""

import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from dippi_llm.cells.column import find, own_name
from dippi_llm.cells.conventions import OUR_PREFIX, Conventions
from dippi_llm.cells.labels import LabelColumn
from dippi_llm.cells.spelling import as_text, name_key, tidy
from dippi_llm.errors import DippiWarning, InputError, option
from dippi_llm.tables.archives import ZIP, Archive, decompressed, read_bytes, texts_in_folder
from dippi_llm.tables.column_types import proved_marks, typed_column, typed_table
from dippi_llm.tables.decoding import decode
from dippi_llm.tables.delimited import read_delimited, read_large_csv
from dippi_llm.tables.excel import read_other_workbook, read_xlsx
from dippi_llm.tables.headers import table_in
from dippi_llm.tables.joining import in_original_order, joined
from dippi_llm.tables.json_rows import read_json
from dippi_llm.tables.parquet import read_parquet
from dippi_llm.tables.stata_spss_sas import read_stata, read_with_readstat

_FROM_R = (
    "an R data file, which only R can read. In R, save the data frame with "
    'write.csv(data, "data.csv", row.names = FALSE, na = "").'
)
_NOT_READ = {
    (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"): _FROM_R,
    (b"%PDF",): "a PDF document. Find the spreadsheet behind it, and save it as .xlsx or CSV.",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a Python pickle, which is unsafe to open. Save it as CSV.",
    (b"ARROW1\0",): "an Arrow or Feather file. Save it as Parquet or CSV.",
    (b"7z\xbc\xaf", b"Rar!\x1a"): "an archive of a kind that is not read. Unpack it first.",
}
_READSTAT = {
    (b"$FL2", b"$FL3"): "sav",
    (bytes(12) + b"\xc2\xea\x81\x60",): "sas7bdat",
    (b"HEADER RECORD*******LIB",): "xport",
}
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class _Hints:
    """What the user says of a file that does not say it itself."""

    # Columns that the table should have, which help to find its sheet, separator and header.
    wanted: Collection[str] = ()
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None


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
            f"{option('labels')} and {option('id')} go together: the labels' file, and the column "
            "to join by."
        )
    texts = [] if isinstance(text, bool) else _listed(text)
    used = [*_listed(label), *_listed(columns)]
    hints = _Hints([*used, *texts, *_listed(id)], sheet, encoding, decimal)
    marks = tuple(map(as_text, _listed(missing)))
    table = in_original_order(_read_typed(path, hints, marks, True if text is True else texts))
    if labels is not None and id is not None:
        own_hints = replace(hints, sheet=None)
        table = joined(table, _read_typed(labels, own_hints, marks, texts), id, used, texts)
    if label is not None:
        name, conventions = own_name(table, label), Conventions.of(table)
        cells = LabelColumn(table[name], conventions).without_marks()
        table[name] = typed_column(cells, conventions)
    return table


def _read_typed(
    path: PathLike, hints: _Hints, missing: tuple[str, ...], texts: list[str] | bool
) -> pd.DataFrame:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    cells, conventions = _read_cells(Path(path).expanduser(), hints)
    conventions = replace(
        conventions,
        from_file=True,
        stated_mark=hints.decimal,
        proved_marks=proved_marks(cells, conventions.proved_marks),
        missing=missing,
    )
    names = list(cells.columns)
    as_written = names if isinstance(texts, bool) else [find(names, name) for name in texts]
    is_ours = any(name_key(name).startswith(OUR_PREFIX) for name in names)
    table = typed_table(cells, conventions, as_written, is_ours=is_ours)
    return conventions.attached_to(table)


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if pd.api.types.is_list_like(given) else [given]


def _read_cells(path: Path, hints: _Hints) -> tuple[pd.DataFrame, Conventions]:
    """The cells as they were saved, indexed by the row numbers that a spreadsheet would show."""
    try:
        if path.is_dir():
            cells, conventions = texts_in_folder(path, hints.encoding), Conventions()
        else:
            cells, conventions = _by_format(read_bytes(path), path.name, hints)
    except (InputError, DippiWarning, MemoryError):
        raise
    except Exception as error:
        # On a damaged file, each format's library raises errors of many kinds.
        raise InputError(
            f"{path.name!r} is damaged or was cut short ({error}). Export it again."
        ) from error
    if cells.empty:
        raise InputError(f"{path.name!r} has no rows of data. Export it again.")
    return cells, conventions


def _by_format(
    data: bytes, name: str, hints: _Hints, *, is_packed: bool = False
) -> tuple[pd.DataFrame, Conventions]:
    """The format is told by the first bytes, and by the name only where they do not tell."""
    data, inner_name = decompressed(data, name)
    suffix = Path(inner_name).suffix.lower()
    if not data:
        raise InputError(f"{name!r} is empty. Export it again.")
    for signatures, what in _NOT_READ.items():
        if data.startswith(signatures):
            raise InputError(f"{name!r} is {what}")
    if suffix in (".rds", ".rdata", ".rda"):
        raise InputError(f"{name!r} is {_FROM_R}")
    if data[257:262] == b"ustar" and b"\0" in data[:257]:
        raise InputError(f"{name!r} is a tar archive. Unpack it first.")

    if data.startswith((ZIP, _OLD_WORKBOOK)):
        read_rows = read_other_workbook
        if data.startswith(ZIP):
            archive = Archive(data)
            if "xl/workbook.xml" in archive.names:
                read_rows = read_xlsx
            elif not {"xl/workbook.bin", "content.xml"} & set(archive.names):
                return _from_archive(archive, hints, is_packed=is_packed)
            archive.check_sizes()
        grid = read_rows(data, hints.wanted, hints.sheet)
        return table_in(grid, hints.wanted, is_delimited=False), Conventions(usual_mark=None)

    is_json = suffix in (".jsonl", ".ndjson", ".json")
    if hints.sheet is not None and not is_json:
        raise InputError(f"{name!r} is not a workbook, so leave {option('sheet')} out.")
    if data.startswith(b"PAR1"):
        return _tidied(read_parquet(data), Conventions())
    if data.startswith(b"<stata_dta>") or suffix == ".dta":
        return _tidied(*read_stata(data))
    kinds = [kind for signatures, kind in _READSTAT.items() if data.startswith(signatures)]
    if kinds or suffix == ".por":
        return _tidied(*read_with_readstat(data, kinds[0] if kinds else "por"))
    is_plain = not is_json and hints.encoding is None and hints.decimal != ","
    if is_plain and (large := read_large_csv(data, hints.wanted)):
        return large
    text = decode(data, hints.encoding)
    if is_json or text.startswith('{"'):
        return _tidied(read_json(text, hints.wanted, hints.sheet), Conventions())
    return read_delimited(text, hints.wanted)


def _from_archive(
    archive: Archive, hints: _Hints, *, is_packed: bool
) -> tuple[pd.DataFrame, Conventions]:
    if is_packed:
        raise InputError("The archive holds another archive. Unpack it first.")
    if archive.holds_texts() and hints.sheet is None:
        return archive.texts(hints.encoding), Conventions()
    data, name = archive.table(hints.sheet)
    is_for_a_workbook = not archive.has_several_tables() and hints.sheet != name
    return _by_format(
        data, name, hints if is_for_a_workbook else replace(hints, sheet=None), is_packed=True
    )


def _tidied(cells: pd.DataFrame, conventions: Conventions) -> tuple[pd.DataFrame, Conventions]:
    """With tidy names, and no wholly empty row."""
    cells = cells.rename(columns=tidy)
    return cells[(cells.notna() & (cells != "")).any(axis=1)], conventions
