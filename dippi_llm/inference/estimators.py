"""The estimators. Each chooses the correction h in the equation of `equation.py`.

    classical   h = 0
    dippi       h = the score as the cross-fitted learner predicts it (docs/method.md)
    ppi, ppi++  h = λ U(θ; x, Q's point prediction), with λ = 1 or tuned, as in ppi_py
    threefold   h = M μ / (1 + n/N), with μ a learned score and M = Cov(U, μ) Cov(μ)⁺

The last is the paper's Algorithm 1, which takes the pilot, the learner and the estimate from three
folds in turn. On a point prediction it is RePPI. It and PPI assume simple random samples, and give
plain normal intervals. `pilot` is always the labeled-only estimate.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dippi_llm.arrays import (
    Array,
    Rows,
    covariance,
    dense,
    inverse,
    least_squares,
)
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, listing, option
from dippi_llm.families.glm import Glm
from dippi_llm.inference.corrections import Prediction, corrector_for
from dippi_llm.inference.equation import (
    Equation,
    Imputation,
    ImputedScores,
    NoSolutionError,
    PredictedScores,
)
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.learning.basis import (
    Features,
    checked_features,
    is_words,
    mean_imputed,
)
from dippi_llm.inference.learning.cross_fitting import make_folds
from dippi_llm.inference.learning.learner import Learner, ridge_folds
from dippi_llm.inference.learning.replay import Learned, from_texts
from dippi_llm.inference.learning.sklearn import fit_estimator, learner_inputs
from dippi_llm.inference.revisions import predict_in_stages
from dippi_llm.inference.small_sample import without_extrapolation
from dippi_llm.inference.variance import labeling_covariance, sandwich
from dippi_llm.study.auxiliary import refuse_copies_of_labels
from dippi_llm.study.outcome import indicators
from dippi_llm.study.study import Study

_TUNING_ROUNDS = 2

_SMALL_FOLD = 50
_ROWS_PER_PARAMETER = 15


def fit_classical(study: Study) -> Estimate:
    equation = Equation(study)
    theta = equation.solve()
    study.family.verify(theta, *study.labeled, study.design.label_weights)
    return sandwich(equation, theta)


def fit_dippi(study: Study, qs: Sequence[Distributions], pilot: Array) -> Estimate:
    prediction, equation = predict_in_stages(study, qs, pilot)
    theta = equation.solve(pilot)
    estimate = sandwich(
        equation,
        theta,
        covariance_share=prediction.covariance_share,
        predicts_probabilities=prediction.corrector.target.is_binary,
        expected=prediction.corrector.expected(prediction.values[study.design.labeled]),
    )
    return replace(
        estimate,
        ablations=_ablations(prediction, theta),
        extrapolation=_extrapolation(prediction, equation, theta),
    )


def _ablations(prediction: Prediction, theta: Array) -> dict[str, Array]:
    """For each stage, what would be added to the covariance had learning stopped there.

    A prediction changes only the variance that comes from which rows were labeled, so the labeled
    rows are all that need be read. The last stage's is zero.
    """
    corrector, covs = prediction.corrector, []
    for stage in prediction.stages.values():
        predicted = corrector.on_labeled_rows().correction(stage.values).values(theta)
        cov = labeling_covariance(corrector.study, theta, predicted)
        covs.append((1 + stage.covariance_share) * cov)
    return {name: cov - covs[-1] for name, cov in zip(prediction.stages, covs, strict=True)}


def _extrapolation(prediction: Prediction, equation: Equation, theta: Array) -> Array | None:
    """One Newton step: how θ would move if the predictions beyond all labels were mistakes."""
    corrector, design = prediction.corrector, equation.study.design
    restrained = without_extrapolation(
        prediction.values, corrector.target.values, design.unlabeled, design.expected_weights
    )
    if restrained is None:
        return None
    moved, given = (
        corrector.correction(values).total(theta, design.row_weights)
        for values in (restrained, prediction.values)
    )
    return equation.bread(theta) @ (moved - given)


def fit_ppi(study: Study, q: Distributions, pilot: Array) -> Estimate:
    design, family, spec = study.design, study.family, study.spec
    predicted = mean_imputed(_point_predictions(study, q), q.failed)
    imputed = ImputedScores(family, [Imputation(study.x, predicted)])
    n, unlabeled = len(design.labeled), design.unlabeled
    ratio = n / unlabeled.sum()

    def solve(power: float) -> Array:
        if family.is_least_squares:
            # Two regressions, as in ppi_py; for a mean this is the same as the equation below.
            x, y = study.labeled
            rectifier = least_squares(x, y - power * predicted[design.labeled])
            return (
                rectifier + power * least_squares(study.x[unlabeled], predicted[unlabeled])
            ).T.ravel()
        damped = ImputedScores(family, [Imputation(study.x, predicted, power)])
        return Equation(study, damped, unlabeled / unlabeled.sum()).solve(pilot)

    def influences(theta: Array, rows: Rows) -> tuple[Array, Array, Array]:
        """Of labels and predictions on labeled rows, and the predictions' spread on `rows`."""
        if isinstance(family, Glm):
            bread = -inverse(imputed.jacobian(theta, design.row_weights, for_variance=True))
        else:
            bread = Equation(study).bread(theta)
        scores = imputed.values(theta)
        of_labels = family.score(theta, *study.labeled) @ bread.T
        return (
            of_labels,
            scores[design.labeled] @ bread.T,
            bread @ covariance(scores[rows]) @ bread.T,
        )

    power = 1.0
    if spec.method == "ppi++":
        # ppi_py tunes from PPI's estimate, which in a nonlinear model may not exist.
        theta = solve(power) if family.is_least_squares else pilot
        for _ in range(_TUNING_ROUNDS):
            of_labels, of_llm, cov = influences(theta, slice(None))
            shared = np.trace(covariance(of_labels, of_llm)) * (n - 1) / n
            spread = (1 + ratio) * np.trace(cov)
            power = float(np.clip(shared / spread, 0, 1)) if spread > 0 else 0.0
            theta = solve(power)
    else:
        theta = solve(power)
    of_labels, of_llm, cov = influences(theta, unlabeled)
    variance = covariance(of_labels - power * of_llm)
    variance += ratio * power**2 * cov
    return Estimate(theta, variance / n, ties=family.ties)


def _point_predictions(study: Study, q: Distributions) -> Array:
    """Q's mean or mode, coded as the outcome is. For classes, the mean is Q's probabilities."""
    spec = study.spec
    kind = "mode" if spec.features == "mode" else "mean"
    classes, reference = study.outcome.classes, study.outcome.reference
    if classes is None:
        points = checked_features(q, lambda q: q.mode() if kind == "mode" else q.mean())
        if study.family.outcome == "binary" and (
            np.nanmin(points) < -1e-9 or np.nanmax(points) > 1 + 1e-9
        ):
            raise InputError(
                f"{option('method', spec.method)} puts q's {kind} in the label's place, so it "
                f"must lie between 0 and 1. Use {option('method', 'dippi')}, which learns the "
                "scale."
            )
        return points
    answers = q.mode() if q.support is None else q.support
    if not indicators(answers, classes if reference is None else [*classes, reference]).any():
        raise InputError(
            f"{option('method', spec.method)} needs q over the labels' own classes "
            f"({listing(classes)}). Use {option('method', 'dippi')}, which learns how they relate."
        )
    if kind == "mode" or q.probabilities is None:
        return indicators(q.mode(), classes)
    return q.probabilities @ indicators(q.support, classes)


def fit_threefold(study: Study, qs: Sequence[Distributions], cautions: list[str]) -> Estimate:
    design, family, spec = study.design, study.family, study.spec
    refuse_copies_of_labels(study.auxiliary.named, study.known_labels, qs, design)
    folds = make_folds(spec.folds, design, spec.seed, default=3)
    parts = [study.with_labeled(design.labeled[folds.of_labeled == k]) for k in range(3)]
    sizes = np.bincount(folds.of_labeled)
    if sizes.min() < max(_SMALL_FOLD, _ROWS_PER_PARAMETER * len(study.terms)):
        cautions.append(
            f"Folds of {sizes.min()} labels are too small to trust "
            f"{option('method', spec.method)}: its intervals tend to be too short. Use the "
            f"default, {option('method', 'dippi')}."
        )
    features = spec.features
    if spec.method == "reppi" and features == "auto":
        features = "mode" if any(is_words(q) for q in qs) else "mean"

    n, unlabeled = len(design.labeled), design.unlabeled
    shares, damping = sizes / n, 1 / (1 + n / unlabeled.sum())
    thetas, corrections = [], []
    for k, part in enumerate(parts):
        pilot = _solved(Equation(parts[(k + 1) % 3]), None)
        predicted = _predicted_scores(parts[(k + 2) % 3], qs, pilot, features)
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
    bread = Equation(study).bread(theta)
    return Estimate(theta, bread @ meat @ bread.T / n, ties=family.ties)


def _predicted_scores(
    training: Study, qs: Sequence[Distributions], pilot: Array, features: Features
) -> Array:
    corrector, design, spec = corrector_for(training, pilot), training.design, training.spec
    target, auxiliary = corrector.target, training.auxiliary.sources
    if spec.learner is None:
        folds = ridge_folds(None, design, spec.seed)

        def learn() -> Learned:
            return {"values": Learner(target, qs, features, auxiliary, folds).predictions()}

        shape = design.size, target.values.shape[1]
        predictions = (learn() if spec.text is None else from_texts(learn, shape))["values"]
    else:
        inputs = learner_inputs(target, qs, features, auxiliary)
        known = inputs[design.labeled], target.values, design.label_weights
        predictions = fit_estimator(spec.learner, *known, spec.seed)(inputs)
    return dense(corrector.correction(predictions).values(pilot))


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
