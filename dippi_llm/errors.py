"""The package's errors and warnings."""

import difflib
import logging
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE_FOLDER = str(Path(__file__).parent)
# The lists that are taking down warnings, innermost first, and whether each holds them back.
_RECORDERS: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("recorders", default=())
LOGGER = logging.getLogger("dippi_llm")


class DippiError(Exception):
    """The base of every error that dippi_llm raises on purpose."""


class InputError(DippiError, ValueError):
    """An argument, table or file cannot be used. The message names the cause and the remedy."""


class ElicitationError(DippiError):
    """A run against a model had to stop. The replies received so far are in the cache."""


class DippiWarning(UserWarning):
    """A result was produced, but there is something to know before trusting it."""


def warn(message: str) -> None:
    """Issue a `DippiWarning` that points at the caller's own line, however deep we are."""
    import inspect

    for messages, holds_back in _RECORDERS.get():
        messages.append(message)
        if holds_back:
            return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DippiWarning, stacklevel=level)


@contextmanager
def recorded_warnings(*, hold_back: bool = False) -> Iterator[list[str]]:
    """Yield a list that gathers what `warn` is given. Unlike catch_warnings, it is thread-safe."""
    messages: list[str] = []
    token = _RECORDERS.set(((messages, hold_back), *_RECORDERS.get()))
    try:
        yield messages
    finally:
        _RECORDERS.reset(token)


def note(message: str) -> None:
    """Say what is being done, where nothing is in doubt. The commands show these."""
    if not any(holds_back for _, holds_back in _RECORDERS.get()):
        LOGGER.info(message)


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence to follow "there is no such name": the nearest choice, or a list of them."""
    by_folded = {str(choice).strip().casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).strip().casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"The choices are {listing(by_folded.values(), most=20)}."


def listing(values: Iterable[object], most: int = 5) -> str:
    """The first few values, quoted so that control characters in them cannot reach a terminal."""
    items = [value.item() if hasattr(value, "item") else value for value in values]
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def describe_rows(numbers: Collection[object]) -> str:
    return f"{'row' if len(numbers) == 1 else 'rows'} {listing(numbers, most=3)}"
