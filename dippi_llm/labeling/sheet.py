"""The labeling sheet: every row of the study, with the rows to label on top."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.label_column import LabelColumn
from dippi_llm.cells.lookup import find
from dippi_llm.cells.our_columns import MARK, OUR_PREFIX, PROBABILITY, ROW_ID
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, warn
from dippi_llm.inference import select_for_labeling
from dippi_llm.inference.intake.drawn_rows import drawn_labels
from dippi_llm.inference.intake.roles import answers_of
from dippi_llm.inference.study.formula import formula_variables
from dippi_llm.spelling import name_key
from dippi_llm.tables.sheet_order import row_ids


def label_name(annotated: str | None, formula: str | None) -> str:
    return annotated or next(iter(formula_variables(formula or "~ 1")[0]), "label")


def labeling_sheet(
    data: pd.DataFrame, label: str, qs: Mapping[str, Distributions], **draw: Any
) -> pd.DataFrame:
    """Draw rows with `select_for_labeling`'s keywords. `data` may be an earlier, filled sheet."""
    if find(data.columns, MARK) and not find(data.columns, ROW_ID):
        raise InputError(f"The sheet needs the column name {MARK!r} for itself. Rename yours.")
    typed, labels = _labels_so_far(data, label, qs)
    selection = select_for_labeling(
        qs or None, data=data, labeled=labels.notna().to_numpy(), **_guided(draw, data, label, qs)
    )
    own_label = find(data.columns, label)
    rank = np.select([selection["selected"], labels.notna()], [0, 1], 2)
    before = {
        MARK: np.array(["yes", "done", "no"])[rank],
        # A mark such as -99 must not pass for this round's label.
        own_label or label: data[own_label].where(typed.notna()) if own_label else np.nan,
    }
    after = {PROBABILITY: selection[PROBABILITY], ROW_ID: row_ids(data).to_numpy()}
    # The labeler must not see the LLM's answers.
    dropped = {name for q in qs.values() for name in q.provenance.get("answer_columns", ())}
    dropped |= {own_label, find(data.columns, MARK), find(data.columns, PROBABILITY)}
    is_kept = [name not in dropped and not name_key(name).startswith(OUR_PREFIX) for name in data]
    parts = [pd.DataFrame(before, data.index), data.loc[:, is_kept], pd.DataFrame(after)]
    # Shuffled, so that the labels are still a random sample if people stop part of the way down.
    shuffle = np.random.default_rng([draw.get("seed", 0), 1]).permutation(len(data)) * (rank == 0)
    return pd.concat(parts, axis=1).iloc[np.lexsort((shuffle, rank))]


def _guided(
    draw: dict[str, Any], data: pd.DataFrame, label: str, qs: Mapping[str, Distributions]
) -> dict[str, Any]:
    """The keywords for the draw. A formula that cannot guide it has only named the label."""
    if not qs and draw.setdefault("strategy", "uniform") != "uniform":
        raise InputError(f"strategy={draw['strategy']!r} needs q=, probabilities= or verdict=.")
    if "term" in draw and not (qs and "formula" in draw):
        raise InputError("term= guides the draw together with formula= and a Q. Give those too.")
    covariates = formula_variables(draw.get("formula", "~ 1"), list(data.columns))[1]
    has_labels = find(data.columns, PROBABILITY) is not None
    if label in covariates and "term" in draw:
        raise InputError("term= can guide one draw only if the label is the outcome. Add record=.")
    can_guide = label not in covariates and (covariates or has_labels)
    if draw.get("strategy", "auto") != "auto" or not can_guide:
        draw.pop("formula", None)
    if own := find(data.columns, PROBABILITY):
        draw[PROBABILITY] = own
    return draw


def _labels_so_far(
    data: pd.DataFrame, label: str, qs: Mapping[str, Distributions]
) -> tuple[pd.Series, pd.Series]:
    """All that people typed, and those of them that were drawn."""
    typed = labels = pd.Series(np.nan, index=data.index)
    if own := find(data.columns, label):
        column = LabelColumn(data[own], Conventions.of(data), answers_of(qs.values()))
        typed = column.labels("either")
        labels = drawn_labels(data, typed)
    if not find(data.columns, PROBABILITY):
        if count := labels.count():
            warn(f"The {count:,} labels in {label!r} are taken for a simple random sample.")
    elif not labels.count():
        raise InputError(
            f"This is already a labeling sheet, but it has no labels in a column {label!r}. Name "
            "its label column with annotated=, or draw from the original file."
        )
    return typed, labels
