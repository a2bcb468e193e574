"""The statistics. Nothing here imports `elicit` or touches a network."""

from dippi_llm.families.custom import EstimatingEquation
from dippi_llm.families.quantile import Quantile
from dippi_llm.inference.api import infer
from dippi_llm.inference.planning import compare, comparison, plan, plan_labels
from dippi_llm.inference.result import Result

__all__ = [
    "EstimatingEquation",
    "Quantile",
    "Result",
    "compare",
    "comparison",
    "infer",
    "plan",
    "plan_labels",
]
