"""Coverage under survey designs, when the design is passed to `infer` and when it is ignored."""

from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import dippi_llm as dl
from benchmarks import common
from benchmarks.tasks import read_q
from benchmarks.validity import families

LABELS = 200


@cache
def population() -> tuple[pd.DataFrame, dl.Distributions]:
    table, qs = families.population()
    # The strata know something of the label that Q does not.
    hint = table["amount"] + np.random.default_rng(1).normal(size=len(table))
    stratum = np.digitize(hint, [-1, 0.5, 2])
    return pd.DataFrame({"y": table["amount"], "x": table["x1"], "stratum": stratum}), qs["biased"]


def informative_weights(rng: np.random.Generator, folder: Path) -> tuple:
    table, q = population()
    chance = np.where(table["y"] > 0.5, 3, 1) * 0.003
    rows = np.flatnonzero(rng.random(len(table)) < chance)
    data = common.keep_labels(table.iloc[rows].assign(w=1 / chance[rows]), LABELS)
    return data, q[rows], {"weights": "w"}


def unequal_labeling(rng: np.random.Generator, folder: Path) -> tuple:
    table, q = population()
    data, rows = common.draw(table, 2200, rng)
    data["p"] = np.array([0.05, 0.07, 0.12, 0.2])[data["stratum"]]
    return (
        common.keep_labels(data, rng.random(2200) < data["p"]),
        q[rows],
        {"label_probability": "p"},
    )


def strata(rng: np.random.Generator, folder: Path) -> tuple:
    """Equally many rows, and labels, from strata of unequal size."""
    table, q = population()
    members = table.groupby("stratum").indices
    rows = np.concatenate([rng.choice(member, 550) for member in members.values()])
    data = table.iloc[rows].assign(w=np.repeat([len(member) for member in members.values()], 550))
    data = common.keep_labels(data, np.arange(2200) % 550 < LABELS / 4)
    return data, q[rows], {"strata": "stratum", "weights": "w"}


def repeated_rows(rng: np.random.Generator, folder: Path) -> tuple:
    table, q = population()
    rows = np.repeat(rng.integers(len(table), size=600), 5)
    data = table.iloc[rows].assign(unit=np.arange(3000) // 5)
    return common.keep_labels(data, 500), q[rows], {"clusters": "unit"}


def everything(rng: np.random.Generator, folder: Path) -> tuple:
    """Strata, weights, clusters of five copies, and single rows labeled with unequal chances."""
    data, q, design = strata(rng, folder)
    rows = np.repeat(np.flatnonzero(np.arange(2200) % 550 < LABELS / 4), 5)
    data = data.iloc[rows].assign(unit=rows, p=np.where(data["y"].iloc[rows] > 0, 0.35, 0.15))
    data = common.keep_labels(data, rng.random(len(rows)) < data["p"])
    return data, q[rows], design | {"clusters": "unit", "label_probability": "p"}


@cache
def summeval(folder: Path) -> pd.DataFrame:
    table = pd.read_csv(folder / "summeval_qwen72b.csv").query("aspect == 'relevance'")
    return (
        table.sort_values(["doc", "system"]).reset_index(drop=True).rename(columns={"system": "x"})
    )


def articles(rng: np.random.Generator, folder: Path, whole: bool = True) -> tuple:
    """SummEval's 100 articles drawn with replacement, each with its 16 summaries."""
    rows = (16 * rng.integers(100, size=100)[:, None] + np.arange(16)).ravel()
    data = summeval(folder).iloc[rows].assign(doc=np.arange(1600) // 16)
    keep = 30 * 16 if whole else rng.permutation(1600) < 30 * 16
    return common.keep_labels(data, keep), read_q(data), {"clusters": "doc"}


def article_rows(rng: np.random.Generator, folder: Path) -> tuple:
    return articles(rng, folder, whole=False)


@cache
def corpus() -> tuple[pd.DataFrame, dl.Distributions]:
    return population()[0][:600], population()[1][:600]


def the_corpus(rng: np.random.Generator, folder: Path) -> tuple:
    table, q = corpus()
    return common.keep_labels(table, rng.permutation(600) < LABELS), q, {"target": "corpus"}


SAMPLERS = {
    "informative weights": informative_weights,
    "unequal labeling": unequal_labeling,
    "strata": strata,
    "each row five times": repeated_rows,
    "all four together": everything,
    "SummEval, 30 whole articles": articles,
    "SummEval, 480 single rows": article_rows,
    "the corpus as target": the_corpus,
}


def run(name: str, folder: Path, draws: int, seed: list[int]) -> list[dict]:
    whole = population()[0]
    if name.startswith("SummEval"):
        whole = summeval(folder)
    elif SAMPLERS[name] is the_corpus:
        whole = corpus()[0]
    truth = np.array([whole["y"].mean(), np.polyfit(whole["x"], whole["y"], 1)[0]])
    rng, runs = np.random.default_rng(seed), defaultdict(list)
    for number in range(draws):
        data, q, design = SAMPLERS[name](rng, folder)
        mean, slope = (dl.infer(formula, data, q, **design) for formula in ("y ~ 1", "y ~ x"))
        fits = {"dippi": (mean, slope), "labeled only": (mean.classical, slope.classical)}
        # A failure shows in far fewer draws than a success takes.
        if number % 4 == 0:
            fits["design ignored"] = dl.infer("y ~ 1", data, q), dl.infer("y ~ x", data, q)
        for method, (mean, slope) in fits.items():
            runs[method].append([common.limits(mean, "Intercept"), common.limits(slope, "x")])
    scores = {method: common.scores(limits, truth) for method, limits in runs.items()}
    return [
        {
            "design": name,
            "term": term,
            **{method: score["coverage"][column] for method, score in scores.items()},
            "width": scores["dippi"]["width"][column] / scores["labeled only"]["width"][column],
        }
        for column, term in enumerate(["mean", "slope"])
    ]


def main() -> None:
    options = common.arguments(__doc__, draws=1000, needs_data=True).parse_args()
    jobs = [
        (name, options.data, options.draws, [options.seed, k]) for k, name in enumerate(SAMPLERS)
    ]
    table = common.in_parallel(run, jobs).set_index(["design", "term"])
    common.show(table, "Coverage, and width against labeled only")


if __name__ == "__main__":
    main()
