"""Sending a run's requests from Dask workers. Dask schedules them, and replaces lost workers."""

import asyncio
import functools
import itertools
import os
import secrets
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dippi_llm.elicit.cache.replies import ReplyCache
from dippi_llm.elicit.failures import quoted
from dippi_llm.elicit.local import LocalEndpoint
from dippi_llm.elicit.methods import Task
from dippi_llm.elicit.providers import Address
from dippi_llm.elicit.transport import KeyedReply, Transport, Turn
from dippi_llm.elicit.transport.limits import Budget, ConcurrencyLimiter
from dippi_llm.errors import ElicitationError, InputError, install_advice, note, option

try:
    import distributed
except ImportError as error:
    raise InputError(
        f"{option('cluster')} needs Dask's distributed. {install_advice('cluster', error)}"
    ) from None

from dippi_llm.elicit.transport import cluster_worker
from dippi_llm.elicit.transport.cluster_worker import WorkerRequest, WorkerResult

# Bounds what the death of a worker, or of this process, can lose of one row.
_MOST_FURTHER_REQUESTS = 128
_SECONDS_BETWEEN_COUNTS = 1
_SECONDS_TO_CLOSE = 5


class ClusterTransport(Transport):
    def __init__(
        self,
        target: LocalEndpoint | Address,
        task: Task,
        timeout: float,
        cache: ReplyCache,
        budget: Budget,
        limiter: ConcurrencyLimiter,
    ) -> None:
        self._cache, self._budget, self._limiter = cache, budget, limiter
        self._most, self._numbers = limiter.most, itertools.count()
        self._work = WorkerRequest(secrets.token_hex(8), target, timeout, task, {})
        self._method_of = functools.cache(lambda plan: plan.build(task))

    async def connect(self, cluster: Any) -> None:
        # A client of our own, because the caller's answers on another thread's event loop.
        where = _way_to_the_scheduler(cluster)
        try:
            self._client = await distributed.Client(
                **where, asynchronous=True, set_as_default=False, name="dippi"
            )
        except (OSError, ValueError, TimeoutError) as error:
            raise ElicitationError(
                f"Cannot reach the Dask scheduler: {quoted(str(error))}. Check that it is running, "
                "and give its address as in tcp://node17:8786."
            ) from None
        if not await self._count_workers():
            note("Waiting for the cluster's first worker.")
        self._watch = asyncio.create_task(self._keep_counting())

    async def chat(self, body: dict[str, Any]) -> Any:
        return (await self._submit(replace(self._work, body=body))).outcome

    async def take_turn(self, turn: Turn) -> tuple[Any, list[KeyedReply]]:
        # Further requests that the cache may hold are not for a worker to pay for again.
        goes_on = turn.plan is not None and not self._has_later_replies(turn)
        share = self._budget.reserve(goes_on * _MOST_FURTHER_REQUESTS, 2 * self._limiter.most)
        turn = turn._replace(earlier=dict(turn.earlier))
        work = replace(self._work, body=turn.request.body(), turn=turn, allowance=share)
        spent = 0
        try:
            outcome, further, spent = await self._submit(work)
        finally:
            self._budget.release(share, spent)
        return outcome, list(further)

    async def close(self) -> None:
        self._watch.cancel()
        with suppress(Exception):  # the cluster may be gone, and no reply depends on this
            async with asyncio.timeout(_SECONDS_TO_CLOSE):
                await self._client.run(cluster_worker.close_session, self._work.run_id)
        with suppress(Exception):
            await self._client.close(timeout=_SECONDS_TO_CLOSE)

    async def _count_workers(self) -> int:
        """Keep every worker busy with one task in hand, and no more: a queue would be lost."""
        threads = (await self._client.nthreads()).values()
        is_model = isinstance(self._work.target, LocalEndpoint)
        wanted = 2 * len(threads) if is_model else sum(threads) + len(threads)
        self._limiter.resize(max(1, min(self._most, wanted)))
        return len(threads)

    async def _keep_counting(self) -> None:
        while True:
            await asyncio.sleep(_SECONDS_BETWEEN_COUNTS)
            with suppress(OSError):
                await self._count_workers()

    def _has_later_replies(self, turn: Turn) -> bool:
        _, *later = self._method_of(turn.plan).remaining_requests(turn.request)
        return any(self._cache.get(request.key) is not None for request in later)

    async def _submit(self, work: WorkerRequest) -> WorkerResult:
        key = f"dippi-{work.run_id}-{next(self._numbers)}"
        try:
            result = await self._client.submit(cluster_worker.ask_model, work, key=key)
        except distributed.KilledWorker:
            raise ElicitationError(
                "One request ended several workers in a row. Give each worker more memory than "
                "the model takes, and see their logs."
            ) from None
        except (Exception, asyncio.CancelledError) as error:
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise ElicitationError(
                f"The cluster failed: {quoted(repr(error))}. Check that the scheduler is still "
                "running, and that it and the workers have this version of dippi_llm."
            ) from None
        if isinstance(result.outcome, Exception):
            raise result.outcome
        return result


def _way_to_the_scheduler(cluster: Any) -> dict[str, Any]:
    if isinstance(cluster, distributed.Client):
        if cluster.scheduler is None:
            raise InputError("The Dask client in cluster= is closed. Connect a new one.")
        return {"address": cluster.scheduler.address, "security": cluster.security}
    if hasattr(cluster, "scheduler_address"):
        return {"address": cluster.scheduler_address, "security": cluster.security}
    if isinstance(cluster, str | os.PathLike) and str(cluster).endswith(".json"):
        if not Path(cluster).is_file():  # Dask would wait for it without end
            raise InputError(f"There is no scheduler file {str(cluster)!r}. Start the scheduler.")
        return {"scheduler_file": str(cluster)}
    if isinstance(cluster, str) and cluster.strip():
        return {"address": cluster.strip()}
    raise InputError(
        f"{option('cluster')} takes a distributed.Client, a scheduler's address or its scheduler "
        f"file, not {cluster!r}."
    )
