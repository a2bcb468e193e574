"""What follows from a labeling's history at one moment. Each fit is made at most once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.conventions import PROBABILITY, STAGE
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, describe_rows, either, note, recorded_warnings, warn
from dippi_llm.inference import Result
from dippi_llm.inference.api import estimate
from dippi_llm.inference.result import LabelingFacts
from dippi_llm.inference.revisions import FEWEST_TO_LEARN
from dippi_llm.labeling.agreement import Agreement, krippendorff_alpha
from dippi_llm.labeling.entries import EARLIER
from dippi_llm.labeling.export import answer_columns, users_columns
from dippi_llm.labeling.forecast import Forecast, forecast
from dippi_llm.labeling.frame import SamplingFrame
from dippi_llm.labeling.history import Entry, History, label_of
from dippi_llm.labeling.mistakes import describe_stages, worst
from dippi_llm.labeling.priority import Priority, Refit, initial_priority
from dippi_llm.study.columns import one_label_a_row
from dippi_llm.study.design import ONLY_KNOWN_ROWS
from dippi_llm.study.prepare import PreparedStudy
from dippi_llm.study.stages import Stages
from dippi_llm.study.study import complete

# From this many labels on, a study that cannot be fitted may never be.
_SHOULD_FIT = 50
_BY_Q_ALONE = "Rows are drawn by Q alone until the labels can be fitted."
# The share of the answers from which passed-over rows are worth a warning.
_MANY = 0.05
_FEWEST_IN_A_WAVE = 10
_NO_CHANCE = 1e-12


class State:
    """`orders` has each variable's classes, if they came with an order."""

    def __init__(
        self,
        frame: SamplingFrame,
        initial: Priority,
        history: History,
        orders: Mapping[str, Any],
        by_name: bool,
    ) -> None:
        self._frame, self._study, self._initial = frame, frame.study, initial
        self.history, self._orders, self._by_name = history, orders, by_name
        self._ties: list[str] = []

    @property
    def open_rows(self) -> Array:
        mask = ~self._frame.withheld
        mask[list(self.history.round_of)] = False
        return mask

    @property
    def drawn_so_far(self) -> Array:
        """The probabilities that the next round is to make up for.

        A stage stands on its own labels, so of earlier stages only each wave's share counts.
        """
        history, waves = self.history, self.history.waves
        drawn = history.probabilities_in(slice(history.stage_starts[-1], None))[0]
        if not waves.any():
            return drawn
        size, earlier = self.priority.size, history.probabilities[0] - drawn
        drawn += size * (np.bincount(waves, earlier) / np.bincount(waves, size))[waves]
        return np.minimum(drawn, 1)

    @cached_property
    def priority(self) -> Priority:
        count = len(self.history.labels)
        if not count or not self.history.probabilities[1].any(where=~self._frame.known):
            return self._initial
        try:
            refit = Refit.of(*self._labeled())
        except InputError as error:
            if count >= _SHOULD_FIT and not self._waves_without_labels():
                warn(f"{_BY_Q_ALONE} {error}")
            else:
                note(_BY_Q_ALONE)
            return self._initial
        try:
            return self._with_revised_q(refit.priority(self._frame.term))
        except InputError as error:
            warn(f"Rows are drawn for all terms, since the one aimed at is not among them. {error}")
            return refit.priority(None)

    def _with_revised_q(self, learned: Priority) -> Priority:
        """The learner has yet to meet a new Q, which guides the draw as far as it differs."""
        frame, last = self._frame, len(self.history.stage_starts) - 1
        since = sum(stage == last for stage in self._stages_of_answers.values())
        if not self._is_revised or since >= FEWEST_TO_LEARN:
            return learned
        ones = np.ones(len(self._study))
        before, after = (
            initial_priority(qs, ones, with_distance=True).size[self.open_rows]
            for qs in frame.stage_qs[-2:]
        )
        if len(after) < 2 or not np.ptp(after):
            return learned
        share = 1 - (np.corrcoef(before, after)[0, 1] ** 2 if np.ptp(before) else 0)
        own, size, rows = self._initial, learned.size.copy(), self.open_rows
        scaled = own.size[rows] * size[rows].sum() / own.size[rows].sum()
        size[rows] += share * (scaled - size[rows])
        return replace(learned, size=size, key=own.key if share > 0.5 else learned.key)

    def result(self) -> Result:
        result = self._analysis
        for caution in result.warnings:
            warn(caution)
        return result

    def facts(self, stops: Sequence[Any], whole_clusters: bool) -> LabelingFacts:
        history = self.history
        answers = [one for by_coder in history.answers.values() for one in by_coder.values()]
        coders, earlier = {one.coder for one in answers}, [o for o in answers if o.coder == EARLIER]
        drawn = history.rounds[bool(earlier) : history.rounds_begun]
        names = self._study.annotated if len(coders) > 1 else ()
        return LabelingFacts(
            earlier=sum(one.kind == "label" for one in earlier),
            design_of_earlier=self._study.spec.design_arguments,
            rounds=history.rounds_begun - bool(earlier),
            has_equal_chances=all(np.count_nonzero(one.levels) == 1 for one in drawn),
            whole_clusters=whole_clusters,
            added_rows=int(np.count_nonzero(history.waves)),
            coders=0 if "" in coders else len(coders - {EARLIER}),
            agreements={name: one for name in names if (one := self.agreement(name)).rows},
            settled=len(history.settled),
            labels=len(history.labels),
            stops=stops,
        )

    def forecast(self, width: float | None) -> Forecast:
        return replace(forecast(self._analysis, self.priority, self._frame.term, width), goal=width)

    def mistakes(self, count: int) -> pd.DataFrame:
        if not self._frame.qs:
            raise InputError("The LLM has made no mistakes yet: it has not been asked.")
        self._need_labels()
        # Without a Q, since every label can show a mistake, whichever it may correct.
        with recorded_warnings(hold_back=True):
            return worst(complete(self._labeled()[0], {}, []), self._frame.qs, count)

    def agreement(self, name: str) -> Agreement:
        history, study = self.history, self._study
        by_row = [
            [entry for entry in by_coder.values() if entry.kind == "label"]
            for row, by_coder in history.answers.items()
            if row not in history.copies
        ]
        by_row = [entries for entries in by_row if len(entries) > 1]
        flat, rows = [one for row in by_row for one in row], [row[0].row for row in by_row]
        labels = self._read(flat)[name]
        units = np.repeat(np.arange(len(rows)), [len(entries) for entries in by_row]).astype(int)
        is_quantity = labels.dtype.kind in "iuf" and study.variables[name].is_quantity
        level = "interval" if is_quantity else "nominal"
        weights = study.design.row_weights[rows] / history.probabilities[1][rows]
        weighted, plain = (
            krippendorff_alpha(units, labels, w, level) for w in (weights, np.ones(len(rows)))
        )
        table = pd.DataFrame({"coder": [one.coder for one in flat], "label": labels.to_numpy()})
        table = table.set_axis(labels.index).pivot(columns="coder", values="label")
        table = table[(table.nunique(axis=1) > 1) & ~table.index.isin(history.settled)]
        table = table.set_axis(study.index[table.index.astype(int)])
        return Agreement(weighted, plain, level, len(rows), table)

    def to_frame(self) -> pd.DataFrame:
        study, history = self._study, self.history
        probability, last, stage = history.probabilities[1], len(history.stage_starts) - 1, {}
        if self._is_revised:
            # Those of the last stage, so that the table is valid with the latest Q.
            probability = history.probabilities_in_stage(last)
            probability[[row for row, own in self._stages_of_answers.items() if own < last]] = 1
            stage[STAGE] = study.spread(pd.Series(history.stage_of) + 1).astype("Int64")
        return users_columns(study).assign(
            **{name: study.spread(labels) for name, labels in self.labels.items()},
            **{PROBABILITY: study.spread(pd.Series(probability))},
            **answer_columns(study, history),
            **stage,
        )

    @cached_property
    def labels(self) -> pd.DataFrame:
        history, join = self.history, next(iter(self._study.joins), None)
        if join is None or join.kind == "codes":
            return self._read(history.labels.values())
        unsettled = history.labels.keys() - history.settled.keys()
        entries = [one for row in unsettled for one in history.answers[row].values()]
        entries = [*history.settled.values(), *(one for one in entries if one.kind == "label")]
        with recorded_warnings(hold_back=True) as self._ties:
            labels = one_label_a_row(join.kind, self._read(entries)[join.name], self._study.index)
        return labels.to_frame(join.name)

    def _read(self, entries: Iterable[Entry]) -> pd.DataFrame:
        entries, columns = list(entries), {}
        for name, variable in self._study.variables.items():
            cells = [label_of(name, one.label) for one in entries]
            labels = pd.Series(cells, dtype=None if cells else float)
            columns[name] = variable.pooled(labels, self._orders[name])
        return pd.DataFrame(columns).set_axis(pd.Index([one.row for one in entries], dtype=int))

    @cached_property
    def _stages_of_answers(self) -> dict[int, int]:
        history = self.history
        return {row: history.stage_of[row] for row in history.labels | history.skipped}

    @property
    def _is_revised(self) -> bool:
        """Whether the present Q may have seen some of the answers."""
        last = len(self.history.stage_starts) - 1
        return min(self._stages_of_answers.values(), default=last) < last

    def _labeled(
        self, skipped: Sequence[int] = ()
    ) -> tuple[PreparedStudy, Mapping[str, Distributions]]:
        """The study with its labels, and its first Qs. A stage without answers has no part."""
        history, qs, stages = self.history, self._frame.stage_qs, None
        rows, own = np.array([*self._stages_of_answers.items()]).T
        served, places = np.unique(own, return_inverse=True)
        # Rows that were just added have had no chance, yet the learner can say which to draw.
        probability = np.maximum(history.probabilities[1], _NO_CHANCE)
        if len(served) > 1:
            of_rows = np.full(history.size, len(served) - 1)
            of_rows[rows] = places
            stages = Stages(
                [qs[stage] for stage in served[1:]],
                np.array([history.probabilities_in_stage(stage) for stage in served]),
                of_rows,
                history.waves,
                np.ones(len(served)),
            )
            probability[rows] = np.minimum(1 / stages.stands_for(rows), 1)
        labeled = self._study.with_labels(self.labels, probability, skipped, stages)
        return labeled, qs[served[0]]

    def _waves_without_labels(self) -> list[int]:
        """Those with neither ten answers, nor half as many as their share of the rows."""
        history, waves = self.history, self.history.waves
        sizes = np.bincount(waves)
        counts = np.bincount(waves[[*self._stages_of_answers]], minlength=len(sizes))
        needed = np.minimum(_FEWEST_IN_A_WAVE, counts.sum() * sizes // (2 * history.size))
        had_no_chance = np.bincount(waves, history.probabilities[1] == 0) > 0
        return np.flatnonzero((counts < needed) | had_no_chance).tolist() if waves.any() else []

    def _need_labels(self) -> None:
        if not self.history.labels:
            raise InputError(f"There are no labels yet. {_how_to_label()}")

    @cached_property
    def _analysis(self) -> Result:
        history, study = self.history, self._study
        self._need_labels()
        if not history.probabilities[1].any(where=~self._frame.known):
            raise InputError(ONLY_KNOWN_ROWS)
        if waves := self._waves_without_labels():
            rows = describe_rows(study.index[np.isin(history.waves, waves)])
            raise InputError(
                f"Rows were added, and {rows} have too few labels of their own to show how the "
                f"LLM errs there. {_how_to_label()} The next draws favour those rows."
            )
        labeled, qs = self._labeled([*history.skipped])
        with recorded_warnings(hold_back=True):
            result = estimate(labeled, qs, by_name=self._by_name or len(qs) > 1)
            if self._is_revised:
                said = describe_stages(result._fitted.study, self._frame.stage_qs, history.stage_of)
                result = replace(result, revisions=said)
        design = {name: value for name, value in result.design.items() if name != PROBABILITY}
        return replace(
            result,
            design=design | {"rounds": str(history.rounds_begun)},
            warnings=(*result.warnings, *self._ties, *self._cautions()),
        )

    def _cautions(self) -> list[str]:
        history, cautions = self.history, []
        if len(rows := history.passed_over()) > _MANY * len(history.labels):
            cautions.append(
                f"Later rows were labeled while {describe_rows(self._study.index[rows])} were "
                "not. That is sound if it was by chance. If coders passed over hard texts, the "
                "estimates are biased: label those, or skip them with a reason."
            )
        return cautions


def _how_to_label() -> str:
    return either("draw() some rows, and record() their labels.", "Label some texts.")
