"""Asking the server for what the cache lacks, many rows at a time."""

import asyncio
import random
import time
from contextlib import suppress
from operator import length_hint

from dippi_llm.elicit.answers import Answers
from dippi_llm.elicit.failures import RowFailure, Transient, long_text_hint, summary_of
from dippi_llm.elicit.runtime import collected_rarely, progress_bar
from dippi_llm.elicit.transport.sender import Sender
from dippi_llm.errors import ElicitationError, option

# Each answered row adds a worker, so a run that is failing never gets wide.
_FIRST_WORKERS = 32
_LONGEST_SPREAD = 0.5
_FAILURES_BEFORE_STOPPING = 20
# A row that has used up its attempts has shown as much as several that were refused outright.
_WEIGHT_OF_RETRIES = 7


class LiveRequests:
    def __init__(self, answers: Answers, sender: Sender, progress: bool | None, model: str) -> None:
        self._answers, self._sender = answers, sender
        pending = answers.pending()
        self._items = iter(pending)
        self._group = asyncio.TaskGroup()
        self._workers = self._started = 0
        self._answered_before = answers.answered_count
        self._failures: list[str] = []
        # The failed rows by their place in the order of starting, with their weights.
        self._streaks: dict[int, int] = {}
        self._bar = progress_bar(
            progress,
            desc=f"{model} ({answers.plan.method})",
            total=answers.items.count,
            initial=answers.items.count - len(pending),
            unit=" texts",
        )

    async def ask(self) -> None:
        with self._bar, collected_rarely():
            async with self._group:
                for _ in range(_FIRST_WORKERS):
                    self._add_worker()
        if not self._sender.has_got_through:
            await self._sender.raise_if_control_fails()
        if not self._sender.dispatcher.stopping.is_set():
            await self._sender.raise_if_account_fails()
            self._sender.got_through()

    def _add_worker(self, spread: float = 0) -> None:
        if self._workers < self._sender.dispatcher.limiter.most and length_hint(self._items):
            self._workers += 1
            self._group.create_task(self._work(random.uniform(0, min(spread, _LONGEST_SPREAD))))

    async def _work(self, delay: float) -> None:
        # Workers that start together stay together, and each then waits for the others' replies
        # to be handled. Spread over one reply's time, they keep the server busy.
        await asyncio.sleep(delay)
        # An error must not reach the group, which would cancel the other workers' requests.
        with self._sender.dispatcher.stopped_by_errors():
            for item in self._items:
                self._started += 1
                place, began = self._started, time.monotonic()
                fault = await self._answer(item)
                self._bar.update()
                if (reason := self._answers.failures.get(item)) is None:
                    self._add_worker(spread=time.monotonic() - began)
                else:
                    await self._count_failure(place, reason, fault)

    async def _answer(self, item: int) -> RowFailure | None:
        """Returns the fault, if the row's last request got no reply."""
        conversation, fault = self._answers.conversation(item), None
        with suppress(StopIteration):
            turn = next(conversation)
            while True:
                try:
                    reply, fault = await self._sender.fetch(turn), None
                except RowFailure as failure:
                    turn = conversation.throw(fault := failure)
                else:
                    turn = conversation.send(reply)
        return fault

    async def _count_failure(self, place: int, reason: str, fault: RowFailure | None) -> None:
        self._failures.append(reason)
        self._streaks[place] = _WEIGHT_OF_RETRIES if isinstance(fault, Transient) else 1
        if not length_hint(self._items):
            return
        # Against the rows started, not finished: rejections come back sooner than answers do.
        failed, tried = len(self._failures), self._started + self._answered_before
        if failed >= _FAILURES_BEFORE_STOPPING and failed > tried / 2:
            await self._sender.raise_if_account_fails()
            self._stop(f"{failed:,} of the first {tried:,} texts failed", self._failures)
        streak = self._streak_around(place)
        if sum(self._streaks[each] for each in streak) >= _FAILURES_BEFORE_STOPPING:
            if fault is None:  # these replies are paid for
                self._stop(f"{len(streak)} texts in a row failed", self._failures[-len(streak) :])
            for each in streak:
                del self._streaks[each]
            # A rerun meets nothing but the rows that failed before, and must be able to end.
            await self._sender.raise_if_control_fails()

    def _streak_around(self, place: int) -> range:
        first = last = place
        while first - 1 in self._streaks:
            first -= 1
        while last + 1 in self._streaks:
            last += 1
        return range(first, last + 1)

    def _stop(self, because: str, reasons: list[str]) -> None:
        raise ElicitationError(
            f"Stopped early, because {because}: {summary_of(reasons)}. Check the prompt and the "
            f"model; {option('cache_only', True)} returns the rows so far with their reasons."
            + long_text_hint(reasons)
        )
