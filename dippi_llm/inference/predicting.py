"""The out-of-fold prediction for any study.

The learner predicts one annotated variable from covariates that are known. A study of another
shape hands it stand-ins, and puts their predictions together.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.distributions import Distributions
from dippi_llm.families.glm import Linear
from dippi_llm.inference.dippi import predict_variable
from dippi_llm.inference.equation import Correction, Imputation, ImputedScores
from dippi_llm.inference.inputs import q_measures
from dippi_llm.inference.learning.learner import Stage
from dippi_llm.inference.learning.prediction import Prediction
from dippi_llm.inference.learning.targets import NORMAL_NODES, Target, target_for
from dippi_llm.inference.options import Options
from dippi_llm.inference.variance import Leverage
from dippi_llm.study.formula import parse
from dippi_llm.study.outcome import Outcome, indicators
from dippi_llm.study.regressors import PairRegressors, as_shares_won
from dippi_llm.study.study import Study
from dippi_llm.study.table import Table
from dippi_llm.study.variables import code_of

_MOST_LEADS = 4
# Demeaning a prediction changes no estimate, so it need not be exact.
_ROUGHLY = 1e-4


def needs_stand_ins(study: Study) -> bool:
    is_joint = study.annotates_covariate and bool(study.further_labels)
    is_pairwise = isinstance(study.regressors, PairRegressors)
    return is_joint or is_pairwise or study.outcome.are_codes or study.absorbed is not None


def predict(
    study: Study, qs: Sequence[Distributions], pilot: Array, options: Options
) -> Prediction:
    """The prediction's own `target.study` is the one to solve."""
    if study.absorbed is not None:
        return _within_levels(study, qs, pilot, options)
    if study.outcome.are_codes:
        assert study.outcome.classes is not None
        parts = []
        for code, values in zip(study.outcome.classes, study.y.T, strict=True):
            own = [q for q in qs if code_of(q) == code] or [q for q in qs if code_of(q) is None]
            parts.append(_of_variable(study, values[:, None], study.x, own, options))
        return _side_by_side(target_for(study, pilot), parts)
    if study.annotates_covariate and study.further_labels:
        target = _SeveralVariables(study, pilot)
        parts = [
            _of_variable(study, values, target.covariates, qs, options, labels, classes)
            for labels, classes, values in target.variables
        ]
        return _side_by_side(target, parts)
    stand_in = _for_the_learner(study)
    if isinstance(study.regressors, PairRegressors):
        won = pd.Series(study.y[:, 0], name=study.labels.name).where(
            study.labels.notna().to_numpy()
        )
        stand_in = replace(stand_in, labels=won)
        qs = [as_shares_won(q, list(study.regressors.frame)) for q in qs]
    prediction = predict_variable(stand_in, qs, pilot, options)
    return prediction if stand_in is study else replace(prediction, target=target_for(study, pilot))


def _for_the_learner(study: Study) -> Study:
    """Where x has a term for each cluster, folds of whole clusters could not learn those terms."""
    design = study.design
    if design.clusters is None or design.labeled_unit_count < design.unit_count:
        return study
    leverage = Leverage(design, study.labeled[0], design.label_weights, design.labeled)
    if not len(leverage.directions_of_one_cluster()):
        return study
    return replace(study, design=replace(design, clusters=None))


def _of_variable(
    study: Study,
    values: Array,
    covariates: Array,
    qs: Sequence[Distributions],
    options: Options,
    labels: pd.Series | None = None,
    classes: list[Any] | None = None,
) -> Prediction:
    """Predict `values`, which are `labels` as numbers or as indicators of `classes`."""
    design = study.design
    if labels is None:
        labels = pd.Series(values[:, 0]).mask(design.unlabeled)
    # A name that no column of the formula can have.
    labels = labels.rename("dippi_label")
    stand_in = replace(
        study,
        family=Linear(),
        outcome=Outcome(values[design.labeled], classes),
        x=covariates,
        y=values,
        labels=labels,
        parsed=parse("dippi_label ~ 1", Table(labels.iloc[:1].to_frame())),
        further_labels={},
        absorbed=None,
    )
    pilot, seen = np.zeros(covariates.shape[1] * values.shape[1]), values[design.labeled]
    if not np.ptp(seen, axis=0).any():
        return Prediction(target_for(stand_in, pilot), np.tile(seen[0], (design.size, 1)), 0, {})
    return predict_variable(stand_in, qs, pilot, options)


def _side_by_side(target: Target, parts: Sequence[Prediction]) -> Prediction:
    labeled = target.study.design.labeled
    stages = {}
    for name in max((part.stages for part in parts), key=len):
        own = [part.stages.get(name) or Stage(part.values[labeled], 0) for part in parts]
        overlap = float(np.mean([stage.overlap for stage in own]))
        stages[name] = Stage(np.hstack([stage.values for stage in own]), overlap)
    overlap = float(np.mean([part.overlap for part in parts]))
    return Prediction(target, np.hstack([part.values for part in parts]), overlap, stages)


def _within_levels(
    study: Study, qs: Sequence[Distributions], pilot: Array, options: Options
) -> Prediction:
    """Take from the labels only those level effects that Q does not already see."""
    absorbed, labeled = study.absorbed, study.design.labeled
    assert absorbed is not None
    leads = _leads(qs, study.design.size)
    y = np.zeros_like(study.y)
    inputs = np.column_stack([leads[labeled], study.labeled[0]])
    y[labeled], slopes = absorbed.removed_from(study.outcome.values, inputs)
    # Q's level means are a covariate, since Q may be more biased in some levels than in others.
    lead = leads @ slopes[: leads.shape[1]]
    covariates = np.column_stack([study.x, lead - absorbed.demeaned(lead, _ROUGHLY)])
    prediction = _of_variable(study, y, covariates, qs, options)
    within = absorbed.demeaned(prediction.values, _ROUGHLY)
    between = (prediction.values - within)[labeled]
    y[labeled] -= between
    stages = {n: replace(one, values=one.values - between) for n, one in prediction.stages.items()}
    return Prediction(target_for(replace(study, y=y), pilot), within, prediction.overlap, stages)


def _leads(qs: Sequence[Distributions], size: int) -> Array:
    """The Qs' guesses; their first principal components, if they are many."""
    measures = q_measures({str(number): q for number, q in enumerate(qs)}, slice(None))
    leads = np.column_stack([np.empty((size, 0)), *(one[:, :-1] for one in measures.values())])
    leads -= leads.mean(axis=0)
    if leads.shape[1] <= _MOST_LEADS:
        return leads
    return leads @ np.linalg.eigh(leads.T @ leads)[1][:, -_MOST_LEADS:]


class _SeveralVariables(Target):
    """Annotated covariates and perhaps the outcome, each imputed as if apart from the others."""

    def __init__(self, study: Study, pilot: Array) -> None:
        labeled = study.design.labeled
        # For each variable its labels, its classes, and its values on all rows.
        self.variables: list[tuple[pd.Series | None, list[Any] | None, Array]] = []
        for name in study.annotated_covariates:
            labels, classes = study.annotated[name], study.classes_of_covariate(name)
            filled = study.regressors.frame[name]
            values = (
                filled.to_numpy(float)[:, None] if classes is None else indicators(filled, classes)
            )
            self.variables.append((labels, classes, values))
        covariates = study.x[:, study.known_columns]
        if study.annotates_outcome:
            self.variables.append((None, None, study.y))
        else:
            covariates = np.column_stack([covariates, study.y])
        values = np.hstack([values[labeled] for _, _, values in self.variables])
        super().__init__(study, pilot, values, covariates)

    def on_labeled_rows(self) -> Target:
        return _SeveralVariables(self.study.labeled_alone(), self.pilot)

    def correction(self, predictions: Array) -> Correction:
        study, labeled = self.study, self.study.design.labeled
        ends = np.cumsum([values.shape[1] for _, _, values in self.variables])
        parts = np.split(predictions, ends[:-1], axis=1)
        choices = []
        for (labels, classes, values), predicted in zip(self.variables, parts, strict=True):
            if labels is None:
                continue
            if classes is None:
                errors = (values - predicted)[labeled, 0]
                spread = np.sqrt(study.design.label_weights @ errors**2)
                nodes = [(predicted[:, 0] + z * spread, chance) for z, chance in NORMAL_NODES]
                choices.append([(np.clip(v, values.min(), values.max()), p) for v, p in nodes])
            else:
                chances = np.maximum(predicted, 1e-12)
                choices.append(list(zip(classes, chances.T / chances.sum(axis=1), strict=True)))
        y, imputations = parts[-1] if study.annotates_outcome else study.y, []
        for choice in product(*choices):
            filled, chances = zip(*choice, strict=True)
            x = study.regressors.with_columns(
                dict(zip(study.annotated_covariates, filled, strict=True))
            )
            imputations.append(Imputation(x, y, np.prod(np.broadcast_arrays(*chances), axis=0)))
        return ImputedScores(study.family, imputations)
