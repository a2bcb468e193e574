"""Combining SummEval's three judges, and what ten useless Qs beside them cost."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import dippi_llm as dl
from benchmarks import common
from benchmarks.tasks import read_q

JUDGES = ["gpt4omini", "qwen72b", "r1qwen32b"]
ASPECTS = ["coherence", "consistency", "fluency", "relevance"]
LABELS, UNLABELED = 300, 3000


def run(folder: Path, aspect: str, draws: int, seed: list[int]) -> list[dict]:
    tables = {}
    for judge in JUDGES:
        table = pd.read_csv(folder / f"summeval_{judge}.csv")
        tables[judge] = table[table["aspect"] == aspect].sort_values(["doc", "system"])
    population = tables[JUDGES[0]][["y"]]
    qs = {judge: read_q(table) for judge, table in tables.items()}
    rng, runs = np.random.default_rng(seed), defaultdict(list)
    for _ in range(draws):
        data, rows = common.draw(population, LABELS + UNLABELED, rng)
        data = common.keep_labels(data, LABELS)
        judges = {judge: q[rows] for judge, q in qs.items()}
        noise = {
            f"noise {k}": dl.Distributions.from_probabilities(
                rng.dirichlet([0.3] * 5, len(rows)), range(1, 6)
            )
            for k in range(10)
        }
        for name, q in {**judges, "combined": judges, "with noise": judges | noise}.items():
            result = dl.infer("y ~ 1", data, q)
            runs[name].append(common.limits(result, "Intercept"))
        runs["labeled only"].append(common.limits(result.classical, "Intercept"))
    scores = {name: common.scores(limits, population["y"].mean()) for name, limits in runs.items()}
    gain = {name: scores["labeled only"]["mse"] / score["mse"] for name, score in scores.items()}
    record = {
        "aspect": aspect,
        "average judge": np.mean([gain[judge] for judge in JUDGES]),
        "best judge": max(gain[judge] for judge in JUDGES),
        "combined": gain["combined"],
        "with noise": gain["with noise"],
        "coverage": scores["combined"]["coverage"],
        "coverage with noise": scores["with noise"]["coverage"],
    }
    return [record]


def main() -> None:
    options = common.arguments(__doc__, draws=1000, needs_data=True).parse_args()
    jobs = [
        (options.data, name, options.draws, [options.seed, k]) for k, name in enumerate(ASPECTS)
    ]
    common.show(common.in_parallel(run, jobs).set_index("aspect"), "Efficiency and coverage")


if __name__ == "__main__":
    main()
