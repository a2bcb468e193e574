"""A text that stands on many rows and has no label on any, against the odds.

It is how a survey tool's own mark for a skipped question shows, whatever that mark is.
"""

import re
from collections import Counter

import numpy as np
import pandas as pd

from dippi_llm.errors import warn
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.intake.case import Case
from dippi_llm.inference.study.population import subset_mask
from dippi_llm.inference.study.table import Table
from dippi_llm.spelling import MISSING, word_key

# A random draw gives no label where it should give this many once in 10,000 times.
_EXPECTED_LABELS = 9.2
_ROWS_SAMPLED, _TEXTS_TRIED = 5000, 5
# Such as ".", "[deleted]", "(no response)" and "__NA__".
_MARK = re.compile(r"[!-/:-@\[-`{-~\s–—…]{1,5}|[\[<(_].{1,30}[\]>)_]")


def marks_that_coders_passed_over(case: Case, column: str, lacking: Array) -> Array:
    """A mask of the rows with such a text, if it looks like a mark. Others get a warning."""
    texts, marked = case.original[column], np.zeros(len(lacking), dtype=bool)
    if case.label is None:
        return marked
    labeled, sample = case.labeled, slice(None, None, len(texts) // _ROWS_SAMPLED + 1)
    seen = Counter(one for one in texts.iloc[sample][~lacking[sample]] if isinstance(one, str))
    for text, count in seen.most_common(_TEXTS_TRIED):
        # Whatever the design, a text this rare cannot expect labels enough.
        if count < 2 or count / seen.total() * labeled.sum() < _EXPECTED_LABELS / 3:
            break
        rows = (texts == text).to_numpy(dtype=bool, na_value=False)
        if labeled[rows].any() or _expected_labels(case, rows, lacking) < _EXPECTED_LABELS:
            continue
        if word_key(text) in MISSING or _MARK.fullmatch(text):
            marked |= rows
        else:
            warn(
                f"None of the {rows.sum():,} rows whose {column!r} is {text[:60]!r} has a label, "
                "which a random draw would hardly give. If that marks a skipped question, leave "
                "those rows out with subset=; otherwise label their share of them."
            )
    return marked


def _expected_labels(case: Case, rows: Array, lacking: Array) -> float:
    def named(role: str) -> pd.Series | None:
        name = case.keywords.get(role)
        return case.data[name] if isinstance(name, str) and name in case.data else None

    inside = subset_mask(case.keywords.get("subset"), Table(case.data)) & ~lacking
    labeled, chances = pd.Series(case.labeled * 1.0).where(inside), named("label_probability")
    groups = named("strata") if named("label_strata") is None else named("label_strata")
    if chances is not None:
        chances = pd.to_numeric(chances, errors="coerce")
    elif groups is not None:
        chances = labeled.groupby(groups.to_numpy()).transform("mean")
    else:
        chances = pd.Series(labeled.mean(), labeled.index)
    chances = chances[rows & inside]
    if (clusters := named("clusters")) is not None:
        # They may have been drawn whole.
        chances = chances.groupby(clusters[rows & inside].to_numpy()).mean()
    return float(chances.sum())
