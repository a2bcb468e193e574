"""A run with 20% mixed faults against a clean one, and a run under a rate limit."""

import tempfile
import time

import numpy as np

from benchmarks.elicitation.server import counts, served, texts
from dippi_llm import Distributions, elicit_distributions


def run(url: str, count: int, **keywords: object) -> tuple[Distributions, float]:
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        q = elicit_distributions(
            texts(count), "star_rating", "benchmark", base_url=url, cache=cache, **keywords
        )
        return q, time.perf_counter() - start


def mixed_faults(count: int = 10_000) -> None:
    with served(latency=0.2) as url:
        clean, clean_seconds = run(url, count, concurrency=256)
    with served(latency=0.2, fault_share=0.2) as url:
        faulty, seconds = run(url, count, concurrency=256, timeout=3)
        seen = counts(url)
    print(
        f"{seen['faults']:,} faults in {seen['requests']:,} requests: {faulty.failed.sum()} rows "
        f"failed, same Q: {np.array_equal(clean.probabilities, faulty.probabilities)}, "
        f"{seen['repeated']} successful requests repeated, {seconds:.0f} s against "
        f"{clean_seconds:.0f} s clean",
        flush=True,
    )


def rate_limit(concurrency: int, count: int = 3_000) -> None:
    with served(latency=0.2, rate_limit=100) as url:
        q, seconds = run(url, count, concurrency=concurrency)
        seen = counts(url)
    print(
        f"limit of 100 a second, concurrency {concurrency}: {count / seconds:.1f} rows/s, "
        f"{seen['refused'] / seen['requests']:.1%} refused, {q.failed.sum()} rows failed",
        flush=True,
    )


if __name__ == "__main__":
    mixed_faults()
    rate_limit(64)
    rate_limit(256)
