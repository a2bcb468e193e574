"""Noticing that a server cut a long text without a word, from the tokens it says it read.

How many tokens a text takes depends on its language, so a low count is only a suspicion. It is
settled by sending the request again with a few more words: a count that does not grow is a limit.
"""

from collections import deque
from collections.abc import Awaitable, Callable
from statistics import median
from typing import Any

from dippi_llm.elicit.wire.faults import TOO_LONG, Rejected, TooLong, Unanswerable
from dippi_llm.elicit.wire.filler import fresh_words
from dippi_llm.elicit.wire.replies import LEAST_TOKENS_MISSING, Reply, is_surely_cut
from dippi_llm.elicit.wire.request import Request

# About that of English, until the run's own rows give a figure.
_TOKENS_A_BYTE = 0.2
# Ollama keeps half of its context, so a text that is barely too long has 0.5 of its tokens.
_SUSPECT_SHARE = 0.7
_TOKENS_OF_TURNS = 30
_LEAST_BYTES_TO_LEARN, _LEAST_ROWS, _MOST_ROWS = 300, 3, 31
_PADDING = "Please read all that follows, from its start to its end, with the usual care. "
_TOKENS_OF_GROWTH = 5


class CutFinder:
    def __init__(self, send: Callable[[dict[str, Any]], Awaitable[Reply]]) -> None:
        self._send = send
        self._rates: deque[float] = deque(maxlen=_MOST_ROWS)
        self._rate = _TOKENS_A_BYTE
        # The bytes, and the tokens a byte, of suspects that proved whole.
        self._cleared: list[tuple[int, float]] = []
        self._limits: set[int] = set()
        self._counts_are_real: bool | None = None

    async def check(self, request: Request, reply: Reply) -> Reply:
        """`reply`, marked if it only looks cut. Raises `TooLong` if it is."""
        tokens, size = reply["usage"][0], request.size
        if not tokens or size < _LEAST_BYTES_TO_LEARN:
            return reply
        expected = size * self._rate
        looks_cut = is_surely_cut(request.message, tokens)
        is_low = tokens < min(_SUSPECT_SHARE * expected, expected - LEAST_TOKENS_MISSING)
        if (looks_cut or is_low) and not self._is_like_a_cleared_one(size, tokens):
            if tokens in self._limits or await self._is_at_a_limit(request, tokens):
                self._limits.add(tokens)
                raise TooLong(
                    f"{TOO_LONG}: the server silently read only {tokens:,} tokens of {size:,} "
                    "bytes; raise its context (for Ollama, OLLAMA_CONTEXT_LENGTH)",
                    is_lasting=False,
                )
            self._cleared.append((size, tokens / size))
        self._rates.append((tokens - _TOKENS_OF_TURNS) / size)
        if len(self._rates) >= _LEAST_ROWS:
            self._rate = median(self._rates)
        return reply | {"whole": True} if looks_cut else reply

    def _is_like_a_cleared_one(self, size: int, tokens: int) -> bool:
        return self._counts_are_real is False or (
            tokens not in self._limits
            and any(
                size <= 1.25 * was and tokens >= 0.8 * rate * size for was, rate in self._cleared
            )
        )

    async def _is_at_a_limit(self, request: Request, tokens: int) -> bool:
        if await self._grows(request, tokens):
            return False
        if self._counts_are_real is None:
            # Some servers report the same made-up count for any request.
            short = request._replace(message=f"Reply with OK. {fresh_words()}")
            count = (await self._send(short.body()))["usage"][0]
            self._counts_are_real = count != tokens or await self._grows(short, count)
        return self._counts_are_real

    async def _grows(self, request: Request, tokens: int) -> bool:
        body = request._replace(choices=1).body()
        # At the front, because some servers leave a beginning that they reuse out of the count.
        messages = body["messages"]
        first = next(number for number, each in enumerate(messages) if each["role"] == "user")
        messages[first] = {"role": "user", "content": _PADDING + messages[first]["content"]}
        try:
            count = (await self._send(body))["usage"][0]
        except (Unanswerable, Rejected):
            return True  # this server says so when a text does not fit
        return not count or count >= tokens + _TOKENS_OF_GROWTH
