"""The LLM's own answers on the labels' scale, and the estimates that trusting them would give."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.distributions import Distributions, answer_words
from dippi_llm.errors import InputError
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.equation import Equation
from dippi_llm.inference.fitted import Fitted
from dippi_llm.inference.sampling.columns import DesignColumns
from dippi_llm.inference.study.study import read_study
from dippi_llm.inference.study.table import is_categorical
from dippi_llm.spelling import match_classes

_LEAST_MATCHED = 0.8
# Whole numbers with more values than this are counts or amounts.
_MOST_NUMBERED_CLASSES = 30


@dataclass(frozen=True)
class FaceValue:
    """One for each row, missing where there is none.

    With `classes`, they are the likeliest class, spelled as the labels are. Otherwise they are the
    expected number.
    """

    values: pd.Series
    classes: list[Any] | None


def face_value(q: Distributions, labels: pd.Series) -> FaceValue | None:
    """None where the LLM answers on a scale of its own, such as words against stars."""
    known = labels.dropna()
    has_words = q.support is not None and q.support.dtype.kind == "U"
    are_numbers = pd.api.types.is_numeric_dtype(known)
    if q.failed.all():
        return None
    likeliest = pd.Series(q.mode()).mask(q.failed)
    offered = np.unique(likeliest.dropna()) if q.support is None else q.support
    seen = known.unique().tolist()
    may_be_classes = q.support is not None or len(offered) <= _MOST_NUMBERED_CLASSES
    if are_numbers and not has_words:
        # A mean of raters is a quantity, though it often falls on a point of the scale.
        may_be_classes &= all(label in offered or label == round(label) for label in seen)
    if may_be_classes:
        places = match_classes(seen, offered.tolist(), answer_words(q))
        spelled = {offered[at]: one for at, one in zip(places, seen, strict=True) if at is not None}
        if known.isin(spelled.values()).mean() >= _LEAST_MATCHED:
            names = {one: spelled.get(one, _like(known, one.item())) for one in offered}
            return FaceValue(likeliest.map(names), list(dict.fromkeys([*names.values(), *seen])))
    return FaceValue(pd.Series(q.mean()), None) if are_numbers and not has_words else None


def _like(labels: pd.Series, answer: Any) -> Any:
    """An answer that no label shows, as a number or as a word like the labels."""
    if isinstance(labels.iloc[0], str):
        return answer if isinstance(answer, str) else f"{answer:g}"
    number = pd.to_numeric(answer, errors="coerce")
    return answer if pd.isna(number) else number


def trusting(fitted: Fitted, q: Distributions) -> Array | None:
    """The result's terms if the LLM's answers were every row's label; None if they cannot be."""
    study = fitted.study
    answers = face_value(q, study.labels)
    if answers is None or fitted.source is None:
        return None
    (question, table), values = fitted.source, answers.values
    if is_categorical(study.labels):
        kind = study.labels.dtype
        categories = list(dict.fromkeys([*kind.categories, *values.dropna().unique()]))
        values = values.astype(pd.CategoricalDtype(categories, kind.ordered))
    question = replace(
        question,
        annotated=str(study.labels.name),
        reference=study.outcome.reference,
        design=DesignColumns(weights=question.design.weights),
        auxiliary=None,
        text=None,
    )
    table = table.with_column(str(study.labels.name), values).take(values.notna().to_numpy())
    try:
        trusted = read_study(question, table, [q], [])
        theta = pd.Series(Equation(trusted).solve(), trusted.terms)
    except InputError:
        # As when the LLM gives one answer throughout, and a logistic model then has no solution.
        return None
    with np.errstate(all="ignore"):
        return fitted.of_coefficients(theta.reindex(study.terms).to_numpy())
