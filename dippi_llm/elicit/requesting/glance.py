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
_STARTED, _SPACE, _MARKS, _UNCLEAR = range(-4, 0)
# With less on the labels, the full reading decides whether that is an answer.
_LEAST_MASS = 0.02
_MOST_TOKENS_KNOWN = 200_000


class Glance:
    """Gives up wherever the full reading, in `Logprobs`, could differ or would ask for more."""

    def __init__(
        self, tree: LabelTree, width: int, *, has_prefill: bool, walks: bool, joins_digits: bool
    ) -> None:
        self._tree, self._width = tree, width
        self._has_prefill, self._walks, self._joins_digits = has_prefill, walks, joins_digits
        # Where each token's probability goes; most tokens that are met go nowhere.
        self._places: dict[str, int] = {}
        self._met: set[str] = set()
        # The tokens that are an answer even when they are the whole reply.
        self._answers: set[str] = set()

    def read(self, reply: Reply) -> Answer | None:
        choice = reply["choices"][0]
        if not (positions := choice.get("tokens")) or "refusal" in choice:
            return None
        token, logprob, tokens, logprobs = positions[0]
        if not self._met.issuperset(tokens):
            self._meet(tokens)
        if choice["finish"] == "stop" and choice["text"] == token and token in self._answers:
            # Some servers list the end of the reply as a token.
            if len(positions) > 1 and (positions[1][0] or self._tree.has_long_numbers):
                return None
        elif not (self._has_prefill and choice["finish"] == "length" and len(positions) == 1):
            return None
        places, sums = self._places, [0.0] * (self._width + 4)
        try:
            if logprobs[tokens.index(token)] != logprob:
                return None
            probabilities = list(map(exp, logprobs))
        except (ValueError, TypeError, OverflowError):  # unlisted, or not a usable number
            return None
        for other, probability in zip(tokens, probabilities):  # noqa: B905 (strict is slower)
            if other in places:
                sums[places[other]] += probability
        masses = sums[:-4]
        total, listed, started = sum(masses), sum(probabilities), sums[_STARTED]
        column = places.get(token, -1)
        if total < _LEAST_MASS or sums[_UNCLEAR] or column < 0 or not masses[column]:
            return None
        if listed > 1 and max(logprobs) >= ABOVE_CERTAINTY:
            return None
        if self._walks and (
            started + sums[_SPACE] >= NEGLIGIBLE * total or sums[_MARKS] >= LEAST_MASS_ON_MARKS
        ):
            return None
        shares = [mass / total or UNSEEN for mass in masses]
        return Answer(shares, total / listed if listed > 1 else total, started / (total + started))

    def _meet(self, tokens: list[str]) -> None:
        if len(self._met) > _MOST_TOKENS_KNOWN:
            self._met.clear()
        for token in set(tokens) - self._met:
            if (place := self._place(spelled(token))) is not None:
                self._places[token] = place
                if token.strip() == token.strip("*_`\"'“[(:+ \n").strip():
                    self._answers.add(token)
        self._met.update(tokens)

    def _place(self, token: str) -> int | None:
        kind, column = self._tree.classify(token)
        if kind is Kind.LABEL:
            return column
        if kind is Kind.OTHER:
            return None
        if kind is Kind.MARKS:
            return _SPACE if token == " " else _MARKS
        if not self._tree.has_long_numbers:
            return _STARTED
        if self._walks or not self._joins_digits:
            return _UNCLEAR
        tally = self._tree.tally({"": [(token, 1.0)]}, digits_joined=True)
        if any(tally.masses):
            return column
        return _STARTED if tally.open_paths else None
