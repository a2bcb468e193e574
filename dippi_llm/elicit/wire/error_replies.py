"""Reading a server's error reply. Wording that is not known here makes a plain `Rejected`."""

import json
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any

from dippi_llm.elicit.wire.faults import (
    TOO_LONG,
    RateLimited,
    Rejected,
    TooLong,
    Transient,
    Unanswerable,
    bad_key,
    not_found,
    quoted,
)
from dippi_llm.errors import ElicitationError

_OUT_OF_MONEY = (
    r"insufficient[_ ](quota|balance|credits?|funds)|credit[_ ]balance|(spend|usage)_limit_exceeded"
    r"|billing_hard_limit|billing_not_active|budget[_ ](has been )?exceeded|spending limit"
)
_LONG_QUOTA = r"per[-_ ]?(day|week|month)|daily|weekly|monthly"
_BAD_KEY = r"invalid_api_key|(incorrect|invalid) api key|api key not valid"
_UNKNOWN_MODEL = (
    r"model_not_found|deploymentnotfound|(unknown|invalid|not a valid) model"
    r"|model\b.{0,80}\b(does not exist|not exist|not found|decommissioned)"
)
_TOO_LONG = (
    r"context[_ ](length|size|window)|(prompt|input|text|string|message) (is )?too (long|large)"
    r"|string_above_max_length|maximum (model|prompt) length|too many tokens"
    r"|(input|prompt) (token count|length).{0,40}exceed|exceeded model token limit"
)
_FILTERED = (
    r"content[_ ](filter|policy|management|exists risk|violates)|invalid_prompt|moderation|flagged"
    r"|prompt injection|inappropriate content"
)
# The keys under which a server speaks for itself. Others may hold the user's own text.
_CLUE_KEYS = ("message", "error", "detail", "msg", "code", "type", "status", "reason", "quotaId")
_WAIT = re.compile(r"(?:again|retry) in (?:(\d+)h)?(?:(\d+)m(?!s))?(?:(\d+(?:\.\d+)?) ?(ms|s))?")


def fault_of(
    status: int,
    body: Any,
    headers: Mapping[str, str],
    secrets: Iterable[str],
    sent: Mapping[str, Any] | None = None,
) -> Exception:
    """The exception for an error reply to `sent`. An `ElicitationError` stops the whole run."""
    said = quoted(_message(body), secrets)
    clues = (body if isinstance(body, str) else "\n".join(_values(body, *_CLUE_KEYS))).lower()
    own_words = " ".join(each["content"] for each in (sent or {}).get("messages", ())).lower()

    def says(pattern: str) -> bool:
        # Words that stand in the request may be no more than its echo.
        return any(found[0] not in own_words for found in re.finditer(pattern, clues))

    if status == 402 or says(_OUT_OF_MONEY):
        return ElicitationError(
            f"The account has no quota or credit left: {said}. Add credit or raise the limit."
        )
    if status == 429 and not says("request too large"):
        wait = _wait_in_headers(headers)
        wait = _wait_in_body(body, clues) if wait is None else wait
        # Gemini asks for a wait of seconds even when a day's quota is spent.
        if says("perday") or (wait is None and says(_LONG_QUOTA)):
            return ElicitationError(
                f"The account's quota for the day or month is spent: {said}. Run again once it "
                "is renewed, to go on from here, or raise it."
            )
        return RateLimited(f"rate limited: {said}", wait)
    # Some servers and gateways report an overflowing context as a fault of their own.
    if status in (413, 429) or (status <= 500 and says(_TOO_LONG)):
        return TooLong(f"{TOO_LONG}: {said}", is_lasting=status not in (413, 429))
    if status >= 500 or status in (408, 409, 425):
        return Transient(f"server error {status}: {said}", _wait_in_headers(headers))
    if status == 407:
        return proxy_wants_a_login()
    if status != 401 and says(_FILTERED):
        return Unanswerable(f"the provider's content filter refused the text: {said}")
    if says(_UNKNOWN_MODEL):
        return not_found(said)
    if status == 401 or says(_BAD_KEY):
        return bad_key(said)
    if 300 <= status < 400:
        target = quoted(headers.get("location", "").partition("?")[0], secrets)
        return ElicitationError(f"The server redirects to {target}. Give that as base_url.")
    if status < 300:
        return Transient(f"the server sent an error in place of a reply: {said}")
    return Rejected(f"the server rejected the request: {said}", status)


def proxy_wants_a_login() -> ElicitationError:
    return ElicitationError(
        "The proxy wants a login (407). Put it into HTTPS_PROXY or HTTP_PROXY, as in "
        "http://NAME:PASSWORD@proxy:8080, or list the server in NO_PROXY."
    )


def _message(body: Any) -> str:
    while isinstance(body, list | dict) and body:
        if isinstance(body, list):
            inner = body[0]
        elif upstream := _upstream(body):
            inner = upstream
        elif isinstance(said := body.get("message") or body.get("msg"), str) and (
            name := body.get("param") or body.get("loc")
        ):
            name = ".".join(map(str, name)) if isinstance(name, list) else str(name)
            return said if name in said else f"{said} ('{name}')"
        else:
            inner = body.get("error") or body.get("message") or body.get("detail")
        if not inner:
            break
        body = inner
    return str(body)


def _upstream(error: dict[str, Any]) -> Any:
    """The reply of the provider behind a router, where the router passes it on."""
    raw = error["metadata"].get("raw") if isinstance(error.get("metadata"), dict) else None
    with suppress(ValueError, TypeError, RecursionError):
        return json.loads(raw)  # type: ignore[arg-type]
    return raw


def _values(body: Any, *keys: str) -> Iterator[str]:
    """The texts under `keys`, at any depth."""
    if isinstance(body, list):
        for item in body:
            yield from _values(item, *keys)
    elif isinstance(body, dict):
        for key, value in (*body.items(), ("error", _upstream(body))):
            if isinstance(value, str) and key in keys:
                yield value
            elif key != "input":
                yield from _values(value, *keys)


def _wait_in_headers(headers: Mapping[str, str]) -> float | None:
    with suppress(KeyError, ValueError):
        return max(0.0, float(headers["retry-after-ms"]) / 1000)
    with suppress(KeyError, ValueError):
        return max(0.0, float(headers["retry-after"]))
    with suppress(KeyError, ValueError):
        return max(0.0, parsedate_to_datetime(headers["retry-after"]).timestamp() - time.time())
    return None


def _wait_in_body(body: Any, clues: str) -> float | None:
    with suppress(StopIteration, ValueError):
        return max(0.0, float(next(_values(body, "retryDelay")).removesuffix("s")))
    if not (found := _WAIT.search(clues)) or not any(found.groups()):
        return None
    hours, minutes, rest = (float(amount or 0) for amount in found.groups()[:3])
    return 3600 * hours + 60 * minutes + rest / (1000 if found[4] == "ms" else 1)
