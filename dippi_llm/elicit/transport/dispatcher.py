"""Sending a request until it succeeds or is given up: within the limits, counted and retried."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import TypeVar

import tenacity

from dippi_llm.elicit.failures import (
    NoLogprobs,
    RateLimited,
    Rejected,
    TimedOut,
    TooLong,
    Transient,
    Unreachable,
)
from dippi_llm.elicit.transport.limits import Budget, ConcurrencyLimiter, RateLimiter
from dippi_llm.errors import ElicitationError, option

T = TypeVar("T")

# A reply without logprobs is paid for, and a server that was never reached is a wrong address.
FEW_ATTEMPTS = 3
_ATTEMPTS = 10
# A rate limit passes, and a refusal costs nothing.
_ATTEMPTS_UNDER_RATE_LIMIT = 30
_LONGEST_RETRY_AFTER = 600
# How long an ending run waits for replies that are already paid for.
_GRACE_SECONDS = 30
_backoff = tenacity.wait_random_exponential(multiplier=0.25, max=15)


class _Stopped(Exception):
    """The run is winding down, so no further request goes out."""


class Dispatcher:
    def __init__(self, budget: Budget, limiter: ConcurrencyLimiter, server: str) -> None:
        self.budget, self.limiter, self._server = budget, limiter, server
        self._rate = RateLimiter()
        # For each kind of refusal, the size of the smallest request that met it alone.
        self._refused_alone: dict[type, int] = {}
        self._has_connected = False
        # While probing, a reply without logprobs is a finding rather than a fault.
        self.expects_logprobs = False
        self._in_flight = 0
        self.stopping = asyncio.Event()
        self._fatal: Exception | None = None

    async def supervise(self, job: Awaitable[None]) -> None:
        """Await `job`. On an error or a cancellation, the requests in flight get time to end."""

        async def guarded() -> None:
            with self.stopped_by_errors():
                await job

        work = asyncio.create_task(guarded())
        stopping = asyncio.create_task(self.stopping.wait())
        try:
            # Unlike awaiting the work itself, this does not pass a cancellation on to the requests.
            await asyncio.wait([work, stopping], return_when=asyncio.FIRST_COMPLETED)
        finally:
            self.stopping.set()
            try:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_GRACE_SECONDS):
                        while self._in_flight:
                            await asyncio.sleep(0.01)
            finally:
                work.cancel()
                await asyncio.gather(work, stopping, return_exceptions=True)
        if self._fatal is not None:
            raise self._fatal

    @contextmanager
    def stopped_by_errors(self) -> Iterator[None]:
        """An error inside stops the run, and the first one is kept for `supervise`."""
        try:
            yield
        except Exception as error:
            if self._fatal is None and not isinstance(error, _Stopped):
                self._fatal = error
            self.stopping.set()

    async def send(
        self, exchange: Callable[[], Awaitable[T]], size: int, most: int | None = None
    ) -> T:
        """The result of `exchange`, one chat request of `size` bytes, in `most` attempts."""
        return await self.retried(lambda: self._attempt(exchange, size), most)

    async def retried(self, attempt: Callable[[], Awaitable[T]], most: int | None = None) -> T:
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
            stop=lambda state: state.attempt_number >= min(self._most(state), most or 99),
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
                f"running, and check {option('base_url')} and the network."
            ) from None

    async def sleep(self, seconds: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self.stopping.wait(), seconds)
        self._raise_if_stopping()

    async def _attempt(
        self, exchange: Callable[[], Awaitable[T]], size: int, *, alone: bool = False
    ) -> T:
        """Slots may share one context, so a refusal is believed only if it recurs alone."""
        limiter = self.limiter
        await limiter.acquire(alone=alone)
        began, concurrent, admitted = monotonic(), limiter.active, limiter.admitted
        try:
            return await self._exchange(exchange)
        except (TooLong, Rejected) as refusal:
            self._has_connected = True
            concurrent = max(concurrent, limiter.active, 1 + (limiter.admitted > admitted))
            if size >= self._refused_alone.get(type(refusal), size + 1):
                raise
            if concurrent == 1:
                self._refused_alone[type(refusal)] = size
                raise
        finally:
            limiter.release()
        result = await self._attempt(exchange, size, alone=True)
        limiter.note_overflow(began, concurrent)
        return result

    async def _exchange(self, exchange: Callable[[], Awaitable[T]]) -> T:
        await self._rate.wait()
        # Requests that were reserved for workers may yet come back unspent.
        while self.budget.is_all_reserved:
            await self.sleep(0.01)
        self._raise_if_stopping()
        self.budget.spend()
        began, answered = monotonic(), self.limiter.answered
        self._in_flight += 1
        try:
            result = await exchange()
        except RateLimited as fault:
            if (fault.retry_after or 0) > _LONGEST_RETRY_AFTER:
                raise ElicitationError(
                    f"The server asks for a wait of {(fault.retry_after or 0) / 60:,.0f} minutes "
                    f"({fault}). Run again after that."
                ) from None
            self._rate.refused(fault.retry_after)
            raise
        except TimedOut:
            self.limiter.note_time_out(began, answered)
            raise
        finally:
            self._in_flight -= 1
        self._has_connected = True
        self._rate.accepted()
        self.limiter.note_reply(monotonic() - began)
        return result

    def _raise_if_stopping(self) -> None:
        if self.stopping.is_set():
            raise _Stopped

    def _most(self, state: tenacity.RetryCallState) -> int:
        match state.outcome and state.outcome.exception():
            case NoLogprobs():
                return FEW_ATTEMPTS if self.expects_logprobs else 1
            case Unreachable() if not self._has_connected:
                return FEW_ATTEMPTS
            case RateLimited():
                return _ATTEMPTS_UNDER_RATE_LIMIT
        return _ATTEMPTS


def _delay(state: tenacity.RetryCallState) -> float:
    asked = getattr(state.outcome and state.outcome.exception(), "retry_after", None)
    if not asked:
        return _backoff(state)
    # A server that keeps asking for a few milliseconds should not use the attempts up at once.
    least = 0.005 * state.attempt_number**2
    return max(least, min(asked, _LONGEST_RETRY_AFTER)) * random.uniform(1, 1.25)
