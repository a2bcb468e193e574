"""Pairing a saved Q with the right rows, however the table was sorted or converted since."""

import hashlib
import json
from dataclasses import replace

import numpy as np
import pandas as pd

from dippi_llm.cells.column import column_of, find
from dippi_llm.cells.conventions import ROW_ID
from dippi_llm.cells.spelling import tidy
from dippi_llm.distributions.forms import Array, Contents
from dippi_llm.errors import InputError, describe_rows, listing, warn

# The index's name: this, with its version, and then the columns as a JSON list.
_FINGERPRINT = "dippi fingerprint 1 of "


def fingerprints(table: pd.DataFrame, columns: list[str]) -> pd.Index:
    """For each row, 64 bits of the SHA-256 of its cells in the `columns` that a prompt shows."""
    rows = zip(*(column_of(table, name).texts().tolist() for name in columns), strict=True)
    digests = b"".join(hashlib.sha256(json.dumps(row).encode()).digest()[:8] for row in rows)
    name = _FINGERPRINT + json.dumps(columns)
    return pd.Index(np.frombuffer(digests, dtype="<i8"), name=name)


def fingerprinted_columns(index: pd.Index) -> list[str]:
    key = str(index.name or "")
    return json.loads(key.removeprefix(_FINGERPRINT)) if key.startswith(_FINGERPRINT) else []


def paired(contents: Contents, table: pd.DataFrame, name: str | None = None) -> Contents:
    """A distribution for each row of `table`, under its index. `name` is the Q's, for errors."""
    the_q = "The Q" if name is None else f"The Q {name!r}"
    index = pd.RangeIndex(len(contents.form)) if contents.index is None else contents.index
    key, provenance = str(index.name or ""), contents.provenance
    if columns := fingerprinted_columns(index):
        if absent := [column for column in columns if not find(table.columns, column)]:
            raise InputError(
                f"{the_q} was elicited from the column {listing(absent)}, which the data lack. "
                "Restore that name, or elicit again on these data."
            )
        positions = _look_up(index, fingerprints(table, columns), table, listing(columns), the_q)
        fields = ["text"] if len(columns) == 1 else columns
        provenance = {"columns": dict(zip(fields, columns, strict=True))} | provenance
    elif key == ROW_ID or (key and find(table.columns, key) and index.is_unique):
        ids = pd.Index(column_of(table, key).texts())
        positions = _look_up(index.map(tidy), ids, table, repr(key), the_q)
    else:
        positions = _by_position(len(index), len(table), the_q)
    return replace(contents.take(positions), index=table.index, provenance=provenance)


def _look_up(known: pd.Index, keys: pd.Index, table: pd.DataFrame, what: str, the_q: str) -> Array:
    # Equal texts were one question, so any of their rows will do.
    firsts = np.flatnonzero(~known.duplicated())
    found = known[firsts].get_indexer(keys)
    if (found < 0).any():
        raise InputError(
            f"{the_q} has nothing for {describe_rows(table.index[found < 0].sort_values())}: "
            f"{what} has changed there, or the Q is from another file. Restore the cells, or "
            "elicit again on these data; texts that are in the cache cost nothing."
        )
    return firsts[found]


def _by_position(size: int, rows: int, the_q: str) -> Array:
    if size != rows:
        raise InputError(
            f"{the_q} has {size:,} rows and the data have {rows:,}. It needs one distribution for "
            "every row, labeled or not."
        )
    warn(
        "The Q does not record its texts, so it was paired with the rows by position. That is "
        "wrong if the file was sorted since. To be safe, make the Q with dippi elicit, or from a "
        "table whose index is one of the file's columns."
    )
    return np.arange(size)
