"""The default estimator: out-of-fold predictions in one pooled equation (docs/method.md)."""

from dataclasses import replace

import numpy as np

from dippi_llm.arrays import Array, inverse, sum_by
from dippi_llm.families.custom import CustomFamily
from dippi_llm.inference.equation import Equation
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.predicting import Corrector, Prediction
from dippi_llm.inference.small_sample import if_far_ones_are_mistakes
from dippi_llm.inference.variance import label_pulls, sandwich, with_shortfall
from dippi_llm.study.study import Study


def labeling_covariance(corrector: Corrector, theta: Array, on_labeled: Array) -> Array:
    """What would vanish if every row were labeled, given the labeled rows' predictions."""
    study, design = corrector.study, corrector.study.design
    predicted = corrector.on_labeled_rows().correction(on_labeled).values(theta)
    unseen = np.sqrt(1 - design.labeling_rates[design.labeled])[:, None]
    pulls = unseen * label_pulls(study, theta, predicted)
    parts = sum_by(design.labeled_units, pulls, design.labeled_unit_count)
    return parts.T @ parts


def with_overlap(estimate: Estimate, prediction: Prediction) -> Estimate:
    """With the variance that labels add by predicting each other."""
    small, corrector = estimate.small_sample, prediction.corrector
    if not prediction.overlap or small is None:
        return estimate
    on_labeled = prediction.values[corrector.study.design.labeled]
    added = prediction.overlap * labeling_covariance(corrector, estimate.params, on_labeled)
    # The same labels carry it, so it is no steadier than the rest.
    influence = small.influence * np.sqrt(1 + np.diag(added) / small.variances)
    small = replace(small, cov=small.cov + added, influence=influence)
    return replace(estimate, cov=estimate.cov + added, small_sample=small)


def forgone_covariances(prediction: Prediction, theta: Array) -> dict[str, Array]:
    """For each stage, what would be added to the covariance had learning stopped there.

    A prediction changes only the variance that comes from which rows were labeled, so the labeled
    rows are all that need be read. The last stage's is zero.
    """
    covariances = [
        (1 + stage.overlap) * labeling_covariance(prediction.corrector, theta, stage.values)
        for stage in prediction.stages.values()
    ]
    return {
        name: covariance - covariances[-1]
        for name, covariance in zip(prediction.stages, covariances, strict=True)
    }


def fit_classical(study: Study) -> Estimate:
    equation = Equation(study)
    theta = equation.solve()
    if isinstance(study.family, CustomFamily):
        study.family.verify(theta, *study.labeled, study.design.label_weights)
    return sandwich(equation, theta)


def estimate_from(prediction: Prediction, pilot: Array) -> Estimate:
    equation = Equation(prediction.corrector.study, prediction.correction())
    theta = equation.solve(pilot)
    estimate = with_overlap(sandwich(equation, theta), prediction)
    if prediction.corrector.target.is_yes_or_no:
        estimate = with_shortfall(estimate, equation.study)
    forgone = forgone_covariances(prediction, theta)
    return replace(estimate, forgone=forgone, unchecked=_unchecked(prediction, equation, theta))


def _unchecked(prediction: Prediction, equation: Equation, theta: Array) -> Array | None:
    corrector, design = prediction.corrector, equation.study.design
    doubted = if_far_ones_are_mistakes(
        prediction.values, corrector.target.values, design.unlabeled, design.row_weights
    )
    if doubted is None:
        return None
    moved = Equation(corrector.study, corrector.correction(doubted)).value(theta)
    return -inverse(equation.jacobian(theta, for_variance=True)) @ moved
