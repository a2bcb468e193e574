"""Digests by which a record knows its table and its Qs, so that no label lands on another row.

They are part of the record's format, so they rest on no library's own hash or dtypes.
"""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array, chunks
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, either, listing


def identity_of(
    data: pd.DataFrame, labels: list[str], inside: Array, qs: Mapping[str, Distributions]
) -> dict[str, Any]:
    """`data` holds the columns to go by, and `inside` marks the rows of the population."""
    return {
        "labels": labels,
        "rows": len(data),
        "index": _digest(data.index.to_flat_index().to_series()),
        "population": _digest(pd.Series(inside)),
        "columns": {str(name): _digest(values) for name, values in data.items()},
        "q": digests_of(qs.values()),
    }


def digests_of(qs: Iterable[Distributions]) -> list[str]:
    return sorted(_digest(pd.Series(_numbers_of(q))) for q in qs)


def refuse_another_study(path: object, began: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Columns may have been added or dropped, but those that remain must be the same."""
    shared = began["columns"].keys() & now["columns"].keys()
    changed = sorted(name for name in shared if began["columns"][name] != now["columns"][name])
    problems = {
        f"labels for {listing(began['labels'])}": began["labels"] != now["labels"],
        f"a table of {began['rows']:,} rows, not {now['rows']:,}": began["rows"] != now["rows"],
        "a table with another index or order of rows": began["index"] != now["index"],
        f"a table with other values in {listing(changed)}": bool(changed),
        "a table with other columns": bool(began["columns"]) and not shared,
        "another subset of the rows": began["population"] != now["population"],
        "another Q": began["q"] != now["q"],
    }
    how = either(
        "Once it is open, revise() takes another Q, and extend() further rows.",
        "New rows go at the end of the file.",
    )
    for problem, is_found in problems.items():
        if is_found:
            raise InputError(
                f"The record {str(path)!r} has {problem}, so its labels could land on the wrong "
                "rows. Open it with the table and Q that it had last, or give a new study a file "
                f"of its own. {how} The record is unchanged."
            )


def _numbers_of(q: Distributions) -> Array:
    return (
        np.concatenate([q.mean(), q.sd()]) if q.probabilities is None else q.probabilities.ravel()
    )


def _digest(values: pd.Series) -> str:
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(np.asarray(values))
    digest = hashlib.sha256()
    if values.dtype.kind in "biuf":
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        with np.errstate(over="ignore"):
            # Fractions lose their last digits in a trip through a text file.
            rounded = np.where(numbers == np.floor(numbers), numbers, numbers.astype(np.float32))
        digest.update(np.nan_to_num(rounded + 0.0, nan=-1e300).astype("<f8").tobytes())
        return digest.hexdigest()
    for rows in chunks(len(values)):
        part = values.iloc[rows]
        cells = part.astype(object).where(part.notna(), "").tolist()
        digest.update("\0".join([*map(str, cells), ""]).encode("utf-8", "surrogatepass"))
    return digest.hexdigest()
