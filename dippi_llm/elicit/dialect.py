"""What one server accepts, and how that is learned from the requests that it rejects."""

import re
from dataclasses import dataclass, replace
from typing import Any

# Ways of asking a server to continue the last message: (keys of the request, keys of the message).
PREFILL_STYLES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "flags": ({"continue_final_message": True, "add_generation_prompt": False}, {}),
    "trailing": ({}, {}),
    "prefix": ({}, {"prefix": True}),
}

TOKEN_LIMIT_NAMES = ("max_tokens", "max_completion_tokens")

# The tokens added to the limit of a model that must think, from the most to the least.
_THINKING_ROOM = {"on": 4096, "on, 2048": 2048, "on, 1024": 1024}
_SAFE_TOKEN_LIMIT = 16
_COMMON_CAP = 5
_NAMES_N = re.compile(
    r"""['"`]n\\?['"`]|(?<![\w\\])n\b ?(must|is|[<>=:])|parameter:? n\b|candidate"""
)


@dataclass(frozen=True)
class Dialect:
    """The defaults are a first guess, which the probe corrects. The cache stores these fields."""

    # How many alternatives to ask for; 0 if the server has no logprobs.
    top_logprobs: int = 20
    logprobs_is_count: bool = False
    # OpenAI objects to the wrong name while Ollama ignores it, so Ollama's is tried first.
    token_limit_name: str = "max_tokens"
    least_token_limit: int = 1
    # "default" until the model is seen to think, then "off", or a key of _THINKING_ROOM.
    thinking: str = "default"
    most_choices: int = 128
    # Parameters that are left out; "system" stands for the role of that name.
    refused: tuple[str, ...] = ()
    # A key of PREFILL_STYLES, "none", or "unknown" while no prompt has needed it.
    prefill: str = "unknown"
    # Whether numbers under 1,000 are single tokens, so that "1" is not the start of "15".
    joins_digits: bool = False
    # Raw logprobs do not depend on it, but some servers report them after applying it.
    logprobs_temperature: int = 1

    @classmethod
    def from_json(cls, keys: dict[str, Any]) -> "Dialect":
        return cls(**{**keys, "refused": tuple(keys["refused"])})

    @property
    def continues_prefill(self) -> bool:
        return self.prefill in PREFILL_STYLES

    @property
    def must_think(self) -> bool:
        return self.thinking in _THINKING_ROOM

    def parameters(self, *, tokens: int, temperature: float, logprobs: bool) -> dict[str, Any]:
        room = _THINKING_ROOM.get(self.thinking, 0)
        # Stated outright, because many servers otherwise take them from the model's own settings.
        sampling = {"temperature": temperature, "top_p": 1}
        keys: dict[str, Any] = {k: v for k, v in sampling.items() if k not in self.refused}
        keys[self.token_limit_name] = max(tokens + room, self.least_token_limit)
        if self.thinking == "off":
            keys["reasoning_effort"] = "none"
        if logprobs and self.logprobs_is_count:
            keys["logprobs"] = self.top_logprobs
        elif logprobs:
            keys |= {"logprobs": True, "top_logprobs": self.top_logprobs}
        return keys

    def after_thinking(self) -> "Dialect":
        """The next thing to try with a model that thinks before it answers."""
        if self.must_think:
            return self
        can_try_off = self.thinking == "default" and "reasoning_effort" not in self.refused
        return replace(self, thinking="off" if can_try_off else "on")

    def after_rejection(self, rejection: str, sent: dict[str, Any]) -> "Dialect":
        """The next thing to try after the request `sent` was rejected; `self` if nothing is."""
        said = rejection.lower()
        named = {key for key in sent if key in said}
        if self.token_limit_name in named or "output limit" in said:
            return self._after_token_limit_rejection(said, sent)
        if "logprobs" in said and "logprobs" in sent:
            return self._after_logprobs_rejection(said)
        if "top_p" in named:
            return self._without("top_p")
        if "temperature" in named:
            # OpenAI's reasoning models take a temperature only while their reasoning is off.
            return self._thinking_off_or(self._without("temperature"))
        if self.thinking == "off" and re.search("reasoning|thinking|effort", said):
            return self.without("reasoning_effort")
        if "seed" in named:
            return self._without("seed")
        if "n" in sent and _NAMES_N.search(said):
            return replace(self, most_choices=_stated_limit(said, below=sent["n"]) or 1)
        return self

    def without(self, part: str, token_limit: int = 0) -> "Dialect":
        """The next thing to try once the server is known to refuse that part of a request."""
        match part:
            case "token_limit_name":
                (other,) = {*TOKEN_LIMIT_NAMES} - {self.token_limit_name}
                return replace(self, token_limit_name=other)
            case "token_limit" if token_limit < _SAFE_TOKEN_LIMIT:
                return replace(self, least_token_limit=_SAFE_TOKEN_LIMIT)
            case "token_limit":
                room = _THINKING_ROOM.get(self.thinking, 0)
                less = (name for name, tokens in _THINKING_ROOM.items() if tokens < room)
                return replace(self, thinking=next(less, self.thinking))
            case "reasoning_effort":
                return replace(self._without(part), thinking="default")
            case "n":
                return replace(self, most_choices=1)
            case "prefill":
                return replace(self, prefill="none")
            case "logprobs" if self.top_logprobs > _COMMON_CAP:
                return replace(self, top_logprobs=_COMMON_CAP)
            case "logprobs" if not self.logprobs_is_count:
                return replace(self, logprobs_is_count=True)
            case "logprobs":
                return replace(self, top_logprobs=0)
        return self._without(part)

    def _after_token_limit_rejection(self, said: str, sent: dict[str, Any]) -> "Dialect":
        if ran_out_of_tokens(said):
            return self.after_thinking()
        if re.search("minimum|at least|>=|greater than|maximum|at most|<=|less than|large", said):
            return self.without("token_limit", sent.get(self.token_limit_name, _SAFE_TOKEN_LIMIT))
        return replace(self, token_limit_name="max_completion_tokens")

    def _after_logprobs_rejection(self, said: str) -> "Dialect":
        if limit := _stated_limit(said, below=self.top_logprobs):
            return replace(self, top_logprobs=limit)
        if re.search(r"\bint(eger)?\b(?! above)", said) and not self.logprobs_is_count:
            return replace(self, logprobs_is_count=True)
        if "top_logprobs" in said and self.top_logprobs > _COMMON_CAP and "support" not in said:
            return replace(self, top_logprobs=_COMMON_CAP)
        return self._thinking_off_or(replace(self, top_logprobs=0))

    def _thinking_off_or(self, last_resort: "Dialect") -> "Dialect":
        quieter = self.after_thinking()
        return quieter if quieter.thinking == "off" else last_resort

    def _without(self, parameter: str) -> "Dialect":
        return replace(self, refused=tuple(sorted({*self.refused, parameter})))


# What OpenAI's and Azure's models without reasoning all take, for when no probe can run.
CONSERVATIVE = Dialect(
    top_logprobs=_COMMON_CAP,
    token_limit_name="max_completion_tokens",
    least_token_limit=_SAFE_TOKEN_LIMIT,
    prefill="none",
    joins_digits=True,
)


def ran_out_of_tokens(rejection: str) -> bool:
    """OpenAI answers with an error when a model spends its whole limit on thinking."""
    return bool(re.search("could not finish|limit was reached", rejection.lower()))


def _stated_limit(rejection: str, below: int) -> int:
    """The highest whole number under `below` in a rejection, outside names such as gpt-5."""
    numbers = map(int, re.findall(r"(?<![\w.])(?<![a-z]-)\d{1,4}(?!\w|\.\d)", rejection))
    return max((number for number in numbers if number < below), default=0)
