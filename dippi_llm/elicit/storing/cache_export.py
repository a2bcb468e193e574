"""The file that carries a cache to another machine: gzipped JSON Lines, checked as it is read."""

import gzip
import json
import math
import re
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dippi_llm.elicit.requesting import METHODS
from dippi_llm.elicit.wire.dialect import Dialect
from dippi_llm.errors import InputError
from dippi_llm.files import atomic_write

_FORMAT, _VERSION = "dippi_llm cache export", 1
_LONGEST_LINE = 64_000_000
_KEY = re.compile(r"(reply|source|dialect|plan):[0-9a-f]{12}(:[0-9a-f]{40}(:[a-z]+)?)?")


def write_export(path: Path, entries: Iterable[tuple[str, dict[str, Any]]]) -> int:
    """Returns the number of replies among the entries."""
    replies = 0
    with atomic_write(path) as file, gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
        packed.write(_line({"format": _FORMAT, "version": _VERSION}))
        for key, entry in entries:
            packed.write(_line([key, entry]))
            replies += key.startswith("reply:")
    return replies


def _line(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode() + b"\n"


def read_export(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    try:
        with gzip.open(path.expanduser()) as file:
            lines = map(json.loads, iter(lambda: file.readline(_LONGEST_LINE), b""))
            header = next(lines, None)
            if not isinstance(header, dict) or header.get("format") != _FORMAT:
                raise ValueError("its first line does not name the format")
            if header.get("version") != _VERSION:
                raise InputError(
                    f"The export {str(path)!r} has format version {header.get('version')!r}, and "
                    f"this dippi_llm reads version {_VERSION}. Upgrade dippi_llm."
                )
            for number, (key, entry) in enumerate(lines, start=2):
                if not _is_sound(key, entry):
                    raise ValueError(f"line {number:,} is not an entry of a cache")
                yield key, entry
    except InputError:
        raise
    except (OSError, EOFError, zlib.error, ValueError, TypeError, RecursionError) as error:
        raise InputError(
            f"Cannot import {str(path)!r}: {getattr(error, 'strerror', None) or error}. It must be "
            "a complete file written by Cache.export_to."
        ) from None


def _is_sound(key: Any, entry: Any) -> bool:
    named = _KEY.fullmatch(key) if isinstance(key, str) else None
    match named and named[1], entry:
        case "reply", {"time": int(), "failure": str(reason)}:
            return reason.isprintable() and len(entry) == 2
        case "reply", {"time": int(), "model": str(), "usage": [int(), int()], "choices": [_, *_]}:
            return "failure" not in entry and all(map(_is_choice, entry["choices"]))
        case "source", {"server": str(server), "model": str(model)}:
            return (server + model).isprintable()
        case "dialect", _:
            return _is_dialect(entry)
        case "plan", {
            "method": str(method),
            "dialect": dialect,
            "fallback_reason": str() | None as reason,
        }:
            return method in METHODS and _is_dialect(dialect) and (reason or "").isprintable()
    return False


def _is_choice(choice: Any) -> bool:
    match choice:
        case {"text": str(), "finish": str() | None}:
            tokens, refusal = choice.get("tokens", []), choice.get("refusal", "")
            return (
                isinstance(refusal, str)
                and isinstance(tokens, list)
                and all(map(_is_position, tokens))
            )
    return False


def _is_position(position: Any) -> bool:
    match position:
        case [str(), logprob, [*tokens], [*logprobs]] if len(tokens) == len(logprobs):
            return all(isinstance(token, str) for token in tokens) and all(
                each is None or (isinstance(each, int | float) and math.isfinite(each))
                for each in (logprob, *logprobs)
            )
    return False


def _is_dialect(keys: Any) -> bool:
    example: dict[str, Any] = asdict(Dialect()) | {"refused": []}
    return (
        isinstance(keys, dict)
        and keys.keys() == example.keys()
        and all(type(keys[name]) is type(value) for name, value in example.items())
        and keys["most_choices"] >= 1
        and keys["token_limit_name"] in ("max_tokens", "max_completion_tokens")
    )
