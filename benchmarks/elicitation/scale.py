"""Time and peak memory as distinct rows grow: asked of a server, and then read from the cache."""

import sys
import tempfile
import time
from pathlib import Path

from benchmarks.elicitation.server import counts, served, texts
from benchmarks.measuring import in_fresh_process, peak_gigabytes
from dippi_llm import elicit_distributions


def measure(name: str, count: int, url: str, cache: str) -> None:
    rows, requests_before = texts(count), counts(url)["requests"]
    start, cpu = time.perf_counter(), time.process_time()
    q = elicit_distributions(rows, "star_rating", "benchmark", base_url=url, cache=cache)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    assert not q.failed.any()
    print(
        f"{count:>9,} rows {name}: {seconds:6.1f} s, {1e6 * cpu / count:4.0f} µs of CPU a row, "
        f"peak {1000 * peak_gigabytes():,.0f} MB, "
        f"{counts(url)['requests'] - requests_before:,} requests, cache "
        f"{sum(file.stat().st_size for file in Path(cache).iterdir()) / 1e6:,.0f} MB",
        flush=True,
    )


def main(sizes: list[int]) -> None:
    for count in sizes:
        with served() as url, tempfile.TemporaryDirectory() as cache:
            for name in ("asked ", "cached"):
                in_fresh_process(measure, name, count, url, cache)


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [10_000, 100_000, 1_000_000])
