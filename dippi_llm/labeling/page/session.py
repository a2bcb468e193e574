"""What each coder sees, and what their actions do."""

import json
import zlib
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import pandas as pd

from dippi_llm.errors import InputError
from dippi_llm.labeling.history import Entry, History, label_of, now
from dippi_llm.labeling.labeling import record_behind, study_of
from dippi_llm.labeling.page import overview
from dippi_llm.labeling.page.assignment import Assignment
from dippi_llm.labeling.page.sampler import BackgroundSampler
from dippi_llm.labeling.page.tasks import StaleError, Task, Tasks

_OWNERS_ACTIONS = ("settle", "dispute", "finish", "resume")
ACTIONS = ("label", "skip", "note", "undo", "revisit", "pass", *_OWNERS_ACTIONS)
_LISTED_CHARACTERS = 160


class Session:
    """The first of the `coders` owns the study: only they can finish, settle, and see estimates."""

    def __init__(
        self, sampler: BackgroundSampler, assignment: Assignment, coders: Sequence[str]
    ) -> None:
        self.sampler, self._assignment, self.coders = sampler, assignment, coders
        self.labeling, self._study = sampler.labeling, study_of(sampler.labeling)
        self.record, self.questions = (
            record_behind(self.labeling),
            assignment.questions(self._study),
        )
        self.for_page = assignment.for_page(self.questions)
        self._assignment_id = zlib.crc32(json.dumps(self.for_page).encode())
        self._text_of = cache(lambda row: tuple(one["text"] for one in self._shown(row)["texts"]))
        self._tasks = Tasks(self.record, coders, self._text_of)

    def view(self, coder: str) -> dict[str, Any]:
        """All that a coder sees. With neither a `row` nor an `ending`, rows are on their way."""
        with self.record.transaction():
            task, history = self._task_for(coder), self.record.history()
        if not task:
            self.sampler.coder_waits()
        stop_reason, last = self.sampler.stop_reason(history), _last_action(coder, history)
        view = {
            "coder": coder,
            "assignment": self._assignment_id,
            "leads": coder == self.coders[0],
            "progress": self.sampler.progress(history),
            "last": last and self._described(history.standing[last]),
            "lastEntry": last,
            "stored": self._stored(coder, history),
            "row": task and self._shown(task.row),
            "task": task and self._task_shown(task, coder, history),
            "ending": stop_reason,
            "awaitsLlm": self.sampler.awaits_llm,
            "awaitsOthers": not task and self.sampler.has_drawn_all(history),
            "problem": self.sampler.problem,
        }
        if stop_reason and not task and view["leads"]:
            view["agreement"] = self._agreement(history)
        return view

    def answers(self, coder: str) -> list[dict[str, Any]]:
        """The coder's labels, skips and settlements, the latest first."""
        history = self.record.history()
        return [
            {
                "entry": number,
                "text": " · ".join(self._text_of(entry.row))[:_LISTED_CHARACTERS],
                "answer": self._described(entry),
                "settles": entry.kind == "settle",
                "note": _note_with(entry, history),
            }
            for number, entry in reversed(_answers_by(coder, history).items())
        ]

    def overview(self) -> dict[str, Any]:
        history = self.record.history()
        disputes = [self._dispute(row, history) for row in overview.disputed(self.labeling)]
        ending = self.sampler.stop_reason(history)
        return overview.of(self.labeling, self.coders) | {"disputes": disputes, "ending": ending}

    def results(self) -> dict[str, Any]:
        """The estimates, and the LLM's mistakes on texts that the owner will not be asked about."""
        history, owner = self.record.history(), self.coders[0]
        rows = [*history.pending(owner), *(task.row for task in self._tasks.of(owner))]
        to_come = set(map(self._text_of, rows))
        mistakes = [
            self._shown(row) | found
            for row, found in overview.mistakes(self.labeling, self.questions).items()
            if self._text_of(row) not in to_come
        ]
        return overview.estimates(self.labeling) | {"mistakes": mistakes}

    def act(self, coder: str, action: str, given: Mapping[str, Any]) -> None:
        """What this returns from is on the disk."""
        if action in _OWNERS_ACTIONS and coder != self.coders[0]:
            raise InputError(f"Only {self.coders[0]} can do that.")
        # An answer is a place among the choices, and a restart may have changed those.
        if given.get("assignment", self._assignment_id) != self._assignment_id:
            raise StaleError("The question has changed. Read it, and answer again.")
        with self.record.transaction():
            history = self.record.history()
            if action == "finish":
                self._tasks.close(coder)
                self.sampler.stop()
            elif action == "resume":
                self.sampler.resume(given.get("more"))
            elif action == "undo":
                self._undo(coder, given.get("entry"), history)
            elif action == "revisit":
                self._revisit(coder, given.get("entry"), history)
            elif action == "dispute":
                self._give_dispute(coder, given.get("row"))
            elif action == "pass":
                self._pass(coder, self._tasks.named(coder, given.get("task")), history)
            else:
                self._answer(coder, action, given, history)
            # Here, so that the coder waits for the disk only once.
            self._task_for(coder)
        self.sampler.answered()

    def _answer(self, coder: str, action: str, given: Mapping[str, Any], history: History) -> None:
        """Programs may name a `row` in place of a task. Their last word on it counts."""
        task = self._tasks.named(coder, given["task"]) if "task" in given else None
        row = given.get("row") if task is None else task.row
        if type(row) is not int or row not in history.round_of:
            raise InputError("There is no such row. Reload the page.")
        if task and (task.kind == "dispute") != (action == "settle"):
            raise InputError("Only a dispute can be settled, and it takes nothing else.")
        earlier, rows = history.notes.get((row, coder), ""), self._study.index[[row]]
        shown = _note_for(task, coder, history) if task else earlier * (action != "settle")
        if action in ("note", "skip"):
            # A skip's `note` is its reason.
            note = given.get("remark" if action == "skip" else "note", shown)
            if not isinstance(note, str):
                raise InputError("A note must be text.")
            if (note := note.encode(errors="replace").decode()) != earlier:
                self.record.add_entries([Entry(row, coder, "note", None, note, now())])
            if action == "note":
                return
            self.labeling.skip(rows, given.get("note", ""), coder=coder)
        else:
            labels = pd.DataFrame([self._labels_for(given.get("answer"))], rows)
            keep = self.labeling.settle if action == "settle" else self.labeling.record
            keep(labels, coder=coder, note=given.get("note", shown))
        self._tasks.close(coder, row)
        if task and task.kind == "dispute" and row not in history.settled:
            self._give_dispute(coder)

    def _labels_for(self, answer: Any) -> dict[str, Any]:
        """With several variables, `answer` lists one for each."""
        answers = answer if len(self.questions) > 1 else [answer]
        if not isinstance(answers, list) or len(answers) != len(self.questions):
            raise InputError("Answer each of the questions.")
        return {
            q.variable: q.label_for(one) for q, one in zip(self.questions, answers, strict=True)
        }

    def _undo(self, coder: str, expected: Any, history: History) -> None:
        last = _last_action(coder, history)
        if expected not in (None, last):
            raise StaleError("Your last action is another by now, perhaps from another tab.")
        if last is None:
            raise InputError("You have nothing to undo.")
        entry = history.standing[last]
        self.record.add_entries([Entry(entry.row, coder, "undo", last, "", now())])
        self._reopen(coder, last)

    def _revisit(self, coder: str, number: Any, history: History) -> None:
        if type(number) is not int or number not in _answers_by(coder, history):
            raise StaleError("That answer has changed, perhaps in another tab.")
        self._reopen(coder, number)

    def _reopen(self, coder: str, number: int) -> None:
        history = self.record.history()
        entry = history.entries[number - 1]
        if entry.kind == "settle":
            self._tasks.give(coder, "dispute", entry.row, number)
        else:
            has_answer = coder in history.answers.get(entry.row, ())
            self._tasks.give(coder, "correction" if has_answer else "label", entry.row, number)

    def _give_dispute(self, coder: str, row: Any = None) -> None:
        rows = overview.disputed(self.labeling)
        if row is not None and row not in rows:
            raise StaleError("The coders no longer disagree on that text.")
        if rows:
            self._tasks.give(coder, "dispute", rows[0] if row is None else rows[rows.index(row)])

    def _pass(self, coder: str, task: Task, history: History) -> None:
        if not self._may_pass(coder, task, history):
            raise InputError("Give this text your best guess, or skip it with a reason.")
        self._tasks.close(coder, task.row)

    def _may_pass(self, coder: str, task: Task, history: History) -> bool:
        """Passing over hard texts that are wanted would bias the estimates."""
        if task.kind != "label":
            return True
        is_ended = self.sampler.stop_reason(history) is not None
        return is_ended and task.row not in self._wanted_from(coder, history)

    def _wanted_from(self, coder: str, history: History) -> list[int]:
        rows, stop_reason = history.pending(coder), self.sampler.stop_reason(history)
        if stop_reason == "stopped":
            return []
        # At the goal, second opinions are still wanted.
        return [row for row in rows if row in history.answers or not stop_reason]

    def _task_for(self, coder: str) -> Task | None:
        history = self.record.history()
        for task in self._tasks.of(coder):
            # They have answered it elsewhere, as on a sheet.
            if task.kind == "label" and coder in history.answers.get(task.row, ()):
                self._tasks.close(coder, task.row)
        if not self._tasks.of(coder):
            rows = self._wanted_from(coder, history)
            self._tasks.give_next(coder, rows, are_the_last=self.sampler.has_drawn_all(history))
        return next(reversed(self._tasks.of(coder)), None)

    def _task_shown(self, task: Task, coder: str, history: History) -> dict[str, Any]:
        shown = {"id": task.id, "kind": task.kind, "mayPass": self._may_pass(coder, task, history)}
        shown["note"] = _note_for(task, coder, history)
        if task.kind == "dispute":
            shown["said"] = self._dispute(task.row, history)["said"]
            shown["disputes"] = len(overview.disputed(self.labeling))
        if task.entry:
            entry = history.entries[task.entry - 1]
            if entry.kind != "note":
                shown["earlier"] = self._described(entry)
            if entry.kind == "skip":
                shown["reason"] = entry.note
            elif entry.kind != "note":
                shown["answers"] = [
                    q.answer_for(label_of(q.variable, entry.label)) for q in self.questions
                ]
        return shown

    def _shown(self, row: int) -> dict[str, Any]:
        study = self._study
        return {"id": row, "texts": self._assignment.texts(study.data, study.positions[row])}

    def _described(self, entry: Entry) -> str:
        if entry.kind in ("skip", "note"):
            return "skipped" if entry.kind == "skip" else "your note"
        return ", ".join(q.name_of(label_of(q.variable, entry.label)) for q in self.questions)

    def _stored(self, coder: str, history: History) -> str:
        """The coder's last entry, as the record has it."""
        entry = next((one for one in reversed(history.entries) if one.coder == coder), None)
        if entry and entry.kind != "undo":
            return f"Saved: {self._described(entry)}"
        if entry and entry.label:
            return f"Undone: {self._described(history.entries[entry.label - 1])}"
        return ""

    def _dispute(self, row: int, history: History) -> dict[str, Any]:
        answers = history.answers.get(row, {}).values()
        said = [[one.coder, self._described(one), _note_with(one, history)] for one in answers]
        return self._shown(row) | {"said": said}

    def _agreement(self, history: History) -> dict[str, Any] | None:
        if not (agreements := overview.agreements(self.labeling)):
            return None
        rows = overview.disputed(self.labeling)
        first = self._dispute(rows[0], history) if rows else None
        return agreements[0] | {"disputed": len(rows), "first": first}


def _last_action(coder: str, history: History) -> int | None:
    """The number of the entry that Undo would take back."""
    for number, entry in reversed(history.standing.items()):
        # An undo from Python removes a coder's answer, and leaves its entries standing.
        has_effect = entry.kind in ("note", "settle") or coder in history.answers.get(entry.row, ())
        if entry.coder == coder and entry.kind != "undo" and has_effect:
            return number
    return None


def _answers_by(coder: str, history: History) -> dict[int, Entry]:
    return {
        number: entry
        for number, entry in history.standing.items()
        if entry.coder == coder
        and entry in (history.answers.get(entry.row, {}).get(coder), history.settled.get(entry.row))
    }


def _note_for(task: Task, coder: str, history: History) -> str:
    """That of the answer which brought the text back, unless another was written since."""
    if task.entry and (entry := history.entries[task.entry - 1]).kind in ("label", "settle"):
        since = history.entries[task.entry :]
        if not any((one.row, one.coder, one.kind) == (task.row, coder, "note") for one in since):
            return entry.note
    return "" if task.kind == "dispute" else history.notes.get((task.row, coder), "")


def _note_with(entry: Entry, history: History) -> str:
    """After a skip's reason."""
    if entry.kind == "settle":
        return entry.note
    note = history.notes.get((entry.row, entry.coder), "")
    return "; ".join(filter(None, [entry.note * (entry.kind == "skip"), note]))
