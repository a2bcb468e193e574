"""A server's reply, checked and cut down to what any reader of it could need.

The stored shape is documented in docs/cache.md. Nothing here interprets an answer, so that a better
reader never costs a second request.
"""

import json
import math
from typing import Any

import jiter

from dippi_llm.elicit.wire.faults import NoLogprobs, Transient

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


def is_surely_cut(message: str, tokens: int) -> bool:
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
