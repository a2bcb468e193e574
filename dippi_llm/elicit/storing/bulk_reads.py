"""Reading many entries of the cache's database at once, which diskcache has no call for."""

import sqlite3
from pathlib import Path

from diskcache.core import MODE_RAW

_SELECT = f"SELECT key, rowid, CAST(value AS BLOB) FROM Cache WHERE raw = 1 AND mode = {MODE_RAW}"
# Entries further apart than this many places a key are not worth reading on from.
_WIDEST_SPACING = 32
_MOST_HELD = 4096


class BulkReader:
    """Rows are asked in the same order each time, so a rerun finds its replies nearly in the order
    of the file. Reading on from the last ones is several times as fast as looking each key up."""

    def __init__(self, database: Path, timeout: float) -> None:
        self._connection = sqlite3.connect(database, timeout=timeout)
        # A damaged key must not fail the entries around it.
        self._connection.text_factory = bytes
        self._newer: dict[bytes, tuple[bytes, int, bytes]] = {}
        self._older: dict[bytes, tuple[bytes, int, bytes]] = {}
        self._read_up_to = 0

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
