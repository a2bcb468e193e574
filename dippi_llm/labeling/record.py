"""The SQLite file in which a labeling is kept (docs/formats.md has the format).

No draw or answer is ever changed or deleted, and a write is on the disk before it returns.
"""

import json
import os
import sqlite3
import tempfile
import threading
import weakref
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, option, printable, warn
from dippi_llm.labeling.history import Change, Entry, History, Kind, Round, now

VERSION = 2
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


class LabelRecord:
    """Safe to share between threads, and its file between processes. No `path` is in memory."""

    def __init__(self, path: str | os.PathLike[str] | None, size: int) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self._lock = threading.RLock()
        self._history = History(size, (), ())
        # SQLite takes a file of one byte for an empty one.
        if self.path and self.path.is_file() and self.path.stat().st_size <= 1:
            warn(f"{str(path)!r} is empty, so a new record begins. If it held labels, use a copy.")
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
            before, writes = self._history, self._connection.total_changes
            try:
                yield
                if self._connection.total_changes != writes:
                    # Version 2 only adds to version 1, so this is all of the migration.
                    self._connection.execute(f"PRAGMA user_version = {VERSION}")
                self._connection.execute("COMMIT")
            except BaseException:
                self._history = before
                self._connection.rollback()
                raise

    def setting(self, key: str, first_value: Any = None) -> Any:
        """What is stored under `key`. If nothing is yet, `first_value` is stored."""
        with self._guarded(), self.reading():
            # A read-only file refuses even a write that would change nothing.
            if first_value is not None and self.setting(key) is None:
                self._connection.execute(
                    "INSERT OR IGNORE INTO study VALUES (?, ?)", (key, json.dumps(first_value))
                )
            found = self._connection.execute("SELECT value FROM study WHERE key = ?", (key,))
            return next((json.loads(value) for (value,) in found.fetchall()), None)

    def replace_setting(self, key: str, value: Any) -> None:
        with self.transaction():
            insert = "INSERT OR REPLACE INTO study VALUES (?, ?)"
            self._connection.execute(insert, (key, json.dumps(value)))

    def changes(self) -> list[Change]:
        with self._guarded(), self.reading():
            found = self._connection.execute(
                "SELECT value FROM study WHERE key LIKE 'change %' ORDER BY rowid"
            )
            return [Change(**json.loads(value)) for (value,) in found.fetchall()]

    def add_change(
        self, is_revision: bool, before: int, size: int, identity: Any, asked: Any
    ) -> None:
        with self.transaction():
            (rounds,) = self._connection.execute("SELECT count(*) FROM rounds").fetchone()
            change = Change(rounds, is_revision, before, size, identity, asked, now())
            self.setting(f"change {len(self.changes()) + 1}", change._asdict())

    def identity(self) -> dict[str, Any]:
        """Of the table and Q that the record is for now; empty until it has a table."""
        if changes := self.changes():
            return changes[-1].identity
        with self.reading():
            began = self.setting("identity")
            return began | {"q": began["q"] or self.setting("q") or []} if began else {}

    def asked(self) -> Any:
        """What stands for the present prompts and models, if a command asked them."""
        changes = self.changes()
        return changes[-1].asked if changes else self.setting(_ASKED)

    def history(self) -> History:
        """The same object as last time, unless something has been added since."""
        with self._guarded(), self.reading():
            known, run = self._history, self._connection.execute
            # Entries first, so that another process cannot add one whose round is missing here.
            entries = [
                Entry(row, coder, kind, json.loads(label), note, time)
                for _, row, coder, kind, label, note, time in run(
                    "SELECT * FROM entries WHERE entry > ? ORDER BY entry", (len(known.entries),)
                )
            ]
            found = run(
                "SELECT * FROM rounds WHERE round > ? ORDER BY round", (len(known.rounds),)
            ).fetchall()
            changes = self.changes()
            size = changes[-1].size if changes else known.size
            rounds = [
                _read_round(next((c.before for c in changes if c.rounds >= number), size), *cells)
                for number, _, *cells in found
            ]
            if rounds or entries or len(changes) > len(known.changes):
                rounds = [*known.rounds, *rounds]
                history = History(size, rounds, (*known.entries, *entries), changes)
                _check_entries(entries, history)
                self._history = history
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

    def answers(self, number: int = 0) -> dict[Any, bytes]:
        """The LLM's answers as saved distributions, as they were after so many changes."""
        with self._guarded(), self.reading():
            answers = {}
            for key, saved in self._connection.execute("SELECT * FROM answers ORDER BY rowid"):
                name = json.loads(key)
                after, name = name if isinstance(name, list) else (0, name)
                if after == number:
                    answers[name] = saved
            return answers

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
        with self.reading():
            if run("PRAGMA quick_check(1)").fetchone() != ("ok",):
                raise ValueError("its pages do not fit together")
            for table, key in (("rounds", "round"), ("entries", "entry")):
                if run(f"SELECT max({key}) != count(*) FROM {table}").fetchone()[0]:
                    raise ValueError(f"some {table} are missing")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """For a block that makes sense of what is stored, so that any fault in it is the file's."""
        try:
            yield
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, zlib.error) as error:
            raise self.damaged(error) from error

    def damaged(self, sign: object) -> InputError:
        return InputError(
            f"Cannot use {str(self.path)!r} as a labeling record: it is damaged, or is none "
            f"({printable(sign)[:100]}). Go back to a copy of it, or begin a new record from the "
            "last labeled table that you exported."
        )

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except sqlite3.Error as error:
                code = getattr(error, "sqlite_errorname", "SQLITE_ERROR")
                if code.startswith("SQLITE_READONLY"):
                    raise InputError(
                        f"The record {str(self.path)!r} or its folder is read-only, so nothing was "
                        "added. To go on labeling, copy it to a place where you can write."
                    ) from error
                if code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
                    raise self.damaged(error) from error
                raise InputError(
                    f"Cannot use {str(self.path)!r} as a labeling record: {error}. Check that it "
                    "is one, that its folder exists and has room, and that no other program holds "
                    "it. What was saved before is unchanged."
                ) from error


def _read_round(size: int, rows: str, twice: str, levels: str, grades: bytes) -> Round:
    raw = zlib.decompress(grades)
    one = Round(
        np.array(json.loads(rows), dtype=int),
        np.array(json.loads(twice), dtype=bool),
        np.array(json.loads(levels), dtype=float),
        np.frombuffer(raw, dtype=f"<u{len(raw) // size}"),
    )
    chances = one.probabilities[one.rows]
    if len(one.grades) != size or len(one.twice) != len(chances) or (one.rows < 0).any():
        raise ValueError("a round does not fit the table")
    if not ((one.levels >= 0) & (one.levels <= 1 + 1e-9)).all():
        raise ValueError("a round's chances are not between 0 and 1")
    return one


def _check_entries(entries: Iterable[Entry], history: History) -> None:
    for one in entries:
        lacks_label = one.kind in ("label", "settle") and isinstance(one.label, list | None)
        if one.row not in history.round_of or one.kind not in get_args(Kind) or lacks_label:
            raise ValueError("an answer has lost its round, its kind or its label")


_ASKED = "asked"


def saved_answers(path: Path, asked: Any, index: pd.Index) -> dict[Any, Distributions]:
    """Empty unless the record has answers. `asked` stands for the prompts and models."""
    if not path.exists():
        return {}
    record = LabelRecord(path, len(index))
    if record.setting(_ASKED) not in (None, asked):
        raise InputError(
            f"The record {str(path)!r} began with another prompt or model. Give the same ones "
            f"again, or give this study a file of its own with {option('record')}."
        )
    return {name: q.with_index(index) for name, q in load_answers(record, 0).items()}


def save_answers(record: LabelRecord, asked: Any, qs: Mapping[Any, Distributions]) -> None:
    """Those with which the record began, unless it has them."""
    with record.transaction():
        if not record.changes() and not record.answers():
            record.setting(_ASKED, asked)
            store_answers(record, 0, qs)


def load_answers(record: LabelRecord, number: int) -> dict[Any, Distributions]:
    """The Qs for the whole table after so many changes; empty if the record has no copy."""
    qs = {}
    with tempfile.TemporaryDirectory() as folder, record.reading():
        for name, saved in record.answers(number).items():
            (file := Path(folder) / "q.npz").write_bytes(saved)
            try:
                qs[name] = Distributions.load(file)
            except InputError as error:
                raise record.damaged("the LLM's answers cannot be read") from error
    return qs


def store_answers(record: LabelRecord, number: int, qs: Mapping[Any, Distributions]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, q in qs.items():
            q.with_index(pd.RangeIndex(len(q))).save(file := Path(folder) / "q.npz")
            record.add_answers([number, name] if number else name, file.read_bytes())
