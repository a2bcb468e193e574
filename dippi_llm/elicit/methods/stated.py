"""A distribution that the model writes out: a probability for each label, or quantiles."""

import json
import math
import re
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from dippi_llm.elicit.chat import Reply, Request, is_withheld
from dippi_llm.elicit.dialect import Dialect
from dippi_llm.elicit.failures import RowFailure, quoted
from dippi_llm.elicit.methods.base import (
    Answer,
    Method,
    Steps,
    Task,
    raise_if_refused,
)
from dippi_llm.elicit.methods.parsing import AnswerParser, after_thinking
from dippi_llm.elicit.templates import Vocabulary, fold

_PERCENTILES = (5, 25, 50, 75, 95)
# Evenly spaced, and including every stated level, so that Q's quantiles are the stated ones.
_GRID = np.linspace(0, 100, 41)
# Models are poor at sums. Further off than this, the numbers are not probabilities.
_SUM_TOLERANCE = 0.2
# For a second try, when thinking or prose has used up the first one's tokens.
_TOKENS_TO_THINK = 2048
_OBJECT = re.compile(r"\{[^{}]*\}")
_PAIR = re.compile(
    r"""(?:"(?P<quoted>(?:[^"\\\n]|\\.)+)"|(?P<bare>[^\s,{][^:=,{\n]*?))[ \t*]*[:=][ \t]*
    (?P<value>(?:[^,}\n]|,(?=\d{3}(?!\d|"?\s*:)))*)""",
    re.VERBOSE,
)


class Stated(Method):
    name = "stated"
    draws = len(_GRID)
    may_reason = False

    def __init__(self, task: Task, dialect: Dialect) -> None:
        super().__init__(task, dialect)
        self.prefill = ""  # it leads up to one answer, which is not what is wanted here
        self._keys = self.labels.words if self.labels else [f"p{p}" for p in _PERCENTILES]
        self._numbers = AnswerParser(None, None, "") if self.labels else self.parser
        self._instruction = self._ask_for_json()
        tokens = 256 + 3 * self.expected_output_tokens
        self._brief = self._form(tokens=tokens, temperature=0)
        self._lengthy = self._form(tokens=tokens + _TOKENS_TO_THINK, temperature=0)
        # Models state round numbers, so many rows get the same reply.
        self._known = lru_cache(maxsize=16_384)(self._read)

    @property
    def would_use_a_prefill(self) -> bool:
        return False

    @property
    def expected_output_tokens(self) -> int:
        return sum(7 + len(key) // 4 for key in self._keys)

    def details(self) -> dict[str, Any]:
        return {}

    def _read_first_reply(self, reply: Reply) -> Answer | None:
        choice = reply["choices"][0]
        with suppress(RowFailure):
            return None if is_withheld(choice) else self._known(choice["text"], choice["finish"])
        return None

    def answer(self, message: str) -> Steps:
        for form in (self._brief, self._lengthy):
            choice = (yield Request(form, message + self._instruction))["choices"][0]
            raise_if_refused(choice)
            if (answer := self._known(choice["text"], choice["finish"])) is not None:
                return answer
            if choice["finish"] != "length":
                break
        raise self.no_answer(choice)

    def _read(self, text: str, finish: str | None) -> Answer | None:
        text = after_thinking(text)
        objects = _OBJECT.findall(text)
        stated = self._pairs(objects[-1] if objects else text)
        if not stated or (finish == "length" and not objects):
            return None
        try:
            return self._probabilities(stated, self.labels) if self.labels else self._draws(stated)
        except ValueError as complaint:
            raise RowFailure(f"{complaint}: {quoted(text, most=120)}") from None

    def _ask_for_json(self) -> str:
        shape = ", ".join(f"{json.dumps(key, ensure_ascii=False)}: ..." for key in self._keys)
        wanted = (
            "the 5th, 25th, 50th, 75th and 95th percentiles of your uncertainty about the number"
        )
        if self.labels:
            wanted = "the probability, from 0 to 1, that each answer is the right one, summing to 1"
        lead = f' The answer completes "{self._start.strip()} ...".' if self._start else ""
        return (
            f"\n\nInstead of one answer, give {wanted}.{lead} "
            f"Reply with nothing but JSON of this form: {{{shape}}}"
        )

    def _pairs(self, text: str) -> list[tuple[str, float]]:
        """Each stated key, folded, with its number; NaN where that cannot be read."""
        pairs = []
        for match in _PAIR.finditer(text):
            key = _unescaped(match["quoted"]) if match["quoted"] else match["bare"]
            written = self._numbers.find(match["value"], False, True)
            number = math.nan if written is None else written.value
            if self.labels and "%" in match["value"]:
                number /= 100
            pairs.append((fold(re.sub(r"^[-*•] +", "", key).strip("*'").strip()), number))
        known = set(map(fold, self._keys))
        return pairs if any(key in known for key, _ in pairs) else []

    def _probabilities(self, stated: list[tuple[str, float]], labels: Vocabulary) -> Answer:
        masses = [0.0] * len(labels.support)
        on_labels = [(key, number) for key, number in stated if key in labels.column_of_word]
        if len(dict(on_labels)) < len(on_labels) or not all(p >= 0 for _, p in on_labels):
            raise ValueError("a stated probability is repeated, negative or unreadable")
        for key, probability in on_labels:
            masses[labels.column_of_word[key]] += probability
        total = sum(masses)
        whole = 100 if total > 2 else 1
        if abs(total / whole - 1) > _SUM_TOLERANCE:
            raise ValueError(f"the stated probabilities sum to {total:g}")
        return Answer([mass / total for mass in masses], min(total / whole, 1.0))

    def _draws(self, stated: list[tuple[str, float]]) -> Answer:
        by_key = dict(stated)
        values = np.array([by_key.get(key, math.nan) for key in self._keys])
        if not (np.diff(values) >= 0).all():
            raise ValueError("a stated percentile is missing, out of bounds or out of order")
        # Each tail goes on with the slope of the stretch beside it.
        slopes = np.diff(values) / np.diff(_PERCENTILES)
        ends = values[0] - slopes[0] * 5, values[-1] + slopes[-1] * 5
        draws = np.interp(_GRID, [0, *_PERCENTILES, 100], [ends[0], *values, ends[1]])
        if bounds := self.task.prompt.bounds:
            draws = np.clip(draws, *bounds)
        return Answer(draws.tolist(), 1.0)


def _unescaped(key: str) -> str:
    try:
        return json.loads(f'"{key}"')
    except ValueError:
        return key
