"""Predictions for each stage of a revised study, and how much each stage should count."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dippi_llm.arrays import Array, dense
from dippi_llm.distributions import Distributions
from dippi_llm.inference.corrections import Corrector, Prediction, predict
from dippi_llm.inference.equation import Equation, Mixture
from dippi_llm.inference.learning.basis import varies
from dippi_llm.inference.learning.cross_fitting import moved_toward
from dippi_llm.inference.learning.learner import ridge_folds
from dippi_llm.study.design import Design
from dippi_llm.study.study import Study

# With fewer labels since a revision, or fewer clusters, the earlier predictions go on serving.
FEWEST_TO_LEARN, _FEWEST_UNITS = 10, 3
# How far a stage's predictions may move from the earlier ones toward its own.
_STEPS = np.array([0, 0.5, 1])


def predict_in_stages(
    study: Study, qs: Sequence[Distributions], pilot: Array
) -> tuple[Prediction, Equation]:
    """The equation, and for each row the prediction of the last Q that has not seen its label."""
    prediction = predict(study, qs, pilot)
    corrector, study = prediction.corrector, prediction.corrector.study
    if (stages := study.design.stages) is None:
        return prediction, Equation(study, prediction.correction())
    values = [prediction.values]
    for stage, later in enumerate(stages.later_qs, start=1):
        qs = [*qs, *filter(varies, study.serving_codes(later).values())]
        values.append(_revised(values[-1], corrector, stage, qs))
    corrections = [corrector.correction(one) for one in values]

    scores, bread = study.family.score(pilot, *study.labeled), Equation(study).bread(pilot)
    errors = [
        (scores - dense(one.values(pilot)[study.design.labeled])) @ bread.T for one in corrections
    ]
    precision = [_precision(study.design, errors[0], one, k) for k, one in enumerate(errors)]
    design = study.design.with_stages(replace(stages, precision=np.array(precision)))
    equation = Equation(
        replace(study, design=design),
        Mixture(corrections, design.stage_shares),
        label_correction=Mixture(corrections, stages.is_own),
    )
    return replace(prediction, values=values[-1]), equation


def _revised(
    earlier: Array, corrector: Corrector, stage: int, qs: Sequence[Distributions]
) -> Array:
    """Learned from the labels since, and preferred to `earlier` as far as those bear it out.

    The earlier predictions had more labels to learn from, so a Q that is no better costs little.
    """
    study, design = corrector.study, corrector.study.design
    assert design.stages is not None
    is_since = design.stages.of_rows >= stage
    rows = design.labeled[is_since[design.labeled]]
    since = Design(
        design.size, rows, design.weights, design.inclusion_probabilities, clusters=design.clusters
    )
    is_few = len(rows) < max(FEWEST_TO_LEARN, study.free_columns + 2)
    if is_few or since.labeled_unit_count < _FEWEST_UNITS:
        return earlier
    own = type(corrector)(replace(study.with_options(folds=None), design=since), corrector.pilot)
    if not np.ptp(own.target.values, axis=0).any():
        return earlier
    change = (own.predict(qs).values - earlier) * is_since[:, None]
    folds = ridge_folds(None, since, study.spec.seed)
    return moved_toward(earlier, change, _STEPS, rows, folds.of_rows(since), folds, own.target)


def _precision(design: Design, first: Array, own: Array, stage: int) -> float:
    """What a label of this stage is worth in labels of the first, from their errors' influence.

    Both are judged on the same labels. On its own labels, a stage that met few of a rare class
    would seem the more precise, and would pull the estimate down.
    """
    stages, rows = design.stages, design.labeled
    assert stages is not None
    both = np.ix_(np.array([0, stage]), rows)
    is_fair = (stages.of_rows[rows] >= stage) & stages.probabilities[both].all(axis=0)
    weights = design.label_weights * design.row_weights[rows] * is_fair
    weights = weights * stages.rates[both] / np.maximum(stages.probabilities[both], 1e-300)
    parts = weights[..., None] * np.array([first, own]) ** 2
    # Each term counts alike, apart from those that no label moves.
    sizes = parts.sum(axis=(0, 1))
    parts = np.sum(parts / np.maximum(sizes, 1e-18 * sizes.max() + 1e-300), axis=2)
    if not parts.any():
        return 1.0
    # One more mistake in each keeps a few lucky labels from deciding.
    before, after = parts.sum(axis=1) + np.sum(parts**2) / parts.sum()
    return float(before / after)
