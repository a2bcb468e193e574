"""How well coders agree on the rows that several of them labeled: Krippendorff's alpha."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array


@dataclass(frozen=True, eq=False)
class Agreement:
    """`alpha` is Krippendorff's, at the `level` "nominal" or "interval", from `rows` rows.

    Rounds favour hard rows, so `alpha` weights each to stand for the whole table, and
    `unweighted_alpha` does not. Both are NaN if those rows have fewer than two different labels.
    `disagreements` has the rows still to be settled, with a column for each coder.
    """

    alpha: float
    unweighted_alpha: float
    level: str
    rows: int
    disagreements: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Krippendorff's alpha ({self.level}) is {self.alpha:.2f}, from {self.rows:,} rows "
            f"with several coders ({self.unweighted_alpha:.2f} unweighted). "
            f"Disagreements to settle: {len(self.disagreements):,}."
        )


def krippendorff_alpha(units: Array, labels: pd.Series, weights: Array, level: str) -> float:
    """`units` numbers the row of each label, from zero, and `weights` has one for each row."""
    codes, distinct = pd.factorize(labels)
    if len(distinct) < 2:
        return np.nan
    sizes = np.bincount(units)
    own = (weights / weights.mean())[units]
    total = own.sum()
    if level == "interval":
        values = labels.to_numpy(dtype=float)
        centred = values - (np.bincount(units, values) / sizes)[units]
        within = 2 * sizes[units] * centred**2
        overall = 2 * total * own @ (values - own @ values / total) ** 2
    else:
        _, pairs, alike = np.unique(
            units * len(distinct) + codes, return_inverse=True, return_counts=True
        )
        within = sizes[units] - alike[pairs]
        overall = total**2 - np.sum(np.bincount(codes, own) ** 2)
    return float(1 - (total - 1) * (own @ (within / (sizes[units] - 1))) / overall)
