"""The sampling frame: the rows that can be drawn for labeling, and what their labels are worth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import (
    Array,
    Factored,
    dense_if_small,
)
from dippi_llm.cells.conventions import PROBABILITY
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, option
from dippi_llm.inference.diagnostics import Balance
from dippi_llm.inference.learning.basis import q_measures
from dippi_llm.labeling.priority import Refit, contrast_weights, linear_leverage
from dippi_llm.study.design import Design, checked_probabilities, given_known, with_probabilities
from dippi_llm.study.prepare import PreparedStudy, known_rows, shown_in_a_prompt
from dippi_llm.study.regressors import Regressors
from dippi_llm.study.table import Table


@dataclass(frozen=True, eq=False)
class SamplingFrame:
    """`qs` are on the study's rows, and `term` is what the draws aim at."""

    study: PreparedStudy
    qs: Mapping[str, Distributions]
    term: Any = None
    # Those of each stage before the present one.
    earlier_qs: Sequence[Mapping[str, Distributions]] = ()

    @property
    def stage_qs(self) -> list[Mapping[str, Distributions]]:
        return [*self.earlier_qs, self.qs]

    @cached_property
    def withheld(self) -> Array:
        """An example in the prompt cannot serve as a label."""
        return np.any([shown_in_a_prompt(qs, len(self.study)) for qs in self.stage_qs], axis=0)

    @cached_property
    def known(self) -> Array:
        return known_rows(self.stage_qs[0], len(self.study)) | self.study.tuned_on

    @property
    def weights(self) -> Array:
        weights = self.study.design.weights
        return np.ones(len(self.study)) if weights is None else weights / weights.mean()

    def leverage(self, term: Any) -> Array | None:
        """Each row's, on a term or on all slopes. None if most rows lack a covariate.

        Any probabilities are valid, so a few gaps in the covariates are no obstacle here.
        """
        study, spec = self.study, self.study.spec
        is_complete = study.table.complete_rows(spec.formula.covariates)
        if is_complete.mean() <= 0.5:
            return None
        known = study if is_complete.all() else study.within(is_complete)
        regressors, x = known.model_matrix
        if spec.traits.outcome == "preference":
            # Strengths are not identified, and the systems' indicators are.
            regressors, x = Regressors.build(spec.formula, regressors.frame, known.by)
        # An offset comes last, and has no coefficient.
        x = x[:, : len(regressors.columns)]
        # Terms that are named after classes are known only once there are labels.
        term = term if spec.traits.has_a_term_per_column else None
        contrasts = contrast_weights(term, regressors.columns)
        if spec.formula.absorbed:
            centred = Factored([(x, np.eye(x.shape[1]))])
            x = dense_if_small(centred.plus(np.ones((x.shape[0], 1)), -x.mean(axis=0)[None]))
        found = linear_leverage(x, contrasts)
        leverage = np.full(len(study), found.min())
        leverage[is_complete] = found
        return leverage

    def refit(self, labels: pd.DataFrame, probability: Array) -> Refit:
        """The learner on labels by row. Raises `InputError` if they are too few."""
        return Refit.of(self.study.with_labels(labels, probability), self.qs)

    def earlier_probability(self, done: Array, given: Any, measures: Mapping[str, Array]) -> Array:
        """Of the labels so far: `given`, or by quota, or in the table, or equal in each stratum.

        `measures` are what an unequal draw would have favoured, besides Q.
        """
        return given_known(self._as_drawn(done, given, measures), done, self.known & done)

    def _as_drawn(self, done: Array, given: Any, measures: Mapping[str, Array]) -> Array:
        study, table, role = self.study, self.study.table, option("label_probability")
        spec = study.spec
        if given is None and (spec.label_strata is not None or PROBABILITY not in table.names):
            label = study.annotated[0] if study.annotated else PROBABILITY
            marked = study.with_labels(pd.DataFrame({label: 1.0}, np.flatnonzero(done)), None)
            design = study.design.with_labeled(np.flatnonzero(done))
            design = with_probabilities(design, spec, marked.table, label)
            if spec.label_strata is None:
                self._refuse_unequal_draw(design, measures)
            return np.array(design.inclusion_probabilities)
        if given is None or isinstance(given, str):
            probability = table.numbers(given or PROBABILITY, role)
        else:
            probability = Table(study.data).aligned(given, role).astype(float)[study.positions]
        table.refuse_rows(
            np.isnan(probability),
            "The earlier label probability is missing",
            "A further round needs it for every row, labeled or not.",
        )
        return checked_probabilities(probability, done, table)

    def _refuse_unequal_draw(self, design: Design, measures: Mapping[str, Array]) -> None:
        balance = Balance(Design(design.size, design.labeled, probability=design.probability))
        on_rows = {name: values[balance.rows, None] for name, values in measures.items()}
        if differing := balance.differing(on_rows | q_measures(self.qs, balance.rows)):
            raise InputError(
                f"The rows labeled so far differ clearly from the rest in {differing[0]}, so they "
                f"did not have equal chances. Pass their chances as {option('label_probability')}."
            )
