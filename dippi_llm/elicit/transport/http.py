"""One attempt at a chat request, straight over aiohttp.

The openai SDK more than doubles the processor time of a request, which is what bounds a large run.
It is kept for the Batch API and for callers' own clients: see `sdk.py`.
"""

import json
import os
import ssl
import sys
import urllib.request
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import aiohttp
import certifi
import truststore

from dippi_llm.elicit.chat import parsed
from dippi_llm.elicit.failures import (
    TimedOut,
    Transient,
    Unreachable,
    fault_of,
    proxy_wants_a_login,
    quoted,
)
from dippi_llm.elicit.providers import Address
from dippi_llm.elicit.transport import Transport
from dippi_llm.errors import ElicitationError, InputError


class HttpTransport(Transport):
    def __init__(self, address: Address, concurrency: int, timeout: float) -> None:
        url = urlsplit(address.base_url)
        self.secrets = address.secrets()
        path = url.path.rstrip("/") + "/chat/completions"
        self._url = url._replace(netloc=url.netloc.rpartition("@")[2], path=path).geturl()
        proxy = proxy_for(self._url)
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                limit=concurrency, ssl=certificates() if url.scheme == "https" else True
            ),
            headers=address.headers() | {"Content-Type": "application/json"},
            proxy=proxy,
            timeout=aiohttp.ClientTimeout(total=timeout, sock_connect=CONNECT_TIMEOUT),
            cookie_jar=aiohttp.DummyCookieJar(),
        )

    async def chat(self, body: dict[str, Any]) -> Any:
        data = json.dumps(body).encode()
        try:
            # A redirect would take the texts, and perhaps the key, to a host that nobody named.
            async with self._session.post(self._url, data=data, allow_redirects=False) as response:
                content = await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise connection_fault(error, self.secrets) from None
        if response.status >= 300:
            said = _json_or_text(content) or response.reason
            raise fault_of(response.status, said, response.headers, self.secrets, body)
        return decoded(content, response.headers, self.secrets, body)

    async def close(self) -> None:
        await self._session.close()


def decoded(
    content: bytes,
    headers: Mapping[str, str],
    secrets: list[str],
    sent: dict[str, Any] | None = None,
) -> Any:
    """The JSON of a reply with status 200, which may yet be an error."""
    reply = _json_or_text(content)
    if not isinstance(reply, dict):
        raise Transient("the server's reply is not a JSON object")
    if reply.get("error") and not reply.get("choices"):
        code = reply["error"].get("code") if isinstance(reply["error"], dict) else None
        status = code if isinstance(code, int) and code >= 400 else 200
        raise fault_of(status, reply, headers, secrets, sent)
    # LiteLLM writes the name that was asked for over that of the model which answered.
    if model := headers.get("x-litellm-model-name"):
        reply["model"] = model
    return reply


def _json_or_text(content: bytes) -> Any:
    try:
        return parsed(content)
    except (ValueError, RecursionError):
        return content.decode(errors="replace")


CONNECT_TIMEOUT = 15

_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_CERTIFICATE_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")


def certificates() -> ssl.SSLContext:
    """Trusts the system's store, and what the environment names or else certifi's list."""
    # Elsewhere OpenSSL's store is the system's, and truststore would reload it for each connection.
    context: ssl.SSLContext = (
        truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        if sys.platform in ("darwin", "win32")
        else ssl.create_default_context()
    )
    named = {name: path for name in _CERTIFICATE_VARIABLES if (path := os.environ.get(name))}
    for name, path in (named or {"certifi": certifi.where()}).items():
        # OpenSSL takes a list of folders.
        is_folder = name == "SSL_CERT_DIR" or Path(path).is_dir()
        try:
            context.load_verify_locations(*((None, path) if is_folder else (path, None)))
        except OSError as error:
            raise InputError(
                f"{name} names {path!r}, from which no certificate can be read "
                f"({error.strerror}). Point it at a PEM file, or unset it."
            ) from None
    return context


def proxy_for(url: str) -> str | None:
    """Looked up once: aiohttp's own `trust_env` does it, and reads .netrc, for each request."""
    target = urlsplit(url)
    if target.hostname in _LOOPBACK or urllib.request.proxy_bypass(target.hostname or ""):
        return None
    proxies = urllib.request.getproxies()
    proxy = proxies.get(target.scheme) or proxies.get("all")
    if proxy and proxy.lower().startswith("socks"):
        raise InputError(
            "The environment (ALL_PROXY or HTTPS_PROXY) names a SOCKS proxy, which needs a client "
            'of your own: run pip install "httpx[socks]" and, in Python, pass '
            "http_client=httpx.Client(). Or name an HTTP proxy, or list the server in NO_PROXY."
        )
    return proxy if proxy is None or "://" in proxy else f"http://{proxy}"


def connection_fault(error: BaseException, secrets: list[str]) -> Exception:
    """The fault for an error of aiohttp, httpx or httpx2, whose classes are known by name."""
    kinds = {kind.__name__ for kind in type(error).__mro__}
    said = str(error) or type(error).__name__
    detail = quoted(said, secrets)
    if kinds & {"ClientHttpProxyError", "ProxyError"}:
        if said.startswith("407"):
            return proxy_wants_a_login()
        return Unreachable(f"the proxy in HTTPS_PROXY does not pass the request on: {detail}")
    if "ClientProxyConnectionError" in kinds:
        return Unreachable(f"cannot connect to the proxy that the environment names: {detail}")
    if "ClientConnectorCertificateError" in kinds or "CERTIFICATE_VERIFY_FAILED" in said:
        return ElicitationError(
            f"The server's certificate is not trusted: {detail}. If your institution signs or "
            "inspects traffic, add its certificate to the system's store, or name its PEM file "
            "in SSL_CERT_FILE."
        )
    if kinds & {"ClientConnectorError", "ConnectionTimeoutError", "ConnectError", "ConnectTimeout"}:
        return Unreachable(f"cannot connect: {detail}")
    if kinds & {"TimeoutError", "TimeoutException"}:
        return TimedOut(detail)
    return Transient(f"the connection dropped: {detail}")
