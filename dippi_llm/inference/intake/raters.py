"""Labeled rows that repeat a text, as when an export has a row for each rater.

Counted as so many texts, they would make the errors too small. Texts also repeat by chance
("Good"), but then their rows are labeled no more often than others.
"""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from dippi_llm.errors import describe_rows, warn
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.intake.case import Case
from dippi_llm.inference.intake.no_text import TextColumns

_FALSE_ALARMS = 1e-4
_FEWEST_TEXTS = 10
_CLUSTER, _WEIGHT = "dippi_same_text", "dippi_weight"


def settle_repeats(case: Case, texts: TextColumns, no_text: Array) -> None:
    if case.label is None or not texts.shown:
        return
    shown, labeled = case.original[texts.shown], case.labeled & ~no_text
    try:
        if not shown[labeled].duplicated().any():
            return
    except TypeError:
        # Cells such as lists are no texts.
        return
    groups = shown.groupby(texts.shown, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    sizes = np.bincount(groups)
    counts = np.bincount(groups[labeled], minlength=len(sizes))
    is_repeated = (counts == sizes) & (sizes > 1)
    rows = is_repeated[groups]
    clusters = case.keywords.get("clusters")
    if clusters in case.used and _are_constant(case.data[[clusters]], groups, rows):
        return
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
    if are_raters and _merge(case, groups, rows):
        warn(f"{found} Each text was counted once, with the mean of its labels if they differ.")
    elif others.any() and clusters is None and case.takes_a_design:
        _cluster(case, groups, no_text, np.where(rows, sizes[groups], 1) if are_raters else None)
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


def _merge(case: Case, groups: Array, rows: Array) -> bool:
    """Keep one row for each text, if that loses nothing which the estimate needs."""
    assert case.label is not None
    labels, family = case.data[case.label], case.keywords.get("family", "linear")
    is_outcome = case.keywords["formula"].partition("~")[0].strip().strip("`") == case.label
    takes_a_mean = (
        is_outcome
        and labels.dtype.kind in "iuf"
        and family in ("linear", "logistic", "poisson")
        and case.keywords.get("reference") is None
    )
    needed = case.used if takes_a_mean else [*case.used, case.label]
    if np.ndim(case.keywords.get("folds", 0)) or not _are_constant(case.data[needed], groups, rows):
        return False
    if takes_a_mean:
        means = labels.astype(float).groupby(groups).transform("mean")
        case.data[case.label] = np.where(rows, means, labels.astype(float))
    case.keep_rows(~(rows & pd.Series(groups).duplicated().to_numpy()))
    return True


def _cluster(case: Case, groups: Array, no_text: Array, raters: Array | None) -> None:
    """With `raters`, a text weighs the same however many rows it has."""
    if raters is not None:
        # Only raters' rows belong together, and other equal texts are different people's.
        no_text = no_text | (raters == 1)
        name = case.keywords.get("weights")
        if name is None or (name in case.used and case.data[name].dtype.kind in "iuf"):
            case.data[_WEIGHT] = (1 if name is None else case.data[name].to_numpy()) / raters
            case.keywords["weights"] = _WEIGHT
    case.data[_CLUSTER] = np.where(no_text, len(groups) + np.arange(len(groups)), groups)
    case.keywords["clusters"] = _CLUSTER
