"""Everything a batch holds: its distributions and what is known about each row."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.distributions.forms import Array, Form


@dataclass(frozen=True)
class Record:
    form: Form
    label_mass: Array
    in_prompt: Array
    # None when the rows came without an index, and so are matched to a table by position.
    index: pd.Index | None = None
    failure_reasons: dict[int, str] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for value in (*vars(self.form).values(), self.label_mass, self.in_prompt):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @classmethod
    def of(cls, form: Form, index: pd.Index | None, label_mass: Array | None = None) -> "Record":
        if label_mass is None:
            label_mass = np.where(form.failed(), np.nan, 1.0)
        return cls(form, label_mass, np.zeros(len(form), dtype=bool), index)

    def take(self, rows: Array | slice) -> "Record":
        form = self.form.take(rows)
        reasons = {}
        if self.failure_reasons:
            sources = np.arange(*rows.indices(len(self.form))) if isinstance(rows, slice) else rows
            reasons = {
                int(row): self.failure_reasons[sources[row]]
                for row in np.flatnonzero(form.failed())
                if sources[row] in self.failure_reasons
            }
        return replace(
            self,
            form=form,
            label_mass=self.label_mass[rows],
            in_prompt=self.in_prompt[rows],
            index=None if self.index is None else self.index[rows],
            failure_reasons=reasons,
        )
