"""The walk of the label tree against exhaustive scoring, on llama.cpp with the default model."""

import sys

import numpy as np
import pandas as pd

from dippi_llm import Prompt, elicit_distributions
from dippi_llm.elicit import demo_corpus
from tests.support.exhaustive import exhaustive_scores, llama_server


def main(count: int) -> None:
    # Any texts will do: the question is whether the sums are right, not whether the model is.
    snippets = pd.read_csv(demo_corpus()).query("category != 'plot'")["text"]
    rows = snippets.sample(count, random_state=0).tolist()
    for name in ("politeness", "wine_points"):
        prompt = Prompt.load(name)
        q = elicit_distributions(rows, prompt, "local", cache=False)
        with llama_server() as address:
            exact = np.array([exhaustive_scores(address, prompt, text) for text in rows])
        distance = np.abs(q.probabilities - exact).sum(axis=1) / 2
        print(
            f"{q.support[0]}-{q.support[-1]}: total variation {distance.mean():.4f} on average and "
            f"{distance.max():.4f} at most, {q.usage['requests'] / count:.1f} requests a row",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 25)
