"""One elicitation: what the cache answers, and what is left to ask."""

import os
from collections.abc import Generator, Mapping
from contextlib import closing, suppress
from types import MappingProxyType
from typing import Any, NamedTuple

from dippi_llm.elicit.answers import Answers
from dippi_llm.elicit.cache.replies import Approach, Approaches, carry_over_seeded_draws
from dippi_llm.elicit.cache.store import DiskStore, MemoryStore, Store, cache_folder
from dippi_llm.elicit.chat import Reply, Request, is_surely_cut
from dippi_llm.elicit.failures import TOO_LONG, RowFailure, cached_failure
from dippi_llm.elicit.items import Questions
from dippi_llm.elicit.local import Embedded, is_local
from dippi_llm.elicit.methods import Answer, Steps, Task
from dippi_llm.elicit.methods.long_texts import ends_of, fitted
from dippi_llm.elicit.options import Settings
from dippi_llm.elicit.prompts import as_prompt
from dippi_llm.elicit.providers import Remote
from dippi_llm.elicit.runtime import collected_rarely
from dippi_llm.elicit.usage import Ledger
from dippi_llm.errors import InputError

# Few enough that their replies stay in the processor's cache.
_QUESTIONS_A_READ = 128


class Turn(NamedTuple):
    """A row's next request."""

    request: Request
    key: str
    # What the method was started on and the replies so far, for a worker to go on from.
    message: str | None = None
    earlier: Mapping[str, Reply] = MappingProxyType({})


class Run:
    """Checks the arguments and reads the cache. It sends nothing."""

    def __init__(self, data: Any, prompt: Any, model: Any, settings: Settings) -> None:
        prompt = as_prompt(prompt)
        settings.check_against(prompt)
        self.settings = settings
        self.endpoint = _endpoint(model, settings, len(prompt.system or ""))
        self.timeout = settings.timeout or self.endpoint.timeout
        self.questions = Questions(data, prompt, settings.text)
        parameters = dict(settings.parameters or {})
        self.task = Task(self.endpoint.source, prompt, int(settings.samples), parameters)
        self.ledger = Ledger(settings.max_requests)
        self.store: Store = MemoryStore()
        if settings.cache is not False:
            self.store = DiskStore(cache_folder(None if settings.cache is True else settings.cache))
        # Cached replies to texts that the server had cut.
        self._distrusted: set[str] = set()
        self.approaches = Approaches(self.store, self.task, settings.method)
        remembered = self.approaches.remembered()
        self.is_remembered = remembered is not None
        # How many draws a request may ask for shows only when that many are asked for.
        self.needs_probe = remembered is None or remembered.method == "samples"
        self.adopt(remembered or self.approaches.guess(self.endpoint.first_guess))

    def adopt(self, approach: Approach) -> None:
        """Answer every row by `approach`, as far as the cache allows."""
        self.approach, self.method = approach, approach.build(self.task)
        self.answers = Answers(self.questions.question_count, self.method.width)
        self.ledger.forget_rows()
        with closing(self.store), collected_rarely():
            self._read_cache()
            self.store.close()
            unanswered = map(self.message, self.answers.open_questions())
            if carry_over_seeded_draws(self.store, self.method, unanswered):
                self.adopt(approach)

    def message(self, question: int, longest: int | None = None) -> str:
        values = self.questions.values(question)
        return self._filled([ends_of(each, longest) for each in values] if longest else values)

    def message_of(self, text: str) -> str:
        return self._filled([text] * len(self.questions.template.fields))

    def cached(self, key: str) -> Reply | None:
        return None if key in self._distrusted else self.store.get(key)

    def replace_or_add(self, key: str, reply: Reply) -> Reply:
        if key in self._distrusted:
            self._distrusted.remove(key)
            self.store.delete(key)
        return self.store.add(key, reply)

    def conversation(self, question: int) -> Generator[Turn, Reply, None]:
        """Yields a question's requests, takes what came of each, and records the outcome."""
        message = ""

        def ask(values: list[str]) -> Steps:
            nonlocal message
            return self.method.answer(message := self._filled(values))

        steps = fitted(self.questions.values(question), ask, self.settings.long_texts, self.method)
        replies: dict[str, Reply] = {}
        outcome: Answer | str
        try:
            request = next(steps)
            while True:
                key = request.key
                try:
                    reply = replies[key] = yield Turn(request, key, message, replies)
                    if "failure" in reply:
                        raise cached_failure(reply["failure"])
                except RowFailure as failure:
                    request = steps.throw(failure)
                else:
                    request = steps.send(reply)
        except StopIteration as end:
            outcome = end.value
        except RowFailure as failure:
            outcome = str(failure)
        self.ledger.used(list(replies), list(replies.values()))
        self.answers.record(question, outcome)

    def answer_from_cache(self, question: int, first: Reply | None = None) -> Request | None:
        """None if the question is now settled; otherwise the first request that is missing."""
        conversation = self.conversation(question)
        try:
            turn = next(conversation)
            if first is not None:
                turn = conversation.send(first)
            while (reply := self.cached(turn.key)) is not None:
                turn = conversation.send(reply)
        except StopIteration:
            return None
        return turn.request

    def _filled(self, values: list[str]) -> str:
        return self.endpoint.neutralised(self.questions.template.fill(values))

    def _read_cache(self) -> None:
        """Reads first replies many at a time; most rows need no other, and no conversation."""
        opening = next(self.method.answer(""))
        doubted, token_counts = {}, set()
        for start in range(0, self.questions.question_count, _QUESTIONS_A_READ):
            rendered = self.questions.messages(start, start + _QUESTIONS_A_READ)
            messages = list(map(self.endpoint.neutralised, rendered))
            keys = opening.keys_with(messages)
            found = {}
            for number, reply in enumerate(self.store.get_many(keys)):
                if reply is None:
                    continue
                if "failure" in reply:
                    self.answer_from_cache(start + number, reply)
                    continue
                token_counts.add(tokens := reply["usage"][0])
                if is_surely_cut(messages[number], tokens) and "whole" not in reply:
                    doubted[start + number] = reply
                else:
                    found[number] = reply
            numbers = list(found)
            if skimmed := self.method.skim(list(found.values())):
                numbers = [numbers[place] for place in skimmed.places]
                self.answers.record_many([start + number for number in numbers], skimmed)
                self.ledger.used([keys[n] for n in numbers], list(map(found.pop, numbers)))
            for number, reply in found.items():
                self.answer_from_cache(start + number, reply)
        for question, reply in doubted.items():
            # A count that never varies may be made up.
            if len(token_counts) > 1:
                self._distrust(question)
            else:
                self.answer_from_cache(question, reply)

    def _distrust(self, question: int) -> None:
        self.answers.failures[question] = f"{TOO_LONG}: the cached reply is to a part of it"
        steps = self.method.answer(self.message(question))
        with suppress(StopIteration, RowFailure):
            request = next(steps)
            while "choices" in (reply := self.store.get(request.key) or {}):
                self._distrusted.add(request.key)
                request = steps.send(reply)


def _endpoint(model: Any, settings: Settings, shared_characters: int) -> Remote | Embedded:
    if not isinstance(model, str | os.PathLike) or not str(model).strip():
        raise InputError(
            f'The model must be a name, "local" or the path of a .gguf file, not {model!r}.'
        )
    # Servers such as llama.cpp's own name their models after the file.
    names_a_server = isinstance(model, str) and (settings.base_url or settings.client)
    if is_local(model) and not names_a_server:
        return Embedded(model, settings, shared_characters)
    return Remote(str(model), settings)
