"""How much each row's label would tell about the terms that a study aims at.

The variance is least with inclusion probabilities proportional to a_k sd(cᵀ B U_k | X, Q): the
row's weight times the residual spread of its influence on a contrast c (Neyman allocation). Before
any label that comes from the covariates' leverage and Q's own spread, and afterwards from the
learner's errors. The interval is shortest with more even probabilities than these, since it must
allow for mistakes among the rows that are seldom drawn.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dippi_llm.arrays import (
    Array,
    Factored,
    Matrix,
    cross,
    least_squares,
    row_squares,
)
from dippi_llm.distributions import Distributions
from dippi_llm.errors import recorded_warnings
from dippi_llm.inference.equation import Equation
from dippi_llm.inference.learning.basis import is_words, mean_imputed, varies
from dippi_llm.inference.learning.cross_fitting import Folds, Target
from dippi_llm.inference.learning.learner import ridge_folds
from dippi_llm.inference.postestimation.contrasts import read_aims, slopes
from dippi_llm.inference.revisions import predict_in_stages
from dippi_llm.study.design import sort_key
from dippi_llm.study.prepare import PreparedStudy
from dippi_llm.study.study import Study, complete

# However sure the prediction of a class, it is taken to be wrong at times: as often as so many
# of the labels, plus this share of the average probability that a prediction is wrong. Half
# that share would give the least variance, but a longer interval.
_UNSEEN_MISTAKES = 0.4
_MISJUDGED_SHARE = 0.16
# Predictions of classes that explain this share of the variance, or less, are mostly noise.
_WEAK = 0.1
# The part of a number's variance that is taken to be the same for all rows.
_FLAT_PARTS = (0.15, 0.5)
_SHARPNESS = 0.25

# The shares of the labels that are spread evenly. They bound the loss where the spread is
# misjudged, and on terms that were not aimed at. Q's own spread deserves less trust.
_EVEN_SHARE_BEFORE_LABELS = 0.55
_EVEN_SHARE = 0.1
# Rows with no influence on the term may still be drawn, since other terms need them.
_LEVERAGE_FLOOR = 0.15
_TYPICAL_LABELS = (np.arange(7) + 0.5) / 7


def class_probabilities(target: Target, predictions: Array) -> Array:
    """The predicted probabilities of classes: none ruled out, and all alike if Q is weak."""
    probabilities = np.clip(predictions, 0, 1)
    shares = probabilities.mean(axis=0)
    explained = probabilities.var(axis=0).sum() / max(shares @ (1 - shares), 1e-12)
    probabilities += np.exp(-((explained / _WEAK) ** 2)) * (shares - probabilities)
    classes = max(probabilities.shape[1], 2)
    wrong = np.mean(probabilities * (1 - probabilities)) * classes
    mixed_in = 2 * (_UNSEEN_MISTAKES / len(target.values) + _MISJUDGED_SHARE * wrong)
    return (1 - mixed_in) * probabilities + mixed_in / classes


def residual_variances(
    target: Target, predictions: Array, qs: Sequence[Distributions], folds: Folds
) -> Array:
    """For each row and output, the expected squared error of the prediction."""
    design, variances = target.design, np.empty_like(predictions)
    of_q = [_variance_of(q) for q in qs]
    for output, (labels, predicted) in enumerate(zip(target.values.T, predictions.T, strict=True)):
        distinct = np.unique(labels)
        if len(distinct) <= 2:
            low, span = (distinct[0], np.ptp(distinct)) if len(distinct) == 2 else (0, 1)
            probability = class_probabilities(target, (predicted[:, None] - low) / span)[:, 0]
            variances[:, output] = span**2 * probability * (1 - probability)
            continue
        squares = (labels - predicted[design.labeled]) ** 2
        functions = _variance_functions(labels, predicted, of_q)
        weights = _function_weights(functions, squares, target, folds)[folds.of_rows(design)]
        variances[:, output] = design.label_weights @ squares * np.sum(weights * functions, axis=1)
    return variances


def predictive_spread(q: Distributions, *, with_distance: bool) -> Array:
    """Before any label: Q's own standard deviation, relative to the average row."""
    variance = _variance_of(q)
    if with_distance and not q.failed.all():
        centres = q.probabilities if is_words(q) else q.mean()[:, None]
        assert centres is not None
        variance = variance + np.sum((centres - np.nanmedian(centres, axis=0)) ** 2, axis=1)
    spread = _without_gaps(np.sqrt(variance))
    return spread / spread.mean() if spread.any() else np.ones(len(q))


def _variance_of(q: Distributions) -> Array:
    if not is_words(q):
        return q.sd() ** 2
    assert q.probabilities is not None
    return np.maximum(1 - np.sum(q.probabilities**2, axis=1), 0)


def _without_gaps(values: Array) -> Array:
    return mean_imputed(values[:, None], ~np.isfinite(values))[:, 0]


def _variance_functions(labels: Array, predicted: Array, of_q: list[Array]) -> Array:
    """Ways in which the variance of a rating or an amount may differ by row, each with mean 1."""
    low, high = labels.min(), labels.max()
    above, below = (np.clip(gap, 0, high - low) for gap in (predicted - low, high - predicted))
    functions = [above * below, above, above**2, below]
    if of_q:
        functions.append(np.mean([_relative(_without_gaps(one)) for one in of_q], axis=0))
    mixed = [flat + (1 - flat) * _relative(one) for one in functions for flat in _FLAT_PARTS]
    return np.column_stack([np.ones(len(predicted)), *mixed])


def _relative(values: Array) -> Array:
    return values / values.mean() if values.any() else np.ones(len(values))


def _function_weights(functions: Array, squares: Array, target: Target, folds: Folds) -> Array:
    """By the variance that drawing by each function would give. No fold judges for itself."""
    design, roots = target.design, np.sqrt(functions)
    parts = (design.label_weights * squares)[:, None] / roots[design.labeled]
    losses = np.maximum(folds.totals_without(parts), 0) * roots.mean(axis=0) + 1e-300
    excess = losses / losses.min(axis=1, keepdims=True) - 1
    weights = np.exp(-_SHARPNESS * excess / np.sum(design.label_weights**2))
    return weights / weights.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Priority:
    """Arrays cover all rows. A labeled row's entries never rest on its own label."""

    # The measure of size, to which each row's inclusion probability should be proportional.
    size: Array
    # Similar for rows whose labels should be alike, so that a draw can spread over them.
    key: Array
    # The expected square of each row's influence on the contrasts, before weighting.
    variances: Array | None = None
    # The predicted target, if it was learned.
    predictions: Array | None = None


def contrast_weights(term: Any, terms: Sequence[str]) -> Array:
    """(contrasts, terms): the contrasts in `term`, or else all slopes, or else all terms."""
    if term is None:
        return np.eye(len(terms))[slopes(terms)]
    return read_aims(term, terms).weights


def initial_priority(
    qs: Mapping[str, Distributions], leverage: Array, *, with_distance: bool
) -> Priority:
    """From Q alone, before there are labels to learn from."""
    if not qs:
        return Priority(leverage, leverage)
    spreads = np.mean(
        [predictive_spread(q, with_distance=with_distance) for q in qs.values()], axis=0
    )
    size = leverage * (_EVEN_SHARE_BEFORE_LABELS + (1 - _EVEN_SHARE_BEFORE_LABELS) * spreads)
    return Priority(size, sort_key(next(iter(qs.values()))))


def linear_leverage(x: Matrix, contrasts: Array) -> Array:
    """How far a unit residual on each row would move the contrasts, in a linear regression."""
    squares = cross(x, x)
    slopes = least_squares(squares, contrasts.T)
    sizes = np.sqrt(np.maximum(np.sum(squares @ slopes * slopes, axis=0) / x.shape[0], 1e-300))
    return np.sqrt(_squared_lengths(x, slopes / sizes) / len(sizes) + _LEVERAGE_FLOOR)


def _squared_lengths(x: Matrix, right: Array) -> Array:
    """Of the rows of `x @ right`, which may be too large to hold."""
    if right.shape[1] > len(right):
        right = np.transpose(np.linalg.qr(right.T, mode="r"))
    return row_squares(x @ right if isinstance(x, Factored) else Factored([(x, right)]))


class Refit:
    """The learner on the labels so far. Raises `InputError` if they are too few."""

    def __init__(self, study: Study, qs: Sequence[Distributions]) -> None:
        self._qs = [q for q in qs if varies(q)]
        self._theta = Equation(study).solve()
        prediction, _ = predict_in_stages(study.with_options(folds=None), self._qs, self._theta)
        self._corrector, self._predictions = prediction.corrector, prediction.values
        self._study, self._target = self._corrector.study, self._corrector.target
        self._bread = Equation(self._study).bread(self._theta)
        self._folds = ridge_folds(None, study.design, study.spec.seed)

    @classmethod
    def of(cls, labeled: PreparedStudy, qs: Mapping[str, Distributions]) -> "Refit":
        with recorded_warnings(hold_back=True):
            study = complete(labeled, qs, [])
            return cls(study, [*study.serving_codes(qs).values()])

    def priority(self, term: Any) -> Priority:
        study, target = self._study, self._target
        contrasts = self._bread.T @ contrast_weights(term, study.terms).T
        if study.share_limits is None:
            # Shares have one scale. Other terms count by their own standard errors.
            influence = study.family.score(self._theta, *study.labeled) @ contrasts
            contrasts = contrasts / np.maximum(
                np.sqrt(study.design.label_weights @ influence**2), 1e-150
            )
        has_several = target.values.shape[1] > 1
        if has_several and target.transform is not None:
            variances = self._from_typical_labels(contrasts)
        elif has_several and np.allclose(target.values.sum(1), 1) and not study.outcome.are_codes:
            variances = self._from_classes(contrasts)
        else:
            variances = self._from_numbers(contrasts)
        weights = study.design.row_weights
        spread = weights * np.sqrt(variances)
        spread = spread / spread.sum() if spread.sum() > 0 else weights
        size = _EVEN_SHARE * weights + (1 - _EVEN_SHARE) * self._with_thin_subgroups(spread)
        return Priority(size, self._key(contrasts), variances, self._predictions)

    def _with_thin_subgroups(self, shares: Array) -> Array:
        """A subgroup with too few labels has no fit and no influence. It gets an equal share.

        Within it, the other subgroups' labels say which rows are hard to predict.
        """
        study, by = self._study, self._study.regressors.by
        if by is None or not study.is_thin.any():
            return shares
        groups, is_thin = by.cat.codes.to_numpy(), study.is_thin.reshape(len(by.cat.categories), -1)
        errors = residual_variances(self._target, self._predictions, self._qs, self._folds)
        spread = _relative(np.sqrt(errors.sum(axis=1))) + _EVEN_SHARE
        equal = spread / (np.bincount(groups, spread)[groups] * len(is_thin))
        return np.where(is_thin[groups, 0], equal, shares * (1 - is_thin.mean()))

    def _scores(self, predictions: Array) -> Matrix:
        return self._corrector.correction(predictions).values(self._theta)

    def _of_outcomes(self, contrasts: Array) -> Array | None:
        """Each row's squared influence for one more of each column of y, if that is a constant."""
        study, x = self._study, self._study.design_matrix
        if not study.family.is_residual_times_x or study.annotates_covariate:
            return None
        blocks = contrasts.reshape(-1, x.shape[1], contrasts.shape[1])
        return np.column_stack([_squared_lengths(x, block) for block in blocks])

    def _from_numbers(self, contrasts: Array) -> Array:
        """Each output is moved by one standard deviation, down and up."""
        predictions = self._predictions
        errors = residual_variances(self._target, predictions, self._qs, self._folds)
        if (squares := self._of_outcomes(contrasts)) is not None:
            return np.sum(errors[:, : squares.shape[1]] * squares, axis=1)
        variances = np.zeros(len(predictions))
        for output, unit in enumerate(np.eye(predictions.shape[1])):
            step = np.sqrt(errors[:, [output]]) * unit
            change = self._scores(predictions + step) - self._scores(predictions - step)
            variances += _squared_lengths(change, contrasts) / 4
        return variances

    def _from_classes(self, contrasts: Array) -> Array:
        probabilities = class_probabilities(self._target, self._predictions)
        expected, variances = self._scores(probabilities), np.zeros(len(probabilities))
        if (squares := self._of_outcomes(contrasts)) is not None:
            mean = _squared_lengths(expected - self._scores(0 * probabilities), contrasts)
            total = np.sum(probabilities[:, : squares.shape[1]] * squares, axis=1)
            return np.maximum(total - (2 - probabilities.sum(axis=1)) * mean, 0)
        for number, certain in enumerate(np.eye(probabilities.shape[1])):
            scores = self._scores(np.broadcast_to(certain, probabilities.shape))
            variances += probabilities[:, number] * _squared_lengths(scores - expected, contrasts)
        return variances

    def _from_typical_labels(self, contrasts: Array) -> Array:
        """A user's own score has no known residual variance, so only the covariates count."""
        study, y = self._study, self._study.labeled[1]
        with np.errstate(all="ignore"):
            scores = [
                study.family.score(self._theta, study.x, np.broadcast_to(label, study.y.shape))
                for label in np.quantile(y, _TYPICAL_LABELS, axis=0, method="nearest")
            ]
            mean = sum(scores) / len(scores)
            squares = [_squared_lengths(one - mean, contrasts) for one in scores]
        return np.nan_to_num(np.mean(squares, axis=0), posinf=0)

    def _key(self, contrasts: Array) -> Array:
        if contrasts.shape[1] > 1 and self._target.is_classes:
            return self._predictions.argmax(axis=1) + self._predictions.max(axis=1)
        return self._scores(self._predictions) @ contrasts[:, 0]
