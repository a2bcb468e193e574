"""`select_for_labeling`: which rows to give to people, and with what probability."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, suggestion
from dippi_llm.inference.arrays import Array, least_squares
from dippi_llm.inference.contrasts import read_hypotheses, slopes
from dippi_llm.inference.inputs import check_rows_match, named_qs, shown_in_a_prompt
from dippi_llm.inference.learning.readings import is_words, with_neutral_rows
from dippi_llm.inference.study.formula import parse
from dippi_llm.inference.study.regressors import Regressors
from dippi_llm.inference.study.study import check_finite
from dippi_llm.inference.study.table import Table

STRATEGIES = ("auto", "uniform", "stratified", "uncertainty")

# The share of the budget spread evenly. It bounds the loss where Q misjudges its own errors.
_EVEN_SHARE = 0.55
# Keeps a chance for rows with no pull on the term, which other terms need.
_LEVERAGE_FLOOR = 0.15
_LABELS_PER_STRATUM = 4


def select_for_labeling(
    q: Distributions | Mapping[str, Distributions] | None,
    budget: int,
    *,
    strategy: str = "auto",
    formula: str | None = None,
    data: Any = None,
    term: Any = None,
    labeled: Any = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw exactly `budget` rows to label.

    Args:
        q: The distributions for every row. With strategy="uniform", None and `data` will do.
        strategy: "uniform"; "stratified" (equal chances, spread evenly over Q); "uncertainty"
            (more chance where Q is unsure); or "auto", which is stratified and favours rows that
            are unsure, unusual, or have much pull on the formula's `term`.
        formula, data, term: The planned regression, for "auto". Its outcome need not exist yet.
        labeled: A mask of rows already labeled, which must have been a uniform random sample.
            The budget is for further rows.

    Returns:
        A row for each row of `q`, with `selected` and `label_probability`. Pass the latter to
        `infer`: without it, unequal chances bias the estimates.
    """
    if strategy not in STRATEGIES:
        raise InputError(f"There is no strategy {strategy!r}. {suggestion(strategy, STRATEGIES)}")
    table = None if data is None else Table(data)
    qs = {} if q is None and strategy == "uniform" and table is not None else named_qs(q)
    if table is None:
        index = next(iter(qs.values())).index
    else:
        index = pd.RangeIndex(len(table)) if table.index is None else table.index
    for name, one in qs.items():
        check_rows_match(name, one, len(index), index if table is None else table.index)
    done = _already_labeled(labeled, len(index))
    # An example in the prompt cannot serve as a label, so it would waste the budget.
    open_rows = ~done & ~shown_in_a_prompt(qs) if qs else ~done
    if not isinstance(budget, Integral) or not 1 <= int(budget) <= open_rows.sum():
        raise InputError(
            f"budget is a number of rows, from 1 to the {open_rows.sum():,} that can be labeled; "
            f"got {budget!r}."
        )

    priority = np.ones(len(index))
    if strategy in ("auto", "uncertainty"):
        doubts = [_doubt(one, with_distance=strategy == "auto") for one in qs.values()]
        priority = _EVEN_SHARE + (1 - _EVEN_SHARE) * np.mean(doubts, axis=0)
    if formula is not None or term is not None:
        if strategy != "auto" or formula is None or table is None:
            raise InputError("formula= and term= guide strategy='auto', and need data= as well.")
        priority *= _leverage(formula, table, term)
    chances = _chances(priority, open_rows, int(budget))

    rng = np.random.default_rng(seed)
    order = rng.permutation(len(index))
    if strategy in ("auto", "stratified"):
        order = _stratified(order, next(iter(qs.values())), chances * open_rows)
    selected = _systematic(order[open_rows[order]], chances, int(budget), rng)
    probability = done.mean() + (1 - done.mean()) * chances
    return pd.DataFrame(
        {"selected": selected, "label_probability": np.minimum(probability, 1)}, index=index
    )


def _already_labeled(labeled: Any, size: int) -> Array:
    mask = np.zeros(size, dtype=bool) if labeled is None else np.asarray(labeled)
    if mask.dtype != bool or mask.shape != (size,):
        raise InputError("labeled= takes True or False for each row, such as data['y'].notna().")
    return mask


def _doubt(q: Distributions, *, with_distance: bool) -> Array:
    """How far off each row's label may be, relative to the average row."""
    if is_words(q):
        assert q.probabilities is not None
        centres, variance = q.probabilities, 1 - np.sum(q.probabilities**2, axis=1)
    else:
        centres, variance = q.mean()[:, None], q.sd() ** 2
    if with_distance and not q.failed.all():
        variance = variance + np.sum((centres - np.nanmedian(centres, axis=0)) ** 2, axis=1)
    doubt = np.sqrt(np.maximum(variance, 0))
    doubt = with_neutral_rows(doubt[:, None], ~np.isfinite(doubt))[:, 0]
    return doubt / doubt.mean() if doubt.any() else np.ones(len(q))


def _leverage(formula: str, table: Table, term: Any) -> Array:
    """Each row's pull on the term, in a linear regression."""
    parsed = parse(formula, table, with_outcome=False)
    columns = {name: table.complete_column(name, "the formula") for name in parsed.covariates}
    regressors, x = Regressors.build(parsed, pd.DataFrame(columns, index=range(len(table))), None)
    terms = regressors.columns
    check_finite(x, terms, table)
    contrasts = (
        np.eye(len(terms))[slopes(terms)] if term is None else read_hypotheses(term, terms).weights
    )
    pulls = (x @ least_squares(x.T @ x, contrasts.T)) ** 2
    return np.sqrt(np.mean(pulls / pulls.mean(axis=0), axis=1) + _LEVERAGE_FLOOR)


def _chances(priority: Array, open_rows: Array, budget: int) -> Array:
    """In proportion to `priority` but at most 1, and adding up to the budget over open rows."""
    descending = np.sort(priority[open_rows])[::-1]
    remaining = np.cumsum(descending[::-1])[::-1][:budget]
    # With the first k rows certain, the others share what is left of the budget.
    factors = (budget - np.arange(budget)) / remaining
    factor = factors[np.argmax(factors * descending[:budget] <= 1 + 1e-12)]
    return np.minimum(factor * priority, 1)


def _stratified(order: Array, q: Distributions, chances: Array) -> Array:
    """`order` regrouped into strata of similar Q, and still random within each."""
    if is_words(q):
        assert q.probabilities is not None
        key = q.probabilities.argmax(axis=1) + q.probabilities.max(axis=1)
    else:
        key = q.mean()
    by_q = order[np.argsort(key[order], kind="stable")]
    stratum = np.empty(len(order))
    stratum[by_q] = np.cumsum(chances[by_q]) // _LABELS_PER_STRATUM
    return order[np.argsort(stratum[order], kind="stable")]


def _systematic(order: Array, chances: Array, budget: int, rng: np.random.Generator) -> Array:
    """Lay the chances end to end, and take the rows under evenly spaced points."""
    selected = np.zeros(len(chances), dtype=bool)
    certain = chances[order] > 1 - 1e-9
    selected[order[certain]] = True
    if left := budget - certain.sum():
        ends = np.cumsum(chances[order[~certain]])
        points = (rng.random() + np.arange(left)) * ends[-1] / left
        selected[order[~certain][np.searchsorted(ends, points)]] = True
    return selected
