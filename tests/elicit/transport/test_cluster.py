"""Elicitation on Dask clusters of this machine."""

import os
import signal
import sys
import time
from importlib import import_module

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream

from dippi_llm import DippiWarning, ElicitationError, InputError, Prompt
from tests.elicit.helpers import SOON, ask, assert_same, start_run, texts, wait_until
from tests.support import error
from tests.support.toy_model import by_digit

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
# Two workers of one thread, each with a task in hand.
IN_FLIGHT = 4


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as connected:
        connected.run(lambda: bool(import_module("dippi_llm.elicit.transport.cluster_worker")))
        yield connected


def test_workers_give_one_processs_q_under_the_same_keys(client, serve, capsys):
    server = serve(latency=0.02)
    q = ask(texts(40), cluster=client, progress=True)
    assert server.most_in_flight == 2
    assert "40/40" in capsys.readouterr().err
    assert (q.usage["requests"], len(server.requests)) == (40, 40)
    assert_same(q, ask(texts(40), max_requests=0))
    assert_same(q, ask(texts(40), cache=False))


def test_a_rows_further_requests_stay_on_its_worker(client, serve):
    server = serve({"85": 0.5, "91": 0.3, "72": 0.2}, prefill=True, tokenize=by_digit)
    prompt = Prompt("{text}", range(70, 100))
    ask(["the probe"], prompt)
    server.requests.clear()
    with get_task_stream(client) as stream:
        q = ask(texts(6), prompt, cluster=client.scheduler.address)
    assert len(stream.data) <= 6 < q.usage["requests"] == len(server.requests)
    assert_same(q, ask(texts(6), prompt, max_requests=0))


def test_max_requests_holds_across_workers(client, serve):
    server = serve(most_choices=1)
    keywords = {"method": "samples", "samples": 10, "cluster": client}
    with pytest.raises(ElicitationError, match="max_requests=73"):
        ask(texts(12), max_requests=73, **keywords)
    assert len(server.requests) == 73
    assert not ask(texts(12), max_requests=47, **keywords).failed.any()
    assert len(server.requests) == 120


def test_faults_on_workers_are_handled_as_at_home(client, serve, capfd):
    def faulty(body):
        if "text 3" in str(body):
            return error(400, "Too much", "context_length_exceeded")
        return error(503, "Busy", headers=SOON) if len(server.requests) % 4 == 0 else None

    server = serve(intercept=faulty)
    with pytest.warns(DippiWarning, match="1 of 20 rows.*too long"):
        ask(texts(20), cluster=client)
    server.intercept = lambda body: error(401, "Who is open-sesame?")
    with pytest.raises(ElicitationError, match=r"API key.*\*\*\*"):
        ask(["new"], cluster=client, api_key="open-sesame")
    assert "open-sesame" not in str((capfd.readouterr(), client.get_worker_logs()))


def test_the_embedded_model_on_workers(client):
    reviews = ["A joy from start to end.", "A bore.", "Flat and far too long.", "Wonderful."]
    q = ask(reviews, "film_verdict", "local", cluster=client)
    assert_same(q, ask(reviews, "film_verdict", "local", max_requests=0))
    alone = ask(reviews, "film_verdict", "local", cache=False)
    np.testing.assert_allclose(q.probabilities, alone.probabilities, atol=1e-6)


@posix_only
@pytest.mark.parametrize(("name", "may_lose"), [("SIGKILL", IN_FLIGHT), ("SIGINT", 0)])
def test_a_killed_client_loses_at_most_what_was_in_flight(client, serve, name, may_lose):
    server = serve(latency=0.05)
    with start_run(100, cluster=client.scheduler.address) as process:
        wait_until(lambda: len(server.requests) > 20, process)
        process.send_signal(getattr(signal, name))
    while server.in_flight or any(client.processing().values()):
        time.sleep(0.01)
    assert len(server.requests) < 50
    assert not ask(texts(100)).failed.any()
    assert len(server.requests) <= 100 + may_lose


@posix_only
def test_a_killed_worker_loses_at_most_what_it_held(client, serve):
    server = serve(latency=0.03)
    victim = min(client.run(os.getpid).values())

    def kill_when_under_way(body):
        if len(server.requests) == 20:
            os.kill(victim, signal.SIGKILL)

    server.intercept = kill_when_under_way
    assert not ask(texts(60), cluster=client).failed.any()
    assert 60 < len(server.requests) <= 60 + IN_FLIGHT


def test_what_does_not_fit_a_cluster_is_refused(server):
    with pytest.raises(InputError, match="do not apply"):
        ask(cluster="tcp://127.0.0.1:1", batch=True)
    with pytest.raises(InputError, match="scheduler's address"):
        ask(cluster=4)
    with pytest.raises(InputError, match="no scheduler file"):
        ask(cluster="gone.json")
