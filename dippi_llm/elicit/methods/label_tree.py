"""Summing the probability of every token path that spells a label."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dippi_llm.elicit.chat import Choice, Position, Reply
from dippi_llm.elicit.methods.base import BulkAnswers
from dippi_llm.elicit.templates import Vocabulary, fold

# Stands for the end of the reply, which servers report as an empty token.
END = "\0"
# Keeps an unseen label possible without moving any summary.
UNSEEN = 1e-9

_MARKS = " \t\n\r\xa0*_`\"'“[(:"
_MOST_MARKS = 4
_SHORTEST_PREFIX = 4
# The walk ends when less than this share of the mass found on labels is still at stake.
NEGLIGIBLE = 0.01
_LEAST_MASS_WORTH_A_WALK = 0.01
_LEAST_OVERRUN = 0.02
# Behind a bold mark or a quote stands much the same distribution again, if an answer at all.
LEAST_MASS_ON_MARKS = 0.1
_TOKENIZER_MARKERS = str.maketrans({"Ġ": " ", "▁": " ", "Ċ": "\n"})
# OpenAI writes -9999 for a token that it did not score. Logprobs of 1e-7 are rounding.
_UNSCORED, ABOVE_CERTAINTY = -9000, 0.01
_WORD_GOES_ON = re.compile(r"[^\W_]|['-][^\W\d]")
_NUMBER_GOES_ON = re.compile(r"[^\W_]|[.,]\d")

Alternatives = list[tuple[str, float]]


class Kind(Enum):
    """What the text of a token path amounts to so far."""

    OTHER = auto()
    MARKS = auto()
    # The start of a label, such as "8" on a scale from 80 to 99.
    PREFIX = auto()
    # A label and the start of another, such as "1" on a scale from 1 to 25.
    LABEL_OR_PREFIX = auto()
    # A label on a scale of several digits, which may yet go on: "3" to "30", or "10" to "100".
    NUMBER = auto()
    LABEL = auto()


class Tally(NamedTuple):
    masses: list[float]
    # The paths whose next token is unknown and could change the masses.
    open_paths: dict[str, float]


@lru_cache(maxsize=65536)
def spelled(token: str) -> str:
    return token.translate(_TOKENIZER_MARKERS) or END


def alternatives(position: Position) -> Alternatives:
    """The tokens that could have stood at a position, with probabilities that sum to 1 at most."""
    sampled, sampled_logprob, tokens, logprobs = position
    listed = [
        (spelled(token), math.exp(logprob))
        for token, logprob in zip(tokens, logprobs, strict=True)
        if logprob is not None and _UNSCORED < logprob < ABOVE_CERTAINTY
    ]
    if sampled_logprob is not None and _UNSCORED < sampled_logprob < ABOVE_CERTAINTY:
        entry = (spelled(sampled), math.exp(sampled_logprob))
        # Some servers leave the sampled token out, or let a weaker one of its spelling replace it.
        if entry not in listed and entry[1] > 1.5 * sum(p for t, p in listed if t == entry[0]):
            listed.append(entry)
    total = sum([probability for _, probability in listed])
    return listed if total <= 1 else [(token, p / total) for token, p in listed]


class LabelTree:
    def __init__(self, labels: Vocabulary, *, by_beginning: bool = False) -> None:
        """With `by_beginning`, a label counts as said once no other starts that way."""
        self._columns = labels.column_of_word
        self._width = len(labels.support)
        self._prefixes = {word[:end] for word in self._columns for end in range(1, len(word))}
        owners = defaultdict(list)
        for word, column in self._columns.items() if by_beginning else ():
            for end in range(_SHORTEST_PREFIX, len(word) + 1):
                owners[word[:end]].append(column)
        self._beginnings = {start: one[0] for start, one in owners.items() if len(one) == 1}
        self._longest_first = sorted(self._columns, key=len, reverse=True)
        self._goes_on = _NUMBER_GOES_ON if labels.are_numerals else _WORD_GOES_ON
        self.has_long_numbers = any(word.isdecimal() and len(word) > 1 for word in self._columns)
        # "1" may start "1.5" or "1 or 2" whichever way a tokenizer groups digits.
        self._continued_by_digits_only = {
            prefix
            for prefix in self._prefixes
            if len(prefix) < 3
            and all(word.isdecimal() for word in self._columns if word.startswith(prefix))
        }
        first_characters = {word[0] for word in self._columns}
        self._marks = "".join(set(_MARKS + "+" * labels.are_numerals) - first_characters)
        self.classify = lru_cache(maxsize=65536)(self._classify)

    def stem(self, path: str) -> str:
        return fold(path.lstrip(self._marks))

    def tally(self, known: dict[str, Alternatives], *, digits_joined: bool) -> Tally:
        """Follow every path from the root, given the alternatives that are `known` after each."""
        masses = [0.0] * self._width
        open_paths: dict[str, float] = defaultdict(float)
        if "" not in known:
            return Tally(masses, {"": 1.0})
        pending = [("", 1.0)]
        classify, label, other = self.classify, Kind.LABEL, Kind.OTHER
        while pending:
            parent, parent_mass = pending.pop()
            if parent and (column := classify(parent)[1]) >= 0:
                # Of all the tokens too unlikely to be listed, next to none go on with a label.
                masses[column] += parent_mass * max(0, 1 - sum(p for _, p in known[parent]))
            for token, probability in known[parent]:
                path, mass = parent + token, parent_mass * probability
                kind, column = classify(path)
                if kind is other:
                    continue
                if path in known:
                    pending.append((path, mass))
                elif kind is label:
                    masses[column] += mass
                elif digits_joined and self.stem(path) in self._continued_by_digits_only:
                    if column >= 0:
                        masses[column] += mass
                else:
                    open_paths[path] += mass
                    if kind is Kind.NUMBER:
                        masses[column] += mass
        return Tally(masses, open_paths)

    def next_path(self, tally: Tally, known: dict[str, Alternatives]) -> str | None:
        """The open path most worth a request, or None once all together are negligible."""
        # A model that always stops after its number needs no checking that it does.
        overrun: dict[int, float] = {}
        for path, following in known.items():
            kind, column = self.classify(path)
            if kind in (Kind.NUMBER, Kind.LABEL_OR_PREFIX):
                share = sum(p for token, p in following if self.classify(path + token)[1] != column)
                length = len(self.stem(path))
                overrun[length] = max(share, overrun.get(length, _LEAST_OVERRUN))
        stakes = {}
        for path, mass in tally.open_paths.items():
            kind = self.classify(path)[0]
            if kind is Kind.NUMBER:
                stakes[path] = mass * overrun.get(len(self.stem(path)), 1)
            elif kind is not Kind.MARKS or path in ("", " ") or mass >= LEAST_MASS_ON_MARKS:
                stakes[path] = mass
        if sum(stakes.values()) <= NEGLIGIBLE * max(sum(tally.masses), _LEAST_MASS_WORTH_A_WALK):
            return None
        return max(stakes, key=stakes.__getitem__)

    def _classify(self, path: str) -> tuple[Kind, int]:
        """The path's kind, and its label's column or -1."""
        stem = self.stem(path)
        if not stem:
            return (Kind.MARKS if len(path) <= _MOST_MARKS else Kind.OTHER), -1
        column = self._columns.get(stem, -1)
        if stem in self._beginnings and not stem.isdecimal():
            return Kind.LABEL, self._beginnings[stem]
        if stem in self._prefixes:
            return (Kind.PREFIX if column < 0 else Kind.LABEL_OR_PREFIX), column
        if column >= 0 and stem.isdecimal() and self.has_long_numbers:
            return Kind.NUMBER, column
        for word in self._longest_first:
            if stem.startswith(word) and not self._goes_on.match(stem, len(word)):
                return Kind.LABEL, self._columns[word]
        return Kind.OTHER, -1


# Where a token's probability goes if not to a label. The labels' columns follow these.
_NOWHERE, _STARTED, _SPACE, _ON_MARKS, _UNCLEAR, _LABELS = range(6)
# With less on the labels, the full reading decides whether that is an answer.
_LEAST_MASS = 0.02


class FirstTokenReader:
    """Reads the usual reply, whose first token settles the answer, without walking the tree.

    It gives up wherever the full reading, in `Logprobs`, could differ or would ask for more.
    """

    def __init__(
        self, tree: LabelTree, width: int, *, has_prefill: bool, walks: bool, joins_digits: bool
    ) -> None:
        self._tree, self._width = tree, width
        self._has_prefill, self._walks, self._joins_digits = has_prefill, walks, joins_digits
        self._places = _Places(self._place)
        # The tokens that are an answer even when they are the whole reply.
        self._answers: set[str] = set()

    def read(self, replies: list[Reply]) -> BulkAnswers | None:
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
            is_sure &= sums[:, _ON_MARKS] < LEAST_MASS_ON_MARKS
        sure = is_sure.nonzero()[0]
        sums, total = sums[sure], total[sure]
        shares, started = sums[:, _LABELS:] / total[:, None], sums[:, _STARTED]
        shares[shares == 0] = UNSEEN
        mass = total / np.maximum(whole[sure], 1)
        return BulkAnswers(
            [rows[n] for n in sure.tolist()], shares, mass, started / (total + started)
        )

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
            return _SPACE if token == " " else _ON_MARKS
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
