"""From a table and a prompt to a kept `Labeling`, and to what its coders are shown."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.asking import Asking
from dippi_llm.distributions import (
    AnswerFormat,
    Distributions,
    formats_of,
    one_or_all,
    with_provenance,
)
from dippi_llm.elicit import Prompt, description_of, keys_of
from dippi_llm.errors import DippiError, InputError, counted, note, option, recorded_warnings, warn
from dippi_llm.labeling.changes import add_change, check_continues, has_same_answers, joined
from dippi_llm.labeling.labeling import (
    Labeling,
    history_of,
    labeling_without_q,
    labels_of,
    record_behind,
    set_aside,
    study_for_rounds,
    study_of,
)
from dippi_llm.labeling.page.assignment import Assignment
from dippi_llm.labeling.record import LabelRecord, load_answers, save_answers
from dippi_llm.study.prepare import PreparedStudy

Qs = dict[Any, Distributions]
# Told what has changed, and what would be asked. True revises the labeling.
Confirm = Callable[[str, Asking | None], bool]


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
        self.data, self._answers, self._keywords = data, answers, keywords
        # While the examples are being labeled: the labeling, which has no Q yet.
        self._waiting: Labeling | None = None
        self._failure: DippiError | None = None
        self._confirm: Confirm | None = None
        keys = {} if prompt is None else description_of(prompt) | {"fields": prompt.fields}
        if isinstance(answers, Asking):
            answers.check_columns(data)
            formats = answers.formats
        else:
            formats = formats_of(answers)
            keys = keys or next(iter(answers.values())).provenance.get("prompt", {})
        self.assignment = Assignment.of(data, [*formats.values()], keys, text)
        # What coders are offered says what their labels mean, wherever the Qs came from.
        self._offered = keys if prompt else {}
        if choices:
            self.assignment = self.assignment.offering(choices)
            self._offered = {
                "labels": dict(self.assignment.choices),
                "multiple": self.assignment.takes_several,
            }
        if learn_from_text and "text" in self.assignment.columns:
            keywords["text"] = self.assignment.columns["text"]

    def open(self, path: Path, confirm: Confirm | None = None, *, retry: bool = True) -> Labeling:
        """The model is asked only for what the record lacks; with `retry`, for failed rows too.

        A longer table extends the labeling, and other answers revise it. If the LLM's examples
        have yet to be labeled, the labeling has no Q until `advance` gives it one.
        """
        self._confirm, record = confirm, LabelRecord(path, 0) if path.exists() else None
        if record and not record.identity().get("q"):
            record = None
        if not isinstance(asking := self._answers, Asking):
            return self._with_given(asking, path, record)
        if record and (saved := load_answers(record, len(record.changes()))):
            return self._labeling(self._updated(asking, saved, record, retry), path)
        if record:
            self._continuing(asking.formats, record)
        else:
            has_labels, requests = len(labels_of(self._checked(asking))), self.likely_requests()
            if asking.examples and not has_labels:
                self._waiting = labeling = self._checked(asking, path)
                self.advance()
                return labeling
            asking = requests
        qs = asking.distributions(self.data)
        return self._with_given(qs, path, record, self._mark(asking))

    def _with_given(
        self, qs: Qs, path: Path, record: LabelRecord | None, asked: Any = None
    ) -> Labeling:
        if record:
            is_same = has_same_answers(record, qs)
            if not is_same or record.identity()["rows"] != len(self.data):
                study = self._continuing(formats_of(qs), record)
                if not is_same:
                    self._ask_to_revise(record, "another Q", None)
                add_change(record, study, qs, asked)
        labeling = self._labeling(qs, path)
        # A revision will need this Q. A record that is only read needs no copy.
        with suppress(InputError):
            save_answers(record_behind(labeling), asked, qs)
        return labeling

    def _updated(self, asking: Asking, saved: Qs, record: LabelRecord, retry: bool) -> Qs:
        """The record's Qs, once it has taken any change of the prompt, the model or the table."""
        data, size = self.data, record.identity()["rows"]
        failed = np.flatnonzero(np.any([q.failed for q in saved.values()], axis=0) & retry)
        difference = self._difference(asking, saved, record.asked())
        if not difference and not len(failed) and size == len(data):
            return {name: q.with_index(data.index) for name, q in saved.items()}
        study, qs = self._continuing(asking.formats, record), saved
        if difference:
            asking = self._with_examples_from(asking, study, record)
            self._ask_to_revise(record, difference, asking)
            qs = asking.distributions(data)
        else:
            asking = asking.with_examples_of(saved.values())
            rows = np.union1d(np.intersect1d(failed, study.positions), np.arange(size, len(data)))
            try:
                qs = self._answered(asking, qs, rows) if len(rows) else qs
            except DippiError as error:
                if size < len(data):
                    raise
                # The labeling can go on without them, as it has so far.
                warn(f"There is still no answer for {counted(len(rows), 'row')}. {error}")
            qs = {name: q.with_index(data.index) for name, q in qs.items()}
        add_change(record, study, qs, self._mark(asking))
        return qs

    def _ask_to_revise(self, record: LabelRecord, difference: str, asking: Asking | None) -> None:
        said = f"The record {str(record.path)!r} has {difference}."
        if not (self._confirm and self._confirm(said, asking)):
            raise InputError(
                f"{said} To go on with the new choice, run dippi label or dippi select with "
                "--revise: every label so far still counts. Otherwise give the earlier one again, "
                f"or a new study a file of its own with {option('record')}."
            )

    def _answered(self, asking: Asking, qs: Qs, rows: Any) -> Qs:
        """`qs` with new answers for the rows at these positions, which may lie past their end."""
        size, new = len(next(iter(qs.values()))), asking.distributions(self.data.iloc[rows])
        places = np.arange(max(size, rows.max() + 1))
        places[rows] = size + np.arange(len(rows))
        pairs = zip(qs.items(), new.values(), strict=True)
        return {name: joined(old, q)[places] for (name, old), q in pairs}

    def _continuing(self, formats: dict[str, AnswerFormat], record: LabelRecord) -> PreparedStudy:
        """The study, checked against the record before any request is paid for."""
        with recorded_warnings(hold_back=True):
            study = study_for_rounds(
                data=self.data, formats=self._as_offered(formats), **self._keywords
            )
        for name in study.annotated if isinstance(self._answers, Asking) else ():
            self._answers.check_columns(self.data, name)  # type: ignore[union-attr]
        check_continues(record, study)
        if len(self.data) > (size := record.identity()["rows"]):
            note(f"The table has {counted(len(self.data) - size, 'row')} more than the record.")
        return study

    @staticmethod
    def _with_examples_from(asking: Asking, study: PreparedStudy, record: LabelRecord) -> Asking:
        """A revised prompt may show any of the labels so far, at no cost to the estimate."""
        if not asking.examples:
            return asking
        assert record.path is not None
        history = LabelRecord(record.path, check_continues(record, study)).history()
        rows = [row for row in history.round_of if row in history.labels]
        if asking.has_texts(study)[rows].sum() < asking.examples:
            raise InputError(
                f"The record has too few labels for {option('examples', asking.examples)}. Label "
                "more first, or show fewer."
            )
        labels = pd.DataFrame([history.labels[row].label for row in rows], rows)
        return asking.with_examples(study, labels.set_axis(study.annotated, axis=1), np.array(rows))

    def _difference(self, asking: Asking, saved: Qs, asked: Any) -> str | None:
        """What the record has in place of this `asking`; None if its answers are to the same."""
        known = [q.provenance for q in saved.values()]
        # Each code has a Q of its own, from the one prompt.
        known = known[:1] if asking.has_several_codes else known
        is_same = len(known) == len(asking.runs) and asked in (None, self._mark(asking))
        for (prompt, model), own in zip(asking.runs.values(), known, strict=False):
            is_same &= _asked_in(own.get("prompt", {})) == _asked_in(keys_of(prompt))
            is_same &= asked is not None or own.get("model") == str(model)
        if not is_same:
            return "another prompt or model"
        shown = len(known[0]["prompt"].get("labeled_rows", ()))
        return None if asking.examples in (0, shown) else counted(shown, "example")

    def advance(self) -> bool:
        """Draw the LLM's examples, and ask it once they are labeled. True when it has been."""
        if self._failure:
            raise self._failure
        if not self._waiting or not isinstance(asking := self._answers, Asking):
            return True
        labeling = self._waiting
        study, history = study_of(labeling), history_of(labeling)
        if history.pending():
            return False
        if (lacking := asking.examples - asking.has_texts(study)[[*history.labels]].sum()) > 0:
            set_aside(labeling, lacking)
            return False
        try:
            asking = asking.with_examples(study, labels_of(labeling), np.array([*history.round_of]))
            qs = asking.distributions(self.data)
            with record_behind(labeling).transaction():
                labeling.revise(self._for_coders(qs))
                save_answers(record_behind(labeling), self._mark(asking), qs)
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
            offered = [one.value for one in self.assignment.choices] or [
                np.clip(0, *self.assignment.bounds)
            ]
            rows = [*known, *range(len(study), len(study) + len(offered))]
            labels = pd.DataFrame(
                dict.fromkeys(study.annotated, np.resize(offered, len(rows))), rows
            )
        return asking.with_examples(study, labels, known)

    def _checked(self, asking: Asking, record: Path | None = None) -> Labeling:
        """Whatever is wrong with the study should show before any request is paid for."""
        formats = self._as_offered(asking.formats)
        with recorded_warnings(hold_back=True):
            labeling = labeling_without_q(
                data=self.data, formats=formats, path=record, **self._keywords
            )
        for name in study_of(labeling).annotated:
            asking.check_columns(self.data, name)
        return labeling

    def _as_offered(self, formats: dict[str, AnswerFormat]) -> dict[str, AnswerFormat]:
        first = next(iter(formats))
        return (
            formats | {first: formats[first].asked_with(self._offered)}
            if self._offered
            else formats
        )

    @staticmethod
    def _mark(asking: Asking) -> str:
        # Records keep this digest, so it cannot take in more keys. The saved Q has the rest.
        asked = [
            [*map(keys_of(prompt).get, ("template", "labels", "system", "prefill")), str(model)]
            for prompt, model in asking.runs.values()
        ]
        return hashlib.sha256(ascii(asked).encode()).hexdigest()

    def _labeling(self, qs: Qs, record: Path) -> Labeling:
        return Labeling(data=self.data, q=self._for_coders(qs), path=record, **self._keywords)

    def _for_coders(self, qs: Qs) -> Any:
        if self._offered:
            first = next(iter(qs))
            qs = qs | {first: with_provenance(qs[first], coders_prompt=self._offered)}
        return one_or_all(qs)


def _asked_in(keys: Mapping[str, Any]) -> Any:
    """A prompt's keys that shape its requests, as JSON gives them back."""
    apart = ("name", "scale", "labeled_rows")
    return json.loads(json.dumps({k: v for k, v in keys.items() if v and k not in apart}))
