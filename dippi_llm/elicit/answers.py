"""The answer for each item: from the cache first, and for the rest as their replies arrive."""

from collections import Counter
from collections.abc import Generator, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dippi_llm.elicit.cache.replies import ReplyCache
from dippi_llm.elicit.chat import Reply, Request, Tokens, is_surely_truncated
from dippi_llm.elicit.failures import TOO_LONG, RowFailure, cached_failure
from dippi_llm.elicit.items import Items
from dippi_llm.elicit.methods import Plan
from dippi_llm.elicit.methods.base import Answer, Steps, Task, replay
from dippi_llm.elicit.methods.long_texts import fitted
from dippi_llm.elicit.transport import Turn

# Few enough that their replies stay in the processor's cache.
_ITEMS_A_READ = 128


class Answers:
    """By one plan. The arrays have a line an item, and a last one, NaN, for rows that are none."""

    def __init__(
        self, items: Items, task: Task, plan: Plan, cache: ReplyCache, long_texts: str
    ) -> None:
        self.items, self.task, self.plan, self.cache = items, task, plan, cache
        self.method, self.long_texts = plan.build(task), long_texts
        lines = items.count + 1
        self.values = np.full((lines, self.method.width), np.nan)
        self.label_mass = np.full(lines, np.nan)
        self.unresolved = np.zeros(lines)
        self.repeats = np.zeros(lines, dtype=bool)
        self.is_shortened = np.zeros(lines, dtype=bool)
        self.failures: dict[int, str] = {}
        self._is_pending = np.ones(items.count, dtype=bool)
        # Of the replies behind finished items. The cached ones are those of earlier runs.
        self.model_versions: Counter[str] = Counter()
        self.replies_after_thinking = self.cached_replies = 0
        self.cached_tokens = Tokens()
        # If they are to be kept: each item's requests, with their replies.
        self.exchanges: dict[int, list[tuple[Request, Reply]]] | None = None

    def pending(self) -> list[int]:
        return np.flatnonzero(self._is_pending).tolist()

    @property
    def is_answered(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.label_mass)

    @property
    def answered_count(self) -> int:
        return int(self.is_answered.sum())

    def fail(self, item: int, reason: str) -> None:
        self._is_pending[item] = False
        self.failures[item] = reason

    def conversation(self, item: int) -> Generator[Turn, Reply, None]:
        """Yields an item's requests, takes the reply or failure of each, and records the end."""
        replies: dict[str, Reply] = {}
        outcome = yield from self._turns(item, replies)
        self._count(list(replies), list(replies.values()))
        if isinstance(outcome, RowFailure):
            self.fail(item, str(outcome))
        else:
            self.failures.pop(item, None)
            self._write(item, *outcome)

    def answer_from_cache(self, item: int, first: Reply | None = None) -> Request | None:
        """None if the item is now finished; otherwise the first request that is missing."""
        return self._first_missing(self.conversation(item), first)

    def cost_in_cache(self, items: Iterable[int]) -> NDArray[np.int64]:
        """The requests, input tokens and output tokens behind the items that the cache finishes."""
        requests, tokens = 0, Tokens()
        for item in items:
            replies: dict[str, Reply] = {}
            if self._first_missing(self._turns(item, replies)) is None:
                requests += len(replies)
                tokens.add(replies.values())
        return np.array([requests, tokens.input, tokens.output])

    def read_cache(self) -> None:
        """Reads first replies many at a time; most items need no other, and no conversation."""
        request = self.method.first_request("")
        suspects, token_counts = {}, set()
        for start in range(0, self.items.count, _ITEMS_A_READ):
            messages = self.items.messages(start, start + _ITEMS_A_READ)
            keys = request.keys_with(messages)
            found = {}
            for number, reply in enumerate(self.cache.store.get_many(keys)):
                if reply is None:
                    continue
                if "failure" in reply:
                    self.answer_from_cache(start + number, reply)
                    continue
                token_counts.add(tokens := reply["usage"][0])
                if is_surely_truncated(messages[number], tokens) and "whole" not in reply:
                    suspects[start + number] = reply
                else:
                    found[number] = reply
            if self.exchanges is None and (bulk := self.method.read_in_bulk(list(found.values()))):
                numbers = list(found)
                numbers = [numbers[place] for place in bulk.places]
                self._write(start + np.array(numbers, dtype=np.intp), *bulk[1:])
                self._count([keys[n] for n in numbers], list(map(found.pop, numbers)))
            for number, reply in found.items():
                self.answer_from_cache(start + number, reply)
        for item, reply in suspects.items():
            # A count that never varies may be made up.
            if len(token_counts) > 1:
                self._invalidate(item)
            else:
                self.answer_from_cache(item, reply)

    def _turns(
        self, item: int, replies: dict[str, Reply]
    ) -> Generator[Turn, Reply, Answer | RowFailure]:
        """Runs the method on an item, and puts the replies that it is sent into `replies`."""
        message = ""
        if self.exchanges is not None:
            self.exchanges[item] = []

        def ask(values: list[str]) -> Steps:
            nonlocal message
            return self.method.answer(message := self.items.fill(values))

        steps = fitted(self.items.values(item), ask, self.long_texts, self.method)
        try:
            request = next(steps)
            while True:
                key = request.key
                try:
                    reply = replies[key] = yield Turn(request, key, self.plan, message, replies)
                    if self.exchanges is not None:
                        self.exchanges[item].append((request, reply))
                    if "failure" in reply:
                        raise cached_failure(reply["failure"])
                except RowFailure as failure:
                    request = steps.throw(failure)
                else:
                    request = steps.send(reply)
        except StopIteration as end:
            return end.value
        except RowFailure as failure:
            return failure

    def _first_missing(
        self, turns: Generator[Turn, Reply, Any], first: Reply | None = None
    ) -> Request | None:
        try:
            turn = next(turns)
            if first is not None:
                turn = turns.send(first)
            while (reply := self.cache.get(turn.key)) is not None:
                turn = turns.send(reply)
        except StopIteration:
            return None
        return turn.request

    def _invalidate(self, item: int) -> None:
        """The server had truncated this text, so it is asked about again."""
        self.failures[item] = f"{TOO_LONG}: the cached reply is to a part of it"
        steps = self.method.answer(self.items.message(item))
        for request, _ in replay(steps, lambda request: self.cache.store.get(request.key)):
            self.cache.invalidate(request.key)

    def _write(self, where: Any, *fields: Any) -> None:
        self._is_pending[where] = False
        arrays = self.values, self.label_mass, self.unresolved, self.repeats, self.is_shortened
        for array, field in zip(arrays, fields, strict=True):
            array[where] = field

    def _count(self, keys: list[str], replies: list[Reply]) -> None:
        self.model_versions.update([model for each in replies if (model := each.get("model"))])
        self.replies_after_thinking += sum(["reasoned" in each for each in replies])
        new = self.cache.new_keys
        old = [each for key, each in zip(keys, replies, strict=True) if key not in new]
        self.cached_replies += len(old)
        self.cached_tokens.add(old)
