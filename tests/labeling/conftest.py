import asyncio
import shlex
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dippi_llm.cli import main
from dippi_llm.labeling.page import Server

SCRIPT = "<script>document.title = 'ran'</script><img src=x onerror=\"document.title = 'ran'\">"


@pytest.fixture
def reviews(tmp_path):
    """Made-up reviews, saved without their stars. Each text starts with its row's number."""
    rng, size = np.random.default_rng(0), 300
    stars = rng.integers(1, 6, size)
    p = np.exp(-((np.arange(1, 6) - stars[:, None] - rng.normal(0, 0.5, (size, 1))) ** 2))
    table = pd.DataFrame(p / p.sum(axis=1, keepdims=True), columns=range(1, 6)).add_prefix("p_")
    table.insert(0, "review", [f"{n} {SCRIPT}" for n in range(size)])
    table.to_csv(tmp_path / "reviews.csv", index=False)
    return table.assign(stars=stars)


class Served:
    def __init__(self, line, folder, coders):
        arguments = ["label", *shlex.split(line), "--no-browser"]
        arguments += [part for coder in coders for part in ("--coder", coder)]
        self.process = subprocess.Popen(
            [sys.executable, "-m", "dippi_llm", *arguments],
            cwd=folder,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.links = [self.process.stdout.readline().split()[-1] for _ in coders]

    def kill(self):
        """With SIGKILL. Returns what was printed after the links."""
        self.process.kill()
        return "" if self.process.stdout.closed else self.process.communicate()[0]


@pytest.fixture
def label(tmp_path):
    """Start `dippi label` as a process of its own."""
    started = []

    def start(line, coders=("first",)):
        started.append(Served(line, tmp_path, coders))
        return started[-1]

    yield start
    for served in started:
        served.kill()


class ServedHere:
    def __init__(self, server):
        self._stopped = threading.Event()
        serving = server.serve(lambda: asyncio.to_thread(self._stopped.wait))
        self._thread = threading.Thread(target=asyncio.run, args=[serving])
        self._thread.start()
        self.links = list(server.links.values())

    def stop(self):
        self._stopped.set()
        self._thread.join()


@pytest.fixture
def label_here(tmp_path, monkeypatch):
    """`dippi label` with its server in a thread, which starts far sooner than a process."""
    started = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Server, "run", lambda server: started.append(ServedHere(server)))

    def start(line, coders=("first",)):
        arguments = ["label", *shlex.split(line), "--no-browser"]
        arguments += [part for coder in coders for part in ("--coder", coder)]
        run = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert run.exit_code == 0, run.output
        started[-1].said = run.stderr
        return started[-1]

    yield start
    for served in started:
        served.stop()
