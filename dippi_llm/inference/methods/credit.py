"""How much of the precision is the LLM's, and how much the columns' and the text's."""

import numpy as np

from dippi_llm.inference.arrays import Array, sum_by
from dippi_llm.inference.learning.prediction import Prediction
from dippi_llm.inference.learning.targets import target_for
from dippi_llm.inference.sandwich import label_pulls


def forgone_covariances(prediction: Prediction, theta: Array) -> dict[str, Array]:
    """For each stage, what would be added to the covariance had learning stopped there.

    A prediction changes only the variance that comes from which rows were labeled, so the labeled
    rows are all that need be read. The last stage's is zero.
    """
    if not prediction.stages:
        return {}
    study = prediction.target.study
    design, alone = study.design, target_for(study.labeled_alone(), prediction.target.pilot)
    unseen = np.sqrt(1 - design.labeling_rates[design.labeled])[:, None]
    covariances = {}
    for name, values in prediction.stages.items():
        pulls = label_pulls(study, theta, alone.correction(values).values(theta))
        parts = sum_by(design.labeled_units, unseen * pulls, design.labeled_unit_count)
        covariances[name] = last = parts.T @ parts
    return {name: covariance - last for name, covariance in covariances.items()}
