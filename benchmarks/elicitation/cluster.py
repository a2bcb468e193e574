"""The embedded model on one worker and on two; a killed worker; and the coordinator's own limit.

python -m benchmarks.elicitation.cluster [ROWS]
"""

import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from multiprocessing import get_context

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks.elicitation.server import served, texts
from dippi_llm import Distributions, elicit_distributions
from dippi_llm.elicit import demo_corpus


@contextmanager
def cluster(workers: int, threads: int = 1) -> Iterator[Client]:
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=threads, **settings) as local,
        Client(local) as client,
    ):
        client.run(lambda: bool(import_module("dippi_llm.elicit.transport.cluster_worker")))
        yield client


def ask(rows: list[str], **keywords: object) -> tuple[Distributions, float]:
    """Q and the rows a second, with the loading of the model and the probe included."""
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        q = elicit_distributions(rows, "film_verdict", "local", cache=cache, **keywords)
        return q, len(rows) / (time.perf_counter() - start)


def on_one_thread(rows: list[str]) -> float:
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"
    ask(rows[:1])
    return ask(rows)[1]


def without_dask(rows: list[str]) -> float:
    """What two processes that share nothing gain over one: the most that this machine allows."""
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        one = pool.submit(on_one_thread, rows).result()
        return sum(pool.map(on_one_thread, [rows] * 2)) / one


def embedded_model(count: int) -> float:
    """Returns one worker's rows a second."""
    snippets = pd.read_csv(demo_corpus()).query("category != 'plot'")["text"].drop_duplicates()
    rows = snippets.sample(count, random_state=0).tolist()
    alone, _ = ask(rows)

    def gap(q: Distributions) -> str:
        return f"Q within {np.abs(q.probabilities - alone.probabilities[: len(q)]).max():.1e}"

    rates = []
    for workers in (1, 2):
        with cluster(workers) as client:
            q, rate = ask(rows, cluster=client)
            rates.append(rate)
            print(f"{workers} × 1 thread: {rate:.2f} rows/s, {gap(q)} of one process's", flush=True)
            if workers == 2:
                victim = min(client.run(os.getpid).values())
                threading.Timer(count / 8 / rate, os.kill, (victim, signal.SIGKILL)).start()
                q, _ = ask(rows[: count // 4], cluster=client)
                print(f"a worker killed half way: {q.failed.sum()} rows failed, {gap(q)}")
    print(f"two workers over one: {rates[1] / rates[0]:.2f}", flush=True)
    print(f"two plain processes over one: {without_dask(rows[: count // 3]):.2f}", flush=True)
    return rates[0]


def coordinator(rate_of_a_worker: float, count: int = 3000) -> None:
    """Against a server that answers at once. The scheduler runs in this process too."""
    with served() as url, cluster(1, threads=8) as client, tempfile.TemporaryDirectory() as cache:
        start, cpu = time.perf_counter(), time.process_time()
        elicit_distributions(
            texts(count), "star_rating", "benchmark", base_url=url, cache=cache, cluster=client
        )
        rate, limit = count / (time.perf_counter() - start), count / (time.process_time() - cpu)
    print(
        f"coordinator and scheduler: {rate:,.0f} rows/s beside the worker and the server, and "
        f"{limit:,.0f} a second of their own CPU time, which feeds "
        f"{limit / rate_of_a_worker:,.0f} such workers"
    )


if __name__ == "__main__":
    coordinator(embedded_model(int(sys.argv[1]) if len(sys.argv) > 1 else 200))
