"""The variance that labels add by predicting each other.

Two labeled rows that share an author, or are near copies, each take away the other's error. So
their errors are correlated, and the sum of squares is too small: by the same pairs that
Good and Turing's estimate of unseen species must count. With Δ_j e_i the change that label j
makes in row i's error, the missing part is the sum over pairs of Δ_j e_i · Δ_i e_j.
"""

from collections.abc import Sequence

import numpy as np

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.learning.folds import Folds
from dippi_llm.inference.learning.precision import Precision
from dippi_llm.inference.learning.targets import Target

# With many labels, only some rows' pairs are added up.
_MOST_PAIRS = 4_000_000


def overlap(
    precisions: Sequence[tuple[float, Precision]],
    linear_errors: Array,
    errors: Array,
    folds: Folds,
    target: Target,
) -> float:
    """The missing part as a share of the sum of squares.

    `precisions` are those with columns or text, each with its weight. `linear_errors` are the
    out-of-fold errors before predictions were limited and sharpened, and `errors` those after.
    """
    design, count = target.study.design, len(errors)
    some = np.arange(0, count, -(-(count**2) // _MOST_PAIRS))
    # How row i's prediction moves with label j, and j's with i's: (i, j in `some`).
    forth, back = np.zeros((2, count, len(some)))
    for weight, precision in precisions:
        columns = precision.columns(some)
        forth -= columns * (weight / precision.diagonal[:, None])
        back -= columns * (weight / precision.diagonal[some])
    both = forth * back * (folds.of_labeled[:, None] != folds.of_labeled[some])

    unseen = 1 - design.labeling_rates[design.labeled]
    pulls = design.label_weights * unseen
    if not target.is_classes:
        # Outputs may be in unlike units.
        scale = np.maximum(np.sqrt(design.label_weights @ errors**2), 1e-150)
        linear_errors, errors = linear_errors / scale, errors / scale
    squares = np.sum(linear_errors**2, axis=1)
    # Without either label, i's error is (e_i + forth e_j) / (1 − both), and likewise j's.
    products = (1 + both) * (linear_errors @ linear_errors[some].T)
    products += back * squares[:, None] + forth * squares[some]
    pairs = pulls @ (both * products / (1 - both) ** 2) @ pulls[some] * count / len(some)
    alone = (design.label_weights * pulls) @ np.sum(errors**2, axis=1)
    return max(float(pairs), 0) / max(float(alone), 1e-300)
