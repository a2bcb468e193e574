import os

import pytest

from tests.support import ChatServer

# For the processes that tests run in, which would otherwise fight over numpy's threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def private_environment(tmp_path, monkeypatch):
    """No test sees the user's cache or keys. The downloads folder stays shared: it holds 100 MB."""
    monkeypatch.setenv("DIPPI_CACHE", str(tmp_path / "dippi-cache"))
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
