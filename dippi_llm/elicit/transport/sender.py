"""Getting a reply: from the cache, or else from the server, checked and stored as it arrives."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable
from statistics import median
from typing import Any

from dippi_llm.elicit.cache.replies import ReplyCache
from dippi_llm.elicit.chat import (
    LEAST_TOKENS_MISSING,
    Reply,
    Request,
    compact,
    is_surely_truncated,
    nonce,
)
from dippi_llm.elicit.failures import (
    TOO_LONG,
    NoLogprobs,
    RateLimited,
    Rejected,
    RowFailure,
    TooLong,
    Transient,
    Unanswerable,
    cached_failure,
    fatal_error,
)
from dippi_llm.elicit.transport import KeyedReply, Transport, Turn
from dippi_llm.elicit.transport.dispatcher import FEW_ATTEMPTS, Dispatcher

# Where prompt and reply share a context, this much room for the reply may be what does not fit.
_ROOM_THAT_MATTERS = 1024


class Sender:
    def __init__(
        self,
        transport: Transport,
        dispatcher: Dispatcher,
        cache: ReplyCache,
        message_of: Callable[[str], str],
        shortens_long_texts: bool,
    ) -> None:
        self.transport, self.dispatcher, self.cache = transport, dispatcher, cache
        self._message_of, self._shortens_long_texts = message_of, shortens_long_texts
        self._paid = dispatcher.budget.tokens
        self._truncation = TruncationDetector(self.send_uncached)
        self._arrived: list[tuple[list[KeyedReply], asyncio.Future[Reply]]] = []
        # Refusals that reach the cache only once a later request has got through.
        self._held: dict[str, Unanswerable] = {}
        self._for_this_run: dict[str, Unanswerable] = {}
        self.has_got_through = False
        self.last_refused: tuple[Request, RowFailure] | None = None
        # The last refusal that may be the account's, until a request sent after it gets through.
        self._doubted: tuple[Request, RowFailure] | None = None

    async def fetch(self, turn: Turn) -> Reply:
        """The reply to a row's request. Raises `RowFailure` if there is none."""
        if (reply := self.cache.get(turn.key)) is None:
            if (known := self._held.get(turn.key) or self._for_this_run.get(turn.key)) is not None:
                raise known
            try:
                reply = await self._send(turn)
            except RowFailure as fault:
                self.last_refused = turn.request, fault
                is_refusal = isinstance(fault, Rejected | RateLimited | Unanswerable)
                if is_refusal and not isinstance(fault, TooLong):
                    self._doubted = self.last_refused
                if isinstance(fault, Unanswerable):
                    is_lasting = self.would_recur(fault, turn.request.token_limit)
                    (self._held if is_lasting else self._for_this_run)[turn.key] = fault
                raise
        if "failure" in reply:
            raise cached_failure(reply["failure"])
        return reply

    async def fetch_one(self, request: Request) -> Reply:
        return await self.fetch(Turn(request, request.key))

    async def send_uncached(self, body: dict[str, Any], most: int | None = None) -> Reply:
        """The reply to a request that is no row's own, and so is neither cached nor checked."""

        async def exchange() -> Reply:
            return compact(await self.transport.chat(body), needs_logprobs=False)

        reply = await self.dispatcher.send(exchange, len(str(body["messages"])), most)
        self._paid.add([reply])
        return reply

    def control_request(self, request: Request) -> Request:
        """`request` with a text that nothing objects to."""
        return request._replace(message=self._message_of(f"Fine. {nonce()}"))

    async def raise_if_control_fails(self) -> None:
        """A fault is a row's only if the same request passes with a harmless text."""
        if self.last_refused is None:
            return
        request, fault = self.last_refused
        if isinstance(fault, NoLogprobs):
            raise fatal_error(fault)
        try:
            most = FEW_ATTEMPTS if isinstance(fault, Transient) else None
            await self.send_uncached(self.control_request(request).body(), most)
        except RowFailure as again:
            raise fatal_error(again, has_worked=self.has_got_through) from None
        self.got_through()

    async def raise_if_account_fails(self) -> None:
        """An account can fail part of the way through a run, and in any words."""
        if self.has_got_through and self._doubted:
            self.last_refused = self._doubted
            await self.raise_if_control_fails()

    def got_through(self) -> None:
        self.has_got_through, self._doubted = True, None
        while self._held:
            key, fault = self._held.popitem()
            self.store(key, {"failure": str(fault)})

    def forget_refusals(self) -> None:
        """They were not the texts' fault."""
        self._held.clear()

    def store(self, key: str, reply: Reply) -> Reply:
        self._paid.add([reply])
        return self.cache.add(key, reply | {"time": int(time.time())})

    async def _send(self, turn: Turn) -> Reply:
        request, doubted = turn.request, self._doubted

        async def exchange() -> tuple[Reply, list[KeyedReply]]:
            body, further = await self.transport.take_turn(turn)
            try:
                return compact(body, needs_logprobs=request.needs_logprobs), further
            except NoLogprobs:
                self._paid.add([compact(body, needs_logprobs=False)])
                raise

        reply, further = await self.dispatcher.send(exchange, request.size)
        try:
            reply = await self._truncation.check(request, reply)
        except RowFailure:
            self._paid.add([reply, *dict(further).values()])
            raise
        self.has_got_through = True
        # A reply that was on its way already says nothing about a refusal since.
        if self._doubted is doubted:
            self.got_through()
        return await self._store_soon([(turn.key, reply), *further])

    def would_recur(self, fault: Unanswerable, token_limit: int = 0) -> bool:
        # A text that is shortened instead needs the refusal, to find its way through the cache.
        if not isinstance(fault, TooLong) or self._shortens_long_texts:
            return True
        return fault.is_lasting and token_limit < _ROOM_THAT_MATTERS

    def _store_soon(self, replies: list[KeyedReply]) -> asyncio.Future[Reply]:
        """The replies that arrive in one turn of the event loop share a transaction."""
        loop = asyncio.get_running_loop()
        if not self._arrived:
            loop.call_soon(self._store_arrived)
        self._arrived.append((replies, loop.create_future()))
        return self._arrived[-1][1]

    def _store_arrived(self) -> None:
        arrived, self._arrived = self._arrived, []
        # If this fails, the run stops and those who wait are cancelled.
        with self.dispatcher.stopped_by_errors():
            with self.cache.store.transaction():
                stored = [[self.store(*each) for each in replies] for replies, _ in arrived]
            for (_, future), replies in zip(arrived, stored, strict=True):
                if not future.cancelled():
                    future.set_result(replies[0])


# About that of English, until the run's own rows give a figure.
_TOKENS_A_BYTE = 0.2
# Ollama keeps half of its context, so a text that is barely too long has 0.5 of its tokens.
_SUSPECT_SHARE = 0.7
_TOKENS_OF_TURNS = 30
_LEAST_BYTES_TO_LEARN, _LEAST_ROWS, _MOST_ROWS = 300, 3, 31
_PADDING = "Please read all that follows, from its start to its end, with the usual care. "
_TOKENS_OF_GROWTH = 5


class TruncationDetector:
    """Notices that a server silently truncated a text, from the tokens that it says it read.

    How many tokens a text takes depends on its language, so a low count is only a suspicion. The
    request is then sent again with a few more words: a count that does not grow is a limit.
    """

    def __init__(self, send: Callable[[dict[str, Any]], Awaitable[Reply]]) -> None:
        self._send = send
        self._rates: deque[float] = deque(maxlen=_MOST_ROWS)
        self._rate = _TOKENS_A_BYTE
        # The bytes, and the tokens a byte, of suspects that proved whole.
        self._cleared: list[tuple[int, float]] = []
        self._limits: set[int] = set()
        self._counts_are_real: bool | None = None

    async def check(self, request: Request, reply: Reply) -> Reply:
        """`reply`, marked if it only looks truncated. Raises `TooLong` if it is."""
        tokens, size = reply["usage"][0], request.size
        if not tokens or size < _LEAST_BYTES_TO_LEARN:
            return reply
        expected = size * self._rate
        looks_truncated = is_surely_truncated(request.message, tokens)
        is_low = tokens < min(_SUSPECT_SHARE * expected, expected - LEAST_TOKENS_MISSING)
        if (looks_truncated or is_low) and not self._is_like_a_cleared_one(size, tokens):
            if tokens in self._limits or await self._is_at_a_limit(request, tokens):
                self._limits.add(tokens)
                raise TooLong(
                    f"{TOO_LONG}: the server silently read only {tokens:,} tokens of {size:,} "
                    "bytes; raise its context (for Ollama, OLLAMA_CONTEXT_LENGTH)",
                    is_lasting=False,
                )
            self._cleared.append((size, tokens / size))
        self._rates.append((tokens - _TOKENS_OF_TURNS) / size)
        if len(self._rates) >= _LEAST_ROWS:
            self._rate = median(self._rates)
        return reply | {"whole": True} if looks_truncated else reply

    def _is_like_a_cleared_one(self, size: int, tokens: int) -> bool:
        return self._counts_are_real is False or (
            tokens not in self._limits
            and any(
                size <= 1.25 * was and tokens >= 0.8 * rate * size for was, rate in self._cleared
            )
        )

    async def _is_at_a_limit(self, request: Request, tokens: int) -> bool:
        if await self._grows(request, tokens):
            return False
        if self._counts_are_real is None:
            # Some servers report the same made-up count for any request.
            short = request._replace(message=f"Reply with OK. {nonce()}")
            count = (await self._send(short.body()))["usage"][0]
            self._counts_are_real = count != tokens or await self._grows(short, count)
        return self._counts_are_real

    async def _grows(self, request: Request, tokens: int) -> bool:
        body = request._replace(choices=1).body()
        # At the front, because some servers leave a beginning that they reuse out of the count.
        messages = body["messages"]
        first = next(number for number, each in enumerate(messages) if each["role"] == "user")
        messages[first] = {"role": "user", "content": _PADDING + messages[first]["content"]}
        try:
            count = (await self._send(body))["usage"][0]
        except (Unanswerable, Rejected):
            return True  # this server says so when a text does not fit
        return not count or count >= tokens + _TOKENS_OF_GROWTH
