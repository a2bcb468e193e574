"""Certificates, proxies and gateways' headers. Every server is on loopback."""

import shutil
import ssl
import subprocess

import httpx
import pytest
from aiohttp import web

from dippi_llm import DippiWarning, ElicitationError, InputError
from tests.elicit.helpers import ask, texts


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    path = tmp_path_factory.mktemp("tls") / "own.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 "
    command += "-subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out own.pem"
    subprocess.run(command.split(), cwd=path.parent, check=True, capture_output=True)
    return path


@pytest.mark.parametrize("batch", [False, True], ids=["direct", "sdk"])
def test_a_certificate_is_trusted_only_once_it_is_named(serve, certificate, monkeypatch, batch):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, certificate.with_name("key.pem"))
    serve(tls=context)
    with pytest.raises(ElicitationError, match=r"certificate is not trusted.*SSL_CERT_FILE"):
        ask(batch=batch)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
    assert not ask(batch=batch).failed.any()
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate.with_name("gone.pem")))
    with pytest.raises(InputError, match="SSL_CERT_FILE names"):
        ask(["new"], batch=batch)


def test_proxies_that_cannot_work_are_named_at_once(serve, monkeypatch):
    proxy = serve(intercept=lambda body: web.Response(status=407))
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    # Still loopback, but not exempt from proxies.
    url = proxy.url.replace("127.0.0.1", "127.0.0.2")
    monkeypatch.setenv("http_proxy", proxy.url.removesuffix("/v1"))
    with pytest.raises(ElicitationError, match="proxy wants a login"):
        ask(base_url=url)
    monkeypatch.setenv("http_proxy", proxy.url.replace("http", "socks5"))
    with pytest.raises(InputError, match=r"SOCKS.*http_client="):
        ask(base_url=url)
    assert len(proxy.requests) == 1


@pytest.mark.parametrize("http_client", [lambda: None, httpx.Client], ids=["direct", "sdk"])
def test_models_behind_a_gateways_alias_are_told_apart(serve, http_client):
    def pool(body):
        name = ["big", "small"][len(server.requests) % 2]
        return web.json_response(server.reply_to(body), headers={"x-litellm-model-name": name})

    server = serve(intercept=pool)
    with pytest.warns(DippiWarning, match="several versions"):
        q = ask(texts(4), http_client=http_client())
    assert q.provenance["model_versions"] == {"big": 2, "small": 2}
