"""Labeling in rounds against labeling at random: worth, coverage and bias, and stopping at a width.

Each table is a pair of functions: one makes the records of a single draw, and one sums them up.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import dippi_llm as dl
from benchmarks import common
from benchmarks.random_studies import in_rounds
from benchmarks.tasks import FieldTask, Task, read_field_tasks, read_tasks

BATCH, LABELS_TO_MATCH = 20, 300
GOAL_DRAWS = 100
UNLABELED = 3000
# The labels alone cost nothing to simulate, so their yardstick can be all but exact.
YARDSTICK_DRAWS = 20_000


def on_corpus(task: FieldTask, rng: np.random.Generator) -> dl.Labeling:
    unlabeled, seed = task.table.drop(columns="y"), int(rng.integers(2**32))
    return dl.Labeling(
        task.formula, unlabeled, task.q, term=task.term, seed=seed, target="corpus", **task.side
    )


def errors(result: dl.Result, truth: pd.Series, aim: str, **known: object) -> Iterator[dict]:
    for term, (estimate, low, high) in zip(result.params.index, common.limits(result), strict=True):
        yield known | {
            "term": term,
            "aimed": term == aim,
            "error": estimate - truth[term],
            "covers": low <= truth[term] <= high,
            "width": high - low,
            "labels": result.n_labeled,
            "warned": bool(result.warnings),
        }


def corpus_values(task: FieldTask) -> pd.Series:
    terms = list(dict.fromkeys(["Intercept", task.term]))
    return pd.Series(np.linalg.lstsq(task.x, task.y)[0], terms)


def labels_alone(task: FieldTask, labels: int) -> float:
    """The MSE of least squares on uniform labels."""
    rng, size = np.random.default_rng(0), len(task.y)
    rows = np.array([rng.choice(size, labels, replace=False) for _ in range(YARDSTICK_DRAWS)])
    x, y = task.x[rows], task.y[rows, None]
    identified = np.linalg.matrix_rank(x.mT @ x) == x.shape[2]
    x, y = x[identified], y[identified]
    return np.mean((np.linalg.solve(x.mT @ x, x.mT @ y)[:, -1, 0] - task.truth) ** 2)


@cache
def field(folder: Path) -> list[FieldTask]:
    return read_field_tasks(folder)


@cache
def misled(folder: Path) -> list[FieldTask]:
    """On a tenth of the rows Q is sure of a wrong label. No other column gives that away."""
    tasks = []
    for task in field(folder):
        p, support = task.q.probabilities.copy(), task.q.support
        rng = np.random.default_rng(0)
        rows = rng.choice(len(p), len(p) // 10, replace=False)
        is_right = task.table["y"].to_numpy()[rows, None] == support
        wrong = np.where(is_right, -1, rng.random(is_right.shape)).argmax(axis=1)
        p[rows] = np.eye(len(support))[wrong] * 0.999 + 0.001 / len(support)
        tasks.append(replace(task, q=dl.Distributions.from_probabilities(p, support), side={}))
    return tasks


@cache
def populations(folder: Path) -> list[tuple[Task, pd.Series]]:
    tasks = read_tasks(folder)
    return [(task, smf.ols(task.formula, task.table).fit().params) for task in tasks]


@cache
def goal(folder: Path, number: int) -> float:
    """The mean width of the interval from the labels alone, with `LABELS_TO_MATCH` of them."""
    task, rng, widths = field(folder)[number], np.random.default_rng(0), []
    for _ in range(GOAL_DRAWS):
        data = common.keep_labels(task.table, task.draw(LABELS_TO_MATCH, rng))
        alone = dl.infer(task.formula, data, task.q, method="classical", target="corpus")
        widths.append(np.ptp(alone.conf_int().loc[task.term]))
    return float(np.mean(widths))


def corpus_draw(task: FieldTask, way: str, n: int, rng: np.random.Generator) -> list:
    if way == "rounds":
        result = in_rounds(on_corpus(task, rng), task.table["y"], n)
    else:
        data = common.keep_labels(task.table, task.draw(n, rng))
        result = dl.infer(task.formula, data, task.q, target="corpus", **task.side)
    return [*errors(result, corpus_values(task), task.term, task=task.name, way=way)]


def population_draw(
    task: Task, truth: pd.Series, way: str, n: int, rng: np.random.Generator
) -> list[dict]:
    data, rows = common.draw(task.table, n + UNLABELED, rng)
    q, known = task.q[rows], {"task": task.name}
    if way == "rounds":
        seed = int(rng.integers(2**32))
        labeling = dl.Labeling(task.formula, data.drop(columns="y"), q, term=task.term, seed=seed)
        return [*errors(in_rounds(labeling, data["y"], n), truth, task.term, way=way, **known)]
    result = dl.infer(task.formula, common.keep_labels(data, n), q)
    return [
        *errors(result, truth, task.term, way=way, **known),
        *errors(result.classical, truth, task.term, way="alone", **known),
    ]


def stopping_draw(task: FieldTask, width: float, rng: np.random.Generator) -> list:
    """As `dippi label` does: stop at the first short enough interval from enough labels."""
    labeling, foreseen = on_corpus(task, rng), np.nan
    while True:
        labeling.record(task.table["y"][labeling.draw(BATCH)])
        try:
            forecast = labeling.forecast(width)
        except dl.InputError:
            continue
        if forecast.more == 0:
            break
        if forecast.labels == 3 * BATCH:
            foreseen = forecast.labels + (forecast.more or np.nan)
    known = {"task": task.name, "way": "rounds", "foreseen": foreseen}
    return [*errors(labeling.result(), corpus_values(task), task.term, **known)]


def draws(table: str, folder: Path, number: int, way: str, n: int, seed: int, which: range) -> list:
    """The records of some draws. One that `infer` refuses leaves a record that says so."""
    records = []
    for draw in which:
        rng = np.random.default_rng([seed, n, number, draw])
        try:
            if table == "population":
                records += population_draw(*populations(folder)[number], way, n, rng)
            elif table == "stopping":
                records += stopping_draw(field(folder)[number], goal(folder, number), rng)
            else:
                records += corpus_draw(CORPORA[table](folder)[number], way, n, rng)
        except dl.InputError:
            records.append({"way": way, "refused": True})
    return records


CORPORA = {"field": field, "misled": misled, "stopping": field}


def report(table: str, folder: Path, n: int, records: pd.DataFrame) -> None:
    if "refused" in records:
        common.show(records.groupby("way")[["refused"]].count(), "Refused draws")
    scores = records.groupby(["way", "aimed", "task", "term"]).agg(
        draws=("error", "size"),
        mse=("error", lambda error: np.mean(error**2)),
        bias=("error", lambda error: error.mean() / error.std()),
        coverage=("covers", "mean"),
        width=("width", "mean"),
        implied=("width", lambda width: (width.median() / 3.92) ** 2),
        labels=("labels", "mean"),
        warned=("warned", "mean"),
    )
    scores = scores.astype(float)
    ours = scores.loc["rounds"].copy()
    if table == "stopping":
        ratios = (records["foreseen"] / records["labels"]).groupby(records["task"]).median()
        ours["foreseen"] = ours.index.get_level_values("task").map(ratios)
    else:
        ours["against_uniform"] = scores.loc["uniform", "mse"] / ours["mse"]
        ours["width"] /= scores.loc["uniform", "width"]
        ours["uniform_draws"] = scores.loc["uniform", "draws"]
    if table == "population":
        ours["worth"] = scores.loc["alone", "mse"] / ours["mse"]
    elif table != "stopping":
        alone = {(True, t.name, t.term): labels_alone(t, n) for t in CORPORA[table](folder)}
        yardstick = ours.index.map(lambda key: alone.get(key, np.nan))
        ours["worth"], ours["delivered"] = yardstick / ours["mse"], yardstick / ours["implied"]
        ours["uniform_delivered"] = yardstick / scores.loc["uniform", "implied"].reindex(ours.index)
        ours["uniform_coverage"] = scores.loc["uniform", "coverage"]
    for aimed, part in ours.drop(columns=["mse", "implied"]).groupby("aimed"):
        part = part.droplevel("aimed").dropna(axis=1, how="all")
        overall = part.agg(["mean", "min", "max"])
        ratios = part.columns.intersection(
            ["worth", "delivered", "uniform_delivered", "against_uniform", "width"]
        )
        overall.loc["mean", ratios] = part[ratios].agg(common.geometric_mean)
        common.show(part, f"{table}: terms {'' if aimed else 'not '}aimed at")
        common.show(overall, "Over tasks (geometric means for ratios)")


def main() -> None:
    parser = common.arguments(__doc__, draws=1000, needs_data=True)
    parser.add_argument("table", choices=[*CORPORA, "population"])
    parser.add_argument("--labels", type=int, default=100)
    options = parser.parse_args()
    table, folder, n = options.table, options.data, options.labels
    jobs = [
        (table, folder, number, way, n, options.seed, range(options.draws))
        for number in range(len(CORPORA.get(table, populations)(folder)))
        for way in (["rounds"] if table == "stopping" else ["rounds", "uniform"])
    ]
    report(table, folder, n, common.in_parallel(draws, jobs))


if __name__ == "__main__":
    main()
