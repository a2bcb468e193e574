"""What follows from a labeling's history at one moment. Each fit is made at most once."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.conventions import PROBABILITY
from dippi_llm.errors import InputError, describe_rows, either, note, recorded_warnings, warn
from dippi_llm.inference import Result
from dippi_llm.inference.api import estimate
from dippi_llm.labeling.agreement import Agreement, krippendorff_alpha
from dippi_llm.labeling.export import answer_columns, users_columns
from dippi_llm.labeling.forecast import Forecast, forecast
from dippi_llm.labeling.frame import SamplingFrame
from dippi_llm.labeling.mistakes import worst
from dippi_llm.labeling.priority import Priority
from dippi_llm.labeling.record import Entry, History
from dippi_llm.study.columns import one_label_a_row
from dippi_llm.study.design import ONLY_KNOWN_ROWS

# From this many labels on, a study that cannot be fitted may never be.
_SHOULD_FIT = 50
_BY_Q_ALONE = "Rows are drawn by Q alone until the labels can be fitted."
# The share of the answers from which passed-over rows are worth a warning.
_MANY = 0.05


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

    @cached_property
    def priority(self) -> Priority:
        count = len(self.history.labels)
        if not count or not self.history.probabilities[1].all():  # or only known rows have labels
            return self._initial
        try:
            refit = self._frame.refit(self.labels, self.history.probabilities[1])
        except InputError as error:
            if count >= _SHOULD_FIT:
                warn(f"{_BY_Q_ALONE} {error}")
            else:
                note(_BY_Q_ALONE)
            return self._initial
        try:
            return refit.priority(self._frame.term)
        except InputError as error:
            warn(f"Rows are drawn for all terms, since the one aimed at is not among them. {error}")
            return refit.priority(None)

    def result(self) -> Result:
        result = self._analysis
        for caution in result.warnings:
            warn(caution)
        return result

    def forecast(self, width: float | None) -> Forecast:
        return replace(forecast(self._analysis, self.priority, self._frame.term, width), goal=width)

    def mistakes(self, count: int) -> pd.DataFrame:
        if not self._frame.qs:
            raise InputError("The LLM has made no mistakes yet: it has not been asked.")
        return worst(self._analysis._fitted, self._frame.qs, count)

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
        return users_columns(study).assign(
            **{name: study.spread(labels) for name, labels in self.labels.items()},
            **{PROBABILITY: study.spread(pd.Series(history.probabilities[1]))},
            **answer_columns(study, history),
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
            cells = [
                one.label[name] if isinstance(one.label, dict) else one.label for one in entries
            ]
            labels = pd.Series(cells, dtype=None if cells else float)
            columns[name] = variable.pooled(labels, self._orders[name])
        return pd.DataFrame(columns).set_axis(pd.Index([one.row for one in entries], dtype=int))

    @cached_property
    def _analysis(self) -> Result:
        history, study = self.history, self._study
        if not history.labels:
            remedy = either("draw() some rows, and record() their labels.", "Label some texts.")
            raise InputError(f"There are no labels yet. {remedy}")
        if not history.probabilities[1].any(where=~self._frame.known):
            raise InputError(ONLY_KNOWN_ROWS)
        with recorded_warnings(hold_back=True):
            labeled = study.with_labels(self.labels, history.probabilities[1], [*history.skipped])
            result = estimate(labeled, self._frame.qs, by_name=self._by_name)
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
