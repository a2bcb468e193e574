"""Checking `q` against the table."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array, Rows, chunks
from dippi_llm.distributions import Distributions, record_of
from dippi_llm.errors import InputError, listing
from dippi_llm.inference.learning.basis import is_words, mean_imputed


def named_qs(q: Any) -> dict[str, Distributions]:
    qs = dict(q) if isinstance(q, Mapping) else {"q": q}
    if not qs or not all(isinstance(one, Distributions) for one in qs.values()):
        raise InputError(
            "q must be a Distributions, or a mapping from names to several. Wrap an array with "
            "Distributions.from_probabilities(p, support) or Distributions.from_points(y_hat)."
        )
    return qs


def check_rows_match(name: str, q: Distributions, size: int, index: pd.Index | None) -> None:
    called = "q" if name == "q" else f"q[{name!r}]"
    if len(q) != size:
        raise InputError(
            f"The length of {called} ({len(q):,} rows) does not match the data ({size:,} rows). It "
            "needs one distribution for every row, labeled or not; if you filtered the data, "
            "filter q with the same mask: q[mask]."
        )
    own = record_of(q).index
    if own is None or index is None or own.equals(index):
        return
    raise InputError(
        f"The index of {called} ({listing(own[:3])}, ...) does not match the data's "
        f"({listing(index[:3])}, ...), so rows could be paired wrongly. If the data were "
        "reordered, use q[q.index.get_indexer(data.index)]; if only the index changed, use "
        "data.set_axis(q.index)."
    )


def shown_in_a_prompt(qs: Mapping[str, Distributions]) -> Array:
    return np.logical_or.reduce([q.in_prompt for q in qs.values()])


def varies(q: Distributions) -> bool:
    """Whether any two rows have different distributions, failed rows apart."""
    usable = np.flatnonzero(~q.failed)
    first = q[usable[:1]].features("auto")
    # The first few rows nearly always settle it.
    return any(
        not np.allclose(q[usable[rows]].features("auto"), first, rtol=1e-12, atol=0, equal_nan=True)
        for rows in chain([slice(8)], chunks(len(usable)))
    )


def q_measures(qs: Mapping[str, Distributions], rows: Rows) -> dict[str, Array]:
    """Each Q's guesses and failures on `rows`, under a name for messages."""
    measures = {}
    for name, q in qs.items():
        part = q[rows]
        guess = part.features("probabilities" if is_words(q) else "mean")
        guess = mean_imputed(np.nan_to_num(guess, posinf=0, neginf=0), part.failed)
        label = "the LLM's answers" if len(qs) == 1 else f"the answers of {name!r}"
        measures[label] = np.column_stack([guess, part.failed])
    return measures
