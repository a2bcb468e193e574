"""What the statistical benchmarks share: drawing labels, scoring intervals, running draws."""

import argparse
import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import dippi_llm as dl

warnings.simplefilter("ignore", dl.DippiWarning)


def arguments(description: str, draws: int, needs_data: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    if needs_data:
        parser.add_argument("data", type=Path, help="the data folder (see benchmarks/README.md)")
    parser.add_argument("--draws", type=int, default=draws)
    parser.add_argument("--seed", type=int, default=0)
    return parser


def draw(table: pd.DataFrame, size: int, rng: np.random.Generator) -> tuple[pd.DataFrame, Any]:
    """Rows drawn with replacement, and their positions."""
    rows = rng.integers(len(table), size=size)
    return table.iloc[rows].reset_index(drop=True), rows


def keep_labels(data: pd.DataFrame, keep: Any, column: str = "y") -> pd.DataFrame:
    """Blank `column` except on the rows in a mask, or on the first `keep` rows."""
    mask = np.arange(len(data)) < keep if np.isscalar(keep) else np.asarray(keep)
    return data.assign(**{column: data[column].where(mask)})


def limits(result: dl.Result, term: str | slice = slice(None)) -> np.ndarray:
    """The estimate, lower limit and upper limit, along the last axis."""
    params = result.params
    rows = params.index.get_loc(term) if isinstance(term, str) else term
    return np.column_stack([params.to_numpy(), result.conf_int().to_numpy()])[rows]


def scores(runs: Any, truth: Any) -> dict[str, Any]:
    """Mean squared error, coverage and mean width, over a list of `limits`."""
    estimate, low, high = np.moveaxis(np.asarray(runs), -1, 0)
    return {
        "mse": np.mean((estimate - truth) ** 2, axis=0),
        "coverage": np.mean((low <= truth) & (truth <= high), axis=0),
        "width": np.mean(high - low, axis=0),
    }


def use_one_thread() -> None:
    """In the libraries that are loaded, and those to come. Parallel draws would fight otherwise."""
    threadpool_limits(1)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


def in_parallel(function: Callable[..., list[dict]], jobs: Iterable[tuple]) -> pd.DataFrame:
    """One table from the records that `function` returns for each job."""
    with ProcessPoolExecutor(initializer=use_one_thread) as pool:
        results = pool.map(function, *zip(*jobs, strict=True))
        return pd.DataFrame([record for records in results for record in records])


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


def show(table: pd.DataFrame, title: str) -> None:
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)
