"""Choosing the rows to label against labeling at random, and `plan_labels`' forecasts."""

from collections import defaultdict

import numpy as np

import dippi_llm as dl
from benchmarks import common
from benchmarks.tasks import Task, read_tasks

UNLABELED = 3000
PILOT, PLANNED = 100, 300


def run(task: Task, n: int, draws: int, seed: list[int]) -> list[dict]:
    rng, runs, plan_ratios = np.random.default_rng(seed), defaultdict(list), []
    for number in range(draws):
        data, rows = common.draw(task.table, n + UNLABELED, rng)
        q = task.q[rows]
        uniform = dl.infer(task.formula, common.keep_labels(data, n), q)
        chosen = dl.select_for_labeling(
            q, n, formula=task.formula, data=data, term=task.term, seed=int(rng.integers(2**32))
        )
        sheet = common.keep_labels(data.join(chosen), chosen["selected"])
        selected = dl.infer(task.formula, sheet, q, label_probability="label_probability")
        for name, result in {
            "alone": uniform.classical,
            "uniform": uniform,
            "selected": selected,
        }.items():
            runs[name].append(common.limits(result, task.term))
        if n == PLANNED and number % 4 == 0:
            # Ask for the width that the pilot suggests at three times its size; then label as told.
            pilot = common.keep_labels(data, PILOT)
            goal = np.ptp(dl.infer(task.formula, pilot, q).conf_int().loc[task.term]) / np.sqrt(3)
            plan = dl.plan_labels(task.formula, pilot, q, width=goal, term=task.term)
            obtained = dl.infer(task.formula, common.keep_labels(data, plan.labels), q)
            plan_ratios.append(plan.width / np.ptp(obtained.conf_int().loc[task.term]))
    scores = {name: common.scores(limits, task.truth) for name, limits in runs.items()}
    errors = np.abs(np.array(plan_ratios) - 1)
    record = {
        "n": n,
        "task": task.name,
        "against_uniform": scores["uniform"]["mse"] / scores["selected"]["mse"],
        "against_labels_alone": scores["alone"]["mse"] / scores["selected"]["mse"],
        "width": scores["selected"]["width"] / scores["uniform"]["width"],
        "coverage": scores["selected"]["coverage"],
        "plan_ratio": np.median(plan_ratios) if plan_ratios else np.nan,
        "plan_error": np.median(errors) if plan_ratios else np.nan,
    }
    return [record]


def main() -> None:
    options = common.arguments(__doc__, draws=1000, needs_data=True).parse_args()
    jobs = [
        (task, n, options.draws, [options.seed, n, number])
        for n in (PILOT, PLANNED)
        for number, task in enumerate(read_tasks(options.data))
    ]
    table = common.in_parallel(run, jobs).set_index(["n", "task"])
    common.show(table, "Efficiency of the recommended selection; planned over obtained width")
    overall = {"geometric mean": common.geometric_mean, "lowest": "min", "highest": "max"}
    for name, function in overall.items():
        common.show(table.groupby("n").agg(function), name)


if __name__ == "__main__":
    main()
