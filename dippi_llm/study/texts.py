"""Rows with no text, and texts that stand on several rows.

It is how a survey tool's own mark for a skipped question shows, whatever that mark is.

Counted as so many texts, they would make the errors too small. Texts also repeat by chance
("Good"), but then their rows are labeled no more often than others.
"""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from dippi_llm.arrays import Array
from dippi_llm.cells.conventions import HAS_TEXT
from dippi_llm.cells.missing import lacks_text
from dippi_llm.cells.spelling import MISSING, as_text, word_key
from dippi_llm.distributions import record_of
from dippi_llm.errors import InputError, counted, describe_rows, listing, note, option, warn
from dippi_llm.study.case import Case
from dippi_llm.study.population import subset_mask
from dippi_llm.study.table import Table


class TextColumns(NamedTuple):
    # All that the model was shown, and those without which there is nothing to label.
    shown: list[str]
    main: list[str]


def text_columns(case: Case) -> TextColumns:
    """As a Q records them; or else the column named by text=, or the one called "text"."""
    fields = [
        (field, own)
        for q in case.qs.values()
        for field, name in record_of(q).provenance.get("columns", {}).items()
        if (own := case.find(name))
    ]
    named = case.keywords.get("text")
    if not fields and (own := case.find("text" if named is None else named)):
        fields = [("text", own)] if case.original[own].dtype.kind == "O" else []
    shown = list(dict.fromkeys(name for _, name in fields))
    return TextColumns(shown, [name for field, name in fields if field == "text"] or shown)


def leave_out_rows_with_no_text(case: Case, texts: TextColumns) -> Array:
    """Take them out of the population, and return their mask."""
    none = np.zeros(len(case.data), dtype=bool)
    if not texts.main:
        return none
    lacking = np.logical_and.reduce([lacks_text(case.original[n]) for n in set(texts.main)])
    if len(set(texts.shown)) == 1:
        lacking |= marks_that_coders_passed_over(case, texts.main[0], lacking)
    if not lacking.any():
        return none
    if lacking.all():
        if case.keywords.get("text") is None:
            return none
        raise InputError(f"No row has a text in column {texts.main[0]!r}. Name the one that does.")
    labeled = case.labeled
    # Labels that do not come from the text, such as a shop's stars, exist for these rows too.
    if labeled[lacking].any() and labeled[lacking].mean() >= labeled[~lacking].mean() / 2:
        return lacking

    cells = case.original[texts.main[0]][lacking]
    marks = sorted({as_text(cell) for cell in cells.dropna().unique()} - {""})
    kinds = ["empty"] * bool(cells.isna().any() or not marks) + [listing(marks)] * bool(marks)
    warn(
        f"{counted(len(cells), 'row')} with no text in {texts.main[0]!r} ({' or '.join(kinds)}) "
        f"left the population: {describe_rows(cells.index.sort_values())}. They are left out of "
        f"draws and estimates, which are about the other {np.sum(~lacking):,}."
    )
    case.data[HAS_TEXT] = ~lacking
    return lacking


def drop_if_harmless(case: Case) -> None:
    """Only strata and clusters need those rows. Otherwise it is as if the file lacked them."""
    is_needed = any(case.keywords.get(role) is not None for role in ("strata", "clusters"))
    if HAS_TEXT in case.data and not is_needed:
        has_text = case.data.pop(HAS_TEXT).to_numpy()
        case.left_out["with no text"] = int(np.count_nonzero(~has_text))
        case.keep_rows(has_text)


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
                f"those rows out with {option('subset')}; otherwise label their share of them."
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
            f"them all, pass the texts' column or id as {option('clusters')}."
        )
    elif others.any() and clusters is None and case.takes_a_design:
        case.data[_CLUSTER] = np.where(no_text, len(groups) + np.arange(len(groups)), groups)
        case.keywords["clusters"] = _CLUSTER
        warn(f"{found} The rows of each text were treated as a cluster.")
    else:
        warn(
            f"{found} Counted as separate texts, they make the intervals too short. Keep one row "
            f"for each text, or pass the texts' column or id as {option('clusters')}."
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
