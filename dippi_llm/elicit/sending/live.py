"""Asking the server for what the cache lacks, many rows at a time."""

import asyncio
import random
import time
from contextlib import suppress
from operator import length_hint

from dippi_llm.elicit.progress import progress_bar
from dippi_llm.elicit.run import Run
from dippi_llm.elicit.sending.garbage import collected_rarely
from dippi_llm.elicit.sending.sender import Sender
from dippi_llm.elicit.tallying.answers import commonest
from dippi_llm.elicit.wire.faults import RowFailure
from dippi_llm.errors import ElicitationError

# Each answered row adds a worker, so a run that is failing never gets wide.
_FIRST_WORKERS = 32
_LONGEST_SPREAD = 0.5
_FAILURES_BEFORE_STOPPING = 20


class LiveRequests:
    def __init__(self, run: Run, sender: Sender, concurrency: int) -> None:
        self._run, self._sender, self._concurrency = run, sender, concurrency
        open_questions = run.answers.open_questions()
        self._questions = iter(open_questions)
        self._group = asyncio.TaskGroup()
        self._workers = self._started = 0
        self._failures: list[str] = []
        self._bar = progress_bar(
            run.settings.progress,
            desc=f"{run.endpoint.name} ({run.approach.method})",
            total=run.questions.question_count,
            initial=run.questions.question_count - len(open_questions),
            unit=" texts",
        )

    async def ask(self) -> None:
        with self._bar, collected_rarely():
            async with self._group:
                for _ in range(_FIRST_WORKERS):
                    self._add_worker()

    def _add_worker(self, spread: float = 0) -> None:
        if self._workers < self._concurrency:
            self._workers += 1
            self._group.create_task(self._work(random.uniform(0, min(spread, _LONGEST_SPREAD))))

    async def _work(self, delay: float) -> None:
        # Workers that start together stay together, and each then waits for the others' replies
        # to be handled. Spread over one reply's time, they keep the server busy.
        await asyncio.sleep(delay)
        # An error must not reach the group, which would cancel the other workers' requests.
        with self._sender.stopped_by_errors():
            for question in self._questions:
                self._started += 1
                began = time.monotonic()
                await self._answer(question)
                self._bar.update()
                if (reason := self._run.answers.failures.get(question)) is None:
                    self._add_worker(spread=time.monotonic() - began)
                else:
                    self._count_failure(reason)

    async def _answer(self, question: int) -> None:
        conversation = self._run.conversation(question)
        with suppress(StopIteration):
            step = next(conversation)
            while True:
                try:
                    reply = await self._sender.fetch(*step)
                except RowFailure as failure:
                    step = conversation.throw(failure)
                else:
                    step = conversation.send(reply)

    def _count_failure(self, reason: str) -> None:
        self._failures.append(reason)
        failed = len(self._failures)
        # Against the rows started, not finished: rejections come back sooner than answers do.
        is_most = failed >= _FAILURES_BEFORE_STOPPING and failed > self._started / 2
        if is_most and length_hint(self._questions):
            raise ElicitationError(
                f"Stopped early, because {failed:,} of the first {self._started:,} texts failed: "
                f"{commonest(self._failures)}. Check the prompt and the model; cache_only=True "
                "returns the rows so far with their reasons."
            )
