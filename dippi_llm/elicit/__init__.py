"""From texts and a prompt to a predictive distribution for each row.

A row passes the folders in the order in which they are listed: composing, connecting, probing,
requesting, sending, storing, tallying. `entry.py` is the way in.
"""

from dippi_llm.elicit.checkup import check_model
from dippi_llm.elicit.composing.prompt import Prompt, as_prompt
from dippi_llm.elicit.connecting.downloads import demo_corpus
from dippi_llm.elicit.entry import elicit_distributions, elicit_distributions_async, estimate_cost
from dippi_llm.elicit.storing.cache import Cache

__all__ = [
    "Cache",
    "Prompt",
    "as_prompt",
    "check_model",
    "demo_corpus",
    "elicit_distributions",
    "elicit_distributions_async",
    "estimate_cost",
]
