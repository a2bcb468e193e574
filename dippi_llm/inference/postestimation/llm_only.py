"""The LLM's own answers on the labels' scale, and the estimates that trusting them would give."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import (
    Array,
    scaled,
)
from dippi_llm.cells.spelling import match_classes
from dippi_llm.distributions import AnswerFormat, Distributions
from dippi_llm.errors import InputError
from dippi_llm.inference.equation import Equation, Imputation, ImputedScores
from dippi_llm.inference.fitted import Fitted
from dippi_llm.study.regressors import as_shares_won
from dippi_llm.study.spec import Spec
from dippi_llm.study.study import Study, complete
from dippi_llm.study.table import is_categorical
from dippi_llm.study.variables import code_of

_LEAST_MATCHED = 0.8
# Whole numbers with more values than this are counts or amounts.
_MOST_NUMBERED_CLASSES = 30


@dataclass(frozen=True)
class LlmAnswers:
    """Labels and answers for every row, missing where there is none.

    With `classes`, an answer is the likeliest class, spelled as the labels are. Otherwise it is
    the expected number.
    """

    labels: pd.Series
    answers: pd.Series
    classes: list[Any] | None
    # With classes: a column for each, under its name in `answers`.
    probabilities: pd.DataFrame | None = None


@dataclass(frozen=True)
class CodesGiven:
    """Whether the LLM gave each of the study's codes, or NaN: (rows, codes)."""

    answers: Array
    probabilities: Array


def llm_answers(
    study: Study, qs: Mapping[str, Distributions], is_sum_of_fits: bool = False
) -> dict[str, LlmAnswers | CodesGiven]:
    """By name, each set of answers that is on the scale of some annotated variable."""
    if study.outcome.are_codes:
        return {**_codes_given(study, qs)}
    if study.family.outcome == "preference":
        won = pd.Series(study.y[:, 0], name=study.labels.name).mask(study.design.unlabeled)
        sides = list(study.regressors.frame)
        about = {name: (as_shares_won(q, sides), won) for name, q in qs.items()}
    else:
        # A Q that bears a variable's name is about it, and the others then only help to predict.
        about = {
            name: (q, labels)
            for name, q in qs.items()
            for variable, labels in study.annotated.items()
            if _is_named(variable, name, q)
        }
        if not about and len(study.annotated) == 1 and not is_sum_of_fits:
            about = {name: (q, study.labels) for name, q in qs.items() if code_of(q) is None}
    read = {
        name: _on_the_scale_of(*pair, study.names_of(pair[1].name)) for name, pair in about.items()
    }
    return {name: one for name, one in read.items() if one is not None}


def _is_named(variable: Any, name: str, q: Distributions) -> bool:
    names = [name] if code_of(q) is None else [name, code_of(q)]
    return any(place is not None for place in match_classes(names, [variable]))


def _codes_given(study: Study, qs: Mapping[str, Distributions]) -> dict[str, CodesGiven]:
    """A set for each model that was asked about the codes, one Q a code."""
    codes, sets = study.outcome.classes or [], list[tuple[str, dict[int, Distributions]]]()
    for name, q in qs.items():
        (place,) = match_classes([name if code_of(q) is None else code_of(q)], codes)
        if place is None or (q.support is not None and q.support.dtype.kind == "U"):
            continue
        if all(place in own for _, own in sets):
            sets.append((str(name).removesuffix(str(codes[place])).strip(" /:"), {}))
        next(own for _, own in sets if place not in own)[place] = q
    given = {}
    for number, (name, own) in enumerate(sets, start=1):
        # A code that the LLM was not offered is one that it never gave.
        chances = np.zeros(study.y.shape)
        for place, q in own.items():
            chances[:, place] = q.mean()
        answers = np.where(np.isnan(chances), np.nan, chances > 0.5)
        is_usable = name and name not in given
        given["q" if len(sets) == 1 else name if is_usable else f"q{number}"] = CodesGiven(
            answers, chances
        )
    return given


def _on_the_scale_of(
    q: Distributions, labels: pd.Series, named: Mapping[str, Any]
) -> LlmAnswers | None:
    """None where the LLM answers on a scale of its own, such as words against stars."""
    known = labels.dropna()
    if q.failed[labels.notna().to_numpy()].all():
        return None
    has_words = q.support is not None and q.support.dtype.kind == "U"
    are_numbers = pd.api.types.is_numeric_dtype(known) and not has_words
    likeliest = pd.Series(q.mode()).mask(q.failed)
    if are_numbers and q.support is None and known.isin([0, 1]).all():
        probabilities = pd.Series(q.mean())
        if probabilities.dropna().between(0, 1).all():
            both = pd.DataFrame({0.0: 1 - probabilities, 1.0: probabilities})
            return LlmAnswers(
                labels, (1.0 * (probabilities > 0.5)).mask(q.failed), [0.0, 1.0], both
            )
    if are_numbers and _are_far_apart(pd.Series(q.mean()).dropna(), known.astype(float), q.support):
        return None
    offered = np.unique(likeliest.dropna()) if q.support is None else q.support
    seen = known.unique().tolist()
    may_be_classes = q.support is not None or len(offered) <= _MOST_NUMBERED_CLASSES
    if are_numbers:
        # A mean of raters is a quantity, though it often falls on a point of the scale.
        may_be_classes &= all(label in offered or label == round(label) for label in seen)
    if may_be_classes:
        words = {**_yes_and_no(offered.tolist()), **named, **AnswerFormat.of(q).answers}
        places = match_classes(seen, offered.tolist(), words)
        spelled = {offered[at]: one for at, one in zip(places, seen, strict=True) if at is not None}
        if known.isin(spelled.values()).mean() >= _LEAST_MATCHED:
            names = {one: spelled.get(one, _like(known, one.item())) for one in offered}
            first = labels.cat.categories if is_categorical(labels) and labels.cat.ordered else []
            classes = list(dict.fromkeys([*first, *names.values(), *seen]))
            p = (
                None
                if q.support is None
                else pd.DataFrame(q.probabilities, columns=[*names.values()])
            )
            return LlmAnswers(labels, likeliest.map(names), classes, p)
    ends = (-np.inf, np.inf) if q.support is None else sorted(q.support)
    are_numbers = are_numbers and known.between(ends[0], ends[-1]).mean() >= _LEAST_MATCHED
    return LlmAnswers(labels, pd.Series(q.mean()), None) if are_numbers else None


def _yes_and_no(offered: list[Any]) -> dict[str, Any]:
    """A column p_spam gives "not spam" and "spam", which labels may spell as 0 and 1."""
    is_one_class = len(offered) == 2 and offered[0] == f"not {offered[1]}"
    return dict(zip(("no", "yes"), offered, strict=True)) if is_one_class else {}


def _are_far_apart(means: pd.Series, labels: pd.Series, support: Array | None) -> bool:
    """Whether the LLM's numbers are off by more than any bias, as 1 to 100 is from 1 to 5."""
    low, high = labels.min(), labels.max()
    if support is None and labels.nunique() > 2 and (means.max() < low or means.min() > high):
        return True
    reach = 2 * (high - low)
    return bool(reach) and not low - reach <= means.median() <= high + reach


def _like(labels: pd.Series, answer: Any) -> Any:
    """An answer that no label shows, as a number or as a word like the labels."""
    if isinstance(labels.iloc[0], str):
        return answer if isinstance(answer, str) else f"{answer:g}"
    number = pd.to_numeric(answer, errors="coerce")
    return answer if pd.isna(number) else number


def naive_estimates(
    fitted: Fitted, qs: Mapping[str, Distributions], *, by_probability: bool = False
) -> dict[str, Array]:
    """The result's terms if each LLM's answers were every row's label, where they can be.

    `by_probability` counts a row towards every class by its probability, not the likeliest alone.
    """
    if fitted.is_sum_of_fits or not qs:
        return {}
    study, given = fitted.study, llm_answers(fitted.study, qs)
    coefficients: dict[str, Array | None] = {}
    for name, one in given.items():
        if isinstance(one, CodesGiven):
            coefficients[name] = _shares_of(
                study, one.probabilities if by_probability else one.answers
            )
        elif len(study.annotated) == 1:
            coefficients[name] = _refitted(study, [one], by_probability)
    each = {one.labels.name: one for one in given.values() if isinstance(one, LlmAnswers)}
    if 1 < len(study.annotated) == len(each):
        coefficients["q"] = _refitted(study, [*each.values()], by_probability)
    with np.errstate(all="ignore"):
        return {
            name: fitted.of_coefficients(theta)
            for name, theta in coefficients.items()
            if theta is not None
        }


def _shares_of(study: Study, answers: Array) -> Array:
    weights = scaled(study.x, study.design.row_weights)
    with np.errstate(invalid="ignore"):
        return ((np.nan_to_num(answers).T @ weights) / (np.isfinite(answers).T @ weights)).ravel()


class _TrustingEquation(Equation):
    """The imputed scores alone, with no label to correct them."""

    def value(self, theta: Array) -> Array:
        assert self.correction is not None and self.row_weights is not None
        return self.correction.total(theta, self.row_weights) - self.study.is_left_empty * theta

    def jacobian(self, theta: Array, *, for_variance: bool = False) -> Array:
        assert self.correction is not None and self.row_weights is not None
        held = np.diag(self.study.is_left_empty * 1.0)
        return self.correction.jacobian(theta, self.row_weights, for_variance) - held


def _fillings(one: LlmAnswers, by_probability: bool) -> list[tuple[pd.Series, Array]]:
    """Ways of filling the labels in, each with every row's probability of being filled that way."""
    size = len(one.answers)
    fillings = [(one.answers, np.ones(size))]
    if by_probability and (p := one.probabilities) is not None:
        # Rows take turns through the classes, so that each filling has all of them as terms.
        rows, count = np.arange(size), p.shape[1]
        turns = (one.answers.notna().cumsum().to_numpy() + np.arange(count)[:, None]) % count
        fillings = [
            (pd.Series(p.columns[turn]).mask(one.answers.isna()), p.to_numpy()[rows, turn])
            for turn in turns
        ]
    if not is_categorical(one.labels):
        return fillings
    kind = one.labels.dtype
    said = pd.concat([values for values, _ in fillings]).dropna().unique()
    kind = pd.CategoricalDtype(list(dict.fromkeys([*kind.categories, *said])), kind.ordered)
    return [(values.astype(kind), chances) for values, chances in fillings]


def _refitted(study: Study, given: list[LlmAnswers], by_probability: bool) -> Array | None:
    # Every row then has a label, and there is no variance to estimate.
    spec = Spec(
        study.formula,
        study.spec.family,
        study.outcome.reference,
        tuple(study.annotated),
        study.spec.by,
        weights=study.spec.weights,
    )
    try:
        weights = study.design.row_weights
        answered = np.all([one.answers.notna() for one in given], axis=0) & (weights != 0)
        imputations = []
        for ways in product(*(_fillings(one, by_probability) for one in given)):
            labels = {one.labels.name: way[0] for one, way in zip(given, ways, strict=True)}
            filled = study.prepared.with_labels(pd.DataFrame(labels), None)
            trusted = complete(filled.within(answered, spec), {}, [])
            chances = np.prod([way[1] for way in ways], axis=0)[answered]
            imputations.append(Imputation(trusted.x, trusted.y, chances))
        # The study's own weights leave out the rows that coders would skip.
        scores = ImputedScores(trusted.family, imputations)
        equation = _TrustingEquation(trusted, scores, weights[answered] / weights[answered].sum())
        theta = pd.Series(equation.solve(), trusted.terms).mask(trusted.is_left_empty)
    except InputError:
        # As when the LLM gives one answer throughout, and a logistic model then has no solution.
        return None
    return theta.reindex(study.terms).to_numpy()
