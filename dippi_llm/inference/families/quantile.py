"""Quantiles and quantile regression, through a slightly smoothed score."""

from dataclasses import dataclass
from numbers import Real

from scipy.special import expit

from dippi_llm.errors import InputError
from dippi_llm.inference.arrays import Array, inverse
from dippi_llm.inference.families.base import Family
from dippi_llm.inference.families.smoothing import rough_quantile_fit, smoothing_for
from dippi_llm.inference.small_sample import BreadNoise


@dataclass(frozen=True)
class Quantile:
    """The family for a quantile (`y ~ 1`) or a quantile regression. `Quantile(0.5)`: the median."""

    level: float

    def __post_init__(self) -> None:
        if not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise InputError(
                f"A quantile's level lies strictly between 0 and 1 (0.9, not 90); got "
                f"{self.level!r}."
            )


class SmoothedQuantile(Family):
    """U = x (level − 1{y ≤ xθ}), with a steep logistic curve in place of the step."""

    def __init__(self, level: float, x: Array, y: Array, weights: Array, has_slopes: bool) -> None:
        self.level = level
        self.name = f"quantile {level:g}"
        self._smoothing = smoothing_for(level, x, y[:, 0], weights, has_slopes)
        self.ties = self._smoothing.ties

    def start(self, x: Array, y: Array, weights: Array) -> Array:
        # This gets near the root, where Newton's method is safe.
        return rough_quantile_fit(self.level, x, y[:, 0], weights, self._smoothing.estimate(x))

    def share_below(self, theta: Array, x: Array, y: Array) -> Array:
        """The smoothed 1{y ≤ xθ}: (rows, 1)."""
        return expit((x @ theta - y[:, 0]) / self._smoothing.estimate(x))[:, None]

    def score(self, theta: Array, x: Array, y: Array) -> Array:
        return x * (self.level - self.share_below(theta, x, y))

    def jacobian(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return _derivative(theta, x, y, weights, self._smoothing.estimate(x))

    def bread(self, theta: Array, x: Array, y: Array, weights: Array) -> Array:
        return _derivative(theta, x, y, weights, self._smoothing.density(x))

    def bread_noise(self, theta: Array, x: Array, y: Array, weights: Array) -> BreadNoise:
        kernel = _kernel(theta, x, y, self._smoothing.density(x))
        return BreadNoise(
            relative_variance=float(weights @ (kernel / (weights @ kernel) - 1) ** 2),
            bearing=weights[:, None] * x @ inverse(self.bread(theta, x, y, weights)),
        )


def _kernel(theta: Array, x: Array, y: Array, scale: Array) -> Array:
    below = expit((x @ theta - y[:, 0]) / scale)
    return below * (1 - below)


def _derivative(theta: Array, x: Array, y: Array, weights: Array, scale: Array) -> Array:
    return -(x.T * (weights * _kernel(theta, x, y, scale) / scale)) @ x
