"""Getting a reply: from the cache, or else from the server, checked and stored as it arrives."""

import asyncio
import time
from typing import Any

from dippi_llm.elicit.run import Run, Turn
from dippi_llm.elicit.sending.attempts import FEW_ATTEMPTS, Attempts
from dippi_llm.elicit.sending.cuts import CutFinder
from dippi_llm.elicit.wire.faults import (
    NoLogprobs,
    RowFailure,
    TooLong,
    Transient,
    Unanswerable,
    cached_failure,
    of_every_request,
)
from dippi_llm.elicit.wire.filler import fresh_words
from dippi_llm.elicit.wire.replies import Reply, compact
from dippi_llm.elicit.wire.request import Request

# Where prompt and reply share a context, this much room for the reply may be what does not fit.
_ROOM_THAT_MATTERS = 1024

Keyed = tuple[str, Reply]


class Sender:
    def __init__(self, run: Run, transport: Any, concurrency: int) -> None:
        self._run, self.transport, self.concurrency = run, transport, concurrency
        self.store, self.ledger = run.store, run.ledger
        self.attempts = Attempts(run.ledger, run.endpoint.source.server, concurrency, run.timeout)
        self._cuts = CutFinder(self.send_aside)
        self._arrived: list[tuple[list[Keyed], asyncio.Future[Reply]]] = []
        # Refusals that reach the cache only once another request has got through.
        self._held: dict[str, Unanswerable] = {}
        self._for_this_run: dict[str, Unanswerable] = {}
        self.has_got_through = False
        self.last_refused: tuple[Request, RowFailure] | None = None

    async def fetch(self, turn: Turn) -> Reply:
        """The reply to a row's request. Raises `RowFailure` if there is none."""
        if (reply := self._run.cached(turn.key)) is None:
            if (known := self._held.get(turn.key) or self._for_this_run.get(turn.key)) is not None:
                raise known
            try:
                reply = await self._buy(turn)
            except RowFailure as fault:
                self.last_refused = turn.request, fault
                if isinstance(fault, Unanswerable):
                    is_lasting = self.would_recur(fault, turn.request.token_limit)
                    (self._held if is_lasting else self._for_this_run)[turn.key] = fault
                raise
        if "failure" in reply:
            raise cached_failure(reply["failure"])
        return reply

    async def send_aside(self, body: dict[str, Any], most: int | None = None) -> Reply:
        """The reply to a request that is no row's own, and so is neither cached nor checked."""

        async def exchange() -> Reply:
            return compact(await self._chat(body), needs_logprobs=False)

        reply = await self.attempts.send(exchange, len(str(body["messages"])), most)
        self.ledger.paid(reply)
        return reply

    def harmless(self, request: Request) -> Request:
        """`request` with a text that nothing objects to."""
        return request._replace(message=self._run.message_of(f"Fine. {fresh_words()}"))

    async def raise_unless_others_get_through(self) -> None:
        """A fault is a row's only if the same request passes with a harmless text."""
        if self.last_refused is None:
            return
        request, fault = self.last_refused
        if isinstance(fault, NoLogprobs):
            raise of_every_request(fault)
        try:
            most = FEW_ATTEMPTS if isinstance(fault, Transient) else None
            await self.send_aside(self.harmless(request).body(), most)
        except RowFailure as again:
            raise of_every_request(again) from None
        self.got_through()

    def got_through(self) -> None:
        self.has_got_through = True
        while self._held:
            key, fault = self._held.popitem()
            self.keep(key, {"failure": str(fault)})

    def forget_refusals(self) -> None:
        """They were not the texts' fault."""
        self._held.clear()

    def keep(self, key: str, reply: Reply) -> Reply:
        self.ledger.bought(key, reply)
        return self._run.replace_or_add(key, reply | {"time": int(time.time())})

    async def close(self) -> None:
        await self.transport.close()

    async def _chat(self, body: dict[str, Any]) -> Any:
        return await self.transport.chat(body)

    async def _exchange(self, turn: Turn) -> tuple[Any, list[Keyed]]:
        """The server's reply, and any replies to the row's further requests that came with it."""
        return await self.transport.chat(turn.request.body()), []

    async def _buy(self, turn: Turn) -> Reply:
        request = turn.request

        async def exchange() -> tuple[Reply, list[Keyed]]:
            body, further = await self._exchange(turn)
            try:
                return compact(body, needs_logprobs=request.needs_logprobs), further
            except NoLogprobs:
                self.ledger.paid(compact(body, needs_logprobs=False))
                raise

        reply, further = await self.attempts.send(exchange, request.size)
        try:
            reply = await self._cuts.check(request, reply)
        except RowFailure:
            for unusable in (reply, *dict(further).values()):
                self.ledger.paid(unusable)
            raise
        self.got_through()
        return await self._keep_with_others([(turn.key, reply), *further])

    def would_recur(self, fault: Unanswerable, token_limit: int = 0) -> bool:
        # A text that is shortened instead needs the refusal, to find its way through the cache.
        if not isinstance(fault, TooLong) or self._run.settings.long_texts != "fail":
            return True
        return fault.is_lasting and token_limit < _ROOM_THAT_MATTERS

    def _keep_with_others(self, replies: list[Keyed]) -> asyncio.Future[Reply]:
        """The replies that arrive in one turn of the event loop share a transaction."""
        loop = asyncio.get_running_loop()
        if not self._arrived:
            loop.call_soon(self._keep_arrived)
        self._arrived.append((replies, loop.create_future()))
        return self._arrived[-1][1]

    def _keep_arrived(self) -> None:
        arrived, self._arrived = self._arrived, []
        # If this fails, the run stops and those who wait are cancelled.
        with self.attempts.stopped_by_errors():
            with self.store.transaction():
                kept = [[self.keep(*each) for each in replies] for replies, _ in arrived]
            for (_, future), replies in zip(arrived, kept, strict=True):
                if not future.cancelled():
                    future.set_result(replies[0])
