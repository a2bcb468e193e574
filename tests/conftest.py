import inspect
import os
import re
import sys
from functools import cache

import pytest

from tests.support import ChatServer

# For the processes that tests run in, which would otherwise fight over numpy's threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# And over the local model's, which crawl as soon as they share a core.
os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")
# "local" is the smallest model here, also in the docs and in the processes that tests start.
os.environ["DIPPI_LOCAL_MODEL"] = "local/HuggingFaceTB/SmolLM2-135M-Instruct"

# Slow tests are known by their code, so that no list of them has to be kept.
SLOW_CODE = re.compile(
    r'embedded|"local"|demo_corpus|weights_of|llama_server|\bdemo\b'  # the embedded model
    r"|subprocess\.|playwright|LocalCluster"  # another process
    r"|ppi_py|pyfixest|xgboost"  # a peer that is slow to start
    r"|@given|coverage|for (_|seed) in range\(\d\d"  # a simulation
)
source_of = cache(inspect.getsource)


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="run only the first case of each test that is not slow"
    )


def is_slow(test):
    """By its mark, or by its code and that of its fixtures and of the helpers that they call."""
    fixtures = test._fixtureinfo.name2fixturedefs.values()
    unread, read = [test.function, *(each[-1].func for each in fixtures)], set()
    while unread:
        thing = unread.pop()
        is_code = inspect.isfunction(thing) or inspect.isclass(thing)
        if is_code and thing.__module__.startswith("tests.") and thing not in read:
            read.add(thing)
            called = re.findall(r"(?<![\w.])(\w+)\(", source_of(thing))
            unread += map(vars(sys.modules[thing.__module__]).get, called)
    return test.get_closest_marker("slow") or any(SLOW_CODE.search(source_of(one)) for one in read)


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--quick"):
        return
    first_cases = {}
    for test in items:
        first_cases.setdefault(test.function, test)
    quick = [test for test in first_cases.values() if not is_slow(test)]
    config.hook.pytest_deselected(items=[test for test in items if test not in quick])
    items[:] = quick


@pytest.fixture(autouse=True)
def private_environment(tmp_path, monkeypatch):
    """No test sees the user's cache or keys. The downloads stay shared: they hold 400 MB."""
    monkeypatch.setenv("DIPPI_CACHE", str(tmp_path / "dippi-cache"))
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    for name in list(os.environ):
        if name.startswith(("OPENAI_", "AZURE_OPENAI_")):
            monkeypatch.delenv(name)


@pytest.fixture
def serve(monkeypatch):
    """Start a `ChatServer` with the given traits, and make it the default server."""
    servers = []

    def start(*args, **traits):
        servers.append(ChatServer(*args, **traits).start())
        monkeypatch.setenv("OPENAI_BASE_URL", servers[-1].url)
        return servers[-1]

    yield start
    for server in servers:
        server.stop()


@pytest.fixture
def server(serve):
    return serve()
