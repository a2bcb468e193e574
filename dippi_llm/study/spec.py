"""What the user asked to estimate, and about which rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dippi_llm.arrays import Array
from dippi_llm.errors import InputError
from dippi_llm.study.annotated import annotated_variables
from dippi_llm.study.design import DesignColumns
from dippi_llm.study.formula import parse
from dippi_llm.study.outcome import FamilyChoice
from dippi_llm.study.population import complete_rows, rows_with_text, subset_mask
from dippi_llm.study.regressors import by_columns
from dippi_llm.study.table import Table


@dataclass(frozen=True)
class Question:
    formula: str
    family: FamilyChoice = "linear"
    reference: Any = None
    annotated: str | Sequence[str] | None = None
    by: str | Sequence[str] | None = None
    design: DesignColumns = DesignColumns()  # noqa: RUF009 (it is immutable)
    auxiliary: str | Sequence[str] | None = None
    text: str | None = None
    subset: Any = None
    drop_incomplete: bool = False

    def annotated_in(self, table: Table) -> list[str]:
        parsed, named = parse(self.formula, table), self.annotated
        if named is None and self.drop_incomplete and parsed.outcome_variables:
            # A covariate with a few gaps is then no candidate, even if the outcome has fewer.
            gaps = {name: table.column(name).isna().mean() for name in parsed.variables}
            most = max(parsed.outcome_variables, key=gaps.__getitem__)
            named = most if max(gaps.values()) < 0.5 else None
        return annotated_variables(parsed, table, named)

    def population(self, table: Table) -> tuple[Array, dict[str, int]]:
        """A mask of the rows that the estimate is about, and the others' count by reason."""
        parsed = parse(self.formula, table)
        annotated = self.annotated_in(table)
        rules = {"outside the subset": subset_mask(self.subset, table, annotated)}
        rules["with no text"] = rows_with_text(table)
        if self.drop_incomplete:
            needed = [*parsed.variables, *parsed.absorbed_variables, *by_columns(self.by)]
            rules["with a missing covariate"] = complete_rows(
                [name for name in needed if name not in annotated], table
            )
        inside, left_out = np.ones(len(table), dtype=bool), {}
        for reason, mask in rules.items():
            if count := int(np.sum(inside & ~mask)):
                left_out[reason] = count
            inside &= mask
        if not inside.any():
            raise InputError("Every row lacks a covariate. Drop the one with the most gaps.")
        return inside, left_out
