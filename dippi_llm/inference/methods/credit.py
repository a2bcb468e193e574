"""How much of the precision is the LLM's, and how much the columns' and the text's."""

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.learning.prediction import Prediction
from dippi_llm.inference.methods.labeling_variance import labeling_covariance


def forgone_covariances(prediction: Prediction, theta: Array) -> dict[str, Array]:
    """For each stage, what would be added to the covariance had learning stopped there.

    A prediction changes only the variance that comes from which rows were labeled, so the labeled
    rows are all that need be read. The last stage's is zero.
    """
    covariances = [
        (1 + stage.overlap) * labeling_covariance(prediction.target, theta, stage.values)
        for stage in prediction.stages.values()
    ]
    return {
        name: covariance - covariances[-1]
        for name, covariance in zip(prediction.stages, covariances, strict=True)
    }
