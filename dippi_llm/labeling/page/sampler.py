"""A thread that refits, draws rows ahead of the coders, and measures the interval."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dippi_llm.errors import DippiError, InputError, warn
from dippi_llm.labeling.forecast import Forecast
from dippi_llm.labeling.history import History
from dippi_llm.labeling.labeling import (
    Labeling,
    history_of,
    left_to_draw,
    note_stop,
    rows_per_unit,
    study_of,
)

# The interval is measured once in this many labels, as in the benchmark of stopping at a width.
_BATCH = 20
_FEWEST_AHEAD, _MOST_AHEAD = 8, 200
# Until a refit has been timed, it is taken to be as slow as one that reads long texts.
_SECONDS_PER_ROW = 3e-5
_SLOWEST_LABELS_PER_SECOND = 0.5
# Labels may also come in from another process.
_LOOK_AGAIN_SECONDS = 5


class BackgroundSampler:
    """Keeps rows waiting until `width` or `budget` is reached.

    `stop_reason` says why no more labels are wanted. `on_end` is called with False once that is so,
    and with True if the labels then change. No row is drawn until `is_ready`, which may take long.
    """

    def __init__(
        self,
        labeling: Labeling,
        width: float | None,
        budget: int | None,
        on_end: Callable[[bool], None],
        is_ready: Callable[[], bool] | None = None,
    ) -> None:
        self._is_ready, self.awaits_llm = is_ready or (lambda: True), False
        self.labeling, self.width, self.budget, self._on_end = labeling, width, budget, on_end
        self.forecasts: list[Forecast] = []
        self.problem: str | None = None
        self._is_stopped = self._is_closed = self._is_exhausted = self._is_awaited = False
        self._measured_at, self._announced = 0, -1
        self._refit_seconds = len(study_of(labeling)) * _SECONDS_PER_ROW
        self._answer_times: list[float] = []
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)

    def start(self) -> None:
        self._step()
        self._thread.start()

    def close(self) -> None:
        self._is_closed = True
        self._wake.set()

    def answered(self) -> None:
        self._answer_times = [*self._answer_times[-_BATCH:], time.monotonic()]
        self._wake.set()

    def coder_waits(self) -> None:
        """Rows may be pending and yet not free, as when many coders hold one each."""
        self._is_awaited = True
        self._wake.set()

    def stop(self) -> None:
        self._is_stopped = True
        self._wake.set()

    def resume(self, more: Any) -> None:
        """Go on to the goal, or if that is reached, for `more` labels."""
        history = history_of(self.labeling)
        if type(more) is not int or more < 1:
            raise InputError("Say how many more labels are wanted, such as 20.")
        self._is_stopped, self._announced = False, -1
        if self.stop_reason(history) in ("width", "budget"):
            self.width, self.budget = None, len(history.labels) + more

    def stop_reason(self, history: History) -> str | None:
        if self._is_stopped:
            return "stopped"
        if self.width and self.forecasts and self.forecasts[-1].more == 0:
            return "width"
        if self.budget is not None and len(history.labels) >= self.budget:
            return "budget"
        return "rows" if self._is_exhausted and not history.pending() else None

    def has_drawn_all(self, history: History) -> bool:
        """Whether the rows that are waiting are the last."""
        drawn = len(history.labels) + len(history.pending())
        return self._is_exhausted or (self.budget is not None and drawn >= self.budget)

    def progress(self, history: History) -> dict[str, Any]:
        """Widths and counts. The estimates themselves would sway a coder."""
        labels, more = len(history.labels), None
        if self.width and self.forecasts and (last := self.forecasts[-1]).more is not None:
            measured_at = math.ceil((last.labels + last.more) / _BATCH) * _BATCH
            more = last.more and max(measured_at - labels, 1)
        return {
            "labels": labels,
            "skipped": len(history.skipped),
            "secondOpinions": history.second_opinions_to_come,
            "goal": self.width,
            "budget": self.budget,
            "more": more,
            "widths": [[one.labels, one.width] for one in self.forecasts],
        }

    def _work(self) -> None:
        while not self._is_closed:
            try:
                self._step()
                self.problem = None
            except Exception as error:
                # Coders must hear of it, or they would wait for ever.
                self.problem = str(error) or type(error).__name__
            self._wake.wait(_LOOK_AGAIN_SECONDS)
            self._wake.clear()

    def _step(self) -> None:
        self.awaits_llm = not self._is_stopped and not self._is_ready()
        if self.awaits_llm:
            return
        history = history_of(self.labeling)
        labels, is_ended = len(history.labels), self.stop_reason(history) is not None
        if not is_ended and (self._is_awaited or len(history.pending()) < self._ahead()):
            self._draw(history)
        self._is_awaited = False
        if labels // _BATCH != self._measured_at // _BATCH or (
            is_ended and labels != self._measured_at
        ):
            self._measure(labels)
            self._wake.set()
        elif is_ended and self._announced != len(history.entries) and self._thread.is_alive():
            is_late, self._announced = self._announced >= 0, len(history.entries)
            if not is_late and (reason := self.stop_reason(history)):
                goal = {"width": self.width, "budget": self.budget}.get(reason)
                note_stop(self.labeling, reason, goal)
            try:
                self._on_end(is_late)
            except DippiError as error:
                # That concerns the owner at the terminal, and no coder.
                warn(str(error))

    def _ahead(self) -> int:
        """Enough rows to outlast a refit twice over, at the coders' recent pace."""
        times, pace = self._answer_times, _SLOWEST_LABELS_PER_SECOND
        if len(times) > 2:
            pace = max(pace, (len(times) - 1) / max(times[-1] - times[0], 1e-3))
        return int(min(max(2 * self._refit_seconds * pace, _FEWEST_AHEAD), _MOST_AHEAD))

    def _draw(self, history: History) -> None:
        labels, left = len(history.labels), left_to_draw(self.labeling)
        rows = max(_BATCH, labels // 10, self._ahead()) + _FEWEST_AHEAD * (not history.rounds)
        if self.budget is not None:
            rows = min(rows, self.budget - labels - len(history.pending()))
        count = min(math.ceil(max(rows, 0) / rows_per_unit(self.labeling)), left)
        if count:
            began = time.monotonic()
            self.labeling.draw(count)
            if labels:
                self._refit_seconds = time.monotonic() - began
        self._is_exhausted = count == left

    def _measure(self, labels: int) -> None:
        self._measured_at, earlier = labels, self.forecasts
        self.forecasts = [one for one in earlier if one.labels <= labels]
        # With too few labels for the model there is no interval yet.
        with suppress(InputError):
            latest = self.labeling.forecast(self.width)
            self.forecasts = [*(one for one in earlier if one.labels < latest.labels), latest]
