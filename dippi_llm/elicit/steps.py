"""Taking a run's open questions through the steps that need a server."""

import asyncio
from contextlib import suppress
from typing import Any

from dippi_llm.elicit.connecting.remote import Address
from dippi_llm.elicit.probing.probe import PROBE_ROWS, Probe
from dippi_llm.elicit.run import Run
from dippi_llm.elicit.sending.live import LiveRequests
from dippi_llm.elicit.sending.sender import Sender
from dippi_llm.errors import ElicitationError

# How long an ending run waits for replies that are already paid for.
_GRACE_SECONDS = 30


async def ask_server(run: Run, address: Address) -> None:
    """Settle every open question. However it ends, the replies in flight reach the cache."""
    concurrency = int(run.settings.concurrency or run.endpoint.concurrency)
    transport = _transport(run, address, concurrency)
    sender = Sender(transport, run.store, run.ledger, run.endpoint.source.server)
    work = asyncio.create_task(_probe_and_ask(run, sender, concurrency))
    stopping = asyncio.create_task(sender.stopping.wait())
    try:
        # Unlike awaiting the work itself, this does not pass a cancellation on to the requests.
        await asyncio.wait([work, stopping], return_when=asyncio.FIRST_COMPLETED)
    finally:
        sender.stopping.set()
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(_GRACE_SECONDS):
                    while sender.in_flight:
                        await asyncio.sleep(0.01)
        finally:
            work.cancel()
            await asyncio.gather(work, stopping, return_exceptions=True)
            await transport.close()
            run.store.close()
    if sender.fatal is not None:
        raise sender.fatal


def _transport(run: Run, address: Address, concurrency: int) -> Any:
    # Imported here: they take up to a second, and a cached run needs neither.
    settings, timeout = run.settings, run.settings.timeout or run.endpoint.timeout
    if settings.batch or settings.client or settings.http_client:
        from dippi_llm.elicit.sending.sdk_transport import SdkTransport

        return SdkTransport(address, settings, concurrency, timeout)
    from dippi_llm.elicit.sending.transport import Transport

    return Transport(address, concurrency, timeout)


async def _probe_and_ask(run: Run, sender: Sender, concurrency: int) -> None:
    with sender.stopped_by_errors():
        if not run.settings.batch:
            _raise_if_batches_are_out(run)
        run.approaches.name_source(run.endpoint.name)
        if run.needs_probe:
            await _probe(run, sender)
        sender.expects_logprobs = True
        if run.settings.batch:
            from dippi_llm.elicit.sending.batch_jobs import BatchJobs

            await BatchJobs(run, sender).answer_open_questions()
        else:
            await LiveRequests(run, sender, concurrency).ask()


def _raise_if_batches_are_out(run: Run) -> None:
    if records := run.store.get(run.approaches.batches_key):
        raise ElicitationError(
            f"{len(records)} batches for this prompt and model were submitted and not collected, "
            "so asking now could pay twice. Run with batch=True to collect them; to stop waiting, "
            "cancel them at the provider first."
        )


async def _probe(run: Run, sender: Sender) -> None:
    messages = [run.message(question) for question in run.answers.open_questions()[:PROBE_ROWS]]
    probe = Probe(sender, run.task, run.approach, messages)
    approach = await probe.approach(may_fall_back=run.settings.method == "auto")
    if probe.is_conclusive:
        approach = run.approaches.remember(approach)
    if approach != run.approach:
        await asyncio.to_thread(run.adopt, approach)
