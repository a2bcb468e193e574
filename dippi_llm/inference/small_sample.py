"""Small-sample corrections: degrees of freedom, extrapolation and the joint F test.

`variance.py` supplies their ingredients, and `intervals.py` applies them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, fdtrc

from dippi_llm.arrays import (
    Array,
    Matrix,
    cross,
    sum_by,
    whitener,
)
from dippi_llm.errors import InputError
from dippi_llm.families.base import NORMAL
from dippi_llm.families.limits import Woodruff

# Predictions within this share of the labels' range beyond its ends are no surprise.
_NEAR = 0.25
# As a share of one mistake, a shift that is not worth another pass over all rows.
_NEGLIGIBLE = 0.01

# The relative variance of the covariance at which it is shrunk half-way.
_HALF_WAY = 0.03


@dataclass(frozen=True)
class WorkingModel:
    """Each label's influence if the residuals had one variance: `rows @ loadings[k]`, for each k.

    `rows` is (labels, columns), and `loadings` is (residual components, columns, parameters).

    It depends on the weights and covariates alone, so it shows how few units carry a variance
    even where those units' residuals happen to be small.
    """

    rows: Matrix
    loadings: Array
    # For each label, its cluster (None without clusters) and its leverage.
    clusters: Array | None
    leverage: Array

    def df(self) -> Array:
        """Bell and McCaffrey's degrees of freedom for each parameter."""
        variances = np.zeros((self.rows.shape[0], self.loadings.shape[2]))
        for loading in self.loadings:
            variances += (self.rows @ loading) ** 2
        variances = self._by_unit(variances)
        leverage = self._by_unit(self.leverage[:, None]) / self.rows.shape[1]
        shares = variances / np.maximum(variances.sum(axis=0), 1e-300)
        return 1 / np.maximum(np.sum(shares**2 / np.maximum(1 - leverage, 0.01), axis=0), 1e-12)

    def cov(self) -> Array:
        """Up to a factor."""
        return np.einsum("kcp,kcq->pq", self.loadings, cross(self.rows, self.rows) @ self.loadings)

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
    woodruff: Woodruff | None = None
    # What the labels are: "classes", "ratings", "amounts", or predicted "covariates".
    labels: str = "amounts"
    # A factor by which `cov` may be too small. One interval's allowances absorb it, but a joint
    # test would add it up over its hypotheses.
    joint_inflation: float = 1.0
    # The part of `cov` that stands in for constant labels' variance. It depends on how the terms
    # are written, so a joint test leaves it out.
    allowance: Array | None = None

    def combined(self, weights: Array) -> "SmallSample":
        curve = self.woodruff
        return replace(
            self,
            cov=weights @ self.cov @ weights.T,
            influence=self.influence @ weights.T,
            allowance=None if self.allowance is None else weights @ self.allowance @ weights.T,
            working=replace(self.working, loadings=self.working.loadings @ weights.T),
            woodruff=curve and replace(curve, influence=curve.influence @ weights.T),
        )

    @cached_property
    def variances(self) -> Array:
        return np.maximum(np.diag(self.cov), 1e-300)

    @property
    def may_have_long_tails(self) -> bool:
        """A working model for single labels knows neither clusters' totals nor amounts' tails."""
        return self.working.clusters is not None or self.labels in ("amounts", "covariates")

    @cached_property
    def df(self) -> Array:
        """A class's variance follows from its share; any other has to be estimated."""
        if self.labels == "classes" and self.working.clusters is None:
            return np.full(len(self.cov), NORMAL)
        from_labels = np.sum(self.influence**2, axis=0) / self.variances
        df = self.working.df() / np.maximum(from_labels, 1e-6) ** 2
        return np.clip(df, 1, max(self.max_df, 1))

    def joint_df(self) -> float:
        # The unlabeled rows' part of the covariance is as good as known.
        from_labels = max(np.sum(self.influence**2) / np.trace(self.cov), 1e-6)
        df = self.working.joint_df() * self.df_per_unit / from_labels**2
        return df if self.working.clusters is None else min(df, self.max_df)

    @cached_property
    def variance_slope(self) -> Array:
        """How fast the variance would grow as the truth moved down (row 0) or up, by its skew.

        A sample that missed its share of a long tail has both too small an estimate and too small
        a variance. This is the slope from tilting the units' own influence, and not a model's.
        """
        third_moment = np.einsum("ij,ij,ij->j", *[self.influence] * 3)
        return np.maximum([-third_moment, third_moment], 0) / self.variances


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
