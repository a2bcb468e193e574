"""A test of several hypotheses at once, which does not depend on how they are written.

Wald's test divides by each hypothesis's own variance, and rejects too often when few labels stand
behind each. So the covariance is shrunk toward the working model's by as much as it is noisy, and
the null distribution is matched to the unshrunk covariance. With many labels this is Wald's test,
and with few it is a Brown–Forsythe analysis of variance.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, fdtrc

from dippi_llm.errors import InputError
from dippi_llm.inference.arrays import Array, whitener
from dippi_llm.inference.small_sample import SmallSample

# The relative variance of the covariance at which it is shrunk half-way.
_HALF_WAY = 0.03


def f_test(distance: Array, cov: Array, small: SmallSample | None) -> tuple[float, int, float]:
    """F, the number of independent hypotheses, and the p-value."""
    whitening = whitener(cov if small is None else small.working.cov())
    if not (rank := len(whitening)):
        raise InputError("The labels behind these terms are constant, so there is nothing to test.")
    if small is None:
        wald = np.sum((whitening @ distance) ** 2)
        return float(wald / rank), rank, float(chdtrc(rank, wald))
    small = small.combined(whitening)
    if small.allowance is not None and np.trace(small.allowance) < 0.999 * np.trace(small.cov):
        small = replace(small, cov=small.cov - small.allowance)
    noise = (rank + 1) / small.joint_freedom()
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
    statistic = float(total / expected / small.shortfall)
    return statistic, rank, float(fdtrc(min(even, rank), 2 * rank / noise, statistic))
