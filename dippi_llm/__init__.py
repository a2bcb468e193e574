"""Valid confidence intervals from many texts, an LLM and a few human labels.

The names in `__all__` are the public surface. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dippi_llm.analysis import analyze
    from dippi_llm.distributions import Distributions
    from dippi_llm.elicit import (
        Cache,
        Prompt,
        check_model,
        elicit_distributions,
        elicit_distributions_async,
        estimate_cost,
    )
    from dippi_llm.errors import DippiError, DippiWarning, ElicitationError, InputError
    from dippi_llm.inference import (
        EstimatingEquation,
        Quantile,
        Result,
        compare,
        infer,
        plan_labels,
    )
    from dippi_llm.jobs import run
    from dippi_llm.labeling.labeling import Labeling
    from dippi_llm.labeling.selection import select_for_labeling
    from dippi_llm.report import results_table
    from dippi_llm.tables import read_table

__version__ = "0.3.0"

__all__ = [
    "Cache",
    "DippiError",
    "DippiWarning",
    "Distributions",
    "ElicitationError",
    "EstimatingEquation",
    "InputError",
    "Labeling",
    "Prompt",
    "Quantile",
    "Result",
    "analyze",
    "check_model",
    "compare",
    "elicit_distributions",
    "elicit_distributions_async",
    "estimate_cost",
    "infer",
    "plan_labels",
    "read_table",
    "results_table",
    "run",
    "select_for_labeling",
]

# Loaded on first use: `dippi --help` needs no pandas, and inference needs no openai.
_NAMES_BY_MODULE = {
    "analysis": "analyze",
    "distributions": "Distributions",
    "elicit": "Cache Prompt elicit_distributions elicit_distributions_async estimate_cost",
    "elicit.api": "check_model",
    "errors": "DippiError DippiWarning ElicitationError InputError",
    "inference": "EstimatingEquation Quantile Result compare infer plan_labels",
    "jobs": "run",
    "report": "results_table",
    "labeling.labeling": "Labeling",
    "labeling.selection": "select_for_labeling",
    "tables": "read_table",
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            return getattr(import_module(f"dippi_llm.{module}"), name)
    raise AttributeError(f"module 'dippi_llm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
