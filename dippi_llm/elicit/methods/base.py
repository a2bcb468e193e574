"""What the methods share.

A method answers one row as a generator: it yields a request, is sent the reply, and in the end
returns an `Answer` or raises `RowFailure`. The same generator therefore runs against the cache, a
live server and the Batch API.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dippi_llm.elicit.chat import Choice, Message, Reply, Request, RequestForm, Source
from dippi_llm.elicit.dialect import TOKEN_LIMIT_NAMES, Dialect
from dippi_llm.elicit.failures import RowFailure, quoted
from dippi_llm.elicit.methods.parsing import AnswerParser
from dippi_llm.elicit.prompts import Prompt, labeled_rows_of
from dippi_llm.elicit.templates import Template, Vocabulary, as_text

# For a second try, when a model explains itself at length before it answers.
TOKENS_FOR_PROSE = 1024


class Answer(NamedTuple):
    # A probability for each label, or draws of a number.
    values: Sequence[float]
    label_mass: float
    # Probability on the start of a label, which could not be followed to its end.
    unresolved: float = 0.0
    # Whether every draw, or every request's group of draws, came out the same.
    repeats: bool = False
    is_shortened: bool = False


class BulkAnswers(NamedTuple):
    """The places of some replies in a list, and their answers field by field."""

    places: list[int]
    values: Any
    label_mass: Any
    unresolved: Any
    repeats: Any = False
    is_shortened: Any = False


Steps = Generator[Request, Reply, Answer]


@dataclass(frozen=True)
class Task:
    """What is asked of whom."""

    source: Source
    prompt: Prompt
    samples: int
    parameters: dict[str, Any]
    escape: Callable[[str], str] = str

    @cached_property
    def labels(self) -> Vocabulary | None:
        return Vocabulary(self.prompt.labels) if self.prompt.labels else None

    def form(
        self,
        dialect: Dialect,
        opening: list[Message],
        *,
        tokens: int,
        temperature: float,
        logprobs: bool = False,
    ) -> RequestForm:
        parameters = dialect.parameters(tokens=tokens, temperature=temperature, logprobs=logprobs)
        if self.parameters.keys() & TOKEN_LIMIT_NAMES:
            del parameters[dialect.token_limit_name]
        merged = {k: v for k, v in (parameters | self.parameters).items() if v is not None}
        if not logprobs:
            merged.pop("top_logprobs", None)
        removed = (name for name, value in self.parameters.items() if value is None)
        dialect = replace(dialect, refused=(*dialect.refused, *removed))
        return RequestForm(self.source, dialect, opening, merged)


class Method(ABC):
    name: ClassVar[str]

    def __init__(self, task: Task, dialect: Dialect) -> None:
        self.task, self.dialect, self.labels = task, dialect, task.labels
        self._start = _literal(task.prompt.prefill)
        self._parser = AnswerParser(self.labels, task.prompt.bounds, self._start)
        # A server that cannot continue the prefill is told about it in words.
        self.prefill = self._start if dialect.continues_prefill else ""
        self._instruction = "" if self.prefill == self._start else self._prefill_in_words()

    @abstractmethod
    def answer(self, message: str) -> Steps: ...

    @property
    @abstractmethod
    def draws(self) -> int:
        """How many values an answer holds when it is a number."""

    @property
    @abstractmethod
    def expected_output_tokens(self) -> int:
        """For one choice of a model that does as it is told."""

    @property
    def width(self) -> int:
        return len(self.labels.support) if self.labels else self.draws

    @property
    def would_use_a_prefill(self) -> bool:
        return bool(self._start)

    def first_request(self, message: str) -> Request:
        return next(self.answer(message))

    def read_in_bulk(self, replies: list[Reply]) -> BulkAnswers | None:
        """What `answer` would make of rows' first replies, where that is quick to tell."""
        answers = {n: each for n, each in enumerate(map(self._read_first_reply, replies)) if each}
        return BulkAnswers(list(answers), *zip(*answers.values(), strict=True)) if answers else None

    def _read_first_reply(self, reply: Reply) -> Answer | None:
        return None

    def pooled(self, answers: list[Answer], weights: list[float]) -> Answer:
        """One answer for a text from those for its parts: their mixture."""
        values = np.array([answer.values for answer in answers], dtype=float)
        if self.labels:
            mixed = np.dot(weights, values)
        else:
            is_valid = ~np.isnan(values)
            shares = np.repeat(weights / is_valid.sum(axis=1), is_valid.sum(axis=1))
            levels = (np.arange(self.draws) + 0.5) / self.draws
            mixed = np.quantile(values[is_valid], levels, weights=shares, method="inverted_cdf")
        mass, unresolved = np.dot(weights, [answer[1:3] for answer in answers])
        return Answer(mixed.tolist(), mass, unresolved, all(answer.repeats for answer in answers))

    def remaining_requests(self, request: Request) -> Iterator[Request]:
        """`request`, and those sure to follow it for the same row."""
        yield request

    def details(self) -> dict[str, Any]:
        """What the provenance should say about how the method was applied."""
        if not self._start:
            return {}
        return {"prefill": "continued" if self.prefill else "given as an instruction"}

    def _form(self, *, tokens: int, temperature: float, logprobs: bool = False) -> RequestForm:
        return self.task.form(
            self.dialect, self._opening(), tokens=tokens, temperature=temperature, logprobs=logprobs
        )

    def _opening(self) -> list[Message]:
        prompt = self.task.prompt
        template = Template(prompt.template)
        messages = [{"role": "system", "content": _literal(prompt.system)}] if prompt.system else []
        gap = " " if self.prefill and self.prefill[-1] not in " \n$€£¥(['\"*" else ""
        for text, answer in prompt.examples:
            messages.append({"role": "user", "content": template.fill([text])})
            messages.append({"role": "assistant", "content": self.prefill + gap + answer})
        for texts, value in labeled_rows_of(prompt):
            asked, answer = self._shown(template.fill(texts), value)
            messages.append({"role": "user", "content": self.task.escape(asked)})
            messages.append({"role": "assistant", "content": self.prefill + gap + answer})
        return messages

    def _shown(self, message: str, value: Any) -> tuple[str, str]:
        """A labeled row's question, and its answer in the model's own words."""
        labels = self.labels
        return message, labels.words[labels.values.index(value)] if labels else as_text(value)

    def _prefill_in_words(self) -> str:
        wanted = "the number"
        if self.labels and not self.labels.are_numerals:
            wanted = f"one of these: {', '.join(self.labels.words)}"
        return f'\n\nComplete "{self._start.strip()} ..." by replying with nothing but {wanted}.'


def replay(steps: Steps, lookup: Callable[[Request], Reply | None]) -> list[tuple[Request, Reply]]:
    """A row's requests with their replies, as far as `lookup` has them."""
    found = []
    with suppress(StopIteration, RowFailure):
        request = next(steps)
        while "choices" in (reply := lookup(request) or {}):
            found.append((request, reply))
            request = steps.send(reply)
    return found


def raise_if_refused(choice: Choice) -> None:
    if "refusal" in choice:
        raise RowFailure(f"the model refused: {quoted(choice['refusal'], most=80)}")
    if choice["finish"] == "content_filter":
        raise RowFailure("the provider's content filter withheld the reply")


def no_answer(choice: Choice) -> RowFailure:
    if choice["text"].strip():
        return RowFailure(f"the reply holds no usable answer: {quoted(choice['text'], most=80)}")
    if choice["finish"] == "length":
        return RowFailure("the model used up its tokens before it answered")
    return RowFailure("the reply is empty")


def _literal(text: str | None) -> str:
    return Template(text or "").fill([])
