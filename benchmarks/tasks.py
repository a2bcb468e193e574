"""The real tasks in a data folder (benchmarks/README.md describes its files)."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import dippi_llm as dl

ROWS = 2500
_QUANTITIES = ("year", "age")


def read_q(table: pd.DataFrame) -> dl.Distributions:
    """From the columns `p_<label>`, over numbers if all their labels are."""
    columns = table.filter(regex="^p_")
    support = columns.columns.str.removeprefix("p_")
    with suppress(ValueError):
        support = pd.to_numeric(support)
    return dl.Distributions.from_probabilities(columns.to_numpy(), support.tolist())


@dataclass(frozen=True)
class Task:
    """A fully labeled table that stands in for a population."""

    name: str
    table: pd.DataFrame
    q: dl.Distributions
    formula: str
    term: str
    truth: float


def read_tasks(folder: Path) -> list[Task]:
    tasks = []
    for row in pd.read_csv(folder / "tasks.csv").itertuples():
        table = pd.read_csv(folder / row.file).query(row.query).reset_index(drop=True)
        truth = smf.ols(row.formula, table).fit().params[row.term]
        used = [name for name in table if name in row.formula.split()]
        tasks.append(Task(row.task, table[used], read_q(table), row.formula, row.term, truth))
    return tasks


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
    """A file's first rows, and their Q."""
    table = pd.read_csv(file, nrows=ROWS)
    return table, read_q(table)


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
