"""What holds requests back: the user's cap, and a server's concurrency and rate limits."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from time import monotonic

from dippi_llm.elicit.chat import Tokens
from dippi_llm.errors import ElicitationError, option

_FIRST_LIMIT = 32


class Budget:
    """The requests and tokens that a run has spent, and its hard cap."""

    def __init__(self, max_requests: int | None, spent_elsewhere: int = 0) -> None:
        self._cap = max_requests
        self._most = math.inf if max_requests is None else int(max_requests) - spent_elsewhere
        self.requests = self._reserved = 0
        self.tokens = Tokens()

    def spend(self, requests: int = 1) -> None:
        """Count requests that are about to be sent, or refuse them."""
        if self.requests + requests > self._most:
            raise ElicitationError(
                f"The run needs more than {option('max_requests', self._cap)}. Raise it and run "
                f"again to go on from here, or pass {option('cache_only', True)} for the rows "
                "answered so far."
            )
        self.requests += requests

    def refund(self, requests: int) -> None:
        """For requests that were counted, and that the provider never took on."""
        self.requests -= requests

    @property
    def is_all_reserved(self) -> bool:
        return bool(self._reserved) and self.requests + self._reserved >= self._most

    def reserve(self, wanted: int, claimants: int) -> int:
        """A fair share of the requests that are left, for a worker to spend without asking."""
        share = int(min(wanted, (self._most - self.requests - self._reserved) / claimants))
        self._reserved += share
        return share

    def release(self, share: int, spent: int) -> None:
        self._reserved -= share
        self.requests += spent


class ConcurrencyLimiter:
    """Lets requests in by turns. One that goes `alone` waits for an empty server, and keeps it so.

    A server with few slots queues the rest until they time out. So the limit grows only on
    replies that show no sign of a queue, and a time-out lowers it to what the server got through.
    """

    def __init__(self, most: int, timeout: float) -> None:
        self.most, self._timeout = most, timeout
        self._limit = float(min(most, _FIRST_LIMIT))
        self._waiting: deque[tuple[bool, asyncio.Future[None]]] = deque()
        self._is_exclusive = self._has_overflowed = False
        self._fastest, self._last_decrease = math.inf, -math.inf
        self.active = self.admitted = self.answered = 0

    async def acquire(self, *, alone: bool) -> None:
        if not self._waiting and self._has_room(alone):
            self._admit(alone)
            return
        turn = asyncio.get_running_loop().create_future()
        self._waiting.append((alone, turn))
        await turn

    def release(self) -> None:
        self.active -= 1
        self._is_exclusive = False
        self._admit_waiting()

    def resize(self, most: int) -> None:
        """For a cluster, whose workers come and go."""
        self._limit = min(most, self._limit + max(0, most - self.most))
        self.most = most
        self._admit_waiting()

    def _admit_waiting(self) -> None:
        while self._waiting and self._has_room(self._waiting[0][0]):
            alone, turn = self._waiting.popleft()
            if not turn.cancelled():
                self._admit(alone)
                turn.set_result(None)

    def note_reply(self, seconds: float) -> None:
        self.answered += 1
        self._fastest = min(self._fastest, seconds)
        if seconds < max(self._timeout / 3, 2 * self._fastest):
            growth = 0.25 / self._limit if self._has_overflowed else 1
            self._limit = min(self.most, self._limit + growth)

    def note_time_out(self, began: float, answered_before: int) -> None:
        self._decrease(began, (self.answered - answered_before) / 2)

    def note_overflow(self, began: float, concurrent: int) -> None:
        """A request was refused as one of `concurrent`, and then got through alone."""
        self._has_overflowed = True
        self._decrease(began, concurrent / 2)

    def _decrease(self, began: float, most: float) -> None:
        # Requests that were already out at the last decrease say nothing about its effect.
        if began > self._last_decrease:
            self._limit = max(1.0, min(self._limit / 2, most))
            self._last_decrease = monotonic()

    def _has_room(self, alone: bool) -> bool:
        return not self._is_exclusive and self.active < (1 if alone else int(self._limit))

    def _admit(self, alone: bool) -> None:
        self.active += 1
        self.admitted += 1
        self._is_exclusive = alone


_WINDOW_SECONDS, _WINDOW_REPLIES = 1.0, 20
_TOLERATED_REFUSALS = 0.02
_GROWTH = 0.006
# A first burst shows how large a burst the server takes, which may be far below its rate.
_LEAST_FIRST_RATE, _DOUBLES_BELOW = 10.0, 45.0
_REFUSALS_BEFORE_PAUSE = 8
_FUTILE_DECREASES = 3
_MOST_NOISE = 0.35


class RateLimiter:
    """Spaces requests out once the server has refused some.

    After a window with refusals, the rate becomes what the server accepted in it; after a clean
    one it grows, faster each time. Some servers refuse a share of requests however few they get.
    When several decreases in a row have not helped, they are undone and that share taken for noise.
    """

    def __init__(self, clock: Callable[[], float] = monotonic) -> None:
        self._clock = clock
        self._rate = self._rate_before_decreases = math.inf
        self._next_start = self._paused_until = 0.0
        self._turn = asyncio.Lock()
        self._window_start = self._clock()
        self._accepted = self._refused = self._refused_in_a_row = self._clean_windows = 0
        self._shares_at_decreases: list[float] = []
        self._noise = 0.0
        self._limit_was_met = False

    async def wait(self) -> None:
        """Return when the next request may start."""
        async with self._turn:
            while (delay := self.delay()) > 0:
                await asyncio.sleep(delay)
            self.started()

    def delay(self) -> float:
        return max(self._next_start, self._paused_until) - self._clock()

    def started(self) -> None:
        # Timers fire late; a little credit for that keeps the average rate exact.
        self._next_start = max(self._next_start, self._clock() - 0.05) + 1 / self._rate

    def accepted(self) -> None:
        self._accepted += 1
        self._refused_in_a_row = 0
        self._review()

    def refused(self, retry_after: float | None) -> None:
        self._refused += 1
        self._refused_in_a_row += 1
        if self._refused_in_a_row >= _REFUSALS_BEFORE_PAUSE:
            pause = 0.5 if retry_after is None else retry_after
            self._paused_until = max(self._paused_until, self._clock() + pause)
        self._review()

    def _review(self) -> None:
        now = self._clock()
        elapsed, replies = now - self._window_start, self._accepted + self._refused
        if elapsed < _WINDOW_SECONDS or replies < _WINDOW_REPLIES or now < self._paused_until:
            return
        share = self._refused / replies
        if share > _TOLERATED_REFUSALS + 1.5 * self._noise:
            self._decrease(share, self._accepted / elapsed)
        else:
            self._clean_windows += 1
            self._shares_at_decreases.clear()
            is_guess = self._rate < _DOUBLES_BELOW and not self._limit_was_met
            self._rate *= 2 if is_guess else 1 + min(1.0, _GROWTH * self._clean_windows**2)
            if not self._refused:
                self._noise /= 2
        self._window_start, self._accepted, self._refused = now, 0, 0

    def _decrease(self, share: float, accepted_rate: float) -> None:
        if share > _MOST_NOISE:
            self._shares_at_decreases.clear()
        else:
            if not self._shares_at_decreases:
                self._rate_before_decreases = self._rate
            self._shares_at_decreases.append(share)
        self._clean_windows = 0
        if len(self._shares_at_decreases) > _FUTILE_DECREASES:
            self._noise = min(self._shares_at_decreases)
            self._rate = self._rate_before_decreases
            self._shares_at_decreases.clear()
        elif self._rate == math.inf:
            self._rate = max(0.97 * accepted_rate, _LEAST_FIRST_RATE)
        elif accepted_rate:  # an outage says nothing about the limit
            self._limit_was_met = True
            self._rate = 0.97 * min(self._rate, accepted_rate)
