"""A distribution from repeated answers at temperature 1."""

import math
from collections.abc import Generator, Iterator
from typing import Any

from dippi_llm.elicit.requesting.elicitation_method import (
    TOKENS_FOR_PROSE,
    Answer,
    ElicitationMethod,
    Steps,
    Task,
    no_answer,
    raise_if_refused,
)
from dippi_llm.elicit.requesting.written import after_thinking
from dippi_llm.elicit.wire.dialect import Dialect
from dippi_llm.elicit.wire.faults import RowFailure
from dippi_llm.elicit.wire.replies import Choice, Reply
from dippi_llm.elicit.wire.request import Request, RequestForm

_TOKENS_AFTER_PREFILL = 12
_TOKENS_FOR_AN_ANSWER = 48


class Samples(ElicitationMethod):
    name = "samples"
    expected_output_tokens = 3

    def __init__(self, task: Task, dialect: Dialect) -> None:
        super().__init__(task, dialect)
        tokens = _TOKENS_AFTER_PREFILL if self.prefill else _TOKENS_FOR_AN_ANSWER
        self._brief = self._form(tokens=tokens, temperature=1)
        self._lengthy = self._form(tokens=TOKENS_FOR_PROSE, temperature=1)

    @property
    def draws(self) -> int:
        return self.task.samples

    def details(self) -> dict[str, Any]:
        return super().details() | {"samples": self.draws}

    def foreseen(self, request: Request) -> Iterator[Request]:
        for draw in range(request.draw, self.draws, self.dialect.most_choices):
            yield self._request(request.form, request.message, draw)

    def answer(self, message: str) -> Steps:
        message += self._instruction
        choices = yield from self._draw(self._brief, message)
        values = [self._value(choice) for choice in choices]
        cut_off = all(choice["finish"] == "length" for choice in choices)
        if cut_off and not self.prefill and all(map(math.isnan, values)):
            choices = yield from self._draw(self._lengthy, message)
            values = [self._value(choice) for choice in choices]
        valid = [value for value in values if not math.isnan(value)]
        if not valid:
            raise_if_refused(choices[0])
            raise no_answer(choices[0])
        if self.labels:
            values = [
                valid.count(column) / len(valid) for column in range(len(self.labels.support))
            ]
        return Answer(values, len(valid) / self.draws)

    def _draw(self, form: RequestForm, message: str) -> Generator[Request, Reply, list[Choice]]:
        choices: list[Choice] = []
        while len(choices) < self.draws:  # a server may send fewer than it was asked for
            reply = yield self._request(form, message, len(choices))
            choices += reply["choices"]
        return choices[: self.draws]

    def _request(self, form: RequestForm, message: str, draw: int) -> Request:
        count = min(self.draws - draw, self.dialect.most_choices)
        return Request(form, message, self.prefill, draw, count)

    def _value(self, choice: Choice) -> float:
        try:
            raise_if_refused(choice)
        except RowFailure:
            return math.nan
        text = after_thinking(choice["text"])
        written = self._finder.find(text, choice["finish"] == "length", bool(self.prefill))
        return math.nan if written is None else written.value
