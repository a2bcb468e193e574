"""A working model for the labels, and how the variance would change if the truth lay elsewhere.

Each labeled row stands for rows like it, whose labels have a distribution around the prediction.
Tilting that distribution by exp(λ × the label's influence) is the likeliest way for the estimand to
differ from the estimate. A score interval uses the variance there, as Wilson's does for a share.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dippi_llm.arrays import Array, least_squares, sum_by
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
    left: Array
    right: Array


@dataclass(frozen=True)
class Mistakes:
    """The labels that each row might have had.

    A row's probabilities add up to the number of its annotated variables. If there are several,
    each one's influence has a mean of zero.
    """

    others: Sequence[OtherLabel]

    def combined(self, weights: Array) -> "Mistakes":
        return Mistakes(
            [OtherLabel(one.probability, one.left, one.right @ weights.T) for one in self.others]
        )

    def in_whole_clusters(self, units: Array, terms: Array) -> "Mistakes":
        """With a mask of terms on which a mistake strikes all of a cluster's labels at once."""
        counts = np.bincount(units)
        others = [
            OtherLabel(
                np.bincount(units, one.probability) / counts,
                sum_by(units, one.left, len(counts)),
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
        for _, moves in self._moves():
            sides = np.maximum([-moves, moves], 0)
            parts = self._probabilities * sides * sides
            sizes.append(np.sum(parts * sides, (2, 3)) / np.maximum(parts.sum((2, 3)), 1e-300))
        return np.hstack(sizes)

    @cached_property
    def variances(self) -> Array:
        """What the working model expects of the variance that comes from the labels."""
        parts = (self._probabilities * moves * moves for _, moves in self._moves())
        return np.concatenate([part.sum(axis=(1, 2)) for part in parts])

    def variance_slope(self, variances: Array, from_unlabeled: Array) -> Array:
        """What the variance gains for each unit that the truth lies below (row 0) or above."""
        slopes = np.zeros((2, len(variances)))
        for terms, moves in self._moves():
            for side, signed in enumerate((-moves, moves)):
                slopes[side, terms] = self._tilted(signed, variances[terms], from_unlabeled[terms])
        return slopes

    def _tilted(self, moves: Array, variances: Array, from_unlabeled: Array) -> Array:
        """Newton's method on the logarithm of the shift, until it is `_Z` standard errors."""
        units = np.maximum(np.abs(moves).max(axis=(1, 2)), 1e-150)
        moves, variances = moves / units[:, None, None], variances / units / units
        rest = np.minimum(from_unlabeled / units / units, 1e100)
        # A term owes nothing to the codes and variables that do not move it.
        chances = self._probabilities * (np.abs(moves).max(axis=2, keepdims=True) > 1e-9) + 1e-300
        mass, parts = chances.sum(axis=1), chances * moves * moves
        before = parts.sum(axis=(1, 2)) + 1e-300
        # Labels that vary less than the model says may lack a few of its mistakes, and so must it.
        lacking = 3 * np.einsum("tvi,tvi,tvi->t", parts, moves, moves) / before
        free = np.clip(np.maximum(variances - rest, before - lacking) / before, _LEAST_FREE, 1)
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

    @cached_property
    def _probabilities(self) -> Array:
        return np.array([one.probability for one in self.others])

    def _moves(self) -> Iterator[tuple[slice, Array]]:
        """For a few terms at a time, the influence less its mean: (terms, labels' values, rows)."""
        shares = self._probabilities / self._probabilities.sum(axis=0)
        count = max(_CHUNK // shares.size, 1)
        for start in range(0, self.others[0].right.shape[1], count):
            terms = slice(start, start + count)
            moves = np.stack([one.right[:, terms].T @ one.left.T for one in self.others], axis=1)
            yield terms, moves - np.einsum("vi,tvi->ti", shares, moves)[:, None]


def possible_mistakes(
    study: Study, theta: Array, bread: Array, expected: Mapping[str | None, Array]
) -> Mistakes:
    """`expected` holds predictions for the labeled rows: by covariate, and the outcome's at None.

    Without any, the labeled rows are an ordinary sample, whose outcome is predicted from x.
    """
    design, family, (x, y) = study.design, study.family, study.labeled
    shares = design.label_weights
    weights = (shares * design.finite_population_correction)[:, None]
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
            rows = weights * study.design_matrix[design.labeled]
            loadings = bread.T.reshape(y.shape[1], rows.shape[1], -1)
            return Mistakes(
                [
                    OtherLabel(p, rows * np.reshape(size, (-1, 1)), np.tensordot(way, loadings, 1))
                    for p, size, way in outcomes
                ]
            )
        variables.append(
            [(p, x, np.outer(size * np.ones(len(y)), way)) for p, size, way in outcomes]
        )
    others, actual = list[OtherLabel](), family.score(theta, x, y)
    for possible_rows in variables:
        with np.errstate(all="ignore"):
            scores = np.array([family.score(theta, *row) for _, *row in possible_rows])
        # A user's own score may be undefined at an end of the scale.
        scores = np.where(np.isfinite(scores), scores, actual)
        probabilities = np.array([row[0] for row in possible_rows])
        scores -= np.einsum("vi,vip->ip", probabilities, scores)
        others += map(OtherLabel, probabilities, weights * scores, [bread.T] * len(scores))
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
