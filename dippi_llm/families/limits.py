"""Shares lie between 0 and 1."""

from dataclasses import dataclass, replace

import numpy as np

from dippi_llm.arrays import Array


@dataclass(frozen=True)
class ShareLimits:
    """For `weights @ shares + constants`, where shares of one `whole` may have to add up to one."""

    whole: Array
    add_up_to_one: bool
    weights: Array
    constants: Array

    @classmethod
    def of(cls, whole: Array, *, add_up_to_one: bool) -> "ShareLimits":
        return cls(whole, add_up_to_one, np.eye(len(whole)), np.zeros(len(whole)))

    def nearest(self, shares: Array) -> Array:
        """Estimated shares, moved to ones that can be."""
        shares = np.clip(shares, 0, 1)
        totals = np.maximum(np.bincount(self.whole, shares), 1e-300)
        return shares / totals[self.whole] if self.add_up_to_one else shares

    def combined(self, weights: Array, constants: Array | float) -> "ShareLimits":
        return replace(
            self, weights=weights @ self.weights, constants=weights @ self.constants + constants
        )

    def ends(self) -> tuple[Array, Array]:
        low, high = self.constants.copy(), self.constants.copy()
        if not self.add_up_to_one:
            return low + np.minimum(self.weights, 0).sum(1), high + np.maximum(self.weights, 0).sum(
                1
            )
        for whole in np.unique(self.whole):
            weights = self.weights[:, self.whole == whole]
            low += weights.min(axis=1)
            high += weights.max(axis=1)
        return low, high

    def are_shares(self) -> Array:
        """Whether each combination is itself a share, for which a test against zero is idle."""
        low, high = self.ends()
        return (low >= 0) & (high <= 1)
