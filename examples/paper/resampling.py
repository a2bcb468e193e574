"""The paper's evaluation: draw many studies from a labeled table, and score each method."""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dippi_llm as dl

METHODS: dict[str, dict[str, Any]] = {
    "classical": {"method": "classical"},
    "ppi++ (mode)": {"method": "ppi++", "features": "mode"},
    "ppi++": {"method": "ppi++"},
    "reppi (mode)": {"method": "reppi", "features": "mode"},
    "reppi": {"method": "reppi"},
    "dippi-3fold": {"method": "dippi-3fold"},
    "dippi": {},
}


def arguments(
    description: str | None, *, uses_llm: bool, unlabeled: int = 2000
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("file", type=Path, help="a CSV file with the columns named above")
    parser.add_argument("--ratios", type=float, nargs="+", default=[0.1, 0.2, 0.3], help="n / N")
    parser.add_argument("--unlabeled", type=int, default=unlabeled, help="N")
    parser.add_argument("--draws", type=int, default=200)
    if uses_llm:
        parser.add_argument("--model", default="local")
        parser.add_argument("--base-url", help="the model's server")
        parser.add_argument("--rows", type=int, default=1000, help="how many texts to ask about")
    return parser.parse_args()


def distinct_texts(options: argparse.Namespace) -> pd.DataFrame:
    table = pd.read_csv(options.file).drop_duplicates("text")
    return table.sample(frac=1, random_state=0).head(options.rows)


def evaluate(
    formula: str,
    population: pd.DataFrame,
    q: dl.Distributions,
    terms: list[str],
    options: argparse.Namespace,
    **family: Any,
) -> pd.DataFrame:
    """Relative RMSE, mean width and coverage, with the whole table's estimate as the truth."""
    warnings.simplefilter("ignore", dl.DippiWarning)
    truth = dl.infer(formula, population, None, method="classical", **family).params[terms]
    rng, records = np.random.default_rng(0), defaultdict(list)
    for ratio in options.ratios:
        labels = round(ratio * options.unlabeled)
        for _ in range(options.draws):
            rows = rng.integers(len(population), size=labels + options.unlabeled)
            data = population.iloc[rows]
            data = data.assign(y=data["y"].where(np.arange(len(rows)) < labels))
            try:
                fits = {
                    name: dl.infer(formula, data, q[rows], **family, **method)
                    for name, method in METHODS.items()
                }
            except dl.InputError:
                # A rare class can be missing from a fold. The draw then counts for no method.
                continue
            for name, fit in fits.items():
                low, high = fit.conf_int().loc[terms].to_numpy().T
                error = np.mean((fit.params[terms] - truth) ** 2)
                covered = np.mean((low <= truth) & (truth <= high))
                records[labels, name].append([error, np.mean(high - low), covered])
    table = pd.DataFrame(
        [[*np.mean(runs, axis=0), len(runs)] for runs in records.values()],
        index=pd.MultiIndex.from_tuples(records, names=["labels", "method"]),
        columns=["relative RMSE", "width", "coverage", "draws"],
    )
    errors = table["relative RMSE"]
    table["relative RMSE"] = np.sqrt(errors / errors.groupby("labels").transform("first"))
    return table.round(3)
