"""From a table and a prompt to a kept `Labeling`, and to what its coders are shown."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.asking import Asking
from dippi_llm.distributions import Distributions, formats_of, one_or_all, with_provenance
from dippi_llm.elicit import Prompt, description_of, keys_of
from dippi_llm.errors import DippiError, InputError, counted, note, option, recorded_warnings
from dippi_llm.labeling.labeling import (
    Labeling,
    go_on_as,
    history_of,
    labeling_without_q,
    labels_of,
    record_behind,
    set_aside,
    study_of,
)
from dippi_llm.labeling.page.assignment import Assignment
from dippi_llm.labeling.record import save_answers, saved_answers


def columns_shown(prompt: Prompt | None, text: str | None) -> list[str]:
    fields = ["text"] if prompt is None else prompt.fields
    return [text if text and field == "text" else field for field in fields]


class LabelingJob:
    """`answers` are Qs, or what to ask for. With Qs, a `prompt` only tells coders what to do."""

    def __init__(
        self,
        data: pd.DataFrame,
        answers: Asking | dict[str, Distributions],
        prompt: Prompt | None,
        text: str | None,
        learn_from_text: bool = True,
        choices: Sequence[str] = (),
        **keywords: Any,
    ) -> None:
        self._data, self._answers, self._keywords = data, answers, keywords
        # While the examples are being labeled: the labeling, and its record.
        self._waiting: tuple[Labeling, Path] | None = None
        self._failure: DippiError | None = None
        keys = {} if prompt is None else description_of(prompt) | {"fields": prompt.fields}
        if isinstance(answers, Asking):
            answers.check_columns(data)
            formats = answers.formats
        else:
            formats = formats_of(answers)
            keys = keys or next(iter(answers.values())).provenance.get("prompt", {})
        self.task = Assignment.of(data, [*formats.values()], keys, text)
        # What coders are offered says what their labels mean, wherever the Qs came from.
        self._offered = keys if prompt else {}
        if choices:
            self.task = self.task.offering(choices)
            self._offered = {"labels": dict(self.task.choices), "multiple": self.task.takes_several}
        if learn_from_text and "text" in self.task.columns:
            keywords["text"] = self.task.columns["text"]

    def open(self, record: Path) -> Labeling:
        """The model is asked only if the record does not hold its answers yet.

        If its examples have yet to be labeled, the labeling has no Q until `advance` gives it one.
        """
        if not isinstance(asking := self._answers, Asking):
            return self._labeling(asking, record)
        if qs := saved_answers(record, self._mark(asking), self._data.index):
            shown = next(iter(qs.values())).provenance.get("prompt", {}).get("labeled_rows", ())
            if asking.examples not in (0, len(shown)):
                raise InputError(
                    f"The record {str(record)!r} began with {counted(len(shown), 'example')}, and "
                    f"keeps them. Leave {option('examples')} out, or give a new study a file of "
                    f"its own with {option('record')}."
                )
            return self._labeling(qs, record)
        has_labels, requests = len(labels_of(self._checked(asking))), self.likely_requests()
        if has_labels or not asking.examples:
            return self._ask(requests, record)
        self._waiting = (labeling := self._checked(asking, record)), record
        self.advance()
        return labeling

    def advance(self) -> bool:
        """Draw the LLM's examples, and ask it once they are labeled. True when it has been."""
        if self._failure:
            raise self._failure
        if not self._waiting or not isinstance(asking := self._answers, Asking):
            return True
        labeling, record = self._waiting
        study, history = study_of(labeling), history_of(labeling)
        if history.pending():
            return False
        if (lacking := asking.examples - asking.has_texts(study)[[*history.labels]].sum()) > 0:
            set_aside(labeling, lacking)
            return False
        try:
            known = np.array([*history.round_of])
            go_on_as(
                labeling, self._ask(asking.with_examples(study, labels_of(labeling), known), record)
            )
        except DippiError as error:
            # Trying again unasked would pass any cap on the requests.
            self._failure = error
            note(f"{error} The labels are saved, and the same command goes on.")
            raise
        self._waiting = None
        return True

    def likely_requests(self) -> Asking:
        """With the table's own labels as examples, or until there are any, stand-ins for them."""
        asking = self._answers
        assert isinstance(asking, Asking)
        if not asking.examples:
            return asking
        labeling = self._checked(asking)
        study, labels, known = study_of(labeling), labels_of(labeling), None
        if labels.empty:
            set_aside(labeling, asking.examples)
            known = np.array(history_of(labeling).pending())
            # Each choice stands in too, so that one that is no answer is refused at once.
            offered = [one.value for one in self.task.choices] or [np.clip(0, *self.task.bounds)]
            rows = [*known, *range(len(study), len(study) + len(offered))]
            labels = pd.DataFrame(
                dict.fromkeys(study.annotated, np.resize(offered, len(rows))), rows
            )
        return asking.with_examples(study, labels, known)

    def _checked(self, asking: Asking, record: Path | None = None) -> Labeling:
        """Whatever is wrong with the study should show before any request is paid for."""
        formats = asking.formats
        first = next(iter(formats))
        formats[first] = formats[first].asked_with(self._offered)
        with recorded_warnings(hold_back=True):
            labeling = labeling_without_q(
                data=self._data, formats=formats, path=record, **self._keywords
            )
        for name in study_of(labeling).annotated:
            asking.check_columns(self._data, name)
        return labeling

    def _ask(self, asking: Asking, record: Path) -> Labeling:
        qs = asking.distributions(self._data)
        labeling = self._labeling(qs, record)
        save_answers(record_behind(labeling), self._mark(asking), qs)
        return labeling

    @staticmethod
    def _mark(asking: Asking) -> str:
        # These four say what a prompt asks, in every release.
        asked = [
            [*map(keys_of(prompt).get, ("template", "labels", "system", "prefill")), str(model)]
            for prompt, model in asking.runs.values()
        ]
        return hashlib.sha256(ascii(asked).encode()).hexdigest()

    def _labeling(self, qs: dict[Any, Distributions], record: Path) -> Labeling:
        if self._offered:
            first = next(iter(qs))
            qs = qs | {first: with_provenance(qs[first], coders_prompt=self._offered)}
        return Labeling(data=self._data, q=one_or_all(qs), path=record, **self._keywords)
