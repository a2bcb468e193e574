"""From a path to the bytes of a table: in a file, an archive or a folder of texts."""

import bz2
import copy
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath, PureWindowsPath

import pandas as pd

from dippi_llm.cells.spelling import name_key
from dippi_llm.errors import InputError, listing, option, recorded_warnings, suggestion, warn
from dippi_llm.tables.decoding import decode
from dippi_llm.tables.limits import MOST_BYTES, check_limit, check_unpacked

ZIP = b"PK\x03\x04"
PIECE = 2**20
_KEPT_WHILE_MEASURING = 2**25
_COMPRESSED = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_TEXT_SUFFIXES = (".txt", ".md", ".text")
_TABLE_SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".xlsx", ".xls", ".ods", ".json", ".jsonl", ".ndjson", ".parquet"),
    *(".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt", ".gz", ".rds", ".rdata"),
)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            check_limit(os.fstat(file.fileno()).st_size, "bytes")
            # A pipe has no size to check beforehand.
            data = file.read() if path.is_file() else file.read(MOST_BYTES + 1)
    except OSError as error:
        advice = "Check the path."
        if isinstance(error, FileNotFoundError):
            nearest = suggestion(path.name, (other.name for other in path.parent.glob("*.*")))
            advice = nearest if nearest.endswith("?") else advice
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}. {advice}") from error
    check_limit(len(data), "bytes")
    return data


def decompressed(data: bytes, name: str) -> tuple[bytes, str]:
    """The content of a .gz, .bz2 or .xz file, and its name. Any other file stays as it is."""
    for signature, module in _COMPRESSED.items():
        if data.startswith(signature) and (module is not bz2 or data[4:10] == b"1AY&SY"):
            with module.open(packed := io.BytesIO(data)) as file:
                content = file.read(_KEPT_WHILE_MEASURING)
                # No header gives the size, so the rest is measured before any of it is kept.
                while file.read(PIECE):
                    check_unpacked(file.tell(), packed.tell())
                if (size := file.tell()) > len(content):
                    file.seek(0)
                    content = file.read(size)
            return content, Path(name).stem
    return data, name


def choose_part(names: list[str], fits: Mapping[str, int], named: str | None) -> str:
    """The part that is `named`, or else the one with most of the wanted columns, as `fits` says."""
    if named is not None:
        for name in names:
            if name_key(named) in (name_key(name), name_key(name.rpartition("/")[2])):
                return name
        raise InputError(f"There is no sheet {named!r}. {suggestion(named, names)}")
    best = [name for name, matches in fits.items() if matches == max(fits.values())]
    if len(best) > 1:
        raise InputError(
            f"The file holds several tables that could be meant: {listing(best)}. Choose one with "
            f"{option('sheet')}."
        )
    return best[0] if best else names[0]


def read_zip(data: bytes) -> dict[str, bytes]:
    """The files of anyone's zip, by paths that stay inside the folder that they are joined to."""
    try:
        archive = Archive(data)
        for name in archive.all_names:
            if PureWindowsPath(name).anchor or ".." in PureWindowsPath(name).parts:
                raise InputError(f"The archive's {name!r} lies outside it. Ask for a new copy.")
        return {name: archive.read(name) for name in archive.names}
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        OSError,
        EOFError,
        RuntimeError,
        ValueError,
    ) as error:
        raise InputError(f"The archive is damaged ({error}). Ask for a new copy.") from error


class Archive:
    """A zip file, as which .xlsx and .ods workbooks come too."""

    def __init__(self, data: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(data))
        members = self._zip.infolist()
        check_unpacked(sum(member.file_size for member in members), len(data))
        if any(member.flag_bits & 1 for member in members):
            raise InputError("The archive has a password. Unpack it first.")
        self.names = [m.filename for m in members if not m.is_dir() and _is_shown(m.filename)]
        self.all_names = self._zip.namelist()
        self._tables = [name for name in self.names if name.lower().endswith(_TABLE_SUFFIXES)]

    def read(self, name: str) -> bytes:
        content = io.BytesIO()
        content.writelines(self._pieces(self._zip.getinfo(name)))
        return content.getvalue()

    def check_sizes(self) -> None:
        """For an archive that goes to a library, which would unpack past the sizes it states."""
        for member in self._zip.infolist():
            for _ in self._pieces(member):
                pass

    def _pieces(self, member: zipfile.ZipInfo) -> Iterator[bytes]:
        # zipfile stops at the stated size, and one byte more shows whether that was true.
        longer, size = copy.copy(member), 0
        longer.file_size += 1
        with self._zip.open(longer) as file:
            step = PIECE
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                # Of bzip2 and LZMA, zipfile unpacks at once all that it has read.
                step = file.MIN_READ_SIZE = 32  # type: ignore[attr-defined]
            while piece := file.read1(step):  # type: ignore[attr-defined]
                if (size := size + len(piece)) > member.file_size:
                    raise zipfile.BadZipFile(f"{member.filename!r} is larger than it says")
                yield piece

    def holds_texts(self) -> bool:
        texts = sum(name.lower().endswith(_TEXT_SUFFIXES) for name in self.names)
        return texts > 1 and (not self._tables or texts > 10 * len(self._tables))

    def texts(self, encoding: str | None) -> pd.DataFrame:
        return _table_of_texts(self.names, self.read, encoding)

    def table(self, named: str | None) -> tuple[bytes, str]:
        """The bytes and the name of its one table, or of the one that is `named`."""
        names = self._tables or self.names
        if not self._tables and len(names) != 1:
            raise InputError(
                f"The archive holds no table, but {listing(names) or 'nothing'}. Export the data "
                "as .xlsx or as CSV UTF-8."
            )
        name = names[0] if len(names) == 1 else choose_part(names, dict.fromkeys(names, 0), named)
        return self.read(name), name

    def has_several_tables(self) -> bool:
        return len(self._tables) > 1


def texts_in_folder(folder: Path, encoding: str | None) -> pd.DataFrame:
    files = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    return _table_of_texts(
        filter(_is_shown, files), lambda name: read_bytes(folder / name), encoding
    )


def _is_shown(name: str) -> bool:
    return not any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(name).parts)


def _table_of_texts(
    names: Iterable[str], read: Callable[[str], bytes], encoding: str | None
) -> pd.DataFrame:
    """A row for each text file: its path, the folder that it is in, and its text."""
    rows, others = [], []
    for name in sorted(names):
        if not name.lower().endswith(_TEXT_SUFFIXES):
            others.append(name)
            continue
        try:
            with recorded_warnings(hold_back=True) as guesses:
                text = decode(read(name), encoding)
        except InputError as error:
            raise InputError(f"In {name!r}: {error}") from None
        for guess in guesses:
            warn(f"In {name!r}: {guess}")
        rows.append((name, PurePosixPath(name).parent.name, text))
    if not rows:
        raise InputError("The folder holds no .txt or .md file. For a table, name the file itself.")
    if others:
        warn(f"Only .txt and .md files were read, and not {listing(others, most=3)}.")
    index = range(1, len(rows) + 1)
    return pd.DataFrame(rows, index=index, columns=["file", "folder", "text"], dtype=object)
