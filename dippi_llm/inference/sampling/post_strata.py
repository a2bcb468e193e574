"""Which groups of rows have labels enough to be represented by their own."""

import numpy as np

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.sampling.design import Design

_FEWEST_FOR_A_VARIANCE = 2
# Weights from a smaller count that came about by chance add more noise than they remove.
_FEWEST_BY_CHANCE = 5


def post_strata(groups: Array, design: Design, *, chances_follow_groups: bool) -> Array | None:
    """`groups` with the thin ones pooled, or None if that leaves only one.

    The rule reads the counts alone. It never tests whether the groups' rates differ.
    """
    counts = independent_labels(groups, design)
    stands = counts >= _FEWEST_FOR_A_VARIANCE
    if not chances_follow_groups and not stands.all():
        stands = counts >= _FEWEST_BY_CHANCE
    if not stands.any():
        return None
    codes = np.where(stands, np.cumsum(stands) - 1, stands.sum())
    if not stands.all() and independent_labels(codes[groups], design)[-1] < _FEWEST_FOR_A_VARIANCE:
        # The largest group changes least by taking in the rest.
        codes[~stands] = np.bincount(groups)[stands].argmax()
    return codes[groups] if codes.max() > 0 else None


def independent_labels(groups: Array, design: Design) -> Array:
    """Each group's labeled clusters; its labeled rows, if the group lies within one cluster."""
    count = int(groups.max()) + 1
    rows = np.bincount(groups[design.labeled], minlength=count)
    if design.clusters is None:
        return rows

    def clusters_among(members: Array | slice) -> Array:
        assert design.clusters is not None
        pairs = np.unique(groups[members] * design.unit_count + design.clusters[members])
        return np.bincount(pairs // design.unit_count, minlength=count)

    return np.where(clusters_among(slice(None)) == 1, rows, clusters_among(design.labeled))
