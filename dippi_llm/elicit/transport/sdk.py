"""One attempt at a request through the openai SDK, on a sync or an async client."""

import asyncio
import inspect
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import httpx2
import openai

from dippi_llm.elicit.failures import fault_of
from dippi_llm.elicit.providers import NO_KEY, Address, ambient_headers
from dippi_llm.elicit.transport import Transport
from dippi_llm.elicit.transport.http import (
    CONNECT_TIMEOUT,
    certificates,
    connection_fault,
    decoded,
    proxy_for,
)


class SdkTransport(Transport):
    def __init__(
        self, address: Address, threads: int, timeout: float | None, client: Any, http_client: Any
    ) -> None:
        """With no `timeout`, the caller's `client` keeps its own."""
        self._owns_connection = client is None and http_client is None
        if client is None:
            self.sdk = _new_client(address, http_client, timeout)
        else:
            self.sdk = client.with_options(max_retries=0, timeout=timeout or client.timeout)
        self.secrets = address.secrets(self.sdk.api_key)
        self._is_async = inspect.iscoroutinefunction(self.sdk.post)
        self._threads = ThreadPoolExecutor(threads, thread_name_prefix="dippi-request")

    async def chat(self, body: dict[str, Any]) -> Any:
        # `post` passes on the keys that the SDK does not know, and builds no models.
        options = {"security": {"bearer_auth": True}}
        post = partial(self.sdk.post, "/chat/completions", cast_to=httpx2.Response, options=options)
        response = await self.call(post, body=body)
        return decoded(response.content, response.headers, self.secrets, body)

    async def call(self, method: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        """Run a method of the SDK, and sort its errors."""
        try:
            if self._is_async:
                return await method(*args, **keywords)
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self._threads, partial(method, *args, **keywords))
        # Never chained: the SDK's errors can repeat the key.
        except openai.APIStatusError as error:
            said, headers = error.body or error.response.reason_phrase, error.response.headers
            sent = keywords.get("body")
            raise fault_of(error.status_code, said, headers, self.secrets, sent) from None
        except openai.APIConnectionError as error:
            raise connection_fault(error.__cause__ or error, self.secrets) from None

    async def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        if self._owns_connection:
            await self.sdk.close()


def _new_client(address: Address, http_client: Any, timeout: float | None) -> Any:
    url = urlsplit(address.base_url)
    if http_client is None:
        proxy_for(address.base_url)  # refuses a SOCKS proxy
    if http_client is None and url.scheme == "https":
        http_client = openai.DefaultAsyncHttpxClient(verify=certificates())
    is_async = http_client is None or inspect.iscoroutinefunction(http_client.send)
    # The SDK would take the environment's credentials to any host.
    headers: dict[str, Any] = dict.fromkeys(ambient_headers(), openai.omit) | address.headers()
    return (openai.AsyncOpenAI if is_async else openai.OpenAI)(
        base_url=url._replace(query="").geturl(),
        default_query=dict(parse_qsl(url.query)),
        default_headers=headers,
        api_key=address.api_key or NO_KEY,
        admin_api_key="",
        max_retries=0,
        timeout=openai.Timeout(timeout, connect=CONNECT_TIMEOUT),
        http_client=http_client,
    )
