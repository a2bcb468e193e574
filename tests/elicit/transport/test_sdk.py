"""Callers' own clients."""

import httpx
import openai
import pytest

from dippi_llm import ElicitationError
from tests.elicit.helpers import ask, assert_same, texts
from tests.support import error

KEY = "sk-open-sesame"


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
