"""What can go wrong with a request, and how a server's error reply is read."""

import json
import re
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any

from dippi_llm.errors import ElicitationError, option

TOO_LONG = "the text is too long for the model"

_KEY_LIKE = re.compile(r"\bsk-[\w*-]{6,}|(?<=Bearer )\S+|(?<=://)[^/\s@]+(?=@)")
_LONGEST_QUOTE = 300


class RowFailure(Exception):
    """This row has no distribution; the others go on. The message is the row's reason."""


class Unanswerable(RowFailure):
    """The server will not take this text, so the failure is cached."""


class TooLong(Unanswerable):
    def __init__(self, reason: str, *, is_lasting: bool = True) -> None:
        super().__init__(reason)
        # False if the limit is a setting of the server or the account, which the user may raise.
        self.is_lasting = is_lasting


class Rejected(RowFailure):
    """The server objects to the request: to its text, to a parameter, or to the caller."""

    def __init__(self, reason: str, status: int = 400) -> None:
        super().__init__(reason)
        self.status = status


class Transient(RowFailure):
    """The same request may succeed later."""

    def __init__(self, reason: str, retry_after: float | None = None) -> None:
        super().__init__(reason)
        self.retry_after = retry_after


class RateLimited(Transient):
    pass


class TimedOut(Transient):
    def __str__(self) -> str:
        remedy = f"raise {option('timeout')}, or lower {option('concurrency')}"
        return f"the request timed out: {remedy}"


class Unreachable(Transient):
    pass


class NoLogprobs(Transient):
    """Transient once a server has shown that it has logprobs: routers vary their upstream."""

    # Whether the sampled tokens were scored, and only their alternatives are missing.
    has_tokens = False


class _WrongAddressOrKey(ElicitationError):
    """Worded anew when it comes back from a worker, which cannot know what the user typed."""

    wording: str

    def __init__(self, said: object) -> None:
        names = {name: option(name) for name in ("base_url", "api_key")}
        super().__init__(self.wording.format(said=said, **names))
        self._said = str(said)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._said,)


class NotFound(_WrongAddressOrKey):
    wording = (
        "The server does not know this model or address: {said}. Check the model's name, and "
        "that {base_url} ends as the provider says, usually in /v1."
    )


class Redirected(_WrongAddressOrKey):
    wording = "The server redirects to {said}. Give that as {base_url}."


class BadKey(_WrongAddressOrKey):
    wording = (
        "The server did not accept the API key: {said}. Pass a valid {api_key}. A key in the "
        "environment goes only to its own provider, and OPENAI_API_KEY to OPENAI_BASE_URL."
    )


class NothingGetsThrough(ElicitationError):
    """Even a control request fails, so the fault is not a row's."""


def cached_failure(reason: str) -> Unanswerable:
    return TooLong(reason) if reason.startswith(TOO_LONG) else Unanswerable(reason)


def fatal_error(fault: RowFailure, *, has_worked: bool = False) -> ElicitationError:
    """The error to stop with, once `fault` has struck a control request as well."""
    match fault:
        case Rejected() | Unanswerable() | RateLimited() if has_worked:
            return ElicitationError(
                f"The server now refuses even a harmless text ({fault}). Check the account's "
                "credit, limits and key. Running again goes on from here."
            )
        case Rejected(status=403):
            return BadKey(fault)
        case Rejected(status=404 | 405):
            return NotFound(fault)
        case Transient():
            return ElicitationError(
                f"The server keeps failing ({fault}). Check {option('base_url')}, or try again "
                "later."
            )
        case TooLong():
            remedy = "Even a text of a few words is too long: shorten the prompt, or give the "
            remedy += "server a larger context"
        case Unanswerable():
            remedy = "Even a harmless text is refused: check the prompt's wording and the account"
        case _:
            remedy = f"Check the model's name and {option('parameters', flag='parameter')}"
            remedy += ", and the account"
    return NothingGetsThrough(f"No request got through; {fault}. {remedy}.")


def summary_of(reasons: list[str]) -> str:
    """The main kinds of failure, with a count and an example of each."""
    kinds = Counter(reason.partition(":")[0] for reason in reasons)
    examples = {reason.partition(":")[0]: reason for reason in reasons}
    return "; ".join(f"{count:,} × {examples[kind]}" for kind, count in kinds.most_common(3))


def long_text_hint(reasons: list[str]) -> str:
    if not any(reason.startswith(TOO_LONG) for reason in reasons):
        return ""
    ends, parts = option("long_texts", "ends"), option("long_texts", "parts")
    return f" For long texts, pass {ends} or {parts}."


def quoted(text: str, secrets: Iterable[str] = (), most: int = _LONGEST_QUOTE) -> str:
    """Text from a server or a model, safe to show: no keys, no control characters, not too long."""
    for secret in secrets:
        text = text.replace(secret, "***")
    text = " ".join(_KEY_LIKE.sub("***", text).split())
    return repr(text if len(text) <= most else text[:most] + "…")


_OUT_OF_MONEY = (
    r"insufficient[_ ](quota|balance|credits?|funds)|credit[_ ]balance"
    r"|billing_hard_limit|billing_not_active|budget[_ ](has been )?exceeded|blocked_api_access"
    r"|(spend|spending|credit)[_ ](limit|cap)|key limit|reached your .{0,30}usage limit"
    r"|(out of|have any) credits|credits are depleted|usage_limit_(exceeded|reached)"
)
_CLOSED = (
    r"(account|organi[sz]ation|workspace|project|team|consumer|subscription|billing|your access)"
    r"(_|( \S+)? (is|was|has been) (\w+ )?)"
    r"(suspended|disabled|deactivated|terminated|restricted|banned|blocked|flagged|archived)"
)
_LONG_QUOTA = r"per[-_ ]?(day|week|month)|daily|weekly|monthly"
_BAD_KEY = (
    r"(incorrect|invalid|expired|wrong)[_ ]api[_ ]key"
    r"|api[_ ]key.{0,25}(not valid|invalid|expired|revoked|disabled|blocked|leaked)"
)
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
    """The exception for an error reply to `sent`. An `ElicitationError` stops the whole run.

    Wording that is not known here makes a plain `Rejected`.
    """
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
    # Before the rest, since these come as a 429 too, and in a content filter's words.
    if status < 500 and says(_CLOSED):
        return ElicitationError(
            f"The provider has closed or restricted the account: {said}. Settle that with the "
            "provider, or use another account's key."
        )
    if status < 500 and says(_BAD_KEY):
        return BadKey(said)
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
        return NotFound(said)
    if status == 401:
        return BadKey(said)
    if 300 <= status < 400:
        target = quoted(headers.get("location", "").partition("?")[0], secrets)
        return Redirected(target)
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
