"""A labeling's draws and its coders' acts, and the labels and chances that follow from them."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from dippi_llm.arrays import Array

Kind = Literal["label", "skip", "undo", "settle", "note", "copy"]


class Entry(NamedTuple):
    """One act of a coder. `row` is a position among the study's rows. A skip's note is why.

    An undo's `label` is the number of the entry that it takes back, from 1. With none it removes
    the coder's answer. A copy's `label` is the row with the same text, whose answers it shares.
    """

    row: int
    coder: str
    kind: Kind
    label: Any
    note: str
    time: str


def label_of(variable: str, label: Any) -> Any:
    """With several annotated variables, an entry's label is a dict of them."""
    return label[variable] if isinstance(label, dict) else label


class Change(NamedTuple):
    """After so many `rounds`, the study went on with another Q, or with more rows, or both."""

    rounds: int
    # Whether the new Q may have seen the labels so far, so that a new stage begins.
    is_revision: bool
    # How many rows the study had before, and after.
    before: int
    size: int
    identity: dict[str, Any]
    asked: Any
    time: str


@dataclass(frozen=True)
class Round:
    """Its rows in the order for labeling, and each row's chance as `levels[grades]`."""

    rows: Array
    # For each of `rows`, whether it goes to a second coder.
    twice: Array
    levels: Array
    grades: Array

    @classmethod
    def of(cls, rows: Array, twice: Array, probabilities: Array) -> "Round":
        levels, grades = np.unique(probabilities, return_inverse=True)
        return cls(rows, twice, levels, grades.astype(np.min_scalar_type(len(levels) - 1)))

    @property
    def probabilities(self) -> Array:
        return self.levels[self.grades]


@dataclass(frozen=True)
class History:
    """A snapshot, which later draws and labels leave as it is."""

    size: int
    rounds: Sequence[Round]
    entries: Sequence[Entry]
    changes: Sequence[Change] = ()

    @cached_property
    def standing(self) -> dict[int, Entry]:
        """By their numbers, the entries that were not taken back."""
        standing: dict[int, Entry] = {}
        for number, entry in enumerate(self.entries, start=1):
            if entry.kind == "undo" and entry.label is not None:
                standing.pop(entry.label, None)
            else:
                standing[number] = entry
        return standing

    @cached_property
    def copies(self) -> dict[int, int]:
        """For each row that was not asked because its text had been, the row that was."""
        last = {entry.row: entry for entry in self.standing.values()}
        return {row: entry.label for row, entry in last.items() if entry.kind == "copy"}

    @cached_property
    def answers(self) -> dict[int, dict[str, Entry]]:
        """For each row, each coder's last label or skip, with the first coder first."""
        answers: dict[int, dict[str, Entry]] = {}
        for entry in self.standing.values():
            if entry.kind == "undo":
                answers.get(entry.row, {}).pop(entry.coder, None)
            elif entry.kind in ("label", "skip"):
                answers.setdefault(entry.row, {})[entry.coder] = entry
        for row, asked in self.copies.items():
            answers[row] = {c: one._replace(row=row) for c, one in answers.get(asked, {}).items()}
        return {row: by_coder for row, by_coder in answers.items() if by_coder}

    @cached_property
    def settled(self) -> dict[int, Entry]:
        own = {entry.row: entry for entry in self.standing.values() if entry.kind == "settle"}
        shared = {row: own[asked] for row, asked in self.copies.items() if asked in own}
        return own | {row: entry._replace(row=row) for row, entry in shared.items()}

    @cached_property
    def notes(self) -> dict[tuple[int, str], str]:
        """Each coder's last note on a row, written alone or with a label."""
        written = (one for one in self.standing.values() if one.kind in ("label", "note"))
        last = {(entry.row, entry.coder): entry.note for entry in written}
        return {key: note for key, note in last.items() if note}

    @cached_property
    def labels(self) -> dict[int, Entry]:
        """The label that counts: the settled one, or else the first coder's."""
        firsts = {
            row: entry
            for row, by_coder in self.answers.items()
            for entry in reversed(by_coder.values())
            if entry.kind == "label"
        }
        return dict(sorted((firsts | self.settled).items()))

    @cached_property
    def skipped(self) -> dict[int, Entry]:
        """The rows that coders looked at and none labeled."""
        rows = sorted(self.answers.keys() - self.labels.keys())
        return {row: next(iter(self.answers[row].values())) for row in rows}

    @cached_property
    def round_of(self) -> dict[int, int]:
        """For each drawn row, its round's number, from 1."""
        return {
            row: number
            for number, one in enumerate(self.rounds, start=1)
            for row in one.rows.tolist()
        }

    @property
    def rounds_begun(self) -> int:
        return sum(bool(done.any()) for done in self._done)

    @property
    def second_opinions_to_come(self) -> int:
        twice = {row for one in self.rounds for row in one.rows[one.twice].tolist()}
        wanted = twice - self.copies.keys() - self.settled.keys()
        return sum(len(self.answers.get(row, ())) == 1 for row in wanted)

    def pending(self, coder: str | None = None) -> list[int]:
        """The rows that nobody has answered; for a `coder`, also those that want a second."""
        rows = []
        for one in self.rounds:
            for row, twice in zip(one.rows.tolist(), one.twice.tolist(), strict=True):
                answered = self.answers.get(row, ())
                wants_two = twice and row not in self.copies
                wants_this_coder = wants_two and coder is not None and coder not in answered
                if len(answered) < 1 + wants_this_coder and row not in self.settled:
                    rows.append(row)
        return rows

    def passed_over(self) -> list[int]:
        """Unanswered rows that stand before an answered one in their round."""
        rows: list[int] = []
        for one, done in zip(self.rounds, self._done, strict=True):
            last = np.flatnonzero(done).max(initial=0)
            rows += one.rows[:last][~done[:last]].tolist()
        return rows

    @cached_property
    def _done(self) -> list[Array]:
        done = self.answers.keys() | self.settled.keys()
        return [np.array([row in done for row in one.rows.tolist()]) for one in self.rounds]

    @cached_property
    def probabilities(self) -> tuple[Array, Array]:
        """Each row's chance of having been drawn by now, and of having been answered."""
        return self.probabilities_in(slice(None))

    def probabilities_in(self, rounds: slice) -> tuple[Array, Array]:
        """As if these `rounds` were all. A row that joined after a round had no chance in it.

        A round's rows come in random order, so one that is half done gave half its chances.
        """
        undrawn, answered = np.ones(self.size), np.zeros(self.size)
        for one, done in zip(self.rounds[rounds], self._done[rounds], strict=True):
            now = undrawn * np.pad(one.probabilities, (0, self.size - len(one.grades)))
            undrawn -= now
            answered += done.mean() * now
        return 1 - undrawn, np.minimum(answered, 1)

    @cached_property
    def stage_starts(self) -> list[int]:
        """How many rounds came before each stage."""
        return [0, *(one.rounds for one in self.changes if one.is_revision)]

    @cached_property
    def stage_of(self) -> dict[int, int]:
        """For each drawn row, the stage of its round, from 0."""
        return {row: bisect(self.stage_starts, n - 1) - 1 for row, n in self.round_of.items()}

    def probabilities_in_stage(self, stage: int) -> Array:
        """Each row's chance of being answered in a stage, given that it was in none before."""
        start, end = [*self.stage_starts, None][stage : stage + 2]
        drawn, answered = self.probabilities_in(slice(start))
        is_open = np.divide(1 - drawn, 1 - answered, np.ones(self.size), where=answered < 1)
        return np.minimum(is_open, 1) * self.probabilities_in(slice(start, end))[1]

    @cached_property
    def waves(self) -> Array:
        """For each row, how many times rows had been added when it joined."""
        ends = [one.before for one in self.changes if one.before < one.size]
        return np.searchsorted(ends, np.arange(self.size), side="right")


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")
