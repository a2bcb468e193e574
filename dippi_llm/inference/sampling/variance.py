"""Each sampled unit's part in the variance of a total over rows and labels."""

import numpy as np

from dippi_llm.inference.arrays import Array, sum_by
from dippi_llm.inference.sampling.design import Design
from dippi_llm.inference.sampling.post_strata import independent_labels


def unit_parts(
    design: Design, of_labels: Array, of_rows: Array | None = None
) -> tuple[Array, Array]:
    """Parts whose cross-product is the total's covariance, and the unit that each belongs to.

    The total adds `of_labels` over labeled rows and `of_rows` over all rows. Both are centred,
    and `of_rows` is overwritten. Units that add nothing may be left out. Those that lie outside
    a subset come last, as one unit for each stratum.
    """
    groups = design.balanced_groups if design.post_strata is None else design.post_strata
    if groups is not None:
        of_labels, group_means = _centred_in(groups, of_labels, design)
        if not design.corpus_is_target:
            expected = design.row_weights[:, None] * group_means[groups]
            of_rows = expected if of_rows is None else of_rows + expected
    counts = design.units_by_stratum
    if design.corpus_is_target or (of_rows is None and design.strata is None):
        # With the rows given, the only chance left is in which of them were labeled.
        factor = design.left_to_chance if design.corpus_is_target else counts / (counts - 1)
        parts = of_labels * np.sqrt(factor)[:, None]
        if design.clusters is not None:
            parts = sum_by(design.labeled_units, parts, design.labeled_unit_count)
        return parts, design.units_with_labels
    if of_rows is None:
        of_rows = np.zeros((design.size, of_labels.shape[1]))
    of_rows[design.labeled] += of_labels
    if design.clusters is not None:
        of_rows = sum_by(design.clusters, of_rows, design.unit_count)
    units = np.arange(design.unit_count)
    # Units count as drawn with replacement within strata.
    factors = np.sqrt(counts / (counts - 1))[:, None]
    if design.strata is None:
        of_rows *= factors
        return of_rows, units
    stratum = design.stratum_of_units
    means = sum_by(stratum, of_rows, len(counts)) / counts[:, None]
    parts = (of_rows - means[stratum]) * factors[stratum]
    if not np.any(design.units_outside):
        return parts, units
    outside = -means * factors * np.sqrt(design.units_outside).reshape(-1, 1)
    return np.vstack([parts, outside]), np.concatenate([units, len(units) + np.arange(len(counts))])


def _centred_in(groups: Array, of_labels: Array, design: Design) -> tuple[Array, Array]:
    """Where a group's weight is fixed, its mean adds no variance through labeling."""
    own, weights, count = groups[design.labeled], design.label_weights, groups.max() + 1
    totals = sum_by(own, of_labels, count)
    centred = of_labels - weights[:, None] * (totals / np.bincount(own, weights)[:, None])[own]
    lost = 1 / (independent_labels(groups, design)[own] - 1)
    if not design.corpus_is_target:
        # The noise in the group's mean comes back through the rows, as far as they are labeled.
        lost *= 1 - design.labeling_rates[design.labeled]
    means = totals / np.bincount(groups, design.row_weights)[:, None]
    return centred * np.sqrt(1 + lost)[:, None], means
