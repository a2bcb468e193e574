"""The arguments of one call, as the steps of the intake amend them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.column import as_frame, find
from dippi_llm.cells.conventions import Conventions
from dippi_llm.distributions import Distributions, record_of
from dippi_llm.distributions.pairing import fingerprinted_columns

_METHODS_WITH_A_DESIGN = ("dippi", "classical")


class Case:
    """`data` is a shallow copy, so the caller's frame never changes."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.keywords = dict(arguments)
        given, self._q = self.keywords.pop("data"), self.keywords.pop("q")
        self.original = as_frame(given)
        self.conventions = Conventions.of(self.original)
        self.data = self.original.copy(deep=False)
        self.data.attrs = {}
        self._has_index = isinstance(given, pd.DataFrame)
        qs = self._q if isinstance(self._q, Mapping) else {"q": self._q}
        self.qs = {name: self._in_step(q) for name, q in qs.items() if isinstance(q, Distributions)}
        # The label's column, and the others that the estimate depends on.
        self.label: str | None = None
        self.used: list[str] = []
        # Label columns that were made from several, and are read already.
        self.joined: list[str] = []
        # How many rows were dropped from the population, by reason.
        self.left_out: dict[str, int] = {}

    def _in_step(self, q: Distributions) -> Distributions:
        index = record_of(q).index
        if index is None or index.equals(self.data.index):
            return q
        if not self._has_index:
            return Distributions(replace(record_of(q), index=None))
        return q.paired_with(self.original) if fingerprinted_columns(index) else q

    def find(self, name: Any) -> str | None:
        """The data's own name for a column. None leaves the complaint to the study."""
        return find(self.original.columns, name) if isinstance(name, str) else None

    @property
    def takes_a_design(self) -> bool:
        return self.keywords.get("method", "dippi") in _METHODS_WITH_A_DESIGN

    @property
    def labeled(self) -> Array:
        if self.label is not None:
            return self.data[self.label].notna().to_numpy()
        mask = np.asarray(self.keywords.get("labeled"))
        is_mask = mask.dtype == bool and mask.shape == (len(self.data),)
        return mask if is_mask else np.zeros(len(self.data), dtype=bool)

    def keep_rows(self, kept: Array) -> None:
        for name, q in self.qs.items():
            if len(q) == len(kept):
                self.qs[name] = q[kept]
            elif len(q) == self.labeled.sum():
                self.qs[name] = q[kept[self.labeled]]
        if np.ndim(subset := self.keywords.get("subset")) == 1 and len(subset) == len(kept):  # type: ignore[arg-type]
            self.keywords["subset"] = np.asarray(subset)[kept]
        self.data = self.data[kept]

    def arguments(self) -> dict[str, Any]:
        q = {**self._q, **self.qs} if isinstance(self._q, Mapping) else self.qs.get("q", self._q)
        return {**self.keywords, "data": self.data, "q": q}
