"""Choosing the method, by trying each on the run's first rows."""

from dataclasses import replace

from dippi_llm.elicit.probing.sight import why_labels_are_out_of_sight
from dippi_llm.elicit.probing.trials import Trials
from dippi_llm.elicit.requesting import Logprobs
from dippi_llm.elicit.requesting.logprobs import is_graded, joins_digits
from dippi_llm.elicit.run import Run
from dippi_llm.elicit.sending.sender import Sender
from dippi_llm.elicit.storing.approaches import Approach
from dippi_llm.elicit.wire.faults import NoLogprobs
from dippi_llm.errors import ElicitationError

PROBE_ROWS = 5

_ROWS_TO_SHOW_FALSE_CERTAINTY = 3
_NO_LOGPROBS = "the server gives no logprobs for this model"
_FALSE_CERTAINTY = "the server's logprobs claim certainty on every row, with no alternatives"


class Probe:
    def __init__(self, run: Run, sender: Sender, messages: list[str]) -> None:
        self._run, self._trials = run, Trials(run, sender, messages)
        # False if no row got an answer, so that the approach is not worth remembering.
        self.is_conclusive = False

    async def approach(self) -> Approach:
        method, reason = self._run.approach.method, self._run.approach.fallback_reason
        may_fall_back = self._run.settings.method == "auto"
        if method == "logprobs":
            reason = await self._objection_to_logprobs(strict=may_fall_back)
            if reason is None:
                return Approach(method, self._trials.dialect)
            if not may_fall_back:
                raise ElicitationError(
                    f'method="logprobs" cannot be used: {reason}{self._trials.last_objection}. Use '
                    'method="auto", "stated" or "samples", or another model.'
                )
            method = "stated"
        trial = await self._trials.run(method)
        if may_fall_back and method == "stated" and not trial.answered and trial.has_written:
            mute = "the model does not state probabilities"
            method, reason = "samples", f"{reason}, and {mute}" if reason else mute
            trial = await self._trials.run(method)
        self.is_conclusive = trial.answered > 0
        return Approach(method, self._trials.dialect, reason)

    async def _objection_to_logprobs(self, *, strict: bool) -> str | None:
        trials = self._trials
        try:
            trial = await trials.run("logprobs")
        except NoLogprobs:
            return _NO_LOGPROBS
        method = trials.method("logprobs")
        assert isinstance(method, Logprobs)
        spots = [spot for spot in map(method.locate, trial.choices) if spot.positions]
        positions = [position for spot in spots for position in spot.positions]
        enough = strict or len(spots) >= _ROWS_TO_SHOW_FALSE_CERTAINTY
        if spots and enough and not any(map(is_graded, positions)):
            for key in trial.keys:  # or they would outlive a repair of the server
                self._run.store.delete(key)
            return _FALSE_CERTAINTY
        if joins_digits(positions):
            method.dialect = trials.dialect = replace(trials.dialect, joins_digits=True)
        self.is_conclusive = trial.answered > 0
        if not strict:
            return None
        if not trial.answered and any(spot.written for spot in spots):
            return "the server's logprobs do not lead to the answers that the model writes"
        return why_labels_are_out_of_sight(method, positions)
