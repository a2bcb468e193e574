"""How many requests may be at the server at once, learned from time-outs and overflows."""

import asyncio
import math
from collections import deque
from time import monotonic

_FIRST_LIMIT = 32


class Gate:
    """Lets requests in by turns. One that goes `alone` waits for an empty server, and keeps it so.

    A server with few slots queues the rest until they time out. So the limit grows only on
    replies that show no sign of a queue, and a time-out cuts it to what the server got through.
    """

    def __init__(self, most: int, timeout: float) -> None:
        self._most, self._timeout = most, timeout
        self._limit = float(min(most, _FIRST_LIMIT))
        self._waiting: deque[tuple[bool, asyncio.Future[None]]] = deque()
        self._is_taken = self._has_overflowed = False
        self._fastest, self._last_cut = math.inf, -math.inf
        self.inside = self.entered = self.answered = 0

    async def enter(self, *, alone: bool) -> None:
        if not self._waiting and self._has_room(alone):
            self._admit(alone)
            return
        turn = asyncio.get_running_loop().create_future()
        self._waiting.append((alone, turn))
        await turn

    def leave(self) -> None:
        self.inside -= 1
        self._is_taken = False
        self._admit_waiting()

    def resize(self, most: int) -> None:
        """For a cluster, whose workers come and go."""
        self._limit = min(most, self._limit + max(0, most - self._most))
        self._most = most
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
            self._limit = min(self._most, self._limit + growth)

    def note_time_out(self, began: float, answered_before: int) -> None:
        self._cut(began, (self.answered - answered_before) / 2)

    def note_overflow(self, began: float, crowd: int) -> None:
        """A request was refused among `crowd` others, and then got through alone."""
        self._has_overflowed = True
        self._cut(began, crowd / 2)

    def _cut(self, began: float, most: float) -> None:
        # Requests that were already out at the last cut say nothing about its effect.
        if began > self._last_cut:
            self._limit = max(1.0, min(self._limit / 2, most))
            self._last_cut = monotonic()

    def _has_room(self, alone: bool) -> bool:
        return not self._is_taken and self.inside < (1 if alone else int(self._limit))

    def _admit(self, alone: bool) -> None:
        self.inside += 1
        self.entered += 1
        self._is_taken = alone
