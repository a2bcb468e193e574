"""Looking into the cache, and moving it between machines as gzipped JSON Lines."""

import gzip
import json
import math
import os
import re
import time
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dippi_llm.elicit.cache.store import DiskStore, cache_folder
from dippi_llm.elicit.chat import is_withheld
from dippi_llm.elicit.dialect import TOKEN_LIMIT_NAMES, Dialect
from dippi_llm.elicit.methods import METHODS
from dippi_llm.errors import InputError, either, encodable, option, suggestion, warn
from dippi_llm.files import atomic_write, check_growth
from dippi_llm.tables.archives import PIECE
from dippi_llm.tables.limits import MOST_BYTES

_ENTRIES_A_TRANSACTION = 1000
_COUNTS = ["replies", "failures", "input_tokens", "output_tokens"]
_LEARNED = ("dialect", "plan")


class _Entry(NamedTuple):
    key: str
    # None if the entry is damaged.
    content: Any
    server: str
    model: str
    version: str


class Cache:
    """The replies kept in `folder`: by default DIPPI_CACHE, or else the user's cache folder.

    Wherever a method takes `model`, that is a name or a version as `summary()` lists them.
    """

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self._folder = cache_folder(folder)

    @property
    def folder(self) -> Path:
        return self._folder

    def __fspath__(self) -> str:
        return str(self._folder)

    def __repr__(self) -> str:
        return encodable(f"Cache({str(self._folder)!r})")

    def summary(self) -> pd.DataFrame:
        """The replies, cached failures and tokens of each server, model and model version."""
        counts: dict[tuple[str, ...], Any] = defaultdict(int)
        for entry in self._entries("reply"):
            if reply := entry.content:
                failed = "failure" in reply
                amounts = np.array([not failed, failed, *reply.get("usage", (0, 0))])
                counts[entry.server, entry.model, entry.version] += amounts
        table = [(*line, *counts[line]) for line in sorted(counts)]
        return pd.DataFrame(table, columns=["server", "model", "version", *_COUNTS])

    def prune(
        self,
        *,
        model: str | None = None,
        older_than_days: float | None = None,
        failures: bool = False,
        batches: bool = False,
    ) -> int:
        """Delete the replies that meet every condition given, and return how many they were.

        `failures=True` picks the cached refusals and over-long texts. `batches=True` instead gives
        up the batches that were never collected. With `model` alone, what was learned of that
        model's server goes too.
        """
        if model is None and older_than_days is None and not failures and not batches:
            raise InputError(
                f"Say what to prune: {option('model')}, {option('older_than_days')}, "
                f"{option('failures', True)} or {option('batches', True)}. To clear everything, "
                f"delete the folder {str(self._folder)!r}."
            )
        if older_than_days is not None and not (
            isinstance(older_than_days, int | float) and older_than_days >= 0
        ):
            raise InputError(
                f"{option('older_than_days')} must be a number from 0 up, not {older_than_days!r}."
            )
        if batches:
            return self._delete([entry.key for entry in self._entries("batches", model=model)])
        before = time.time() - 86_400 * (older_than_days or 0)
        doomed = [
            entry.key
            for entry in self._entries("reply", model=model)
            if entry.content is None
            or (entry.content["time"] <= before and (not failures or _is_failure(entry.content)))
        ]
        if older_than_days is None and not failures:
            learned = [entry.key for entry in self._entries(*_LEARNED) if entry.model == model]
            self._delete(learned)
        return self._delete(doomed)

    def export_to(self, path: str | os.PathLike[str], *, model: str | None = None) -> int:
        """Write the replies, without requests or keys, to one file. Returns their number."""

        def picked() -> Iterator[_Entry]:
            sources = set()
            for entry in self._entries("reply", model=model):
                sources.add((entry.server, entry.model))
                yield entry
            if not sources:
                raise InputError(f"The cache in {str(self._folder)!r} holds no replies to export.")
            companions = self._entries("source", *_LEARNED)
            yield from (entry for entry in companions if (entry.server, entry.model) in sources)

        return write_export(Path(path), ((e.key, e.content) for e in picked() if e.content))

    def import_from(self, path: str | os.PathLike[str]) -> int:
        """Add the replies of an export, and return how many were new. None is overwritten."""
        for _ in read_export(Path(path)):  # a damaged file adds nothing
            pass
        added = differing = 0
        with closing(DiskStore(self._folder)) as store:
            for chunk in _chunks(read_export(Path(path))):
                with store.transaction():
                    for key, entry in chunk:
                        standing = store.add(key, entry)
                        added += standing is entry and key.startswith("reply:")
                        differing += not key.startswith("dialect:") and _differ(standing, entry)
        if differing:
            warn(
                f"{differing:,} entries of the export differ from ones already in the cache, which "
                "were kept. To reproduce the export's numbers, import it into an empty folder."
            )
        return added

    def _entries(self, *kinds: str, model: str | None = None) -> Iterator[_Entry]:
        if not self._folder.is_dir():
            return
        names, sources = set(), {}
        with closing(DiskStore(self._folder)) as store:
            for key in store:
                kind, source_id, *_ = f"{key}:".split(":")
                if source_id not in sources:
                    sources[source_id] = store.get(f"source:{source_id}") or defaultdict(str)
                    names.add(sources[source_id]["model"])
                if kind in kinds:
                    content, source = store.get(key), sources[source_id]
                    version = content.get("model", "") if kind == "reply" and content else ""
                    names.add(version)
                    if model in (None, source["model"], version):
                        yield _Entry(key, content, source["server"], source["model"], version)
        if model is not None and model not in names:
            raise InputError(
                f"The cache holds nothing of the model {model!r}. "
                + suggestion(model, sorted(names - {""}))
            )

    def _delete(self, keys: list[str]) -> int:
        if keys:
            with closing(DiskStore(self._folder)) as store:
                for chunk in _chunks(iter(keys)):
                    with store.transaction():
                        for key in chunk:
                            store.delete(key)
                store.shrink()
        return len(keys)


def _is_failure(reply: dict[str, Any]) -> bool:
    return "failure" in reply or all(
        is_withheld(each) or not (each["text"] or "tokens" in each) for each in reply["choices"]
    )


def _differ(standing: dict[str, Any], imported: dict[str, Any]) -> bool:
    return standing | {"time": 0} != imported | {"time": 0}


def _chunks(items: Iterator[Any]) -> Iterator[list[Any]]:
    while chunk := list(islice(items, _ENTRIES_A_TRANSACTION)):
        yield chunk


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
        with path.expanduser().open("rb") as packed, gzip.open(packed) as file:
            while file.read(PIECE):
                check_growth(file.tell(), packed.tell(), MOST_BYTES)
            file.seek(0)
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
            f"a complete file written by {either('Cache.export_to', 'dippi cache export')}."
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
            room = entry.get("room") or 0
            return (
                type(room) is int
                and room >= 0
                and method in METHODS
                and _is_dialect(dialect)
                and (reason or "").isprintable()
            )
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
        and keys["token_limit_name"] in TOKEN_LIMIT_NAMES
    )
