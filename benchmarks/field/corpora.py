"""What a label is worth on whole corpora, beside ppi_py on the same draws.

Labels are drawn without replacement: with it, a learner that reads text would meet its own rows.
"""

from collections import defaultdict

import numpy as np
import pandas as pd

import dippi_llm as dl
from benchmarks import common
from benchmarks.tasks import FieldTask, read_field_tasks

PEER = "ppi_py PPI++"


def peer_limits(task: FieldTask, labeled: np.ndarray) -> tuple[float, float, float]:
    """PPI++ on Q's mean. ppi_py has no corpus target, so its interval is the population's."""
    import ppi_py

    x, y, guess = task.x, task.y[labeled], task.guess
    if x.shape[1] > 1:
        given = x[labeled], y, guess[labeled], x[~labeled], guess[~labeled]
        low, high = (limit[-1] for limit in ppi_py.ppi_ols_ci(*given, alpha=0.05))
    else:
        low, high = np.ravel(ppi_py.ppi_mean_ci(y, guess[labeled], guess[~labeled], alpha=0.05))
    return (low + high) / 2, low, high


def run(task: FieldTask, n: int, draws: int, seed: list[int]) -> list[dict]:
    rng, runs, refused = np.random.default_rng(seed), defaultdict(list), 0
    for _ in range(draws):
        labeled = task.draw(n, rng)
        data = common.keep_labels(task.table, labeled)
        try:
            from_q = everything = dl.infer(task.formula, data, task.q, target="corpus")
            if task.side:
                everything = dl.infer(task.formula, data, task.q, target="corpus", **task.side)
        except dl.InputError:
            refused += 1
            continue
        runs["dippi"].append(common.limits(everything, task.term))
        runs["dippi, Q alone"].append(common.limits(from_q, task.term))
        runs["labeled only"].append(common.limits(from_q.classical, task.term))
        runs[PEER].append(peer_limits(task, labeled))
    scores = {method: common.scores(limits, task.truth) for method, limits in runs.items()}
    return [
        {
            "n": n,
            "method": method,
            "task": task.name,
            "worth": scores["labeled only"]["mse"] / score["mse"],
            "against_peer": scores[PEER]["mse"] / score["mse"],
            "coverage": score["coverage"],
            "width": score["width"] / scores["labeled only"]["width"],
            "refused": refused,
        }
        for method, score in scores.items()
    ]


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    return table.groupby(["n", "method"]).agg(
        worth=("worth", common.geometric_mean),
        against_ppi_py=("against_peer", common.geometric_mean),
        lowest_against_ppi_py=("against_peer", "min"),
        coverage=("coverage", "mean"),
        lowest_coverage=("coverage", "min"),
        width=("width", common.geometric_mean),
        refused_draws=("refused", "sum"),
    )


def main() -> None:
    parser = common.arguments(__doc__, draws=1000, needs_data=True)
    parser.add_argument("--labels", type=int, nargs="+", default=[100, 300])
    options = parser.parse_args()
    jobs = [
        (task, n, options.draws, [options.seed, n, number])
        for n in options.labels
        for number, task in enumerate(read_field_tasks(options.data))
    ]
    table = common.in_parallel(run, jobs)
    for n, part in table[table["method"] != "labeled only"].groupby("n"):
        by_task = part.pivot(index="task", columns="method", values=["worth", "coverage"])
        common.show(by_task, f"{n} labels")
    common.show(summarise(table), "All tasks")


if __name__ == "__main__":
    main()
