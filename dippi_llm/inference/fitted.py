"""The numbers behind a `Result`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.contrasts import Hypotheses
from dippi_llm.inference.estimate import Estimate
from dippi_llm.inference.study.question import Question
from dippi_llm.inference.study.study import Study
from dippi_llm.inference.study.table import Table


@dataclass(frozen=True)
class Fitted:
    terms: list[str]
    estimate: Estimate
    classical: Estimate
    labels: pd.Series
    study: Study
    # What follows a term's name in each subgroup.
    groups: list[str]
    display_order: Array
    nulls: Array
    are_coefficients: bool = True
    # What the study was read from, so that it can be read again with the LLM's answers as labels.
    source: tuple[Question, Table] | None = None

    def combined(self, hypotheses: Hypotheses) -> "Fitted":
        return replace(
            self,
            terms=hypotheses.names,
            estimate=self.estimate.combined(hypotheses.weights, hypotheses.constants),
            classical=self.classical.combined(hypotheses.weights, hypotheses.constants),
            groups=[],
            display_order=np.arange(len(hypotheses.names)),
            nulls=hypotheses.nulls,
            are_coefficients=False,
        )

    def effective_labels(self) -> Array:
        design = self.study.design
        ratio = (self.estimate.standard_errors / self.classical.standard_errors) ** 2
        # A corpus's variance goes with 1/labels − 1/rows, and is gone when all are labeled.
        floor = 1 / design.size if design.corpus_is_target else 0
        return 1 / (floor + ratio * (1 / len(design.labeled) - floor))

    def has_idle_test(self) -> Array:
        """A mask of the shares that would be tested against zero."""
        limits = self.estimate.limits
        return (
            np.zeros(len(self.terms), bool)
            if limits is None
            else limits.are_shares() & (self.nulls == 0)
        )

    def columns_of(self, name: str) -> Array:
        """A mask of the coefficients that come from a variable or a term of the formula."""
        regressors = self.study.regressors
        columns = np.tile(regressors.columns_of(name), len(regressors.groups))
        if not self.are_coefficients or self.study.geometry is not self.study.x:
            return np.zeros(len(self.terms), dtype=bool)
        return np.resize(columns, len(self.terms))
