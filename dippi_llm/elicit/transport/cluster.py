"""Sending a run's requests from Dask workers. Dask schedules them, and replaces lost workers."""

import asyncio
import itertools
import os
import secrets
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dippi_llm.elicit.failures import quoted
from dippi_llm.elicit.local import Embedded
from dippi_llm.elicit.providers import Address
from dippi_llm.elicit.run import Run, Turn
from dippi_llm.elicit.transport.client import Keyed, Sender
from dippi_llm.errors import ElicitationError, InputError, note

try:
    import distributed
except ImportError:
    raise InputError(
        "cluster= needs the extra 'cluster', and Dask's distributed is not installed. Run "
        'pip install ".[cluster]" in a clone of dippi_llm.'
    ) from None

from dippi_llm.elicit.transport import cluster_worker
from dippi_llm.elicit.transport.cluster_worker import Delivery, Errand

_MOST_IN_FLIGHT = 4096
# Bounds what the death of a worker, or of this process, can lose of one row.
_MOST_FURTHER_REQUESTS = 128
_SECONDS_BETWEEN_COUNTS = 1
_SECONDS_TO_CLOSE = 5


class ClusterSender(Sender):
    def __init__(self, run: Run, target: Embedded | Address, client: distributed.Client) -> None:
        self._most = int(run.settings.concurrency or _MOST_IN_FLIGHT)
        super().__init__(run, None, self._most)
        self._client, self._numbers = client, itertools.count()
        self._errand = Errand(secrets.token_hex(8), target, run.timeout, run.task, run.approach, {})
        self._watch: asyncio.Task[None] | None = None

    @classmethod
    async def connect(cls, run: Run, address: Address | None) -> "ClusterSender":
        # A client of our own, because the caller's answers on another thread's event loop.
        where = _way_to_the_scheduler(run.settings.cluster)
        try:
            client = await distributed.Client(
                **where, asynchronous=True, set_as_default=False, name="dippi"
            )
        except (OSError, ValueError, TimeoutError) as error:
            raise ElicitationError(
                f"Cannot reach the Dask scheduler: {quoted(str(error))}. Check that it is running, "
                "and give its address as in tcp://node17:8786."
            ) from None
        target = run.endpoint if isinstance(run.endpoint, Embedded) else address
        assert target is not None
        sender = cls(run, target, client)
        if not await sender._count_workers():
            note("Waiting for the cluster's first worker.")
        sender._watch = asyncio.create_task(sender._keep_counting())
        return sender

    async def close(self) -> None:
        if self._watch is not None:
            self._watch.cancel()
        with suppress(Exception):  # the cluster may be gone, and no reply depends on this
            async with asyncio.timeout(_SECONDS_TO_CLOSE):
                await self._client.run(cluster_worker.close_stations, self._errand.run_id)
        with suppress(Exception):
            await self._client.close(timeout=_SECONDS_TO_CLOSE)

    async def _count_workers(self) -> int:
        """Keep every worker busy with one task in hand, and no more: a queue would be lost."""
        threads = (await self._client.nthreads()).values()
        is_model = isinstance(self._errand.target, Embedded)
        wanted = 2 * len(threads) if is_model else sum(threads) + len(threads)
        self.concurrency = max(1, min(self._most, wanted))
        self.attempts.gate.resize(self.concurrency)
        return len(threads)

    async def _keep_counting(self) -> None:
        while True:
            await asyncio.sleep(_SECONDS_BETWEEN_COUNTS)
            with suppress(OSError):
                await self._count_workers()

    async def _chat(self, body: dict[str, Any]) -> Any:
        return (await self._deliver(replace(self._errand, body=body))).outcome

    async def _exchange(self, turn: Turn) -> tuple[Any, list[Keyed]]:
        # Further requests that the cache may hold are not for a worker to buy again.
        is_fresh = turn.message is not None and not self._has_later_replies(turn)
        share = self.ledger.set_aside(is_fresh * _MOST_FURTHER_REQUESTS, 2 * self.concurrency)
        errand = replace(
            self._errand,
            approach=self._run.approach,
            body=turn.request.body(),
            key=turn.key,
            message=turn.message,
            earlier=dict(turn.earlier),
            allowance=share,
        )
        spent = 0
        try:
            outcome, further, spent = await self._deliver(errand)
        finally:
            self.ledger.settle(share, spent)
        return outcome, further

    def _has_later_replies(self, turn: Turn) -> bool:
        later = itertools.islice(self._run.method.foreseen(turn.request), 1, None)
        return any(self._run.cached(request.key) is not None for request in later)

    async def _deliver(self, errand: Errand) -> Delivery:
        key = f"dippi-{errand.run_id}-{next(self._numbers)}"
        try:
            delivery = await self._client.submit(cluster_worker.ask_model, errand, key=key)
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
        if isinstance(delivery.outcome, Exception):
            raise delivery.outcome
        return delivery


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
        "cluster takes a distributed.Client, a scheduler's address or its scheduler file, not "
        f"{cluster!r}."
    )
