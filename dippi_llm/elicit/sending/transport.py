"""One attempt at a chat request, straight over aiohttp.

The openai SDK more than doubles the processor time of a request, which is what bounds a large run.
It is kept for the Batch API and for callers' own clients: see `sdk_transport`.
"""

import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

import aiohttp

from dippi_llm.elicit.connecting.remote import Address
from dippi_llm.elicit.sending import network
from dippi_llm.elicit.wire.error_replies import fault_of
from dippi_llm.elicit.wire.faults import Transient
from dippi_llm.elicit.wire.replies import parsed


class Transport:
    def __init__(self, address: Address, concurrency: int, timeout: float) -> None:
        url = urlsplit(address.base_url)
        self.secrets = address.secrets()
        path = url.path.rstrip("/") + "/chat/completions"
        self._url = url._replace(netloc=url.netloc.rpartition("@")[2], path=path).geturl()
        proxy = network.proxy_for(self._url)
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                limit=concurrency, ssl=network.certificates() if url.scheme == "https" else True
            ),
            headers=address.headers() | {"Content-Type": "application/json"},
            proxy=proxy,
            timeout=aiohttp.ClientTimeout(total=timeout, sock_connect=network.CONNECT_TIMEOUT),
            cookie_jar=aiohttp.DummyCookieJar(),
        )

    async def chat(self, body: dict[str, Any]) -> Any:
        data = json.dumps(body).encode()
        try:
            # A redirect would take the texts, and perhaps the key, to a host that nobody named.
            async with self._session.post(self._url, data=data, allow_redirects=False) as response:
                content = await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise network.connection_fault(error, self.secrets) from None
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
