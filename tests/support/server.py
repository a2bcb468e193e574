"""An OpenAI-compatible chat server on loopback."""

import asyncio
import inspect
import math
import random
import threading

from aiohttp import web

from . import toy_model
from .batches import Batches

_COUNT = "one two three four five six seven eight nine ten"


def error(status, message, code=None, headers=None):
    body = {"error": {"message": message, "type": "invalid_request_error", "code": code}}
    return web.json_response(body, status=status, headers=headers)


def position(token, alternatives, logprob=...):
    """One entry of `logprobs.content`, from a dict or pairs of alternatives and probabilities."""
    pairs = list(alternatives.items() if isinstance(alternatives, dict) else alternatives)
    top = [{"token": t, "logprob": math.log(p), "bytes": list(t.encode())} for t, p in pairs]
    if logprob is ...:
        logprob = next(entry["logprob"] for entry in top if entry["token"] == token)
    return {"token": token, "logprob": logprob, "top_logprobs": top}


def completion(*positions, text=None, finish="stop", model="toy-1", **message):
    """A reply's body. Without `text`, it says what the positions spell."""
    text = "".join(entry["token"] for entry in positions) if text is None else text
    choice = {
        "index": 0,
        "message": {"role": "assistant", "content": text, **message},
        "logprobs": {"content": list(positions)} if positions else None,
        "finish_reason": finish,
    }
    return {
        "model": model,
        "choices": [choice],
        "usage": {"prompt_tokens": 10, "completion_tokens": 1},
    }


class ChatServer:
    """Answers as a model would whose distribution over whole answers is `answers`.

        with ChatServer() as server:
            elicit_distributions(texts, "star_rating", "any-name", base_url=server.url)

    `answers` is a dict from answer to probability, or a function from the user's message to one.
    The default works out the labels from the prompt and follows the text's tone.
    `intercept(body)` may return a response or a reply's body to send instead, or "drop".
    """

    def __init__(
        self,
        answers=toy_model.guess_answers,
        *,
        intercept=None,
        logprobs=True,
        prefill=False,
        tokenize=toy_model.by_word,
        most_choices=128,
        latency=0.0,
        tls=None,
    ):
        self.answers = answers if callable(answers) else lambda message: answers
        self.intercept = intercept
        self.logprobs, self.prefill, self.tokenize = logprobs, prefill, tokenize
        self.most_choices, self.latency = most_choices, latency
        self._tls = tls
        self.version = "toy-1"
        # Every chat request's body, headers and path; and the bodies that the model answered.
        self.requests, self.headers, self.paths, self.answered = [], [], [], []
        self.in_flight = self.most_in_flight = 0
        self.batches = Batches(self.reply_to)
        self._rng = random.Random(0)

    @property
    def messages(self):
        """The last user message of each request."""
        return [user_message(body) for body in self.requests]

    def start(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        asyncio.run_coroutine_threadsafe(self._listen(), self._loop).result()
        return self

    def stop(self):
        if not self._loop.is_closed():
            asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.stop()

    def reply_to(self, body):
        message, last = user_message(body), body["messages"][-1]
        prefill = last["content"] if self.prefill and last["role"] == "assistant" else ""
        answers = {_COUNT: 1} if message.startswith("Count from one") else self.answers(message)
        if keys := toy_model.stated_keys(message):
            answers = {toy_model.stated(answers, keys): 1}
        elif codes := toy_model.codes_stated(body["messages"][0]["content"], message):
            answers = {codes: 1}
        count = min(body.get("n", 1), self.most_choices)
        choices = [self._choice(body, answers, prefill) for _ in range(count)]
        usage = {
            "prompt_tokens": sum(len(each["content"].split()) for each in body["messages"])
            + 4 * (len(body["messages"]) - bool(prefill)),
            "completion_tokens": sum(len(self.tokenize(c["message"]["content"])) for c in choices),
        }
        return {"model": self.version, "choices": choices, "usage": usage}

    def _choice(self, body, answers, prefill):
        # The part of a prefill up to its last colon is a lead-in, and the rest starts the answer.
        _, colon, begun = prefill.rpartition(":")
        if colon:
            answers = {" " + answer: p for answer, p in answers.items()}
        elif not any(answer.startswith(begun) for answer in answers):
            answers, begun = {" " + answer: p for answer, p in answers.items()}, ""
        limit = body.get("max_tokens") or body.get("max_completion_tokens") or 10**6
        steps, finish = toy_model.generate(answers, self.tokenize, begun, limit, self._rng)
        positions = []
        if body.get("logprobs") and self.logprobs:
            for token, masses in steps:
                if token or self.prefill:  # OpenAI lists no position for the end of the reply
                    ranked = sorted(masses.items(), key=lambda pair: -pair[1])
                    top = ranked[: body.get("top_logprobs", 20)]
                    positions.append(position(token, top, math.log(masses[token])))
        text = "".join(token for token, _ in steps)
        return completion(*positions, text=text, finish=finish)["choices"][0]

    async def _listen(self):
        app = web.Application(client_max_size=2**28)
        app.router.add_post("/{prefix:.*}/chat/completions", self._chat)
        self.batches.add_routes(app.router)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, backlog=1024, ssl_context=self._tls).start()
        scheme = "https" if self._tls else "http"
        self.url = f"{scheme}://127.0.0.1:{self._runner.addresses[0][1]}/v1"

    async def _chat(self, request):
        due = self._loop.time() + self.latency
        body = await request.json()
        self.requests.append(body)
        self.headers.append(request.headers)
        self.paths.append(request.path_qs)
        self.in_flight += 1
        self.most_in_flight = max(self.most_in_flight, self.in_flight)
        try:
            response = self.intercept and self.intercept(body)
            if inspect.isawaitable(response):
                response = await response
            if response == "drop":
                request.transport.abort()
                return web.Response()
            if response is None:
                response = web.json_response(self.reply_to(body))
                self.answered.append(body)
                await asyncio.sleep(due - self._loop.time())
            return response if isinstance(response, web.Response) else web.json_response(response)
        finally:
            self.in_flight -= 1


def user_message(body):
    return next(each["content"] for each in reversed(body["messages"]) if each["role"] == "user")
