"""Running a coroutine from ordinary code, also where an event loop is already running."""

import asyncio
import os
import sys
import threading
from collections.abc import Coroutine
from functools import cache
from typing import Any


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
