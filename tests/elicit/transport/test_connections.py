"""Keys, callers' own clients, and event loops."""

import asyncio
import inspect
import subprocess
import sys

import httpx
import openai
import pytest

from dippi_llm import ElicitationError, InputError, elicit_distributions, elicit_distributions_async
from tests.elicit.helpers import STARS, ask, assert_same, texts
from tests.support import ChatServer, error

KEY = "sk-open-sesame"


@pytest.mark.parametrize("http_client", [lambda: None, httpx.Client], ids=["direct", "sdk"])
def test_the_environments_key_goes_to_the_configured_server_only(server, monkeypatch, http_client):
    for name in ("OPENAI_API_KEY", "OPENAI_ADMIN_KEY", "OPENAI_ORG_ID"):
        monkeypatch.setenv(name, KEY)
    monkeypatch.setenv("OPENAI_CUSTOM_HEADERS", f"X-Gateway: {KEY}\nAuthorization: Bearer {KEY}")
    ask(http_client=http_client())
    assert server.headers[0]["Authorization"] == f"Bearer {KEY}"
    assert server.headers[0]["X-Gateway"] == server.headers[0]["OpenAI-Organization"] == KEY
    with ChatServer() as other:
        ask(["a"], base_url=other.url, http_client=http_client())
        ask(["b"], base_url=other.url, http_client=http_client(), api_key="its-own")
    assert KEY not in str(other.headers)
    assert other.headers[1]["Authorization"] == "Bearer its-own"


def test_openai_without_a_key_says_what_to_do():
    with pytest.raises(InputError, match=r'OPENAI_API_KEY.*model="local"'):
        ask(max_requests=0)


def test_no_secret_is_stored(server, tmp_path):
    url = server.url.replace("//", f"//me:{KEY}@") + f"?token={KEY}"
    q = ask(base_url=url, api_key=KEY, cache=tmp_path)
    assert server.paths == [f"/v1/chat/completions?token={KEY}"]
    assert q.provenance["server"] == server.url
    assert KEY not in str(q.provenance)
    stored = [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()]
    assert any(server.url.encode() in content for content in stored)
    assert all(KEY.encode() not in content for content in stored)


@pytest.mark.parametrize(
    "connection",
    [
        lambda url: {
            "client": openai.OpenAI(base_url=url, api_key=KEY, default_headers={"X-Own": "1"})
        },
        lambda url: {
            "client": openai.AsyncOpenAI(base_url=url, api_key=KEY, default_headers={"X-Own": "1"})
        },
        lambda url: {"http_client": httpx.Client(headers={"X-Own": "1"})},
        lambda url: {"http_client": httpx.AsyncClient(headers={"X-Own": "1"})},
    ],
    ids=["OpenAI", "AsyncOpenAI", "Client", "AsyncClient"],
)
def test_a_callers_client_is_used_and_left_open(server, connection):
    keywords = connection(server.url)
    ask(texts(3), **keywords)
    q = ask(texts(6), **keywords)
    assert [headers["X-Own"] for headers in server.headers] == ["1"] * 6
    assert_same(q, ask(texts(6), cache=False))
    server.intercept = lambda body: error(401, f"Incorrect API key provided: {KEY}")
    with pytest.raises(ElicitationError, match=r"provided: \*\*\*"):
        ask(["new"], **keywords)


@pytest.mark.parametrize("kind", [openai.AzureOpenAI, openai.AsyncAzureOpenAI])
def test_azure(server, kind):
    endpoint = server.url.removesuffix("/v1")
    q = ask(
        model="my-deployment",
        client=kind(azure_endpoint=endpoint, api_key=KEY, api_version="2024-10-21"),
    )
    assert not q.failed[0]
    assert server.paths == [
        "/openai/deployments/my-deployment/chat/completions?api-version=2024-10-21"
    ]
    assert server.headers[0]["api-key"] == KEY


def test_both_twins_work_inside_a_running_loop(server):
    async def notebook():
        return ask(texts(5), cache=False), await elicit_distributions_async(texts(5), STARS, "toy")

    assert_same(*asyncio.run(notebook()))
    assert inspect.signature(elicit_distributions_async) == inspect.signature(elicit_distributions)


def test_cancelling_the_async_twin_keeps_the_replies_in_flight(serve):
    server = serve(latency=0.2)

    async def impatient():
        task = asyncio.create_task(
            elicit_distributions_async(texts(200), STARS, "toy", concurrency=8)
        )
        while len(server.requests) < 12:
            await asyncio.sleep(0.01)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    asyncio.run(impatient())
    server.latency = 0
    assert ask(texts(200)).usage["cached"] >= 12
    assert len(server.requests) == 200


def test_progress_goes_to_standard_error_and_names_the_method(server, capsys):
    ask(texts(3), progress=True)
    shown = capsys.readouterr()
    assert shown.out == ""
    assert "toy (logprobs)" in shown.err
    assert "3/3" in shown.err


def test_a_cached_run_imports_no_http_library(server):
    ask(["a"], "star_rating")
    script = (
        "import sys, dippi_llm; dippi_llm.elicit_distributions(['a'], 'star_rating', 'toy');"
        "print({'openai', 'aiohttp', 'httpx', 'xllamacpp'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
