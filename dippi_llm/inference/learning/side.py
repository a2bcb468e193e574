"""What the learner may read besides Q and the formula's covariates."""

from collections.abc import Sequence
from dataclasses import dataclass

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.study.table import Table


@dataclass(frozen=True)
class Side:
    def __bool__(self) -> bool:
        return False

    def take(self, rows: Array) -> "Side":
        return self


def read_side(
    table: Table,
    labeled: Array,
    auxiliary: str | Sequence[str] | None,
    text: str | None,
    design_columns: Sequence[str],
) -> Side:
    return Side()
