"""How well the LLM's answers agree with the labels, in the population that the labels stand for.

Each measure is a function of a few means over the labeled rows. Those means solve the labeled-only
equation, so they carry the design's weights and variance.

They move the means behind the validation table, which are, in this order: for each class, being
both label and answer; being the label; being the answer; and then a row's being wholly right.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, counted, listing
from dippi_llm.families.glm import Shares
from dippi_llm.inference.equation import Equation
from dippi_llm.inference.fitted import Fitted, TermLayout
from dippi_llm.inference.intervals import Estimate, ShareLimits
from dippi_llm.inference.postestimation.delta_method import Smooth
from dippi_llm.inference.postestimation.llm_only import CodesGiven, LlmAnswers, llm_answers
from dippi_llm.inference.tilting import (
    Mistakes,
    OtherLabel,
    class_probabilities,
    linear_fit,
    possible_numbers,
)
from dippi_llm.inference.variance import sandwich
from dippi_llm.study.formula import Formula, level_name
from dippi_llm.study.outcome import Outcome, indicators
from dippi_llm.study.regressors import Regressors
from dippi_llm.study.study import Study

_OF_CLASSES = ("accuracy", "precision", "recall", "F1", "kappa")
_FEWEST_SINCE = 10
_PREFERENCES = {1: "first wins", 0.5: "tie", 0: "second wins"}
_OF_NUMBERS = ("mean error", "mean absolute error", "root mean squared error", "correlation")


def validation(fitted: Fitted, qs: Mapping[str, Distributions], name: str | None) -> Fitted:
    study, labeled = _as_last_revised(fitted.study), fitted.study.design.labeled
    given = _chosen(fitted, qs, name)
    notes = ["The LLM's answers against the human labels, weighted by the design."]
    answers, fate = pd.DataFrame(given.answers).iloc[labeled], "counted as wrong"
    if isinstance(given, CodesGiven):
        said, fate = np.nan_to_num(answers), "counted as not given the code"
        table = _of_classes(study, study.outcome.classes or [], study.y[labeled], said, True)
        notes.append(
            "Overall accuracy is the share of rows with every code right. The other overall "
            "measures are plain means over the codes that have one."
        )
    elif given.classes is not None:
        true, said = (
            indicators(one.iloc[labeled], given.classes) for one in (given.labels, given.answers)
        )
        names = given.classes
        if study.family.outcome == "preference":
            names = [_PREFERENCES.get(share, share) for share in names]
        table = _of_classes(study, names, true, said, False)
        notes.append(
            "Overall precision, recall and F1 are plain means over the classes that have one. A "
            "class's accuracy and kappa set it against all the others."
        )
    else:
        table, fate = _of_numbers(study, given), "left out"
    if silent := int(answers.isna().any(axis=1).sum()):
        notes.append(f"Without an answer, and {fate}: {counted(silent, 'labeled row')}.")
    labels = (
        given.labels if isinstance(given, LlmAnswers) and study.further_labels else study.labels
    )
    return replace(table, labels=labels.set_axis(fitted.labels.index), notes=tuple(notes))


def _as_last_revised(study: Study) -> Study:
    """The latest Q may have seen the earlier stages' labels, so they count for themselves only."""
    if (stages := study.design.stages) is None:
        return study
    if np.sum(stages.is_own[-1, study.design.labeled]) < _FEWEST_SINCE:
        raise InputError(
            "The latest Q may have seen the earlier labels, and there are too few since to judge "
            f"it by. Label {_FEWEST_SINCE} rows or more with it."
        )
    last = replace(stages, precision=np.append(np.full(len(stages) - 1, 1e-12), 1))
    return replace(study, design=study.design.with_stages(last))


def _chosen(
    fitted: Fitted, qs: Mapping[str, Distributions], name: str | None
) -> LlmAnswers | CodesGiven:
    if not qs:
        raise InputError("This result has no Q to validate. Pass one to infer.")
    if not (choices := llm_answers(fitted.study, qs, fitted.is_sum_of_fits)):
        raise InputError(
            "The LLM's answers are missing, or not on the scale of the labels "
            f"({listing(fitted.study.known_labels.unique())}), so they can be neither right nor "
            "wrong. Recode the labels to the prompt's classes; with several annotated variables, "
            "give each Q its variable's name, as in q={'stance': ...}."
        )
    if name not in choices and (name is not None or len(choices) > 1):
        raise InputError(
            f"Name the Q to validate: one of {listing(choices, most=20)}. A report shows all."
        )
    return next(iter(choices.values())) if name is None else choices[name]


def _means(study: Study, values: Array, mistakes: Mistakes, labels: str) -> Estimate:
    """Of `values`, which has a row for each label."""
    design = study.design
    y = np.zeros((design.size, values.shape[1]))
    y[design.labeled] = values
    outcome = Outcome(values, list(range(values.shape[1])))
    nothing = study.regressors.frame[[]]
    regressors, ones = Regressors.build(Formula("~ 1"), nothing, None)
    plain = replace(
        study,
        family=Shares([str(column) for column in range(values.shape[1])]),
        regressors=regressors,
        outcome=outcome,
        x=ones,
        y=y,
        further_labels={},
        absorbed=None,
        is_thin=np.zeros(1, dtype=bool),
    )
    means = sandwich(Equation(plain), design.label_weights @ values)
    small = means.small_sample and replace(means.small_sample, labels=labels)
    return replace(means, small_sample=small, mistakes=mistakes, parts=None)


def _as_fitted(study: Study, estimate: Estimate, layout: TermLayout) -> Fitted:
    return Fitted(
        layout.terms,
        estimate,
        estimate,
        study.labels,
        study,
        layout.groups,
        layout.display_order,
        layout.nulls,
        are_coefficients=False,
    )


def _of_classes(
    study: Study, classes: list[Any], true: Array, said: Array, are_codes: bool
) -> Fitted:
    """`true` and `said` are indicators: (labels, classes)."""
    cells = np.column_stack([true * said, true, said, (true == said).all(axis=1)])
    mistakes = missed_codes(study, true, said) if are_codes else other_classes(study, cells)
    means = _means(study, cells, mistakes, "classes")
    measures = Smooth(means, partial(_agreement, means.params[:-1] > 0, are_codes)).linear
    measures = _with_rare_classes(measures)

    rows = [
        "overall",
        *(name + " (class)" * (name == "overall") for name in map(level_name, classes)),
    ]
    groups = [f" | {name}" for name in _OF_CLASSES]
    terms = [row + group for row in rows for group in groups]
    # Kappa runs from -1 to 1, and the rest are shares.
    is_kappa = np.tile(np.array(_OF_CLASSES) == "kappa", len(rows))
    limits = ShareLimits.of(np.arange(len(terms)), add_up_to_one=False)
    measures = replace(measures, limits=limits.combined(np.diag(1.0 + is_kappa), -1.0 * is_kappa))
    layout = TermLayout(terms, groups, np.arange(len(terms)), np.full(len(terms), np.nan))
    return _as_fitted(study, measures, layout)


def _with_rare_classes(measures: Estimate) -> Estimate:
    """A class that is all right or all wrong shows no variance. Its bound counts as two SEs."""
    assert measures.mistakes is not None and measures.small_sample is not None
    errors = measures.standard_errors.reshape(-1, len(_OF_CLASSES))[1:]
    bounds = np.minimum(3 * measures.mistakes.sizes.max(axis=0), 1)[len(_OF_CLASSES) :]
    of_means = np.sum((bounds.reshape(errors.shape) / 2) ** 2 * (errors < 1e-9), axis=0)
    of_means /= np.maximum(np.isfinite(errors).sum(axis=0), 1) ** 2
    # Precision, recall and F1 are the means over classes.
    added = np.diag(np.pad(of_means[1:4], (1, len(measures.params) - 4)))
    small = replace(measures.small_sample, cov=measures.small_sample.cov + added)
    return replace(measures, small_sample=small)


def _agreement(occurs: Array, are_codes: bool, means: Array) -> Array:
    """`occurs` marks the means that are above zero, which decide what is defined."""
    (both, true, said), (_, is_true, is_said) = means[:-1].reshape(3, -1), occurs.reshape(3, -1)
    is_either = is_true | is_said
    accuracy, by_chance = 1 - true - said + 2 * both, true * said + (1 - true) * (1 - said)
    by_class = np.column_stack(
        [
            accuracy,
            np.where(is_said, both / said, np.nan),
            np.where(is_true, both / true, np.nan),
            np.where(is_either, 2 * both / (true + said), np.nan),
            np.where(is_either, _kappa(accuracy, by_chance), np.nan),
        ]
    )
    overall = np.nansum(by_class, axis=0) / np.isfinite(by_class).sum(axis=0)
    overall[0] = means[-1]
    if not are_codes:
        overall[-1] = _kappa(means[-1], true @ said)
    return np.concatenate([overall, by_class.ravel()])


def _kappa(agreement: Array, by_chance: Array) -> Array:
    return np.where(
        np.abs(1 - by_chance) > 1e-12, (agreement - by_chance) / (1 - by_chance), np.nan
    )


def _of_numbers(study: Study, given: LlmAnswers) -> Fitted:
    true, said = (
        one.to_numpy(float)[study.design.labeled] for one in (given.labels, given.answers)
    )
    has_answer, error = np.isfinite(said), said - true
    design, said = study.design, np.where(has_answer, said, np.nanmean(said))

    def moments(labels: Array) -> Array:
        gap, y, x = said - labels, labels - true.mean(), said - said.mean()
        return (has_answer * np.array([y**0, gap, np.abs(gap), gap**2, y, x, y**2, x**2, x * y])).T

    expected = linear_fit(said, true[:, None], design.label_weights)[:, 0]
    weights = (design.label_weights * design.finite_population_correction)[:, None]
    possible = possible_numbers(true, expected, design.label_weights, (), is_squared=True)
    others = [OtherLabel(p, weights * moments(labels), np.eye(9)) for p, labels in possible]
    means = _means(study, moments(true), Mistakes(others), "amounts")
    nulls = np.array([0, np.nan, np.nan, 0])
    layout = TermLayout(list(_OF_NUMBERS), [""], np.arange(len(nulls)), nulls)
    is_exact = not error[has_answer].any()
    if is_exact:
        return _as_fitted(study, Smooth(means, _errors).linear, layout)
    # The working model holds on the scale of means, so the root is taken of the interval's ends.
    squared = Smooth(means, lambda values: _errors(values) ** np.array([1, 1, 2, 1])).linear
    return _as_fitted(study, squared, layout).through(_bounded, layout)


def _errors(means: Array) -> Array:
    error, absolute, squared, true, said, true_true, said_said, true_said = means[1:] / means[0]
    spread = np.sqrt((true_true - true**2) * (said_said - said**2))
    return np.array([error, absolute, np.sqrt(squared), (true_said - true * said) / spread])


def _bounded(values: Array) -> Array:
    return np.clip(values, [-np.inf, 0, 0, -1], [np.inf, np.inf, np.inf, 1]) ** [1, 1, 0.5, 1]


def _given_answer(study: Study, true: Array, said: Array) -> Array:
    """Each class's probability among the rows with the same answer: (classes, labels)."""
    shares = study.design.label_weights
    return class_probabilities(linear_fit(said, true, shares), shares)


def other_classes(study: Study, cells: Array) -> Mistakes:
    """A row keeps the LLM's answer, or its lack of one, and could have had any other label."""
    design, (_, true, said) = study.design, np.hsplit(cells[:, :-1], 3)
    weights = (design.label_weights * design.finite_population_correction)[:, None]
    answers = np.column_stack([said, 1 - said.sum(axis=1)])
    answer, others = np.eye(true.shape[1] + 1, true.shape[1]), []
    weighted = weights * answers
    for probability, label in zip(_given_answer(study, true, answers), answer[:-1], strict=True):
        changed = [answer * label, np.broadcast_to(label, answer.shape), answer, answer @ label]
        others.append(OtherLabel(probability, weighted, np.column_stack(changed)))
    # Without this, the recall of an answer that no labeled row got would be zero for certain.
    label, rare = np.eye(true.shape[1]), np.full(len(true), len(true) ** -2.0)
    weighted = weights * true
    for unseen in label[~said.any(axis=0)]:
        changed = [label * unseen, label, np.broadcast_to(unseen, label.shape), unseen]
        others.append(OtherLabel(rare, weighted, np.column_stack(changed)))
    return Mistakes(others)


def missed_codes(study: Study, true: Array, said: Array) -> Mistakes:
    """A row keeps the LLM's answer, and could have had any one code more, or less."""
    design, count, wrong = study.design, true.shape[1], np.sum(true != said, axis=1)
    weights = (design.label_weights * design.finite_population_correction)[:, None]
    cells, others, ones = np.eye(3 * count + 1), [], np.ones(len(true))
    for code, (has, given) in enumerate(zip(true.T, said.T, strict=True)):
        both = (np.column_stack([1 - one, one]) for one in (has, given))
        probabilities = _given_answer(study, *both)
        moves = weights * np.column_stack(
            [given, ones, (wrong == (has != given)) * (2 * given - 1)]
        )
        for label, probability in enumerate(probabilities):
            left = (label - probabilities[1])[:, None] * moves
            others.append(OtherLabel(probability, left, cells[[code, count + code, -1]]))
        if not given.any():
            left = weights * np.column_stack([has, ones])
            others.append(OtherLabel(ones / len(true) ** 2, left, cells[[code, 2 * count + code]]))
    return Mistakes(others)
