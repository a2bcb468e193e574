"""CPU time and memory of the default method, beside ppi_py in the same run."""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import dippi_llm as dl
from benchmarks.measuring import in_fresh_process, peak_gigabytes

LABELS = 1000
FORMULA = "y ~ x0 + x1 + x2 + x3 + x4"


def study(size: int, labels: int, family: str) -> tuple[pd.DataFrame, dl.Distributions]:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(labels + size, 5))).add_prefix("x")
    trait = 0.5 * data["x0"].to_numpy() + rng.normal(size=len(data))
    y = trait + 0.5 * rng.normal(size=len(data))
    data["y"] = np.where(data.index < labels, y > 0 if family == "logistic" else y, np.nan)
    support = np.arange(-2, 3)
    p = softmax(-2 * (trait[:, None] - support) ** 2, axis=1)
    return data, dl.Distributions.from_probabilities(
        p, expit(2 * support) if family == "logistic" else support
    )


def best_time(call: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def ours(size: int, family: str) -> tuple[float, float]:
    """Seconds, and the whole process's peak memory in GB, data included."""
    data, q = study(size, LABELS, family)
    seconds = best_time(lambda: dl.infer(FORMULA, data, q, family=family), repeats=2)
    return seconds, peak_gigabytes()


def peer(size: int, family: str) -> float:
    import ppi_py

    warnings.simplefilter("ignore")
    data, q = study(size, LABELS, family)
    x = np.ascontiguousarray(data.drop(columns="y").assign(constant=1.0))
    given = (
        x[:LABELS],
        data["y"].to_numpy()[:LABELS],
        q.mean()[:LABELS],
        x[LABELS:],
        q.mean()[LABELS:],
    )
    interval = ppi_py.ppi_logistic_ci if family == "logistic" else ppi_py.ppi_ols_ci
    # The best of two leaves out the time that ppi_py takes to compile.
    return best_time(lambda: interval(*given), repeats=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100_000, 1_000_000, 10_000_000])
    sizes = parser.parse_args().sizes
    data, q = study(3000, 100, "linear")
    seconds = best_time(lambda: dl.infer("y ~ 1", data, q).conf_int(), repeats=30)
    print(f"A mean, n = 100, N = 3,000: {1000 * seconds:.1f} ms")
    for family in ("linear", "logistic"):
        for size in sizes:
            seconds, memory = in_fresh_process(ours, size, family)
            line = f"{family}, N = {size:,}: {seconds:.2f} s, {memory:.2f} GB"
            if size <= 1_000_000:
                theirs = in_fresh_process(peer, size, family)
                line += f"; ppi_py {theirs:.2f} s, ratio {seconds / theirs:.2f}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
