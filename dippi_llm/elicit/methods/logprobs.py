"""A distribution over labels from the model's own token probabilities."""

import math
import re
from bisect import bisect_right
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dippi_llm.elicit.chat import Choice, Position, Reply, Request
from dippi_llm.elicit.dialect import Dialect
from dippi_llm.elicit.failures import RowFailure
from dippi_llm.elicit.methods.base import (
    TOKENS_FOR_PROSE,
    Answer,
    BulkAnswers,
    Method,
    Steps,
    Task,
    raise_if_refused,
)
from dippi_llm.elicit.methods.label_tree import (
    END,
    UNSEEN,
    Alternatives,
    FirstTokenReader,
    Kind,
    LabelTree,
    Tally,
    alternatives,
    spelled,
)
from dippi_llm.elicit.methods.parsing import Mention, after_thinking
from dippi_llm.elicit.prompts import codebook_of

TOKENS_FOR_AN_ANSWER = 16
_CHAINS = 5
_MOST_REQUESTS = 40
# With less than this on the labels, the model was not answering the question.
_LEAST_LABEL_MASS = 0.01
# A prefill leaves no room to evade, but a small model spreads itself over many synonyms.
_LEAST_MASS_AFTER_PREFILL = 0.001
_MARKS_AT_END = re.compile(r"""(?:^\s*)?[ *_`"'“\[(]*\Z""")
_SEVERAL_DIGITS = re.compile(r"\s*\d{2,3}")


class AnswerPosition(NamedTuple):
    """Where in a reply the answer stands."""

    # From the first token that could have been the answer.
    positions: list[Position]
    # The reply up to there, or None if it cannot be given back to the model as a prefill.
    preamble: str | None
    written: Mention | None


class Logprobs(Method):
    name = "logprobs"
    expected_output_tokens = 2

    def __init__(self, task: Task, dialect: Dialect) -> None:
        super().__init__(task, dialect)
        assert self.labels is not None
        self.tree = LabelTree(self.labels, by_beginning=codebook_of(task.prompt) is not None)
        self.has_long_labels = any(len(word) > 1 for word in self.labels.words)
        self._words = self.labels.column_of_word
        self._walks = dialect.continues_prefill
        # Room for a space, the digits and what follows them. A word is usually one token.
        step = max(map(len, self.labels.words)) + 2 if self.labels.are_numerals else 1
        self._step, self._last_step, self._brief, self.lengthy = (
            self._form(tokens=tokens, temperature=dialect.logprobs_temperature, logprobs=True)
            for tokens in (step, 1, TOKENS_FOR_AN_ANSWER, TOKENS_FOR_PROSE)
        )
        self._chain = self._form(tokens=self.room, temperature=1, logprobs=True)
        self._first_token = FirstTokenReader(
            self.tree,
            len(self.labels.support),
            has_prefill=bool(self.prefill),
            walks=self._walks,
            joins_digits=dialect.joins_digits,
        )

    @property
    def draws(self) -> int:
        return (self.task.samples or _CHAINS) if self.room else 1

    @property
    def would_use_a_prefill(self) -> bool:
        return super().would_use_a_prefill or self.has_long_labels

    def read_in_bulk(self, replies: list[Reply]) -> BulkAnswers | None:
        return None if self.room else self._first_token.read(replies)

    def details(self) -> dict[str, Any]:
        return super().details() | {
            "label_reading": "tree walk" if self._walks else "one reply",
            "top_logprobs": self.task.parameters.get("top_logprobs", self.dialect.top_logprobs),
            **({"samples": self.draws} if self.room else {}),
        }

    def answer(self, message: str) -> Steps:
        message += self._instruction
        if self.room:
            return (yield from self._mean_of_chains(message))
        reply = yield self._request_for(message)
        if (seen := self._first_token.read([reply])) and seen.places:
            return Answer(seen.values[0].tolist(), seen.label_mass[0], seen.unresolved[0])
        choice = reply["choices"][0]
        raise_if_refused(choice)
        try:
            return (yield from self._read(message, choice))
        except RowFailure as failure:
            if self.prefill or choice["finish"] != "length" or type(failure) is not RowFailure:
                raise
        choice = (yield Request(self.lengthy, message))["choices"][0]
        raise_if_refused(choice)
        return (yield from self._read(message, choice))

    def _mean_of_chains(self, message: str) -> Steps:
        """After reasoning a model is nearly sure of its conclusion, so a reply is one draw."""
        choices, repeats = yield from self._draw(self._chain, message)
        answers, failures = [], []
        for choice in choices:
            try:
                raise_if_refused(choice)
                answers.append((yield from self._read(message, choice)))
            except RowFailure as failure:
                if type(failure) is not RowFailure:  # the server's fault, not the reply's
                    raise
                failures.append(failure)
        if not answers:
            raise failures[0]
        values = np.mean([answer.values for answer in answers], axis=0).tolist()
        mass, unresolved = np.sum([answer[1:3] for answer in answers], axis=0) / len(choices)
        return Answer(values, mass, unresolved, repeats and bool(self.parser.answers_last))

    def _request_for(self, message: str) -> Request:
        if self.room:
            return self._request(self._chain, message, 0)
        return Request(self._step if self.prefill else self._brief, message, self.prefill)

    def locate(self, choice: Choice) -> AnswerPosition:
        positions = choice.get("tokens", [])
        if self.prefill:
            return AnswerPosition(positions, self.prefill, None)
        tokens = [spelled(position[0]) for position in positions]
        generated = "".join(tokens)
        visible = after_thinking(choice["text"]).strip()
        if not visible:
            return AnswerPosition([], None, None)
        # The tokens may also cover thinking that the text leaves out.
        begin = generated.rfind(visible)
        if begin < 0:
            visible = after_thinking(generated)
            begin = len(generated) - len(visible)
        written = self.parser.find(visible, choice["finish"] == "length", False)
        before = generated[: begin + (written.start if written else 0)]
        if not before:
            return AnswerPosition(positions, "", written)
        # At a space or a bold mark, the model could already have given the answer itself.
        marks = _MARKS_AT_END.search(before)
        starts = [0, *accumulate(map(len, tokens))]
        at_answer = bisect_right(starts, len(before)) - 1
        first = min(at_answer, bisect_right(starts, marks.start() - 1) if marks else at_answer)
        thought = bool(generated[:begin].strip())
        return AnswerPosition(
            positions[first:], None if thought else generated[: starts[first]], written
        )

    def _read(self, message: str, choice: Choice) -> Steps:
        positions, preamble, written = self.locate(choice)
        if not positions or (written is None and not self._starts_at_the_answer(positions, choice)):
            raise self.no_answer(choice)
        walks = self._walks and preamble is not None
        known: dict[str, Alternatives] = {}
        self._learn(known, "", positions, choice, walks=walks)
        if not walks and not self._answer_has_alternatives(positions):
            raise RowFailure("the server listed no alternatives to the answer")
        joined = not walks and (
            self.dialect.joins_digits or (self.tree.has_long_numbers and joins_digits(positions))
        )
        tally = self.tree.tally(known, digits_joined=joined)
        for _ in range(_MOST_REQUESTS if walks else 0):
            if (path := self.tree.next_path(tally, known)) is None:
                break
            form = self._last_step if self.tree.classify(path)[0] is Kind.NUMBER else self._step
            step = (yield Request(form, message, f"{preamble}{path}"))["choices"][0]
            self._learn(known, path, step.get("tokens", []), step, walks=True)
            known.setdefault(path, [(END, 1.0)] if step["finish"] == "stop" else [])
            tally = self.tree.tally(known, digits_joined=False)
        return self._normalised(tally, written, choice)

    def _learn(
        self,
        known: dict[str, Alternatives],
        path: str,
        positions: list[Position],
        choice: Choice,
        *,
        walks: bool,
    ) -> None:
        """Note the alternatives along the sampled tokens, which continue `path`."""
        for number, position in enumerate(positions):
            kind, column = self.tree.classify(path)
            if kind is Kind.OTHER:
                return
            if kind is Kind.LABEL:
                # A finished label matters only if the model wrote on, as from "4" to "4.5".
                onward = path + "".join([spelled(p[0]) for p in positions[number : number + 2]])
                if self.tree.classify(onward)[1] == column:
                    return
                # A walk treats all labels alike, unless the model clearly meant to write on.
                if walks and (position[1] or 0) < math.log(0.5):
                    return
            # Speculative decoding gives placeholders for all but a reply's first token.
            if walks and position is not choice["tokens"][0] and not is_graded(position):
                return
            known.setdefault(path, alternatives(position))
            path += spelled(position[0])
        if not walks and choice["finish"] == "stop":
            known.setdefault(path, [(END, 1.0)])

    def _starts_at_the_answer(self, positions: list[Position], choice: Choice) -> bool:
        """Whether the first token's alternatives are the answer's, though none was written."""
        opening = "".join(spelled(position[0]) for position in positions[:8])
        if self.prefill or self.tree.stem(opening).rstrip(END) in self._words:
            return True
        # As in "2 flaws, 3 merits".
        if self.parser.answers_last or self.tree.classify(opening)[1] >= 0:
            return False
        if choice["finish"] == "length":
            return self.parser.answers_last is False or not self.parser.marks
        left_its_form = self.parser.marks and len(choice["text"].split()) > TOKENS_FOR_AN_ANSWER
        return not left_its_form and self.parser.readings(choice["text"]) < 2

    def _answer_has_alternatives(self, positions: list[Position]) -> bool:
        return next(
            (bool(top) for token, _, top, _ in positions if self.tree.stem(spelled(token))), True
        )

    def _normalised(self, tally: Tally, written: Mention | None, choice: Choice) -> Answer:
        masses, open_paths = tally
        total = sum(masses)
        wrote_label = written is not None and not math.isnan(written.value)
        if written and wrote_label and total < 0.5 and not masses[int(written.value)]:
            raise RowFailure("the logprobs do not match the answer that the model wrote")
        if total < (_LEAST_MASS_AFTER_PREFILL if self.prefill else _LEAST_LABEL_MASS):
            raise self.no_answer(choice)
        unresolved = sum(
            mass
            for path, mass in open_paths.items()
            if self.tree.classify(path)[0] in (Kind.PREFIX, Kind.LABEL_OR_PREFIX)
        )
        shares = [mass / total or UNSEEN for mass in masses]
        return Answer(shares, min(total, 1.0), unresolved / (total + unresolved))


def is_graded(position: Position) -> bool:
    """False if the server claims certainty and gives nothing to weigh it against."""
    return any(probability < 1 for _, probability in alternatives(position))


def joins_digits(positions: list[Position]) -> bool:
    """Whether the tokenizer is seen to have tokens of several digits."""
    return any(_SEVERAL_DIGITS.fullmatch(spelled(t)) for _, _, top, _ in positions for t in top)
