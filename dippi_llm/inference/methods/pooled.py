"""The default estimator: out-of-fold predictions in one pooled equation (docs/method.md)."""

from collections.abc import Sequence
from dataclasses import replace

from dippi_llm.distributions import Distributions
from dippi_llm.inference.arrays import Array, inverse
from dippi_llm.inference.equation import Equation
from dippi_llm.inference.estimate import Estimate
from dippi_llm.inference.families.custom import CustomFamily
from dippi_llm.inference.learning.leaks import refuse_copies_of_labels
from dippi_llm.inference.learning.prediction import Prediction, predict_target
from dippi_llm.inference.methods.credit import forgone_covariances
from dippi_llm.inference.methods.labeling_variance import with_overlap
from dippi_llm.inference.methods.options import Options
from dippi_llm.inference.sandwich import sandwich, with_shortfall
from dippi_llm.inference.study.study import Study
from dippi_llm.inference.unseen import if_far_ones_are_mistakes


def fit_classical(study: Study) -> Estimate:
    equation = Equation(study)
    theta = equation.solve()
    if isinstance(study.family, CustomFamily):
        study.family.verify(theta, *study.labeled, study.design.label_weights)
    return sandwich(equation, theta)


def estimate_from(prediction: Prediction, pilot: Array) -> Estimate:
    equation = Equation(prediction.target.study, prediction.target.correction(prediction.values))
    theta = equation.solve(pilot)
    estimate = with_overlap(sandwich(equation, theta), prediction)
    if prediction.target.is_yes_or_no:
        estimate = with_shortfall(estimate, equation.study)
    forgone = forgone_covariances(prediction, theta)
    return replace(estimate, forgone=forgone, unchecked=_unchecked(prediction, equation, theta))


def _unchecked(prediction: Prediction, equation: Equation, theta: Array) -> Array | None:
    target, design = prediction.target, equation.study.design
    doubted = if_far_ones_are_mistakes(
        prediction.values, target.values, design.unlabeled, design.row_weights
    )
    if doubted is None:
        return None
    moved = Equation(target.study, target.correction(doubted)).value(theta)
    return -inverse(equation.jacobian(theta, for_variance=True)) @ moved


def predict(
    study: Study, qs: Sequence[Distributions], pilot: Array, options: Options
) -> Prediction:
    refuse_copies_of_labels(study.side.named, study.known_labels, qs, study.design)
    return predict_target(
        study, qs, pilot, options.learner, options.features, options.folds, options.seed
    )
