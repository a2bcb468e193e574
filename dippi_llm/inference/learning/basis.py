"""The features of Q and the covariates, in the blocks that the default learner penalises.

A `Summariser` reads Q as the LLM's own prediction, the rest of its shape, and its spread. `Basis`
standardises those on labeled and unlabeled rows together, which keeps a feature that hardly varies
among the labels from being extrapolated. Its arrays are (features, rows), which is faster.

Where the labels are Q's classes, `CommonSlopes` learns once, from all classes together, how far to
trust a stated probability. A rare class then need not find its own column among two hundred.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.sparse import issparse

from dippi_llm.arrays import (
    Array,
    Factored,
    Matrix,
    Rows,
    chunks,
    covariance,
    cross,
    dense,
    dense_if_small,
    largest,
    least_squares,
    scaled,
    side_by_side,
    whitener,
)
from dippi_llm.cells.spelling import match_classes
from dippi_llm.distributions import AnswerFormat, Distributions
from dippi_llm.distributions.features import centred_logs
from dippi_llm.errors import InputError, option
from dippi_llm.inference.learning.cross_fitting import Folds, Target
from dippi_llm.study.features import reference_rows
from dippi_llm.study.spec import Features

# LLMs are overconfident. Flattened by this temperature, a near one-hot Q shows its second choice.
_TEMPERATURE = 4
_MOST_NUMBERED_CLASSES = 12

# Below this share of labels that match one of its classes, Q is on a scale of its own.
_LEAST_MATCHED = 0.8
# Before any label, the slopes on Q as stated, flattened and sharpened; and that prior's weight.
_PRIOR_SLOPES = np.array([0.7, 0.2, 0.0])
_PRIOR_WEIGHT = 3.0

# Blocks that belong to no Q.
SHARED = -1

_KNOT_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
_STEEPNESS = 1.5


@dataclass(frozen=True)
class Summary:
    """Each array but `failed` is (features, rows)."""

    # The LLM's own prediction of the label, which is trusted most.
    prediction: Array
    # Whether the rows of `prediction` are versions of one number, to be averaged.
    is_one_number: bool
    # The rest of the distribution, shrunk toward no effect.
    shape: Array
    # Q's uncertainty, which may say how far to trust the prediction.
    spread: Array
    failed: Array
    # Whether a row of `prediction` that hardly varies, as a rare class's does, should stay small.
    has_one_scale: bool = False


class Summariser:
    """Summarises one Q a chunk of rows at a time, so that memory stays small."""

    def __init__(
        self, q: Distributions, features: Features, by_class: bool, values: Array | None = None
    ) -> None:
        """`values` is what each of Q's classes stands for, in place of its own number."""
        self._q, self._features, self._by_class, self._values = q, features, by_class, values
        # A user's function may look across rows, so it sees the whole batch once.
        self._chosen = None if features == "auto" else checked_features(q, features)

    def __call__(self, rows: Rows) -> Summary:
        q = self._q[rows]
        nothing = np.empty((0, len(q)))
        if self._chosen is not None:
            chosen = self._chosen[rows].T
            if self._features == "fpca":
                return Summary(chosen, False, chosen, nothing, q.failed, True)
            if self._features not in ("probabilities", "summary") or self._by_class:
                return Summary(chosen, False, nothing, nothing, q.failed)
            if self._features == "summary":
                return _continuous(chosen, q.failed)
            return Summary(q.mean()[None], True, chosen, nothing, q.failed)
        if q.probabilities is None or q.support is None:
            return _continuous(checked_features(q, "summary").T, q.failed)
        p, logs = np.ascontiguousarray(q.probabilities.T), centred_logs(q.probabilities).T
        flattened = _flattened(logs)
        if self._by_class:
            prediction = (p + flattened)[1:] if len(p) == 2 else p + flattened
            spread = 1 - np.sum(p * p, axis=0)[None]
            return Summary(prediction, False, np.vstack([p, logs]), spread, q.failed, True)
        values = q.support if self._values is None else self._values
        values = values - values.mean()
        mean = values @ p
        sd = np.sqrt(np.maximum(values**2 @ p - mean**2, 0))
        prediction = np.vstack([mean, values @ flattened])
        return Summary(prediction, True, np.vstack([p, logs, sd]), sd[None], q.failed)


def summarisers_for(
    q: Distributions, features: Features, for_classes: bool, values: Array | None
) -> list[Summariser]:
    """Numbers that stand for classes are read both ways, unless they are plainly mere codes.

    `values` is the target at each of Q's classes, if known. The last one goes by those classes.
    """
    if values is not None and not for_classes and features == "auto":
        matched = Summariser(q, features, False, values[:, -1])
        if is_words(q) or _is_affine(values[:, -1], q.support):
            return [matched]
        return [Summariser(q, features, False), matched]
    ways = [is_words(q)]
    if for_classes and not is_words(q) and features in ("auto", "probabilities"):
        is_short = q.support is not None and len(q.support) <= _MOST_NUMBERED_CLASSES
        if values is not None and not (is_short and _is_evenly_spaced(q.support)):
            ways = [True]
        elif is_short:
            ways = [False, True]
    return [Summariser(q, features, by_class) for by_class in ways]


def _is_evenly_spaced(support: Any) -> bool:
    steps = np.diff(np.sort(support))
    return np.allclose(steps, steps[:1])


def _is_affine(values: Array, support: Any) -> bool:
    """Whether the values are the support in other units."""
    return bool(np.ptp(values) > 0 and abs(np.corrcoef(values, support)[0, 1]) > 0.99)


def _tempered(probabilities: Array, temperature: float) -> Array:
    """Probabilities (rows, labels), flatter above a temperature of one and sharper below it."""
    powers = np.exp(centred_logs(probabilities) / temperature)
    return powers / (powers @ np.ones(powers.shape[1]))[:, None]


def _flattened(logs: Array) -> Array:
    """Probabilities (labels, rows) at a higher temperature, from their centred logarithms."""
    flattened = np.exp(np.ascontiguousarray(logs) / _TEMPERATURE)
    return flattened / flattened.sum(axis=0)


def is_words(q: Distributions) -> bool:
    return q.support is not None and q.support.dtype.kind == "U"


def checked_features(q: Distributions, features: Features) -> Array:
    values = q.features(features)
    if not np.isfinite(values[~q.failed]).all():
        raise InputError(
            "Some features of q are infinite or missing on rows that did not fail. Pass "
            f"{option('features')} a function that returns finite numbers, such as a few "
            "quantiles."
        )
    return values


def mean_imputed(values: Array, failed: Array) -> Array:
    """`values` with the other rows' average in place of each failed row."""
    if not failed.any():
        return values
    return np.where(failed[:, None], 0 if failed.all() else values[~failed].mean(axis=0), values)


def _continuous(summary: Array, failed: Array) -> Summary:
    # Quantiles move with the mean; measured from it, they show the shape.
    mean, sd, quantiles = summary[:1], summary[1:2], summary[2:]
    return Summary(mean, True, np.vstack([sd, quantiles - mean]), sd, failed)


@dataclass(frozen=True)
class MatchedClasses:
    q: Distributions
    # For each labeled row, its label's place in Q's support, or -1.
    places: Array
    # The target's value if the label were each class of Q: (support, outputs).
    values: Array


def matched_classes(target: Target, q: Distributions, features: Features) -> MatchedClasses | None:
    """None unless the labels are Q's classes, and the target is a known function of the label."""
    if target.coding is None or q.support is None:
        return None
    if features not in ("auto", "probabilities", "mode") or q.failed.all():
        return None
    labels, support = target.coding.labels, q.support.tolist()
    codes, seen = pd.factorize(labels)
    if len(seen) > 2 * len(support):
        return None
    found = match_classes(seen.tolist(), support, AnswerFormat.of(q).answers)
    places = np.array([-1 if place is None else place for place in found])[codes]
    if np.mean(places >= 0) < _LEAST_MATCHED:
        return None
    if not isinstance(labels.dtype, pd.CategoricalDtype) and q.support.dtype.kind == "U":
        support = pd.to_numeric(support, errors="coerce").tolist()
    for label, place in zip(seen.tolist(), found, strict=True):
        if place is not None:
            support[place] = label
    values = target.coding.values_at(support)
    return None if values is None else MatchedClasses(q, places, values)


class CommonSlopes:
    """Each class's indicator regressed on Q's probabilities of that class, with shared slopes.

    `slopes` is (folds + 1, versions): without each fold's labels, and then with all.
    """

    def __init__(
        self,
        matched: MatchedClasses,
        features: Features,
        labeled: Array,
        weights: Array,
        folds: Folds,
    ) -> None:
        self._matched, self._mode_only = matched, features == "mode"
        reference = reference_rows(len(matched.q))
        self._means = np.nanmean(self._versions(np.union1d(reference, labeled)), axis=1)[:, None]
        versions = np.nan_to_num(self._versions(labeled) - self._means)
        indicators = matched.places[:, None] == np.arange(len(matched.values))
        grams = np.einsum("i,aik,bik->iab", weights, versions, versions)
        moments = np.einsum("i,aik,ik->ia", weights, versions, indicators - self._means[0])
        gram = folds.totals_without(grams) + _PRIOR_WEIGHT * np.eye(len(versions))
        moment = folds.totals_without(moments) + _PRIOR_WEIGHT * _PRIOR_SLOPES
        self.slopes = np.linalg.solve(gram, moment[..., None])[..., 0]
        self.labeled = versions @ matched.values

    def __call__(self, rows: Rows) -> Array:
        """The target by each version of Q, less its mean: (versions, rows, outputs)."""
        return np.nan_to_num((self._versions(rows) - self._means) @ self._matched.values)

    def _versions(self, rows: Rows) -> Array:
        probabilities = self._matched.q.probabilities
        assert probabilities is not None
        p = probabilities[rows]
        if self._mode_only:
            p = (p.argmax(axis=1)[:, None] == np.arange(p.shape[1])) + 0 * p
        return np.stack([p, _tempered(p, _TEMPERATURE), _tempered(p, 1 / 3)])


class Basis:
    """Calling it gives the features of some rows; `blocks` and `sources` describe each one."""

    def __init__(self, target: Target, qs: Sequence[Distributions], features: Features) -> None:
        self._target = target
        design = target.design
        self._summarisers: list[Summariser] = []
        # For each source whose classes are the label's.
        self.matches: dict[int, MatchedClasses] = {}
        for q in qs:
            matched = matched_classes(target, q, features)
            values = None if matched is None else matched.values
            self._summarisers += summarisers_for(q, features, target.is_classes, values)
            if matched is not None:
                self.matches[len(self._summarisers) - 1] = matched
        self._scalings: dict[tuple[int, str], tuple[Array, Array, Array]] = {}
        self._knots: dict[int, Array] = {}
        self._label_fits: dict[int, tuple[Array, float]] = {}
        reference = reference_rows(design.size)
        if len(reference) < design.size:
            reference = np.union1d(reference, design.labeled)
        self._labeled_in_reference = np.searchsorted(reference, design.labeled)
        self._fit_whitening(target.covariates[reference])
        # This first pass also fixes the scalings, knots and fits that later calls reuse.
        lefts, plain, products = self._build(reference)
        # Features that involve the covariates are `left @ right`, and are never worked out.
        constant = np.eye(len(self._whitening), 1)
        rights = [np.hstack([constant, self._whitening]), *map(np.eye, map(len, plain.values()))]
        rights += [
            self._standard_product(*pair) for pair in zip(lefts[2::2], lefts[3::2], strict=True)
        ]
        names = [(SHARED, "covariates"), *plain, *((source, "interaction") for source in products)]
        sizes = [right.shape[1] for right in rights]
        self.sources = np.repeat([source for source, _ in names], sizes)
        self.blocks = np.repeat([block for _, block in names], sizes)
        self._rights = np.split(
            block_diag(*rights), np.cumsum([one.shape[1] for one in lefts[:-1]])
        )
        matrix = dense_if_small(Factored([*zip(lefts, self._rights, strict=True)]))
        labeled = matrix[self._labeled_in_reference]
        self.labeled = dense_if_small(labeled) if issparse(target.covariates) else dense(labeled)
        self._of_all_rows = matrix if len(reference) == design.size else None

    def __call__(self, rows: Rows) -> Matrix:
        if self._of_all_rows is not None:
            return self._of_all_rows[rows]
        return Factored([*zip(self._build(rows)[0], self._rights, strict=True)])

    def _fit_whitening(self, covariates: Matrix) -> None:
        """Uncorrelated, so that no prediction depends on which category is the reference."""
        count, means = covariates.shape[0], covariates.mean(axis=0)
        varies = largest(covariates) + largest(-covariates) > 1e-9 * np.abs(means)
        slopes = whitener(covariance(covariates[:, varies]) * (count - 1) / count).T
        # Sparse covariates stay sparse, so the constant's row centres them.
        self._centre = 0 * means if issparse(covariates) else means
        self._whitening = np.zeros((1 + len(means), slopes.shape[1]))
        self._whitening[1:][varies] = slopes
        self._whitening[0] = (self._centre - means)[varies] @ slopes

    def _standard_product(self, product: Matrix, answered: Array) -> Array:
        """What centres the whitened covariates times a feature, and scales them together."""
        count = max(answered.sum(), 1)
        means = product.sum(axis=0) @ self._whitening / count
        squares = np.sum(cross(product, product) @ self._whitening * self._whitening, axis=0)
        variances = squares / count - means**2
        varies = variances > 1e-10 * means**2
        size = np.sqrt(variances[varies].mean()) if varies.any() else 1
        return np.vstack([self._whitening, -means])[:, varies] / size

    def _build(self, rows: Rows) -> tuple[list[Matrix], dict[tuple[int, str], Array], list[int]]:
        """The left factors; by name, the blocks in the second; the sources of the pairs after."""
        x = self._target.covariates[rows]
        ones = np.ones((x.shape[0], 1))
        x = side_by_side([ones, x]) if issparse(x) else np.vstack([ones.T, (x - self._centre).T]).T
        plain, products, sources = {}, [], []
        if (baseline := self._target.baseline) is not None:
            plain[SHARED, "baseline"] = self._standard(SHARED, "baseline", baseline[rows].T)
        for source, summariser in enumerate(self._summarisers):
            summary = summariser(rows)
            blocks, factors = self._blocks_of(source, summary, rows, x)
            plain |= {(source, name): values for name, values in blocks.items()}
            for factor in factors:
                products += [scaled(x, factor), 1.0 * ~summary.failed[:, None]]
                sources.append(source)
        return [x, np.vstack([ones.T[:0], *plain.values()]).T, *products], plain, sources

    def _blocks_of(
        self, source: int, summary: Summary, rows: Rows, x: Matrix
    ) -> tuple[dict[str, Array], Array]:
        """A Q's own features, and those of them that the covariates are multiplied by."""

        def standard(name: str, values: Array, together: bool = False) -> Array:
            return self._standard(source, name, values, summary.failed, together)

        prediction = standard("prediction", summary.prediction, summary.has_one_scale)
        blocks = {}
        if summary.is_one_number and len(prediction) > 1:
            if self._target.transform is None:
                blocks["stated"] = prediction[:1]
            prediction = standard("blend", prediction.sum(axis=0, keepdims=True))
        shape = standard("shape", summary.shape)
        if self._target.transform is not None:
            shape = np.vstack([prediction, shape])
            prediction = standard("implied", self._implied(source, rows, x, prediction))
        spread = standard("spread", summary.spread)
        products = [
            standard(f"prediction by spread {k}", row * prediction) for k, row in enumerate(spread)
        ]
        blocks |= {"prediction": prediction, "shape": shape}
        if len(prediction) == 1:
            knots = self._knots.get(source)
            if knots is None:
                knots = self._knots[source] = np.quantile(prediction, _KNOT_LEVELS)[:, None]
            blocks["curve"] = standard("curve", np.tanh(_STEEPNESS * (prediction - knots)))
            spread = np.vstack([spread, prediction])
        if products:
            blocks["interaction"] = np.vstack(products)
        # A failed row has the average of every feature, and this flag.
        blocks["failed"] = self._standard(source, "failed", summary.failed[None].astype(float))
        return blocks, spread

    def _implied(self, source: int, rows: Rows, x: Matrix, prediction: Array) -> Array:
        """The target that follows from a straight-line recalibration of Q to the labels."""
        transform = self._target.transform
        assert transform is not None
        right = np.hstack([np.eye(len(self._whitening), 1), self._whitening])
        inputs = Factored(
            [(side_by_side([x, prediction.T]), block_diag(right, np.eye(len(prediction))))]
        )
        if source not in self._label_fits:
            known, labels = dense(inputs[self._labeled_in_reference]), transform.labels
            slopes = least_squares(known, labels)
            spread = max(np.std(labels - known @ slopes), 1e-3 * labels.std(), 1e-300)
            self._label_fits[source] = slopes, float(spread)
        slopes, spread = self._label_fits[source]
        return transform.expected(rows, dense(inputs @ slopes), spread).T

    def _standard(
        self,
        source: int,
        name: str,
        values: Array,
        failed: Array | None = None,
        together: bool = False,
    ) -> Array:
        """Mean zero and variance one, without the features that are constant.

        Features that are scaled `together` keep their relative sizes.
        """
        if (source, name) not in self._scalings:
            known = values if failed is None else values[:, ~failed]
            if known.shape[1] == 0:
                known = np.zeros((len(values), 1))
            means, sds = known.mean(axis=1), known.std(axis=1)
            varying = np.flatnonzero(sds > 1e-10 * np.abs(means))
            if together and len(varying):
                sds[:] = np.sqrt(np.mean(sds[varying] ** 2))
            self._scalings[source, name] = varying, means[varying, None], 1 / sds[varying, None]
        varying, means, factors = self._scalings[source, name]
        standard = np.ascontiguousarray(values[varying])
        standard -= means
        standard *= factors
        if failed is not None and failed.any():
            standard[:, failed] = 0
        return standard


def varies(q: Distributions) -> bool:
    """Whether any two rows have different distributions, failed rows apart."""
    usable = np.flatnonzero(~q.failed)
    first = q[usable[:1]].features("auto")
    # The first few rows nearly always settle it.
    return any(
        not np.allclose(q[usable[rows]].features("auto"), first, rtol=1e-12, atol=0, equal_nan=True)
        for rows in chain([slice(8)], chunks(len(usable)))
    )


def q_measures(qs: Mapping[str, Distributions], rows: Rows) -> dict[str, Array]:
    """Each Q's guesses and failures on `rows`, under a name for messages."""
    measures = {}
    for name, q in qs.items():
        part = q[rows]
        guess = part.features("probabilities" if is_words(q) else "mean")
        guess = mean_imputed(np.nan_to_num(guess, posinf=0, neginf=0), part.failed)
        label = "the LLM's answers" if len(qs) == 1 else f"the answers of {name!r}"
        measures[label] = np.column_stack([guess, part.failed])
    return measures
