"""Reading "winner ~ model_a + model_b": which two systems met, and which was preferred."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, listing
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.study.formula import ParsedFormula, factors_of, level_name
from dippi_llm.inference.study.regressors import Regressors
from dippi_llm.spelling import name_key

PAIRWISE = ("bradley-terry", "win-rate")
_WORDS = {
    **dict.fromkeys(["a", "first", "left", "model_a", "response_a", "win", "a>b"], 1.0),
    **dict.fromkeys(["b", "second", "right", "model_b", "response_b", "loss", "b>a"], 0.0),
    **dict.fromkeys(["tie", "draw", "equal", "both", "neither", "both_bad", "a=b"], 0.5),
}


@dataclass(frozen=True)
class PairRegressors(Regressors):
    """A column for each system."""

    systems: Sequence[Any] = ()

    @classmethod
    def build(
        cls, parsed: ParsedFormula, frame: pd.DataFrame, by: pd.Series | None
    ) -> tuple["Regressors", Array]:
        named = [factor.expr for factor in factors_of(parsed.terms) if factor.expr != "1"]
        is_a_sum = all(len(term.factors) == 1 for term in parsed.terms)
        if len(named) != 2 or named != list(frame) or not is_a_sum or parsed.absorbed:
            raise InputError(
                "For pairwise preferences, name the columns of the two systems and nothing else, "
                "as in 'winner ~ model_a + model_b'. Use by= for subgroups."
            )
        systems = sorted({*frame[named[0]].unique(), *frame[named[1]].unique()}, key=level_name)
        spec = Regressors.build(parsed, frame.iloc[:1], None)[0].spec
        regressors = cls(spec, frame, by, systems=systems)
        return regressors, regressors.with_columns({})

    @property
    def base_columns(self) -> list[str]:
        return [level_name(system) for system in self.systems]

    def columns_of(self, name: str) -> Array:
        return np.full(len(self.systems), name in self.frame)

    def _base_matrix(self, frame: pd.DataFrame) -> tuple[Array, Array | None]:
        places = pd.Index(self.systems, dtype=object)
        x, rows = np.zeros((len(frame), len(places))), np.arange(len(frame))
        for sign, (_, column) in zip((1, -1), frame.items(), strict=True):
            x[rows, places.get_indexer(column.astype(object))] += sign
        return x, None


def first_wins(labels: pd.Series, sides: pd.DataFrame) -> pd.Series:
    """1, ½ or 0, from such numbers, from words for the sides, or from the winner's own name."""
    cells = labels.astype(object)
    shares = cells.map({one: _share(one, sides.columns) for one in cells.unique()}).astype(float)
    is_first, is_second = (cells == sides[side].astype(object) for side in sides)
    # Systems may be called "a" and "b", or 0 and 1, so names count only if they explain it all.
    if (is_first | is_second | (shares == 0.5)).all():
        shares = shares.mask(is_first, 1.0).mask(is_second, 0.0)
    if shares.isna().any():
        raise InputError(
            f"Cannot tell who won from {listing(cells[shares.isna()].unique())} in "
            f"{labels.name!r}. Write 'a', 'b' or 'tie'; or 1 where the first system won, 0 where "
            "the second did, and 0.5 for a tie; or the winner's name."
        )
    return shares.rename(labels.name)


def as_shares_won(q: Distributions, sides: Sequence[str]) -> Distributions:
    """Q over 0, ½ and 1 if its answers are words for the sides; otherwise Q as it is."""
    if q.support is None or q.probabilities is None:
        return q
    shares = np.array([_share(answer, sides) for answer in q.support.tolist()])
    if np.isnan(shares).any() or len(support := np.unique(shares)) < 2:
        return q
    return Distributions.from_probabilities(q.probabilities @ (shares[:, None] == support), support)


def _share(label: Any, sides: Sequence[str]) -> float:
    if isinstance(label, Real):
        return float(label) if 0 <= float(label) <= 1 else np.nan
    key = name_key(label)
    words = _WORDS | {name_key(sides[0]): 1.0, name_key(sides[1]): 0.0}
    return 0.5 if key.startswith("tie_") else words.get(key, np.nan)
