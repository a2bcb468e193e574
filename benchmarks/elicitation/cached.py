"""A rerun from the cache, beside another version of dippi_llm on the same cache.

    python -m benchmarks.elicitation.cached FOLDER_OF_THE_OTHER_VERSION [ROWS]

Filling the cache takes most of the time. No server runs during the reruns. It reads peak memory
from Linux's /proc.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.elicitation.server import served, texts
from dippi_llm import elicit_distributions

ROOT = Path(__file__).parents[2]
RERUN = """
import json, sys, time
from server import texts
from dippi_llm import elicit_distributions

count, url, cache = sys.argv[1:]
rows = texts(int(count))
start, cpu = time.perf_counter(), time.process_time()
q = elicit_distributions(rows, "star_rating", "benchmark", base_url=url, cache=cache)
print(json.dumps({
    "seconds": time.perf_counter() - start,
    "cpu": time.process_time() - cpu,
    "peak": int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 976_600,
    "requests": q.usage["requests"],
    "means": q.mean()[:: len(q) // 1000 + 1].tolist(),
}))
"""


def run(version: Path, *arguments: object) -> dict:
    paths = os.pathsep.join(map(str, (version.resolve(), Path(__file__).parent)))
    command = [sys.executable, "-P", "-c", RERUN, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths}))


def main(other: Path, count: int) -> None:
    with tempfile.TemporaryDirectory() as cache:
        with served() as url:
            elicit_distributions(
                texts(count), "star_rating", "benchmark", base_url=url, cache=cache
            )
        theirs, ours = (run(version, count, url, cache) for version in (other, ROOT))
    for name, rerun in (("other version", theirs), ("this version", ours)):
        print(
            f"{name}: {rerun['seconds']:.1f} s, {rerun['cpu']:.1f} s of CPU, peak "
            f"{rerun['peak']:.2f} GB, {rerun['requests']} requests"
        )
    gap = max(abs(a - b) for a, b in zip(theirs["means"], ours["means"], strict=True))
    print(
        f"ratio of CPU times: {theirs['cpu'] / ours['cpu']:.2f}; means differ by {gap:.1e} at most"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 1_000_000)
