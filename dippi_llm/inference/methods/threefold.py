"""Algorithm 1 of the paper. On a point prediction, it is RePPI."""

from collections.abc import Sequence

import numpy as np

from dippi_llm.distributions import Distributions
from dippi_llm.inference.arrays import Array, covariance, inverse
from dippi_llm.inference.corrections import PredictedScores
from dippi_llm.inference.equation import Equation, NoSolutionError
from dippi_llm.inference.estimate import Estimate
from dippi_llm.inference.learning.estimators import fit_estimator, learner_inputs
from dippi_llm.inference.learning.folds import make_folds
from dippi_llm.inference.learning.leaks import refuse_copies_of_labels
from dippi_llm.inference.learning.learner import Learner, ridge_folds
from dippi_llm.inference.learning.readings import Features, is_words
from dippi_llm.inference.learning.targets import target_for
from dippi_llm.inference.methods.options import Options
from dippi_llm.inference.study.study import Study

_SMALL_FOLD = 50
_ROWS_PER_PARAMETER = 15


def fit_threefold(
    study: Study, qs: Sequence[Distributions], options: Options, cautions: list[str]
) -> Estimate:
    design, family = study.design, study.family
    refuse_copies_of_labels(study.side.named, study.known_labels, qs, design)
    folds = make_folds(options.folds, design, options.seed, default=3)
    parts = [study.with_labeled(design.labeled[folds.of_labeled == k]) for k in range(3)]
    sizes = np.bincount(folds.of_labeled)
    if sizes.min() < max(_SMALL_FOLD, _ROWS_PER_PARAMETER * len(study.terms)):
        cautions.append(
            f"Folds of {sizes.min()} labels are too small to trust method={options.method!r}: its "
            "intervals tend to be too short. Use the default, method='dippi'."
        )
    features = options.features
    if options.method == "reppi" and features == "auto":
        features = "mode" if any(is_words(q) for q in qs) else "mean"

    n, unlabeled = len(design.labeled), design.unlabeled
    shares, damping = sizes / n, 1 / (1 + n / unlabeled.sum())
    thetas, corrections = [], []
    for k, part in enumerate(parts):
        pilot = _solved(Equation(parts[(k + 1) % 3]), None)
        predicted = _predicted_scores(parts[(k + 2) % 3], qs, pilot, features, options)
        matrix = _calibration(family.score(pilot, *part.labeled), predicted[part.design.labeled])
        correction = damping * predicted @ matrix.T
        equation = Equation(part, PredictedScores(correction), unlabeled / unlabeled.sum())
        thetas.append(_solved(equation, pilot))
        corrections.append(correction)
    theta = shares @ np.array(thetas)

    meat = sum(
        share * covariance(family.score(theta, *part.labeled) - correction[part.design.labeled])
        for share, part, correction in zip(shares, parts, corrections, strict=True)
    )
    averaged = np.tensordot(shares, corrections, axes=1)[unlabeled]
    meat = meat + n / len(averaged) * covariance(averaged)
    bread = inverse(Equation(study).jacobian(theta, for_variance=True))
    return Estimate(theta, bread @ meat @ bread.T / n, ties=family.ties)


def _predicted_scores(
    training: Study, qs: Sequence[Distributions], pilot: Array, features: Features, options: Options
) -> Array:
    target, design = target_for(training, pilot), training.design
    if options.learner is None:
        folds = ridge_folds(None, target, options.seed)
        predictions = Learner(target, qs, features, folds).predictions()
    else:
        inputs = learner_inputs(target, qs, features)
        known = inputs[design.labeled], target.values, design.label_weights
        predictions = fit_estimator(options.learner, *known, options.seed)(inputs)
    return target.correction(predictions).values(pilot)


def _calibration(scores: Array, predicted: Array) -> Array:
    """M = Cov(U, μ) Cov(μ)⁺, leaving out directions in which μ varies only by rounding."""
    scale = scores.std(axis=0)
    scale[scale == 0] = 1
    variances, directions = np.linalg.eigh(covariance(predicted / scale))
    kept = variances > 1e-12 * max(variances.max(), 1)
    inverted = (directions[:, kept] / variances[kept]) @ directions[:, kept].T
    return covariance(scores, predicted / scale) @ inverted / scale


def _solved(equation: Equation, start: Array | None) -> Array:
    try:
        return equation.solve(start)
    except NoSolutionError as error:
        raise NoSolutionError(
            "The model has no solution on a third of the labels, as when a fold lacks a category "
            "or is separated. Use the default, method='dippi', which solves on all of them."
        ) from error
