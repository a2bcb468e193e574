"""One attempt at a chat request, straight over aiohttp.

The openai SDK more than doubles the processor time of a request, which is what bounds a large run.
It is kept for the Batch API and for callers' own clients: see `sdk_transport`.
"""

import json
import ssl
import urllib.request
from typing import Any
from urllib.parse import urlsplit

import aiohttp
import httpx

from dippi_llm.elicit.connecting.remote import Address
from dippi_llm.elicit.wire.faults import Transient, Unreachable, fault_of, quoted

CONNECT_TIMEOUT = 15

_LOOPBACK = ("127.0.0.1", "localhost", "::1")


class Transport:
    def __init__(self, address: Address, concurrency: int, timeout: float) -> None:
        url = urlsplit(address.base_url)
        self.secrets = address.secrets()
        path = url.path.rstrip("/") + "/chat/completions"
        self._url = url._replace(netloc=url.netloc.rpartition("@")[2], path=path).geturl()
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                limit=concurrency, ssl=_certificates() if url.scheme == "https" else True
            ),
            headers=address.headers() | {"Content-Type": "application/json"},
            proxy=_proxy_for(url.scheme, url.hostname or ""),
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
            never = isinstance(error, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError)
            raise connection_fault(error, self.secrets, never_connected=never) from None
        if response.status >= 300:
            said = _json_or_text(content) or response.reason
            raise fault_of(response.status, said, response.headers, self.secrets)
        return decoded(content, self.secrets)

    async def close(self) -> None:
        await self._session.close()


def decoded(content: bytes, secrets: list[str]) -> Any:
    """The JSON of a reply with status 200, which may yet be an error."""
    reply = _json_or_text(content)
    if not isinstance(reply, dict):
        raise Transient("the server's reply is not a JSON object")
    if reply.get("error") and not reply.get("choices"):
        code = reply["error"].get("code") if isinstance(reply["error"], dict) else None
        raise fault_of(code if isinstance(code, int) and code >= 400 else 200, reply, {}, secrets)
    return reply


def connection_fault(
    error: BaseException, secrets: list[str], *, never_connected: bool
) -> Transient:
    detail = quoted(str(error) or type(error).__name__, secrets)
    if never_connected:
        return Unreachable(f"cannot connect: {detail}")
    return Transient(f"the connection timed out or dropped: {detail}")


def _json_or_text(content: bytes) -> Any:
    # llama.cpp can cut a token off in the middle of a character.
    text = content.decode(errors="replace").removeprefix("\ufeff")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def _certificates() -> ssl.SSLContext:
    context = httpx.create_ssl_context()
    context.load_default_certs()
    return context


def _proxy_for(scheme: str, host: str) -> str | None:
    """Looked up once: aiohttp's own `trust_env` does it, and reads .netrc, for each request."""
    if host in _LOOPBACK or urllib.request.proxy_bypass(host):
        return None
    proxies = urllib.request.getproxies()
    proxy = proxies.get(scheme) or proxies.get("all")
    return proxy if proxy is None or "://" in proxy else f"http://{proxy}"
