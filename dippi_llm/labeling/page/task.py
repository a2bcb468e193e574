"""What a coder is shown and may answer. Nothing that the LLM said about a row is part of it."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from dippi_llm.cells.codes import codes_in, written
from dippi_llm.cells.column import find, own_name
from dippi_llm.cells.spelling import as_text
from dippi_llm.distributions import AnswerFormat
from dippi_llm.errors import InputError, option


class Choice(NamedTuple):
    name: str
    value: Any


@dataclass(frozen=True)
class Task:
    """`columns` has the table's column for each field. With no `choices` a label is a number."""

    columns: Mapping[str, str]
    choices: Sequence[Choice] = ()
    instructions: str = ""
    lead_in: str = ""
    examples: Sequence[Sequence[str]] = ()
    bounds: tuple[float, float] = (-math.inf, math.inf)
    takes_several: bool = False

    @classmethod
    def of(
        cls,
        data: pd.DataFrame,
        formats: Sequence[AnswerFormat],
        keys: Mapping[str, Any],
        text: str | None = None,
    ) -> "Task":
        """From a prompt's `keys` and fields, as far as they are known, and the Qs' formats."""
        first, codes = formats[0], [one.code for one in formats if one.code is not None]
        fields = keys.get("fields") or [*first.shown] or ["text"]
        if fields == ["text"] and not (text or first.shown or find(data.columns, "text")):
            fields = _columns_of_a_pair(data) or fields
        named = dict(first.shown) | ({"text": text} if text else {})
        try:
            columns = {field: own_name(data, named.get(field, field)) for field in fields}
        except InputError as error:
            raise InputError(
                f"{error} Name the column that coders read with {option('text')}, or several in "
                f"the template of a {option('prompt')} file."
            ) from None
        labels = keys.get("labels") or codes or first.values or []
        pairs = labels.items() if isinstance(labels, Mapping) else zip(labels, labels, strict=True)
        asked = keys.get("template", "")
        for field in fields:
            asked = asked.replace(f"{{{field}}}", f"[{field}]")
        low, high = keys.get("bounds") or (None, None)
        return cls(
            columns,
            _choices(pairs),
            "\n\n".join(part for part in (keys.get("system"), asked) if part),
            keys.get("prefill") or "",
            [[as_text(part) for part in example] for example in keys.get("examples", ())],
            (-math.inf if low is None else low, math.inf if high is None else high),
            bool(codes),
        )

    def offering(self, typed: Iterable[str]) -> "Task":
        """With other choices, each typed as a label or as name=label."""
        names, values = zip(
            *((one.partition("=")[0], one.split("=", 1)[-1]) for one in typed), strict=True
        )
        numbers = pd.to_numeric(pd.Series(values), errors="coerce")
        labels = values if numbers.isna().any() else numbers.tolist()
        return replace(self, choices=_choices(zip(names, labels, strict=True)), lead_in="")

    def for_page(self) -> dict[str, Any]:
        return {
            "choices": [{"name": one.name, "code": as_text(one.value)} for one in self.choices],
            "instructions": self.instructions,
            "leadIn": self.lead_in,
            "examples": self.examples,
            "takesSeveral": self.takes_several,
        }

    def texts(self, data: pd.DataFrame, position: int) -> list[dict[str, str]]:
        cells = {field: data[column].iloc[position] for field, column in self.columns.items()}
        return [
            {"field": field, "text": "" if pd.isna(cell) is True else as_text(cell)}
            for field, cell in cells.items()
        ]

    def label_for(self, answer: Any) -> Any:
        """`answer` is a place among the choices, a list of such places, or the number itself."""
        if self.takes_several:
            if not isinstance(answer, list):
                raise InputError("Tick the codes that apply.")
            codes = {self._chosen(place) for place in answer}
            return written(one.value for one in self.choices if one.value in codes)
        if self.choices:
            return self._chosen(answer)
        low, high = self.bounds
        if type(answer) not in (int, float) or not abs(answer) < 1e300:
            raise InputError("Type a number, such as 12.5.")
        if not low <= answer <= high:
            ends = {"at least": low, "at most": high}
            limits = [f"{words} {end:g}" for words, end in ends.items() if math.isfinite(end)]
            raise InputError(f"The number must be {' and '.join(limits)}.")
        return answer

    def _chosen(self, place: Any) -> Any:
        if type(place) is not int or not 0 <= place < len(self.choices):
            raise InputError("Choose one of the labels.")
        return self.choices[place].value

    def name_of(self, label: Any) -> str:
        names = {as_text(one.value): one.name for one in self.choices}
        if self.takes_several:
            return written(
                names.get(one, one) for one in codes_in(label, lambda w: w if w in names else None)
            )
        return names.get(as_text(label), as_text(label))


def _columns_of_a_pair(data: pd.DataFrame) -> list[str]:
    """The question and the two responses, under the names that arenas give them."""
    pair = [
        name for name in data if re.fullmatch(r"(?i)(response|answer|output)[ _]?[ab12]", str(name))
    ]
    asked = [name for name in data if str(name).lower() in ("prompt", "question", "instruction")]
    return [*asked, *pair] if len(pair) == 2 else []


def _choices(pairs: Iterable[tuple[Any, Any]]) -> list[Choice]:
    """Words that stand for the same value are one choice."""
    words: dict[Any, list[str]] = {}
    for word, value in pairs:
        words.setdefault(value, []).append(as_text(word))
    return [Choice(" / ".join(names), value) for value, names in words.items()]
