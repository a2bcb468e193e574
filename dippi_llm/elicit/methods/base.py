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

from dippi_llm.elicit.chat import Choice, Message, Reply, Request, RequestForm, Source, is_withheld
from dippi_llm.elicit.dialect import TOKEN_LIMIT_NAMES, Dialect
from dippi_llm.elicit.failures import RowFailure, quoted
from dippi_llm.elicit.methods.parsing import AnswerParser, Mention, after_thinking
from dippi_llm.elicit.prompts import Prompt, has_persona, opening_of, template_of, vocabulary_of
from dippi_llm.elicit.templates import Template, Vocabulary, as_text
from dippi_llm.errors import either

# The room for a reply that reasons before it answers, until the probe finds that it needs more.
TOKENS_FOR_PROSE = 1024
# A guess at such a reply's length, for a dry run with nothing in the cache.
_TOKENS_OF_A_CHAIN = 200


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
    # None leaves it to the method.
    samples: int | None
    parameters: dict[str, Any]
    escape: Callable[[str], str] = str
    # As in `Plan`.
    room: int | None = None

    @cached_property
    def labels(self) -> Vocabulary | None:
        return vocabulary_of(self.prompt)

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
        form = RequestForm(self.source, dialect, opening, merged)
        form.has_persona = has_persona(self.prompt)
        return form


class Method(ABC):
    name: ClassVar[str]
    # For a whole reply, where the first was cut off.
    lengthy: RequestForm

    def __init__(self, task: Task, dialect: Dialect) -> None:
        self.task, self.dialect, self.labels = task, dialect, task.labels
        self._start = _literal(task.prompt.prefill)
        prompt, self.room = task.prompt, task.room or 0
        system = "" if has_persona(prompt) else _literal(prompt.system)
        instructions = system + "\n" + "\0".join(template_of(prompt).literals)
        self.parser = AnswerParser(
            self.labels, prompt.bounds, self._start, instructions, prompt.answer_after
        )
        if task.room is not None:
            self.parser.answers_last = task.room >= TOKENS_FOR_PROSE
        # A server that cannot continue the prefill is told about it in words.
        self.prefill = self._start if dialect.continues_prefill else ""
        self._instruction = "" if self.prefill == self._start else self._prefill_in_words()

    @abstractmethod
    def answer(self, message: str) -> Steps: ...

    @property
    @abstractmethod
    def draws(self) -> int:
        """How many replies a row is sampled for, or values an answer holds when it is a number."""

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

    @property
    def may_reason(self) -> bool:
        """Whether the model is free to write prose before its answer."""
        return not self._start

    @property
    def tokens_a_choice(self) -> int:
        return _TOKENS_OF_A_CHAIN if self.room else self.expected_output_tokens

    def written(self, choice: Choice) -> Mention | None:
        """The answer that stands in a reply's text."""
        text, is_cut = after_thinking(choice["text"]), choice["finish"] == "length"
        return None if is_withheld(choice) else self.parser.find(text, is_cut, bool(self.prefill))

    def no_answer(self, choice: Choice) -> RowFailure:
        text = after_thinking(choice["text"]).strip() or choice["text"].strip()
        more_room = "allow more with " + either(
            "parameters={'max_tokens': N}", "--parameter max_tokens=N"
        )
        if not text:
            used_up = f"the model used up its tokens before it answered: {more_room}"
            return RowFailure(used_up if choice["finish"] == "length" else "the reply is empty")
        remedy = 'ask for a last line such as "Answer: ...", and set answer_after="Answer:"'
        if choice["finish"] == "length" and not self.prefill:
            remedy = f"it was cut off, so ask for fewer words or {more_room}"
        elif self.prefill or self.name == "stated":
            remedy = "name the answers in the prompt, or use a stronger model"
        elif mark := self.task.prompt.answer_after:
            remedy = f"tell the model to end with {mark!r} and one of the answers"
        elif self.parser.readings(text) > 1:
            remedy = f"it can be read in more than one way, so {remedy}"
        end = quoted(text, most=len(text) + 1)
        end = end if len(end) <= 100 else f"{end[0]}…{end[-100:]}"
        return RowFailure(f"the reply holds no usable answer: {end}; {remedy}")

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
        if self.name == "samples" or (self.room and not request.prefill):
            for draw in range(
                request.draw + request.choices, self.draws, self.dialect.most_choices
            ):
                yield self._request(request.form, request.message, draw)

    def _draw(
        self, form: RequestForm, message: str
    ) -> Generator[Request, Reply, tuple[list[Choice], bool]]:
        """The draws, and whether they only repeat the first or the first reply's."""
        choices: list[Choice] = []
        period = 1
        while len(choices) < self.draws:  # a server may send fewer than it was asked for
            reply = yield self._request(form, message, len(choices))
            if not choices and 2 * len(reply["choices"]) <= self.draws:
                period = len(reply["choices"])
            choices += reply["choices"]
        texts = [choice["text"] for choice in choices[: self.draws]]
        return choices[: self.draws], texts[period:] == texts[: len(texts) - period]

    def _request(self, form: RequestForm, message: str, draw: int) -> Request:
        count = min(self.draws - draw, self.dialect.most_choices)
        return Request(form, message, self.prefill, draw, count)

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
        def shown(message: str, value: Any) -> tuple[str, str]:
            asked, answer = self._shown(message, value)
            return self.task.escape(asked), answer

        return opening_of(self.task.prompt, self.prefill, shown)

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


def _literal(text: str | None) -> str:
    return Template(text or "").fill([])
