"""How much of the precision is the LLM's, and how much the columns' and the text's."""

import numpy as np

from dippi_llm.inference.arrays import Array, sum_by
from dippi_llm.inference.learning.prediction import Prediction
from dippi_llm.inference.learning.targets import target_for
from dippi_llm.inference.sandwich import label_pulls
from dippi_llm.inference.study.study import Study


def forgone_covariances(prediction: Prediction, theta: Array) -> dict[str, Array]:
    """For each stage, what would be added to the covariance had learning stopped there.

    A prediction changes only the variance that comes from which rows were labeled, so the labeled
    rows are all that need be read. The last stage's is zero.
    """
    if not prediction.stages:
        return {}
    target = prediction.target
    alone = target_for(target.study.labeled_alone(), target.pilot)
    covariances = {}
    for name, stage in prediction.stages.items():
        predicted = alone.correction(stage.values).values(theta)
        last = (1 + stage.overlap) * labeling_covariance(target.study, theta, predicted)
        covariances[name] = last
    return {name: covariance - last for name, covariance in covariances.items()}


def labeling_covariance(study: Study, theta: Array, predicted: Array) -> Array:
    """The part of the covariance that would vanish if every row were labeled."""
    design = study.design
    unseen = np.sqrt(1 - design.labeling_rates[design.labeled])[:, None]
    pulls = unseen * label_pulls(study, theta, predicted)
    parts = sum_by(design.labeled_units, pulls, design.labeled_unit_count)
    return parts.T @ parts
