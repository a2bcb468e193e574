"""How well the LLM's answers agree with the labels, in the population that the labels stand for.

Each measure is a function of a few means over the labeled rows. Those means solve the labeled-only
equation, so they carry the design's weights and variance.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, listing
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.derived.face_value import FaceValue, face_value
from dippi_llm.inference.derived.smooth import Smooth
from dippi_llm.inference.equation import Equation
from dippi_llm.inference.estimate import Estimate
from dippi_llm.inference.families.glm import Linear
from dippi_llm.inference.fitted import Fitted, TermLayout
from dippi_llm.inference.limits import ShareLimits
from dippi_llm.inference.sandwich import sandwich
from dippi_llm.inference.study.formula import level_name
from dippi_llm.inference.study.outcome import Outcome, indicators
from dippi_llm.inference.study.study import Study
from dippi_llm.inference.unseen import Mistakes, OtherLabel
from dippi_llm.text import counted

_OF_CLASSES = ("accuracy", "precision", "recall", "F1", "kappa")
_OF_NUMBERS = ("mean error", "mean absolute error", "root mean squared error", "correlation")


def validation(fitted: Fitted, q: Distributions) -> Fitted:
    study = fitted.study
    answers = face_value(q, study.labels)
    if q.failed[study.design.labeled].all():
        raise InputError("The LLM answered on no labeled row, so there is nothing to validate.")
    if answers is None:
        raise InputError(
            f"The LLM's answers ({listing(np.unique(q.mode()[~q.failed]))}) are not on the scale "
            f"of the labels ({listing(study.known_labels.unique())}), so they can be neither right "
            "nor wrong. Recode the labels to the prompt's classes to validate them."
        )
    notes = ["The LLM's answers against the human labels, weighted by the design."]
    table = _of_numbers(study, answers) if answers.classes is None else _of_classes(study, answers)
    if answers.classes is not None:
        notes.append(
            "Overall precision, recall and F1 are plain means over the classes that have one. A "
            "class's accuracy and kappa set it against all the others."
        )
    if silent := int(q.failed[study.design.labeled].sum()):
        fate = "left out" if answers.classes is None else "counted as wrong"
        notes.append(f"Without an answer, and {fate}: {counted(silent, 'labeled row')}.")
    return replace(table, labels=fitted.labels, notes=tuple(notes))


def _means(study: Study, values: Array) -> Estimate:
    """Of `values`, which has a row for each label."""
    design = study.design
    y = np.zeros((design.size, values.shape[1]))
    y[design.labeled] = values
    outcome = Outcome(values, list(range(values.shape[1])))
    plain = replace(
        study,
        family=Linear(),
        regressors=replace(study.regressors, frame=study.regressors.frame[[]], by=None),
        outcome=outcome,
        x=np.ones((design.size, 1)),
        y=y,
    )
    return replace(sandwich(Equation(plain), design.label_weights @ values), mistakes=None)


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


def _of_classes(study: Study, answers: FaceValue) -> Fitted:
    assert answers.classes is not None
    design, classes = study.design, answers.classes
    if study.labels.dtype == "category" and study.labels.cat.ordered:
        classes = list(dict.fromkeys([*study.labels.cat.categories, *classes]))
    true = indicators(study.known_labels, classes)
    said = indicators(answers.values.iloc[design.labeled], classes)
    cells = np.hstack([true * said, true, said])
    means = replace(_means(study, cells), mistakes=_unseen_mistakes(study, cells, true, said))
    measures = Smooth(means, partial(_agreement, means.params > 0)).linear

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


def _agreement(occurs: Array, means: Array) -> Array:
    """`occurs` marks the means that are above zero, which decide what is defined."""
    (both, true, said), (_, is_true, is_said) = means.reshape(3, -1), occurs.reshape(3, -1)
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
    overall = [both.sum(), *np.nanmean(by_class[:, 1:4], axis=0), _kappa(both.sum(), true @ said)]
    return np.concatenate([overall, by_class.ravel()])


def _kappa(agreement: Array, by_chance: Array) -> Array:
    return np.where(
        np.abs(1 - by_chance) > 1e-12, (agreement - by_chance) / (1 - by_chance), np.nan
    )


def _unseen_mistakes(study: Study, cells: Array, true: Array, said: Array) -> Mistakes:
    """A row keeps the LLM's answer, or its lack of one, and could have had any other label."""
    design, count = study.design, true.shape[1]
    weights = (design.label_weights * design.left_to_chance)[:, None]
    by_answer = weights * np.column_stack([said, 1 - said.sum(axis=1)])
    answer = np.eye(count + 1, count)
    chances = np.maximum(design.label_weights @ true, 1 / len(true))
    others = [
        OtherLabel(chance, by_answer, np.hstack([answer * label, 0 * answer + label, answer]))
        for chance, label in zip(chances, np.eye(count), strict=True)
    ]
    return Mistakes(weights * cells, others)


def _of_numbers(study: Study, answers: FaceValue) -> Fitted:
    true = study.known_labels.to_numpy(dtype=float)
    said = answers.values.to_numpy()[study.design.labeled]
    has_answer, error = np.isfinite(said), said - true
    true, said = true - true.mean(), said - np.nanmean(said)
    moments = [
        has_answer,
        error,
        np.abs(error),
        error**2,
        true,
        said,
        true**2,
        said**2,
        true * said,
    ]
    means = _means(study, np.where(has_answer, moments, 0).T)
    nulls = np.array([0, np.nan, np.nan, 0])
    layout = TermLayout(list(_OF_NUMBERS), [""], np.arange(len(nulls)), nulls)
    is_exact = not error[has_answer].any()
    if is_exact:
        return _as_fitted(study, Smooth(means, _errors).linear, layout)
    unbounded = Smooth(means, lambda values: _unbounded(_errors(values))).linear
    return _as_fitted(study, unbounded, layout).through(_bounded, layout)


def _errors(means: Array) -> Array:
    error, absolute, squared, true, said, true_true, said_said, true_said = means[1:] / means[0]
    spread = np.sqrt((true_true - true**2) * (said_said - said**2))
    return np.array([error, absolute, np.sqrt(squared), (true_said - true * said) / spread])


def _unbounded(measures: Array) -> Array:
    correlation = np.clip(measures[3], -1 + 1e-12, 1 - 1e-12)
    return np.array([measures[0], *np.log(measures[1:3]), np.arctanh(correlation)])


def _bounded(values: Array) -> Array:
    return np.array([values[0], *np.exp(values[1:3]), np.tanh(values[3])])
