"""Taking a run's open questions through the steps that need a server."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace

from dippi_llm.elicit.dialect import CAUTIOUS
from dippi_llm.elicit.failures import NothingGetsThrough
from dippi_llm.elicit.probe import PROBE_ROWS, Probe
from dippi_llm.elicit.providers import Address
from dippi_llm.elicit.run import Run
from dippi_llm.elicit.transport.client import Sender
from dippi_llm.elicit.transport.live import LiveRequests
from dippi_llm.errors import ElicitationError, note

# How long an ending run waits for replies that are already paid for.
_GRACE_SECONDS = 30
_CHARACTERS_THAT_FIT = 1000


async def settle(run: Run, sender: Sender) -> None:
    """Probe the server if need be, and answer or fail every open question."""
    if not run.settings.batch:
        _raise_if_batches_are_out(run)
    run.approaches.name_source(run.endpoint.name)
    is_probed = True
    try:
        if run.needs_probe:
            await _probe(run, sender)
    except NothingGetsThrough as error:
        if not run.settings.batch:
            raise
        # Azure's batch deployments take no live request.
        note(f"{error} Trying a small batch all the same.")
        is_probed = False
        await asyncio.to_thread(run.adopt, replace(run.approach, dialect=CAUTIOUS))
    sender.attempts.expects_logprobs = True
    try:
        if run.settings.batch:
            from dippi_llm.elicit.transport.batch import BatchJobs

            await BatchJobs(run, sender, is_probed=is_probed).answer_open_questions()
        else:
            await LiveRequests(run, sender).ask()
    finally:
        if not run.is_remembered and run.answers.answered_count:
            run.approaches.remember(run.approach)


async def ask_server(
    run: Run, address: Address | None, job: Callable[[Run, Sender], Awaitable[None]] = settle
) -> None:
    """Do `job` over a connection. However it ends, the replies in flight reach the cache."""
    sender = await _connect(run, address)
    attempts = sender.attempts

    async def guarded() -> None:
        with attempts.stopped_by_errors():
            await job(run, sender)

    work = asyncio.create_task(guarded())
    stopping = asyncio.create_task(attempts.stopping.wait())
    try:
        # Unlike awaiting the work itself, this does not pass a cancellation on to the requests.
        await asyncio.wait([work, stopping], return_when=asyncio.FIRST_COMPLETED)
    finally:
        attempts.stopping.set()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(_GRACE_SECONDS):
                    while attempts.in_flight:
                        await asyncio.sleep(0.01)
        finally:
            work.cancel()
            await asyncio.gather(work, stopping, return_exceptions=True)
            await sender.close()
            run.store.close()
    if attempts.fatal is not None:
        raise attempts.fatal


async def _connect(run: Run, address: Address | None) -> Sender:
    # Imported here: they take up to a second, and a cached run needs none.
    settings = run.settings
    if settings.cluster is not None:
        from dippi_llm.elicit.transport.cluster import ClusterSender

        return await ClusterSender.connect(run, address)
    assert address is not None
    concurrency = int(settings.concurrency or run.endpoint.concurrency)
    if settings.batch or settings.client or settings.http_client:
        from dippi_llm.elicit.transport.sdk import SdkTransport

        return Sender(run, SdkTransport(address, settings, concurrency, run.timeout), concurrency)
    from dippi_llm.elicit.transport.http import Transport

    return Sender(run, Transport(address, concurrency, run.timeout), concurrency)


def _raise_if_batches_are_out(run: Run) -> None:
    if records := run.store.get(run.approaches.batches_key):
        raise ElicitationError(
            f"{len(records)} batches for this prompt and model were submitted and not collected, "
            "so asking now could pay twice. Run with batch=True to collect them; to stop waiting, "
            "cancel them at the provider first."
        )


async def _probe(run: Run, sender: Sender) -> None:
    questions = run.answers.open_questions()[:PROBE_ROWS]
    for longest in (None, _CHARACTERS_THAT_FIT):
        probe = Probe(run, sender, [run.message(question, longest) for question in questions])
        approach = await probe.approach()
        if probe.is_conclusive or run.settings.long_texts == "fail":
            break
    if probe.is_conclusive:
        approach = run.approaches.remember(approach)
        run.is_remembered = True
    if approach != run.approach:
        await asyncio.to_thread(run.adopt, approach)
