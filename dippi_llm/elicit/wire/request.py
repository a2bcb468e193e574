"""Requests, and the cache keys that name them."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, NamedTuple

from dippi_llm.elicit.wire.dialect import PREFILL_STYLES, Dialect

Message = dict[str, Any]

_canonical = json.JSONEncoder(sort_keys=True, separators=(",", ":")).encode


def digest(*parts: Any) -> str:
    return hashlib.sha256(_canonical(parts).encode()).hexdigest()[:40]


@dataclass(frozen=True)
class Source:
    """Who answers: a server without its credentials, and a model on it."""

    server: str
    model: str

    @property
    def id(self) -> str:
        return digest(self.server, self.model)[:12]


class RequestForm:
    """All that the requests for different rows have in common."""

    def __init__(
        self, source: Source, dialect: Dialect, opening: list[Message], parameters: dict[str, Any]
    ) -> None:
        self.opening = opening
        self.parameters = {"model": source.model, **parameters}
        self.prefill_keys = PREFILL_STYLES.get(dialect.prefill, ({}, {}))
        self.key_prefix = f"reply:{source.id}:"
        self.digest = digest(source.server, self.parameters, opening)


class Request(NamedTuple):
    form: RequestForm
    message: str
    prefill: str = ""
    # The number of the first draw asked for, and how many.
    draw: int = 0
    choices: int = 1

    @property
    def key(self) -> str:
        """Leaves out `choices`, so that draws are found again however they were grouped."""
        text = f"{self.form.digest} {self.draw} {len(self.prefill)} {self.prefill}{self.message}"
        hashed = hashlib.sha256(text.encode(errors="surrogatepass"))
        return self.form.key_prefix + hashed.hexdigest()[:40]

    @property
    def needs_logprobs(self) -> bool:
        return bool(self.form.parameters.get("logprobs"))

    def body(self) -> dict[str, Any]:
        messages = [*self.form.opening, {"role": "user", "content": self.message}]
        body = {**self.form.parameters, "messages": messages}
        if self.prefill:
            request_keys, message_keys = self.form.prefill_keys
            messages.append({"role": "assistant", "content": self.prefill, **message_keys})
            body |= request_keys
        if self.choices > 1:  # some models refuse even n=1
            body["n"] = self.choices
        return body
