"""What a Dask worker does for a run: it sends requests, and hands back whatever came of them.

Retries, pace, the cache and the count stay with the coordinator, as on one machine.
"""

import asyncio
import threading
from collections.abc import Coroutine, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from distributed import get_worker

from dippi_llm.elicit.cache.replies import Approach
from dippi_llm.elicit.chat import Reply, compact
from dippi_llm.elicit.failures import RowFailure, quoted
from dippi_llm.elicit.local import Embedded
from dippi_llm.elicit.methods import ElicitationMethod, Task
from dippi_llm.elicit.providers import Address
from dippi_llm.elicit.runtime import background_loop
from dippi_llm.elicit.transport.http import Transport
from dippi_llm.errors import DippiError, ElicitationError


# Without a repr, because Dask logs a task's arguments, and these hold texts and a key.
@dataclass(frozen=True, repr=False)
class Errand:
    """One request, and what it takes to go on with the same row."""

    run_id: str
    target: Embedded | Address
    timeout: float
    task: Task
    approach: Approach
    body: dict[str, Any]
    key: str = ""
    message: str | None = None
    earlier: Mapping[str, Reply] = field(default_factory=dict)
    # How many of the row's further requests may be sent. The model then still has its text in
    # memory, which another worker would have to read anew.
    allowance: int = 0


class Delivery(NamedTuple):
    # The server's reply, or the fault in its place.
    outcome: Any
    further: list[tuple[str, Reply]]
    further_requests: int


class _Station:
    """A worker's connection, or its copy of the model, for the length of one run."""

    def __init__(self, errand: Errand, threads: int) -> None:
        self._held = ExitStack()
        self._methods: dict[Approach, ElicitationMethod] = {}
        self.turn: AbstractContextManager[Any] = nullcontext()
        address = errand.target
        if isinstance(address, Embedded):
            address.check_copy()
            address = self._held.enter_context(address.served(threads))
            self.turn = threading.Lock()

        async def connected() -> Transport:
            return Transport(address, threads, errand.timeout)

        self._transport = _awaited(connected())

    def chat(self, body: dict[str, Any]) -> Any:
        return _awaited(self._transport.chat(body))

    def go_on(self, errand: Errand, first: Any) -> Delivery:
        """Stops at any fault, and leaves it to the coordinator to try that request again."""
        assert errand.message is not None
        if errand.approach not in self._methods:
            self._methods[errand.approach] = errand.approach.build(errand.task)
        steps = self._methods[errand.approach].answer(errand.message)
        further: list[tuple[str, Reply]] = []
        sent = 0
        with suppress(StopIteration, RowFailure, DippiError):
            request = next(steps)
            while True:
                if (key := request.key) == errand.key:
                    reply = compact(first, needs_logprobs=request.needs_logprobs)
                elif key in errand.earlier:
                    reply = errand.earlier[key]
                elif sent < errand.allowance:
                    sent += 1
                    reply = compact(
                        self.chat(request.body()), needs_logprobs=request.needs_logprobs
                    )
                    further.append((key, reply))
                else:
                    break
                request = steps.send(reply)
        return Delivery(first, further, sent)

    def close(self) -> None:
        with self.turn:
            _awaited(self._transport.close())
            self._held.close()


# By the worker's address, since a process can hold several, and the run.
_stations: dict[tuple[str, str], _Station] = {}
_opening = threading.Lock()


def ask_model(errand: Errand) -> Delivery:
    """The task. It returns its faults, so that Dask neither retries nor logs them."""
    try:
        station = _station(errand)
        with station.turn:
            first = station.chat(errand.body)
            return station.go_on(errand, first) if errand.allowance else Delivery(first, [], 0)
    except (RowFailure, DippiError) as fault:
        return Delivery(fault, [], 0)
    except Exception as error:
        return Delivery(ElicitationError(f"A worker failed: {quoted(repr(error))}."), [], 0)


async def close_stations(run_id: str, dask_worker: Any) -> None:
    if station := _stations.pop((dask_worker.address, run_id), None):
        # Not waited for, because a row that was given up may keep the model busy a while.
        threading.Thread(target=station.close, daemon=True).start()


def _station(errand: Errand) -> _Station:
    worker = get_worker()
    name = worker.address, errand.run_id
    with _opening:
        if name not in _stations:
            # A coordinator that was killed has left its model behind.
            running = " ".join(map(str, list(worker.state.tasks)))
            for old in [n for n in _stations if n[0] == worker.address and n[1] not in running]:
                _stations.pop(old).close()
            _stations[name] = _Station(errand, worker.state.nthreads)
        return _stations[name]


def _awaited(work: Coroutine[Any, Any, Any]) -> Any:
    return asyncio.run_coroutine_threadsafe(work, background_loop()).result()
