"""The keywords of an elicitation, checked before anything is spent."""

import json
import os
from collections.abc import Mapping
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


class RequestOptions(TypedDict, total=False):
    """The keywords of `elicit_distributions` that `analyze` passes on under the same names."""

    samples: int | None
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
    keep_replies: bool
    input_price: float | None
    output_price: float | None


class ElicitOptions(RequestOptions, total=False):
    text: str | None
    method: str


def first_given(options: ElicitOptions, *names: str) -> str | None:
    return next((name for name in names if options.get(name)), None)


def check_options(options: ElicitOptions, prompt: Prompt) -> None:
    """`options` holds every keyword, with the defaults of `elicit_distributions` filled in."""
    method, way, cache = options["method"], options["long_texts"], options["cache"]
    if method not in _METHOD_NAMES:
        raise InputError(
            f"There is no elicitation method {method!r}. {suggestion(method, _METHOD_NAMES)}"
        )
    if method == "logprobs" and not prompt.labels:
        raise InputError(
            f"{method_option(method)} needs a prompt with labels. For a continuous answer, use "
            '"samples" or "stated".'
        )
    if way not in WAYS:
        raise InputError(f"{_typed('long_texts')} cannot be {way!r}. {suggestion(way, WAYS)}")
    if way == "parts" and prompt.swap:
        raise InputError(
            f"Two texts cannot be compared part by part. Use {option('long_texts', 'ends')}."
        )
    if not isinstance(cache, bool | str | os.PathLike) or cache == "":
        raise InputError(f"{_typed('cache')} must be True, False or a folder, not {cache!r}.")
    if cache is False and first_given(options, "batch", "cache_only"):
        raise InputError("batch=True and cache_only=True need the cache. Leave cache=False out.")
    _check_numbers(options)
    _check_clients(options)
    if options["parameters"] is not None:
        _check_parameters(options["parameters"])


def _check_numbers(options: Mapping[str, Any]) -> None:
    for name, least in (("samples", 1), ("concurrency", 1), ("max_requests", 0)):
        value, said = options[name], _typed(name)
        if value is None:
            continue
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{said} must be a whole number from {least} up, not {value!r}.")
        if name in _MOST and int(value) > _MOST[name]:
            raise InputError(f"{said} can be {_MOST[name]:,} at most, not {value:,}.")
    wait, said = options["timeout"], _typed("timeout")
    if wait is not None and not (isinstance(wait, Real) and float(wait) > 0):
        raise InputError(f"{said} must be a positive number of seconds, not {wait!r}.")


def _check_clients(options: ElicitOptions) -> None:
    unfit = first_given(options, "client", "http_client", "batch")
    if unfit and options["cluster"] is not None:
        raise InputError(
            "On a cluster the workers send the requests, so your own clients and batches do not "
            f"apply. Leave {option(unfit)} out, and name a server with {option('base_url')}."
        )
    for client, attribute in ((options["client"], "chat"), (options["http_client"], "send")):
        if client is not None and not hasattr(client, attribute):
            raise InputError(
                "client takes an OpenAI or AzureOpenAI object and http_client an httpx Client, "
                "each sync or async. Check which one you passed as which."
            )
    if options["client"] and first_given(options, "base_url", "api_key", "http_client"):
        raise InputError(
            "A client brings its own address, key and connection. Leave base_url, api_key and "
            "http_client out, or set them on the client."
        )


def _check_parameters(parameters: Mapping[str, Any]) -> None:
    said = either("parameters", "--parameter")
    try:
        json.dumps({**parameters}, allow_nan=False, sort_keys=True)
    except (TypeError, ValueError):
        example = either("{'reasoning_effort': 'none'}", "reasoning_effort=none")
        raise InputError(f"{said} takes JSON values, as in {example}.") from None
    if reserved := [name for name in _RESERVED_PARAMETERS if name in parameters]:
        raise InputError(
            f"{said} cannot set {reserved[0]!r}, which follows from the prompt, model, method and "
            "samples. Leave it out."
        )


def _typed(name: str) -> str:
    """A keyword or its flag, as the subject of a sentence."""
    return either(name, option(name))
