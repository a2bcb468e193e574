"""Summing the probability of every token path that spells a label."""

import math
import re
from collections import defaultdict
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from dippi_llm.elicit.composing.vocabulary import Vocabulary, fold
from dippi_llm.elicit.wire.replies import Position

# Stands for the end of the reply, which servers report as an empty token.
END = "\0"
# Keeps an unseen label possible without moving any summary.
UNSEEN = 1e-9

_MARKS = " \t\n\r\xa0*_`\"'“[(:"
_MOST_MARKS = 4
_LETTERS_THAT_TELL = 4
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
            for end in range(_LETTERS_THAT_TELL, len(word) + 1):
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
