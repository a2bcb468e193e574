"""What a labeling knows about its result that `infer` cannot: the skips, and the draw."""

from dataclasses import replace

import numpy as np

from dippi_llm.arrays import Array, sum_by
from dippi_llm.inference import Result
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.variance import label_influence


def with_uniform_baseline(result: Result) -> Result:
    """So that `effective_n` counts labels drawn with equal chances, not with these."""
    fitted = result._fitted
    design, theta = fitted.study.design, fitted.classical.params
    rates = design.labeling_rates
    rate = len(design.labeled) / design.size
    stands_for = 1 / rates[design.labeled]
    # A label counts by its weight once, as one of the rows that it stands for, and not twice.
    scale = np.sqrt(stands_for.mean() / stands_for * (1 - rate * design.corpus_is_target))
    pulls = label_influence(fitted.study, theta, None) * scale[:, None]
    pulls = sum_by(design.labeled_units, pulls, design.labeled_unit_count)
    uniform = Estimate(
        theta, pulls.T @ pulls, directions_without_se=fitted.classical.directions_without_se
    )
    return replace(result, _fitted=replace(fitted, uniform=uniform))


def without_rows_like(result: Result, skipped: Array, expected_pulls: Array) -> Result:
    """The result for the rows that coders would label, leaving out all that they would skip.

    The equation adds a prediction for every row. The skipped rows are a sample, with known
    chances, of those for which it should not have, so that part is estimated and taken off.
    """
    fitted = result._fitted
    design, estimate = fitted.study.design, fitted.estimate
    weights = design.row_weights / design.labeling_rates
    centred = expected_pulls[skipped] - design.row_weights @ expected_pulls
    parts = centred * (weights[skipped] / weights[design.labeled].sum())[:, None]
    params = estimate.params - parts.sum(axis=0)
    if design.corpus_is_target:
        parts = parts * np.sqrt(1 - design.labeling_rates[skipped])[:, None]
    if design.clusters is not None:
        parts = sum_by(design.clusters[skipped], parts, design.unit_count)
    added, small = parts.T @ parts, estimate.small_sample
    small = small and replace(small, cov=small.cov + added)
    estimate = replace(estimate, params=params, cov=estimate.cov + added, small_sample=small)
    return replace(result, _fitted=replace(fitted, estimate=estimate.within(estimate.limits)))
