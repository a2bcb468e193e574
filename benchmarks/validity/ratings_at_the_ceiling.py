"""Coverage of each SummEval system's mean consistency, which most raters put at the ceiling."""

from pathlib import Path

import numpy as np
import pandas as pd

import dippi_llm as dl
from benchmarks import common
from benchmarks.tasks import read_q

LABELS = 400


def run(file: Path, draws: int, seed: int) -> list[dict]:
    table = pd.read_csv(file).query("aspect == 'consistency'").reset_index(drop=True)
    q, rng, runs = read_q(table), np.random.default_rng(seed), []
    for _ in range(draws):
        data = common.keep_labels(table, rng.permutation(len(table)) < LABELS)
        runs.append(common.limits(dl.infer("y ~ 1", data, q, by="system", target="corpus")))
    coverage = common.scores(runs, table.groupby("system")["y"].mean().to_numpy())["coverage"]
    return [{"judge": file.stem, "coverage": coverage.mean(), "lowest": coverage.min()}]


def main() -> None:
    options = common.arguments(__doc__, draws=400, needs_data=True).parse_args()
    files = sorted(options.data.glob("summeval_*.csv"))
    table = common.in_parallel(run, [(file, options.draws, options.seed) for file in files])
    common.show(table, f"16 systems, {LABELS} labels")


if __name__ == "__main__":
    main()
