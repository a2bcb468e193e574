"""Reading the usual reply, whose first token settles the answer, without walking the label tree."""

from collections.abc import Callable

import numpy as np

from dippi_llm.elicit.requesting.elicitation_method import Skimmed
from dippi_llm.elicit.requesting.label_tree import (
    ABOVE_CERTAINTY,
    LEAST_MASS_ON_MARKS,
    NEGLIGIBLE,
    UNSEEN,
    Kind,
    LabelTree,
    spelled,
)
from dippi_llm.elicit.wire.replies import Choice, Reply

# Where a token's probability goes if not to a label. The labels' columns follow these.
_NOWHERE, _STARTED, _SPACE, _MARKS, _UNCLEAR, _LABELS = range(6)
# With less on the labels, the full reading decides whether that is an answer.
_LEAST_MASS = 0.02


class Glance:
    """Gives up wherever the full reading, in `Logprobs`, could differ or would ask for more."""

    def __init__(
        self, tree: LabelTree, width: int, *, has_prefill: bool, walks: bool, joins_digits: bool
    ) -> None:
        self._tree, self._width = tree, width
        self._has_prefill, self._walks, self._joins_digits = has_prefill, walks, joins_digits
        self._places = _Places(self._place)
        # The tokens that are an answer even when they are the whole reply.
        self._answers: set[str] = set()

    def read(self, replies: list[Reply]) -> Skimmed | None:
        rows, counts, sampled, tokens, logprobs = [], [], [], [], []
        for row, reply in enumerate(replies):
            choice = reply["choices"][0]
            if self._is_plain(choice):
                token, _, listed, scores = choice["tokens"][0]
                rows.append(row)
                counts.append(len(listed))
                sampled.append(self._places[token])
                tokens += listed
                logprobs += scores
        if not rows:
            return None
        places = np.fromiter(map(self._places.__getitem__, tokens), np.intp, len(tokens))
        # A missing number becomes NaN, and so does one that no probability has.
        scored = np.array(logprobs, dtype=float)
        scored[scored >= ABOVE_CERTAINTY] = np.nan
        width, lines = _LABELS + self._width, np.arange(len(rows))
        cells = np.repeat(lines * width, counts) + places
        sums = np.bincount(cells, np.exp(scored), len(rows) * width).reshape(-1, width)
        # Added up in order, so that a row's numbers do not depend on the rows read with it.
        total, whole = sums[:, _LABELS:].cumsum(axis=1)[:, -1], sums.cumsum(axis=1)[:, -1]
        is_sure = (whole >= total) & (total >= _LEAST_MASS) & (sums[:, _UNCLEAR] == 0)
        is_sure &= sums[lines, sampled] > 0
        if self._walks:
            is_sure &= sums[:, _STARTED] + sums[:, _SPACE] < NEGLIGIBLE * total
            is_sure &= sums[:, _MARKS] < LEAST_MASS_ON_MARKS
        sure = is_sure.nonzero()[0]
        sums, total = sums[sure], total[sure]
        shares, started = sums[:, _LABELS:] / total[:, None], sums[:, _STARTED]
        shares[shares == 0] = UNSEEN
        mass = total / np.maximum(whole[sure], 1)
        return Skimmed([rows[n] for n in sure.tolist()], shares, mass, started / (total + started))

    def _is_plain(self, choice: Choice) -> bool:
        """Whether the reply is one token, which is a label and is listed like the others."""
        if not (positions := choice.get("tokens")) or "refusal" in choice:
            return False
        token, logprob, tokens, logprobs = positions[0]
        if self._places[token] < _LABELS or token not in tokens:
            return False
        if logprobs[tokens.index(token)] != logprob or len(tokens) != len(logprobs):
            return False
        if choice["finish"] == "stop" and choice["text"] == token and token in self._answers:
            # Some servers list the end of the reply as a token.
            return len(positions) == 1 or not (positions[1][0] or self._tree.has_long_numbers)
        return self._has_prefill and choice["finish"] == "length" and len(positions) == 1

    def _place(self, token: str) -> int:
        place = self._place_of_spelled(spelled(token))
        if place >= _LABELS and token.strip() == token.strip("*_`\"'“[(:+ \n").strip():
            self._answers.add(token)
        return place

    def _place_of_spelled(self, token: str) -> int:
        kind, column = self._tree.classify(token)
        if kind is Kind.LABEL:
            return _LABELS + column
        if kind is Kind.OTHER:
            return _NOWHERE
        if kind is Kind.MARKS:
            return _SPACE if token == " " else _MARKS
        if not self._tree.has_long_numbers:
            return _STARTED
        if self._walks or not self._joins_digits:
            return _UNCLEAR
        tally = self._tree.tally({"": [(token, 1.0)]}, digits_joined=True)
        if any(tally.masses):
            return _LABELS + column
        return _STARTED if tally.open_paths else _NOWHERE


class _Places(dict[str, int]):
    """Quicker to look up than a cached function, and no larger than the model's vocabulary."""

    def __init__(self, place: Callable[[str], int]) -> None:
        self._place = place

    def __missing__(self, token: str) -> int:
        return self.setdefault(token, self._place(token))
