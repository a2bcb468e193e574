"""Qs that exist already: in columns of the file, or saved beside it."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm import Distributions
from dippi_llm.cli.pairing import paired
from dippi_llm.errors import InputError, listing, suggestion, warn
from dippi_llm.naming import distinct_names
from dippi_llm.spelling import name_key
from dippi_llm.tables.labeling import ROW_ID
from dippi_llm.tables.numerals import readings
from dippi_llm.tables.sheet import Sheet


class Given:
    def __init__(
        self, sheet: Sheet, probabilities: Sequence[str] = (), q: Sequence[Path] = ()
    ) -> None:
        self._sheet = sheet
        # The columns that hold the LLM's answers.
        self.columns: list[str] = []
        self._own = {prefix: self._from_columns(prefix) for prefix in probabilities}
        names = distinct_names([*self._own, *(path.stem for path in q)])[len(self._own) :]
        self._saved = {name: Distributions.load(path) for name, path in zip(names, q, strict=True)}

    def __bool__(self) -> bool:
        return bool(self._own or self._saved)

    def scales(self) -> list[Any]:
        """The labels that each Q's model could answer with, as a `Prompt` has them."""
        return [
            q.provenance.get("prompt", {}).get("labels") or q.support.tolist()
            for q in (*self._own.values(), *self._saved.values())
            if q.support is not None
        ]

    def distributions(self, rows: pd.Index) -> dict[str, Distributions]:
        own = {name: q[q.index.get_indexer(rows)] for name, q in self._own.items()}
        return own | {name: paired(name, q, self._sheet, rows) for name, q in self._saved.items()}

    def _from_columns(self, prefix: str) -> Distributions:
        suffixes = self._suffixes(prefix)
        numbers = {name: readings(suffix).get(".") for name, suffix in suffixes.items()}
        numbered = {name: number for name, number in numbers.items() if number is not None}
        support: dict[str, Any] = suffixes
        if len(numbered) == len(suffixes) or (len(numbered) > 1 and self._add_up(numbered)):
            support = {name: int(x) if x.is_integer() else x for name, x in numbered.items()}
        if others := [name for name in suffixes if name not in support]:
            warn(f"{listing(others)} starts with {prefix!r}, but was not read as a probability.")
        # Sorted, so that the order of the columns cannot change a result.
        is_words = support is suffixes
        names = sorted(support, key=lambda name: name_key(name) if is_words else support[name])
        self.columns += names
        try:
            return Distributions.from_probabilities(self._table(names), [support[n] for n in names])
        except InputError as error:
            raise InputError(f"In the columns {listing(names, most=12)}: {error}") from None

    def _suffixes(self, prefix: str) -> dict[str, str]:
        """What follows `prefix` in each column name that starts with it."""
        start = "[ _]".join(map(re.escape, re.split("[ _]", prefix)))
        matches = {name: re.match(start + "[ _]*(.+)", name, re.I) for name in self._sheet.names}
        suffixes = {name: match[1] for name, match in matches.items() if match}
        if all(suffix.startswith(".") for suffix in suffixes.values()):
            suffixes = {name: suffix[1:] for name, suffix in suffixes.items()}
        if len(suffixes) > 1:
            return suffixes
        if self._sheet.find(ROW_ID):
            advice = "A labeling sheet leaves the LLM's answers out: use --q, as dippi select said."
        else:
            advice = suggestion(prefix, self._sheet.names)
        raise InputError(
            f"--probabilities needs a column for each label, such as {prefix}1 and {prefix}2, but "
            f"{len(suffixes)} of the file's column names start with {prefix!r}. {advice}"
        )

    def _table(self, names: Iterable[str]) -> pd.DataFrame:
        return pd.DataFrame({name: self._sheet.column(name).numbers() for name in names})

    def _add_up(self, names: Iterable[str]) -> bool:
        return bool(np.allclose(self._table(names).dropna().sum(axis=1), 1, atol=0.03))
