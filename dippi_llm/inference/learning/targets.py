"""What the learner predicts in each kind of study, and how that becomes a correction."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from dippi_llm.arrays import Array, Rows
from dippi_llm.errors import InputError
from dippi_llm.families.glm import Glm, Linear, Multinomial
from dippi_llm.families.quantile import SmoothedQuantile
from dippi_llm.inference.equation import Correction, Imputation, ImputedScores, PredictedScores
from dippi_llm.study.formula import outcome_values
from dippi_llm.study.outcome import indicators
from dippi_llm.study.study import Study
from dippi_llm.study.table import is_categorical

# Points and weights that match a normal distribution's first five moments.
NORMAL_NODES = ((-np.sqrt(3), 1 / 6), (0.0, 2 / 3), (np.sqrt(3), 1 / 6))
_LEAST_STAKE = 0.3
_PILE_UP = 0.05
_VARIANCE_FLOOR = 0.05


class Target(ABC):
    """`values` (labeled rows, outputs) is to be predicted from `covariates` (all rows) and Q."""

    # Whether `values` is a nonlinear function of the label, for which `implied` gives a guess.
    is_indirect = False
    # The labeled-only model's prediction for all rows, where a straight line cannot reproduce it.
    baseline: Array | None = None

    def __init__(self, study: Study, pilot: Array, values: Array, covariates: Array) -> None:
        self.study, self.pilot, self.values, self.covariates = study, pilot, values, covariates

    @property
    def is_classes(self) -> bool:
        return self.values.shape[1] > 1 and not self.is_indirect

    @property
    def is_yes_or_no(self) -> bool:
        """Whether every output takes the same two values, so that a prediction is a chance."""
        low, high = self.values.min(), self.values.max()
        return bool(low < high and ((self.values == low) | (self.values == high)).all())

    @property
    def stakes(self) -> Array:
        """How much each labeled row's error matters to the estimates. They add up to one."""
        return self.study.design.label_weights

    def on_labeled_rows(self) -> "Target":
        return target_for(self.study.labeled_alone(), self.pilot)

    def origin_and_unit(self) -> tuple[Array, Array]:
        """For all rows, what the built-in learner measures the target from, and in.

        From a baseline the unit is the model's own standard deviation, so that a class that is
        nearly impossible in some rows is not given noisy predictions there.
        """
        design, family = self.study.design, self.study.family
        if self.baseline is None or not isinstance(family, Glm):
            shape = design.size, self.values.shape[1]
            origin = design.label_weights @ self.values
            return np.broadcast_to(origin, shape), np.broadcast_to(1.0, shape)
        variance = family.variance(self.baseline)
        return self.baseline, np.sqrt(variance / variance.mean(axis=0) + _VARIANCE_FLOOR)

    def implied(self, rows: Rows, label: Array, spread: float) -> Array:
        """The target's mean if the label were normal around `label`."""
        raise NotImplementedError

    def values_at(self, labels: list[Any]) -> Array | None:
        """The target if a row had each of these labels; None unless the label alone decides it."""
        return None

    def limited(self, predictions: Array) -> Array:
        """Predictions held to those ends of the scale where labels pile up.

        An end that a single label marks is no limit: the population goes beyond it.
        """
        low, high = self.values.min(axis=0), self.values.max(axis=0)
        if self.is_classes:
            # A class that no label shows may still occur.
            low, high = np.zeros_like(low), np.ones_like(high)
        two_valued = ((self.values == low) | (self.values == high)).all(axis=0)
        pile = max(3, _PILE_UP * len(self.values))
        limited = np.clip(
            predictions,
            np.where(two_valued | ((self.values == low).sum(axis=0) >= pile), low, -np.inf),
            np.where(two_valued | ((self.values == high).sum(axis=0) >= pile), high, np.inf),
        )
        if self.is_classes and (self.values.sum(axis=1) == 1).all():
            # So that the estimated shares add up to one.
            limited /= np.maximum(limited.sum(axis=-1, keepdims=True), 1e-12)
        return limited

    @abstractmethod
    def correction(self, predictions: Array) -> Correction: ...


def target_for(study: Study, pilot: Array) -> Target:
    if study.annotates_covariate:
        return _Covariate(study, pilot)
    if isinstance(study.family, SmoothedQuantile):
        return _BelowQuantile(study, pilot, study.family)
    if isinstance(study.family, Multinomial):
        return _AllClasses(study, pilot, study.family)
    return _Outcome(study, pilot) if study.family.linear_in_y else _Score(study, pilot)


def _outcome_at(study: Study, labels: list[Any]) -> Array | None:
    """The formula's left side, coded as y is, for labels that no row need have."""
    name, kind = study.labels.name, study.labels.dtype
    if study.parsed.outcome_variables != [name]:
        return None
    column = pd.Series(labels)
    if is_categorical(study.labels):
        categories = list(dict.fromkeys([*kind.categories, *labels]))
        column = pd.Series(pd.Categorical(labels, categories, kind.ordered))
    try:
        values = outcome_values(study.parsed, column.to_frame(name))
        if study.outcome.classes is not None:
            return indicators(values, study.outcome.classes)
        numbers = values.to_numpy(dtype=float)[:, None]
    except (InputError, ValueError):
        # The formula need not be defined for a class that people never gave.
        return None
    return numbers if np.isfinite(numbers).all() else None


class _Outcome(Target):
    def __init__(self, study: Study, pilot: Array) -> None:
        super().__init__(study, pilot, study.labeled[1], study.x)
        if isinstance(study.family, Glm) and not isinstance(study.family, Linear):
            self.baseline = study.family.mean(pilot, study.x)

    def values_at(self, labels: list[Any]) -> Array | None:
        return _outcome_at(self.study, labels)

    def correction(self, predictions: Array) -> Correction:
        return ImputedScores(self.study.family, [Imputation(self.study.x, predictions)])


class _AllClasses(Target):
    """The reference class is predicted too, or it would collect all the others' errors."""

    def __init__(self, study: Study, pilot: Array, family: Multinomial) -> None:
        super().__init__(study, pilot, self._completed(study.labeled[1]), study.x)
        self.baseline = self._completed(family.mean(pilot, study.x))

    def values_at(self, labels: list[Any]) -> Array | None:
        shares = _outcome_at(self.study, labels)
        return None if shares is None else self._completed(shares)

    def correction(self, predictions: Array) -> Correction:
        return ImputedScores(self.study.family, [Imputation(self.study.x, predictions[:, :-1])])

    @staticmethod
    def _completed(shares: Array) -> Array:
        return np.column_stack([shares, 1 - shares.sum(axis=1)])


class _BelowQuantile(Target):
    """The score is x times one number, so that number is all there is to predict."""

    is_indirect = True

    def __init__(self, study: Study, pilot: Array, family: SmoothedQuantile) -> None:
        super().__init__(study, pilot, family.share_below(pilot, *study.labeled), study.x)
        self.level = family.level

    def implied(self, rows: Rows, label: Array, spread: float) -> Array:
        return ndtr(((self.study.x[rows] @ self.pilot)[:, None] - label) / spread)

    def limited(self, predictions: Array) -> Array:
        return np.clip(predictions, 0, 1)

    def correction(self, predictions: Array) -> Correction:
        return PredictedScores(self.study.x * (self.level - predictions))


class _Score(Target):
    is_indirect = True

    def __init__(self, study: Study, pilot: Array) -> None:
        super().__init__(study, pilot, study.family.score(pilot, *study.labeled), study.x)

    def implied(self, rows: Rows, label: Array, spread: float) -> Array:
        x, seen = self.study.x[rows], self.study.labeled[1]
        # Within the labels' range, because the user's score may be undefined outside it.
        nodes = [(np.clip(label + z * spread, seen.min(), seen.max()), w) for z, w in NORMAL_NODES]
        scores = sum(w * self.study.family.score(self.pilot, x, y) for y, w in nodes)
        return np.nan_to_num(scores, posinf=0, neginf=0)

    def correction(self, predictions: Array) -> Correction:
        return PredictedScores(predictions)


class _Covariate(Target):
    """An annotated covariate, predicted from the outcome, the other covariates and Q."""

    def __init__(self, study: Study, pilot: Array) -> None:
        self.name, self.classes = str(study.labels.name), study.covariate_classes
        labels = study.known_labels
        if self.classes is None:
            values = labels.to_numpy(dtype=float)[:, None]
        else:
            values = indicators(labels, self.classes)
        others = study.regressors.columns_without(self.name)
        super().__init__(study, pilot, values, np.column_stack([study.x[:, others], study.y]))

    @property
    def is_classes(self) -> bool:
        return self.values.shape[1] > 2

    @cached_property
    def stakes(self) -> Array:
        """A row in the wrong class moves the estimates as far as its outcome is unusual."""
        weights, y = self.study.design.label_weights, self.study.labeled[1]
        if self.classes is None:
            return weights
        squares = np.sum((y - weights @ y) ** 2, axis=1)
        stakes = weights * (squares + _LEAST_STAKE * (weights @ squares) + 1e-300)
        return stakes / stakes.sum()

    def values_at(self, labels: list[Any]) -> Array | None:
        if self.classes is not None:
            return indicators(labels, self.classes)
        values = np.array(labels, dtype=float)[:, None]
        return values if np.isfinite(values).all() else None

    def correction(self, predictions: Array) -> Correction:
        if self.classes is None:
            errors = self.values - predictions[self.study.design.labeled]
            spread = np.sqrt(self.study.design.label_weights @ errors[:, 0] ** 2)
            options = [(predictions[:, 0] + z * spread, w) for z, w in NORMAL_NODES]
        else:
            positive = np.maximum(predictions, 1e-12)
            chances = positive / positive.sum(axis=1, keepdims=True)
            options = list(zip(self.classes, chances.T, strict=True))
        imputations = [Imputation(self._x_at(value), self.study.y, p) for value, p in options]
        return ImputedScores(self.study.family, imputations)

    def _x_at(self, values: Array) -> Array:
        regressors = self.study.regressors
        if self.classes is None and self.name not in regressors.plain_variables():
            # A transform such as log may be undefined outside the labels' range.
            values = np.clip(values, self.values.min(), self.values.max())
        return regressors.with_values(self.name, values)
