"""What a label is worth on whole corpora, beside ppi_py on the same draws.

Labels are drawn without replacement: with it, a learner that reads text would meet its own rows.
"""

import common  # isort: skip

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dippi_llm as dl

ROWS = 2500
PEER = "ppi_py PPI++"
_QUANTITIES = ("year", "age")


@dataclass(frozen=True)
class FieldTask:
    """A fully labeled corpus, whose own value of `term` is to be estimated."""

    name: str
    table: pd.DataFrame
    q: dl.Distributions
    formula: str
    term: str
    # The keywords `auxiliary` and `text`, as far as the corpus has them.
    side: dict[str, Any]
    # The regression as arrays, with `term` last in x, and Q's mean of y.
    x: np.ndarray
    y: np.ndarray
    guess: np.ndarray

    @property
    def truth(self) -> float:
        return float(np.linalg.lstsq(self.x, self.y)[0][-1])

    def draw(self, labels: int, rng: np.random.Generator) -> np.ndarray:
        """A mask of the rows to label."""
        return rng.permutation(len(self.table)) < labels


def read_corpus(file: Path) -> tuple[pd.DataFrame, dl.Distributions]:
    """A file's first rows, and their Q, over numbers or words as the labels are."""
    table = pd.read_csv(file, nrows=ROWS)
    columns = [name for name in table if name.startswith("p_")]
    support = pd.Index([name.removeprefix("p_") for name in columns])
    if pd.api.types.is_numeric_dtype(table["y"]):
        support = pd.to_numeric(support)
    return table, dl.Distributions.from_probabilities(table[columns].to_numpy(), support.tolist())


def read_field_tasks(folder: Path) -> list[FieldTask]:
    """The tasks of `folder`/field/tasks.csv."""
    rows = pd.read_csv(folder / "field" / "tasks.csv", dtype=str, keep_default_na=False)
    return [_read_task(folder / "field", row) for row in rows.to_dict("records")]


def _read_task(folder: Path, row: dict[str, str]) -> FieldTask:
    table, q = read_corpus(folder / row["file"])
    if row["class"]:
        chosen = row["class"] if q.support.dtype.kind == "U" else int(row["class"])
        outcome, y = f"I(y == {chosen!r})", table["y"] == chosen
        guess = q.probabilities @ (q.support == chosen)
    else:
        outcome, y, guess = "y", table["y"], q.mean()
    covariates = [row["covariate"]] if row["covariate"] else []
    auxiliary = [name for name in table if row["auxiliary"] and re.search(row["auxiliary"], name)]
    texts = [row["text"]] if row["text"] else []
    table = table[["y", *covariates, *auxiliary, *texts]].astype(
        {name: "category" for name in auxiliary if name not in _QUANTITIES}
    )
    side = {"auxiliary": auxiliary, "text": row["text"]}
    return FieldTask(
        name=row["task"],
        table=table,
        q=q,
        formula=f"{outcome} ~ {row['covariate'] or 1}",
        term=row["covariate"] or "Intercept",
        side={name: value for name, value in side.items() if value},
        x=np.column_stack([np.ones(len(table)), table[covariates].to_numpy(dtype=float)]),
        y=y.to_numpy(dtype=float),
        guess=guess,
    )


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
