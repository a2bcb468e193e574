"""Labeled rows that repeat a text, as when an export has a row for each rater.

Counted as so many texts, they would make the errors too small. Texts also repeat by chance
("Good"), but then their rows are labeled no more often than others.
"""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from dippi_llm.errors import describe_rows, note, warn
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.intake.case import Case
from dippi_llm.inference.intake.no_text import TextColumns

_FALSE_ALARMS = 1e-4
_FEWEST_TEXTS = 10
_CLUSTER = "dippi_same_text"


def settle_repeats(case: Case, texts: TextColumns, no_text: Array) -> None:
    if case.label is None or not texts.shown:
        return
    shown, labeled = case.original[texts.shown], case.labeled & ~no_text
    try:
        if not shown[labeled].duplicated().any():
            return
        alike = shown.groupby(texts.shown, sort=False, dropna=False, observed=True)
        groups = alike.ngroup().to_numpy()
    except TypeError:
        # Cells such as lists are no texts.
        return
    sizes = np.bincount(groups)
    counts = np.bincount(groups[labeled], minlength=len(sizes))
    is_repeated = (counts == sizes) & (sizes > 1)
    rows = is_repeated[groups]
    clusters = case.keywords.get("clusters")
    is_declared = clusters in case.used and _are_constant(case.data[[clusters]], groups, rows)
    if not _are_too_many(case, groups, is_repeated, (counts > 0) & (sizes > 1), no_text):
        return

    example = case.data.index[groups == groups[rows][0]].sort_values()
    found = (
        f"{rows.sum():,} labeled rows repeat {is_repeated.sum():,} texts, as "
        f"{describe_rows(example)} do, like an export with a row for each rater."
    )
    others = ~labeled & ~no_text
    # If unlabeled texts repeat as much, each row is a member of the population.
    are_raters = (
        others.any() and np.mean(sizes[groups[others]] > 1) < rows.sum() / labeled.sum() / 2
    )
    can_merge = are_raters and _can_merge(case, groups, rows)
    if can_merge and (_average(case, groups, rows) or _agree(case, groups, rows)):
        _keep_one_row_each(case, groups, rows, np.arange(len(rows)))
        say = note if is_declared else warn
        say(f"{found} Each text was counted once, with the mean of its labels if they differ.")
    elif is_declared:
        return
    elif can_merge:
        # A rater drawn at random estimates what the mean over raters would.
        order = np.random.default_rng(case.keywords.get("seed", 0)).permutation(len(rows))
        _keep_one_row_each(case, groups, rows, order)
        warn(
            f"{found} Each text was counted once, with one of its labels drawn at random. To use "
            "them all, pass the texts' column or id as clusters=."
        )
    elif others.any() and clusters is None and case.takes_a_design:
        case.data[_CLUSTER] = np.where(no_text, len(groups) + np.arange(len(groups)), groups)
        case.keywords["clusters"] = _CLUSTER
        warn(f"{found} The rows of each text were treated as a cluster.")
    else:
        warn(
            f"{found} Counted as separate texts, they make the intervals too short. Keep one row "
            "for each text, or pass the texts' column or id as clusters=."
        )


def _are_too_many(
    case: Case, groups: Array, is_repeated: Array, could_be: Array, no_text: Array
) -> bool:
    """Whether more texts are labeled on all their rows than a draw of single rows would give."""
    sizes, rate = np.bincount(groups), case.labeled[~no_text].mean()
    if not is_repeated.any():
        return False
    if rate == 1:
        # Raters come in a set number, and chance repeats do not.
        alike = np.bincount(sizes[is_repeated]).max()
        return bool(alike >= _FEWEST_TEXTS and alike > len(sizes) / 2)
    chances = np.full(len(sizes), rate)
    name = case.keywords.get("label_probability")
    if name in case.used and case.data[name].dtype.kind == "f":
        np.fmax.at(chances, groups, case.data[name].clip(upper=1).to_numpy())
    chances, sizes = chances[could_be], sizes[could_be]
    all_labeled = chances**sizes / (1 - (1 - chances) ** sizes)
    return bool(bdtrc(is_repeated.sum() - 1, could_be.sum(), all_labeled.mean()) < _FALSE_ALARMS)


def _are_constant(table: pd.DataFrame, groups: Array, rows: Array) -> bool:
    return bool((table[rows].groupby(groups[rows]).nunique(dropna=False) <= 1).all(axis=None))


def _can_merge(case: Case, groups: Array, rows: Array) -> bool:
    """Whether a text's rows differ in nothing that the estimate needs, but the label."""
    has_own_folds = np.ndim(case.keywords.get("folds", 0))
    return not has_own_folds and _are_constant(case.data[case.used], groups, rows)


def _agree(case: Case, groups: Array, rows: Array) -> bool:
    return _are_constant(case.data[[case.label]], groups, rows)


def _average(case: Case, groups: Array, rows: Array) -> bool:
    """Give each text its raters' mean, if the estimate is linear in the label."""
    labels = case.data[case.label]
    if not (
        case.keywords["formula"].partition("~")[0].strip().strip("`") == case.label
        and labels.dtype.kind in "iuf"
        and case.keywords.get("family", "linear") in ("linear", "logistic", "poisson")
        and case.keywords.get("reference") is None
    ):
        return False
    numbers = labels.astype(float)
    case.data[case.label] = np.where(rows, numbers.groupby(groups).transform("mean"), numbers)
    return True


def _keep_one_row_each(case: Case, groups: Array, rows: Array, order: Array) -> None:
    """Of each repeated text, the row that comes first in `order`."""
    is_later = np.empty(len(rows), dtype=bool)
    is_later[order] = pd.Series(groups[order]).duplicated()
    case.keep_rows(~(rows & is_later))
