"""The design-based sandwich variance of a solved equation."""

from dataclasses import replace

import numpy as np

from dippi_llm.arrays import Array, inverse, sum_by
from dippi_llm.inference.equation import Equation
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.small_sample import Mistakes, OtherLabel, SmallSample, WorkingModel
from dippi_llm.study.design import Design, independent_labels
from dippi_llm.study.outcome import Outcome
from dippi_llm.study.study import Study

# Below this leverage, the correction is too small to matter.
_LIGHT = 0.005
_EXACT_FIT = 1e-7


class Leverage:
    """Of the rows of `x`, which are the design's `rows`, in a regression with `weights`."""

    def __init__(self, design: Design, x: Array, weights: Array, rows: Array | slice) -> None:
        self._design, self._rows = design, rows
        weighted = x * np.sqrt(weights)[:, None]
        scale = np.linalg.norm(weighted, axis=0)
        scale[scale == 0] = 1
        triangle = np.linalg.qr(weighted / scale, mode="r")
        _, sizes, directions = np.linalg.svd(triangle)
        # Strengths that add up to zero, and empty subgroups, leave x short of full rank.
        kept = sizes > 1e-9 * sizes[0]
        self._root = sizes[kept, None] * directions[: len(kept)][kept] * scale
        self._unroot = np.linalg.pinv(self._root, rcond=0)
        self._basis = weighted @ self._unroot
        self.of_rows: Array = np.einsum("ij,ij->i", self._basis, self._basis)

    def jackknifed(self, parts: Array, units: Array) -> Array:
        """What leaving out each cluster would do, with the rest of its stratum weighted up."""
        design = self._design
        clusters, grams = self._heavy_clusters()
        places = np.flatnonzero(np.isin(units, clusters))
        grams = grams[np.searchsorted(clusters, units[places])]
        if not len(places):
            return parts
        if not design.corpus_is_target:
            strata, own = np.unique(design.stratum_of_units[units[places]], return_inverse=True)
            totals = np.eye(len(self._root))[None]
            if design.strata is not None:
                totals = _grams(self._basis, design.strata[self._rows], strata)
            counts = design.units_by_stratum[strata][own, None, None]
            grams = (counts * grams - totals[own]) / (counts - 1)
        kept, directions = np.linalg.eigh(np.eye(len(self._root)) - grams)
        factors = np.where(kept > _EXACT_FIT, 1 / np.maximum(kept, _EXACT_FIT), 0)
        # θ holds one block of coefficients for each outcome.
        blocks = parts[places].reshape(len(places), -1, len(self._unroot)) @ self._root.T
        blocks = (blocks @ directions * factors[:, None]) @ directions.transpose(0, 2, 1)
        corrected = parts.copy()
        corrected[places] = (blocks @ self._unroot.T).reshape(len(places), -1)
        return corrected

    def directions_of_one_cluster(self) -> Array:
        """The changes in the coefficients that only a single cluster could notice."""
        shares, directions = np.linalg.eigh(self._heavy_clusters(least=0.99)[1])
        return directions.transpose(0, 2, 1)[shares > 1 - _EXACT_FIT] @ self._unroot.T

    def _heavy_clusters(self, least: float = _LIGHT) -> tuple[Array, Array]:
        assert self._design.clusters is not None
        clusters = self._design.clusters[self._rows]
        heavy = np.flatnonzero(np.bincount(clusters, self.of_rows) > least)
        return heavy, _grams(self._basis, clusters, heavy)


def _grams(basis: Array, codes: Array, wanted: Array) -> Array:
    """The cross-product of the rows with each wanted code."""
    order = np.flatnonzero(np.isin(codes, wanted))
    order = order[np.argsort(codes[order], kind="stable")]
    starts, ends = (np.searchsorted(codes[order], wanted, side) for side in ("left", "right"))
    rows, size = basis[order], basis.shape[1]
    grams = [rows[start:end].T @ rows[start:end] for start, end in zip(starts, ends, strict=True)]
    return np.reshape(grams, (-1, size, size))


def unit_parts(
    design: Design, of_labels: Array, of_rows: Array | None = None
) -> tuple[Array, Array]:
    """Parts whose cross-product is the total's covariance, and the unit that each belongs to.

    The total adds `of_labels` over labeled rows and `of_rows` over all rows. Both are centred,
    and `of_rows` is overwritten. Units that add nothing may be left out. Those that lie outside
    a subset come last, as one unit for each stratum.
    """
    groups = design.balanced_groups if design.post_strata is None else design.post_strata
    if groups is not None:
        of_labels, group_means = _centred_in(groups, of_labels, design)
        if not design.corpus_is_target:
            expected = design.row_weights[:, None] * group_means[groups]
            of_rows = expected if of_rows is None else of_rows + expected
    counts = design.units_by_stratum
    if design.corpus_is_target or (of_rows is None and design.strata is None):
        # With the rows given, the only chance left is in which of them were labeled.
        factor = design.left_to_chance if design.corpus_is_target else counts / (counts - 1)
        parts = of_labels * np.sqrt(factor)[:, None]
        if design.clusters is not None:
            parts = sum_by(design.labeled_units, parts, design.labeled_unit_count)
        return parts, design.units_with_labels
    if of_rows is None:
        of_rows = np.zeros((design.size, of_labels.shape[1]))
    of_rows[design.labeled] += of_labels
    if design.clusters is not None:
        of_rows = sum_by(design.clusters, of_rows, design.unit_count)
    units = np.arange(design.unit_count)
    # Units count as drawn with replacement within strata.
    factors = np.sqrt(counts / (counts - 1))[:, None]
    if design.strata is None:
        of_rows *= factors
        return of_rows, units
    stratum = design.stratum_of_units
    means = sum_by(stratum, of_rows, len(counts)) / counts[:, None]
    parts = (of_rows - means[stratum]) * factors[stratum]
    if not np.any(design.units_outside):
        return parts, units
    outside = -means * factors * np.sqrt(design.units_outside).reshape(-1, 1)
    return np.vstack([parts, outside]), np.concatenate([units, len(units) + np.arange(len(counts))])


def _centred_in(groups: Array, of_labels: Array, design: Design) -> tuple[Array, Array]:
    """Where a group's weight is fixed, its mean adds no variance through labeling."""
    own, weights, count = groups[design.labeled], design.label_weights, groups.max() + 1
    totals = sum_by(own, of_labels, count)
    centred = of_labels - weights[:, None] * (totals / np.bincount(own, weights)[:, None])[own]
    lost = 1 / (independent_labels(groups, design)[own] - 1)
    if not design.corpus_is_target:
        # The noise in the group's mean comes back through the rows, as far as they are labeled.
        lost *= 1 - design.labeling_rates[design.labeled]
    means = totals / np.bincount(groups, design.row_weights)[:, None]
    return centred * np.sqrt(1 + lost)[:, None], means


_MOST_VALUES = 9


def possible_mistakes(study: Study, theta: Array, bread: Array) -> Mistakes:
    design, family, (x, y) = study.design, study.family, study.labeled
    weights = (design.label_weights * design.left_to_chance)[:, None]
    moved, chances = [], []
    for name in study.annotated_covariates:
        regressors, labels = study.regressors.take(design.labeled), study.annotated[name].dropna()
        if study.classes_of_covariate(name) is None:
            values, shares = _typical_values(labels.to_numpy(dtype=float), design.label_weights)
        else:
            counted = labels.value_counts(normalize=True)[:_MOST_VALUES]
            values, shares = counted.index, counted.to_numpy()
        moved += [(regressors.with_values(name, value), y) for value in values]
        chances += list(shares)
    if study.absorbed is not None:
        # A label is mistaken on its own scale, whatever was then taken from it.
        y = study.outcome.values
    if study.annotates_outcome:
        values, shares = _other_outcomes(study.outcome, y, design.label_weights)
        if family.is_residual_times_x and not moved:
            # Then many classes need no array each.
            rows = weights * study.geometry[design.labeled]
            loadings = bread.T.reshape(y.shape[1], rows.shape[1], -1)
            actual = (y[:, :, None] * rows[:, None, :]).reshape(len(x), -1) @ bread.T
            rights = np.tensordot(values, loadings, axes=1)
            return Mistakes(actual, [*map(OtherLabel, shares, [rows] * len(rights), rights)])
        moved += [(x, np.broadcast_to(value, y.shape)) for value in values]
        chances += list(shares)
    with np.errstate(all="ignore"):
        scores = [family.score(theta, *row) for row in [(x, y), *moved]]
    # A user's own score may be undefined at an end of the scale.
    actual, *others = (weights * np.where(np.isfinite(s), s, scores[0]) for s in scores)
    return Mistakes(actual @ bread.T, [*map(OtherLabel, chances, others, [bread.T] * len(others))])


def _other_outcomes(outcome: Outcome, y: Array, weights: Array) -> tuple[Array, Array]:
    """Values of y, one a row, and their chances. One that no label shows counts as one label."""
    if outcome.are_codes:
        return np.outer([0.0, 1.0], np.ones(y.shape[1])), np.array([0.5, 0.5])
    if outcome.classes is not None:
        values = np.eye(y.shape[1] + (outcome.reference is not None))[:, : y.shape[1]]
        chances = np.append(weights @ y, 1 - np.sum(weights @ y))[: len(values)]
        return values, np.maximum(chances, 1 / len(y))
    values, chances = _typical_values(y[:, 0], weights)
    unseen = [end for end in outcome.ends if not y.min() <= end <= y.max()]
    return np.append(values, unseen)[:, None], np.append(chances, [1 / len(y)] * len(unseen))


def _typical_values(labels: Array, weights: Array) -> tuple[Array, Array]:
    """A few values that stand for the labels' distribution, its extremes among them."""
    distinct = np.unique(labels)
    if len(distinct) <= _MOST_VALUES:
        codes = np.searchsorted(distinct, labels)
    else:
        codes = np.rint((labels - distinct[0]) / np.ptp(distinct) * (_MOST_VALUES - 1)).astype(int)
    chances = np.bincount(codes, weights)
    return np.bincount(codes, weights * labels)[chances > 0] / chances[chances > 0], chances[
        chances > 0
    ]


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
