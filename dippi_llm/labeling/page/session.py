"""Which row each coder sees next, and what their answers do."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from dippi_llm.errors import InputError
from dippi_llm.labeling.labeling import history_of, study_of
from dippi_llm.labeling.page.sampler import BackgroundSampler
from dippi_llm.labeling.page.task import Task
from dippi_llm.labeling.record import Entry, History
from dippi_llm.study.outcome import check_choices

# After this long, a row on someone's screen may go to another coder.
_RESERVED_SECONDS = 600


class Session:
    """The first of the `coders` leads: only they can finish, settle, and see the estimates."""

    def __init__(self, sampler: BackgroundSampler, task: Task, coders: Sequence[str]) -> None:
        self.sampler, self.task, self.coders = sampler, task, coders
        self.labeling, self._study = sampler.labeling, study_of(sampler.labeling)
        if len(self._study.annotated) > 1:
            raise InputError(
                "The page takes one label for each text. For several annotated variables, label "
                "in spreadsheets with dippi select --record."
            )
        if (
            (join := next(iter(self._study.joins), None))
            and join.kind == "codes"
            and not task.takes_several
        ):
            self.task = replace(task.offering(join.parts), takes_several=True)
        (variable,) = self._study.variables.values()
        check_choices([one.value for one in self.task.choices], variable, self._study.spec)
        self._reserved: dict[str, tuple[int, float]] = {}

    def view(self, coder: str) -> dict[str, Any]:
        """All that the page shows. With neither a `row` nor an `ending`, rows are on their way."""
        history = history_of(self.labeling)
        stop_reason, last = self.sampler.stop_reason(history), _last_answer(coder, history)
        row = self._next_row(coder, history, stop_reason)
        view = {
            "coder": coder,
            "leads": self._leads(coder),
            "progress": self.sampler.progress(history),
            "last": last and self._described(last),
            "row": None if row is None else self._shown(row),
            "ending": stop_reason,
            "awaitsLlm": self.sampler.awaits_llm,
            "problem": self.sampler.problem,
        }
        if stop_reason and row is None and self._leads(coder):
            view["agreement"] = self._agreement(history)
        return view

    def act(self, coder: str, action: str, given: Mapping[str, Any]) -> None:
        """What this returns from is on the disk."""
        labeling, note = self.labeling, given.get("note", "")
        if action in ("finish", "settle") and not self._leads(coder):
            raise InputError(f"Only {self.coders[0]} can do that.")
        if action == "finish":
            return self.sampler.stop()
        if action == "undo":
            if (last := _last_answer(coder, history_of(labeling))) is None:
                raise InputError("You have no label to undo.")
            labeling.undo(self._index_of(last.row), coder=coder)
            self._reserved[coder] = last.row, time.monotonic()
        elif action == "skip":
            labeling.skip(self._index_of(given.get("row")), note, coder=coder)
        else:
            label = self.task.label_for(given.get("answer"))
            keep = labeling.settle if action == "settle" else labeling.record
            keep(pd.Series([label], self._index_of(given.get("row"))), coder=coder, note=note)
        return self.sampler.answered()

    def may_see_results(self, coder: str) -> bool:
        return self._leads(coder) and bool(self.sampler.stop_reason(history_of(self.labeling)))

    def _leads(self, coder: str) -> bool:
        return coder == self.coders[0]

    def _next_row(self, coder: str, history: History, stop_reason: str | None) -> int | None:
        rows, now = history.pending(coder), time.monotonic()
        own = self._reserved.pop(coder, (None, 0))[0]
        if stop_reason:
            # Second opinions are still wanted, and so is a row whose label was just undone.
            undone = [entry.row for entry in history.entries[-1:] if entry.kind == "undo"]
            rows = [row for row in rows if row in history.answers or row in undone]
            rows = [row for row in rows if stop_reason != "stopped" or row in undone]
        taken = {row for row, since in self._reserved.values() if now - since < _RESERVED_SECONDS}
        free = [row for row in rows if row not in taken]
        # With nothing more to come, a row that someone left on their screen must not hold all up.
        if not free and self.sampler.has_drawn_all(history):
            free = rows
        row = own if own in rows else next(iter(free), None)
        if row is not None:
            self._reserved[coder] = row, now
        return row

    def _index_of(self, row: Any) -> pd.Index:
        if type(row) is not int or not 0 <= row < len(self._study):
            raise InputError("There is no such row. Reload the page.")
        return self._study.index[[row]]

    def _shown(self, row: int) -> dict[str, Any]:
        study = self._study
        return {"id": row, "texts": self.task.texts(study.data, study.positions[row])}

    def _described(self, entry: Entry) -> str:
        return "skipped" if entry.kind == "skip" else self.task.name_of(entry.label)

    def _agreement(self, history: History) -> dict[str, Any] | None:
        if not any(len(by_coder) > 1 for by_coder in history.answers.values()):
            return None
        agreement = self.labeling.agreement()
        disputed, first = self._study.rows_named(agreement.disagreements.index).tolist(), None
        if disputed:
            answers = history.answers[disputed[0]].values()
            said = [[one.coder, self._described(one), one.note] for one in answers]
            first = self._shown(disputed[0]) | {"said": said}
        alpha = None if math.isnan(agreement.alpha) else agreement.alpha
        return {"alpha": alpha, "rows": agreement.rows, "disputed": len(disputed), "first": first}


def _last_answer(coder: str, history: History) -> Entry | None:
    current = (
        entry
        for entry in reversed(history.entries)
        if history.answers.get(entry.row, {}).get(coder) is entry
    )
    return next(current, None)
