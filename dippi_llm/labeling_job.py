"""From a table and a prompt to a kept `Labeling`, and to what its coders are shown."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dippi_llm.asking import Asking
from dippi_llm.distributions import Distributions, formats_of, one_or_all, with_provenance
from dippi_llm.elicit import Prompt, description_of, keys_of
from dippi_llm.errors import recorded_warnings
from dippi_llm.labeling.labeling import Labeling, check_labeling, record_behind
from dippi_llm.labeling.page.task import Task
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
        keys = {} if prompt is None else description_of(prompt) | {"fields": prompt.fields}
        if isinstance(answers, Asking):
            answers.check_columns(data)
            formats = answers.formats
        else:
            formats = formats_of(answers)
            keys = keys or next(iter(answers.values())).provenance.get("prompt", {})
        self.task = Task.of(data, [*formats.values()], keys, text)
        # What coders are offered says what their labels mean, wherever the Qs came from.
        self._offered = keys if prompt else {}
        if choices:
            self.task = self.task.offering(choices)
            self._offered = {"labels": dict(self.task.choices), "multiple": self.task.takes_several}
        if learn_from_text and "text" in self.task.columns:
            keywords["text"] = self.task.columns["text"]

    def open(self, record: Path) -> Labeling:
        """The model is asked only if the record does not hold its answers yet."""
        if not isinstance(asking := self._answers, Asking):
            return self._labeling(asking, record)
        # These four say what a prompt asks, in every release.
        asked = [
            [*map(keys_of(prompt).get, ("template", "labels", "system", "prefill")), str(model)]
            for prompt, model in asking.runs.values()
        ]
        mark = hashlib.sha256(ascii(asked).encode()).hexdigest()
        if qs := saved_answers(record, mark, self._data.index):
            return self._labeling(qs, record)
        # Whatever is wrong with the study should show before any request is paid for.
        with recorded_warnings(hold_back=True):
            formats = asking.formats
            first = next(iter(formats))
            formats[first] = formats[first].asked_with(self._offered)
            study = check_labeling(data=self._data, formats=formats, **self._keywords)
        for name in study.annotated:
            asking.check_columns(self._data, name)
        qs = asking.distributions(self._data)
        labeling = self._labeling(qs, record)
        save_answers(record_behind(labeling), mark, qs)
        return labeling

    def _labeling(self, qs: dict[Any, Distributions], record: Path) -> Labeling:
        if self._offered:
            first = next(iter(qs))
            qs = qs | {first: with_provenance(qs[first], coders_prompt=self._offered)}
        return Labeling(data=self._data, q=one_or_all(qs), path=record, **self._keywords)
