"""The regressions that the default learner averages, and how much each is believed beforehand.

A variance is what a block may explain, as a multiple of the noise variance. A block that a
candidate does not name has no effect in it.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.learning.basis import SHARED, Basis

Variances = Mapping[str, float]
# Each with its prior weight.
_Options = tuple[tuple[float, Variances], ...]

_OF_Q: _Options = (
    (2.0, {"stated": 1}),
    (1.0, {"lead": 1}),
    (1.0, {"lead": 1, "curve": 0.3}),
    (1.0, {"lead": 1, "shape": 0.1}),
    (1.0, {"lead": 1, "curve": 0.3, "shape": 0.1}),
    (0.7, {"lead": 1, "curve": 1, "shape": 0.5}),
    (0.3, {"lead": 1, "curve": 0.3, "shape": 0.1, "interaction": 0.2}),
    (0.1, {"lead": 30, "shape": 10}),
    (0.1, {"lead": 30, "curve": 3, "shape": 3, "interaction": 3}),
)
# These start from the slopes that all classes share, and learn only what those leave.
_AFTER_COMMON_SLOPES: _Options = (
    (1.0, {}),
    (1.5, {"lead": 0.08}),
    (1.5, {"lead": 0.25}),
    (1.0, {"lead": 0.1, "curve": 0.1, "shape": 0.05}),
)
# Beside columns and text, one middling candidate of each kind stands for all.
_OF_Q_BESIDE: _Options = ((5.2, _OF_Q[4][1]),)
_AFTER_COMMON_SLOPES_BESIDE: _Options = ((5.0, _AFTER_COMMON_SLOPES[3][1]),)
_WITH_ANY_Q = {"baseline": 3, "failed": 0.1}
_PRIOR_WITHOUT_Q = 1.5
# Nearly none: just enough for a fold that lacks one of the categories.
_COVARIATE_PENALTY = 1e-7

_SOME_COLUMNS = {"columns": 0.2, "columns by lead": 0.15, "groups": 0.4}
_OF_COLUMNS: _Options = (
    (0.5, _SOME_COLUMNS),
    (0.25, {"columns": 2.5, "groups": 0.4}),
    (0.25, _SOME_COLUMNS | {"groups": 7}),
)
_OF_TEXT: _Options = ((0.5, {"text": 0.7}), (0.25, {"text": 3}))


@dataclass(frozen=True)
class Candidate:
    prior: float
    # For each dense feature; infinite means left out.
    penalty: Array
    # The number, among the basis's namesakes, of the common slopes that it starts from.
    start: int | None = None


def candidates_for(basis: Basis, *, beside: bool) -> Iterator[Candidate]:
    """The regressions on X and Q: alone, or `beside` columns or text."""
    without_q = np.where(basis.blocks == "covariates", _COVARIATE_PENALTY, np.inf)
    sources = np.unique(basis.sources[basis.sources != SHARED]).tolist()
    if not (beside and sources):
        yield Candidate(_PRIOR_WITHOUT_Q, without_q)
    choices = [([source], 1 / len(sources)) for source in sources]
    if len(sources) > 1:
        choices.append((sources, 1))
    for chosen, share in choices:
        usable = np.isin(basis.sources, [SHARED, *chosen])
        members = {block: usable & (basis.blocks == block) for block in set(basis.blocks)}
        kinds: list[tuple[int | None, _Options]] = [(None, _OF_Q_BESIDE if beside else _OF_Q)]
        if len(chosen) == 1 and chosen[0] in basis.namesakes:
            start = list(basis.namesakes).index(chosen[0])
            kinds.append((start, _AFTER_COMMON_SLOPES_BESIDE if beside else _AFTER_COMMON_SLOPES))
        for number, options in kinds:
            for prior, variances in options:
                penalty = without_q.copy()
                for block, variance in {**variances, **_WITH_ANY_Q}.items():
                    if block in members:
                        penalty[members[block]] = np.count_nonzero(members[block]) / variance
                yield Candidate(prior * share, penalty, number)


def side_candidates(blocks: Collection[str]) -> Iterator[tuple[float, Variances]]:
    """Each way to add these blocks, with its prior weight. The first adds none."""
    for choice in product(_at_hand(_OF_COLUMNS, blocks), _at_hand(_OF_TEXT, blocks)):
        (first, columns), (second, text) = choice
        yield first * second, {**columns, **text}


def _at_hand(options: _Options, blocks: Collection[str]) -> list[tuple[float, Variances]]:
    """No block at all, and then the options that differ in the blocks that there are."""
    distinct: list[tuple[float, Variances]] = [(1.0, {})]
    for prior, variances in options:
        usable = {name: size for name, size in variances.items() if name in blocks}
        if all(usable != earlier for _, earlier in distinct):
            distinct.append((prior, usable))
    return distinct
