"""`Labeling`: draw rows, record their labels, learn from them, and draw again."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Unpack

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.distributions import AnswerFormat, Distributions
from dippi_llm.errors import InputError, checks_keywords, encodable, listing, option
from dippi_llm.inference import Result, infer
from dippi_llm.labeling import changes, entries
from dippi_llm.labeling.agreement import Agreement
from dippi_llm.labeling.corrections import mention_corrections
from dippi_llm.labeling.forecast import Forecast
from dippi_llm.labeling.frame import SamplingFrame
from dippi_llm.labeling.history import History, Kind, Round
from dippi_llm.labeling.priority import initial_priority
from dippi_llm.labeling.record import LabelRecord, save_answers
from dippi_llm.labeling.sampling import draw_round
from dippi_llm.labeling.state import State
from dippi_llm.study.prepare import PreparedStudy, named_qs, prepare, prepare_with
from dippi_llm.study.spec import Spec, StudyOptions, lists_keywords_of
from dippi_llm.study.study import check_estimable

_STOPS = "stops"


class LabelingOptions(StudyOptions, total=False):
    method: str
    alpha: float
    alternative: str
    label_probability: str | None
    text: str | None
    tuned_on: Any


class Labeling:
    """Collects human labels in rounds, each drawn where the labels so far say it helps most.

    It keeps every row's chance of being drawn, so `result()` is valid at any time.

    Args:
        formula, data, q: As in `infer`. The label's column need not exist. Labels that it holds
            count as a first round, drawn as `label_probability=` or `label_strata=` says.
        path: A file that keeps every draw and label. Give it again to go on.
        term: The coefficient or contrast to aim at, or a list. By default all slopes or shares.
        seed: For the draws.
        overlap: The share of rows that go to a second coder.
        whole_clusters: Draw whole `clusters=`, in place of single rows.
        options: The other keywords are `infer`'s.
    """

    @checks_keywords(InputError)
    @lists_keywords_of(infer)
    def __init__(
        self,
        formula: str,
        data: Any,
        q: Distributions | Mapping[str, Distributions],
        path: str | os.PathLike[str] | None = None,
        term: Any = None,
        seed: int = 0,
        *,
        overlap: float = 0.0,
        whole_clusters: bool = False,
        **options: Unpack[LabelingOptions],
    ) -> None:
        spec = _spec_for_rounds(formula, overlap, whole_clusters, seed=seed, **options)
        study, qs = prepare_with(spec, data, named_qs(q), drawing=True)
        self._begin(spec, study, qs, path, term, overlap, whole_clusters)
        self._by_name = isinstance(q, Mapping)
        if path is not None:
            mention_corrections(study, self._state())

    def _begin(
        self,
        spec: Spec,
        study: PreparedStudy,
        qs: Mapping[str, Distributions],
        path: str | os.PathLike[str] | None,
        term: Any,
        overlap: float,
        whole_clusters: bool,
    ) -> None:
        self._overlap, self._whole_clusters = overlap, whole_clusters
        frame = _frame_for_rounds(study, study.on_rows(qs), term)
        self._record: LabelRecord = entries.open_record(path, frame, qs)
        self._use(spec, frame, qs)

    def _use(self, spec: Spec, frame: SamplingFrame, qs: Mapping[str, Distributions]) -> None:
        """`spec` is as the user gave it, and `qs` cover the table."""
        study = frame.study
        frame = replace(frame, earlier_qs=changes.earlier_qs(self._record, study))
        initial = initial_priority(frame.qs, _leverage(frame), with_distance=True)
        self._spec, self._study, self._qs = spec, study, qs
        self._frame, self._initial = frame, initial
        self._clusters: Array | None = study.design.clusters if self._whole_clusters else None
        self._changes = len(self._record.changes())
        self._last: State | None = None

    def draw(self, count: int) -> pd.Index:
        """The index of `count` new rows to label, or of all rows of that many clusters.

        Label them in this order. Rows drawn earlier stay `pending`, and are not drawn again.
        """
        while True:
            state, clusters = self._state(), self._clusters
            history, left = state.history, self._left(state)
            if not isinstance(count, Integral) or not 1 <= count <= left:
                raise InputError(_cannot_draw(count, left, len(history.pending()), clusters))
            number = len(history.rounds) + 1
            rng = np.random.default_rng([self._study.spec.seed, number])
            drawn = draw_round(
                state.priority, state.drawn_so_far, state.open_rows, int(count), rng, clusters
            )
            # Evenly spaced, so that each round has its share of them to within one row.
            marks = np.floor(rng.random() + self._overlap * np.arange(len(drawn.rows) + 1))
            one = Round.of(drawn.rows, np.diff(marks) > 0, drawn.probabilities)
            with self._record.transaction():
                if self._history().changes == history.changes and self._record.add_round(
                    number, one
                ):
                    return self._study.index[drawn.rows]

    def pending(self, coder: str | None = None) -> pd.Index:
        """The drawn rows that nobody has answered; for a `coder`, also those that want a second."""
        return self._study.index[self._history().pending(coder)]

    def record(self, labels: Any, *, coder: str = "", note: str = "") -> None:
        """Keep labels for drawn rows: a Series on those rows, or a mapping from them.

        A gap leaves its row pending. A coder's second label for a row corrects the first. Several
        annotated variables come as a DataFrame, and so may the columns that the formula joins.
        """
        with self._record.transaction():
            for name, own in entries.by_coder(self._study, labels, coder).items():
                self._add("label", own, name, note)

    def skip(self, rows: Any, reason: str, *, coder: str = "") -> None:
        """Mark drawn rows that cannot be labeled. The estimates leave out all of their kind."""
        if not isinstance(reason, str) or not reason.strip():
            raise InputError("Give the reason for the skip, such as 'not in English'.")
        self._add("skip", rows, coder, reason)

    def undo(self, rows: Any, *, coder: str = "") -> None:
        """Take back a coder's labels or skips, so that the rows are pending again."""
        self._add("undo", rows, coder, "")

    def settle(self, labels: Any, *, coder: str = "", note: str = "") -> None:
        """Give rows the labels that count, whatever their coders said."""
        self._add("settle", labels, coder, note)

    def result(self) -> Result:
        """The estimates from the labels so far."""
        if not self._frame.qs:
            raise InputError(
                "There is no estimate yet: the LLM is asked once its examples are labeled. The "
                "same command goes on with them."
            )
        state, stops = self._state(), self._record.setting(_STOPS) or []
        return replace(state.result(), _labeling=state.facts(stops, self._whole_clusters))

    def forecast(self, width: float | None = None) -> Forecast:
        """The interval's present width, and how many more labels would bring it to `width`.

        Stopping at a width keeps the intervals valid. Stopping once p < 0.05 does not.
        """
        if width is not None and not (isinstance(width, Real) and 0 < width < np.inf):
            raise InputError(f"width must be a number above zero; got {width!r}.")
        return self._state().forecast(width)

    def mistakes(self, n: int = 20) -> pd.DataFrame:
        """The `n` labeled rows on which the LLM was furthest off, the worst first.

        The columns are the texts, `label`, the answer `llm`, how far off it was as `miss`, and
        its `reason` where replies were kept. With several Qs, `q` names the one that missed.
        """
        if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
            raise InputError(f"n is how many rows to show, such as 20; got {n!r}.")
        return self._state().mistakes(int(n))

    def revise(self, q: Distributions | Mapping[str, Distributions]) -> None:
        """Go on with another prompt's or model's Q, for every row. It may have seen every label.

        The labels so far still count: they correct the Q that they were drawn with, and later
        labels correct the new one. Open the record with the new Q from now on.
        """
        self._go_on(self._spec, self._study.data, named_qs(q))
        self._by_name = isinstance(q, Mapping)

    def extend(self, rows: Any, q: Distributions | Mapping[str, Distributions]) -> None:
        """Add further `rows` with their Q, such as a new wave or a new system's outputs.

        The next draws favour them, and there is no result until they have labels of their own.
        Open the record with the longer table and Q from now on, the new rows last.
        """
        self._go_on(*changes.extended(self._spec, self._study.data, self._qs, rows, q))

    def agreement(self, variable: str | None = None) -> Agreement:
        """Krippendorff's alpha on the rows with several coders, and what they disagree on."""
        names = self._study.annotated
        if variable not in names and (variable is not None or len(names) > 1):
            raise InputError(f"Name the variable to compare coders on: one of {listing(names)}.")
        return self._state().agreement(variable or names[0])

    def to_frame(self) -> pd.DataFrame:
        """The table with its labels, `label_probability`, and who labeled what when."""
        return self._state().to_frame()

    def __repr__(self) -> str:
        history = self._record.history()
        return encodable(
            f"<Labeling of {listing(self._study.annotated)}: {len(history.labels):,} labeled, "
            f"{len(history.skipped):,} skipped, {len(history.pending()):,} pending; "
            f"rounds: {len(history.rounds):,}>"
        )

    def _add(self, kind: Kind, given: Any, coder: str, note: str) -> None:
        entries.add(kind, given, coder, note, self._study, self._record)

    def _go_on(self, spec: Spec, data: pd.DataFrame, qs: Mapping[str, Distributions]) -> None:
        study, qs = prepare_with(spec, data, qs, drawing=True)
        frame = _frame_for_rounds(study, study.on_rows(qs), self._frame.term)
        with self._record.transaction():
            self._history()
            self._record.setting("identity", entries.identity_of_study(self._study, self._qs))
            save_answers(self._record, None, self._qs)
            changes.add_change(self._record, study, qs)
            self._use(spec, frame, qs)

    def _history(self) -> History:
        history = self._record.history()
        if len(history.changes) != self._changes:
            raise InputError(
                "Another program has revised or extended this labeling. Its labels are saved. "
                "Open the record again, with the latest table and Q."
            )
        return history

    def _state(self) -> State:
        last, history = self._last, self._history()
        if last is None or last.history is not history:
            orders = entries.orders_in(self._record, self._study)
            self._last = last = State(self._frame, self._initial, history, orders, self._by_name)
        return last

    def _left(self, state: State) -> int:
        """How many rows, or clusters, can still be drawn."""
        if self._clusters is None:
            return int(state.open_rows.sum())
        return len(np.unique(self._clusters[state.open_rows]))


def labeling_without_q(
    formula: str,
    data: Any,
    formats: Mapping[str, AnswerFormat],
    path: os.PathLike[str] | None = None,
    term: Any = None,
    *,
    overlap: float = 0.0,
    whole_clusters: bool = False,
    **keywords: Any,
) -> Labeling:
    """It refuses what a `Labeling` would, and takes the labels that Q is to be made from."""
    spec = _spec_for_rounds(formula, overlap, whole_clusters, **keywords)
    labeling, study = object.__new__(Labeling), prepare(spec, data, formats, drawing=True)
    labeling._begin(spec, study, {}, path, term, overlap, whole_clusters)
    labeling._by_name = False
    return labeling


def study_for_rounds(
    formula: str,
    data: Any,
    formats: Mapping[str, AnswerFormat],
    term: Any = None,
    *,
    overlap: float = 0.0,
    whole_clusters: bool = False,
    **keywords: Any,
) -> PreparedStudy:
    """As a `Labeling` would prepare and check it, for a record that has yet to take it."""
    spec = _spec_for_rounds(formula, overlap, whole_clusters, **keywords)
    frame = _frame_for_rounds(prepare(spec, data, formats, drawing=True), {}, term)
    _leverage(frame)
    return frame.study


def set_aside(labeling: Labeling, count: int) -> None:
    """Draw `count` known rows with equal chances, or the whole clusters that hold as many.

    Later rounds are conditional on them, so they are recorded as certain.
    """
    state, clusters = labeling._state(), labeling._clusters
    number, rows = len(state.history.rounds) + 1, np.flatnonzero(state.open_rows)
    if 2 * count > len(rows):
        raise InputError(
            f"The table has too few rows for so many {option('examples')}. Show fewer."
        )
    units = rows if clusters is None else clusters[rows]
    turns = np.random.default_rng([labeling._study.spec.seed, number]).random(units.max() + 1)[
        units
    ]
    rows = rows[np.argsort(turns)][: np.sum(turns <= np.sort(turns)[count - 1])]
    certain = np.bincount(rows, minlength=len(labeling._study)).astype(float)
    labeling._record.add_round(number, Round.of(rows, np.zeros(len(rows), bool), certain))


def note_stop(labeling: Labeling, reason: str, goal: float | None) -> None:
    """Keep why no more labels are wanted, since a paper has to say so."""
    record = labeling._record
    kept, stop = record.setting(_STOPS) or [], [reason, goal, len(record.history().labels)]
    # A goal is met once, however often the command is run again.
    if not kept or (kept[-1][:2] != stop[:2] if goal else kept[-1] != stop):
        # A record that is read-only still gives its results.
        with suppress(InputError):
            record.replace_setting(_STOPS, [*kept, stop])


def state_of(labeling: Labeling) -> State:
    return labeling._state()


def labels_of(labeling: Labeling) -> pd.DataFrame:
    return labeling._state().labels


def _spec_for_rounds(formula: str, overlap: float, whole_clusters: bool, **keywords: Any) -> Spec:
    spec = Spec.of(formula, **keywords)
    if not isinstance(overlap, Real) or not 0 <= overlap <= 1:
        raise InputError(f"overlap is a share of the rows, from 0 to 1; got {overlap!r}.")
    if whole_clusters and spec.clusters is None:
        raise InputError(
            f"{option('whole_clusters', True)} needs the clusters' column as {option('clusters')}."
        )
    if not spec.honours_design:
        raise InputError(
            f"{option('method', spec.method)} cannot honour the unequal chances that rounds give. "
            "Leave it out."
        )
    return spec


def _frame_for_rounds(
    study: PreparedStudy, qs: Mapping[str, Distributions], term: Any
) -> SamplingFrame:
    if not study.spec.formula.outcome_variables:
        raise InputError("The formula needs a column on its left side, as in 'stars ~ 1'.")
    if not study.data.index.is_unique:
        raise InputError(
            "Rows are named by the data's index, and this one has repeats. Use "
            "data.reset_index(drop=True), and q.with_index(data.index)."
        )
    check_estimable(study)
    return SamplingFrame(study, qs, term)


def _leverage(frame: SamplingFrame) -> Array:
    """Half goes to all slopes, since nothing can be fitted until each has a few labels."""
    on_term, on_slopes = frame.leverage(frame.term), frame.leverage(None)
    if on_term is None or on_slopes is None:
        return frame.weights
    return frame.weights * np.hypot(on_term, on_slopes)


def _cannot_draw(count: Any, left: int, pending: int, clusters: Any) -> str:
    units = "rows" if clusters is None else "clusters"
    waiting = f" pending() lists the {pending:,} rows that wait for a label." if pending else ""
    if not left:
        return f"There are no {units} left to draw: all are labeled or drawn.{waiting}"
    return f"Draw from 1 to the {left:,} {units} that are left; got {count!r}.{waiting}"


def study_of(labeling: Labeling) -> PreparedStudy:
    return labeling._study


def qs_of(labeling: Labeling) -> dict[Any, Distributions]:
    """The latest, for the whole table."""
    return dict(labeling._qs)


def history_of(labeling: Labeling) -> History:
    return labeling._record.history()


def record_behind(labeling: Labeling) -> LabelRecord:
    return labeling._record


def left_to_draw(labeling: Labeling) -> int:
    """In rows, or in clusters if those are drawn whole."""
    return labeling._left(labeling._state())


def rows_per_unit(labeling: Labeling) -> float:
    """How many rows one unit of `draw`'s count brings, on average."""
    clusters = labeling._clusters
    return 1.0 if clusters is None else len(clusters) / (clusters.max() + 1)
