"""A prompt revised half way, and a second wave in which the LLM has drifted.

Each revised Q equals the label on the first rows. Elsewhere it is the task's own Q. The first Q is
that too ("no better"), or is weakened by giving half of the rows another row's answer ("better").
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import dippi_llm as dl
from benchmarks.common import arguments, geometric_mean, limits, scores, show
from benchmarks.tasks import FieldTask, read_field_tasks

LABELS = 80
TASKS = "stance-agrees stance-affirming misinformation acts-on-law news-on-sport relevance"
CASES = ("better", "no better", "wave")
NEW_WAVE = (40, 80)


def binary(p: np.ndarray) -> dl.Distributions:
    return dl.Distributions.from_probabilities(np.column_stack([1 - p, p]).clip(0, 1), [0, 1])


def begin(task: FieldTask, p: np.ndarray, seed: int) -> dl.Labeling:
    formula = "y ~ " + task.formula.split("~")[1]
    table = task.table.drop(columns="y")
    return dl.Labeling(formula, table, binary(p), term=task.term, seed=seed, target="corpus")


def label(labeling: dl.Labeling, y: np.ndarray, count: int) -> pd.Index:
    rows = labeling.draw(count)
    labeling.record(pd.Series(y[rows], rows))
    return rows


def revised(task: FieldTask, first: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """Both labelings draw the same first rows."""
    kept, changed = begin(task, first, seed), begin(task, first, seed)
    label(kept, task.y, LABELS)
    rows = label(changed, task.y, LABELS)
    second = task.guess.copy()
    second[rows] = task.y[rows]
    changed.revise(binary(second))
    for labeling in (kept, changed):
        label(labeling, task.y, LABELS)
    return {
        "never": limits(kept.result(), task.term),
        "revised": limits(changed.result(), task.term),
        "early errors": np.mean((first[rows] - task.y[rows]) ** 2),
    }


def revising(
    task: FieldTask, draws: int, seed: int, cases: list[str]
) -> dict[str, dict[str, float]]:
    rng, size, found = np.random.default_rng(seed), len(task.y), {}
    weak = np.where(rng.random(size) < 0.5, rng.permutation(task.guess), task.guess)
    seeds = range(seed * draws, (seed + 1) * draws)
    afresh = []
    for own in seeds:
        label(labeling := begin(task, task.guess, own), task.y, LABELS)
        afresh.append(limits(labeling.result(), task.term))
    for case in cases:
        first = weak if case == "better" else task.guess
        runs = [revised(task, first, own) for own in seeds]
        never, changed, errors = (np.array([run[key] for run in runs]) for key in runs[0])
        is_bad = errors > np.median(errors)
        ours, kept, anew, if_bad = (
            scores(one, task.truth)
            for one in (changed, never, afresh, np.where(is_bad[:, None], changed, never))
        )
        found[case] = {
            "covers": ours["coverage"],
            "if bad": if_bad["coverage"],
            "never covers": kept["coverage"],
            "mse / never": ours["mse"] / kept["mse"],
            "mse / afresh": ours["mse"] / anew["mse"],
            "width² / never": (ours["width"] / kept["width"]) ** 2,
            "width² / afresh": (ours["width"] / anew["width"]) ** 2,
        }
    return found


def growing(task: FieldTask, draws: int, seed: int) -> dict[int, dict[str, float]]:
    """The later half of the rows is a second wave, in which the LLM's odds have tripled.

    Both studies also learn from the task's columns and text, as `dippi label` does.
    """
    half, y, p = len(task.y) // 2, task.y, task.guess.copy()
    p[half:] = 3 * p[half:] / (1 + 2 * p[half:])
    table = task.table.drop(columns="y").assign(wave=np.where(np.arange(len(y)) < half, "a", "b"))
    truths = {"wave": y[half:].mean(), "change": y[half:].mean() - y[:half].mean()}
    runs: dict[tuple[int, str], list] = {(n, k): [] for n in NEW_WAVE for k in (*truths, "new")}
    for own in range(seed * draws, (seed + 1) * draws):
        options = {"seed": own, "target": "corpus", **task.side}
        grown = dl.Labeling("y ~ 1", table[:half], binary(p[:half]), by="wave", **options)
        label(grown, y, 2 * LABELS)
        grown.extend(table[half:], binary(p[half:]))
        new = dl.Labeling("y ~ 1", table[half:], binary(p[half:]), **options)
        for total, count in zip(NEW_WAVE, np.diff([0, *NEW_WAVE]), strict=True):
            for labeling in (grown, new):
                label(labeling, y, count)
            result = grown.result()
            runs[total, "wave"].append(limits(result)[1])
            runs[total, "change"].append(limits(result.contrast([-1, 1]))[0])
            runs[total, "new"].append(limits(new.result())[0])
    found = {}
    for total in NEW_WAVE:
        wave, change = (scores(runs[total, key], truth) for key, truth in truths.items())
        new = scores(runs[total, "new"], truths["wave"])
        found[total] = {
            "wave covers": wave["coverage"],
            "change covers": change["coverage"],
            "mse / new study": wave["mse"] / new["mse"],
            "width² / new study": (wave["width"] / new["width"]) ** 2,
        }
    return found


def main() -> None:
    parser = arguments(__doc__, draws=1000, needs_data=True)
    parser.add_argument("--tasks", nargs="+", default=TASKS.split(), help="with two classes")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--q-alone", action="store_true", help="waves without columns and text")
    given = parser.parse_args()
    tasks = [task for task in read_field_tasks(given.data) if task.name in given.tasks]
    tasks = [replace(task, side={}) for task in tasks] if given.q_alone else tasks
    cases = [case for case in given.cases if case != "wave"]
    runs = {"revising": (partial(revising, cases=cases), tasks)} if cases else {}
    if "wave" in given.cases:
        runs["growing"] = growing, [task for task in tasks if task.term == "Intercept"]
    for title, (run, own) in runs.items():
        found = {task.name: pd.DataFrame(run(task, given.draws, given.seed)).T for task in own}
        for case, table in pd.concat(found).groupby(level=1):
            table = table.droplevel(1)
            table.loc["mean"] = [
                geometric_mean(values) if "/" in name else values.mean()
                for name, values in table.items()
            ]
            show(table, f"{title}: {case}, {given.draws} draws")


if __name__ == "__main__":
    main()
