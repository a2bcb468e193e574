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
from dippi_llm.inference.inputs import check_rows_match, named_qs, q_measures, shown_in_a_prompt
from dippi_llm.inference.learning.readings import is_words, with_neutral_rows
from dippi_llm.inference.sampling import drawing
from dippi_llm.inference.sampling.balance import Balance
from dippi_llm.inference.sampling.columns import checked_chances
from dippi_llm.inference.sampling.design import Design
from dippi_llm.inference.study.formula import parse
from dippi_llm.inference.study.population import subset_mask
from dippi_llm.inference.study.regressors import Regressors
from dippi_llm.inference.study.table import Table

STRATEGIES = ("auto", "uniform", "stratified", "uncertainty")
PROBABILITY = "label_probability"

# The share of the budget spread evenly. It bounds the loss where Q misjudges its own errors.
_EVEN_SHARE = 0.55
# Keeps a chance for rows with no pull on the term, which other terms need.
_LEVERAGE_FLOOR = 0.15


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
    label_probability: Any = None,
    subset: Any = None,
) -> pd.DataFrame:
    """Draw exactly `budget` rows to label.

    Args:
        q: The distributions for every row. With strategy="uniform", None and `data` will do.
        strategy: "uniform"; "stratified" (equal chances, spread evenly over Q); "uncertainty"
            (more chance where Q is unsure); or "auto", which is stratified and favours rows that
            are unsure, unusual, or have much pull on the formula's `term`.
        formula, data, term: The planned regression, for "auto". Its outcome need not exist yet.
        labeled: A mask of rows already labeled. The budget is for further rows.
        label_probability: The chances with which those were drawn, for every row: the numbers,
            or a column of `data`. By default its column "label_probability", or else equal.
        subset: As in `infer`. Other rows are not drawn, and their probability is missing.

    Returns:
        A row for each row of `q`, with `selected` and `label_probability`, which covers all
        rounds so far. Pass the latter to `infer`: without it, unequal chances bias the estimates.
    """
    if strategy not in STRATEGIES:
        raise InputError(f"There is no strategy {strategy!r}. {suggestion(strategy, STRATEGIES)}")
    qs = {} if q is None and strategy == "uniform" and data is not None else named_qs(q)
    whole = Table(pd.DataFrame(index=next(iter(qs.values())).index) if data is None else data)
    for name, one in qs.items():
        check_rows_match(name, one, len(whole), whole.index)
    if (formula is not None or term is not None) and (
        strategy != "auto" or formula is None or data is None
    ):
        raise InputError("formula= and term= guide strategy='auto', and need data= as well.")
    inside = subset_mask(subset, whole)
    table, qs = whole.take(inside), {name: one[inside] for name, one in qs.items()}
    done = _already_labeled(labeled, len(whole))[inside]
    # An example in the prompt cannot serve as a label, so it would waste the budget.
    open_rows = ~done & ~shown_in_a_prompt(qs) if qs else ~done
    if not isinstance(budget, Integral) or not 1 <= int(budget) <= open_rows.sum():
        raise InputError(
            f"budget is a number of rows, from 1 to the {open_rows.sum():,} that can be labeled; "
            f"got {budget!r}."
        )

    priority, measures = np.ones(len(table)), {}
    if strategy in ("auto", "uncertainty"):
        doubts = [_doubt(one, with_distance=strategy == "auto") for one in qs.values()]
        priority = _EVEN_SHARE + (1 - _EVEN_SHARE) * np.mean(doubts, axis=0)
    if formula is not None:
        measures["their pull on the term"] = _leverage(formula, table, term)
        priority *= measures["their pull on the term"]
    earlier = _earlier_chances(label_probability, table, done)
    if earlier is None:
        _refuse_unequal_draw(done, qs, measures | {"the LLM's doubt": priority})
    chances = drawing.chances_for(priority, open_rows, int(budget))

    rng = np.random.default_rng(seed)
    order = rng.permutation(len(table))
    if strategy in ("auto", "stratified"):
        key = drawing.sort_key(next(iter(qs.values())))
        order = drawing.stratified(order, key, chances * open_rows)
    selected, probability = np.zeros(len(whole), dtype=bool), np.full(len(whole), np.nan)
    selected[inside] = drawing.systematic(order[open_rows[order]], chances, int(budget), rng)
    probability[inside] = drawing.after_another_round(
        done.mean() if earlier is None else earlier, chances
    )
    return pd.DataFrame({"selected": selected, PROBABILITY: probability}, index=whole.index)


def _already_labeled(labeled: Any, size: int) -> Array:
    mask = np.zeros(size, dtype=bool) if labeled is None else np.asarray(labeled)
    if mask.dtype != bool or mask.shape != (size,):
        raise InputError("labeled= takes True or False for each row, such as data['y'].notna().")
    return mask


def _earlier_chances(given: Any, table: Table, done: Array) -> Array | None:
    if not done.any():
        if given is not None:
            raise InputError("label_probability= describes earlier labels. Pass labeled= too.")
        return None
    if given is None and PROBABILITY not in table.names:
        return None
    if given is None or isinstance(given, str):
        chances = table.numbers(given or PROBABILITY, "label_probability=")
    else:
        chances = table.aligned(given, "label_probability=").astype(float)
    table.refuse_rows(
        np.isnan(chances),
        "The earlier label probability is missing",
        "A further round needs it for every row, labeled or not.",
    )
    return checked_chances(chances, done, table)


def _refuse_unequal_draw(
    done: Array, qs: Mapping[str, Distributions], measures: Mapping[str, Array]
) -> None:
    if not done.any():
        return
    balance = Balance(Design(len(done), np.flatnonzero(done)))
    on_rows = {name: values[balance.rows, None] for name, values in measures.items()}
    if differing := balance.differing(on_rows | q_measures(qs, balance.rows)):
        raise InputError(
            f"The rows labeled so far differ clearly from the rest in {differing[0]}, so they did "
            "not have equal chances. Pass their chances as label_probability=."
        )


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
    table.check_finite(x, terms)
    contrasts = (
        np.eye(len(terms))[slopes(terms)] if term is None else read_hypotheses(term, terms).weights
    )
    pulls = (x @ least_squares(x.T @ x, contrasts.T)) ** 2
    return np.sqrt(np.mean(pulls / pulls.mean(axis=0), axis=1) + _LEVERAGE_FLOOR)
