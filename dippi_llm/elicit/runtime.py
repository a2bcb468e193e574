"""What a long run needs of Python: an event loop, rare garbage collection, a bar, and libraries."""

import asyncio
import gc
import os
import sys
import threading
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from tqdm import tqdm

from dippi_llm.errors import ElicitationError, install_advice


def run_to_end(work: Coroutine[Any, Any, None]) -> None:
    """Block until `work` ends. Ctrl-C cancels it and waits for its clean-up; a second one less."""
    loop = background_loop()
    ended = threading.Event()

    async def start() -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        task.add_done_callback(lambda _: ended.set())
        return task

    task = asyncio.run_coroutine_threadsafe(start(), loop).result()
    try:
        _wait(ended)
    except BaseException:
        loop.call_soon_threadsafe(task.cancel)
        try:
            if not ended.wait(1):
                print("Saving the replies in flight. Ctrl-C again drops them.", file=sys.stderr)
            _wait(ended)
        finally:
            loop.call_soon_threadsafe(task.cancel)
            ended.wait(5)
        raise
    task.result()


def _wait(event: threading.Event) -> None:
    # In short spells, because Windows and notebooks cannot interrupt a wait without end.
    while not event.wait(0.2):
        pass


def background_loop() -> asyncio.AbstractEventLoop:
    return _loop(os.getpid())


@cache
def _loop(_process: int) -> asyncio.AbstractEventLoop:
    """One loop for all calls: a caller's async client is tied to the loop that first used it."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="dippi-elicit", daemon=True).start()
    return loop


# Well above the number of objects that the requests in flight hold.
_NEW_OBJECTS_A_COLLECTION = 100_000


@contextmanager
def collected_rarely() -> Iterator[None]:
    """By default, requests in flight set off a full collection every few thousand replies.

    Each walks every row while all requests wait, so a run's time grows with the square of its rows.
    """
    usual = gc.get_threshold()
    # Otherwise the caller, or a run that overlaps this one, has seen to it and will undo it.
    is_ours = 0 < usual[0] < _NEW_OBJECTS_A_COLLECTION
    if is_ours:
        gc.set_threshold(_NEW_OBJECTS_A_COLLECTION)
    try:
        yield
    finally:
        if is_ours:
            gc.set_threshold(*usual)


def import_local(module: str, advice: str | None = None) -> Any:
    """A library of the extra `local`. `advice` is for where installing that would not help."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ElicitationError(
            f"Running a model in this process needs {module} ({error}). "
            + (advice or install_advice("local", error))
        ) from error


def progress_bar(wanted: bool | None, **settings: Any) -> tqdm:
    """A bar that, unless told either way, shows in a terminal or a notebook only."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(disable=not wanted, dynamic_ncols=True, smoothing=0.1, **settings)
