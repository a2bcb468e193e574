"""Efficiency, coverage and width on real LLM output, beside two peers on the same draws."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import ppi_aipw
import ppi_py
from formulaic import model_matrix

import dippi_llm as dl
from benchmarks import common
from benchmarks.tasks import Task, read_tasks

UNLABELED = 3000
PEER = "ppi_py PPI++"


def peers(task: Task, x: np.ndarray, y: np.ndarray, guess: np.ndarray, term: int) -> dict:
    n = len(y)
    if x.shape[1] > 1:
        given = x[:n], y, guess[:n], x[n:], guess[n:]
        low, high = (limit[term] for limit in ppi_py.ppi_ols_ci(*given, alpha=0.05))
        return {PEER: ((low + high) / 2, low, high)}
    given = y, guess[:n], guess[n:]
    low, high = np.ravel(ppi_py.ppi_mean_ci(*given, alpha=0.05))
    aipw = ppi_aipw.mean_inference(*given, alpha=0.05)
    return {
        PEER: ((low + high) / 2, low, high),
        "ppi-aipw": (float(aipw.pointestimate), *np.ravel(aipw.ci)),
    }


def run(task: Task, n: int, draws: int, seed: list[int], methods: list[str]) -> list[dict]:
    rng = np.random.default_rng(seed)
    matrix = model_matrix(task.formula, task.table).rhs
    x, term, guess = matrix.to_numpy(), matrix.columns.get_loc(task.term), task.q.mean()
    runs, refused = defaultdict(list), 0
    for _ in range(draws):
        data, rows = common.draw(task.table, n + UNLABELED, rng)
        data = common.keep_labels(data, n)
        try:
            ours = {m: dl.infer(task.formula, data, task.q[rows], method=m) for m in methods}
        except dl.InputError:
            refused += 1
            continue
        found = {method: common.limits(result, task.term) for method, result in ours.items()}
        found["labeled only"] = common.limits(ours["dippi"].classical, task.term)
        found |= peers(task, x[rows], data["y"].to_numpy()[:n], guess[rows], term)
        for method, limits in found.items():
            runs[method].append(limits)
    scores = {method: common.scores(limits, task.truth) for method, limits in runs.items()}
    return [
        {
            "n": n,
            "method": method,
            "task": task.name,
            "efficiency": scores["labeled only"]["mse"] / score["mse"],
            "against_peer": scores[PEER]["mse"] / score["mse"],
            "coverage": score["coverage"],
            "width": score["width"] / scores["labeled only"]["width"],
            "absolute_width": score["width"],
            "refused": refused,
        }
        for method, score in scores.items()
    ]


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    return table.groupby(["n", "method"]).agg(
        efficiency=("efficiency", common.geometric_mean),
        lowest_efficiency=("efficiency", "min"),
        against_ppi_py=("against_peer", common.geometric_mean),
        coverage=("coverage", "mean"),
        lowest_coverage=("coverage", "min"),
        width=("width", common.geometric_mean),
        refused_draws=("refused", "sum"),
    )


def main() -> None:
    parser = common.arguments(__doc__, draws=1000, needs_data=True)
    parser.add_argument("--labels", type=int, nargs="+", default=[50, 100, 300])
    parser.add_argument("--also", nargs="*", default=[], help="more of our methods, such as reppi")
    parser.add_argument("--save", type=Path, help="a CSV file for each task's figures")
    options = parser.parse_args()
    jobs = [
        (task, n, options.draws, [options.seed, n, number], ["dippi", *options.also])
        for n in options.labels
        for number, task in enumerate(read_tasks(options.data))
    ]
    table = common.in_parallel(run, jobs)
    if options.save:
        table.to_csv(options.save, index=False)
    ours = table[table["method"] == "dippi"]
    common.show(ours.pivot(index="task", columns="n", values=["efficiency", "coverage"]), "dippi")
    common.show(summarise(table[table["method"] != "ppi-aipw"]), "All tasks")
    means = table["task"].isin(table.loc[table["method"] == "ppi-aipw", "task"])
    common.show(summarise(table[means]), "The means alone, since ppi-aipw has no regression")


if __name__ == "__main__":
    main()
