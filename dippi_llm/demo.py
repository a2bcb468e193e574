"""The demos: the share of fresh film reviews in 500 snippets, from a few of their verdicts."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.analysis import analyze
from dippi_llm.asking import Asking
from dippi_llm.distributions import Distributions, with_provenance
from dippi_llm.elicit import demo_corpus
from dippi_llm.labeling.labeling import Labeling, record_behind
from dippi_llm.labeling.page.assignment import Assignment
from dippi_llm.labeling.page.questions import Choice
from dippi_llm.labeling.record import save_answers, saved_answers

_SNIPPETS = 500
_LABELS = 100
_INSTRUCTIONS = (
    "Each text is a snippet from a film review. If it is hard to tell, give your best "
    f"guess.\n\nThe study asks what share of {_SNIPPETS} reviews is fresh. An "
    "LLM has read them all, and your labels correct its mistakes."
)


def run_demo(model: str = "local", seed: int = 0, **elicitation: Any) -> str:
    """Run the demo and return its text. `seed` picks the rows that keep their verdict."""
    reviews = _reviews()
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
        lines.append("This small model is for trying things out. For a strong one, pass --model.")
    return "\n".join(lines)


def demo_labeling(
    record: Path, model: str = "local", **elicitation: Any
) -> tuple[Labeling, Assignment]:
    """The same snippets with no verdict at all, for the user to label."""
    data = _reviews()[["text"]].reset_index(drop=True)
    saved = saved_answers(record, str(model), data.index)
    qs = saved or Asking("film_verdict", model, **elicitation).distributions(data)
    (graded,) = qs.values()
    assert graded.probabilities is not None and graded.support is not None
    fresh = graded.probabilities @ (graded.support > 0)
    q = Distributions.from_probabilities(np.column_stack([1 - fresh, fresh]).clip(0, 1), [0, 1])
    q = with_provenance(q, made_from=graded.provenance)
    labeling = Labeling("fresh ~ 1", data, q, record, target="corpus", text="text")
    if not saved:
        save_answers(record_behind(labeling), str(model), qs)
    choices = [Choice("rotten (disliked it)", 0), Choice("fresh (liked it)", 1)]
    return labeling, Assignment(
        {"text": "text"}, choices, _INSTRUCTIONS, "Did the critic like the film?"
    )


def _reviews() -> pd.DataFrame:
    corpus = pd.read_csv(demo_corpus(), keep_default_na=False)
    reviews = corpus[corpus["category"].isin(["fresh", "rotten"])]
    # The snippets do not depend on the seed, so that another seed needs no new request.
    return reviews.iloc[np.random.default_rng(0).permutation(len(reviews))[:_SNIPPETS]]


def _with_interval(row: pd.Series) -> str:
    return f"{row.estimate:8.3f}  [{row.conf_low:.3f}, {row.conf_high:.3f}]"
