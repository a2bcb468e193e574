"""The default learner: many ridge regressions, averaged by their out-of-fold error.

Candidate c predicts the target, (rows, outputs), as

    origin + start_c + unit × (basis β_c + auxiliary features γ_c)

Candidates differ in which blocks of features they use and how hard they shrink them. A start is
zero, or Q's class probabilities under `CommonSlopes`.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from dippi_llm.arrays import (
    Array,
    Rows,
    chunks,
    dense,
)
from dippi_llm.distributions import Distributions
from dippi_llm.inference.learning.basis import SHARED, Basis, CommonSlopes, Features
from dippi_llm.inference.learning.cross_fitting import (
    Folds,
    Target,
    candidate_weights,
    make_folds,
    sharpened,
)
from dippi_llm.inference.learning.random_effects import RandomEffects, Variances
from dippi_llm.inference.learning.ridge import Precision, RidgeFit, Ridges, covariance_share
from dippi_llm.study.design import Design
from dippi_llm.study.features import SparseFeatures

_MOST_CLUSTER_FOLDS = 50
# A candidate with less weight is dropped, which may spare a pass over all the texts.
_NEGLIGIBLE = 1e-4
# The errors' covariance goes with the square of a weight, so smaller ones add nothing to it.
_LEAST_WEIGHT = 0.02

# The candidates. Each gives some blocks of features a variance: what the block may explain, as a
# multiple of the noise variance. A block that a candidate does not name has no effect in it.
# The number before each is its prior weight.
_Options = tuple[tuple[float, Variances], ...]

_OF_Q: _Options = (
    (2.0, {"stated": 1}),
    (1.0, {"prediction": 1}),
    (1.0, {"prediction": 1, "curve": 0.3}),
    (1.0, {"prediction": 1, "shape": 0.1}),
    (1.0, {"prediction": 1, "curve": 0.3, "shape": 0.1}),
    (0.7, {"prediction": 1, "curve": 1, "shape": 0.5}),
    (0.3, {"prediction": 1, "curve": 0.3, "shape": 0.1, "interaction": 0.2}),
    (0.1, {"prediction": 30, "shape": 10}),
    (0.1, {"prediction": 30, "curve": 3, "shape": 3, "interaction": 3}),
)
# These start from the slopes that all classes share, and learn only what those leave.
_AFTER_COMMON_SLOPES: _Options = (
    (1.0, {}),
    (1.5, {"prediction": 0.08}),
    (1.5, {"prediction": 0.25}),
    (1.0, {"prediction": 0.1, "curve": 0.1, "shape": 0.05}),
)
# Beside columns and text, one middling candidate of each kind stands for all.
_OF_Q_BESIDE: _Options = ((5.2, _OF_Q[4][1]),)
_AFTER_COMMON_SLOPES_BESIDE: _Options = ((5.0, _AFTER_COMMON_SLOPES[3][1]),)
_WITH_ANY_Q = {"baseline": 3, "failed": 0.1}
_PRIOR_WITHOUT_Q = 1.5
# Nearly none: just enough for a fold that lacks one of the categories.
_COVARIATE_PENALTY = 1e-7

_SOME_COLUMNS = {"columns": 0.2, "columns by prediction": 0.15, "groups": 0.4}
_OF_COLUMNS: _Options = (
    (0.5, _SOME_COLUMNS),
    (0.25, {"columns": 2.5, "groups": 0.4}),
    (0.25, _SOME_COLUMNS | {"groups": 7}),
)
_OF_TEXT: _Options = ((0.5, {"text": 0.7}), (0.25, {"text": 3}))


def ridge_folds(folds: Any, design: Design, seed: int) -> Folds:
    """By default one label is left out at a time, or one of up to fifty groups of clusters."""
    most = len(design.labeled) if design.clusters is None else _MOST_CLUSTER_FOLDS
    return make_folds(folds, design, seed, default=most)


@dataclass(frozen=True)
class Stage:
    """Out-of-fold predictions of the labeled rows, and their errors' `covariance_share`."""

    values: Array
    covariance_share: float


@dataclass(frozen=True)
class _Fitted:
    """One candidate. `errors` is out of fold, for each of the layers that it regresses."""

    prior: float
    fit: RidgeFit
    variances: Variances
    start: int | None
    errors: Array


class Learner:
    """Fitted when made. No prediction has seen a label from its row's own fold.

    A candidate regresses the target less a start, whose slopes differ by fold. Since regression
    is linear, it regresses each layer (the target, and each version of Q) once, and mixes them.
    """

    def __init__(
        self,
        target: Target,
        qs: Sequence[Distributions],
        features: Features,
        auxiliary: Mapping[str, SparseFeatures],
        folds: Folds,
    ) -> None:
        self._target, self._folds = target, folds
        design = self._design = target.design
        self._basis = basis = Basis(target, qs, features)
        # Any fit is valid. Full weights would let a few labels rule it, and none would let an
        # oversampled group. Candidates are still judged under the full weights.
        weights = np.sqrt(target.loss_weights)
        weights = weights / weights.mean()
        self._effects = RandomEffects(auxiliary, basis, design.labeled, weights)
        self._starts = [
            CommonSlopes(matched, features, design.labeled, weights, folds)
            for matched in basis.matches.values()
        ]
        self._origin, self._unit = target.origin_and_unit()
        origin, unit = self._origin[design.labeled], self._unit[design.labeled]
        layers = [(target.values - origin)[None], *(start.labeled for start in self._starts)]
        self._layers = np.concatenate(layers) / unit
        self._fits = self._fit_candidates()

        errors = [
            np.einsum("il,lio->io", self._mix(fit.start)[folds.of_labeled], fit.errors)
            for fit in self._fits
        ]
        self._out_of_fold = target.values - unit * np.array(errors)
        self._errors = np.moveaxis(target.values - target.clipped(self._out_of_fold), 0, 1)
        self._weights = self._weights_with(self._effects.names)

    def predictions(self) -> Array:
        """(all rows, outputs)."""
        design, folds = self._design, self._folds
        predictions = np.empty((design.size, self._layers.shape[2]))
        if design.clusters is None and design.unlabeled.any():
            predict = self._predictor(folds.count)
            for rows in chunks(design.size):
                predictions[rows] = predict(rows)
        elif design.clusters is not None:
            # An unlabeled row resembles its cluster's labeled ones, so it shares their fold.
            fold_of_row = np.where(design.unlabeled, folds.of_rows(design), -1)
            for fold in np.unique(fold_of_row[design.unlabeled]):
                members, predict = np.flatnonzero(fold_of_row == fold), self._predictor(fold)
                for part in chunks(len(members)):
                    predictions[members[part]] = predict(members[part])
        predictions[design.labeled] = self._averaged(self._weights)
        predictions = self._target.clipped(predictions)
        return sharpened(predictions, design.labeled, folds.of_rows(design), folds, self._target)

    def on_labeled(self, without: Collection[str] = ()) -> Stage:
        """What the labeled rows would show, had "columns" or "text" or both not been given."""
        target, folds, names = self._target, self._folds, self._effects.names
        kept = [name for name in names if ("text" if name == "text" else "columns") not in without]
        weights = self._weights if kept == names else self._weights_with(kept)
        linear = self._averaged(weights)
        values = sharpened(target.clipped(linear), slice(None), folds.of_labeled, folds, target)
        shares: dict[Precision, float] = defaultdict(float)
        for weight, fitted in zip(weights[-1], self._fits, strict=True):
            if fitted.variances:
                shares[fitted.fit.precision] += weight
        weighted = [
            (share, precision) for precision, share in shares.items() if share > _LEAST_WEIGHT
        ]
        if not weighted:
            return Stage(values, 0)
        errors = target.values - linear, target.values - values
        return Stage(values, covariance_share(weighted, *errors, folds, target))

    def _fit_candidates(self) -> list[_Fitted]:
        layers, labels, outputs = self._layers.shape
        values = np.moveaxis(self._layers, 0, 1).reshape(labels, -1)
        columns = np.arange(layers * outputs).reshape(layers, outputs)
        alone, fits = candidates_for(self._basis, beside=False), []
        beside = list(candidates_for(self._basis, beside=True)) if self._effects.names else []
        for prior, variances in auxiliary_candidates(self._effects.names):
            precision = self._effects.precision(variances)
            features = dense(self._basis.labeled) if variances else self._basis.labeled
            shared = Ridges(features, values, precision, self._folds)
            for candidate in beside if variances else alone:
                fit, start = RidgeFit(shared, candidate.penalty), candidate.start
                errors = fit.errors(columns[self._layers_of(start)].ravel())
                errors = errors.reshape(labels, -1, outputs).swapaxes(0, 1)
                fits.append(_Fitted(prior * candidate.prior, fit, variances, start, errors))
        return fits

    def _layers_of(self, start: int | None) -> list[int]:
        if start is None:
            return [0]
        versions = len(self._starts[start].labeled)
        return [0, *range(1 + start * versions, 1 + (start + 1) * versions)]

    def _mix(self, start: int | None) -> Array:
        """What each layer is multiplied by: (folds + 1, layers)."""
        ones = np.ones((self._folds.count + 1, 1))
        return ones if start is None else np.hstack([ones, -self._starts[start].slopes])

    def _weights_with(self, blocks: Sequence[str]) -> Array:
        allowed = np.array([set(fit.variances) <= set(blocks) for fit in self._fits])
        priors = np.array([fit.prior for fit in self._fits])[allowed]
        weights = np.zeros((self._folds.count + 1, len(allowed)))
        weights[:, allowed] = candidate_weights(
            self._errors[:, allowed], priors, self._folds, self._target
        )
        weights = np.maximum(weights - _NEGLIGIBLE, 0)
        return weights / weights.sum(axis=1, keepdims=True)

    def _averaged(self, weights: Array) -> Array:
        return np.einsum("ic,cio->io", weights[self._folds.of_labeled], self._out_of_fold)

    def _predictor(self, fold: int) -> Callable[[Rows], Array]:
        """The averaged fit without one fold's labels; `folds.count` leaves none out."""
        held_out = np.flatnonzero(self._folds.of_labeled == fold)
        slopes = np.zeros((self._basis.labeled.shape[1], self._layers.shape[2]))
        duals: dict[str, Any] = defaultdict(float)
        start_weights: dict[int, float] = defaultdict(float)
        values_from = {}
        for start in [None, *range(len(self._starts))]:
            mix = self._mix(start)[fold]
            values_from[start] = mix, np.tensordot(mix, self._layers[self._layers_of(start)], 1)
        for weight, fitted in zip(self._weights[fold], self._fits, strict=True):
            if not weight:
                continue
            mix, values = values_from[fitted.start]
            if len(held_out):
                values = values.copy()
                values[held_out] -= np.einsum("l,lio->io", mix, fitted.errors[:, held_out])
            own_slopes, own_duals = fitted.fit.solve(weight * values)
            slopes += own_slopes
            for name, variance in fitted.variances.items():
                duals[name] += variance * own_duals
            if fitted.start is not None:
                start_weights[fitted.start] += weight
        from_auxiliary = self._effects.predictor(duals)

        def predict(rows: Rows) -> Array:
            features = self._basis(rows)
            values = self._origin[rows] + self._unit[rows] * (
                dense(features @ slopes) + from_auxiliary(rows, features)
            )
            for number, share in start_weights.items():
                start = self._starts[number]
                values += np.tensordot(share * start.slopes[fold], start(rows), 1)
            return values

        return predict


@dataclass(frozen=True)
class Candidate:
    prior: float
    # For each dense feature; infinite means left out.
    penalty: Array
    # The number, among the basis's matched sources, of the common slopes that it starts from.
    start: int | None = None


def candidates_for(basis: Basis, *, beside: bool) -> Iterator[Candidate]:
    """The regressions on X and Q: alone, or `beside` columns or text."""
    without_q = np.where(basis.blocks == "covariates", _COVARIATE_PENALTY, np.inf)
    sources = np.unique(basis.sources[basis.sources != SHARED]).tolist()
    if not (beside and sources):
        yield Candidate(_PRIOR_WITHOUT_Q, without_q)
    choices = [([source], 1 / len(sources)) for source in sources]
    if len(sources) > 1:
        choices.append((sources, 1))
    for chosen, share in choices:
        usable = np.isin(basis.sources, [SHARED, *chosen])
        members = {block: usable & (basis.blocks == block) for block in set(basis.blocks)}
        kinds: list[tuple[int | None, _Options]] = [(None, _OF_Q_BESIDE if beside else _OF_Q)]
        if len(chosen) == 1 and chosen[0] in basis.matches:
            start = list(basis.matches).index(chosen[0])
            kinds.append((start, _AFTER_COMMON_SLOPES_BESIDE if beside else _AFTER_COMMON_SLOPES))
        for number, options in kinds:
            for prior, variances in options:
                penalty = without_q.copy()
                for block, variance in {**variances, **_WITH_ANY_Q}.items():
                    if block in members:
                        penalty[members[block]] = np.count_nonzero(members[block]) / variance
                yield Candidate(prior * share, penalty, number)


def auxiliary_candidates(blocks: Collection[str]) -> Iterator[tuple[float, Variances]]:
    """Each way to add these blocks, with its prior weight. The first adds none."""
    for choice in product(_available(_OF_COLUMNS, blocks), _available(_OF_TEXT, blocks)):
        (first, columns), (second, text) = choice
        yield first * second, {**columns, **text}


def _available(options: _Options, blocks: Collection[str]) -> list[tuple[float, Variances]]:
    """No block at all, and then the options that differ in the blocks that there are."""
    distinct: list[tuple[float, Variances]] = [(1.0, {})]
    for prior, variances in options:
        usable = {name: size for name, size in variances.items() if name in blocks}
        if all(usable != earlier for _, earlier in distinct):
            distinct.append((prior, usable))
    return distinct
