"""The demo: the share of fresh film reviews, from 500 snippets of which 100 keep their verdict."""

from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.analysis import analyze
from dippi_llm.distributions import Distributions
from dippi_llm.elicit import demo_corpus

_SNIPPETS = 500
_LABELS = 100


def run_demo(model: str = "local", seed: int = 0, **elicitation: Any) -> str:
    """Run the demo and return its text. `seed` picks the rows that keep their verdict."""
    corpus = pd.read_csv(demo_corpus(), keep_default_na=False)
    reviews = corpus[corpus["category"].isin(["fresh", "rotten"])]
    # The snippets do not depend on the seed, so that another seed needs no new request.
    reviews = reviews.iloc[np.random.default_rng(0).permutation(len(reviews))[:_SNIPPETS]]
    fresh = (reviews["category"] == "fresh").astype(float)
    kept = np.random.default_rng([seed, 1]).permutation(_SNIPPETS) < _LABELS
    data = pd.DataFrame({"text": reviews["text"], "fresh": fresh.where(kept)})

    # The hidden verdicts give the true share in these very rows, so that is the target.
    result = analyze("fresh ~ 1", data, "film_verdict", model, target="corpus", **elicitation)
    q = result.q
    assert isinstance(q, Distributions)
    ours, alone = result.tidy().iloc[0], result.classical.tidy().iloc[0]
    naive = np.mean(q.mode()[~q.failed] > 0)
    shortening = 1 - (ours.conf_high - ours.conf_low) / (alone.conf_high - alone.conf_low)
    lines = [
        f"What share of these {_SNIPPETS} film reviews is fresh? We kept the critic's verdict on",
        f"{_LABELS} of them, drawn at random, and asked the LLM about all {_SNIPPETS}.",
        "",
        "                  estimate  95% interval",
        f"labeled only      {_with_interval(alone)}",
        f"DiPPI             {_with_interval(ours)}",
        f"trust the LLM     {naive:8.3f}",
        f"true value        {fresh.mean():8.3f}",
        "",
        f"DiPPI's interval is {abs(shortening):.0%} {'shorter' if shortening > 0 else 'longer'}: "
        f"{_LABELS} labels did the work of {ours.effective_n:.0f}.",
        f"{q.usage['requests']} requests were sent; elicitation failed on {result.n_failed} rows.",
    ]
    if model == "local":
        lines.append("This 135M model is for trying things out. For a strong one, pass --model.")
    return "\n".join(lines)


def _with_interval(row: pd.Series) -> str:
    return f"{row.estimate:8.3f}  [{row.conf_low:.3f}, {row.conf_high:.3f}]"
