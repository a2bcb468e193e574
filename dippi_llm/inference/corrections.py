"""From a study to the learner's target, and from its predictions to the correction h.

The variance is least when h = E[U | X, Q]. A `Corrector` says what must be predicted for that:

    a score that is linear in y   y; then h = U(θ; x, ŷ)
    an annotated covariate        its distribution; then h = the mean of U over it
    any other score               U itself, at the pilot estimate

Pairs, codes and fixed effects are kinds of the first. Studies differ here and nowhere else: the
learner sees only arrays, and the equation only h.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from dippi_llm.arrays import (
    Array,
    Rows,
    dense,
    row_products,
    side_by_side,
)
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError
from dippi_llm.families.glm import Glm
from dippi_llm.families.quantile import SmoothedQuantile
from dippi_llm.inference.equation import (
    Correction,
    Equation,
    Imputation,
    ImputedScores,
    PredictedScores,
)
from dippi_llm.inference.learning.basis import q_measures
from dippi_llm.inference.learning.cross_fitting import Coding, Target, Transform, make_folds
from dippi_llm.inference.learning.learner import Learner, Stage, ridge_folds
from dippi_llm.inference.learning.replay import Learned, from_texts
from dippi_llm.inference.learning.sklearn import learner_inputs, predict_with_estimator
from dippi_llm.inference.tilting import linear_fit
from dippi_llm.inference.variance import Leverage
from dippi_llm.study.auxiliary import Auxiliary, refuse_copies_of_labels
from dippi_llm.study.features import SparseFeatures
from dippi_llm.study.outcome import indicators
from dippi_llm.study.regressors import as_shares_won
from dippi_llm.study.spec import Spec
from dippi_llm.study.study import Study
from dippi_llm.study.table import is_categorical
from dippi_llm.study.variables import code_of

# Gauss–Hermite points and weights, which match a normal distribution's first five moments.
_NORMAL_NODES = ((-np.sqrt(3), 1 / 6), (0.0, 2 / 3), (np.sqrt(3), 1 / 6))
_ESTIMATOR_FOLDS = 10
_PILOT_STEPS = 2
# The loss weight of a row whose outcome is average, relative to the outcome's variance.
_LEAST_LOSS_WEIGHT = 0.3
_MOST_LLM_PREDICTIONS = 4
# Demeaning a prediction changes no estimate, so it need not be exact.
_DEMEANING_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Prediction:
    """`values` is (all rows, outputs), and no row's has seen a label from its own fold."""

    # Its `study` is the one to solve.
    corrector: "Corrector"
    values: Array
    # The covariance between out-of-fold errors, as a share of their sum of squares.
    covariance_share: float
    # The labeled rows' values as each of the LLM, the columns and the text joins those before it.
    # Empty when the LLM is all there is.
    stages: dict[str, Stage]

    def correction(self) -> Correction:
        return self.corrector.correction(self.values)


def predict(study: Study, qs: Sequence[Distributions], pilot: Array) -> Prediction:
    """The out-of-fold prediction for any study. `pilot` is the labeled-only estimate."""
    return corrector_for(study, pilot).predict(qs)


def corrector_for(study: Study, pilot: Array) -> "Corrector":
    if study.absorbed is not None:
        return _FixedEffects(study, pilot)
    if study.annotates_covariate:
        return (_SeveralVariables if len(study.annotated) > 1 else _Covariate)(study, pilot)
    if study.outcome.are_codes:
        return _Codes(study, pilot)
    if study.family.outcome == "preference":
        return _Pairs(study, pilot)
    if isinstance(study.family, SmoothedQuantile):
        return _Quantile(study, pilot)
    if study.family.omits_reference_class:
        return _AllClasses(study, pilot)
    return (_Outcome if study.family.linear_in_y else _Score)(study, pilot)


def is_dippi_only(study: Study) -> bool:
    """Whether the target is one that PPI and Algorithm 1 have no counterpart of."""
    is_joint = study.annotates_covariate and len(study.annotated) > 1
    is_pairwise = study.family.outcome == "preference"
    return is_joint or is_pairwise or study.outcome.are_codes or study.absorbed is not None


class Corrector(ABC):
    """What the learner predicts in one kind of study, and how that becomes h."""

    def __init__(self, study: Study, pilot: Array) -> None:
        self.study, self.pilot = study, pilot

    @cached_property
    def target(self) -> Target:
        return self._make_target()

    @abstractmethod
    def _make_target(self) -> Target: ...

    @abstractmethod
    def correction(self, predictions: Array) -> Correction:
        """h, from predictions of `target` on all rows."""

    def expected(self, predictions: Array) -> dict[str | None, Array]:
        """From the labeled rows' predictions, each annotated covariate's, and y's at None."""
        return {None: predictions[:, : self.study.y.shape[1]]}

    def predict(self, qs: Sequence[Distributions]) -> Prediction:
        target, design = self.target, self.study.design
        if design.clusters is not None and design.labeled_unit_count == design.unit_count:
            x = self.study.x[design.labeled]
            leverage = Leverage(design, x, design.label_weights, design.labeled)
            if len(leverage.directions_of_one_cluster()):
                # Folds of whole clusters could not learn the terms that x has for each cluster.
                target = replace(target, design=replace(design, clusters=None))
        return self._cross_fit(target, qs)

    def on_labeled_rows(self) -> "Corrector":
        return corrector_for(self.study.labeled_alone(), self.pilot)

    def _target_of(self, values: Array, covariates: Array, **traits: Any) -> Target:
        design = self.study.design
        is_classes = values.shape[1] > 1 and "transform" not in traits
        target = Target(values, covariates, design, design.learning_weights, is_classes)
        return replace(target, **traits)

    def _cross_fit(self, target: Target, qs: Sequence[Distributions]) -> Prediction:
        auxiliary, design = self.study.auxiliary, target.design
        labels = self.study.known_labels if target.coding is None else target.coding.labels
        refuse_copies_of_labels(auxiliary.named, labels, qs, design)
        # The design's own columns belong to the first stage.
        added = ["columns"] * bool(auxiliary.named) + ["text"] * (auxiliary.text is not None)
        if (spec := self.study.spec).learner is None:
            names = ["LLM", *added] if added else []

            def learn() -> Learned:
                folds = ridge_folds(spec.folds, design, spec.seed)
                learner = Learner(target, qs, spec.features, auxiliary.sources, folds)
                count = len(names) or bool(auxiliary)
                own = [learner.on_labeled(added[done:]) for done in range(count)]
                return {
                    "values": learner.predictions(),
                    "stages": np.array([stage.values for stage in own]),
                    "shares": np.array([stage.covariance_share for stage in own]),
                }

            shape = design.size, target.values.shape[1]
            learned = learn() if auxiliary.text is None else from_texts(learn, shape)
            shares = learned["shares"].tolist()
            stages = dict(zip(names, map(Stage, learned["stages"], shares), strict=False))
            return Prediction(self, learned["values"], shares[-1] if shares else 0.0, stages)

        values, last = _with_estimator(target, qs, auxiliary.sources, spec)
        stages = {}
        if added:
            # Each stage costs the user's learner a whole refit, so columns and text share one.
            first = _with_estimator(target, qs, Auxiliary(offered=auxiliary.offered).sources, spec)[
                1
            ]
            stages = {"LLM": first, " and ".join(added): last}
        return Prediction(self, values, last.covariance_share, stages)

    def _predict_variable(
        self,
        values: Array,
        covariates: Array,
        qs: Sequence[Distributions],
        coding: Coding | None = None,
    ) -> Prediction:
        """Predict `values` apart from the model, as one part of the target."""
        if not np.ptp(values, axis=0).any():
            return Prediction(self, np.tile(values[0], (covariates.shape[0], 1)), 0, {})
        if coding is None and values.shape[1] == 1:
            coding = Coding(pd.Series(values[:, 0]), partial(_coded, None))
        return self._cross_fit(self._target_of(values, covariates, coding=coding), qs)

    def _stacked(self, parts: Sequence[Prediction]) -> Prediction:
        labeled, stages = self.study.design.labeled, {}
        for name in max((part.stages for part in parts), key=len):
            own = [part.stages.get(name) or Stage(part.values[labeled], 0) for part in parts]
            share = float(np.mean([stage.covariance_share for stage in own]))
            stages[name] = Stage(np.hstack([stage.values for stage in own]), share)
        share = float(np.mean([part.covariance_share for part in parts]))
        return Prediction(self, np.hstack([part.values for part in parts]), share, stages)


def _with_estimator(
    target: Target, qs: Sequence[Distributions], auxiliary: Mapping[str, SparseFeatures], spec: Spec
) -> tuple[Array, Stage]:
    folds = make_folds(spec.folds, target.design, spec.seed, default=_ESTIMATOR_FOLDS)
    without_q = Learner(target, [], "auto", auxiliary, folds)
    inputs = learner_inputs(target, qs, spec.features, auxiliary)
    values = predict_with_estimator(
        spec.learner, target, inputs, folds, without_q.predictions(), spec.seed
    )
    # The ridge regressions read the same columns and text, so their errors' covariance will do.
    return values, Stage(values[target.design.labeled], without_q.on_labeled().covariance_share)


def _coded(classes: list[Any] | None, labels: Any) -> Array | None:
    """Labels as indicators of `classes`, or without classes as numbers."""
    if classes is not None:
        return indicators(labels, classes)
    values = np.array(labels, dtype=float)[:, None]
    return values if np.isfinite(values).all() else None


class _Outcome(Corrector):
    """The score is linear in y, so h is the score at the predicted y."""

    def _make_target(self) -> Target:
        study, family = self.study, self.study.family
        coding = Coding(self._labels, self._outcome_at)
        target = self._target_of(self._outputs(study.labeled[1]), study.x, coding=coding)
        if not isinstance(family, Glm) or family.is_least_squares:
            return target
        baseline = self._outputs(family.mean(self.pilot, study.x))
        return replace(target, baseline=baseline, baseline_variance=family.variance(baseline))

    def correction(self, predictions: Array) -> Correction:
        y = predictions[:, : self.study.y.shape[1]]
        return ImputedScores(self.study.family, [Imputation(self.study.x, y)])

    @property
    def _labels(self) -> pd.Series:
        return self.study.known_labels

    def _outputs(self, y: Array) -> Array:
        return y

    def _outcome_at(self, labels: list[Any]) -> Array | None:
        """The formula's left side, coded as the target is, for labels that no row need have."""
        study, known = self.study, self._labels
        if study.formula.outcome_variables != [known.name]:
            return None
        column = pd.Series(labels)
        if is_categorical(known):
            categories = list(dict.fromkeys([*known.dtype.categories, *labels]))
            column = pd.Series(pd.Categorical(labels, categories, known.dtype.ordered))
        try:
            values = study.formula.outcome_values(column.to_frame(known.name))
            y = _coded(study.outcome.classes, values)
        except (InputError, ValueError):
            # The formula need not be defined for a class that people never gave.
            return None
        return None if y is None else self._outputs(y)


class _AllClasses(_Outcome):
    """The reference class is predicted too, or it would collect all the others' errors."""

    def _outputs(self, y: Array) -> Array:
        return np.column_stack([y, 1 - y.sum(axis=1)])


class _Pairs(_Outcome):
    """Labels and Q alike are read as the first system's share of the win."""

    @property
    def _labels(self) -> pd.Series:
        return pd.Series(self.study.labeled[1][:, 0], name=self.study.labels.name)

    def predict(self, qs: Sequence[Distributions]) -> Prediction:
        systems = list(self.study.regressors.frame)
        return super().predict([as_shares_won(q, systems) for q in qs])


class _Codes(_Outcome):
    """Each code is predicted apart, from its own Qs if it has any."""

    def predict(self, qs: Sequence[Distributions]) -> Prediction:
        study, parts = self.study, []
        for code, values in zip(study.outcome.classes or [], study.labeled[1].T, strict=True):
            own = [q for q in qs if code_of(q) == code] or [q for q in qs if code_of(q) is None]
            parts.append(self._predict_variable(values[:, None], study.x, own))
        return self._stacked(parts)


class _FixedEffects(_Outcome):
    """Only those level effects that Q does not already see are taken from the labels."""

    def predict(self, qs: Sequence[Distributions]) -> Prediction:
        study, absorbed, labeled = self.study, self.study.absorbed, self.study.design.labeled
        assert absorbed is not None
        of_llm = llm_predictions(qs, study.design.size)
        inputs = np.column_stack([of_llm[labeled], study.labeled[0]])
        values, slopes = absorbed.removed_from(study.outcome.values, inputs)
        # Q's level means are a covariate, since Q may be more biased in some levels than in others.
        fitted = of_llm @ slopes[: of_llm.shape[1]]
        level_means = fitted - absorbed.demeaned(fitted, _DEMEANING_TOLERANCE)
        whole = self._predict_variable(values, side_by_side([study.x, level_means]), qs)

        within = absorbed.demeaned(whole.values, _DEMEANING_TOLERANCE)
        between, y = (whole.values - within)[labeled], np.zeros_like(study.y)
        y[labeled] = values - between
        stages = {n: replace(one, values=one.values - between) for n, one in whole.stages.items()}
        corrector = _Outcome(replace(study, y=y), self.pilot)
        return Prediction(corrector, within, whole.covariance_share, stages)


def llm_predictions(qs: Sequence[Distributions], size: int) -> Array:
    """The Qs' own predictions, centred; their first principal components, if they are many."""
    measures = q_measures({str(number): q for number, q in enumerate(qs)}, slice(None))
    values = np.column_stack([np.empty((size, 0)), *(one[:, :-1] for one in measures.values())])
    values -= values.mean(axis=0)
    if values.shape[1] <= _MOST_LLM_PREDICTIONS:
        return values
    return values @ np.linalg.eigh(values.T @ values)[1][:, -_MOST_LLM_PREDICTIONS:]


class _BelowQuantile(Corrector):
    """The score is x times one number, so that number is all there is to predict."""

    def _make_target(self) -> Target:
        study, family = self.study, self.study.family
        assert isinstance(family, SmoothedQuantile)
        values = family.share_below(self.pilot, *study.labeled)
        transform = Transform(study.labeled[1], self._expected)
        return self._target_of(values, study.x, transform=transform, bounds=(0, 1))

    def correction(self, predictions: Array) -> Correction:
        assert isinstance(self.study.family, SmoothedQuantile)
        return PredictedScores(row_products(self.study.family.level - predictions, self.study.x))

    def _expected(self, rows: Rows, mean: Array, sd: float) -> Array:
        return ndtr(((self.study.x[rows] @ self.pilot)[:, None] - mean) / sd)


class _Quantile(_BelowQuantile):
    def predict(self, qs: Sequence[Distributions]) -> Prediction:
        """Rows between the pilot and the quantile are predicted on the wrong side of it.

        So the pilot is first moved nearer. Solving exactly would overshoot where labels are sparse.
        """
        study, nearer = self.study, _BelowQuantile(self.study, self.pilot)
        for _ in range(_PILOT_STEPS):
            equation = Equation(study, nearer.predict(qs).correction())
            step = Equation(study).bread(nearer.pilot) @ equation.value(nearer.pilot)
            nearer = _BelowQuantile(study, nearer.pilot + step)
        return nearer.predict(qs)


class _Score(Corrector):
    """Any other score is predicted itself, at the pilot estimate."""

    def _make_target(self) -> Target:
        study = self.study
        values = study.family.score(self.pilot, *study.labeled)
        transform = Transform(study.labeled[1], self._expected)
        return self._target_of(values, study.x, transform=transform)

    def correction(self, predictions: Array) -> Correction:
        return PredictedScores(predictions)

    def expected(self, predictions: Array) -> dict[str | None, Array]:
        (x, y), weights = self.study.labeled, self.study.design.label_weights
        return {None: linear_fit(np.hstack([x, predictions]), y, weights)}

    def _expected(self, rows: Rows, mean: Array, sd: float) -> Array:
        x, seen = dense(self.study.x[rows]), self.study.labeled[1]
        # Within the labels' range, because the user's score may be undefined outside it.
        nodes = [(np.clip(mean + z * sd, seen.min(), seen.max()), w) for z, w in _NORMAL_NODES]
        scores = sum(w * self.study.family.score(self.pilot, x, y) for y, w in nodes)
        return np.nan_to_num(scores, posinf=0, neginf=0)


class _SeveralVariables(Corrector):
    """Annotated covariates and perhaps the outcome, each imputed as if apart from the others."""

    def __init__(self, study: Study, pilot: Array) -> None:
        super().__init__(study, pilot)
        self._imputes_outcome = study.annotates_outcome and len(study.annotated) > 1
        self._classes = {n: study.classes_of_covariate(n) for n in study.annotated_covariates}
        self._codings: list[Coding | None] = []
        self._values: list[Array] = []
        for name, classes in self._classes.items():
            labels = study.annotated[name].iloc[study.design.labeled]
            self._codings.append(Coding(labels, partial(_coded, classes)))
            self._values.append(
                labels.to_numpy(float)[:, None] if classes is None else indicators(labels, classes)
            )
        if self._imputes_outcome:
            self._codings.append(None)
            self._values.append(study.labeled[1])

    def _make_target(self) -> Target:
        covariates = self.study.x[:, self.study.known_columns]
        if not self._imputes_outcome:
            covariates = side_by_side([covariates, self.study.y])
        return self._target_of(np.hstack(self._values), covariates)

    def predict(self, qs: Sequence[Distributions]) -> Prediction:
        parts = [
            self._predict_variable(values, self.target.covariates, qs, coding)
            for values, coding in zip(self._values, self._codings, strict=True)
        ]
        return self._stacked(parts)

    def expected(self, predictions: Array) -> dict[str | None, Array]:
        ends = np.cumsum([values.shape[1] for values in self._values])
        return dict(zip([*self._classes, None], np.split(predictions, ends[:-1], 1), strict=False))

    def correction(self, predictions: Array) -> Correction:
        parts = list(self.expected(predictions).values())
        y, imputations = parts[-1] if self._imputes_outcome else self.study.y, []
        for choice in product(*map(self._distribution, self._classes, self._values, parts)):
            filled, probabilities = zip(*choice, strict=True)
            x = self.study.regressors.with_columns(dict(zip(self._classes, filled, strict=True)))
            probability = np.prod(np.broadcast_arrays(*probabilities), axis=0)
            imputations.append(Imputation(x, y, probability))
        return ImputedScores(self.study.family, imputations)

    def _distribution(self, name: str, values: Array, predicted: Array) -> list[tuple[Any, Any]]:
        """The values that one covariate may take on each row, each with its probability."""
        design, classes = self.study.design, self._classes[name]
        if classes is not None:
            positive = np.maximum(predicted, 1e-12)
            return list(zip(classes, positive.T / positive.sum(axis=1), strict=True))
        sd = np.sqrt(design.label_weights @ (values - predicted[design.labeled])[:, 0] ** 2)
        # A transform such as log may be undefined outside the labels' range.
        is_free = len(self._values) == 1 and name in self.study.regressors.plain_variables()
        limits = (-np.inf, np.inf) if is_free else (values.min(), values.max())
        return [(np.clip(predicted[:, 0] + z * sd, *limits), w) for z, w in _NORMAL_NODES]


class _Covariate(_SeveralVariables):
    """One annotated covariate, predicted from the outcome, the other covariates and Q."""

    def _make_target(self) -> Target:
        target = super()._make_target()
        weights, y = target.loss_weights, self.study.labeled[1]
        if None not in self._classes.values():
            # A row in the wrong class moves the estimates as far as its outcome is unusual.
            squares = np.sum((y - weights @ y) ** 2, axis=1)
            weights = weights * (squares + _LEAST_LOSS_WEIGHT * (weights @ squares) + 1e-300)
            weights = weights / weights.sum()
        is_classes = target.values.shape[1] > 2
        return replace(target, loss_weights=weights, is_classes=is_classes, coding=self._codings[0])

    def predict(self, qs: Sequence[Distributions]) -> Prediction:
        return Corrector.predict(self, qs)
