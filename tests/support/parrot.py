"""A model that repeats an example's label whenever it meets that text, and is biased otherwise."""

import re

import numpy as np
import pandas as pd

from dippi_llm import Prompt
from tests.support.server import completion, position

PROMPT = Prompt("Is this angry? <{text}>", {"no": 0, "yes": 1})


def parrot(body):
    """For `ChatServer(intercept=)`. A text ends in the probability that it is given otherwise."""
    *opening, last = (message["content"] for message in body["messages"])
    if not (stated := re.search(r" (0\.\d+)>", last)):
        return None
    shown = dict(zip(opening[::2], opening[1::2], strict=False)).get(last)
    yes = {"yes": 0.999, "no": 0.001}.get(shown, float(stated[1]))
    return completion(position("yes" if yes > 0.5 else "no", {"yes": yes, "no": 1 - yes}))


def corpus(size, texts, rng):
    """`size` rows that share so many `texts`, each with one label, and chances that follow it."""
    signal = rng.normal(size=texts)
    y = signal + rng.normal(size=texts) > 0.3
    stated = np.clip(1 / (1 + np.exp(-signal - 1)), 0.05, 0.95)
    table = pd.DataFrame(
        {"text": [f"text {n} {p:.2f}" for n, p in enumerate(stated)], "y": 1.0 * y}
    )
    table["chance"] = np.where(signal > 0, 2.0, 1.0)
    return table.iloc[rng.integers(texts, size=size)].reset_index(drop=True)
