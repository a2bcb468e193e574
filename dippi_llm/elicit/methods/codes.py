"""The methods as they apply to a codebook, for one code a text or for several."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dippi_llm.elicit.chat import Choice, Reply, Request, is_withheld
from dippi_llm.elicit.dialect import Dialect
from dippi_llm.elicit.methods.base import Answer, Steps, Task
from dippi_llm.elicit.methods.logprobs import Logprobs
from dippi_llm.elicit.methods.parsing import after_thinking
from dippi_llm.elicit.methods.samples import Samples
from dippi_llm.elicit.methods.stated import Stated
from dippi_llm.elicit.prompts import Prompt, answered_by, labeled_rows_of, taught
from dippi_llm.elicit.templates import Vocabulary, fold

_CODES_STATED = 5
_NOTHING = re.compile(r"\{\s*\}\W*$")
_AROUND_A_NAME = " \t\r.*_`\"'-•"


def _ask_for_a_number(labels: Vocabulary | None) -> str:
    assert labels is not None
    return (
        f"\n\nReply with nothing but the number, from {labels.words[0]} to {labels.words[-1]}, of "
        "the code that fits best."
    )


class CodeLogprobs(Logprobs):
    """By the codes' names where they can be followed token by token, and otherwise by numbers."""

    def __init__(self, task: Task, dialect: Dialect) -> None:
        prompt = answered_by(task.prompt, "name" if dialect.continues_prefill else "number")
        super().__init__(replace(task, prompt=prompt), dialect)
        self._instruction = "" if self.prefill else _ask_for_a_number(self.labels)

    @property
    def would_use_a_prefill(self) -> bool:
        return True

    def details(self) -> dict[str, Any]:
        return super().details() | {"codes_given_by": "name" if self.prefill else "number"}


class CodeSamples(Samples):
    def __init__(self, task: Task, dialect: Dialect) -> None:
        super().__init__(replace(task, prompt=answered_by(task.prompt, "number")), dialect)
        self._instruction = _ask_for_a_number(self.labels)


class CodeStated(Stated):
    """Only the likely codes are stated: a hundred probabilities would be slow and dear."""

    @property
    def expected_output_tokens(self) -> int:
        return _CODES_STATED * super().expected_output_tokens // len(self._keys)

    def _ask_for_json(self) -> str:
        return (
            f"\n\nGive the likeliest codes, {_CODES_STATED} at most, each with the probability "
            "that it fits best, summing to 1. Reply with nothing but JSON that maps the codes' "
            "names to numbers."
        )


class _SeveralCodes:
    """An answer holds, for each code, the probability that it applies."""

    def __init__(self, task: Task, dialect: Dialect, asked: Prompt | None = None) -> None:
        assert task.labels is not None
        self._codes_listed = task.labels
        super().__init__(replace(task, prompt=asked or task.prompt), dialect)  # type: ignore[call-arg]

    def _shown(self, message: str, value: Any) -> tuple[str, str]:
        codes = self._codes_listed
        names = [
            name for name, code in zip(codes.words, codes.values, strict=True) if code in value
        ]
        return f"{message}\n\nWhich codes apply to this text?", "\n".join(names) or "none"

    def pooled(self, answers: list[Answer], weights: list[float]) -> Answer:
        """A code applies to a text if it applies to any part."""
        masses = [answer.label_mass for answer in answers]
        return Answer(np.max([answer.values for answer in answers], axis=0).tolist(), min(masses))


class EachCodeLogprobs(_SeveralCodes, Logprobs):
    """A yes-or-no question for each code. It comes last, so a server reads the rest only once."""

    def __init__(self, task: Task, dialect: Dialect) -> None:
        assert task.labels is not None
        self._questions = [
            f'\n\nDoes the code "{name}" apply to this text? Answer yes or no.'
            for name in task.labels.words
        ]
        start = "Answer:" if dialect.continues_prefill else None
        yes_or_no = Prompt(
            task.prompt.template, ["no", "yes"], system=task.prompt.system, prefill=start
        )
        super().__init__(task, dialect, taught(yes_or_no, labeled_rows_of(task.prompt)))

    @property
    def width(self) -> int:
        return len(self._questions)

    def read_in_bulk(self, replies: list[Reply]) -> None:
        return None

    def answer(self, message: str) -> Steps:
        answers = []
        for question in self._questions:
            answers.append((yield from super().answer(message + question)))
        return Answer(
            [answer.values[1] for answer in answers],
            float(np.mean([answer.label_mass for answer in answers])),
            max(answer.unresolved for answer in answers),
        )

    def remaining_requests(self, request: Request) -> Iterator[Request]:
        yield request
        number = next(n for n, each in enumerate(self._questions) if request.message.endswith(each))
        message = request.message.removesuffix(self._questions[number])
        for question in self._questions[number + 1 :]:
            yield self._request_for(message + question)


class EachCodeStated(_SeveralCodes, CodeStated):
    def _ask_for_json(self) -> str:
        return (
            "\n\nGive every code that may apply, each with the probability, from 0 to 1, that it "
            "does. The probabilities need not sum to 1. Reply with nothing but JSON that maps the "
            "codes' names to numbers, or with {} if no code applies."
        )

    def _read(self, text: str, finish: str | None) -> Answer | None:
        if _NOTHING.search(text):
            return Answer([0.0] * self.width, 1.0)
        return super()._read(text, finish)

    def _probabilities(self, stated: list[tuple[str, float]], labels: Vocabulary) -> Answer:
        known = [(key, number) for key, number in stated if key in labels.column_of_word]
        whole = 100 if any(number > 2 for _, number in known) else 1
        if len(dict(known)) < len(known) or not all(0 <= p <= whole for _, p in known):
            raise ValueError("a stated probability is repeated, out of range or unreadable")
        values = [0.0] * self.width
        for key, number in known:
            values[labels.column_of_word[key]] = number / whole
        return Answer(values, len(known) / len(stated))


class EachCodeSamples(_SeveralCodes, Samples):
    expected_output_tokens = 12
    tokens_for_an_answer = 256
    may_reason = False

    def __init__(self, task: Task, dialect: Dialect) -> None:
        super().__init__(task, dialect)
        self._instruction = (
            "\n\nReply with nothing but the name of each code that applies, one on each line, or "
            "with [] if none does."
        )

    def read_in_bulk(self, replies: list[Reply]) -> None:
        return None

    def answer(self, message: str) -> Steps:
        choices, repeats = yield from self._draw(self._brief, message + self._instruction)
        valid = [codes for codes in map(self._codes, choices) if codes is not None]
        if not valid:
            raise self.no_answer(choices[0])
        shares = [sum(code in codes for codes in valid) / len(valid) for code in range(self.width)]
        return Answer(shares, len(valid) / self.draws, repeats=repeats)

    def _codes(self, choice: Choice) -> set[int] | None:
        """None unless the whole reply is names of codes."""
        assert self.labels is not None
        columns = {w.strip(_AROUND_A_NAME): c for w, c in self.labels.column_of_word.items()}
        text = fold(after_thinking(choice["text"])).strip()
        if is_withheld(choice) or choice["finish"] == "length" or not text:
            return None
        names: set[str] = set()
        for line in filter(None, (each.strip(_AROUND_A_NAME) for each in text.splitlines())):
            names |= {line} if line in columns else {n.strip() for n in re.split("[;,]", line)}
        if not names - {"[]", "none"} and not names & columns.keys():
            return set()
        return {columns[name] for name in names} if names <= columns.keys() else None
