"""Answering rows through OpenAI's Batch API, across restarts of the process.

The cache holds a record of each batch from before it is created until its replies are stored.
"""

import json
import re
import secrets
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from dippi_llm.elicit.answers import Answers
from dippi_llm.elicit.chat import Request, compact
from dippi_llm.elicit.failures import (
    NotFound,
    Rejected,
    RowFailure,
    TooLong,
    Transient,
    Unanswerable,
    fault_of,
    quoted,
    summary_of,
)
from dippi_llm.elicit.runtime import progress_bar
from dippi_llm.elicit.transport.dispatcher import Dispatcher
from dippi_llm.elicit.transport.http import decoded
from dippi_llm.elicit.transport.sdk import SdkTransport
from dippi_llm.elicit.transport.sender import Sender
from dippi_llm.errors import ElicitationError, either, option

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
    """The calls of OpenAI's Files and Batch APIs, retried where that is safe."""

    def __init__(self, transport: SdkTransport, dispatcher: Dispatcher) -> None:
        self._transport, self._sdk, self._dispatcher = transport, transport.sdk, dispatcher

    async def upload(self, lines: list[bytes]) -> str:
        file = ("requests.jsonl", b"".join(lines))
        create = self._sdk.files.with_raw_response.create
        return (await self._json(create, file=file, purpose="batch"))["id"]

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

        return await self._dispatcher.retried(attempt)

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
        response = await self._dispatcher.retried(
            lambda: self._transport.call(self._sdk.files.with_raw_response.content, file_id)
        )
        return response.http_response.content.splitlines()

    async def _json(self, method: Any, *args: Any, **keywords: Any) -> dict[str, Any]:
        async def attempt() -> dict[str, Any]:
            return self._object(await self._transport.call(method, *args, **keywords))

        return await self._dispatcher.retried(attempt)

    def _object(self, response: Any) -> dict[str, Any]:
        body = decoded(response.http_response.content, {}, self._transport.secrets)
        if not {"id", "data"} & body.keys():
            raise Transient("the server's reply is not an object of the Batch API")
        return body


_ENDED = ("completed", "expired", "cancelled", "failed")
_ATTEMPTS = 3
_FIRST_POLL_SECONDS, _LONGEST_POLL_SECONDS = 0.1, 60
_FIRST_BATCH_UNPROBED = 20
_OVER_A_LIMIT = re.compile(r"limit|exceed|too (large|many|big)|maximum|quota", re.IGNORECASE)


class BatchJobs:
    def __init__(
        self, answers: Answers, sender: Sender, progress: bool | None, *, is_probed: bool
    ) -> None:
        assert isinstance(sender.transport, SdkTransport)
        self._answers, self._sender = answers, sender
        self._cache, self._budget = sender.cache, sender.dispatcher.budget
        self._api = BatchApi(sender.transport, sender.dispatcher)
        self._secrets = sender.transport.secrets
        self._shows_progress, self._is_probed = progress, is_probed
        # By request key: the last fault, and how many there have been.
        self._faults: dict[str, Exception] = {}
        self._fault_counts: Counter[str] = Counter()
        self._stored = 0
        self._submitted: set[str] = set()
        # Lowered when a file is refused for its size. From then on, files go one at a time.
        self._most_requests = MOST_REQUESTS

    async def ask(self) -> None:
        try:
            await self._collect()
            # Further rounds take up expired requests, and those that depend on an earlier reply.
            while True:
                before = self._progress()
                if not await self._submit():
                    break
                complaints = await self._collect()
                if self._progress() == before:
                    raise ElicitationError(
                        f"No batch brought a reply: {'; '.join(complaints)}. Run again to submit "
                        "the rest anew, once other batches have ended if a limit is the cause."
                    )
        except (RowFailure, NotFound) as fault:
            raise ElicitationError(
                f"The Batch API cannot be used ({fault}). Check that the provider offers it. "
                "Running again picks up the batches that were submitted."
            ) from None

    def _progress(self) -> tuple[int, int, int]:
        return self._stored, self._fault_counts.total(), self._most_requests

    async def _submit(self) -> bool:
        """Send what is missing, or as much of it as may be out at once. False if nothing is."""
        requests, most = self._missing_requests(), self._most_requests
        if not self._is_probed and not self._answers.answered_count:
            if self._stored or self._faults:
                reasons = [*self._answers.failures.values(), *map(str, self._faults.values())]
                raise ElicitationError(
                    "The server takes no live request, and a trial batch brought no answer: "
                    f"{summary_of(reasons)}. Check the name of the batch deployment, and fit the "
                    f"requests to the model with {option('method', flag='elicitation')} and "
                    f"{option('parameters', flag='parameter')}."
                )
            most = min(most, _FIRST_BATCH_UNPROBED)
        any_submitted = False
        while lines := input_file(requests, most):
            any_submitted = True
            self._budget.spend(len(lines))
            try:
                await self._create(lines)
            except (Rejected, TooLong) as refusal:
                is_size = isinstance(refusal, TooLong) or _OVER_A_LIMIT.search(str(refusal))
                if not is_size or len(lines) == 1:
                    raise
                self._halve(len(lines))
                self._budget.refund(len(lines))
            if min(most, self._most_requests) < MOST_REQUESTS:
                break
        return any_submitted

    async def _create(self, lines: list[bytes]) -> None:
        file_id = await self._api.upload(lines)
        tag = secrets.token_hex(8)
        record = {"id": None, "requests": len(lines), "method": self._answers.plan.method}
        self._cache.save_batch(tag, record)
        try:
            self._cache.save_batch(tag, record | {"id": await self._api.create(file_id, tag)})
        except (Rejected, Unanswerable, ElicitationError):
            if not await self._api.find(tag):
                self._cache.save_batch(tag, None)
            raise
        self._submitted.add(tag)

    def _halve(self, refused: int) -> None:
        self._most_requests = min(self._most_requests, max(1, refused // 2))

    def _missing_requests(self) -> Iterator[Request]:
        """Finishes at once the items that the cache now answers."""
        answers = self._answers
        missing = {
            item: request
            for item in answers.pending()
            if (request := answers.answer_from_cache(item))
        }
        failures = list(answers.failures.values())
        if self._stored and missing and len(failures) > answers.items.count / 2:
            raise ElicitationError(
                f"Stopped early, because most texts failed: {summary_of(failures)}. Check the "
                "prompt and the model."
            )
        return self._worth_asking(missing)

    def _worth_asking(self, missing: dict[int, Request]) -> Iterator[Request]:
        # Parts of different long texts can be the same request, which a file may hold only once.
        seen = set()
        for item, request in missing.items():
            fault = self._faults.get(request.key)
            may_pass = isinstance(fault, Transient) and self._fault_counts[request.key] < _ATTEMPTS
            if fault is None or may_pass:
                for each in self._answers.method.remaining_requests(request):
                    if (key := each.key) not in seen and self._cache.get(key) is None:
                        seen.add(key)
                        yield each
            else:
                self._answers.fail(item, str(fault))

    async def _collect(self) -> list[str]:
        """Wait for every recorded batch and store its replies. Returns how each one ended."""
        records = self._cache.open_batches()
        endings = []
        total = sum(record["requests"] for record in records.values())
        shown = self._shows_progress if total else False
        with progress_bar(shown, desc="Batch API", total=total, unit=" requests") as bar:
            for tag, record in records.items():
                # Without an id, the process died around the moment of the batch's creation.
                if batch_id := record["id"] or await self._api.find(tag):
                    batch = await self._ended(batch_id, bar)
                    await self._store_results(batch, record["method"] == "logprobs")
                    endings.append(batch)
                    errors = str(batch.get("errors"))
                    if batch["status"] == "failed" and _OVER_A_LIMIT.search(errors):
                        self._halve(record["requests"])
                        self._budget.refund(record["requests"] * (tag in self._submitted))
                self._cache.save_batch(tag, None)
        # Only now, when every paid reply is safe.
        for fault in self._faults.values():
            if isinstance(fault, ElicitationError):
                raise fault
        if cancelled := [batch["id"] for batch in endings if batch["status"] == "cancelled"]:
            raise ElicitationError(
                f"The batch {quoted(cancelled[0])} was cancelled at the provider. Its finished "
                "replies are in the cache; run again to ask for the rest."
            )
        return [self._ending(batch) for batch in endings]

    async def _ended(self, batch_id: str, bar: Any) -> dict[str, Any]:
        pause, earlier = _FIRST_POLL_SECONDS, bar.n
        while True:
            try:
                batch = await self._api.status(batch_id)
            except (NotFound, Rejected):
                raise ElicitationError(
                    f"The provider does not know the batch {quoted(batch_id)}. Use the key that "
                    f"submitted it, or give it up with {_prune_batches()}."
                ) from None
            completed = (batch.get("request_counts") or {}).get("completed") or 0
            bar.update(earlier + completed - bar.n)
            if batch.get("status") in _ENDED:
                return batch
            await self._sender.dispatcher.sleep(pause)
            pause = min(1.5 * pause, _LONGEST_POLL_SECONDS)

    async def _store_results(self, batch: dict[str, Any], needs_logprobs: bool) -> None:
        for file_id in filter(None, (batch.get("output_file_id"), batch.get("error_file_id"))):
            try:
                lines = await self._api.results(file_id)
            except (NotFound, Rejected):
                raise ElicitationError(
                    f"The provider does not hand out the results of the batch {quoted(batch['id'])}"
                    ", which are paid for. Run again later. If they have been deleted, give the "
                    f"batch up with {_prune_batches()}."
                ) from None
            for line in lines:
                self._store_result(line, needs_logprobs)

    def _store_result(self, line: bytes, needs_logprobs: bool) -> None:
        try:
            result = json.loads(line)
            key, response = result["custom_id"], result.get("response")
        except (ValueError, LookupError, TypeError):
            return  # its request stays missing, and is asked again
        # No response means that the batch ended first, which is no fault of the request.
        if not response or not str(key).startswith(f"reply:{self._answers.task.source.id}:"):
            return
        try:
            if (status := response.get("status_code") or 500) != 200:
                raise fault_of(status, response.get("body"), {}, self._secrets)
            reply = compact(response.get("body"), needs_logprobs=needs_logprobs)
        except (RowFailure, ElicitationError) as fault:
            if not (isinstance(fault, Unanswerable) and self._sender.would_recur(fault)):
                self._faults[key] = fault
                self._fault_counts[key] += 1
                return
            reply = {"failure": str(fault)}
        self._sender.store(key, reply)
        self._stored += 1

    def _ending(self, batch: dict[str, Any]) -> str:
        errors = (batch.get("errors") or {}).get("data") or []
        said = quoted(str(errors[0].get("message")), self._secrets) if errors else ""
        return f"{quoted(batch['id'])} {batch['status']} {said}".rstrip()


def _prune_batches() -> str:
    return either("Cache().prune(batches=True)", "dippi cache prune --batches")
