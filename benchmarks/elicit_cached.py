"""A rerun from the cache, beside another version of dippi_llm on the same cache.

    python benchmarks/elicit_cached.py FOLDER_OF_THE_OTHER_VERSION [ROWS]

The test server's replies are written straight into the cache, which takes a tenth of the time
of asking for them. No server runs during the reruns. It reads peak memory from Linux's /proc.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from elicit_server import reply, served, texts

from dippi_llm import Prompt, elicit_distributions
from dippi_llm.elicit.cache.replies import ReplyCache
from dippi_llm.elicit.cache.store import open_store
from dippi_llm.elicit.chat import Source, compact
from dippi_llm.elicit.items import Items
from dippi_llm.elicit.methods.base import Task

HERE = Path(__file__).parent
RERUN = """
import json, sys, time
from elicit_server import texts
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
    paths = os.pathsep.join(map(str, (version.resolve(), HERE.resolve())))
    command = [sys.executable, "-P", "-c", RERUN, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths}))


def fill(count: int, cache: str) -> str:
    """Returns the address under which the replies are filed."""
    with served() as url:
        elicit_distributions(texts(1), "star_rating", "benchmark", base_url=url, cache=cache)
    task = Task(Source(url, "benchmark"), Prompt.load("star_rating"), 20, {})
    store, items = open_store(cache), Items(texts(count), task.prompt, None, str)
    request = ReplyCache(store, task, "auto").saved_plan().build(task).first_request("")
    replies = [
        compact(json.loads(reply(n)), needs_logprobs=True) | {"time": 0} for n in range(1009)
    ]
    for start in range(0, count, 10_000):
        keys = request.keys_with(items.messages(start, start + 10_000))
        # Replies arrive a little out of turn.
        delays = np.arange(len(keys)) + np.random.default_rng(start).exponential(64, len(keys))
        with store.transaction():
            for key in np.array(keys)[delays.argsort()].tolist():
                store.add(key, replies[int(key[-6:], 16) % len(replies)])
    store.close()
    return url


def main(other: Path, count: int) -> None:
    with tempfile.TemporaryDirectory() as cache:
        url = fill(count, cache)
        theirs, ours = (run(version, count, url, cache) for version in (other, HERE.parent))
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
