"""The design-based sandwich variance of a solved equation."""

from dataclasses import replace

import numpy as np

from dippi_llm.inference.arrays import Array, inverse
from dippi_llm.inference.equation import Equation
from dippi_llm.inference.estimate import Estimate
from dippi_llm.inference.other_labels import possible_mistakes
from dippi_llm.inference.sampling.leverage import Leverage
from dippi_llm.inference.sampling.variance import unit_parts
from dippi_llm.inference.small_sample import SmallSample, WorkingModel
from dippi_llm.inference.study.study import Study


def sandwich(equation: Equation, theta: Array) -> Estimate:
    """The covariance of the sum of all rows' pulls on θ: H⁻¹ a (h − mean), and `label_pulls`.

    The covariance is the one that other software reports. Intervals use it after a correction
    for leverage.
    """
    study, design = equation.study, equation.study.design
    x, bread = study.geometry, _bread(Equation(study), theta)
    leverage = Leverage(design, x[design.labeled], design.label_weights, design.labeled)
    predicted = row_pulls = None
    if equation.correction is not None:
        scores = equation.correction.values(theta)
        predicted = scores[design.labeled]
        # Column by column in memory, which makes each pass over many rows much faster.
        row_pulls = (_for_absorbed(study, design.size) * _bread(equation, theta) @ scores.T).T
        row_pulls -= design.row_weights @ row_pulls
        row_pulls *= design.row_weights[:, None]
    residuals = _residuals(study, theta, predicted)
    pulls, factor = (
        design.label_weights[:, None] * residuals @ bread.T,
        _factor(study, predicted is not None),
    )
    parts, units = unit_parts(design, factor * pulls, row_pulls)
    cov, plain_parts = parts.T @ parts, (units, parts)

    # Out-of-fold residuals already show each label's full pull, but not each cluster's.
    blind_spots, all_units = None, design.units_by_stratum.sum()
    if design.clusters is not None:
        blind_spots = np.kron(
            np.eye(len(theta) // x.shape[1]), leverage.directions_of_one_cluster()
        )
        if predicted is None:
            parts = leverage.jackknifed(parts / factor, units)
        else:
            parts = Leverage(design, x, design.row_weights, slice(None)).jackknifed(parts, units)
    elif predicted is None:
        left_out = pulls / np.maximum(1 - leverage.of_rows, 1e-6)[:, None]
        parts, units = unit_parts(
            design, _factor(study, True) * np.sqrt(1 - 1 / all_units) * left_out
        )

    spent = study.free_columns if design.clusters is None else 1
    holding = design.units_with_labels
    small_sample = SmallSample(
        cov=cov if design.clusters is None and predicted is not None else parts.T @ parts,
        influence=parts if len(units) == len(holding) else parts[holding],
        most_freedom=min(len(holding) - spent, all_units * design.freedom_per_unit - 1),
        freedom_per_unit=design.freedom_per_unit,
        working=_working_model(study, residuals, bread, leverage.of_rows),
        bread_noise=study.family.bread_noise(theta, *study.labeled, design.label_weights),
    )
    mistakes = possible_mistakes(study, theta, bread)
    return Estimate(
        theta,
        cov,
        small_sample,
        study.family.ties,
        mistakes,
        blind_spots=blind_spots,
        parts=plain_parts,
    )


def with_shortfall(estimate: Estimate, study: Study) -> Estimate:
    """For predicted chances. They are bent to stay within 0 and 1, and `_factor` is for lines."""
    labels, small = len(study.design.labeled), estimate.small_sample
    assert small is not None
    shortfall = labels / (labels - study.free_columns)
    return replace(estimate, small_sample=replace(small, shortfall=shortfall))


def label_pulls(study: Study, theta: Array, predicted: Array | None) -> Array:
    """Each label's pull on θ, H⁻¹ b (U − h − mean), where h is `predicted` or zero.

    H comes from the labeled rows even when all rows could give it. The learner fits the
    covariates freely, so a category with unusually few labels leans harder on each of them.
    """
    weights = _factor(study, predicted is not None) * study.design.label_weights[:, None]
    return weights * _residuals(study, theta, predicted) @ _bread(Equation(study), theta).T


def _residuals(study: Study, theta: Array, predicted: Array | None) -> Array:
    residuals = study.family.score(theta, *study.labeled) - (0 if predicted is None else predicted)
    return residuals - study.design.label_weights @ residuals


def _factor(study: Study, out_of_fold: bool) -> float:
    design = study.design
    labels, columns = len(design.labeled), study.free_columns
    if out_of_fold:
        # Out-of-fold residuals are too large by as much as fitted ones are too small.
        return np.sqrt((labels - columns) / labels) * _for_absorbed(study, labels)
    # HC1, or the usual cluster-robust factor; `unit_parts` counts all units, not these.
    units, all_units = design.labeled_unit_count, design.units_by_stratum.sum()
    if design.clusters is not None:
        # In a subset, the labels' clusters stand for those outside it too.
        units *= all_units / design.unit_count
    factor = units / (units - 1) * (all_units - 1) / all_units
    return np.sqrt(factor * (labels - 1) / (labels - columns)) * _for_absorbed(study, labels)


def _for_absorbed(study: Study, rows: int) -> float:
    """Demeaning shrinks the residuals of some `rows`, as far as their levels' others are there."""
    if study.absorbed is None:
        return 1.0
    left = rows - study.free_columns
    spent = study.absorbed.parameters * (rows / study.design.size) ** 2
    return float(np.sqrt(left / max(left - spent, 1)))


def _bread(equation: Equation, theta: Array) -> Array:
    return -inverse(equation.jacobian(theta, for_variance=True))


def _working_model(study: Study, residuals: Array, bread: Array, leverage: Array) -> WorkingModel:
    design = study.design
    x = study.geometry[design.labeled]
    # A score is x times a residual for each outcome, and those residuals may be correlated.
    by_outcome = np.ones((1, 1))
    if residuals.shape[1] > x.shape[1]:
        norms = np.maximum(np.linalg.norm(x, axis=0), 1e-150)
        readers = np.linalg.pinv(x / norms, rcond=1e-9).T / norms * x.any(axis=0)
        by_outcome = np.einsum("ioc,ic->io", residuals.reshape(len(x), -1, x.shape[1]), readers)
        by_outcome /= np.where(x.any(axis=1), np.sum(readers * x, axis=1), np.inf)[:, None]
    sizes, directions = np.linalg.eigh(by_outcome.T @ by_outcome)
    root = directions * np.sqrt(np.maximum(sizes, 0) / max(sizes.max(), 1e-300))
    loadings = np.tensordot(root.T, bread.T.reshape(len(root), x.shape[1], -1), axes=1)
    rows = (design.label_weights * np.sqrt(design.left_to_chance))[:, None] * x
    clusters = None if design.clusters is None else design.labeled_units
    return WorkingModel(rows, loadings, clusters, leverage)
