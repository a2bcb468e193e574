"""A distribution from repeated answers at temperature 1."""

import math
from functools import lru_cache
from typing import Any

from dippi_llm.elicit.chat import Choice, Reply, is_withheld
from dippi_llm.elicit.dialect import Dialect
from dippi_llm.elicit.methods.base import (
    TOKENS_FOR_PROSE,
    Answer,
    Method,
    Steps,
    Task,
    raise_if_refused,
)
from dippi_llm.elicit.methods.parsing import after_thinking

_TOKENS_AFTER_PREFILL = 12
_DRAWS = 20


class Samples(Method):
    name = "samples"
    expected_output_tokens = 3
    tokens_for_an_answer = 48

    def __init__(self, task: Task, dialect: Dialect) -> None:
        super().__init__(task, dialect)
        tokens = _TOKENS_AFTER_PREFILL if self.prefill else self.tokens_for_an_answer
        self._brief = self._form(tokens=self.room or tokens, temperature=1)
        self.lengthy = self._form(tokens=TOKENS_FOR_PROSE, temperature=1)
        self._written = lru_cache(maxsize=4096)(self._read)

    @property
    def draws(self) -> int:
        return self.task.samples or _DRAWS

    def details(self) -> dict[str, Any]:
        return super().details() | {"samples": self.draws}

    def answer(self, message: str) -> Steps:
        message += self._instruction
        choices, repeats = yield from self._draw(self._brief, message)
        values = [self._value(choice) for choice in choices]
        cut_off = all(choice["finish"] == "length" for choice in choices)
        if cut_off and not (self.prefill or self.room) and all(map(math.isnan, values)):
            choices, repeats = yield from self._draw(self.lengthy, message)
            values = [self._value(choice) for choice in choices]
        if (answer := self._tallied(values, repeats)) is None:
            raise_if_refused(choices[0])
            raise self.no_answer(choices[0])
        return answer

    def _read_first_reply(self, reply: Reply) -> Answer | None:
        if len(choices := reply["choices"][: self.draws]) < self.draws:
            return None
        repeats = len({choice["text"] for choice in choices}) == 1
        return self._tallied(list(map(self._value, choices)), repeats)

    def _tallied(self, values: list[float], repeats: bool) -> Answer | None:
        if not (valid := [value for value in values if not math.isnan(value)]):
            return None
        if self.labels:
            values = [valid.count(column) / len(valid) for column in range(self.width)]
        return Answer(values, len(valid) / self.draws, repeats=repeats)

    def _value(self, choice: Choice) -> float:
        return math.nan if is_withheld(choice) else self._written(choice["text"], choice["finish"])

    def _read(self, text: str, finish: str | None) -> float:
        written = self.parser.find(after_thinking(text), finish == "length", bool(self.prefill))
        return math.nan if written is None else written.value
