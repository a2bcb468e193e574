"""Texts that stand on several rows, as in an export with a row for each rater.

Counted as so many texts, they would make the errors too small. Texts also repeat by chance
("Good"), but then their rows are labeled no more often than others.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from dippi_llm.arrays import Array
from dippi_llm.cells.conventions import OUR_PREFIX
from dippi_llm.errors import describe_rows, note, option, warn
from dippi_llm.study.spec import Spec

_FALSE_ALARMS = 1e-4
_FEWEST_TEXTS = 10
_CLUSTER = OUR_PREFIX + "same_text"


def settle_repeats(
    spec: Spec, texts: pd.DataFrame, labels: pd.Series, others: pd.DataFrame, no_text: Array
) -> tuple[Spec, dict[str, Array], Array]:
    """The spec, the columns to set and a mask of the rows to keep, so that each text counts once.

    `others` holds the study's columns other than the `labels`.
    """
    labeled, everyone = labels.notna().to_numpy() & ~no_text, np.ones(len(texts), dtype=bool)
    try:
        if texts.columns.empty or not texts[labeled].duplicated().any():
            return spec, {}, everyone
        alike = texts.groupby(list(texts), sort=False, dropna=False, observed=True)
        groups = alike.ngroup().to_numpy()
    except TypeError:
        # Cells such as lists are no texts.
        return spec, {}, everyone
    sizes = np.bincount(groups)
    counts = np.bincount(groups[labeled], minlength=len(sizes))
    is_repeated = (counts == sizes) & (sizes > 1)
    rates = np.full(len(sizes), labeled[~no_text].mean())
    if spec.label_probability in others and others[spec.label_probability].dtype.kind == "f":
        np.fmax.at(rates, groups, others[spec.label_probability].clip(upper=1).to_numpy())
    if not _are_too_many(sizes, counts, rates, all_labeled=labeled[~no_text].all()):
        return spec, {}, everyone

    rows, unlabeled = is_repeated[groups], ~labeled & ~no_text

    def are_constant(table: pd.DataFrame) -> bool:
        return bool((table[rows].groupby(groups[rows]).nunique(dropna=False) <= 1).all(axis=None))

    def firsts(order: Array) -> Array:
        is_later = np.empty(len(rows), dtype=bool)
        is_later[order] = pd.Series(groups[order]).duplicated()
        return ~(rows & is_later)

    example = texts.index[groups == groups[rows][0]].sort_values()
    found = (
        f"{rows.sum():,} labeled rows repeat {is_repeated.sum():,} texts, as "
        f"{describe_rows(example)} do, like an export with a row for each rater."
    )
    is_declared = spec.clusters in others and are_constant(others[[spec.clusters]])
    # If unlabeled texts repeat as much, each row is a member of the population.
    are_raters = (
        unlabeled.any() and np.mean(sizes[groups[unlabeled]] > 1) < rows.sum() / labeled.sum() / 2
    )
    can_merge = are_raters and not np.ndim(spec.folds) and are_constant(others)
    can_average = _is_linear_in(labels, spec)
    if can_merge and (can_average or are_constant(labels.to_frame())):
        say = note if is_declared else warn
        say(f"{found} Each text was counted once, with the mean of its labels if they differ.")
        if not can_average:
            return spec, {}, firsts(np.arange(len(rows)))
        means = np.where(rows, labels.astype(float).groupby(groups).transform("mean"), labels)
        return spec, {str(labels.name): means.astype(float)}, firsts(np.arange(len(rows)))
    if is_declared:
        return spec, {}, everyone
    if can_merge:
        warn(
            f"{found} Each text was counted once, with one of its labels drawn at random. To use "
            f"them all, pass the texts' column or id as {option('clusters')}."
        )
        # A rater drawn at random estimates what the mean over raters would.
        return spec, {}, firsts(np.random.default_rng(spec.seed).permutation(len(rows)))
    if unlabeled.any() and spec.clusters is None and spec.honours_design:
        warn(f"{found} The rows of each text were treated as a cluster.")
        clusters = np.where(no_text, len(groups) + np.arange(len(groups)), groups)
        return replace(spec, clusters=_CLUSTER), {_CLUSTER: clusters}, everyone
    warn(
        f"{found} Counted as separate texts, they make the intervals too short. Keep one row "
        f"for each text, or pass the texts' column or id as {option('clusters')}."
    )
    return spec, {}, everyone


def _are_too_many(sizes: Array, labels: Array, rates: Array, *, all_labeled: bool) -> bool:
    """Whether more texts are labeled on all their rows than a draw of single rows would give."""
    is_repeated, could_be = (labels == sizes) & (sizes > 1), (labels > 0) & (sizes > 1)
    if not is_repeated.any():
        return False
    if all_labeled:
        # Raters come in a set number, and chance repeats do not.
        alike = np.bincount(sizes[is_repeated]).max()
        return bool(alike >= _FEWEST_TEXTS and alike > len(sizes) / 2)
    rates, sizes = rates[could_be], sizes[could_be]
    by_chance = np.mean(rates**sizes / (1 - (1 - rates) ** sizes))
    return bool(bdtrc(is_repeated.sum() - 1, could_be.sum(), by_chance) < _FALSE_ALARMS)


def _is_linear_in(labels: pd.Series, spec: Spec) -> bool:
    """Whether the raters' mean gives the estimate that their rows would."""
    return (
        spec.formula.bare_outcome == labels.name
        and labels.dtype.kind in "iuf"
        and spec.traits.linear_in_y
        and spec.traits.outcome in ("number", "binary")
        and spec.reference is None
    )
