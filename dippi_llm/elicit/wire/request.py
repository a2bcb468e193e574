"""Requests, and the cache keys that name them."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from dippi_llm.elicit.wire.dialect import PREFILL_STYLES, TOKEN_LIMIT_NAMES, Dialect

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
        self.refused = dialect.refused
        self.is_seeded = isinstance(parameters.get("seed"), int)
        self.size = sum(len(each["content"].encode(errors="replace")) for each in opening)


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
        return self.keys_with([""])[0]

    def keys_with(self, messages: Iterable[str], *, one_seed: bool = False) -> list[str]:
        """The keys that this request has with each of `messages` put before its own.

        With `one_seed`, those of the draws that version 0.1 sent with the seed unchanged.
        """
        form, tail = self.form, self.message
        draw = f"+{self.draw}" if self.draw and form.is_seeded and not one_seed else self.draw
        head, prefix = f"{form.digest} {draw} {len(self.prefill)} {self.prefill}", form.key_prefix
        texts = (f"{head}{each}{tail}".encode("utf-8", "surrogatepass") for each in messages)
        return [prefix + hashlib.sha256(text).hexdigest()[:40] for text in texts]

    @property
    def needs_logprobs(self) -> bool:
        return bool(self.form.parameters.get("logprobs"))

    @property
    def size(self) -> int:
        """The bytes that the model has to read."""
        return self.form.size + len(self.message.encode("utf-8", "replace"))

    @property
    def token_limit_name(self) -> str:
        return next((n for n in TOKEN_LIMIT_NAMES if n in self.form.parameters), "max_tokens")

    @property
    def token_limit(self) -> int:
        limit = self.form.parameters.get(self.token_limit_name)
        return limit if isinstance(limit, int) else 0

    def body(self) -> dict[str, Any]:
        messages = [*self.form.opening, {"role": "user", "content": self.message}]
        if "system" in self.form.refused:
            messages = without_system_role(messages)
        body = {**self.form.parameters, "messages": messages}
        if self.prefill:
            request_keys, message_keys = self.form.prefill_keys
            messages.append({"role": "assistant", "content": self.prefill, **message_keys})
            body |= request_keys
        if self.choices > 1:  # some models refuse even n=1
            body["n"] = self.choices
        return body | self._mark_of_the_draw() if self.draw else body

    def _mark_of_the_draw(self) -> dict[str, Any]:
        """Equal requests get equal replies from a seeded server, and from a gateway's cache."""
        if self.form.is_seeded:
            return {"seed": self.form.parameters["seed"] + self.draw}
        marks = {"seed": int(self.key[-7:], 16), "user": f"draw-{self.draw}"}
        taken = {*self.form.refused, *self.form.parameters}
        return next(({name: mark} for name, mark in marks.items() if name not in taken), {})


def without_system_role(messages: list[Message]) -> list[Message]:
    """For models that know no such role, its text opens the first message."""
    if messages[0]["role"] != "system":
        return messages
    system, first, *rest = messages
    return [first | {"content": f"{system['content']}\n\n{first['content']}"}, *rest]
