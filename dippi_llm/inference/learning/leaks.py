"""Refusing a column that depends on which rows were labeled.

The correction is valid because a prediction is made the same way for every row. A coder's note
makes labeled rows easier to predict than the rest, so their errors no longer speak for the rest.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.learning.sparse_features import reference_rows
from dippi_llm.inference.sampling.design import Design
from dippi_llm.inference.study.table import is_categorical
from dippi_llm.spelling import match_classes

# A trait gives itself away if it is this much rarer among unlabeled rows, and not by chance.
_RARER = 4
_BY_CHANCE = 1e-5
_SAMPLE = 1000
# In standard errors.
_SUSPECT = 3
# No other rater matches every label, this many of them off the commonest value.
_TOO_MANY_TO_MATCH = 100
_WHY = (
    "The learner would predict labeled rows better than the rest, and the intervals would be "
    "wrong. Use only columns that were filled in the same way for every row, before labeling"
)


def refuse_if_filled_by_coders(name: str, role: str, values: pd.Series, design: Design) -> None:
    """Looks for values, or gaps, that labeled rows have and hardly any others."""
    for trait, marked in _traits(values, design):
        if _follows_labeling(marked, design):
            raise InputError(
                f"{role} cannot use {name!r}: it is {trait} mostly where people labeled "
                f"({_counts(marked, design)}), as with a coder's note or a second coder's label. "
                f"{_WHY}, and remove this one. If rows were chosen for labeling by it, give "
                "their chances as label_probability=."
            )


def is_above_suspicion(values: pd.Series, design: Design) -> bool:
    """A stricter test, for a column that nobody asked for and that costs little to leave out.

    A weight of one over the number of raters, for one, is known only because a row was labeled.
    """
    if any(_follows_labeling(marked, design) for _, marked in _traits(values, design)):
        return False
    if is_categorical(values) or not design.unlabeled.any():
        return True
    numbers, rows = values.to_numpy(), reference_rows(design.size)
    ordered = np.sort(numbers[rows])

    def ranks(of: Array) -> Array:
        return np.searchsorted(ordered, numbers[of]) + np.searchsorted(
            ordered, numbers[of], "right"
        )

    usual = np.average(ranks(rows), weights=design.row_weights[rows])
    parts = np.bincount(
        design.labeled_units, design.label_weights * (ranks(design.labeled) - usual)
    )
    return bool(parts.sum() ** 2 <= _SUSPECT**2 * np.sum(parts**2))


def refuse_copies_of_labels(
    columns: Mapping[str, pd.Series], labels: pd.Series, qs: Sequence[Distributions], design: Design
) -> None:
    """Looks for a column that holds the human label where there is one, and a guess elsewhere."""
    if not columns or not design.unlabeled.any():
        return
    known = labels.to_numpy()
    for name, values in columns.items():
        if not (np.asarray(values.array[design.labeled]) == known).all():
            continue
        is_copy = len(known) - labels.value_counts().max() >= _TOO_MANY_TO_MATCH
        if is_copy or any(_follows_labeling(_differs(values, q), design) for q in qs):
            raise InputError(
                f"auxiliary= cannot use {name!r}: it equals the human label on all "
                f"{len(known):,} labeled rows, as if those had been copied into it. {_WHY}, and "
                "remove this one."
            )


def _traits(values: pd.Series, design: Design) -> Iterator[tuple[str, Array]]:
    """Descriptions and masks of the rows that labeling may have left its mark on."""
    unlabeled = np.flatnonzero(design.unlabeled)
    if not len(unlabeled):
        return
    sample = unlabeled[:: len(unlabeled) // _SAMPLE + 1]
    if is_categorical(values) or values.dtype.kind == "f":
        cells = values.array.codes if is_categorical(values) else values.to_numpy()
        filled = cells >= 0 if is_categorical(values) else ~np.isnan(cells)
        distinct, counts = np.unique(cells[sample], return_counts=True)
    else:
        cells, filled = values, (values != "").to_numpy(dtype=bool)
        tally = values.iloc[sample].value_counts(sort=False)
        distinct, counts = tally.index, tally.to_numpy()
    if not filled.all():
        yield from (("filled in", filled), ("empty", ~filled))
    if counts.max() > len(sample) / 2:
        usual = np.asarray(cells == distinct[counts.argmax()], dtype=bool)
        yield "off its usual value", filled & ~usual
    if values.dtype.kind == "f":
        yield "high", cells > np.fmax.reduce(cells[unlabeled])
        yield "low", cells < np.fmin.reduce(cells[unlabeled])


def _differs(values: pd.Series, q: Distributions) -> Array:
    """Where the column is not Q's likeliest class."""
    if q.support is None or q.probabilities is None:
        return np.asarray(values.to_numpy() != q.mode())
    codes, distinct = pd.factorize(values)
    places = np.array([*match_classes(distinct.tolist(), q.support.tolist()), None])
    return np.asarray(places[codes] != q.probabilities.argmax(axis=1))


def _follows_labeling(marked: Array, design: Design) -> bool:
    on_labeled = marked[design.labeled]
    found, total = int(np.count_nonzero(on_labeled)), int(np.count_nonzero(marked))
    elsewhere = (total - found) / (design.size - len(on_labeled))
    if not found or found / len(on_labeled) < _RARER * elsewhere:
        return False
    # Unequal chances may explain it, and whole clusters may have been drawn at once.
    chance = float(np.mean(design.labeling_rates[marked]))
    if found < min(_RARER * chance, (1 + chance) / 2) * total:
        return False
    if design.clusters is not None:
        units = len(np.unique(design.labeled_units[on_labeled]))
        found, total = units, round(total * units / found)
    return bool(bdtrc(found - 1, total, min(chance, 1)) < _BY_CHANCE)


def _counts(marked: Array, design: Design) -> str:
    labels, found = len(design.labeled), np.count_nonzero(marked[design.labeled])
    return (
        f"{found:,} of the {labels:,} labeled rows, and {np.count_nonzero(marked) - found:,} of "
        f"the {design.size - labels:,} others"
    )
