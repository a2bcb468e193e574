"""The statistics. Nothing here imports `elicit` or touches a network."""

from dippi_llm.inference.api import infer
from dippi_llm.inference.families.custom import EstimatingEquation
from dippi_llm.inference.families.quantile import Quantile
from dippi_llm.inference.planning.budget import plan_labels
from dippi_llm.inference.planning.comparison import compare
from dippi_llm.inference.result import Result
from dippi_llm.inference.sampling.selection import select_for_labeling

__all__ = [
    "EstimatingEquation",
    "Quantile",
    "Result",
    "compare",
    "infer",
    "plan_labels",
    "select_for_labeling",
]
