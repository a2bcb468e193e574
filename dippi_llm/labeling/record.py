"""The SQLite file in which a labeling is kept (docs/labeling.md has the format).

Nothing in it is ever changed or deleted, and a write is on the disk before it returns.
"""

import json
import os
import sqlite3
import threading
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from dippi_llm.errors import InputError
from dippi_llm.labeling.history import Entry, History, Round

VERSION = 1
_APPLICATION = int.from_bytes(b"DiPL")
_PATIENCE_SECONDS = 30
_TABLES = (
    "CREATE TABLE study (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE rounds (round INTEGER PRIMARY KEY, time TEXT NOT NULL, rows TEXT NOT NULL,"
    " twice TEXT NOT NULL, levels TEXT NOT NULL, grades BLOB NOT NULL)",
    "CREATE TABLE entries (entry INTEGER PRIMARY KEY, row INTEGER NOT NULL, coder TEXT NOT NULL,"
    " kind TEXT NOT NULL, label TEXT NOT NULL, note TEXT NOT NULL, time TEXT NOT NULL)",
    "CREATE TABLE answers (name TEXT PRIMARY KEY, saved BLOB NOT NULL)",
)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


class LabelRecord:
    """Safe to share between threads, and its file between processes. No `path` is in memory."""

    def __init__(self, path: str | os.PathLike[str] | None, size: int) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self._lock = threading.RLock()
        self._history = History(size, (), ())
        with self._guarded():
            self._connection = sqlite3.connect(
                self.path or ":memory:",
                timeout=_PATIENCE_SECONDS,
                isolation_level=None,
                check_same_thread=False,
            )
            weakref.finalize(self, self._connection.close)
            self._connection.execute("PRAGMA synchronous = EXTRA")
            self._connection.execute("PRAGMA fullfsync = ON")
        with self.transaction():
            self._create_or_check()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of the block's writes or none, with no other writer in between."""
        with self._guarded():
            if self._connection.in_transaction:
                yield
                return
            self._connection.execute("BEGIN IMMEDIATE")
            before = self._history
            try:
                yield
                self._connection.execute("COMMIT")
            except BaseException:
                self._history = before
                self._connection.rollback()
                raise

    def setting(self, key: str, first_value: Any = None) -> Any:
        """What is stored under `key`. If nothing is yet, `first_value` is stored."""
        with self._guarded():
            if first_value is not None:
                self._connection.execute(
                    "INSERT OR IGNORE INTO study VALUES (?, ?)", (key, json.dumps(first_value))
                )
            found = self._connection.execute("SELECT value FROM study WHERE key = ?", (key,))
            return next((json.loads(value) for (value,) in found.fetchall()), None)

    def history(self) -> History:
        """The same object as last time, unless something has been added since."""
        with self._guarded():
            known, run = self._history, self._connection.execute
            # Entries first, so that another process cannot add one whose round is missing here.
            entries = [
                Entry(row, coder, kind, json.loads(label), note, time)
                for _, row, coder, kind, label, note, time in run(
                    "SELECT * FROM entries WHERE entry > ? ORDER BY entry", (len(known.entries),)
                )
            ]
            rounds = [
                _read_round(known.size, *cells)
                for _, _, *cells in run(
                    "SELECT * FROM rounds WHERE round > ? ORDER BY round", (len(known.rounds),)
                )
            ]
            if rounds or entries:
                self._history = History(
                    known.size, (*known.rounds, *rounds), (*known.entries, *entries)
                )
            return self._history

    def add_round(self, number: int, one: Round) -> bool:
        """False, with nothing added, if someone else has drawn that round meanwhile."""
        lists = [json.dumps(values.tolist()) for values in (one.rows, one.twice, one.levels)]
        grades = zlib.compress(one.grades.astype(one.grades.dtype.newbyteorder("<")).tobytes(), 1)
        with self.transaction():
            added = self._connection.execute(
                "INSERT OR IGNORE INTO rounds VALUES (?, ?, ?, ?, ?, ?)",
                (number, now(), *lists, grades),
            )
            return added.rowcount == 1

    def add_entries(self, entries: Iterable[Entry]) -> None:
        with self.transaction():
            self._connection.executemany(
                "INSERT INTO entries VALUES (NULL, ?, ?, ?, ?, ?, ?)",
                [entry._replace(label=json.dumps(entry.label)) for entry in entries],
            )

    def answers(self) -> dict[Any, bytes]:
        """The LLM's answers as saved distributions, where a command asked for them."""
        with self._guarded():
            found = self._connection.execute("SELECT * FROM answers ORDER BY rowid").fetchall()
            return {json.loads(name): saved for name, saved in found}

    def add_answers(self, name: Any, saved: bytes) -> None:
        with self.transaction():
            insert = "INSERT OR IGNORE INTO answers VALUES (?, ?)"
            self._connection.execute(insert, (json.dumps(name), saved))

    def _create_or_check(self) -> None:
        run = self._connection.execute
        (application,), (version,), (tables,) = (
            run(query).fetchone()
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if not tables and not application:
            run(f"PRAGMA application_id = {_APPLICATION}")
            run(f"PRAGMA user_version = {VERSION}")
            for table in _TABLES:
                run(table)
        elif application != _APPLICATION:
            raise InputError(
                f"{str(self.path)!r} is another program's database, not a labeling record. Choose "
                "another path."
            )
        elif version > VERSION:
            raise InputError(
                f"{str(self.path)!r} is a labeling record of version {version}, and this release "
                f"reads up to {VERSION}. Upgrade dippi_llm."
            )

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except (sqlite3.Error, zlib.error) as error:
                raise InputError(
                    f"Cannot use {str(self.path)!r} as a labeling record: {error}. Check that it "
                    "is one, that its folder exists and has room, and that no other program holds "
                    "it. What was saved before is unchanged."
                ) from error


def _read_round(size: int, rows: str, twice: str, levels: str, grades: bytes) -> Round:
    raw = zlib.decompress(grades)
    return Round(
        np.array(json.loads(rows), dtype=int),
        np.array(json.loads(twice), dtype=bool),
        np.array(json.loads(levels), dtype=float),
        np.frombuffer(raw, dtype=f"<u{len(raw) // size}"),
    )
