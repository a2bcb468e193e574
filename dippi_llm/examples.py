"""Which labeled rows the LLM is shown, and their labels as answers to its prompt."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.spelling import match_classes
from dippi_llm.elicit import Prompt
from dippi_llm.errors import InputError, listing, option
from dippi_llm.study.design import skips_in
from dippi_llm.study.prepare import PreparedStudy
from dippi_llm.study.variables import Variable

# A stray label, such as 100 points where the prompt ends at 99, goes to the nearest answer.
_MOST_OFF_THE_SCALE = 0.05


def choose_examples(
    study: PreparedStudy, is_labeled: Array, is_usable: Array, texts: pd.DataFrame, count: int
) -> Array:
    """The rows that become known: in an order that no label sways, until `count` can be shown.

    Skipped rows that come up on the way are among them, or the rest would hold too many skips. So
    are the other labeled rows of an example's cluster, whose labels it half gives away.
    """
    rows = np.flatnonzero(is_labeled | skips_in(study.table))
    # By their texts, so that sorting the table changes nothing.
    own = texts.iloc[rows]
    repeats = own.groupby(list(own)).cumcount()
    keys = pd.Series(
        hashlib.sha256(ascii([int(study.spec.seed), repeat, *cells]).encode()).hexdigest()
        for repeat, cells in zip(repeats, own.to_numpy().tolist(), strict=True)
    )
    units = rows if study.design.clusters is None else study.design.clusters[rows]
    # Hashed again, so that a large cluster comes first no more often than a small one.
    turns = (
        keys.groupby(units).transform("min").map(lambda k: hashlib.sha256(k.encode()).hexdigest())
    )
    order = np.lexsort([keys.to_numpy(str), turns.to_numpy(str)])
    rows, units = rows[order], units[order]
    last = np.searchsorted(np.cumsum(is_usable[rows]), count)
    known = rows[np.isin(units, units[: last + 1])]
    if 2 * len(known) > len(rows):
        raise InputError(
            f"{option('examples', count)} would set aside {len(known):,} of the {len(rows):,} "
            "labeled rows, and at least half are needed to correct the LLM. Show fewer, or label "
            "more rows" + ("." if study.design.clusters is None else " from more clusters.")
        )
    return known


def variable_asked(run: str, study: PreparedStudy) -> Variable:
    first, *others = names = study.annotated
    if others and run not in names:
        raise InputError(
            f"{option('examples')} cannot tell which of {listing(names)} the prompt {run!r} asks "
            "about. Name each prompt after its column, and use one model."
        )
    return study.variables[run if others else first]


def answers_for(prompt: Prompt, variable: Variable, table: pd.DataFrame) -> pd.Series:
    """The value of each label's answer. All labels are read, as a few may fit by chance."""
    labels = table[variable.name]
    words = prompt.labels if isinstance(prompt.labels, Mapping) else {}
    values: list[Any] = list(dict.fromkeys(words.values() if words else prompt.labels or ()))
    if prompt.multiple:
        applies, codes = variable.code_indicators(labels)
        return pd.Series([[codes[k] for k in np.flatnonzero(row)] for row in applies], labels.index)
    distinct = labels.unique().tolist()
    places = match_classes(distinct, values, {**variable.names, **words})
    answers = {one: values[k] for one, k in zip(distinct, places, strict=True) if k is not None}
    strays = [one for one in distinct if one not in answers]
    if labels.dtype.kind in "iuf" and not any(isinstance(value, str) for value in values):
        low, high = (min(values), max(values)) if values else prompt.bounds or (None, None)
        answers |= {one: _nearest(one, values, low, high) for one in strays}
        # A mean of ratings lies between the answers. A whole number that does is another scale's.
        is_between = not values or any(one % 1 for one in distinct)
        strays = [one for one in strays if not (is_between and np.clip(one, low, high) == one)]
        if labels.isin(strays).mean() <= _MOST_OFF_THE_SCALE:
            strays = []
    if strays:
        scale = f"are {listing(values, most=7)}" if values else "are numbers within its bounds"
        raise InputError(
            f"{option('examples')} shows the LLM labels as answers, but {variable.name!r} holds "
            f"{listing(strays)}, and the prompt's answers {scale}. Nothing says which stands for "
            "which. Use a prompt whose labels map its words to your scale, as in "
            f"{{'negative': 0, 'positive': 1}}, or leave {option('examples')} out."
        )
    return pd.Series([answers[one] for one in labels], labels.index, dtype=object)


def _nearest(label: float, values: list[Any], low: float | None, high: float | None) -> Any:
    if values:
        return min(values, key=lambda value: abs(value - label))
    return float(f"{np.clip(label, low, high):.10g}")
