"""Chat requests with their cache keys, and replies in the form that the cache holds.

A reply is checked and reduced to what any reader could need; docs/formats.md has its shape. Nothing
here interprets an answer, so that a better reader never costs a second request.
"""

import hashlib
import json
import math
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jiter

from dippi_llm.elicit.dialect import PREFILL_STYLES, TOKEN_LIMIT_NAMES, Dialect
from dippi_llm.elicit.failures import NoLogprobs, Transient
from dippi_llm.elicit.templates import END_OF_SYSTEM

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
        # Whether a request's message begins with the row's own system message.
        self.has_persona = False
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
        messages = conversation(self.form.opening, self.message, self.form.has_persona)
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


def conversation(opening: list[Message], message: str, has_persona: bool) -> list[Message]:
    if has_persona and END_OF_SYSTEM in message:
        system, _, message = message.partition(END_OF_SYSTEM)
        opening = [{"role": "system", "content": system}, *opening]
    return [*opening, {"role": "user", "content": message}]


def without_system_role(messages: list[Message]) -> list[Message]:
    """For models that know no such role, its text opens the first message."""
    if messages[0]["role"] != "system":
        return messages
    system, first, *rest = messages
    return [first | {"content": f"{system['content']}\n\n{first['content']}"}, *rest]


Reply = dict[str, Any]
Choice = dict[str, Any]
# The sampled token, its logprob, the alternatives, and their logprobs. None is an unusable number.
Position = tuple[str, float | None, list[str], list[float | None]]

LEAST_TOKENS_MISSING = 100

# Fewer uncounted tokens than this are a server's own marks, not thoughts.
_LEAST_THINKING = 8
_FINISHES = {
    **dict.fromkeys(("eos", "end_turn", "stop_sequence"), "stop"),
    **dict.fromkeys(("max_tokens", "model_length"), "length"),
    **dict.fromkeys(("safety", "prohibited_content", "sensitive", "refusal"), "content_filter"),
}


@dataclass
class Tokens:
    """A running total of the tokens that replies report."""

    input: int = 0
    output: int = 0

    def add(self, replies: Iterable[Reply]) -> None:
        for reply in replies:
            read, written = reply.get("usage", (0, 0))
            self.input += read
            self.output += written


def parsed(content: bytes) -> Any:
    try:
        return jiter.from_json(content)
    except ValueError:
        # llama.cpp can cut a token off in the middle of a character, which only this forgives.
        return json.loads(content.decode(errors="replace").removeprefix("\ufeff"))


def compact(body: Any, *, needs_logprobs: bool) -> Reply:
    """The stored form of a chat completion. Raises `Transient` if it is not one."""
    try:
        usage = body.get("usage") or {}
        read, written = int(usage.get("prompt_tokens") or 0), usage.get("completion_tokens") or 0
        # Gemini and xAI count thinking in the total alone.
        unseen = max(0, int(usage.get("total_tokens") or 0) - read - int(written)) if read else 0
        reply: Reply = {
            "model": str(body.get("model") or ""),
            "usage": [read, int(written) + unseen],
            "choices": [_choice(choice) for choice in body["choices"]],
        }
        first = body["choices"][0].get("message") or {}
        hidden = (usage.get("completion_tokens_details") or {}).get("reasoning_tokens")
    except (AttributeError, LookupError, TypeError, ValueError):
        raise Transient("the server's reply is not a chat completion") from None
    thought = str(first.get("reasoning_content") or first.get("reasoning") or "").strip()
    if hidden or thought or unseen >= _LEAST_THINKING:
        reply["reasoned"] = True
    if needs_logprobs and _lacks_alternatives(reply["choices"][0]):
        lack = NoLogprobs("the server sent no logprobs")
        lack.has_tokens = "tokens" in reply["choices"][0]
        raise lack
    return reply


def is_surely_truncated(message: str, tokens: int) -> bool:
    """Whether the server read far fewer tokens than there are words, as no tokenizer would."""
    # A word and its space take three characters or more, which rules nearly every row out.
    if not tokens or len(message) < 3 * (tokens + LEAST_TOKENS_MISSING):
        return False
    if message.count(" ") + message.count("\n") < tokens + LEAST_TOKENS_MISSING:
        return False
    words = len(message.split())
    return tokens < min(0.75 * words, words - LEAST_TOKENS_MISSING)


def is_withheld(choice: Choice) -> bool:
    return "refusal" in choice or choice["finish"] == "content_filter"


def _choice(choice: dict[str, Any]) -> Choice:
    message, finish = choice.get("message") or {}, choice.get("finish_reason")
    if finish in ("error", "abort", "insufficient_system_resource"):
        raise Transient("the server broke its reply off")
    text = message.get("content") or ""
    if not isinstance(text, str):
        text = "".join(part["text"] for part in text if part["type"] == "text")
    stored: Choice = {"text": text, "finish": _finish(str(finish)) if finish else None}
    if message.get("refusal"):
        stored["refusal"] = str(message["refusal"])
    if positions := _positions(choice.get("logprobs") or {}, choice.get("top_logprobs")):
        stored["tokens"] = positions
    if not any(stored.values()):  # as while a router's upstream warms up
        raise Transient("the server's reply holds nothing")
    return stored


def _finish(reason: str) -> str:
    word = reason.lower().partition(":")[0]
    return _FINISHES.get(word, word)


def _positions(logprobs: dict[str, Any], beside: Any) -> list[Position]:
    if tokens := logprobs.get("tokens"):  # parallel arrays, as in the older completions API
        tops = logprobs.get("top_logprobs") or beside or []
        # Together's SDK describes one mapping, which can only be that of the first token.
        tops = [*([tops] if isinstance(tops, dict) else tops), *[None] * len(tokens)]
        return [
            (str(token), _finite(logprob), list(top or {}), [*map(_finite, (top or {}).values())])
            for token, logprob, top in zip(tokens, logprobs["token_logprobs"], tops, strict=False)
        ]
    positions = []
    for entry in logprobs.get("content") or []:
        top = entry.get("top_logprobs") or []
        positions.append(
            (
                str(entry["token"]),
                _finite(entry.get("logprob")),
                [str(other["token"]) for other in top],
                [_finite(other.get("logprob")) for other in top],
            )
        )
    return positions


def _finite(logprob: Any) -> float | None:
    # Seven decimals are all that a 32-bit float holds, and halve the size of an entry.
    is_usable = isinstance(logprob, int | float) and math.isfinite(logprob)
    return round(logprob, 7) if is_usable else None


def _lacks_alternatives(choice: Choice) -> bool:
    answered = choice["text"] and not is_withheld(choice)
    return bool(answered) and not any(top for _, _, top, _ in choice.get("tokens", ()))


# Random digits or letters could look like an account number or a rude word to a content filter.
_WORDS = ("tree", "cloud", "river", "stone", "leaf", "sand", "hill", "rain", "lake", "moon")


def nonce() -> str:
    """Words that make a request of our own new, so that no gateway answers it from a cache."""
    return " ".join(secrets.choice(_WORDS) for _ in range(8)) + "."
