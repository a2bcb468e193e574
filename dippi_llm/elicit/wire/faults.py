"""What can go wrong with a request, sorted by what to do about it."""

import re
from collections.abc import Iterable

from dippi_llm.errors import ElicitationError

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
    pass


class Unreachable(Transient):
    pass


class NoLogprobs(Transient):
    """Transient once a server has shown that it has logprobs: routers vary their upstream."""

    # Whether the sampled tokens were scored, and only their alternatives are missing.
    has_tokens = False


class NotFound(ElicitationError):
    """The server knows no such model, route or object."""


class NothingGetsThrough(ElicitationError):
    """Even a harmless request fails, so the fault is not a row's."""


def cached_failure(reason: str) -> Unanswerable:
    return TooLong(reason) if reason.startswith(TOO_LONG) else Unanswerable(reason)


def not_found(said: object) -> NotFound:
    return NotFound(
        f"The server does not know this model or address: {said}. Check the model's name, and "
        "that base_url ends as the provider says, usually in /v1."
    )


def bad_key(said: object) -> ElicitationError:
    return ElicitationError(
        f"The server did not accept the API key: {said}. Pass a valid api_key=. A key in the "
        "environment goes only to its own provider, and OPENAI_API_KEY to OPENAI_BASE_URL."
    )


def of_every_request(fault: RowFailure) -> ElicitationError:
    """The error to stop with, once `fault` has struck a harmless request as well."""
    match fault:
        case Rejected(status=403):
            return bad_key(fault)
        case Rejected(status=404 | 405):
            return not_found(fault)
        case Transient():
            return ElicitationError(
                f"The server keeps failing ({fault}). Check base_url, or try again later."
            )
        case TooLong():
            remedy = "Even a text of a few words is too long: shorten the prompt, or give the "
            remedy += "server a larger context"
        case Unanswerable():
            remedy = "Even a harmless text is refused: check the prompt's wording and the account"
        case _:
            remedy = "Check the model's name and parameters="
    return NothingGetsThrough(f"No request got through; {fault}. {remedy}.")


def quoted(text: str, secrets: Iterable[str] = (), most: int = _LONGEST_QUOTE) -> str:
    """Text from a server or a model, safe to show: no keys, no control characters, not too long."""
    for secret in secrets:
        text = text.replace(secret, "***")
    text = " ".join(_KEY_LIKE.sub("***", text).split())
    return repr(text if len(text) <= most else text[:most] + "…")
