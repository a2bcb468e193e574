"""What a Dask worker does for a run: it sends requests, and hands back whatever came of them.

Retries, limits, the cache and the count stay with the coordinator, as on one machine.
"""

import asyncio
import functools
import threading
from collections.abc import Coroutine, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from distributed import get_worker

from dippi_llm.elicit.chat import Reply, Request, compact
from dippi_llm.elicit.failures import RowFailure, quoted
from dippi_llm.elicit.local import LocalEndpoint
from dippi_llm.elicit.methods.base import Task, replay
from dippi_llm.elicit.providers import Address
from dippi_llm.elicit.runtime import background_loop
from dippi_llm.elicit.transport import KeyedReply, Turn
from dippi_llm.elicit.transport.http import HttpTransport
from dippi_llm.errors import DippiError, ElicitationError


# Without a repr, because Dask logs a task's arguments, and these hold texts and a key.
@dataclass(frozen=True, repr=False)
class WorkerRequest:
    """One request, and what it takes to go on with the same row."""

    run_id: str
    target: LocalEndpoint | Address
    timeout: float
    task: Task
    body: dict[str, Any]
    turn: Turn | None = None
    # How many of the row's further requests may be sent. The model then still has its text in
    # memory, which another worker would have to read anew.
    allowance: int = 0


class WorkerResult(NamedTuple):
    # The server's reply, or the fault in its place.
    outcome: Any
    further: Sequence[KeyedReply] = ()
    further_requests: int = 0


class _Session:
    """A worker's connection, or its copy of the model, for the length of one run."""

    def __init__(self, work: WorkerRequest, threads: int) -> None:
        self._held = ExitStack()
        self._method_of = functools.cache(lambda plan: plan.build(work.task))
        self.lock: AbstractContextManager[Any] = nullcontext()
        address = work.target
        if isinstance(address, LocalEndpoint):
            address = self._held.enter_context(address.served(threads))
            self.lock = threading.Lock()

        async def connected() -> HttpTransport:
            return HttpTransport(address, threads, work.timeout)

        self._transport = _awaited(connected())

    def chat(self, body: dict[str, Any]) -> Any:
        return _awaited(self._transport.chat(body))

    def go_on(self, turn: Turn, first: Any, allowance: int) -> WorkerResult:
        """Stops at any fault, and leaves it to the coordinator to try that request again."""
        further: list[KeyedReply] = []
        sent = 0

        def reply_to(request: Request) -> Reply | None:
            nonlocal sent
            if (key := request.key) == turn.key:
                return compact(first, needs_logprobs=request.needs_logprobs)
            if key in turn.earlier or sent == allowance:
                return turn.earlier.get(key)
            sent += 1
            reply = compact(self.chat(request.body()), needs_logprobs=request.needs_logprobs)
            further.append((key, reply))
            return reply

        with suppress(DippiError):
            replay(self._method_of(turn.plan).answer(turn.message), reply_to)
        return WorkerResult(first, further, sent)

    def close(self) -> None:
        with self.lock:
            _awaited(self._transport.close())
            self._held.close()


# By the worker's address, since a process can hold several, and the run.
_sessions: dict[tuple[str, str], _Session] = {}
_opening = threading.Lock()


def ask_model(work: WorkerRequest) -> WorkerResult:
    """The task. It returns its faults, so that Dask neither retries nor logs them."""
    try:
        session = _session(work)
        with session.lock:
            first = session.chat(work.body)
            if work.turn is None or not work.allowance:
                return WorkerResult(first)
            return session.go_on(work.turn, first, work.allowance)
    except (RowFailure, DippiError) as fault:
        return WorkerResult(fault)
    except Exception as error:
        return WorkerResult(ElicitationError(f"A worker failed: {quoted(repr(error))}."))


async def close_session(run_id: str, dask_worker: Any) -> None:
    if session := _sessions.pop((dask_worker.address, run_id), None):
        # Not waited for, because a row that was given up may keep the model busy a while.
        threading.Thread(target=session.close, daemon=True).start()


def _session(work: WorkerRequest) -> _Session:
    worker = get_worker()
    name = worker.address, work.run_id
    with _opening:
        if name not in _sessions:
            # Dask does not promise `state`. Without it a run is slower, and none is tidied up.
            threads = 1
            with suppress(AttributeError):
                threads = worker.state.nthreads
                # A coordinator that was killed has left its model behind.
                running = " ".join(map(str, list(worker.state.tasks)))
                for old in [n for n in _sessions if n[0] == worker.address and n[1] not in running]:
                    _sessions.pop(old).close()
            _sessions[name] = _Session(work, threads)
        return _sessions[name]


def _awaited(coroutine: Coroutine[Any, Any, Any]) -> Any:
    return asyncio.run_coroutine_threadsafe(coroutine, background_loop()).result()
