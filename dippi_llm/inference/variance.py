"""The design-based sandwich variance of a solved equation.

Row k's influence on θ, with B the bread, is

    ψ_k = B_all a_k (h_k − mean) + [if labeled] B_labeled b_k (U_k − h_k − mean)

and the covariance is that of the total of ψ, over sampled units (rows or clusters) within strata.
Influence is (rows, parameters) throughout.
"""

from collections.abc import Mapping

import numpy as np

from dippi_llm.arrays import Array, sum_by
from dippi_llm.inference.equation import Equation
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.small_sample import SmallSample, WorkingModel
from dippi_llm.inference.tilting import possible_mistakes
from dippi_llm.study.design import Design, DesignWithSkips, independent_labels
from dippi_llm.study.study import Study

# Below this leverage, the correction is too small to matter.
_LOW_LEVERAGE = 0.005
_EXACT_FIT = 1e-7


def sandwich(
    equation: Equation,
    theta: Array,
    *,
    covariance_share: float = 0.0,
    predicts_probabilities: bool = False,
    expected: Mapping[str | None, Array] | None = None,
) -> Estimate:
    """θ with its covariance, and with what its intervals need.

    The covariance is the one that other software reports. Intervals use it after a correction
    for leverage. `covariance_share` is what the correlation between out-of-fold errors adds to
    `labeling_covariance`. `expected` is as in `possible_mistakes`.
    """
    study, design = equation.study, equation.study.design
    x, bread = study.design_matrix, Equation(study).bread(theta)
    leverage = Leverage(design, x[design.labeled], design.label_weights, design.labeled)
    predicted = of_rows = None
    if equation.correction is not None:
        scores = equation.correction.values(theta)
        predicted = scores[design.labeled]
        # Column by column in memory, which makes each pass over many rows much faster.
        of_rows = (_absorbed_factor(study, design.size) * equation.bread(theta) @ scores.T).T
        of_rows -= design.row_weights @ of_rows
        of_rows *= design.row_weights[:, None]
    residuals = _residuals(study, theta, predicted)
    of_labels = design.label_weights[:, None] * residuals @ bread.T
    factor = _df_factor(study, out_of_fold=predicted is not None)
    parts, units = unit_parts(design, factor * of_labels, of_rows)
    cov = parts.T @ parts

    # Out-of-fold residuals already show each label's full influence, but not each cluster's.
    adjusted, without_se, all_units = parts, None, design.units_by_stratum.sum()
    if design.clusters is not None:
        outcomes = np.eye(len(theta) // x.shape[1])
        without_se = np.kron(outcomes, leverage.directions_of_one_cluster())
        if predicted is None:
            adjusted = leverage.jackknifed(parts / factor, units)
        else:
            adjusted = Leverage(design, x, design.expected_weights, slice(None)).jackknifed(
                parts, units
            )
    elif predicted is None:
        left_out = of_labels / np.maximum(1 - leverage.of_rows, 1e-6)[:, None]
        jackknife = _df_factor(study, out_of_fold=True) * np.sqrt(1 - 1 / all_units)
        adjusted = unit_parts(design, jackknife * left_out)[0]
    adjusted_cov = cov if adjusted is parts else adjusted.T @ adjusted
    holding = design.answered.units_with_labels
    influence = adjusted if len(units) == len(holding) else adjusted[holding]

    if covariance_share:
        added = covariance_share * labeling_covariance(study, theta, predicted)
        # The same labels carry it, so it is no steadier than the rest.
        variances = np.maximum(np.diag(adjusted_cov), 1e-300)
        influence = influence * np.sqrt(1 + np.diag(added) / variances)
        cov, adjusted_cov = cov + added, adjusted_cov + added

    labels, columns = len(design.labeled), study.free_columns
    spent = columns if design.clusters is None else 1
    small_sample = SmallSample(
        cov=adjusted_cov,
        influence=influence,
        max_df=min(design.labeled_unit_count - spent, all_units * design.df_per_unit - 1),
        df_per_unit=design.df_per_unit,
        working=_working_model(study, residuals, bread, leverage.of_rows),
        woodruff=study.family.woodruff(theta, *study.labeled, design.label_weights),
        labels="covariates" if expected and study.annotates_covariate else _kind_of_labels(study),
        # Probabilities are bent to stay within 0 and 1, and `_df_factor` is for straight lines.
        joint_inflation=labels / (labels - columns) if predicts_probabilities else 1.0,
    )
    return Estimate(
        theta,
        cov,
        small_sample,
        study.family.ties,
        possible_mistakes(study, theta, bread, expected or {}),
        directions_without_se=without_se,
        parts=(units, parts),
    )


def _kind_of_labels(study: Study) -> str:
    outcome = study.outcome
    if study.annotates_covariate or not study.family.linear_in_y:
        return "amounts"
    if outcome.classes is not None or np.isin(outcome.values, outcome.ends or (0, 1)).all():
        return "classes"
    return "ratings" if outcome.ends else "amounts"


def label_influence(study: Study, theta: Array, predicted: Array | None) -> Array:
    """B b (U − h − mean) on the labeled rows, where h is `predicted` or zero.

    B comes from the labeled rows even when all rows could give it. The learner fits the
    covariates freely, so a category with unusually few labels leans harder on each of them.
    """
    factor = _df_factor(study, out_of_fold=predicted is not None)
    weights = factor * study.design.label_weights[:, None]
    return weights * _residuals(study, theta, predicted) @ Equation(study).bread(theta).T


def labeling_covariance(study: Study, theta: Array, predicted: Array | None) -> Array:
    """The part of the covariance that would vanish if every row were labeled."""
    design = study.design
    finite_population = np.sqrt(1 - design.inclusion_probabilities[design.labeled])[:, None]
    influence = finite_population * label_influence(study, theta, predicted)
    parts = sum_by(design.labeled_units, influence, design.labeled_unit_count)
    return parts.T @ parts


def unit_parts(
    design: Design, of_labels: Array, of_rows: Array | None = None
) -> tuple[Array, Array]:
    """Parts whose cross-product is the total's covariance, and the unit that each belongs to.

    The total adds `of_labels` over labeled rows and `of_rows` over all rows. Both are centred,
    and `of_rows` is overwritten. Units that add nothing may be left out. Those that lie outside
    a subset come last, as one unit for each stratum.
    """
    if isinstance(design, DesignWithSkips):
        # A skipped row was drawn like any other, and its own score is zero.
        answered = design.answered.labeled
        of_answers = np.zeros((len(answered), of_labels.shape[1]))
        if of_rows is not None:
            of_answers = of_rows[answered] * design.second_phase_shares[:, None]
            of_rows[answered] -= of_answers
        of_answers[design.is_labeled] += of_labels
        return unit_parts(design.answered, of_answers, of_rows)
    groups = design.balanced_groups if design.post_strata is None else design.post_strata
    if groups is not None:
        of_labels, group_means = _centred_in(groups, of_labels, design)
        if not design.corpus_is_target:
            expected = design.row_weights[:, None] * group_means[groups]
            of_rows = expected if of_rows is None else of_rows + expected
    counts = design.units_by_stratum
    if design.corpus_is_target or (of_rows is None and design.strata is None):
        # With the rows given, all that is random is which of them were labeled.
        factor = (
            design.finite_population_correction
            if design.corpus_is_target
            else counts / (counts - 1)
        )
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
        lost *= 1 - design.inclusion_probabilities[design.labeled]
    means = totals / np.bincount(groups, design.row_weights)[:, None]
    return centred * np.sqrt(1 + lost)[:, None], means


def _residuals(study: Study, theta: Array, predicted: Array | None) -> Array:
    residuals = study.family.score(theta, *study.labeled) - (0 if predicted is None else predicted)
    return residuals - study.design.label_weights @ residuals


def _df_factor(study: Study, *, out_of_fold: bool) -> float:
    """What residuals are multiplied by, for the degrees of freedom that the fit took."""
    design = study.design
    labels, columns = len(design.labeled), study.free_columns
    if out_of_fold:
        # Out-of-fold residuals are too large by as much as fitted ones are too small.
        return np.sqrt((labels - columns) / labels) * _absorbed_factor(study, labels)
    # HC1, or the usual cluster-robust factor; `unit_parts` counts all units, not these.
    units, all_units = design.labeled_unit_count, design.units_by_stratum.sum()
    if design.clusters is not None:
        # In a subset, the labels' clusters stand for those outside it too.
        units *= all_units / design.unit_count
    factor = units / (units - 1) * (all_units - 1) / all_units
    return np.sqrt(factor * (labels - 1) / (labels - columns)) * _absorbed_factor(study, labels)


def _absorbed_factor(study: Study, rows: int) -> float:
    """Demeaning shrinks the residuals of some `rows`, as far as their levels' others are there."""
    if study.absorbed is None:
        return 1.0
    left = rows - study.free_columns
    spent = study.absorbed.parameters * (rows / study.design.size) ** 2
    return float(np.sqrt(left / max(left - spent, 1)))


def _working_model(study: Study, residuals: Array, bread: Array, leverage: Array) -> WorkingModel:
    design = study.design
    x = study.design_matrix[design.labeled]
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
    rows = (design.label_weights * np.sqrt(design.finite_population_correction))[:, None] * x
    clusters = None if design.clusters is None else design.labeled_units
    return WorkingModel(rows, loadings, clusters, leverage)


class Leverage:
    """The hat matrix of a regression on `x` with `weights`. `x` holds the design's `rows`."""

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
        self._inverse_root = np.linalg.pinv(self._root, rcond=0)
        self._basis = weighted @ self._inverse_root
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
        blocks = parts[places].reshape(len(places), -1, len(self._inverse_root)) @ self._root.T
        blocks = (blocks @ directions * factors[:, None]) @ directions.transpose(0, 2, 1)
        corrected = parts.copy()
        corrected[places] = (blocks @ self._inverse_root.T).reshape(len(places), -1)
        return corrected

    def directions_of_one_cluster(self) -> Array:
        """The changes in the coefficients that only a single cluster could notice."""
        shares, directions = np.linalg.eigh(self._heavy_clusters(least=0.99)[1])
        return directions.transpose(0, 2, 1)[shares > 1 - _EXACT_FIT] @ self._inverse_root.T

    def _heavy_clusters(self, least: float = _LOW_LEVERAGE) -> tuple[Array, Array]:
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
