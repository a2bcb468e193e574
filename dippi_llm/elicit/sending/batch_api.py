"""The calls of OpenAI's Files and Batch APIs, retried where that is safe."""

import json
from collections.abc import Iterable
from typing import Any

from dippi_llm.elicit.sending.sdk_transport import SdkTransport
from dippi_llm.elicit.sending.sender import Sender
from dippi_llm.elicit.sending.transport import decoded
from dippi_llm.elicit.wire.faults import Transient
from dippi_llm.elicit.wire.request import Request

# OpenAI takes 50,000 requests and 200 MB. Replies with logprobs can be ten times their requests,
# and a file of them is read into memory.
MOST_REQUESTS = 20_000
_MOST_BYTES = 100_000_000
_ROUTE = "/v1/chat/completions"
_TAG = "dippi_llm"


def input_file(requests: Iterable[Request], most: int = MOST_REQUESTS) -> list[bytes]:
    """The next requests of an iterator as lines of JSON, as many as one file should hold."""
    lines: list[bytes] = []
    size = 0
    for request in requests:
        entry = {"custom_id": request.key, "method": "POST", "url": _ROUTE, "body": request.body()}
        lines.append(json.dumps(entry).encode() + b"\n")
        size += len(lines[-1])
        if len(lines) == most or size >= _MOST_BYTES:
            break
    return lines


class BatchApi:
    def __init__(self, sender: Sender) -> None:
        assert isinstance(sender.transport, SdkTransport)
        self._attempts, self._transport = sender.attempts, sender.transport
        self._sdk = sender.transport.sdk

    async def upload(self, lines: list[bytes]) -> str:
        file = ("requests.jsonl", b"".join(lines))
        return (
            await self._json(self._sdk.files.with_raw_response.create, file=file, purpose="batch")
        )["id"]

    async def create(self, file_id: str, tag: str) -> str:
        """The new batch's id. A lost confirmation never leads to a second batch."""
        was_tried = False

        async def attempt() -> str:
            nonlocal was_tried
            if was_tried and (batch_id := await self.find(tag)):
                return batch_id
            was_tried = True
            response = await self._transport.call(
                self._sdk.batches.with_raw_response.create,
                input_file_id=file_id,
                endpoint=_ROUTE,
                completion_window="24h",
                metadata={_TAG: tag},
            )
            return self._object(response)["id"]

        return await self._attempts.retried(attempt)

    async def find(self, tag: str) -> str | None:
        after: dict[str, str] = {}
        while True:
            page = await self._json(self._sdk.batches.with_raw_response.list, limit=100, **after)
            for batch in page["data"]:
                if (batch.get("metadata") or {}).get(_TAG) == tag:
                    return batch["id"]
            if not page.get("has_more"):
                return None
            after = {"after": page["data"][-1]["id"]}

    async def status(self, batch_id: str) -> dict[str, Any]:
        return await self._json(self._sdk.batches.with_raw_response.retrieve, batch_id)

    async def results(self, file_id: str) -> list[bytes]:
        response = await self._attempts.retried(
            lambda: self._transport.call(self._sdk.files.with_raw_response.content, file_id)
        )
        return response.http_response.content.splitlines()

    async def _json(self, method: Any, *args: Any, **keywords: Any) -> dict[str, Any]:
        async def attempt() -> dict[str, Any]:
            return self._object(await self._transport.call(method, *args, **keywords))

        return await self._attempts.retried(attempt)

    def _object(self, response: Any) -> dict[str, Any]:
        body = decoded(response.http_response.content, {}, self._transport.secrets)
        if not {"id", "data"} & body.keys():
            raise Transient("the server's reply is not an object of the Batch API")
        return body
