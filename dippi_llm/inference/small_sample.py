"""Small-sample corrections: degrees of freedom, skewness, unseen mistakes and the joint F test.

`variance.py` supplies their ingredients, and `intervals.py` applies them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from dippi_llm.arrays import Array, chunks, sum_by, whitener
from dippi_llm.errors import InputError
from dippi_llm.families.base import NORMAL, BreadNoise
from dippi_llm.study.outcome import Outcome
from dippi_llm.study.study import Study

# Predictions within this share of the labels' range beyond its ends are no surprise.
_NEAR = 0.25
# As a share of one mistake, a shift that is not worth another pass over all rows.
_NEGLIGIBLE = 0.01
# How many values stand for the labels that a mistaken row might truly have.
_MOST_VALUES = 9

# The relative variance of the covariance at which it is shrunk half-way.
_HALF_WAY = 0.03


@dataclass(frozen=True)
class WorkingModel:
    """Each label's influence if the residuals had one variance: `rows @ loadings[k]`, for each k.

    `rows` is (labels, columns), and `loadings` is (residual components, columns, parameters).

    It depends on the weights and covariates alone, so it shows how few units carry a variance
    even where those units' residuals happen to be small.
    """

    rows: Array
    loadings: Array
    # For each label, its cluster (None without clusters) and its leverage.
    clusters: Array | None
    leverage: Array

    def df(self) -> Array:
        """Bell and McCaffrey's degrees of freedom for each parameter."""
        variances = np.zeros((len(self.rows), self.loadings.shape[2]))
        for loading in self.loadings:
            variances += (self.rows @ loading) ** 2
        variances = self._by_unit(variances)
        leverage = self._by_unit(self.leverage[:, None]) / self.rows.shape[1]
        shares = variances / np.maximum(variances.sum(axis=0), 1e-300)
        return 1 / np.maximum(np.sum(shares**2 / np.maximum(1 - leverage, 0.01), axis=0), 1e-12)

    def cov(self) -> Array:
        """Up to a factor."""
        return np.einsum("kcp,kcq->pq", self.loadings, self.rows.T @ self.rows @ self.loadings)

    def joint_df(self) -> float:
        """The degrees of freedom of a Wishart distribution that is as noisy as the covariance.

        This is Pustejovsky and Tipton's approximation. The parameters must have been combined so
        that `cov` is the identity.
        """
        influence = np.stack([self.rows @ loading for loading in self.loadings], axis=1)
        rank = influence.shape[2]
        if self.clusters is None:
            grams, leverage = influence @ influence.transpose(0, 2, 1), self.leverage
        else:
            order = np.argsort(self.clusters)
            blocks = np.split(influence[order], np.cumsum(np.bincount(self.clusters))[:-1])
            grams = np.array([np.tensordot(block, block, ([0, 1], [0, 1])) for block in blocks])
            leverage = np.bincount(self.clusters, self.leverage) / self.rows.shape[1]
        scatter = np.einsum("ijj->i", grams) ** 2 + np.einsum("ijk,ijk->i", grams, grams)
        return float(rank * (rank + 1) / np.sum(scatter / np.maximum(1 - leverage, 0.01)))

    def _by_unit(self, values: Array) -> Array:
        if self.clusters is None:
            return values
        return sum_by(self.clusters, values, self.clusters.max() + 1)


@dataclass(frozen=True)
class SmallSample:
    """What an interval needs to know about how uncertain its own variance is."""

    # The covariance after the correction for leverage.
    cov: Array
    # The part in it of each unit that holds a label: (units, parameters).
    influence: Array
    max_df: float
    df_per_unit: float
    working: WorkingModel
    bread_noise: BreadNoise | None = None
    # A factor by which `cov` may be too small. One interval's allowances absorb it, but a joint
    # test would add it up over its hypotheses.
    joint_inflation: float = 1.0
    # The part of `cov` that stands in for constant labels' variance. It depends on how the terms
    # are written, so a joint test leaves it out.
    allowance: Array | None = None

    def combined(self, weights: Array) -> "SmallSample":
        noise = self.bread_noise
        return replace(
            self,
            cov=weights @ self.cov @ weights.T,
            influence=self.influence @ weights.T,
            allowance=None if self.allowance is None else weights @ self.allowance @ weights.T,
            working=replace(self.working, loadings=self.working.loadings @ weights.T),
            bread_noise=noise and replace(noise, influence=noise.influence @ weights.T),
        )

    @cached_property
    def variances(self) -> Array:
        return np.maximum(np.diag(self.cov), 1e-300)

    @cached_property
    def df(self) -> Array:
        """Satterthwaite's degrees of freedom: fewer when a few units carry the variance."""
        shares = self.influence**2 / self.variances
        relative_variance = len(shares) * shares.var(axis=0)
        df = 2 * self.df_per_unit / np.maximum(relative_variance, 1 / NORMAL)
        if self.working.clusters is not None:
            from_labels = np.maximum(shares.sum(axis=0), 1e-6)
            df = np.minimum(df, self.working.df() / from_labels**2)
        if self.bread_noise is not None:
            df = np.minimum(df, self.bread_noise.df())
        return np.clip(df, 1, max(self.max_df, 1))

    def joint_df(self) -> float:
        # The unlabeled rows' part of the covariance is as good as known.
        from_labels = max(np.sum(self.influence**2) / np.trace(self.cov), 1e-6)
        df = self.working.joint_df() * self.df_per_unit / from_labels**2
        return df if self.working.clusters is None else min(df, self.max_df)

    @cached_property
    def variance_slope(self) -> Array:
        """How fast the variance would grow as the true value moved down (row 0) or up (row 1).

        A sample that missed its share of a long tail has both too small an estimate and too small
        a variance. The third moment counts half, since the degrees of freedom cover the rest.
        """
        third_moment = np.einsum("ij,ij,ij->j", *[self.influence] * 3)
        return np.maximum([-third_moment, third_moment], 0) / (2 * self.variances)


@dataclass(frozen=True)
class OtherLabel:
    """If the labeled rows had this label instead, their influence would be `left @ right`."""

    probability: float
    left: Array
    right: Array


@dataclass(frozen=True)
class Mistakes:
    """However well the LLM matches the labels, a few of its mistakes could have escaped them.

    Such a row's true label is taken to be like that of any other row, and its influence follows
    from its weight.
    """

    # With the labels as they are: (labels, parameters).
    influence: Array
    others: Sequence[OtherLabel]

    def combined(self, weights: Array) -> "Mistakes":
        others = [
            OtherLabel(one.probability, one.left, one.right @ weights.T) for one in self.others
        ]
        return Mistakes(self.influence @ weights.T, others)

    def in_whole_clusters(self, units: Array, terms: Array) -> "Mistakes":
        """With a mask of terms on which a mistake strikes all of a cluster's labels at once."""

        def summed(values: Array) -> Array:
            return sum_by(units, values, units.max() + 1)

        others = [OtherLabel(one.probability, summed(one.left), one.right) for one in self.others]
        whole, single = Mistakes(summed(self.influence), others).sizes, self.sizes
        ratios = whole.max(axis=0) / np.maximum(single.max(axis=0), 1e-300)
        return self.combined(np.diag(np.where(terms, np.maximum(ratios, 1), 1)))

    @cached_property
    def sizes(self) -> Array:
        """How far one mistake would move each parameter: a row for down, and a row for up.

        Each possible mistake counts by the variance that it would add, so the large ones decide.
        """
        lower, higher = np.zeros((2, 2, self.influence.shape[1]))
        for rows in chunks(len(self.influence)):
            actual = np.ascontiguousarray(self.influence[rows].T)
            for other in self.others:
                moves = other.right.T @ other.left[rows].T - actual
                for direction, size in enumerate((np.maximum(-moves, 0), np.maximum(moves, 0))):
                    squares = size * size
                    lower[direction] += other.probability * squares.sum(axis=1)
                    higher[direction] += other.probability * np.vecdot(squares, size)
        return higher / np.maximum(lower, 1e-300)


def possible_mistakes(study: Study, theta: Array, bread: Array) -> Mistakes:
    """Each annotated variable in turn is given each of its typical values."""
    design, family, (x, y) = study.design, study.family, study.labeled
    weights = (design.label_weights * design.finite_population_correction)[:, None]
    moved, probabilities = [], []
    for name in study.annotated_covariates:
        regressors, labels = study.regressors.take(design.labeled), study.annotated[name].dropna()
        if study.classes_of_covariate(name) is None:
            values, shares = _typical_values(labels.to_numpy(dtype=float), design.label_weights)
        else:
            shares_of = (
                pd.Series(design.label_weights, labels.index).groupby(labels, observed=True).sum()
            )
            counted = shares_of.nlargest(_MOST_VALUES)
            values, shares = counted.index, counted.to_numpy()
        moved += [(regressors.with_values(name, value), y) for value in values]
        probabilities += list(shares)
    if study.absorbed is not None:
        # A label is mistaken on its own scale, whatever was then taken from it.
        y = study.outcome.values
    if study.annotates_outcome:
        values, shares = _other_outcomes(study.outcome, y, design.label_weights)
        if family.is_residual_times_x and not moved:
            # Then many classes need no array each.
            rows = weights * study.design_matrix[design.labeled]
            loadings = bread.T.reshape(y.shape[1], rows.shape[1], -1)
            actual = (y[:, :, None] * rows[:, None, :]).reshape(len(x), -1) @ bread.T
            rights = np.tensordot(values, loadings, axes=1)
            return Mistakes(actual, [*map(OtherLabel, shares, [rows] * len(rights), rights)])
        moved += [(x, np.broadcast_to(value, y.shape)) for value in values]
        probabilities += list(shares)
    with np.errstate(all="ignore"):
        scores = [family.score(theta, *row) for row in [(x, y), *moved]]
    # A user's own score may be undefined at an end of the scale.
    actual, *others = (weights * np.where(np.isfinite(s), s, scores[0]) for s in scores)
    return Mistakes(
        actual @ bread.T, [*map(OtherLabel, probabilities, others, [bread.T] * len(others))]
    )


def _other_outcomes(outcome: Outcome, y: Array, weights: Array) -> tuple[Array, Array]:
    """Values of y, one a row, and their shares. One that no label shows counts as one label."""
    if outcome.are_codes:
        return np.outer([0.0, 1.0], np.ones(y.shape[1])), np.array([0.5, 0.5])
    if outcome.classes is not None:
        values = np.eye(y.shape[1] + (outcome.reference is not None))[:, : y.shape[1]]
        shares = np.append(weights @ y, 1 - np.sum(weights @ y))[: len(values)]
        return values, np.maximum(shares, 1 / len(y))
    values, shares = _typical_values(y[:, 0], weights)
    unseen = [end for end in outcome.ends if not y.min() <= end <= y.max()]
    return np.append(values, unseen)[:, None], np.append(shares, [1 / len(y)] * len(unseen))


def _typical_values(labels: Array, weights: Array) -> tuple[Array, Array]:
    """A few values that stand for the labels' distribution, its extremes among them."""
    distinct = np.unique(labels)
    if len(distinct) <= _MOST_VALUES:
        codes = np.searchsorted(distinct, labels)
    else:
        codes = np.rint((labels - distinct[0]) / np.ptp(distinct) * (_MOST_VALUES - 1)).astype(int)
    shares = np.bincount(codes, weights)
    seen = shares > 0
    return np.bincount(codes, weights * labels)[seen] / shares[seen], shares[seen]


def without_extrapolation(
    predictions: Array, labels: Array, unlabeled: Array, weights: Array
) -> Array | None:
    """`predictions` with those far beyond all `labels` taken back; None if they hardly count.

    No label has checked them, and they may be misread numbers. The further out one lies, the
    nearer to an average label it is put.
    """
    low, high, middle = labels.min(axis=0), labels.max(axis=0), labels.mean(axis=0)
    low, high = low - _NEAR * (high - low), high + _NEAR * (high - low)
    rows, outputs = np.nonzero((predictions < low) | (predictions > high))
    is_open = unlabeled[rows] & (low < high)[outputs]
    rows, outputs = rows[is_open], outputs[is_open]
    far, middle = predictions[rows, outputs], middle[outputs]
    mirrored = 2 * np.clip(far, low[outputs], high[outputs]) - far
    back = np.where(far > middle, np.maximum(mirrored, middle), np.minimum(mirrored, middle))
    moved = weights[rows] @ (np.abs(far - back) / (high - low)[outputs])
    if moved <= _NEGLIGIBLE / len(labels):
        return None
    restrained = predictions.copy()
    restrained[rows, outputs] = back
    return restrained


def f_test(distance: Array, cov: Array, small: SmallSample | None) -> tuple[float, int, float]:
    """F, the number of independent hypotheses, and the p-value.

    Wald's test divides by each hypothesis's own variance, and rejects too often when few labels
    stand behind each. So the covariance is shrunk toward the working model's by as much as it is
    noisy, and the null distribution is matched to the unshrunk covariance. With many labels this
    is Wald's test, and with few it is a Brown–Forsythe analysis of variance.
    """
    whitening = whitener(cov if small is None else small.working.cov())
    if not (rank := len(whitening)):
        raise InputError("The labels behind these terms are constant, so there is nothing to test.")
    if small is None:
        wald = np.sum((whitening @ distance) ** 2)
        return float(wald / rank), rank, float(chdtrc(rank, wald))
    small = small.combined(whitening)
    if small.allowance is not None and np.trace(small.allowance) < 0.999 * np.trace(small.cov):
        small = replace(small, cov=small.cov - small.allowance)
    noise = (rank + 1) / small.joint_df()
    variances, directions = np.linalg.eigh(small.cov)
    # An LLM that is mostly right leaves long-tailed residuals, whose squares are noisier.
    fourth_moment = np.sum(np.sum(small.influence**2, axis=1) ** 2) / variances.mean() ** 2
    seen_noise = max(noise, fourth_moment / rank - noise / 2)
    shrinkage = seen_noise / (seen_noise + _HALF_WAY)
    shrunk = (1 - shrinkage) * variances + shrinkage * variances.mean()
    total = np.sum((directions.T @ whitening @ distance) ** 2 / shrunk)
    # Each direction's weight in that sum of squares, and what dividing by noise adds to it.
    weights = variances / shrunk
    expected = weights.sum() + (1 - shrinkage) * seen_noise * (1 - 1 / rank) * np.sum(weights**2)
    even = weights.sum() ** 2 / np.sum(weights**2) * (1 + shrinkage**2 * noise * (1 - 1 / rank))
    statistic = float(total / expected / small.joint_inflation)
    return statistic, rank, float(fdtrc(min(even, rank), 2 * rank / noise, statistic))
