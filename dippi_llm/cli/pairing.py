"""Pairing a saved Q with the right rows, however the file was sorted or converted since."""

import hashlib
import json

import numpy as np
import pandas as pd

from dippi_llm import Distributions
from dippi_llm.errors import InputError, listing, warn
from dippi_llm.spelling import tidy
from dippi_llm.tables.labeling import ROW_ID
from dippi_llm.tables.layout import describe_rows
from dippi_llm.tables.sheet import Sheet

# The index's name: this, with its version, and then the columns as a JSON list.
_FINGERPRINT = "dippi fingerprint 1 of "


def fingerprints(sheet: Sheet, columns: list[str]) -> pd.Index:
    """For each row, 64 bits of the SHA-256 of its cells in the `columns` that a prompt shows."""
    rows = zip(*(sheet.column(name).texts().tolist() for name in columns), strict=True)
    digests = b"".join(hashlib.sha256(json.dumps(row).encode()).digest()[:8] for row in rows)
    name = _FINGERPRINT + json.dumps(columns)
    return pd.Index(np.frombuffer(digests, dtype="<i8"), name=name)


def paired(name: str, q: Distributions, sheet: Sheet, rows: pd.Index) -> Distributions:
    """The distributions for the sheet's `rows`, indexed by them."""
    key = str(q.index.name or "")
    if key.startswith(_FINGERPRINT):
        columns = json.loads(key.removeprefix(_FINGERPRINT))
        if absent := [column for column in columns if not sheet.find(column)]:
            raise InputError(
                f"The Q {name!r} was elicited from the column {listing(absent)}, which this file "
                "lacks. Restore that name, or run dippi elicit on this file."
            )
        keys = fingerprints(sheet, columns)[sheet.cells.index.get_indexer(rows)]
        positions = _look_up(name, q.index, keys, rows, listing(columns))
    elif key == ROW_ID or (key and sheet.find(key) and q.index.is_unique):
        ids = pd.Index(sheet.column(key).texts().loc[rows])
        positions = _look_up(name, q.index.map(tidy), ids, rows, repr(key))
    else:
        positions = _by_position(name, q, sheet, rows)
    return q[positions].with_index(rows)


def _look_up(name: str, known: pd.Index, keys: pd.Index, rows: pd.Index, what: str) -> np.ndarray:
    # Equal texts were one question, so any of their rows will do.
    firsts = np.flatnonzero(~known.duplicated())
    found = known[firsts].get_indexer(keys)
    if (found < 0).any():
        raise InputError(
            f"The Q {name!r} has nothing for {describe_rows(rows[found < 0].sort_values())}: "
            f"{what} has changed there, or the Q is from another file. Restore the cells, or run "
            "dippi elicit on this file; texts that are in the cache cost nothing."
        )
    return firsts[found]


def _by_position(name: str, q: Distributions, sheet: Sheet, rows: pd.Index) -> np.ndarray:
    everyone = sheet.cells.index
    if len(q) not in (len(everyone), len(rows)):
        raise InputError(
            f"The Q {name!r} has {len(q):,} rows and the file has {len(everyone):,}. It needs one "
            "distribution for every row, labeled or not."
        )
    warn(
        f"The Q {name!r} does not record its texts, so it was paired with the rows by position. "
        "That is wrong if the file was sorted since. To be safe, make the Q with dippi elicit, "
        "or from a table whose index is one of the file's columns."
    )
    return everyone.get_indexer(rows) if len(q) == len(everyone) else np.arange(len(q))
