"""A test server with any mix of the quirks that real providers and gateways have."""

import asyncio
import json
import random
import zlib
from collections import Counter

from aiohttp import web

from .server import ChatServer, completion, error, user_message

SOON = {"retry-after-ms": "1"}
CONTEXT = 400

# Each says whether a request has the thing that a server may refuse, and the thing's name.
REFUSALS = {
    "max_tokens": lambda body: "max_tokens" in body,
    "temperature": lambda body: "temperature" in body,
    "top_p": lambda body: "top_p" in body,
    "seed": lambda body: "seed" in body,
    "n": lambda body: "n" in body,
    "logprobs": lambda body: "logprobs" in body,
    "top_logprobs": lambda body: body.get("top_logprobs", 0) > 5,
    "reasoning_effort": lambda body: "reasoning_effort" in body,
    "continue_final_message": lambda body: "continue_final_message" in body,
    "system": lambda body: body["messages"][0]["role"] == "system",
}
WORDINGS = {
    "plain": lambda name: error(400, f"Invalid parameter: '{name}'."),
    "mute": lambda name: error(400, "Ungültige Anfrage."),
    "routed": lambda name: error(404, "No route can serve this request."),
    "crash": lambda name: error(500, "Internal error", headers=SOON),
    "schema": lambda name: web.json_response(
        {"detail": [{"loc": ["body", name], "msg": "Extra inputs are not permitted"}]}, status=422
    ),
}
FILTERS = {
    "403": lambda: error(403, "Not for us."),
    "400": lambda: error(400, "Content Exists Risk"),
    "500": lambda: error(500, "Upstream said no", headers=SOON),
    "no message": lambda: {"choices": [{"finish_reason": "content_filter: PROHIBITED_CONTENT"}]},
}
QUIRKS = (
    "drops logprobs",
    "ignores n",
    "fixed seed",
    "gateway cache",
    "thinks",
    "truncates",
    "refuses long texts",
    "shared context",
    "flaky",
    "quota",
)


def truth(message):
    """A distribution that the row's number decides."""
    number = next((word for word in message.split() if word.startswith("#")), "")
    first = zlib.crc32(number.encode()) % 3 + 1
    return {str(first): 0.5, str(first + 1): 0.3, str(first + 2): 0.2}


class QuirkyServer(ChatServer):
    def __init__(self, *quirks, refuses=(), wording="plain", filters=None, prefill=False):
        super().__init__(truth, intercept=self._answer, prefill=prefill)
        self.quirks, self.refuses = set(quirks), refuses
        self.wording, self.filters = wording, filters
        self.logprobs = "drops logprobs" not in quirks
        self.most_choices = 1 if "ignores n" in quirks else 128
        self.context, self.quota = CONTEXT, 12
        # How often each request got a whole and usable reply.
        self.successes = Counter()
        self._replayed, self._busy, self._luck = {}, 0, random.Random(0)

    async def _answer(self, body):
        quirks, text = self.quirks, json.dumps(body, sort_keys=True)
        if "gateway cache" in quirks and text in self._replayed:
            return self._replayed[text]
        if "quota" in quirks and self.successes.total() >= self.quota:
            return error(429, "Requests per day are used up.")
        if "flaky" in quirks and self._luck.random() < 0.1:
            return self._luck.choice(
                [error(503, "Busy", headers=SOON), error(429, "Hm", None, SOON)]
            )
        for name in self.refuses:
            if REFUSALS[name](body):
                return WORDINGS[self.wording](name)
        if self.filters and "forbidden" in user_message(body):
            return FILTERS[self.filters]()
        words = len(user_message(body).split())
        if words > self.context and "truncates" in quirks:
            return self._truncated(body)
        if words > self.context and "refuses long texts" in quirks:
            return error(400, "The input is too long.")
        if "shared context" in quirks:
            self._busy += words
            await asyncio.sleep(0.003)
            is_full = self._busy > max(words, self.context)
            self._busy -= words
            if is_full:
                return error(400, "Context size has been exceeded.")
        reply = self._replayed[text] = self._generated(body)
        choice = reply["choices"][0]
        if choice["message"]["content"] and (choice["logprobs"] or not body.get("logprobs")):
            self.successes[text] += 1
        return reply

    def _generated(self, body):
        limit = body.get("max_tokens") or body.get("max_completion_tokens")
        thinks = "thinks" in self.quirks and body.get("reasoning_effort") != "none"
        thought = (150 + 450 * (zlib.crc32(user_message(body).encode()) % 2)) * thinks
        if thought > limit:
            return completion(text="", finish="length", reasoning_content="Hm")
        seed = body.get("seed", 0 if "fixed seed" in self.quirks else None)
        self._rng = random.Random(seed if seed is None else f"{seed}{user_message(body)}")
        if seed is None:
            self._rng.seed(self._luck.random())
        reply = self.reply_to(body)
        reply["usage"]["total_tokens"] = sum(reply["usage"].values()) + thought
        return reply

    def _truncated(self, body):
        """As Ollama does: all but a prefill goes, or else the start of the text."""
        last = body["messages"][-1]
        kept = " ".join(last["content"].split()[-self.context // 2 :])
        messages = [{"role": "user", "content": ""}, last]
        if last["role"] == "user":
            messages = [{"role": "user", "content": kept}]
        return self.reply_to(body | {"messages": messages})
