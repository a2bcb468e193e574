"""Two-way fixed effects on a million rows, beside pyfixest on the fully labeled table."""

import timeit

import numpy as np
import pandas as pd
import pyfixest

import dippi_llm as dl
from benchmarks import common

ROWS, UNITS, PERIODS = 1_000_000, 10_000, 100
FORMULA = "y ~ x + z | unit + period"


def main() -> None:
    common.use_one_thread()
    rng = np.random.default_rng(0)
    unit, period = rng.integers(UNITS, size=ROWS), rng.integers(PERIODS, size=ROWS)
    x, z, trait, noise = rng.normal(size=(4, ROWS))
    effects = rng.normal(size=UNITS)[unit] + rng.normal(size=PERIODS)[period]
    data = pd.DataFrame({"x": x + effects, "z": z, "unit": unit, "period": period})
    data["y"] = 0.5 * data["x"] + effects + trait + 0.5 * noise
    partly, q = common.keep_labels(data, 2000), dl.Distributions.from_points(trait)
    runs = {
        "pyfixest": lambda: pyfixest.feols(FORMULA, data, vcov={"CRV1": "unit"}).confint(),
        "every row labeled": lambda: dl.infer(FORMULA, data, q, clusters="unit").conf_int(),
        "2,000 labels": lambda: dl.infer(FORMULA, partly, q, clusters="unit").conf_int(),
    }
    seconds = pd.Series(
        {name: min(timeit.repeat(run, number=1, repeat=3)) for name, run in runs.items()}
    )
    table = pd.DataFrame({"seconds": seconds, "against pyfixest": seconds / seconds["pyfixest"]})
    common.show(table, f"{ROWS:,} rows, {UNITS:,} units and {PERIODS} periods")


if __name__ == "__main__":
    main()
