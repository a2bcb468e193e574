"""Keeping Python's garbage collector from stalling a large run."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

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
