"""What the labels show of how far the normal approximation can be trusted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dippi_llm.inference.arrays import Array, sum_by

# Large enough that Student's t is the normal distribution to every printed digit.
NORMAL = 1e12


@dataclass(frozen=True)
class BreadNoise:
    """The noise in a Jacobian that holds a density, which only labels near the fit inform."""

    # Of one label's term in the density.
    relative_variance: float
    # How much each label bears on the parameters: (labels, parameters).
    bearing: Array

    def freedom(self) -> Array:
        # The variance goes with the density's inverse square.
        squares = self.bearing**2
        shares = squares / np.maximum(squares.sum(axis=0), 1e-300)
        return 1 / np.maximum(2 * self.relative_variance * np.sum(shares**2, axis=0), 1 / NORMAL)


@dataclass(frozen=True)
class WorkingModel:
    """Each label's pull if all residuals had one spread: `rows @ loadings[k]` for each source k.

    It depends on the weights and covariates alone, so it shows how few units carry a variance
    even where those units' residuals happen to be small.
    """

    rows: Array
    loadings: Array
    # For each label, its cluster (None without clusters) and its leverage.
    clusters: Array | None
    leverage: Array

    def freedom(self) -> Array:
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

    def joint_freedom(self) -> float:
        """Of the Wishart distribution that is as noisy as the covariance (Pustejovsky and Tipton).

        The parameters must have been combined so that `cov` is the identity.
        """
        pulls = np.stack([self.rows @ loading for loading in self.loadings], axis=1)
        rank = pulls.shape[2]
        if self.clusters is None:
            grams, leverage = pulls @ pulls.transpose(0, 2, 1), self.leverage
        else:
            order = np.argsort(self.clusters)
            blocks = np.split(pulls[order], np.cumsum(np.bincount(self.clusters))[:-1])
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
    # The covariance after the correction for leverage.
    cov: Array
    # The part in it of each unit that holds a label: (units, parameters).
    influence: Array
    most_freedom: float
    freedom_per_unit: float
    working: WorkingModel
    bread_noise: BreadNoise | None = None
    # A factor by which `cov` may be too small. One interval's allowances absorb it, but a joint
    # test would add it up over its hypotheses.
    shortfall: float = 1.0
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
            bread_noise=noise and replace(noise, bearing=noise.bearing @ weights.T),
        )

    @cached_property
    def variances(self) -> Array:
        return np.maximum(np.diag(self.cov), 1e-300)

    @cached_property
    def freedom(self) -> Array:
        """Satterthwaite's degrees of freedom: fewer when a few units carry the variance."""
        shares = self.influence**2 / self.variances
        unsteadiness = len(shares) * shares.var(axis=0)
        freedom = 2 * self.freedom_per_unit / np.maximum(unsteadiness, 1 / NORMAL)
        if self.working.clusters is not None:
            from_labels = np.maximum(shares.sum(axis=0), 1e-6)
            freedom = np.minimum(freedom, self.working.freedom() / from_labels**2)
        if self.bread_noise is not None:
            freedom = np.minimum(freedom, self.bread_noise.freedom())
        return np.clip(freedom, 1, max(self.most_freedom, 1))

    def joint_freedom(self) -> float:
        # The unlabeled rows' part of the covariance is as good as known.
        from_labels = max(np.sum(self.influence**2) / np.trace(self.cov), 1e-6)
        freedom = self.working.joint_freedom() * self.freedom_per_unit / from_labels**2
        return freedom if self.working.clusters is None else min(freedom, self.most_freedom)

    @cached_property
    def growth(self) -> Array:
        """How fast the variance would grow as the true value moved down (row 0) or up (row 1).

        A sample that missed its share of a long tail has both too small an estimate and too small
        a variance. The third moment counts half, since the degrees of freedom cover the rest.
        """
        third_moment = np.einsum("ij,ij,ij->j", *[self.influence] * 3)
        return np.maximum([-third_moment, third_moment], 0) / (2 * self.variances)
