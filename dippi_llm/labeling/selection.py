"""`select_for_labeling`: which rows to give to people, and with what probability."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.conventions import PROBABILITY
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, note, option, suggestion
from dippi_llm.inference.diagnostics import Balance
from dippi_llm.inference.inputs import check_rows_match, named_qs, q_measures, shown_in_a_prompt
from dippi_llm.inference.options import Options
from dippi_llm.labeling.priority import (
    Priority,
    Refit,
    contrast_weights,
    covariate_matrix,
    initial_priority,
    linear_leverage,
)
from dippi_llm.labeling.sampling import draw_round
from dippi_llm.study.auxiliary import read_side
from dippi_llm.study.design import Design, DesignColumns, checked_chances
from dippi_llm.study.formula import formula_variables, parse, split_outside
from dippi_llm.study.population import rows_with_text, subset_mask
from dippi_llm.study.prepare import through_intake
from dippi_llm.study.sampling import after_another_round
from dippi_llm.study.spec import Question
from dippi_llm.study.study import read_study
from dippi_llm.study.table import Table, is_categorical

STRATEGIES = ("auto", "uniform", "stratified", "uncertainty")


@through_intake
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
    auxiliary: str | Sequence[str] | None = None,
    text: str | None = None,
) -> pd.DataFrame:
    """Draw exactly `budget` rows to label.

    Args:
        q: The distributions for every row. With strategy="uniform", None and `data` will do.
        strategy: "uniform"; "stratified" (equal chances, spread evenly over Q); "uncertainty"
            (more chance where Q is unsure); or "auto", which is stratified and favours rows that
            are unsure, unusual, or have much pull on the formula's `term`.
        formula, data, term: The planned regression, for "auto". Its outcome need not exist yet.
        labeled: A mask of rows already labeled. The budget is for further rows. If the formula's
            outcome holds their labels, "auto" learns from them where Q errs, as `Labeling` does.
        label_probability: The chances with which those were drawn, for every row: the numbers,
            or a column of `data`. By default its column "label_probability", or else equal.
        subset: As in `infer`. Other rows are not drawn, and their probability is missing.
        auxiliary, text: As in `infer`, for learning from earlier labels.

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
        raise InputError(
            f"{option('formula')} and {option('term')} guide {option('strategy', 'auto')}, and "
            "need data= as well."
        )
    inside = subset_mask(subset, whole) & rows_with_text(whole)
    table, qs = whole.take(inside), {name: one[inside] for name, one in qs.items()}
    done = _already_labeled(labeled, len(whole))[inside]
    # An example in the prompt cannot serve as a label, so it would waste the budget.
    open_rows = ~done & ~shown_in_a_prompt(qs) if qs else ~done
    if not isinstance(budget, Integral) or not 1 <= int(budget) <= open_rows.sum():
        raise InputError(
            f"budget is a number of rows, from 1 to the {open_rows.sum():,} that can be labeled; "
            f"got {budget!r}."
        )

    read_side(table, None, auxiliary, text, [])
    priority, measures = _blind(strategy, qs, formula, table, term)
    earlier = earlier_chances(label_probability, table, done, qs, measures)
    if formula is not None and done.any():
        question = Question(formula, auxiliary=auxiliary, text=text)
        priority = _learned(question, table, qs, done, earlier, term) or priority
    drawn = draw_round(priority, earlier, open_rows, int(budget), np.random.default_rng(seed))

    selected, probability = np.zeros(len(whole), dtype=bool), np.full(len(whole), np.nan)
    selected[np.flatnonzero(inside)[drawn.rows]] = True
    probability[inside] = after_another_round(earlier, drawn.chances)
    return pd.DataFrame({"selected": selected, PROBABILITY: probability}, index=whole.index)


def _blind(
    strategy: str, qs: Mapping[str, Distributions], formula: str | None, table: Table, term: Any
) -> tuple[Priority, dict[str, Array]]:
    """The priority from Q alone, and what an earlier draw of its kind would have favoured."""
    pull, measures = np.ones(len(table)), {}
    if formula is not None:
        pull = measures["their pull on the term"] = _pull(formula, table, term)
    priority = initial_priority(qs, pull, with_distance=strategy == "auto")
    priority = Priority(
        priority.size if strategy in ("auto", "uncertainty") else pull,
        priority.key if strategy in ("auto", "stratified") else np.zeros(len(table)),
    )
    return priority, measures | {"the LLM's doubt": priority.size}


def _pull(formula: str, table: Table, term: Any) -> Array:
    """Any chances are valid, so gaps in the covariates are no obstacle here."""
    right_side = "~" + split_outside(formula, "~")[-1] if "~" in str(formula) else formula
    parsed = parse(right_side, table, with_outcome=False)
    is_complete, pull = np.ones(len(table), dtype=bool), np.ones(len(table))
    for name in parsed.covariates:
        is_complete &= table.column(name).notna().to_numpy()
    # Mostly gaps is an annotated covariate, and a row's pull is then not known.
    if is_complete.mean() > 0.5:
        terms, x = covariate_matrix(parsed, table.take(is_complete))
        known = linear_leverage(x, contrast_weights(term, terms))
        pull[:], pull[is_complete] = known.min(), known
    return pull


def _learned(
    question: Question,
    table: Table,
    qs: Mapping[str, Distributions],
    done: Array,
    chances: Array,
    term: Any,
) -> Priority | None:
    """None unless the formula's outcome holds the earlier labels, and they suffice for a fit."""
    outcomes = formula_variables(question.formula, table.names)[0]
    if not outcomes or not set(outcomes) <= set(table.names):
        return None
    label = max(outcomes, key=lambda name: table.column(name).isna().sum())
    labels = table.column(label).where(done)
    are_shares = is_categorical(labels) and question.formula.split() == [label, "~", "1"]
    question = replace(
        question,
        family="shares" if are_shares else "linear",
        annotated=label,
        design=DesignColumns(label_probability=PROBABILITY),
    )
    table = table.with_column(label, labels).with_column(PROBABILITY, pd.Series(chances))
    try:
        study = read_study(question, table, [*qs.values()], [], shown_in_a_prompt(qs))
        return Refit(study, [*qs.values()], Options()).priority(None if are_shares else term)
    except InputError as error:
        note(f"This round goes by Q alone, since the labels so far cannot be fitted. {error}")
        return None


def _already_labeled(labeled: Any, size: int) -> Array:
    mask = np.zeros(size, dtype=bool) if labeled is None else np.asarray(labeled)
    if mask.dtype != bool or mask.shape != (size,):
        raise InputError("labeled= takes True or False for each row, such as data['y'].notna().")
    return mask


def earlier_chances(
    given: Any,
    table: Table,
    done: Array,
    qs: Mapping[str, Distributions],
    measures: Mapping[str, Array],
) -> Array:
    """Those of the labels so far: `given`, or in the table, or else equal if they look so."""
    if not done.any():
        if given is not None:
            raise InputError(
                f"{option('label_probability')} describes earlier labels. Pass labeled= too."
            )
        return np.zeros(len(done))
    if given is None and PROBABILITY not in table.names:
        _refuse_unequal_draw(done, qs, measures)
        return np.full(len(done), done.mean())
    if given is None or isinstance(given, str):
        chances = table.numbers(given or PROBABILITY, option("label_probability"))
    else:
        chances = table.aligned(given, option("label_probability")).astype(float)
    table.refuse_rows(
        np.isnan(chances),
        "The earlier label probability is missing",
        "A further round needs it for every row, labeled or not.",
    )
    return checked_chances(chances, done, table)


def _refuse_unequal_draw(
    done: Array, qs: Mapping[str, Distributions], measures: Mapping[str, Array]
) -> None:
    balance = Balance(Design(len(done), np.flatnonzero(done)))
    on_rows = {name: values[balance.rows, None] for name, values in measures.items()}
    if differing := balance.differing(on_rows | q_measures(qs, balance.rows)):
        raise InputError(
            f"The rows labeled so far differ clearly from the rest in {differing[0]}, so they did "
            f"not have equal chances. Pass their chances as {option('label_probability')}."
        )
