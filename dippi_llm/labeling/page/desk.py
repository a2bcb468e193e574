"""Which row each coder sees next, and what their answers do."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from dippi_llm.errors import InputError
from dippi_llm.labeling.labeling import history_of, setting_of
from dippi_llm.labeling.page.assignment import Assignment
from dippi_llm.labeling.page.supply import Supply
from dippi_llm.labeling.record import Entry, History

# After this long, a row on someone's screen may go to another coder.
_HELD_SECONDS = 600


class Desk:
    """The first of the `coders` leads: only they can finish, settle, and see the estimates."""

    def __init__(self, supply: Supply, assignment: Assignment, coders: Sequence[str]) -> None:
        self.supply, self.assignment, self.coders = supply, assignment, coders
        self.labeling, self._setting = supply.labeling, setting_of(supply.labeling)
        if len(self._setting.names) > 1:
            raise InputError(
                "The page takes one label for each text. For several annotated variables, label "
                "in spreadsheets with dippi select --record."
            )
        if (join := self._setting.join) and join.kind == "codes" and not assignment.takes_several:
            self.assignment = replace(assignment.offering(join.parts), takes_several=True)
        (variable,) = self._setting.variables.values()
        variable.check_choices([one.value for one in self.assignment.choices])
        self._held: dict[str, tuple[int, float]] = {}

    def view(self, coder: str) -> dict[str, Any]:
        """All that the page shows. With neither a `row` nor an `ending`, rows are on their way."""
        history = history_of(self.labeling)
        ending, last = self.supply.ending(history), _last_answer(coder, history)
        row = self._next_row(coder, history, ending)
        view = {
            "coder": coder,
            "leads": self._leads(coder),
            "progress": self.supply.progress(history),
            "last": last and self._described(last),
            "row": None if row is None else self._shown(row),
            "ending": ending,
            "problem": self.supply.problem,
        }
        if ending and row is None and self._leads(coder):
            view["agreement"] = self._agreement(history)
        return view

    def act(self, coder: str, action: str, given: Mapping[str, Any]) -> None:
        """What this returns from is on the disk."""
        labeling, note = self.labeling, given.get("note", "")
        if action in ("finish", "settle") and not self._leads(coder):
            raise InputError(f"Only {self.coders[0]} can do that.")
        if action == "finish":
            return self.supply.end_by_hand()
        if action == "undo":
            if (last := _last_answer(coder, history_of(labeling))) is None:
                raise InputError("You have no label to undo.")
            labeling.undo(self._named(last.row), coder=coder)
            self._held[coder] = last.row, time.monotonic()
        elif action == "skip":
            labeling.skip(self._named(given.get("row")), note, coder=coder)
        else:
            label = self.assignment.label_for(given.get("answer"))
            keep = labeling.settle if action == "settle" else labeling.record
            keep(pd.Series([label], self._named(given.get("row"))), coder=coder, note=note)
        return self.supply.answered()

    def may_see_results(self, coder: str) -> bool:
        return self._leads(coder) and self.supply.ending(history_of(self.labeling)) is not None

    def _leads(self, coder: str) -> bool:
        return coder == self.coders[0]

    def _next_row(self, coder: str, history: History, ending: str | None) -> int | None:
        rows, now = history.pending(coder), time.monotonic()
        own = self._held.pop(coder, (None, 0))[0]
        if ending:
            # Second opinions are still wanted, and so is a row whose label was just undone.
            undone = [entry.row for entry in history.entries[-1:] if entry.kind == "undo"]
            rows = [row for row in rows if row in history.answers or row in undone]
            rows = [row for row in rows if ending != "stopped" or row in undone]
        taken = {row for row, since in self._held.values() if now - since < _HELD_SECONDS}
        # With nothing more to come, a row that someone left on their screen must not hold all up.
        free = [row for row in rows if row not in taken] or rows * self.supply.is_spent(history)
        row = own if own in rows else next(iter(free), None)
        if row is not None:
            self._held[coder] = row, now
        return row

    def _named(self, row: Any) -> pd.Index:
        if type(row) is not int or not 0 <= row < len(self._setting):
            raise InputError("There is no such row. Reload the page.")
        return self._setting.index[[row]]

    def _shown(self, row: int) -> dict[str, Any]:
        setting = self._setting
        return {"id": row, "texts": self.assignment.texts(setting.original, setting.positions[row])}

    def _described(self, entry: Entry) -> str:
        return "skipped" if entry.kind == "skip" else self.assignment.name_of(entry.label)

    def _agreement(self, history: History) -> dict[str, Any] | None:
        if not any(len(by_coder) > 1 for by_coder in history.answers.values()):
            return None
        agreement = self.labeling.agreement()
        disputed, first = self._setting.rows_named(agreement.disagreements.index).tolist(), None
        if disputed:
            answers = history.answers[disputed[0]].values()
            said = [[one.coder, self._described(one), one.note] for one in answers]
            first = self._shown(disputed[0]) | {"said": said}
        alpha = None if math.isnan(agreement.alpha) else agreement.alpha
        return {"alpha": alpha, "rows": agreement.rows, "disputed": len(disputed), "first": first}


def _last_answer(coder: str, history: History) -> Entry | None:
    standing = (
        entry
        for entry in reversed(history.entries)
        if history.answers.get(entry.row, {}).get(coder) is entry
    )
    return next(standing, None)
