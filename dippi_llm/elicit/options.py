"""The keywords of an elicitation, checked before anything is spent."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypedDict

from dippi_llm.elicit.methods import METHODS, method_option
from dippi_llm.elicit.methods.long_texts import WAYS
from dippi_llm.elicit.prompts import Prompt
from dippi_llm.errors import InputError, either, option, suggestion

_METHOD_NAMES = ("auto", *METHODS)
_MOST = {"samples": 10_000, "concurrency": 4096}
_RESERVED_PARAMETERS = ("model", "messages", "n", "stream", "logprobs")

PathLike = str | os.PathLike[str]


class ElicitOptions(TypedDict, total=False):
    """The keywords of `elicit_distributions`, for a function that passes them on."""

    text: str | None
    method: str
    samples: int
    base_url: str | None
    api_key: str | None
    cache: bool | PathLike
    concurrency: int | None
    max_requests: int | None
    progress: bool | None
    parameters: Mapping[str, Any] | None
    client: Any
    http_client: Any
    timeout: float | None
    batch: bool
    cache_only: bool
    long_texts: str
    cluster: Any


# Without a repr, which would show the key.
@dataclass(frozen=True, repr=False)
class Options:
    """The same keywords, checked. `elicit_distributions` describes them and has the defaults."""

    text: str | None
    method: str
    samples: int
    base_url: str | None
    api_key: str | None
    cache: bool | PathLike
    concurrency: int | None
    max_requests: int | None
    progress: bool | None
    parameters: Mapping[str, Any] | None
    client: Any
    http_client: Any
    timeout: float | None
    batch: bool
    cache_only: bool
    long_texts: str
    cluster: Any

    def __post_init__(self) -> None:
        if self.method not in _METHOD_NAMES:
            raise InputError(
                f"There is no elicitation method {self.method!r}. "
                + suggestion(self.method, _METHOD_NAMES)
            )
        if self.long_texts not in WAYS:
            raise InputError(
                f"{_typed('long_texts')} cannot be {self.long_texts!r}. "
                + suggestion(self.long_texts, WAYS)
            )
        self._check_numbers()
        self._check_parameters()
        if not isinstance(self.cache, bool | str | os.PathLike) or self.cache == "":
            raise InputError(f"cache must be True, False or a folder, not {self.cache!r}.")
        if self.cache is False and (self.batch or self.cache_only):
            raise InputError(
                "batch=True and cache_only=True need the cache. Leave cache=False out."
            )
        self._check_clients()

    def given(self, *names: str) -> str | None:
        """The first of these keywords that is set."""
        return next((name for name in names if getattr(self, name)), None)

    def check_against(self, prompt: Prompt) -> None:
        if self.method == "logprobs" and not prompt.labels:
            raise InputError(
                f"{method_option('logprobs')} needs a prompt with labels. For a continuous answer, "
                f"use {method_option('samples')} or {method_option('stated')}."
            )
        if self.long_texts == "parts" and prompt.swap:
            raise InputError(
                "Two texts cannot be compared part by part. "
                f"Use {option('long_texts', 'ends')} with this prompt."
            )

    def _check_clients(self) -> None:
        if self.cluster is not None and (unfit := self.given("client", "http_client", "batch")):
            raise InputError(
                "On a cluster the workers send the requests, so your own clients and batches do "
                f"not apply. Leave {option(unfit)} out; {option('base_url')} names a server."
            )
        is_sdk_client = self.client is None or hasattr(self.client, "chat")
        if not is_sdk_client or not (self.http_client is None or hasattr(self.http_client, "send")):
            raise InputError(
                "client takes an OpenAI or AzureOpenAI object and http_client an httpx Client, "
                "each sync or async. Check which one you passed as which."
            )
        if self.client is not None and (self.base_url or self.api_key or self.http_client):
            raise InputError(
                "A client brings its own address, key and connection. Leave base_url, api_key and "
                "http_client out, or set them on the client."
            )

    def _check_numbers(self) -> None:
        for name, least in (("samples", 1), ("concurrency", 1), ("max_requests", 0)):
            value, said = getattr(self, name), _typed(name)
            if value is None and name != "samples":
                continue
            if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
                raise InputError(f"{said} must be a whole number from {least} up, not {value!r}.")
            if name in _MOST and int(value) > _MOST[name]:
                raise InputError(f"{said} can be {_MOST[name]:,} at most, not {value:,}.")
        if self.timeout is not None and not (isinstance(self.timeout, Real) and self.timeout > 0):
            said = _typed("timeout")
            raise InputError(f"{said} must be a positive number of seconds, not {self.timeout!r}.")

    def _check_parameters(self) -> None:
        if self.parameters is None:
            return
        try:
            json.dumps({**self.parameters}, allow_nan=False, sort_keys=True)
        except (TypeError, ValueError):
            raise InputError(
                f"{option('parameters', flag='parameter')} takes JSON values, as in "
                + either("{'reasoning_effort': 'none'}.", "reasoning_effort=none.")
            ) from None
        for name in _RESERVED_PARAMETERS:
            if name in self.parameters:
                raise InputError(
                    f"{option('parameters', flag='parameter')} cannot set {name!r}, which follows "
                    "from the prompt, model, method and samples. Leave it out."
                )


def _typed(name: str) -> str:
    """A keyword or its flag, as the subject of a sentence."""
    return either(name, option(name))
