"""Telling a file's format by its first bytes, and splitting it into cells."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from dippi_llm.cells.conventions import Conventions
from dippi_llm.errors import DippiWarning, InputError
from dippi_llm.spelling import tidy
from dippi_llm.tables import excel, large_csv, layout, unpacking, value_labels
from dippi_llm.tables.decoding import decode
from dippi_llm.tables.delimited import split_rows
from dippi_llm.tables.json_rows import read_json
from dippi_llm.tables.parquet import read_parquet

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


@dataclass(frozen=True)
class Hints:
    """What the user says of a file that does not say it itself."""

    # Columns that the table should have, which help to find its sheet, separator and header.
    wanted: Collection[str] = ()
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None


def read_cells(path: Path, hints: Hints) -> tuple[pd.DataFrame, Conventions]:
    """The cells as they were saved, indexed by the row numbers that a spreadsheet would show."""
    try:
        if path.is_dir():
            cells, conventions = unpacking.texts_in_folder(path, hints.encoding), Conventions()
        else:
            cells, conventions = _split(unpacking.read_bytes(path), path.name, hints)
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


def _split(
    data: bytes, name: str, hints: Hints, *, is_packed: bool = False
) -> tuple[pd.DataFrame, Conventions]:
    data, inner_name = unpacking.decompressed(data, name)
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

    if data.startswith((unpacking.ZIP, _OLD_WORKBOOK)):
        read_rows = excel.read_other_rows
        if data.startswith(unpacking.ZIP):
            archive = unpacking.Archive(data)
            if "xl/workbook.xml" in archive.names:
                read_rows = excel.read_rows
            elif not {"xl/workbook.bin", "content.xml"} & set(archive.names):
                return _from_archive(archive, hints, is_packed=is_packed)
        grid = read_rows(data, hints.wanted, hints.sheet)
        return layout.table_in(grid, hints.wanted, is_delimited=False), Conventions(usual_mark=None)

    is_json = suffix in (".jsonl", ".ndjson", ".json")
    if hints.sheet is not None and not is_json:
        raise InputError(f"{name!r} is not a workbook, so leave sheet= out.")
    if data.startswith(b"PAR1"):
        return _tidied(read_parquet(data), Conventions())
    if data.startswith(b"<stata_dta>") or suffix == ".dta":
        return _tidied(*value_labels.read_stata(data))
    kinds = [kind for signatures, kind in _READSTAT.items() if data.startswith(signatures)]
    if kinds or suffix == ".por":
        return _tidied(*value_labels.read_with_readstat(data, kinds[0] if kinds else "por"))
    is_plain = not is_json and hints.encoding is None and hints.decimal != ","
    if is_plain and (quickly := large_csv.read(data, hints.wanted)):
        return quickly
    text = decode(data, hints.encoding)
    if is_json or text.startswith('{"'):
        return _tidied(read_json(text, hints.wanted, hints.sheet), Conventions())
    rows, separator = split_rows(text, hints.wanted)
    cells = layout.table_in(rows, hints.wanted, is_delimited=True)
    return cells, Conventions(separator=separator, usual_mark=None if separator == ";" else ".")


def _from_archive(
    archive: unpacking.Archive, hints: Hints, *, is_packed: bool
) -> tuple[pd.DataFrame, Conventions]:
    if is_packed:
        raise InputError("The archive holds another archive. Unpack it first.")
    if archive.holds_texts() and hints.sheet is None:
        return archive.texts(hints.encoding), Conventions()
    data, name = archive.table(hints.sheet)
    is_for_a_workbook = not archive.has_several_tables() and hints.sheet != name
    return _split(
        data, name, hints if is_for_a_workbook else replace(hints, sheet=None), is_packed=True
    )


def _tidied(cells: pd.DataFrame, conventions: Conventions) -> tuple[pd.DataFrame, Conventions]:
    """With tidy names, and no wholly empty row."""
    cells = cells.rename(columns=tidy)
    return cells[(cells.notna() & (cells != "")).any(axis=1)], conventions
