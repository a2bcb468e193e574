"""What has happened in a labeling so far, and the labels and chances that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from dippi_llm.inference.arrays import Array

Kind = Literal["label", "skip", "undo", "settle"]


class Entry(NamedTuple):
    """One act of a coder. `row` is a position among the study's rows. A skip's note is why."""

    row: int
    coder: str
    kind: Kind
    label: Any
    note: str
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
    def of(cls, rows: Array, twice: Array, chances: Array) -> "Round":
        levels, grades = np.unique(chances, return_inverse=True)
        return cls(rows, twice, levels, grades.astype(np.min_scalar_type(len(levels) - 1)))

    @property
    def chances(self) -> Array:
        return self.levels[self.grades]


@dataclass(frozen=True)
class History:
    """A snapshot, which later draws and labels leave as it is."""

    size: int
    rounds: Sequence[Round]
    entries: Sequence[Entry]

    @cached_property
    def answers(self) -> dict[int, dict[str, Entry]]:
        """For each row, each coder's last label or skip, with the first coder first."""
        answers: dict[int, dict[str, Entry]] = {}
        for entry in self.entries:
            if entry.kind == "undo":
                answers.get(entry.row, {}).pop(entry.coder, None)
            elif entry.kind != "settle":
                answers.setdefault(entry.row, {})[entry.coder] = entry
        return {row: by_coder for row, by_coder in answers.items() if by_coder}

    @cached_property
    def settled(self) -> dict[int, Entry]:
        return {entry.row: entry for entry in self.entries if entry.kind == "settle"}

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

    def pending(self, coder: str | None = None) -> list[int]:
        """The rows that nobody has answered; for a `coder`, also those that want a second."""
        rows = []
        for one in self.rounds:
            for row, twice in zip(one.rows.tolist(), one.twice.tolist(), strict=True):
                answered = self.answers.get(row, ())
                wants_this_coder = twice and coder is not None and coder not in answered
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
    def chances(self) -> tuple[Array, Array]:
        """Each row's chance of having been drawn by now, and of having been answered.

        A round's rows come in random order, so one that is half done gave half its chances.
        """
        undrawn, answered = np.ones(self.size), np.zeros(self.size)
        for one, done in zip(self.rounds, self._done, strict=True):
            now = undrawn * one.chances
            undrawn -= now
            answered += done.mean() * now
        return 1 - undrawn, np.minimum(answered, 1)
