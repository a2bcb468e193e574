"""From texts and a prompt to a predictive distribution for each row.

`api.py` is the way in, and `run.py` puts the parts together. The rest of the package imports
only the names below.
"""

from dippi_llm.elicit.api import (
    cached_entries,
    check_model,
    elicit_distributions,
    elicit_distributions_async,
    estimate_cost,
)
from dippi_llm.elicit.cache import Cache
from dippi_llm.elicit.check import ModelCheck
from dippi_llm.elicit.cost import CostEstimate
from dippi_llm.elicit.downloads import demo_corpus
from dippi_llm.elicit.options import ElicitOptions, RequestOptions
from dippi_llm.elicit.prompts import Prompt, as_prompt, as_toml, description_of, keys_of, taught

__all__ = [
    "Cache",
    "CostEstimate",
    "ElicitOptions",
    "ModelCheck",
    "Prompt",
    "RequestOptions",
    "as_prompt",
    "as_toml",
    "cached_entries",
    "check_model",
    "demo_corpus",
    "description_of",
    "elicit_distributions",
    "elicit_distributions_async",
    "estimate_cost",
    "keys_of",
    "taught",
]
