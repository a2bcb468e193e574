"""What useless columns and texts cost, and whether copied texts shorten the intervals unduly."""

from dataclasses import replace

import numpy as np
import pandas as pd

import dippi_llm as dl
from benchmarks import common
from benchmarks.tasks import FieldTask, read_field_tasks

TASKS = ["stance-agrees", "misinformation", "acts-on-technology"]
NEAR_COPIES = 10


def noise(task: FieldTask, rng: np.random.Generator) -> FieldTask:
    """Ten numbers, ten categories of 2 to 50 levels, and the texts in another order."""
    size = len(task.table)
    columns = {f"number{k}": rng.normal(size=size) for k in range(10)}
    for k, levels in enumerate([2, 3, 5, 10, 50] * 2):
        columns[f"category{k}"] = pd.Categorical(rng.integers(levels, size=size))
    table = task.table.assign(**columns, text=rng.permutation(task.table["text"]))
    return replace(task, table=table, side={"auxiliary": [*columns], "text": "text"})


def copies(task: FieldTask, rng: np.random.Generator) -> FieldTask:
    """A third of the rows repeat others, with their label and Q."""
    size = len(task.table)
    kept = size - size // 3
    return _from_rows(task, np.concatenate([np.arange(kept), rng.integers(kept, size=size // 3)]))


def near_copies(task: FieldTask, rng: np.random.Generator) -> FieldTask:
    """Every row is one of ten versions of a text, each with a tenth of its words left out."""
    task = _from_rows(task, np.arange(len(task.table)) // NEAR_COPIES)
    texts = [" ".join(w for w in text.split() if rng.random() > 0.1) for text in task.table["text"]]
    return replace(task, table=task.table.assign(text=texts))


def _from_rows(task: FieldTask, rows: np.ndarray) -> FieldTask:
    table = task.table.iloc[rows].reset_index(drop=True)
    arrays = {name: getattr(task, name)[rows] for name in ("q", "x", "y", "guess")}
    return replace(task, table=table, side={"text": "text"}, **arrays)


CORPORA = {"noise": noise, "copies": copies, "near copies": near_copies}


def run(task: FieldTask, corpus: str, n: int, draws: int, seed: list[int]) -> list[dict]:
    rng = np.random.default_rng(seed)
    task = CORPORA[corpus](task, rng)
    runs, refused = [], 0
    for _ in range(draws):
        data = common.keep_labels(task.table, task.draw(n, rng))
        try:
            both = [
                dl.infer(task.formula, data, task.q, target="corpus", **side)
                for side in ({}, task.side)
            ]
        except dl.InputError:
            refused += 1
            continue
        runs.append([common.limits(result, task.term) for result in both])
    score = common.scores(runs, task.truth)
    return [
        {
            "n": n,
            "corpus": corpus,
            "task": task.name,
            "against_q_alone": score["mse"][0] / score["mse"][1],
            "coverage": score["coverage"][1],
            "coverage_q_alone": score["coverage"][0],
            "width": score["width"][1] / score["width"][0],
            "refused": refused,
        }
    ]


def main() -> None:
    parser = common.arguments(__doc__, draws=400, needs_data=True)
    parser.add_argument("--labels", type=int, nargs="+", default=[100])
    parser.add_argument("--tasks", nargs="+", default=TASKS, help="field tasks that have a text")
    parser.add_argument("--corpora", nargs="+", default=[*CORPORA], choices=CORPORA)
    options = parser.parse_args()
    jobs = [
        (task, corpus, n, options.draws, [options.seed, n, number])
        for n in options.labels
        for corpus in options.corpora
        for number, task in enumerate(read_field_tasks(options.data))
        if task.name in options.tasks
    ]
    table = common.in_parallel(run, jobs).set_index(["n", "corpus", "task"])
    common.show(table, "With the columns and texts, against Q alone on the same draws")


if __name__ == "__main__":
    main()
