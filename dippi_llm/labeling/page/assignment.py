"""What a coder is shown and may answer. Nothing that the LLM said about a row is part of it."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from dippi_llm.cells.column import find, own_name
from dippi_llm.cells.spelling import as_text
from dippi_llm.distributions import AnswerFormat
from dippi_llm.errors import InputError, option
from dippi_llm.labeling.labeling import Labeling, study_of
from dippi_llm.labeling.page.instructions import instructions_in
from dippi_llm.labeling.page.questions import Choice, Question, choices_for, choices_of
from dippi_llm.study.outcome import check_choices
from dippi_llm.study.prepare import PreparedStudy
from dippi_llm.study.variables import Variable


@dataclass(frozen=True)
class Assignment:
    """`columns` has the table's column for each field. With no `choices` a label is a number."""

    columns: Mapping[str, str]
    choices: Sequence[Choice] = ()
    instructions: str = ""
    question: str = ""
    lead_in: str = ""
    examples: Sequence[Sequence[str]] = ()
    bounds: tuple[float, float] = (-math.inf, math.inf)
    takes_several: bool = False
    # False if the choices are only a guess from Q, which the variable overrules.
    states_choices: bool = True
    headings: Mapping[str, str] = field(default_factory=dict)
    # The two fields that stand side by side.
    pair: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        data: pd.DataFrame,
        formats: Sequence[AnswerFormat],
        keys: Mapping[str, Any],
        text: str | None = None,
    ) -> "Assignment":
        """From a prompt's `keys` and fields, as far as they are known, and the Qs' formats."""
        first, codes = formats[0], [one.code for one in formats if one.code is not None]
        fields, pair = keys.get("fields") or [*first.shown] or ["text"], keys.get("swap") or ()
        has_text = text or first.shown or find(data.columns, "text")
        if fields == ["text"] and not has_text and (found := _columns_of_a_pair(data)):
            fields, pair = found, found[-2:]
        named = dict(first.shown) | ({"text": text} if text else {})
        try:
            columns = {name: own_name(data, named.get(name, name)) for name in fields}
        except InputError as error:
            raise InputError(
                f"{error} Name the column that coders read with {option('text')}, or several in "
                f"the template of a {option('prompt')} file."
            ) from None
        labels = keys.get("labels") or ([] if "template" in keys else codes or first.values or [])
        pairs = labels.items() if isinstance(labels, Mapping) else zip(labels, labels, strict=True)
        instructions = instructions_in(keys, fields)
        low, high = keys.get("bounds") or (None, None)
        return cls(
            columns,
            choices_of(pairs),
            instructions.text,
            instructions.question,
            keys.get("prefill") or "",
            [[as_text(part) for part in example] for example in keys.get("examples", ())],
            (-math.inf if low is None else low, math.inf if high is None else high),
            takes_several=bool(codes),
            states_choices="template" in keys,
            headings=instructions.headings,
            pair=pair,
        )

    def offering(self, typed: Iterable[str]) -> "Assignment":
        """With other choices, each typed as a label or as name=label."""
        names, values = zip(
            *((one.partition("=")[0], one.split("=", 1)[-1]) for one in typed), strict=True
        )
        numbers = pd.to_numeric(pd.Series(values), errors="coerce")
        labels = values if numbers.isna().any() else numbers.tolist()
        choices = choices_of(zip(names, labels, strict=True))
        return replace(self, choices=choices, lead_in="", states_choices=True)

    def showing(self, labeling: Labeling, names: Sequence[str]) -> "Assignment":
        """With these columns in place of the text. The last two stand side by side."""
        shown = {name: own_name(study_of(labeling).data, name) for name in names}
        others = {name: column for name, column in self.columns.items() if name != "text"}
        return replace(self, columns=others | shown, pair=self.pair or names[-2:])

    def questions(self, study: PreparedStudy) -> list[Question]:
        """One for each annotated variable. The prompt is about the variable of the first Q."""
        first = next(iter(study.formats))
        prompted = first if first in study.annotated else study.annotated[0]
        return [self._ask_for(one, study, one.name == prompted) for one in study.variables.values()]

    def _ask_for(self, variable: Variable, study: PreparedStudy, is_prompted: bool) -> Question:
        name, choices = variable.name, self.choices
        is_stated = (
            is_prompted and self.states_choices and (self.takes_several or not variable.ticked)
        )
        if not is_stated:
            choices = choices_for(variable, study.spec, shows_a_pair=bool(self.pair))
        check_choices([one.value for one in choices], variable, study.spec)
        # The name of "mean(ann, bo)" would mean nothing to a coder.
        about = "" if any(join.name == name for join in study.joins) else f" for “{name}”"
        kind: Any
        if choices and (variable.ticked or variable.codes):
            kind, wording = "several", "Tick every code that applies."
        elif [one.name for one in choices] == ["no", "yes"]:
            kind, wording = "one", f"Does “{name}” apply?"
        elif choices and self.pair and study.spec.traits.outcome == "preference":
            kind, wording = "one", "Which is better?"
        elif not choices and (variable.need == "numbers" or variable.owns_formats or is_stated):
            kind, wording = "number", f"What is the number{about}?"
        else:
            kind, wording = "one" if choices else "word", f"Which label fits best{about}?"
        if not is_prompted:
            return Question(name, wording, kind, choices, (-math.inf, math.inf))
        return Question(name, self.question or wording, kind, choices, self.bounds)

    def for_page(self, questions: Sequence[Question]) -> dict[str, Any]:
        asked = [one.for_page() for one in questions]
        # Two texts are headed as the buttons call them, unless the prompt has names for them.
        is_lettered = {"A", "B"} <= {one.name for one in questions[0].choices}
        letters = dict(zip(self.pair, "AB" * is_lettered, strict=False))
        return {
            "questions": asked,
            "choices": asked[0]["choices"],
            "takesSeveral": asked[0]["kind"] == "several",
            "instructions": self.instructions,
            "leadIn": self.lead_in,
            "examples": self.examples,
            "headings": {**letters, **self.headings},
            "pair": self.pair,
        }

    def texts(self, data: pd.DataFrame, position: int) -> list[dict[str, str]]:
        cells = {name: data[column].iloc[position] for name, column in self.columns.items()}
        return [
            {"field": name, "text": "" if pd.isna(cell) is True else as_text(cell)}
            for name, cell in cells.items()
        ]


def _columns_of_a_pair(data: pd.DataFrame) -> list[str]:
    """The question and the two responses, under the names that arenas give them."""
    pair = [
        name for name in data if re.fullmatch(r"(?i)(response|answer|output)[ _]?[ab12]", str(name))
    ]
    asked = [name for name in data if str(name).lower() in ("prompt", "question", "instruction")]
    return [*asked, *sorted(pair, key=str.lower)] if len(pair) == 2 else []
