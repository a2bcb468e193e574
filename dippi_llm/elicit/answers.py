"""The answers of a run as they come in, and what the user should be told about them."""

from collections import Counter
from typing import Any

import numpy as np

from dippi_llm.elicit.failures import TOO_LONG
from dippi_llm.elicit.methods.base import Answer, Skimmed
from dippi_llm.errors import option, warn

NOT_CACHED = "the reply is not in the cache"

_LOW_LABEL_MASS = 0.1
_MATERIAL_UNRESOLVED = 0.05
_DRAWS_THAT_SHOULD_DIFFER = 20


class Answers:
    """One line for each question, and a last one, always NaN, for the rows that ask none."""

    def __init__(self, question_count: int, width: int) -> None:
        self.values = np.full((question_count + 1, width), np.nan)
        self.label_mass = np.full(question_count + 1, np.nan)
        self.unresolved = np.zeros(question_count + 1)
        self.repeats = np.zeros(question_count + 1, dtype=bool)
        self.is_shortened = np.zeros(question_count + 1, dtype=bool)
        self.failures: dict[int, str] = {}
        self._is_open = np.ones(question_count, dtype=bool)

    def open_questions(self) -> list[int]:
        return np.flatnonzero(self._is_open).tolist()

    @property
    def answered_count(self) -> int:
        return int((~np.isnan(self.label_mass)).sum())

    def record(self, question: int, outcome: Answer | str) -> None:
        """`outcome` is the answer, or the reason why there is none."""
        if isinstance(outcome, str):
            self._is_open[question] = False
            self.failures[question] = outcome
        else:
            self.failures.pop(question, None)
            self._write(question, *outcome)

    def record_many(self, questions: list[int], answers: Skimmed) -> None:
        self._write(np.array(questions, dtype=np.intp), *answers[1:])

    def _write(self, where: Any, *fields: Any) -> None:
        self._is_open[where] = False
        arrays = self.values, self.label_mass, self.unresolved, self.repeats, self.is_shortened
        for array, field in zip(arrays, fields, strict=True):
            array[where] = field

    def warn_of_weak_answers(self, method: str, draws: int) -> None:
        answered = ~np.isnan(self.label_mass)
        if not answered.any():
            return
        if (mass := np.median(self.label_mass[answered])) < _LOW_LABEL_MASS:
            warn(
                f"In the median row, only {mass:.1%} of the model's answers are ones that the "
                "prompt allows. Name the answers in the prompt, or use a stronger model."
            )
        if cut_short := int((self.unresolved > _MATERIAL_UNRESOLVED).sum()):
            warn(
                f"For {cut_short:,} texts, over {_MATERIAL_UNRESOLVED:.0%} of the probability lies "
                "on the start of a label that could not be followed to its end, and is left out. "
                'Use labels of one token, a server that continues a prefill, or method="stated".'
            )
        later_draws = (draws - 1) * answered.sum()
        if self.repeats[answered].all() and later_draws >= _DRAWS_THAT_SHOULD_DIFFER - 1:
            warn(
                "Every row's draws are identical, so Q says no more than one answer. Unless the "
                "model is that sure, the server has a fixed seed or a temperature of 0, or a "
                "gateway replays its cache. Turn that off and prune this model from the cache, or "
                'use method="logprobs" or "stated".'
            )
        is_certain = (self.label_mass == 1) & (self.values.max(axis=1) == 1)
        if method == "logprobs" and is_certain[answered].all():
            warn(
                "The server's logprobs claim certainty on every row, so Q says no more than the "
                'answer itself. method="stated" or "samples" may say more.'
            )


def commonest(reasons: list[str]) -> str:
    """The main kinds of failure, with a count and an example of each."""
    kinds = Counter(reason.partition(":")[0] for reason in reasons)
    examples = {reason.partition(":")[0]: reason for reason in reasons}
    return "; ".join(f"{count:,} × {examples[kind]}" for kind, count in kinds.most_common(3))


def hint(reasons: list[str]) -> str:
    if any(reason.startswith(TOO_LONG) for reason in reasons):
        ends, parts = option("long_texts", "ends"), option("long_texts", "parts")
        return f" For long texts, pass {ends} or {parts}."
    return ""
