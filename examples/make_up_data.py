"""Make up the three tables in docs/data, which the manual's examples read."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

FOLDER = Path(__file__).parents[1] / "docs" / "data"

VERDICTS = [
    ["is terrible.", "broke on the first day.", "is a waste of money."],
    ["is disappointing.", "looks cheaper than in the picture.", "is not what I hoped for."],
    ["is okay.", "does its job, no more.", "is fine for the price."],
    ["is good.", "works well.", "was a sound choice."],
    ["is wonderful.", "is the best I have owned.", "is a joy to use."],
]


def reviews(size=600):
    """Product reviews, of which a random 100 have their stars."""
    rng = np.random.default_rng(0)
    age = rng.integers(18, 80, size)
    opinion = np.clip(np.round(1 + age / 40 + rng.normal(size=size)), 0, 4).astype(int)
    products = rng.choice(["kettle", "lamp", "bag"], size)
    texts = [f"This {p} {rng.choice(VERDICTS[o])}" for p, o in zip(products, opinion, strict=True)]
    truth = pd.Series(np.clip(opinion + 1 + rng.choice([-1, 0, 0, 0, 1], size), 1, 5))
    stars = truth.where(rng.permutation(size) < 100).astype("Int64")
    return pd.DataFrame({"review": texts, "age": age, "stars": stars, "truth": truth})


def speeches(size=3000):
    """Speeches in state assemblies, of which a random 300 are labeled, with an LLM's answers."""
    rng = np.random.default_rng(0)
    state = rng.integers(40, size=size)
    table = pd.DataFrame(
        {
            "party": rng.choice(["Centre", "Left", "Right"], size),
            "age": rng.integers(30, 70, size),
            "state": state,
            "region": np.where(state % 2, "north", "south"),
            "weight": 1 + state % 2,
            "year": np.sort(rng.integers(2016, 2022, size)),
            "words": rng.integers(200, 2000, size),
        }
    )
    table["reform"] = 1 * ((state < 20) & (table["year"] >= 2019))
    anger = (table["age"] - 90) / 35 + 0.8 * (table["party"] != "Centre") + 0.6 * table["reform"]
    anger += rng.logistic(size=size)
    topics = np.array(["economy", "health", "migration"])
    topic = np.where(rng.random(size) < 0.25 * (anger > 0), 2, rng.integers(3, size=size))
    is_sarcastic = (anger > 0) & (rng.random(size) < 0.2)
    opening = np.where(is_sarcastic, "Oh, how splendid. ", "")
    table.insert(0, "speech", opening + "I rise to speak of " + topics[topic] + ".")

    labels = pd.DataFrame({"hostile": 1 * (anger > 0), "topic": topics[topic]})
    labels["tone"] = np.digitize(anger, [0, 1.5]) + 1
    labels["insults"] = rng.poisson(table["words"] * (1 + 4 * (anger > 0)) / 900)
    for coder in ("first", "second", "third"):
        labels[coder] = labels["hostile"] ^ (rng.random(size) < 0.05)
    table = table.join(labels.convert_dtypes()[rng.permutation(size) < 300])
    table["truth"] = labels["hostile"]

    # The LLM sees hostility too readily, and is unsure of sarcasm.
    seen = np.where(is_sarcastic, 0, anger) + 0.6
    table["llm_hostile"] = expit(2 * (seen + rng.normal(0, 0.5, size))).round(3)
    table["llm_draft"] = expit(seen + rng.normal(0, 2.5, size)).round(3)
    table["llm_topic"] = np.where(rng.random(size) < 0.85, topics[topic], rng.choice(topics, size))
    return table


def pairs(size=1500):
    """Comparisons of two chatbots' answers, of which a random 300 have a human verdict."""
    rng = np.random.default_rng(0)
    names, quality = np.array(["atlas", "birch", "cedar"]), np.array([0.7, 0.5, -0.3])
    a, b = np.array([rng.choice(3, 2, replace=False) for _ in range(size)]).T
    lead = quality[a] - quality[b] + rng.logistic(0, 0.7, size)
    verdicts = np.array(["b", "tie", "a"])
    winner = pd.Series(verdicts[np.digitize(lead, [-0.3, 0.3])]).where(rng.permutation(size) < 300)
    judge = verdicts[np.digitize(lead + rng.normal(0, 0.5, size), [-0.3, 0.3])]
    return pd.DataFrame({"model_a": names[a], "model_b": names[b], "winner": winner, "llm": judge})


if __name__ == "__main__":
    for name, table in {"reviews": reviews(), "speeches": speeches(), "pairs": pairs()}.items():
        table.to_csv(FOLDER / f"{name}.csv", index=False, lineterminator="\n")
