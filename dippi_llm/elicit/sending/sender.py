"""Getting a reply: from the cache, or else paced, retried, counted and stored as it arrives."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TypeVar

import tenacity

from dippi_llm.elicit.sending.pacing import Pacer
from dippi_llm.elicit.storing.store import Store
from dippi_llm.elicit.tallying.ledger import Ledger
from dippi_llm.elicit.wire.faults import (
    NoLogprobs,
    RateLimited,
    Transient,
    Unanswerable,
    Unreachable,
)
from dippi_llm.elicit.wire.replies import Reply, compact
from dippi_llm.elicit.wire.request import Request
from dippi_llm.errors import ElicitationError

if TYPE_CHECKING:
    from dippi_llm.elicit.sending.sdk_transport import SdkTransport
    from dippi_llm.elicit.sending.transport import Transport

T = TypeVar("T")

_ATTEMPTS = 10
# A rate limit passes, and a refusal costs nothing.
_ATTEMPTS_UNDER_RATE_LIMIT = 30
# A reply without logprobs is paid for, and a server that was never reached is a wrong address.
_FEW_ATTEMPTS = 3
_LONGEST_RETRY_AFTER = 600
_backoff = tenacity.wait_random_exponential(multiplier=0.25, max=15)


class _Stopped(Exception):
    """The run is winding down, so no further request goes out."""


class Sender:
    def __init__(
        self, transport: "Transport | SdkTransport", store: Store, ledger: Ledger, server: str
    ) -> None:
        self.transport, self.store, self.ledger = transport, store, ledger
        # While probing, a reply without logprobs is a finding rather than a fault.
        self.expects_logprobs = False
        self.in_flight = 0
        self._server = server
        self._pacer = Pacer()
        self._arrived: list[tuple[str, Reply, asyncio.Future[Reply]]] = []
        self._has_connected = False
        self.stopping = asyncio.Event()
        self.fatal: Exception | None = None

    @contextmanager
    def stopped_by_errors(self) -> Iterator[None]:
        """An error inside stops the run, and the first one is kept as `fatal`."""
        try:
            yield
        except Exception as error:
            if self.fatal is None and not isinstance(error, _Stopped):
                self.fatal = error
            self.stopping.set()

    async def fetch(self, request: Request, key: str) -> Reply:
        reply = self.store.get(key)
        if reply is None:
            try:
                reply = await self.retried(lambda: self._attempt(request))
            except Unanswerable as failure:
                reply = {"failure": str(failure)}
            reply = await self._keep_with_others(key, reply)
        return reply

    def keep(self, key: str, reply: Reply) -> Reply:
        self.ledger.bought(key, reply)
        return self.store.add(key, reply | {"time": int(time.time())})

    def _keep_with_others(self, key: str, reply: Reply) -> asyncio.Future[Reply]:
        """The replies that arrive in one turn of the event loop share a transaction."""
        loop = asyncio.get_running_loop()
        if not self._arrived:
            loop.call_soon(self._keep_arrived)
        self._arrived.append((key, reply, loop.create_future()))
        return self._arrived[-1][2]

    def _keep_arrived(self) -> None:
        arrived, self._arrived = self._arrived, []
        # If this fails, the run stops and those who wait are cancelled.
        with self.stopped_by_errors():
            with self.store.transaction():
                kept = [(future, self.keep(key, reply)) for key, reply, future in arrived]
            for future, reply in kept:
                if not future.cancelled():
                    future.set_result(reply)

    async def retried(self, attempt: Callable[[], Awaitable[T]]) -> T:
        # Nearly every first attempt succeeds, and tenacity would add a tenth to its cost.
        try:
            return await attempt()
        except Transient as fault:
            first_fault = [fault]

        async def replay_or_attempt() -> T:
            if first_fault:
                raise first_fault.pop()
            return await attempt()

        retrying = tenacity.AsyncRetrying(
            retry=tenacity.retry_if_exception_type(Transient),
            stop=self._gives_up,
            wait=_delay,
            sleep=self.sleep,
            reraise=True,
        )
        try:
            return await retrying(replay_or_attempt)
        except Unreachable as fault:
            if self._has_connected:
                raise
            raise ElicitationError(
                f"The server at {self._server} does not answer ({fault}). Check that it is "
                "running, and check base_url and the network."
            ) from None

    async def sleep(self, seconds: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self.stopping.wait(), seconds)
        self._raise_if_stopping()

    async def _attempt(self, request: Request) -> Reply:
        await self._pacer.wait()
        self._raise_if_stopping()
        self.ledger.spend()
        self.in_flight += 1
        try:
            body = await self.transport.chat(request.body())
        except RateLimited as fault:
            if (fault.retry_after or 0) > _LONGEST_RETRY_AFTER:
                raise ElicitationError(
                    f"The server asks for a wait of {(fault.retry_after or 0) / 60:,.0f} minutes "
                    f"({fault}). Run again after that."
                ) from None
            self._pacer.refused(fault.retry_after)
            raise
        finally:
            self.in_flight -= 1
        self._has_connected = True
        self._pacer.accepted()
        try:
            return compact(body, needs_logprobs=request.needs_logprobs)
        except NoLogprobs:
            self.ledger.paid(compact(body, needs_logprobs=False))
            raise

    def _raise_if_stopping(self) -> None:
        if self.stopping.is_set():
            raise _Stopped

    def _gives_up(self, state: tenacity.RetryCallState) -> bool:
        match state.outcome and state.outcome.exception():
            case NoLogprobs():
                most = _FEW_ATTEMPTS if self.expects_logprobs else 1
            case Unreachable() if not self._has_connected:
                most = _FEW_ATTEMPTS
            case RateLimited():
                most = _ATTEMPTS_UNDER_RATE_LIMIT
            case _:
                most = _ATTEMPTS
        return state.attempt_number >= most


def _delay(state: tenacity.RetryCallState) -> float:
    asked = getattr(state.outcome and state.outcome.exception(), "retry_after", None)
    if not asked:
        return _backoff(state)
    # A server that keeps asking for a few milliseconds should not use the attempts up at once.
    least = 0.005 * state.attempt_number**2
    return max(least, min(asked, _LONGEST_RETRY_AFTER)) * random.uniform(1, 1.25)
