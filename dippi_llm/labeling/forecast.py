"""How many more labels an interval needs to be short enough."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from dippi_llm.arrays import Array
from dippi_llm.inference import Result
from dippi_llm.inference.intervals import reach
from dippi_llm.labeling.priority import Priority, contrast_weights
from dippi_llm.study.features import reference_rows

# With fewer, a short interval is too often a lucky one.
FEWEST_TO_STOP = 50
_STEPS = 120


@dataclass(frozen=True)
class Forecast:
    """`width` is that of the widest interval aimed at, from `labels` labels.

    `more` is how many further labels should bring it to the goal: 0 once it is there, and None
    if labeling every row would not be enough.
    """

    labels: int
    width: float
    more: int | None
    goal: float | None = None

    def __repr__(self) -> str:
        line = f"With {self.labels:,} labels the interval is {self.width:.3g} wide."
        if self.goal is None:
            return line
        if self.more is None:
            return f"{line} Labeling every row may not bring it to {self.goal:g}."
        if self.more:
            return f"{line} About {self.more:,} more should bring it to {self.goal:g}."
        return f"{line} That meets the goal."


def forecast(result: Result, priority: Priority, term: object, goal: float | None) -> Forecast:
    """Each part of the interval shrinks as the chances that later rounds would give imply."""
    fitted, labels = result._fitted, result.n_labeled
    contrasts = contrast_weights(term, fitted.terms)
    estimate = fitted.estimate
    has_interval = contrasts[:, estimate.lacks_se].any(axis=1) == 0
    contrasts = contrasts[has_interval] if has_interval.any() else contrasts
    width = _widths(result, contrasts).max()
    if goal is None:
        return Forecast(labels, float(width), None)
    if width <= goal:
        fewest = min(FEWEST_TO_STOP, labels + result.n_unlabeled)
        return Forecast(labels, float(width), max(fewest - labels, 0))

    counts, shrinking, heaviest = _projection(result, priority)
    design = fitted.study.design.answered
    smooth = replace(estimate, ties=None, limits=None).combined(contrasts)
    small, mistakes = smooth.small_sample, smooth.mistakes
    assert small is not None and mistakes is not None
    variance, slope, df = smooth.ingredients
    # What would be left of the variance with every row labeled.
    lasting = 0 * variance
    if not design.corpus_is_target:
        totals = np.bincount(design.labeled_units, design.inclusion_probabilities[design.labeled])
        rates = totals / np.bincount(design.labeled_units)
        lasting = np.maximum(variance - (1 - rates) @ small.influence**2, 0)
    steps = np.s_[:, None, None]
    t = stdtrit(df * (counts / labels)[steps], 1 - result.alpha / 2)
    variances = lasting + (variance - lasting) * shrinking[steps]
    if small.labels == "classes":
        # Labels that missed a rare class, or the LLM's mistakes, will meet them later.
        unseen = np.maximum(mistakes.variances - variance, 0)
        variances += unseen * (shrinking * (1 - labels / counts))[steps]
    widths = reach(variances, slope * heaviest[steps], t).sum(axis=1).max(axis=1)
    # Limits and ties, which this leaves out, are taken to keep their present share.
    widths *= width / widths[0]
    if not widths[-1] <= goal:
        return Forecast(labels, float(width), None)
    needed = np.interp(-goal, -np.minimum.accumulate(widths), counts)
    return Forecast(
        labels, float(width), max(int(np.ceil(needed)), FEWEST_TO_STOP, labels + 1) - labels
    )


def _widths(result: Result, contrasts: Array) -> Array:
    """Of the two-sided intervals."""
    estimate = result._fitted.estimate
    if ((contrasts == 1).sum(axis=1) == 1).all() and np.count_nonzero(contrasts) == len(contrasts):
        return np.ptp(estimate.interval(result.alpha), axis=0)[contrasts.argmax(axis=1)]
    return np.ptp(estimate.combined(contrasts).interval(result.alpha), axis=0)


def _projection(result: Result, priority: Priority) -> tuple[Array, Array, Array]:
    """Counts of labels from now up to all rows, and by how much each would shrink two things.

    They are the variance that comes from labeling, and the influence of one mistake.
    """
    design = result._fitted.study.design.answered
    rows = reference_rows(design.size)
    size, now, weights = (
        values[rows]
        for values in (priority.size, design.inclusion_probabilities, design.row_weights)
    )
    parts = weights**2 * (1 if priority.variances is None else priority.variances[rows] + 1e-150)
    totals = np.geomspace((now / size).min(), 1 / size.min(), _STEPS)
    probabilities = np.clip(totals[:, None] * size, now, 1)
    counts = result.n_labeled + (probabilities - now).mean(axis=1) * design.size
    variances = (1 / probabilities - 1) @ parts
    influence = weights * (1 / probabilities - design.corpus_is_target)
    heaviest = np.sum(probabilities * influence**3, axis=1) / (
        np.sum(probabilities * influence**2, axis=1) + 1e-300
    )
    counts = np.minimum(counts, design.size)
    return counts, variances / max(variances[0], 1e-300), heaviest / max(heaviest[0], 1e-300)
