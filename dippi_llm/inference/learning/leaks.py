"""Refusing a column that depends on which rows were labeled.

The correction is valid because a prediction is made the same way for every row. A coder's note
makes labeled rows easier to predict than the rest, so their errors no longer speak for the rest.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.sampling.design import Design
from dippi_llm.inference.study.table import is_categorical
from dippi_llm.spelling import match_classes

# A trait gives itself away if it is this much rarer among unlabeled rows, and not by chance.
_RARER = 4
_BY_CHANCE = 1e-5
_SAMPLE = 1000
# No other rater matches every label, this many of them off the commonest value.
_TOO_MANY_TO_MATCH = 100
_WHY = (
    "The learner would predict labeled rows better than the rest, and the intervals would be "
    "wrong. Use only columns that were filled in the same way for every row, before labeling"
)


def refuse_if_filled_by_coders(name: str, role: str, values: pd.Series, design: Design) -> None:
    """Looks for gaps, or a default value, that nearly all unlabeled rows have and labeled lack."""
    unlabeled = np.flatnonzero(design.unlabeled)
    if not len(unlabeled):
        return
    for trait in _traits(values, unlabeled[:: len(unlabeled) // _SAMPLE + 1]):
        for marked, verb in ((trait, "filled in"), (~trait, "empty or constant")):
            if _follows_labeling(marked, design):
                raise InputError(
                    f"{role} cannot use {name!r}: it is {verb} mostly where people labeled "
                    f"({_counts(marked, design)}), like a coder's note or a second coder's label. "
                    f"{_WHY}, and remove this one. If rows were chosen for labeling by it, give "
                    "their chances as label_probability=."
                )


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


def _traits(values: pd.Series, sample: Array) -> list[Array]:
    """Masks of the rows that have a value, and of those that differ from a default."""
    if is_categorical(values) or values.dtype.kind == "f":
        cells = values.array.codes if is_categorical(values) else values.to_numpy()
        filled = cells >= 0 if is_categorical(values) else ~np.isnan(cells)
        distinct, counts = np.unique(cells[sample], return_counts=True)
    else:
        cells, filled = values, (values != "").to_numpy(dtype=bool)
        tally = values.iloc[sample].value_counts(sort=False)
        distinct, counts = tally.index, tally.to_numpy()
    traits = [] if filled.all() else [filled]
    if counts.max() > len(sample) / 2:
        traits.append(np.asarray(cells != distinct[counts.argmax()], dtype=bool) & filled)
    return traits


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
