"""The shares of 21 topics from Q alone, beside ppi_py on the same draws."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import ppi_py

import dippi_llm as dl
from benchmarks import common
from benchmarks.tasks import read_corpus


def run(file: Path, n: int, draws: int, seed: list[int]) -> list[dict]:
    table, q = read_corpus(file)
    table, terms = table[["y"]], [str(label) for label in q.support]
    y = (table["y"].to_numpy()[:, None] == q.support).astype(float)
    rng, runs = np.random.default_rng(seed), defaultdict(list)
    for _ in range(draws):
        labeled = rng.permutation(len(table)) < n
        data = common.keep_labels(table, labeled)
        result = dl.infer("y ~ 1", data, q, family="shares", target="corpus")
        order = [result.params.index.get_loc(term) for term in terms]
        runs["dippi"].append(common.limits(result)[order])
        runs["labeled only"].append(common.limits(result.classical)[order])
        given = y[labeled], q.probabilities[labeled], q.probabilities[~labeled]
        low, high = ppi_py.ppi_mean_ci(*given, alpha=0.05)
        runs["ppi_py PPI++"].append(np.column_stack([(low + high) / 2, low, high]))
    scores = {method: common.scores(limits, y.mean(axis=0)) for method, limits in runs.items()}
    return [
        {
            "n": n,
            "method": method,
            "worth": scores["labeled only"]["mse"].sum() / score["mse"].sum(),
            "coverage": score["coverage"].mean(),
            "lowest_coverage": score["coverage"].min(),
            "width": score["width"].sum() / scores["labeled only"]["width"].sum(),
        }
        for method, score in scores.items()
    ]


def main() -> None:
    parser = common.arguments(__doc__, draws=1000, needs_data=True)
    parser.add_argument("--labels", type=int, nargs="+", default=[100, 300])
    options = parser.parse_args()
    file = options.data / "field" / "cap_uk_acts.csv"
    jobs = [(file, n, options.draws, [options.seed, n]) for n in options.labels]
    common.show(common.in_parallel(run, jobs).set_index(["n", "method"]), "Worth by summed MSE")


if __name__ == "__main__":
    main()
