"""`select_for_labeling`: which rows to give to people, and with what probability."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, Unpack

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.column import as_frame
from dippi_llm.cells.conventions import PROBABILITY
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, checks_keywords, note, option, suggestion, warn
from dippi_llm.inference import infer
from dippi_llm.labeling.frame import SamplingFrame
from dippi_llm.labeling.priority import Priority, initial_priority
from dippi_llm.labeling.sampling import after_another_round, draw_round
from dippi_llm.study.design import skips_in
from dippi_llm.study.prepare import PreparedStudy, named_qs, prepare_with
from dippi_llm.study.spec import Spec, StudyOptions, lists_keywords_of
from dippi_llm.study.study import check_estimable

STRATEGIES = ("auto", "uniform", "stratified", "uncertainty")


@checks_keywords(TypeError)
@lists_keywords_of(infer)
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
    text: str | None = None,
    **options: Unpack[StudyOptions],
) -> pd.DataFrame:
    """Draw exactly `budget` rows to label.

    Args:
        q: The distributions for every row. With strategy="uniform", None and `data` will do.
        strategy: "uniform"; "stratified" (equal chances, spread evenly over Q); "uncertainty"
            (more chance where Q is unsure); or "auto", which is stratified and favours rows that
            are unsure, unusual, or have much leverage on the formula's `term`.
        formula, data, term: The planned regression, for "auto". Its outcome need not exist yet.
        labeled: A mask of rows already labeled. The budget is for further rows. If the formula's
            outcome holds their labels, "auto" learns from them where Q errs, as `Labeling` does.
        label_probability: The chances with which those were drawn, for every row: the numbers,
            or a column of `data`. By default its column "label_probability", or else equal.
        options: The other keywords are `infer`'s, and describe the planned study.

    Returns:
        A row for each row of `q`, with `selected` and `label_probability`, which covers all
        rounds so far. Pass the latter to `infer`: without it, unequal chances bias the estimates.
        Rows outside a `subset` are not drawn, and their probability is missing.
    """
    if strategy not in STRATEGIES:
        raise InputError(f"There is no strategy {strategy!r}. {suggestion(strategy, STRATEGIES)}")
    if (formula is not None or term is not None) and (
        strategy != "auto" or formula is None or data is None
    ):
        raise InputError(
            f"{option('formula')} and {option('term')} guide {option('strategy', 'auto')}, and "
            "need data= as well."
        )
    qs = {} if q is None and strategy == "uniform" and data is not None else named_qs(q)
    data = pd.DataFrame(index=next(iter(qs.values())).index) if data is None else data
    column = label_probability if isinstance(label_probability, str) else None
    spec = Spec.of(
        "~ 1" if formula is None else formula, label_probability=column, text=text, **options
    )
    has_ticks = any(join.kind == "codes" for join in spec.formula.joins(with_codes=True))
    if spec.family is None and not (has_ticks or spec.formula.is_a_mean):
        # Leverage is that of a linear model, whichever is fitted in the end.
        spec = replace(spec, family="linear")
    has_label = _already_labeled(labeled, len(as_frame(data)))
    study, qs = prepare_with(spec, data, qs, drawing=has_label)
    if formula is not None:
        _check_estimable(study, has_family=options.get("family") is not None)
    frame, done = (
        SamplingFrame(study, study.on_rows(qs), term),
        has_label[study.positions] | skips_in(study.table),
    )
    open_rows, _ = ~done & ~frame.withheld, study.auxiliary
    if not isinstance(budget, Integral) or not 1 <= int(budget) <= open_rows.sum():
        raise InputError(
            f"budget is a number of rows, from 1 to the {open_rows.sum():,} that can be labeled; "
            f"got {budget!r}."
        )
    if label_probability is not None and not done.any():
        raise InputError(
            f"{option('label_probability')} describes earlier labels. Pass labeled= too."
        )

    leverage = None if formula is None else frame.leverage(term)
    priority = _initial(strategy, frame, leverage)
    earlier, learned = np.zeros(len(study)), None
    if done.any():
        measures = {} if leverage is None else {"their leverage on the term": leverage}
        measures["the LLM's uncertainty"] = priority.size
        earlier = frame.earlier_probability(done, label_probability, measures)
        learned = _learned(frame, done, earlier)
    if (
        term is not None
        and learned is None
        and (leverage is None or not spec.traits.has_a_term_per_column)
    ):
        warn(
            f"This draw cannot aim at {option('term', term)}, since that takes labels. It is valid "
            "all the same."
        )
    drawn = draw_round(
        learned or priority, earlier, open_rows, int(budget), np.random.default_rng(seed)
    )

    selected = np.isin(np.arange(len(study.data)), study.positions[drawn.rows])
    probability = study.spread(pd.Series(after_another_round(earlier, drawn.probabilities)))
    return pd.DataFrame(
        {"selected": selected, PROBABILITY: probability.to_numpy()}, study.data.index
    )


def _initial(strategy: str, frame: SamplingFrame, leverage: Array | None) -> Priority:
    """The priority from Q alone."""
    size = frame.weights * (1 if leverage is None else leverage)
    priority = initial_priority(frame.qs, size, with_distance=strategy == "auto")
    return Priority(
        priority.size if strategy in ("auto", "uncertainty") else np.ones(len(size)),
        priority.key if strategy in ("auto", "stratified") else np.zeros(len(size)),
    )


def _check_estimable(study: PreparedStudy, *, has_family: bool) -> None:
    """On the complete rows: a draw needs no others, and the family may be named later."""
    spec, formula = study.spec, study.spec.formula
    known = {*formula.covariates, *formula.absorbed_variables, *spec.by} - set(study.annotated)
    is_complete = study.table.complete_rows(known)
    if is_complete.mean() > 0.5:
        check_estimable(
            study if is_complete.all() else study.within(is_complete), has_family=has_family
        )


def _learned(frame: SamplingFrame, done: Array, probability: Array) -> Priority | None:
    """None unless the table holds the earlier labels, and they suffice for a fit."""
    study = frame.study
    try:
        labels = study.labels_given()[done].dropna(how="all")
        if labels.empty:
            return None
        return frame.refit(labels, probability).priority(frame.term)
    except InputError as error:
        note(f"This round goes by Q alone, since the labels so far cannot be fitted. {error}")
        return None


def _already_labeled(labeled: Any, size: int) -> Array:
    mask = np.zeros(size, dtype=bool) if labeled is None else np.asarray(labeled)
    if mask.dtype != bool or mask.shape != (size,):
        raise InputError("labeled= takes True or False for each row, such as data['y'].notna().")
    return mask
