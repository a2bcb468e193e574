"""The package's errors, warnings and notes, and the wording that they share."""

import difflib
import inspect
import logging
import re
import sys
import warnings
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast, get_args

P = ParamSpec("P")
T = TypeVar("T")

_PACKAGE_FOLDER = str(Path(__file__).parent)
# The lists that are taking down warnings, innermost first, and whether each holds them back.
_RECORDERS: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("recorders", default=())
# While a command runs, the flag for each keyword. The labeling page's threads see it too.
_FLAGS: dict[str, str] = {}
_ANY_VALUE = object()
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


@contextmanager
def speaking_of_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """Within this block, messages are for someone who typed a command with these flags."""
    _FLAGS.update(flags)
    try:
        yield
    finally:
        _FLAGS.clear()


def option(name: str, value: object = _ANY_VALUE, *, flag: str | None = None) -> str:
    """An argument as the user would type it: `family='shares'`, or `--family shares`.

    `flag` names the keyword whose flag stands for this one, where the two differ.
    """
    typed = _FLAGS.get(flag or name)
    if typed is None:
        return f"{name}=" if value is _ANY_VALUE else f"{name}={value!r}"
    if value is _ANY_VALUE or value is True:
        return typed
    return f"{typed} {value if re.fullmatch(r'[-+.:A-Za-z0-9_]+', str(value)) else repr(value)}"


def either(python: str, command: str) -> str:
    """The wording for the way in which the user called us."""
    return command if _FLAGS else python


def checks_keywords(error: type[Exception]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Answer a misspelt keyword with `error` and the nearest one.

    The function names its keywords, or gathers them as `**options: Unpack[SomeTypedDict]`.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        known: list[str] = []
        for name, parameter in inspect.signature(function).parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                known += get_args(parameter.annotation)[0].__annotations__
            elif name != "self":
                known.append(name)
        called = function.__qualname__.removesuffix(".__init__")

        @wraps(function)
        def checked(*positional: P.args, **keywords: P.kwargs) -> T:
            for name in keywords:
                if name not in known:
                    raise error(f"{called} has no keyword {name!r}. {suggestion(name, known)}")
            return function(*positional, **keywords)

        @wraps(function)
        async def awaited(*positional: P.args, **keywords: P.kwargs) -> Any:
            return await cast(Awaitable[Any], checked(*positional, **keywords))

        return cast(Callable[P, T], awaited) if inspect.iscoroutinefunction(function) else checked

    return decorate


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence to follow "there is no such name": the nearest choice, or a list of them."""
    by_folded = {str(choice).strip().casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).strip().casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"The choices are {listing(by_folded.values(), most=20)}."


def install_advice(extra: str, error: ImportError | None = None) -> str:
    """A sentence to follow "this needs a library", which `error` kept from loading."""
    if "DLL load failed" in str(error):
        return (
            "Windows lacks a file that it needs. Install the Microsoft Visual C++ Redistributable "
            "from https://aka.ms/vs/17/release/vc_redist.x64.exe, and run this again."
        )
    # These two keep a program in an environment of its own, which the user's pip does not reach.
    if Path(sys.prefix, "uv-receipt.toml").exists():
        command = 'uv tool install --force ".[all]"'
    elif Path(sys.prefix, "pipx_metadata.json").exists():
        command = 'pipx install --force ".[all]"'
    else:
        command = f'pip install ".[{extra}]"'
    return f"It comes with the extra {extra!r}. In a clone of dippi_llm, run: {command}"


def listing(values: Iterable[object], most: int = 5) -> str:
    """The first few values, quoted so that control characters in them cannot reach a terminal."""
    items = [value.item() if hasattr(value, "item") else value for value in values]
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def describe_rows(numbers: Collection[object]) -> str:
    return f"{'row' if len(numbers) == 1 else 'rows'} {listing(numbers, most=3)}"


def printable(text: object) -> str:
    """`text` with control characters spelled out, so that a terminal cannot act on them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def encodable(text: str) -> str:
    """With escapes for what standard output lacks: on Windows, a pipe lacks most characters."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def counted(count: int, one: str, many: str = "") -> str:
    """A count with its noun: 1 request, or 1,200 requests."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"
