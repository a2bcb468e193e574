"""Who holds which row. Tasks are kept in the record, so they outlast a restart."""

import secrets
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple

from dippi_llm.errors import InputError
from dippi_llm.labeling.history import Entry, History, now
from dippi_llm.labeling.record import LabelRecord

# After this long a row may go to another coder as well, and sooner if no other row is to come.
# Its holder can still answer, and both answers are kept.
_ALONE_SECONDS, _ALONE_AT_THE_END_SECONDS = 600, 120

TaskKind = Literal["label", "correction", "dispute"]


class StaleError(InputError):
    """The request is about a task or an entry that has been dealt with."""


class Task(NamedTuple):
    """A second opinion is a "label" like any other, since its coder must not know."""

    id: str
    kind: TaskKind
    row: int
    since: float
    # The number of the entry that it was opened with, whose answer and note it shows.
    entry: int | None


class Tasks:
    """Each coder has a pile. They see the last, and those beneath wait for them."""

    def __init__(
        self, record: LabelRecord, coders: Sequence[str], text_of: Callable[[int], Hashable]
    ) -> None:
        self._record, self._coders, self._text_of = record, coders, text_of
        self._began = time.time()

    def of(self, coder: str) -> list[Task]:
        return [Task(*one) for one in self._record.setting(f"tasks of {coder}") or ()]

    def named(self, coder: str, name: Any) -> Task:
        for task in self.of(coder):
            if task.id == name:
                return task
        raise StaleError("You have dealt with that text already, perhaps in another tab.")

    def give(self, coder: str, kind: TaskKind, row: int, entry: int | None = None) -> None:
        others = [task for task in self.of(coder) if task.row != row]
        self._keep(coder, [*others, Task(secrets.token_hex(8), kind, row, time.time(), entry)])

    def close(self, coder: str, row: int | None = None) -> None:
        """With no `row`, all of them."""
        self._keep(coder, [task for task in self.of(coder) if row not in (None, task.row)])

    def give_next(self, coder: str, rows: Sequence[int], *, are_the_last: bool) -> None:
        """The first of `rows` whose text nobody holds or has answered in another row."""
        history = self._record.history()
        oldest = time.time() - (_ALONE_AT_THE_END_SECONDS if are_the_last else _ALONE_SECONDS)
        held = (task for one in self._coders for task in self.of(one) if task.kind == "label")
        taken = {self._text_of(task.row) for task in held if max(task.since, self._began) > oldest}
        asked = self._asked(history)
        for row in rows:
            text = self._text_of(row)
            if row in history.copies or text in taken:
                continue
            if row in history.answers or text not in asked:
                return self.give(coder, "label", row)
            # Not before its turn, or a half-done round would favour the texts that repeat.
            self._record.add_entries([Entry(row, "", "copy", asked[text], "", now())])
        return None

    def _asked(self, history: History) -> dict[Hashable, int]:
        rows = (row for row in reversed(history.answers) if row not in history.copies)
        return {self._text_of(row): row for row in rows}

    def _keep(self, coder: str, tasks: list[Task]) -> None:
        self._record.replace_setting(f"tasks of {coder}", tasks)
