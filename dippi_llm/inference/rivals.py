"""PPI and PPI++ as ppi_py has them, and the paper's Algorithm 1, which on a point is RePPI."""

from collections.abc import Sequence

import numpy as np

from dippi_llm.arrays import Array, covariance, inverse, least_squares
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, listing, option
from dippi_llm.families.glm import Glm, Linear, Logistic
from dippi_llm.inference.equation import (
    Equation,
    Imputation,
    ImputedScores,
    NoSolutionError,
    PredictedScores,
)
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.learning.folds import make_folds
from dippi_llm.inference.learning.learner import Learner, ridge_folds
from dippi_llm.inference.learning.readings import (
    Features,
    checked_features,
    is_words,
    with_neutral_rows,
)
from dippi_llm.inference.learning.sklearn import fit_estimator, learner_inputs
from dippi_llm.inference.options import Options
from dippi_llm.inference.predicting import corrector_for
from dippi_llm.study.auxiliary import refuse_copies_of_labels
from dippi_llm.study.outcome import indicators
from dippi_llm.study.study import Study

_TUNING_ROUNDS = 2


def fit_ppi(study: Study, q: Distributions, pilot: Array, options: Options) -> Estimate:
    design, family = study.design, study.family
    predicted = with_neutral_rows(_point_predictions(study, q, options), q.failed)
    imputed = ImputedScores(family, [Imputation(study.x, predicted)])
    n, unlabeled = len(design.labeled), design.unlabeled
    ratio = n / unlabeled.sum()

    def solve(power: float) -> Array:
        if isinstance(family, Linear):
            # Two regressions, as in ppi_py; for a mean this is the same as the equation below.
            x, y = study.labeled
            rectifier = least_squares(x, y - power * predicted[design.labeled])
            return (
                rectifier + power * least_squares(study.x[unlabeled], predicted[unlabeled])
            ).T.ravel()
        scaled = ImputedScores(family, [Imputation(study.x, predicted, power)])
        return Equation(study, scaled, unlabeled / unlabeled.sum()).solve(pilot)

    def influences(theta: Array) -> tuple[Array, Array]:
        if isinstance(family, Glm):
            hessian = imputed.jacobian(theta, design.row_weights, for_variance=True)
        else:
            hessian = Equation(study).jacobian(theta, for_variance=True)
        bread = inverse(hessian).T
        return family.score(theta, *study.labeled) @ bread, imputed.values(theta) @ bread

    power = 1.0
    if options.method == "ppi++":
        # ppi_py tunes from PPI's estimate, which in a nonlinear model may not exist.
        theta = solve(power) if isinstance(family, Linear) else pilot
        for _ in range(_TUNING_ROUNDS):
            actual, guessed = influences(theta)
            shared = np.trace(covariance(actual, guessed[design.labeled])) * (n - 1) / n
            spread = (1 + ratio) * np.trace(covariance(guessed))
            power = float(np.clip(shared / spread, 0, 1)) if spread > 0 else 0.0
            theta = solve(power)
    else:
        theta = solve(power)
    actual, guessed = influences(theta)
    variance = covariance(actual - power * guessed[design.labeled])
    variance += ratio * covariance(power * guessed[unlabeled])
    return Estimate(theta, variance / n, ties=family.ties)


def _point_predictions(study: Study, q: Distributions, options: Options) -> Array:
    """Q's mean or mode, coded as the outcome is. For classes, the mean is Q's probabilities."""
    kind = "mode" if options.features == "mode" else "mean"
    classes, reference = study.outcome.classes, study.outcome.reference
    if classes is None:
        points = checked_features(q, lambda q: q.mode() if kind == "mode" else q.mean())
        if isinstance(study.family, Logistic) and (
            np.nanmin(points) < -1e-9 or np.nanmax(points) > 1 + 1e-9
        ):
            raise InputError(
                f"{option('method', options.method)} puts q's {kind} in the label's place, so it "
                f"must lie between 0 and 1. Use {option('method', 'dippi')}, which learns the "
                "scale."
            )
        return points
    guesses = q.mode() if q.support is None else q.support
    if not indicators(guesses, classes if reference is None else [*classes, reference]).any():
        raise InputError(
            f"{option('method', options.method)} needs q over the labels' own classes "
            f"({listing(classes)}). Use {option('method', 'dippi')}, which learns how they relate."
        )
    if kind == "mode" or q.probabilities is None:
        return indicators(q.mode(), classes)
    return q.probabilities @ indicators(q.support, classes)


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
            f"Folds of {sizes.min()} labels are too small to trust "
            f"{option('method', options.method)}: its intervals tend to be too short. Use the "
            f"default, {option('method', 'dippi')}."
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
    corrector, design = corrector_for(training, pilot), training.design
    target, auxiliary = corrector.target, training.side.sources
    if options.learner is None:
        folds = ridge_folds(None, design, options.seed)
        predictions = Learner(target, qs, features, auxiliary, folds).predictions()
    else:
        inputs = learner_inputs(target, qs, features, auxiliary)
        known = inputs[design.labeled], target.values, design.label_weights
        predictions = fit_estimator(options.learner, *known, options.seed)(inputs)
    return corrector.correction(predictions).values(pilot)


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
            f"or is separated. Use the default, {option('method', 'dippi')}, which solves on all "
            "of them."
        ) from error
