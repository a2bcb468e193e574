"""CPU time and memory of studies with many subgroups, systems or classes, and with a tenth."""

import argparse
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import dippi_llm as dl
from benchmarks.measuring import in_fresh_process, peak_gigabytes

Work = Callable[[], object]


def ratings(groups: int, rows: int, labels: int) -> tuple[pd.DataFrame, dl.Distributions]:
    rng = np.random.default_rng(0)
    group, x = np.arange(rows) % groups, rng.normal(size=rows)
    tone = rng.normal(size=groups)[group] / 3 + 0.3 * x + rng.normal(size=rows)
    stars = (3 + tone + 0.5 * rng.normal(size=rows)).round().clip(1, 5)
    y = np.where(np.arange(rows) < labels, stars, np.nan)
    p = softmax(-2 * (3.3 + tone[:, None] - np.arange(1, 6)) ** 2, axis=1)
    data = pd.DataFrame({"y": y, "x": x, "g": group, "site": rng.integers(500, size=rows)})
    return data, dl.Distributions.from_probabilities(p, range(1, 6))


def topics(classes: int) -> tuple[pd.DataFrame, dl.Distributions]:
    rng, rows = np.random.default_rng(0), 10_000
    names, true = np.array([f"topic {k}" for k in range(classes)]), np.arange(rows) % classes
    said = np.where(rng.random(rows) < 0.8, true, rng.integers(classes, size=rows))
    data = pd.DataFrame({"y": pd.Series(names[true[:2000]]), "x": pd.Series(rng.normal(size=rows))})
    p = 0.9 * np.eye(classes)[said] + 0.1 / classes
    return data, dl.Distributions.from_probabilities(p, names)


def means(groups: int) -> Work:
    """Subgroups of a million rows, with 10,000 labels: the means and their summary."""
    data, q = ratings(groups, 1_000_000, 10_000)
    return lambda: dl.infer("y ~ 1", data, q, by="g").summary()


def slopes(groups: int) -> Work:
    """Subgroups of 100,000 rows in 500 clusters, with 4,000 labels: marginal effects."""
    data, q = ratings(groups, 100_000, 4000)
    return lambda: dl.infer("y ~ x", data, q, by="g", clusters="site").marginal_effects().summary()


def differences(groups: int) -> Work:
    """Subgroups of 100,000 rows, with 4,000 labels: all differences of their means."""
    data, q = ratings(groups, 100_000, 4000)
    return lambda: dl.infer("y ~ 1", data, q, by="g").differences().tidy()


def ranks(systems: int) -> Work:
    """Systems in 30,000 comparisons, with 6,000 labels: the report, with its ranks."""
    rng, rows = np.random.default_rng(0), 30_000
    strength, a = rng.normal(size=systems) / 3, rng.integers(systems, size=rows)
    b = (a + rng.integers(1, systems, rows)) % systems
    lead = strength[a] - strength[b] + rng.logistic(size=rows)
    data = pd.DataFrame({"a": a, "b": b}).map("model {}".format)
    data["won"] = np.where(np.arange(rows) < 6000, lead > 0, np.nan)
    p = expit(lead + rng.normal(size=rows))
    q = dl.Distributions.from_probabilities(np.column_stack([1 - p, p]), [0, 1])
    return lambda: dl.infer("won ~ a + b", data, q, family="bradley-terry").to_html()


def shares(classes: int) -> Work:
    """Classes in 10,000 rows, with 2,000 labels: the shares' report, with its validation table."""
    data, q = topics(classes)
    return lambda: dl.infer("y ~ 1", data, q).to_html()


def draw(classes: int) -> Work:
    """The same classes: a further draw."""
    data, q = topics(classes)
    labeled = data["y"].notna()
    return lambda: dl.select_for_labeling(q, 50, formula="y ~ 1", data=data, labeled=labeled)


def multinomial(classes: int) -> Work:
    """The same classes: a multinomial regression's marginal effects."""
    data, q = topics(classes)
    return lambda: dl.infer("y ~ x", data, q, family="multinomial").marginal_effects().summary()


def codes(count: int) -> Work:
    """Codes with a Q each, in 10,000 rows with 1,000 labels: the report."""
    rng, names = np.random.default_rng(0), [f"c{k}" for k in range(count)]
    p = rng.beta(0.1, 0.9, (10_000, count)).clip(1e-4, 1 - 1e-4)
    data = pd.DataFrame(1.0 * (rng.random(p.shape) < p), columns=names)
    data.iloc[1000:] = np.nan
    qs = {
        name: dl.Distributions.from_probabilities(np.column_stack([1 - own, own]), [0, 1])
        for name, own in zip(names, p.T, strict=True)
    }
    return lambda: dl.infer(" + ".join(names) + " ~ 1", data, qs, family="shares").to_html()


SIZES = {means: 1000, slopes: 200, differences: 200, ranks: 300}
SIZES |= dict.fromkeys([shares, draw, multinomial, codes], 200)


def measure(job: Callable[[int], Work], size: int) -> tuple[float, float]:
    """Seconds, and the whole process's peak memory in GB, data included."""
    warnings.simplefilter("ignore")
    dl.infer("y ~ 1", *ratings(1, 1000, 100)).to_html()  # So that imports are not timed.
    work, start = job(size), time.process_time()
    work()
    return time.process_time() - start, peak_gigabytes()


def main() -> None:
    parser, jobs = argparse.ArgumentParser(description=__doc__), {j.__name__: j for j in SIZES}
    parser.add_argument("--jobs", nargs="+", choices=jobs, default=jobs)
    for job in map(jobs.get, parser.parse_args().jobs):
        sizes = SIZES[job] // 10, SIZES[job]
        (few, _), (many, memory) = (in_fresh_process(measure, job, size) for size in sizes)
        print(
            f"{job.__name__}: {sizes[0]} in {few:.1f} s; {sizes[1]:,} in {many:.1f} s "
            f"({many / few:.1f} times) and {memory:.2f} GB",
            flush=True,
        )


if __name__ == "__main__":
    main()
