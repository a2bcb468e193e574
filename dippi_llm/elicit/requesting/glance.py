"""Reading the usual reply, whose first token settles the answer, without walking the label tree."""

from math import exp

from dippi_llm.elicit.requesting.elicitation_method import Answer
from dippi_llm.elicit.requesting.label_tree import (
    ABOVE_CERTAINTY,
    LEAST_MASS_ON_MARKS,
    NEGLIGIBLE,
    UNSEEN,
    Kind,
    LabelTree,
    spelled,
)
from dippi_llm.elicit.wire.replies import Reply

# Where a token's probability goes if not to a label, counted from the end of the list of sums.
_NOWHERE, _STARTED, _SPACE, _MARKS, _UNCLEAR = range(-5, 0)
# With less on the labels, the full reading decides whether that is an answer.
_LEAST_MASS = 0.02
_MOST_TOKENS_KNOWN = 200_000


class Glance(dict[str, int]):
    """Knows where each token's probability goes. It gives up wherever the full reading, in
    `Logprobs`, could come to other numbers or ask for more."""

    def __init__(
        self, tree: LabelTree, width: int, *, has_prefill: bool, walks: bool, joins_digits: bool
    ) -> None:
        self._tree, self._width = tree, width
        self._has_prefill, self._walks, self._joins_digits = has_prefill, walks, joins_digits

    def __missing__(self, token: str) -> int:
        if len(self) > _MOST_TOKENS_KNOWN:
            self.clear()
        place = self[token] = self._place(spelled(token))
        return place

    def read(self, reply: Reply) -> Answer | None:
        choice = reply["choices"][0]
        positions = choice.get("tokens", ())
        if not positions or choice["finish"] not in ("stop", "length") or "refusal" in choice:
            return None
        token, logprob, tokens, logprobs = positions[0]
        is_whole_reply = choice["finish"] == "stop" and choice["text"] == token
        if len(positions) > 1 and not (is_whole_reply and len(positions) == 2):
            return None
        if len(positions) == 2 and (positions[1][0] or self._tree.has_long_numbers):
            return None
        if self[token] < 0 or not (is_whole_reply or self._has_prefill):
            return None
        if not self._has_prefill and token.strip() != token.strip("*_`\"'“[(:+ \n").strip():
            return None
        sums = [0.0] * (self._width + 5)
        try:
            if logprobs[tokens.index(token)] != logprob or max(logprobs) >= ABOVE_CERTAINTY:
                return None
            for other, each in zip(tokens, logprobs, strict=True):
                sums[self[other]] += exp(each)
        except (ValueError, TypeError):  # the sampled token is not listed, or a number is missing
            return None
        masses = sums[: self._width]
        total, started = sum(masses), sums[_STARTED]
        if total < _LEAST_MASS or sums[_UNCLEAR] or not masses[self[token]]:
            return None
        if self._walks and (
            started + sums[_SPACE] >= NEGLIGIBLE * total or sums[_MARKS] >= LEAST_MASS_ON_MARKS
        ):
            return None
        shares = [mass / total or UNSEEN for mass in masses]
        return Answer(shares, total / max(sum(sums), 1.0), started / (total + started))

    def _place(self, token: str) -> int:
        kind, column = self._tree.classify(token)
        if kind is Kind.LABEL:
            return column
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
            return column
        return _STARTED if tally.open_paths else _NOWHERE
