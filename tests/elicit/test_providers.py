import httpx
import pytest

from dippi_llm import InputError, estimate_cost
from dippi_llm.elicit.providers import PROVIDERS, Provider, RemoteEndpoint
from tests.elicit.helpers import STARS, ask
from tests.support import ChatServer

HOSTED = [name for name, provider in PROVIDERS.items() if provider.key_variables]
KEY = "sk-open-sesame"


@pytest.fixture
def every_key(monkeypatch):
    for name in HOSTED:
        monkeypatch.setenv(PROVIDERS[name].key_variables[0], f"key-of-{name}")


def key_for(model, base_url=None):
    """Nothing is sent: this is the key that would be."""
    with RemoteEndpoint(model, base_url, None, None).opened() as address:
        return address.api_key


@pytest.mark.parametrize("name", HOSTED)
def test_each_key_belongs_to_its_own_provider(every_key, name):
    url = PROVIDERS[name].url
    own = [key_for(f"{name}/m"), key_for("m", base_url=name), key_for("openai/m", base_url=url)]
    assert own == [f"key-of-{name}"] * 3
    host = url.split("/")[2]
    for other in (url.replace("https", "http"), f"https://{host}.example/v1", f"https://{host}:8"):
        assert key_for(f"{name}/m", base_url=other) is None


def test_a_provider_needs_only_its_name_and_key(every_key, monkeypatch):
    with ChatServer() as groq, ChatServer() as ollama:
        monkeypatch.setitem(PROVIDERS, "groq", Provider(groq.url, ("GROQ_API_KEY",)))
        monkeypatch.setitem(PROVIDERS, "ollama", Provider(ollama.url))
        monkeypatch.setenv("OPENAI_ORG_ID", "key-of-the-organization")
        ask(model="groq/meta/llama")
        ask(model="ollama/qwen3:8b")
        monkeypatch.delenv("GROQ_API_KEY")
        with pytest.raises(InputError, match="Set GROQ_API_KEY"):
            ask(["new"], model="groq/meta/llama")
        assert estimate_cost(["new"], STARS, "groq/meta/llama").requests == 1
    assert groq.requests[0]["model"] == "meta/llama"
    assert [v for v in groq.headers[0].values() if "key-of" in v] == ["Bearer key-of-groq"]
    assert "key-of" not in str(ollama.headers)


def test_at_a_named_server_a_slash_is_part_of_the_models_name(every_key, server):
    ask(model="deepseek/deepseek-chat")
    assert server.requests[0]["model"] == "deepseek/deepseek-chat"
    assert "key-of-deepseek" not in str(server.headers)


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
