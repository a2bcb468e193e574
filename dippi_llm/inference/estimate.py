"""Estimates with their uncertainty, and the intervals and tests that follow (docs/method.md)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from dippi_llm.errors import InputError
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.ties import Ties

ALTERNATIVES = ("two-sided", "larger", "smaller")

# Large enough that Student's t is the normal distribution to every printed digit.
_NORMAL = 1e12
# The third moment and the unseen mistake each count half: the degrees of freedom cover the rest.
_TAIL_WEIGHT = 0.5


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
        return 1 / np.maximum(2 * self.relative_variance * np.sum(shares**2, axis=0), 1 / _NORMAL)


@dataclass(frozen=True)
class SmallSample:
    """What the labels show of how far the normal approximation can be trusted."""

    # Each labeled unit's pull on the parameters: (units, parameters).
    influence: Array
    # The covariance that one label, wrong by one step of the scale, would add.
    mistake: Array
    most_freedom: float
    freedom_per_unit: float
    bread_noise: BreadNoise | None = None

    def combined(self, weights: Array) -> "SmallSample":
        noise = self.bread_noise
        return replace(
            self,
            influence=self.influence @ weights.T,
            mistake=weights @ self.mistake @ weights.T,
            bread_noise=noise and replace(noise, bearing=noise.bearing @ weights.T),
        )


@dataclass(frozen=True)
class Estimate:
    """Without `small_sample`, intervals are the plain normal ones."""

    params: Array
    cov: Array
    small_sample: SmallSample | None = None
    ties: Ties | None = None

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @property
    def reported(self) -> Array:
        return self.params if self.ties is None else self.ties.labels_at(self.params, self.params)

    def combined(self, weights: Array, constants: Array | float = 0.0) -> "Estimate":
        """The estimate of `weights @ params + constants`."""
        if self.ties is not None:
            raise InputError(
                "A quantile of heavily tied labels moves in jumps, so its contrasts have no valid "
                "interval. Compare means or shares instead."
            )
        small = self.small_sample and self.small_sample.combined(weights)
        return Estimate(weights @ self.params + constants, weights @ self.cov @ weights.T, small)

    def interval(self, alpha: float, alternative: str = "two-sided") -> tuple[Array, Array]:
        tail = alpha / 2 if alternative == "two-sided" else alpha
        t = stdtrit(self.freedom(), 1 - tail)
        below, above = (reach(t, self.standard_errors, growth) for growth in self.growth())
        low, high = self.params - below, self.params + above
        if self.ties is not None:
            low, high = self.ties.widened(self.params, low, high)
        if alternative == "larger":
            return low, np.full_like(high, np.inf)
        return (np.full_like(low, -np.inf) if alternative == "smaller" else low), high

    def pvalues(self, null: Array | float, alternative: str = "two-sided") -> Array:
        """The level at which `interval` would just reach `null`."""
        distance = self.params - null
        below, above = self.growth()
        variance = self.standard_errors**2 + np.abs(distance) * np.where(distance > 0, below, above)
        with np.errstate(divide="ignore", invalid="ignore"):
            t = distance / np.sqrt(variance)
        if alternative == "two-sided":
            return 2 * stdtr(self.freedom(), -np.abs(t))
        return stdtr(self.freedom(), -t if alternative == "larger" else t)

    def joint_test(self, null: Array) -> tuple[float, int, float]:
        """Wald's F statistic for `params == null`, the number of restrictions, and its p-value."""
        scale = np.where(self.standard_errors > 0, self.standard_errors, 1)
        correlation = self.cov / np.outer(scale, scale)
        rank = int(np.linalg.matrix_rank(correlation, tol=1e-9, hermitian=True))
        distance = (self.params - null) / scale
        wald = distance @ np.linalg.pinv(correlation, rcond=1e-9, hermitian=True) @ distance
        # Hotelling's form, since the covariance is itself estimated.
        freedom = float(np.mean(self.freedom()))
        left = max(freedom - rank + 1, 1)
        statistic = float(wald / rank * left / freedom)
        return statistic, rank, float(fdtrc(rank, left, statistic))

    def freedom(self) -> Array:
        """Satterthwaite's degrees of freedom: fewer when a few labels carry the variance."""
        small = self.small_sample
        if small is None:
            return np.full(len(self.params), _NORMAL)
        shares = (small.influence / np.maximum(self.standard_errors, 1e-150)) ** 2
        unsteadiness = len(shares) * shares.var(axis=0)
        freedom = 2 * small.freedom_per_unit / np.maximum(unsteadiness, 1 / _NORMAL)
        if small.bread_noise is not None:
            freedom = np.minimum(freedom, small.bread_noise.freedom())
        return np.clip(freedom, 1, max(small.most_freedom, 1))

    def growth(self) -> tuple[Array, Array]:
        """How fast the variance would grow as the true value moved below, or above, the estimate.

        A sample that missed its share of a long tail has both too small an estimate and too small
        a variance. The third moment measures that; one unseen mistake stands in for it where the
        LLM matched nearly every label.
        """
        small = self.small_sample
        if small is None:
            return np.zeros(len(self.params)), np.zeros(len(self.params))
        third_moment = np.sum(small.influence**3, axis=0)
        mistake = np.maximum(np.diag(small.mistake), 0)
        variance = np.maximum(self.standard_errors**2 + _TAIL_WEIGHT * mistake, 1e-300)
        return (
            _TAIL_WEIGHT * np.maximum(mistake**1.5 - third_moment, 0) / variance,
            _TAIL_WEIGHT * np.maximum(mistake**1.5 + third_moment, 0) / variance,
        )


def reach(t: Array, standard_error: Array, growth: Array) -> Array:
    """The distance δ that solves δ = t √(standard_error² + growth |δ|), as in Wilson's interval."""
    shift = t * t * growth / 2
    return np.sign(t) * (shift + np.sqrt(shift**2 + (t * standard_error) ** 2))
