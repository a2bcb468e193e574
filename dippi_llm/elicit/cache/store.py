"""Checksummed JSON entries on disk, safe to share between processes."""

import json
import os
import re
import sqlite3
import subprocess
import sys
import zlib
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import diskcache
import jiter
import platformdirs
from diskcache.core import DBNAME, MODE_RAW

from dippi_llm.errors import ElicitationError, InputError, option

VERSION = 1

_DISK_ERRORS = (OSError, sqlite3.Error, diskcache.Timeout)
_MOST_IN_MEMORY = 8192
# An entry is ["<8 hex digits of CRC-32>",<JSON>].
_CHECKSUM, _CONTENT = slice(2, 10), slice(12, -1)

_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode
# SQLite's write-ahead log needs memory that all its users share, which two machines cannot.
_ON_A_NETWORK = {"sqlite_journal_mode": "truncate", "sqlite_mmap_size": 0, "sqlite_synchronous": 2}


def cache_folder(folder: str | os.PathLike[str] | None) -> Path:
    default = os.environ.get("DIPPI_CACHE") or platformdirs.user_cache_path("dippi_llm") / "replies"
    # diskcache would expand the variables anyway, and write to a folder that we do not know.
    return Path(os.path.expandvars(default if folder is None else folder)).expanduser().absolute()


class _TextDisk(diskcache.Disk):
    """Keeps values in the database as they are, and never unpickles or touches another file."""

    def __init__(self, directory: str, **_settings: Any) -> None:
        super().__init__(directory)

    def get(self, key: Any, raw: bool) -> Any:
        return key if raw else None

    def store(self, value: str, read: bool, key: Any = None) -> tuple[int, int, None, str]:
        return 0, MODE_RAW, None, value

    def fetch(self, mode: int, filename: str | None, value: Any, read: bool) -> Any:
        return value if mode == MODE_RAW else None

    def remove(self, file_path: str) -> None:
        """No entry of ours has a file, so a path found in the database is not to be trusted."""


class DiskStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._reader: BulkReader | None = None
        with self._clear_errors():
            # Replies can repeat the texts, which may be confidential.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            careful = _ON_A_NETWORK if is_on_a_network(folder) else {}
            self._entries = diskcache.Cache(
                folder,
                disk=_TextDisk,
                eviction_policy="none",
                cull_limit=0,
                statistics=0,
                **careful,
            )
        version = self.add("version", VERSION)
        if version != VERSION:
            self.close()
            raise InputError(
                f"The cache in {str(folder)!r} has format version {version!r}, and this dippi_llm "
                f"reads version {VERSION}. Upgrade dippi_llm, or use another folder."
            )

    def get(self, key: str) -> Any:
        """The entry, or None if it is absent or damaged."""
        if self._reader is not None and (held := self._reader.held(key)):
            return _unsealed(key, held)
        try:
            entry = self._entries.get(key)
            return _unsealed(key, entry.encode()) if isinstance(entry, str) else None
        except _DISK_ERRORS as error:
            if "decode to UTF-8" in str(error):
                return None
            raise self._explained(error) from error

    def get_many(self, keys: list[str]) -> list[Any]:
        """`get` for each key. Until `close`, entries near them may be served from memory."""
        with self._clear_errors():
            if self._reader is None:
                self._reader = BulkReader(self.folder / DBNAME, self._entries.timeout)
            if not self._reader.knows_the_table:
                return list(map(self.get, keys))
            entries = self._reader.entries(keys)
        pairs = zip(keys, entries, strict=True)
        return [_unsealed(key, entry) if entry else None for key, entry in pairs]

    def add(self, key: str, value: Any) -> Any:
        """Store `value` unless a sound entry is there, and return whichever now stands.

        The first reply wins, so that two processes that race for a row get the same numbers.
        """
        with self._clear_errors():
            if self._entries.add(key, _sealed(key, value)):
                return value
        if (standing := self.get(key)) is not None:
            return standing
        self.set(key, value)
        return value

    def set(self, key: str, value: Any) -> None:
        with self._clear_errors():
            self._entries.set(key, _sealed(key, value))

    def delete(self, key: str) -> None:
        with self._clear_errors():
            self._entries.delete(key)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._clear_errors(), self._entries.transact():
            yield

    def __iter__(self) -> Iterator[str]:
        with self._clear_errors():
            yield from (key for key in self._entries if isinstance(key, str))

    def shrink(self) -> None:
        """Hand the space of deleted entries back, and leave no trace of them in the log."""
        with self._clear_errors():
            connection = sqlite3.connect(Path(self._entries.directory) / DBNAME)
            connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            connection.close()

    def close(self) -> None:
        """Close this thread's connection. The next use opens one again."""
        self._entries.close()
        if self._reader is not None:
            self._reader.close()
            self._reader = None

    @contextmanager
    def _clear_errors(self) -> Iterator[None]:
        try:
            yield
        except _DISK_ERRORS as error:
            raise self._explained(error) from error

    def _explained(self, error: Exception) -> ElicitationError:
        # When a write fails, so does diskcache's rollback, and its error hides the cause.
        cause = error.__context__ if "rollback" in str(error) and error.__context__ else error
        if isinstance(error, diskcache.Timeout) or "is locked" in str(cause):
            advice = "another process keeps it locked. Wait for that process to end"
        elif is_on_a_network(self.folder):
            advice = (
                f"{cause}. It is on a network file system, which must offer file locks and have "
                "room. Keep the cache on a disk of this machine"
            )
        elif "malformed" in str(cause) or "not a database" in str(cause):
            advice = (
                f"its file {DBNAME} is damaged. Move the folder away to start afresh; sqlite3's "
                ".recover command may rescue its entries"
            )
        else:
            advice = f"{cause}. If the disk is full, free some space; the folder must be writable"
        return ElicitationError(
            f"Cannot use the cache in {str(self.folder)!r}: {advice}, or choose another folder "
            f"with {option('cache')} or DIPPI_CACHE."
        )


class MemoryStore:
    """Stands in when the cache is off. It keeps the latest replies until they are used."""

    def __init__(self) -> None:
        self._entries: OrderedDict[str, Any] = OrderedDict()

    def get(self, key: str) -> Any:
        return self._entries.get(key)

    def get_many(self, keys: list[str]) -> list[Any]:
        return list(map(self._entries.get, keys))

    def add(self, key: str, value: Any) -> Any:
        self._entries[key] = value
        if len(self._entries) > _MOST_IN_MEMORY:
            self._entries.popitem(last=False)
        return value

    set = add

    def transaction(self) -> nullcontext[None]:
        return nullcontext()

    def delete(self, key: str) -> None:
        self._entries.pop(key, None)

    def close(self) -> None:
        """There is no connection to close."""


Store = DiskStore | MemoryStore


def open_store(cache: bool | str | os.PathLike[str]) -> Store:
    if cache is False:
        return MemoryStore()
    return DiskStore(cache_folder(None if cache is True else cache))


def _sealed(key: str, value: Any) -> str:
    content = _encode(value)
    return f'["{zlib.crc32((key + content).encode()):08x}",{content}]'


def _unsealed(key: str, entry: bytes) -> Any:
    content = entry[_CONTENT]
    if entry[_CHECKSUM] != b"%08x" % zlib.crc32(key.encode() + content):
        return None
    try:
        return jiter.from_json(content)
    except ValueError:  # half a surrogate pair in a token
        return json.loads(content)


_SELECT = f"SELECT key, rowid, CAST(value AS BLOB) FROM Cache WHERE raw = 1 AND mode = {MODE_RAW}"
# Entries further apart than this many places a key are not worth reading on from.
_WIDEST_SPACING = 32
_MOST_HELD = 4096
_VERSION_ENTRY = _sealed("version", VERSION).encode()


class BulkReader:
    """Reads many entries at once, which diskcache has no call for.

    Rows are asked in the same order each time, so a rerun finds its replies nearly in the order
    of the file. Reading on from the last ones is several times as fast as looking each key up.
    """

    def __init__(self, database: Path, timeout: float) -> None:
        self._connection = sqlite3.connect(database, timeout=timeout)
        # A damaged key must not fail the entries around it.
        self._connection.text_factory = bytes
        self._newer: dict[bytes, tuple[bytes, int, bytes]] = {}
        self._older: dict[bytes, tuple[bytes, int, bytes]] = {}
        self._read_up_to = 0
        # The table is diskcache's own affair, so first look for an entry that every cache has.
        self.knows_the_table = False
        with suppress(sqlite3.OperationalError):
            self.knows_the_table = self.entries(["version"]) == [_VERSION_ENTRY]

    def entries(self, keys: list[str]) -> list[bytes | None]:
        newer, older = self._newer.get, self._older.get
        rows = [newer(key) or older(key) for key in map(str.encode, keys)]
        if missing := [key for key, row in zip(keys, rows, strict=True) if row is None]:
            query = f"{_SELECT} AND key IN ({','.join('?' * len(missing))})"
            found = {row[0]: row for row in self._connection.execute(query, missing)}
            rows = [row or found.get(key.encode()) for key, row in zip(keys, rows, strict=True)]
        self._read_on(sorted([row[1] for row in rows if row]))
        return [row[2] if row else None for row in rows]

    def held(self, key: str) -> bytes | None:
        row = self._newer.get(key.encode()) or self._older.get(key.encode())
        return row[2] if row else None

    def close(self) -> None:
        self._connection.close()

    def _read_on(self, places: list[int]) -> None:
        if len(places) < 4:
            return
        # By the middle half, since a row that was retried or added later lies far off.
        low, high = places[len(places) // 4], places[3 * len(places) // 4]
        span = 2 * (high - low)
        if span > _WIDEST_SPACING * len(places):
            return
        end = high + 3 * span
        start = self._read_up_to if low - span <= self._read_up_to <= end + 8 * span else low - span
        if start >= end:
            return
        if len(self._newer) > max(_MOST_HELD, 4 * span):
            self._older, self._newer = self._newer, {}
        rows = self._connection.execute(f"{_SELECT} AND rowid > ? AND rowid <= ?", (start, end))
        self._newer.update({row[0]: row for row in rows.fetchall()})
        self._read_up_to = end


MOUNT_TABLE = Path("/proc/self/mounts")

_NETWORK = re.compile(
    r"nfs\d?|cifs|smb\w*|afpfs|webdav|afs|lustre|gpfs|beegfs|panfs|wekafs|ceph|9p|drvfs|virtiofs"
    r"|fuse\.(sshfs|glusterfs|ceph.*|gcsfuse|s3fs|rclone|juicefs|drive)"
)
_REMOTE_DRIVE = 4


def is_on_a_network(folder: Path) -> bool:
    """As a university's home folders usually are."""
    folder = folder.resolve()
    if sys.platform == "win32":
        import ctypes

        return ctypes.windll.kernel32.GetDriveTypeW(folder.anchor) == _REMOTE_DRIVE
    # Of several mounts on one folder the last counts, and sorting keeps their order.
    mounts = sorted(_mounts(), key=lambda mount: len(mount[0]))
    kinds = [kind for point, kind in mounts if folder.is_relative_to(point)]
    return bool(kinds and _NETWORK.fullmatch(kinds[-1]))


def _mounts() -> list[tuple[str, str]]:
    """Each mount point with the kind of its file system."""
    with suppress(OSError):
        lines = map(str.split, MOUNT_TABLE.read_text("utf-8", errors="replace").splitlines())
        return [(point.replace("\\040", " "), kind) for _, point, kind, *_ in lines]
    return _mounts_of_a_mac()


@cache
def _mounts_of_a_mac() -> list[tuple[str, str]]:
    with suppress(OSError, subprocess.SubprocessError):
        listed = subprocess.check_output(["/sbin/mount"], text=True, timeout=5)
        return re.findall(r" on (.+) \((\w+)", listed)
    return []
