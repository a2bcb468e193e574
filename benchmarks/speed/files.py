"""`dippi infer` on a large, clean CSV file, against pandas.read_csv followed by `infer`.

python -m benchmarks.speed.files [--rows 1000000] [--repeats 3]

Each route runs in a process of its own, from start to printed result. Needs Linux or macOS.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

FORMULA = "stars ~ age + shop"
WITH_PANDAS = f"""
import sys, pandas as pd, dippi_llm as dl
data = pd.read_csv(sys.argv[1])
q = dl.Distributions.from_probabilities(data.filter(regex="^p_"), range(1, 6))
print(dl.infer({FORMULA!r}, data, q).tidy().to_json(orient="records"))
"""
WORDS = ["the", "dress", "fits,", "runs", "small.", "lovely", '"soft"', "fabric", "colour", "très"]


def write_reviews(path: Path, rows: int) -> None:
    """Made-up reviews of about 130 characters, with commas and quotation marks; 1,000 labeled."""
    rng = np.random.default_rng(0)
    tone = rng.normal(size=rows)
    stars = np.clip(np.round(3 + 1.2 * tone + 0.5 * rng.normal(size=rows)), 1, 5)
    phrases = [" ".join(words) for words in rng.choice(WORDS, (10_000, 20))]
    table = pd.DataFrame(
        {
            "id": np.arange(rows),
            "text": [f"Review {row}: {phrases[row % len(phrases)]}" for row in range(rows)],
            "stars": pd.array(np.where(rng.permutation(rows) < 1000, stars, np.nan), "Int64"),
            "age": rng.integers(18, 80, rows),
            "shop": rng.choice(["north", "south", "web"], rows),
        }
    )
    p = np.exp(-((3.2 + tone[:, None] - np.arange(1, 6)) ** 2))
    table[[f"p_{k}" for k in range(1, 6)]] = (p / p.sum(axis=1, keepdims=True)).round(6)
    table.to_csv(path, index=False)


def measure(arguments: list[str]) -> tuple[list[float], list[float]]:
    """Seconds, processor seconds and peak megabytes; and the estimates."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        printed = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    costs = [time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes]
    return costs, [row["estimate"] for row in json.loads(printed)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "reviews.csv"
        # Elsewhere, because a child starts with its parent's peak of memory.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_reviews, path, options.rows).result()
        print(f"{options.rows:,} rows, {path.stat().st_size / 1e6:.0f} MB")
        flags = ["--formula", FORMULA, "--probabilities", "p_", "--json"]
        routes = {
            "pandas.read_csv and infer": ["-c", WITH_PANDAS, str(path)],
            "dippi infer": ["-m", "dippi_llm", "infer", str(path), *flags],
        }
        runs = [[measure(route) for route in routes.values()] for _ in range(options.repeats)]
    np.testing.assert_allclose(runs[0][1][1], runs[0][0][1], atol=1e-8)
    costs = np.median([[cost for cost, _ in run] for run in runs], axis=0)
    table = pd.DataFrame(costs, index=list(routes), columns=["seconds", "processor", "peak MB"])
    table.loc["ratio"] = costs[1] / costs[0]
    print(table.round(2))


if __name__ == "__main__":
    main()
