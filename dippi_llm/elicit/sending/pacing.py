"""Finding a server's rate limit from its refusals, and staying just under it."""

import asyncio
import math
from collections.abc import Callable
from time import monotonic

_WINDOW_SECONDS, _WINDOW_REPLIES = 1.0, 20
_TOLERATED_REFUSALS = 0.02
_GROWTH = 0.006
# A first burst shows how large a burst the server takes, which may be far below its rate.
_LEAST_FIRST_RATE, _DOUBLES_BELOW = 10.0, 45.0
_REFUSALS_BEFORE_PAUSE = 8
_FUTILE_CUTS = 3
_MOST_NOISE = 0.35


class Pacer:
    """Spaces requests out once the server has refused some.

    After a window with refusals, the rate becomes what the server accepted in it; after a clean
    one it grows, faster each time. Some servers refuse a share of requests however few they get.
    When several cuts in a row have not helped, that share is taken for noise and the cuts undone.
    """

    def __init__(self, clock: Callable[[], float] = monotonic) -> None:
        self._clock = clock
        self._rate = self._rate_before_cuts = math.inf
        self._next_start = self._paused_until = 0.0
        self._turn = asyncio.Lock()
        self._window_start = self._clock()
        self._accepted = self._refused = self._refused_in_a_row = self._clean_windows = 0
        self._shares_at_cuts: list[float] = []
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
            self._cut(share, self._accepted / elapsed)
        else:
            self._clean_windows += 1
            self._shares_at_cuts.clear()
            is_guess = self._rate < _DOUBLES_BELOW and not self._limit_was_met
            self._rate *= 2 if is_guess else 1 + min(1.0, _GROWTH * self._clean_windows**2)
            if not self._refused:
                self._noise /= 2
        self._window_start, self._accepted, self._refused = now, 0, 0

    def _cut(self, share: float, accepted_rate: float) -> None:
        if share > _MOST_NOISE:
            self._shares_at_cuts.clear()
        else:
            if not self._shares_at_cuts:
                self._rate_before_cuts = self._rate
            self._shares_at_cuts.append(share)
        self._clean_windows = 0
        if len(self._shares_at_cuts) > _FUTILE_CUTS:
            self._noise = min(self._shares_at_cuts)
            self._rate = self._rate_before_cuts
            self._shares_at_cuts.clear()
        elif self._rate == math.inf:
            self._rate = max(0.97 * accepted_rate, _LEAST_FIRST_RATE)
        elif accepted_rate:  # an outage says nothing about the limit
            self._limit_was_met = True
            self._rate = 0.97 * min(self._rate, accepted_rate)
