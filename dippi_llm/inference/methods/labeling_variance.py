"""The part of the variance that comes from which rows were labeled."""

from dataclasses import replace

import numpy as np

from dippi_llm.inference.arrays import Array, sum_by
from dippi_llm.inference.estimate import Estimate
from dippi_llm.inference.learning.prediction import Prediction
from dippi_llm.inference.learning.targets import Target
from dippi_llm.inference.sandwich import label_pulls


def labeling_covariance(target: Target, theta: Array, on_labeled: Array) -> Array:
    """What would vanish if every row were labeled, given the labeled rows' predictions."""
    study, design = target.study, target.study.design
    predicted = target.on_labeled_rows().correction(on_labeled).values(theta)
    unseen = np.sqrt(1 - design.labeling_rates[design.labeled])[:, None]
    pulls = unseen * label_pulls(study, theta, predicted)
    parts = sum_by(design.labeled_units, pulls, design.labeled_unit_count)
    return parts.T @ parts


def with_overlap(estimate: Estimate, prediction: Prediction) -> Estimate:
    """With the variance that labels add by predicting each other."""
    small, target = estimate.small_sample, prediction.target
    if not prediction.overlap or small is None:
        return estimate
    on_labeled = prediction.values[target.study.design.labeled]
    added = prediction.overlap * labeling_covariance(target, estimate.params, on_labeled)
    # The same labels carry it, so it is no steadier than the rest.
    influence = small.influence * np.sqrt(1 + np.diag(added) / small.variances)
    small = replace(small, cov=small.cov + added, influence=influence)
    return replace(estimate, cov=estimate.cov + added, small_sample=small)
