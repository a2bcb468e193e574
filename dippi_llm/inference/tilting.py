"""A working model for the labels, and how the variance would change if the truth lay elsewhere.

Each labeled row stands for rows like it, whose labels have a distribution around the prediction.
Tilting that distribution by exp(λ × the label's influence) is the likeliest way for the estimand to
differ from the estimate. A score interval uses the variance there, as Wilson's does for a share.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, issparse

from dippi_llm.arrays import (
    Array,
    Matrix,
    dense,
    dummies,
    least_squares,
    scaled,
    sum_by,
)
from dippi_llm.families.glm import Glm
from dippi_llm.families.quantile import SmoothedQuantile
from dippi_llm.study.study import Study

# So many of the labels are taken to have nothing to do with their prediction.
_SURPRISES = 2
# How many values stand for the distribution of a number.
_MOST_VALUES = 9
# One tilt serves every level: that to the end of a 95% interval.
_Z = 1.96
_LEAST_FREE = 0.1
# The share of each row's own shift that the learner would follow, so that it is no error.
_FOLLOWED = 1 / 3
_MOST_STEPS = 12
_CHUNK = 100_000


@dataclass(frozen=True)
class OtherLabel:
    """If the labeled rows had this label, their influence would be `left @ right`."""

    # For each row.
    probability: Array
    left: Matrix
    right: Array


@dataclass(frozen=True)
class Mistakes:
    """The labels that each row might have had.

    A row's probabilities add up to the number of its annotated variables. If there are several,
    each one's influence has a mean of zero.
    """

    others: Sequence[OtherLabel]

    def combined(self, weights: Array) -> "Mistakes":
        # A number's values share one array, and go on doing so.
        rights = {id(one.right): one.right for one in self.others}
        rights = {key: right @ weights.T for key, right in rights.items()}
        return Mistakes([replace(one, right=rights[id(one.right)]) for one in self.others])

    def in_whole_clusters(self, units: Array, terms: Array) -> "Mistakes":
        """With a mask of terms on which a mistake strikes all of a cluster's labels at once."""
        counts = np.bincount(units)
        others = [
            OtherLabel(
                np.bincount(units, one.probability) / counts,
                dummies(units, len(counts)).T.tocsr() @ one.left,
                one.right,
            )
            for one in self.others
        ]
        ratios = Mistakes(others).sizes.max(axis=0) / np.maximum(self.sizes.max(axis=0), 1e-300)
        return self.combined(np.diag(np.where(terms, np.maximum(ratios, 1), 1)))

    @cached_property
    def sizes(self) -> Array:
        """How far one mistake would move each parameter: a row for down, and a row for up.

        Each possible mistake counts by the variance that it would add, so the large ones decide.
        """
        sizes = []
        for _, probabilities, moves in self._moves():
            sides = np.maximum([-moves, moves], 0)
            parts = probabilities * sides * sides
            sizes.append(np.sum(parts * sides, (2, 3)) / np.maximum(parts.sum((2, 3)), 1e-300))
        return np.hstack(sizes)

    @cached_property
    def variances(self) -> Array:
        """What the working model expects of the variance that comes from the labels."""
        parts = (probabilities * moves * moves for _, probabilities, moves in self._moves())
        return np.concatenate([part.sum(axis=(1, 2)) for part in parts])

    def variance_slope(self, variances: Array, from_unlabeled: Array) -> Array:
        """What the variance gains for each unit that the truth lies below (row 0) or above."""
        slopes = np.zeros((2, len(variances)))
        for terms, probabilities, moves in self._moves():
            for side, signed in enumerate((-moves, moves)):
                slopes[side, terms] = self._tilted(
                    probabilities, signed, variances[terms], from_unlabeled[terms]
                )
        return slopes

    def _tilted(
        self, probabilities: Array, moves: Array, variances: Array, from_unlabeled: Array
    ) -> Array:
        """Newton's method on the logarithm of the shift, until it is `_Z` standard errors."""
        units = np.maximum(np.abs(moves).max(axis=(1, 2)), 1e-150)
        moves, variances = moves / units[:, None, None], variances / units / units
        rest = np.minimum(from_unlabeled / units / units, 1e100)
        # A term owes nothing to the codes and variables that do not move it.
        chances = probabilities * (np.abs(moves).max(axis=2, keepdims=True) > 1e-9) + 1e-300
        mass, parts = chances.sum(axis=1), chances * moves * moves
        before = parts.sum(axis=(1, 2)) + 1e-300
        # Labels that vary less than the model says may lack a few of its mistakes, and so must it.
        lacking = 3 * np.einsum("tvi,tvi,tvi->t", parts, moves, moves) / before
        seen = np.clip(variances - rest, 0, before)
        free = np.maximum(np.maximum(seen, before - lacking) / before, _LEAST_FREE)
        before *= free
        tilt = np.clip(_Z * np.sqrt(variances + 1) / (before + rest + 1e-12), 1e-60, 2)
        slopes, terms = np.zeros(len(moves)), np.arange(len(moves))
        for _ in range(_MOST_STEPS):
            weights = np.exp(tilt[:, None, None] * moves) * chances
            totals = weights.sum(axis=1) + (1 / free - 1)[:, None] * mass
            weights *= moves
            means = weights.sum(axis=1) / totals
            squares = np.vecdot(np.einsum("tvi,tvi->ti", weights, moves) / totals, mass)
            moved = np.vecdot(means, mass)
            common = moved**2 / mass.sum(axis=1)
            after = squares - common - _FOLLOWED * (np.vecdot(means**2, mass) - common)
            shift = np.maximum(moved + tilt * rest, 1e-100)
            slopes[terms] = (after - before) / shift
            goal = _Z * np.sqrt(np.maximum(variances + after - before, variances / 2) + 1e-12)
            gap = np.log(goal / shift)
            step = gap * shift / np.maximum(after + rest, 1e-100)
            tilt = np.clip(tilt + step, tilt / 2, np.minimum(3 * tilt, 500))
            if not (is_open := np.abs(gap) > 0.01).any():
                break
            terms, moves, chances, mass = (one[is_open] for one in (terms, moves, chances, mass))
            tilt, free, before, rest, variances = np.array([tilt, free, before, rest, variances])[
                :, is_open
            ]
        return slopes * units

    def _moves(self) -> Iterator[tuple[slice, Array, Array]]:
        """For a few terms at a time, the probabilities and the influence less its mean.

        Both are (terms, labels' values, rows). Values that move these terms alike count as one,
        and so do the rows that cannot move a term, as those of other subgroups cannot.
        """
        others, every = self.others, np.array([one.probability for one in self.others])
        probe = np.random.default_rng(0).random(every.shape[1])
        signatures = np.array([probe @ one.left @ one.right for one in others]) + 0.0
        reach, width = None, every.shape[1]
        if all(issparse(one.left) for one in others):
            reach = csr_array(sum(one.right != 0 for one in others), dtype=float).T.tocsr()
            reach = reach @ csr_array(sum(abs(one.left) for one in others)).T
            if 2 * (width := np.diff(reach.indptr).max() + 1) > every.shape[1]:
                reach, width = None, every.shape[1]
        count = max(_CHUNK // (len(others) * width), 1)
        for start in range(0, signatures.shape[1], count):
            terms = slice(start, start + count)
            kinds = pd.factorize(np.array([row.tobytes() for row in signatures[:, terms]], object))[
                0
            ]
            distinct = [others[first] for first in np.unique(kinds, return_index=True)[1]]
            probabilities = dummies(kinds, len(distinct)).T @ every
            if reach is None:
                moves = np.stack([(one.left @ one.right[:, terms]).T for one in distinct], axis=1)
                probabilities = probabilities[None]
            else:
                probabilities, moves = _within_reach(reach[terms], distinct, terms, probabilities)
            totals = np.maximum(probabilities.sum(axis=1), 1e-300)
            moves -= (np.einsum("...vi,...vi->...i", probabilities, moves) / totals)[:, None]
            yield terms, probabilities, moves


def _within_reach(
    reach: Matrix, others: Sequence[OtherLabel], terms: slice, probabilities: Array
) -> tuple[Array, Array]:
    """Probabilities and influence on the rows that each term has in `reach`, and last the rest."""
    counts = np.diff(reach.indptr)
    term = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(reach.nnz) - reach.indptr[term]
    kept, moves = np.zeros((2, len(counts), len(others), counts.max() + 1))
    kept[term, :, place] = probabilities[:, reach.indices].T
    kept[..., -1] = np.maximum(probabilities.sum(axis=1) - kept.sum(axis=2), 0)
    for value, one in enumerate(others):
        left = one.left[reach.indices]
        rows = np.repeat(np.arange(reach.nnz), np.diff(left.indptr))
        products = left.data * one.right[:, terms][left.indices, term[rows]]
        moves[term, value, place] = np.bincount(rows, products, reach.nnz)
    return kept, moves


def possible_mistakes(
    study: Study, theta: Array, bread: Array, expected: Mapping[str | None, Array]
) -> Mistakes:
    """`expected` holds predictions for the labeled rows: by covariate, and the outcome's at None.

    Without any, the labeled rows are an ordinary sample, whose outcome is predicted from x.
    """
    design, family, (x, y) = study.design, study.family, study.labeled
    shares = design.label_weights
    weights = shares * design.finite_population_correction
    variables = []
    for name in study.annotated_covariates if expected else ():
        regressors, labels = study.regressors.take(design.labeled), study.annotated[name].dropna()
        classes = study.classes_of_covariate(name)
        if classes is None:
            possible = possible_numbers(labels.to_numpy(float), expected[name][:, 0], shares, ())
        else:
            possible = list(zip(class_probabilities(expected[name], shares), classes, strict=True))
        variables.append([(p, regressors.with_values(name, v), y) for p, v in possible])
    if study.annotates_outcome or not expected:
        outcomes = _outcomes(study, theta, expected.get(None))
        if family.is_residual_times_x and not variables:
            # Then many classes need no array each.
            rows = study.design_matrix[design.labeled]
            loadings = bread.T.reshape(y.shape[1], rows.shape[1], -1)
            ways = {way.tobytes(): way for *_, way in outcomes}
            rights = {key: np.tensordot(way, loadings, 1) for key, way in ways.items()}
            return Mistakes(
                [
                    OtherLabel(p, scaled(rows, weights * size), rights[way.tobytes()])
                    for p, size, way in outcomes
                ]
            )
        variables.append(
            [(p, x, np.outer(size * np.ones(len(y)), way)) for p, size, way in outcomes]
        )
    others, actual, right = list[OtherLabel](), family.score(theta, x, y), bread.T
    for possible_rows in variables:
        scores = []
        for _, own_x, own_y in possible_rows:
            with np.errstate(all="ignore"):
                score = family.score(theta, dense(own_x), own_y)
            # A user's own score may be undefined at an end of the scale.
            score = np.where(np.isfinite(score), score, actual)
            scores.append(csr_array(score) if issparse(study.x) else score)
        both = [(row[0], score) for row, score in zip(possible_rows, scores, strict=True)]
        mean = sum(scaled(score, p) for p, score in both)
        others += [OtherLabel(p, scaled(score - mean, weights), right) for p, score in both]
    return Mistakes(others)


def _outcomes(
    study: Study, theta: Array, mean: Array | None
) -> list[tuple[Array, Array | float, Array]]:
    """Each possible y as its probability, and as a number for each row times a direction."""
    outcome, family, (x, y) = study.outcome, study.family, study.labeled
    shares, ways = study.design.label_weights, np.eye(y.shape[1])
    if isinstance(family, SmoothedQuantile):
        below = np.full_like(y, family.level) if mean is None else mean
        probabilities = class_probabilities(np.hstack([below, 1 - below]), shares)
        return list(zip(probabilities, (-np.inf, np.inf), [ways[0]] * 2, strict=True))
    if mean is None:
        mean = family.mean(theta, x) if isinstance(family, Glm) else linear_fit(x, y, shares)
        if (strata := study.design.post_strata) is not None:
            # The strata's weights are fixed, so their differences are no part of the error.
            own = strata[study.design.labeled]
            counts, totals = np.bincount(own), np.maximum(np.bincount(own, shares), 1e-300)
            gaps = sum_by(own, shares[:, None] * (y - mean), len(counts)) / totals[:, None]
            mean = mean + (gaps * (counts / (counts + _SURPRISES))[:, None])[own]
    if study.absorbed is not None:
        # A label varies on its own scale, whatever was then taken from it.
        y, mean = outcome.values, mean + outcome.values - y
    if outcome.are_codes:
        return [
            (p, label - own[1], way)
            for column, way in zip(mean.T, ways, strict=True)
            for own in [class_probabilities(np.column_stack([1 - column, column]), shares)]
            for label, p in enumerate(own)
        ]
    if outcome.classes is None:
        return [
            (p, v, ways[0]) for p, v in possible_numbers(y[:, 0], mean[:, 0], shares, outcome.ends)
        ]
    if outcome.reference is not None:
        mean, ways = np.column_stack([mean, 1 - mean.sum(axis=1)]), np.vstack([ways, 0 * ways[0]])
    return [(p, 1.0, way) for p, way in zip(class_probabilities(mean, shares), ways, strict=True)]


def linear_fit(x: Array, y: Array, weights: Array) -> Array:
    inputs = np.column_stack([np.ones(len(x)), x])
    return inputs @ least_squares(inputs, y, weights)


def class_probabilities(predicted: Array, shares: Array) -> Array:
    """From predictions (rows, classes) to probabilities (classes, rows) that rule out nothing."""
    predicted = np.maximum(predicted, 1e-12)
    predicted = predicted / predicted.sum(axis=1, keepdims=True)
    anyhow = (shares @ predicted + 1 / predicted.shape[1]) / 2
    return (predicted + _SURPRISES / (len(shares) + _SURPRISES) * (anyhow - predicted)).T


def possible_numbers(
    labels: Array, mean: Array, shares: Array, ends: Sequence[float], *, is_squared: bool = False
) -> list[tuple[Array, Array]]:
    """A number is its prediction plus any row's residual, or by surprise any row's label.

    If errors will be squared, a surprise is one of the quartiles. The tilt would otherwise end on
    the highest label beside the lowest prediction, and count every unseen mistake as that one.
    """
    low, high, ones = min(labels.min(), *ends, np.inf), max(labels.max(), *ends, -np.inf), mean**0
    if low < high and np.isin(labels, [low, high]).all():
        probabilities = class_probabilities(np.column_stack([high - mean, mean - low]), shares)
        return list(zip(probabilities, (low * ones, high * ones), strict=True))
    surprise = _SURPRISES / (len(labels) + _SURPRISES)
    unseen = [(1 / len(labels), end) for end in ends if not labels.min() <= end <= labels.max()]
    possible = [((1 - surprise) * p, mean + v) for p, v in _typical_values(labels - mean, shares)]
    unrelated = (_quartiles if is_squared else _typical_values)(labels, shares)
    possible += [(surprise * p, v * ones) for p, v in [*unrelated, *unseen]]
    total = sum(p for p, _ in possible)
    return [(p / total * ones, np.clip(v, low, high)) for p, v in possible]


def _typical_values(values: Array, weights: Array) -> list[tuple[float, float]]:
    """A few shares and values that stand for a distribution, its extremes among them."""
    steps = (values - values.min()) / max(np.ptp(values), 1e-300) * (_MOST_VALUES - 1)
    codes = np.floor(steps + 0.5 + 1e-7).astype(int)
    shares, totals = np.bincount(codes, weights), np.bincount(codes, weights * values)
    return list(zip(shares[shares > 0], totals[shares > 0] / shares[shares > 0], strict=True))


def _quartiles(values: Array, weights: Array) -> list[tuple[float, float]]:
    """The middle of the lower half and of the upper half, with their shares."""
    quartiles = np.quantile(values, [0.25, 0.75], weights=weights, method="inverted_cdf")
    return [(0.5, value) for value in quartiles]
