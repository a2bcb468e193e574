"""How one variable is asked for: with buttons, with ticks, or in a box."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from dippi_llm.cells.codes import codes_in, written
from dippi_llm.cells.labels import NON_ANSWER
from dippi_llm.cells.spelling import as_text, word_key
from dippi_llm.errors import InputError
from dippi_llm.study.regressors import FIRST_WINS
from dippi_llm.study.spec import Spec
from dippi_llm.study.variables import Variable


class Choice(NamedTuple):
    name: str
    value: Any


@dataclass(frozen=True)
class Question:
    """An answer is a place among the choices, a list of such places, or what was typed."""

    variable: str
    wording: str
    kind: Literal["one", "several", "number", "word"]
    choices: Sequence[Choice]
    bounds: tuple[float, float]

    def for_page(self) -> dict[str, Any]:
        choices = [{"name": one.name, "code": as_text(one.value)} for one in self.choices]
        return {"wording": self.wording, "kind": self.kind, "choices": choices}

    def label_for(self, answer: Any) -> Any:
        if self.kind == "one":
            return self._chosen(answer)
        if self.kind == "several":
            if not isinstance(answer, list):
                raise InputError("Tick the codes that apply.")
            codes = {self._chosen(place) for place in answer}
            return written(one.value for one in self.choices if one.value in codes)
        number, (low, high) = _number_in(answer), self.bounds
        if number is None and self.kind == "word" and isinstance(answer, str) and answer.strip():
            return answer.strip()
        if number is None:
            raise InputError("Type a number, such as 12.5 or 1200, with no mark for thousands.")
        if not low <= number <= high:
            ends = {"at least": low, "at most": high}
            limits = [f"{words} {end:g}" for words, end in ends.items() if math.isfinite(end)]
            raise InputError(f"The number must be {' and '.join(limits)}.")
        return number

    def answer_for(self, label: Any) -> Any:
        """The inverse of `label_for`. None for a label that is not on offer."""
        places = {as_text(one.value): place for place, one in enumerate(self.choices)}
        if self.kind == "several":
            return [places[code] for code in self._codes_in(label) if code in places]
        return places.get(as_text(label)) if self.choices else as_text(label)

    def name_of(self, label: Any) -> str:
        names = {as_text(one.value): one.name for one in self.choices}
        codes = self._codes_in(label) if self.kind == "several" else [as_text(label)]
        return written(names.get(code, code) for code in codes)

    def _codes_in(self, label: Any) -> list[str]:
        offered = {as_text(one.value) for one in self.choices}
        return codes_in(label, lambda word: word if word in offered else None)

    def _chosen(self, place: Any) -> Any:
        if type(place) is not int or not 0 <= place < len(self.choices):
            raise InputError(f"Choose one of the labels for {self.variable}.")
        return self.choices[place].value


def choices_for(variable: Variable, spec: Spec, *, shows_a_pair: bool) -> list[Choice]:
    """Where no prompt lists them. None, for a number that is typed."""
    names = {code: name for name, code in variable.names.items() if not NON_ANSWER.search(name)}
    if codes := variable.ticked or variable.codes:
        return choices_of((names.get(code, code), code) for code in codes)
    if not variable.owns_formats:
        return choices_of((name, code) for code, name in names.items())
    own, is_outcome = variable.formats[0], spec.formula.bare_outcome == variable.name
    values = own.values or []
    if shows_a_pair and is_outcome and spec.traits.outcome == "preference":
        used = {FIRST_WINS.get(word_key(one), one): one for one in reversed(values)}
        sides = {"A": 1, "tie": 0.5, "B": 0}
        return [
            Choice(name, used.get(side, name.lower() if variable.words else side))
            for name, side in sides.items()
        ]
    if own.words:
        return choices_of(own.words.items())
    if values and set(values) <= set(names):
        return choices_of((name, code) for code, name in names.items())
    if values and set(values) <= {0, 1} and not (is_outcome and spec.family == "poisson"):
        return [Choice("no", 0), Choice("yes", 1)]
    # A column of verdicts shows only the numbers that the LLM happened to use.
    are_verdicts = len(own.answer_columns) not in (0, len(values))
    if are_verdicts and variable.is_quantity and not variable.words:
        return []
    return choices_of((names.get(value, value), value) for value in values)


def choices_of(pairs: Iterable[tuple[Any, Any]]) -> list[Choice]:
    """Words that stand for the same value are one choice."""
    words: dict[Any, list[str]] = {}
    for word, value in pairs:
        words.setdefault(value, []).append(as_text(word))
    return [Choice(" / ".join(names), value) for value, names in words.items()]


def _number_in(answer: Any) -> float | None:
    """In any script's digits, with a point or a comma. "1,200" could be either, and is none."""
    if isinstance(answer, str):
        typed = answer.strip().replace("−", "-")
        is_unclear = re.fullmatch(r"[-+]?(?!0)\d{1,3},\d{3}", typed)
        if is_unclear or not re.fullmatch(r"[-+]?(\d+[.,٫]?\d*|[.,٫]\d+)", typed):
            return None
        number = float(re.sub("[,٫]", ".", typed))
        answer = int(number) if number.is_integer() and abs(number) < 1e15 else number
    return answer if type(answer) in (int, float) and abs(answer) < 1e300 else None
