"""The design-based sandwich variance of a solved equation.

Row k's influence on θ, with B the bread, is

    ψ_k = B_all a_k (h_k − mean) + [if labeled] B_labeled b_k (U_k − h_k − mean)

and the covariance is that of the total of ψ, over sampled units (rows or clusters) within strata.
Influence is (rows, parameters) throughout.
"""

from collections.abc import Mapping

import numpy as np

from dippi_llm.arrays import (
    Array,
    Factored,
    Matrix,
    Rows,
    cross,
    dense,
    dense_if_small,
    diagonal_blocks,
    dummies,
    scaled,
    sum_by,
)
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
        apart = equation.label_correction
        predicted = (scores if apart is None else apart.values(theta))[design.labeled]
        loadings = _absorbed_factor(study, design.size) * equation.bread(theta).T
        weights = design.row_weights
        # Equal weights go in the small factor, which spares a copy of the scores.
        own = (
            (scaled(scores, weights), loadings)
            if np.ptp(weights)
            else (scores, weights[0] * loadings)
        )
        of_rows = Factored([own, (weights[:, None], -(weights @ scores @ loadings)[None])])
    residuals = _residuals(study, theta, predicted)
    of_labels = design.label_weights[:, None] * residuals @ bread.T
    factor = _df_factor(study, out_of_fold=predicted is not None)
    parts, units = unit_parts(design, factor * of_labels, of_rows)
    cov = cross(parts, parts)

    # Out-of-fold residuals already show each label's full influence, but not each cluster's.
    adjusted, without_se, all_units = parts, None, design.units_by_stratum.sum()
    if design.clusters is not None:
        outcomes = np.eye(len(theta) // x.shape[1])
        without_se = np.kron(outcomes, leverage.directions_of_one_cluster())
        if predicted is None:
            adjusted = leverage.jackknifed(*unit_parts(design, of_labels))
        else:
            adjusted = Leverage(design, x, design.expected_weights, slice(None)).jackknifed(
                parts, units
            )
    elif predicted is None:
        left_out = of_labels / np.maximum(1 - leverage.of_rows, 1e-6)[:, None]
        jackknife = _df_factor(study, out_of_fold=True) * np.sqrt(1 - 1 / all_units)
        adjusted = unit_parts(design, jackknife * left_out)[0]
    adjusted_cov = cov if adjusted is parts else cross(adjusted, adjusted)
    holding = design.answered.units_with_labels
    influence = dense(adjusted if len(units) == len(holding) else adjusted[holding])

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
    design: Design, of_labels: Array, of_rows: Factored | None = None
) -> tuple[Matrix, Array]:
    """Parts whose cross-product is the total's covariance, and the unit that each belongs to.

    The total adds `of_labels` over labeled rows and `of_rows` over all rows. Both are centred.
    Units that add nothing may be left out. Those that lie outside a subset
    come last, as one unit for each stratum.
    """
    if isinstance(design, DesignWithSkips):
        # A skipped row was drawn like any other, and its own score is zero.
        answered = design.answered.labeled
        of_answers = np.zeros((len(answered), of_labels.shape[1]))
        if of_rows is not None:
            of_answers = scaled(dense(of_rows[answered]), design.second_phase_shares)
            of_rows = scaled(
                of_rows, 1 - np.bincount(answered, design.second_phase_shares, design.size)
            )
        of_answers[design.is_labeled] += of_labels
        return unit_parts(design.answered, of_answers, of_rows)
    groups = design.balanced_groups if design.post_strata is None else design.post_strata
    terms = [] if of_rows is None else [*of_rows.terms]
    if groups is not None:
        of_labels, group_means = _centred_in(groups, of_labels, design)
        if not design.corpus_is_target:
            terms.append(
                (scaled(dummies(groups, len(group_means)), design.row_weights), group_means)
            )
    counts = design.units_by_stratum
    if design.corpus_is_target or (not terms and design.strata is None):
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
    total = Factored([*terms, (dummies(design.labeled, design.size).T, of_labels)])
    # Units count as drawn with replacement within strata.
    stratum, factors = design.stratum_of_units, np.sqrt(counts / (counts - 1))
    of_units = factors[stratum]
    if design.strata is not None and np.any(design.units_outside):
        stratum = np.append(stratum, np.arange(len(counts)))
        of_units = np.append(of_units, factors * np.sqrt(design.units_outside))
    if design.clusters is not None or len(stratum) > design.size:
        own = np.arange(design.size) if design.clusters is None else design.clusters
        members = dummies(own, len(stratum)).T
        total = total.with_lefts(lambda left: members @ left)
    if design.strata is None:
        total = Factored([(left, factors[0] * right) for left, right in total.terms])
    else:
        strata = dummies(stratum, len(counts))
        total = scaled(total.plus(strata, -cross(total, strata).T / counts[:, None]), of_units)
    return dense_if_small(total), np.arange(len(stratum))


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


def _residuals(study: Study, theta: Array, predicted: Matrix | None) -> Array:
    residuals = study.family.score(theta, *study.labeled)
    if predicted is not None:
        residuals = residuals - dense(predicted)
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
    rows = scaled(x, design.label_weights * np.sqrt(design.finite_population_correction))
    # A score is x times a residual for each outcome, and those residuals may be correlated.
    by_outcome = np.ones((1, 1))
    if residuals.shape[1] > x.shape[1]:
        x = dense(x)
        norms = np.maximum(np.linalg.norm(x, axis=0), 1e-150)
        readers = np.linalg.pinv(x / norms, rcond=1e-9).T / norms * x.any(axis=0)
        by_outcome = np.einsum("ioc,ic->io", residuals.reshape(len(x), -1, x.shape[1]), readers)
        by_outcome /= np.where(x.any(axis=1), np.sum(readers * x, axis=1), np.inf)[:, None]
    sizes, directions = np.linalg.eigh(by_outcome.T @ by_outcome)
    root = directions * np.sqrt(np.maximum(sizes, 0) / max(sizes.max(), 1e-300))
    loadings = np.tensordot(root.T, bread.T.reshape(len(root), x.shape[1], -1), axes=1)
    clusters = None if design.clusters is None else design.labeled_units
    return WorkingModel(rows, loadings, clusters, leverage)


class Leverage:
    """The hat matrix of a regression on `x` with `weights`. `x` holds the design's `rows`."""

    def __init__(self, design: Design, x: Matrix, weights: Array, rows: Array | slice) -> None:
        self._design, self._rows, self._width = design, rows, x.shape[1]
        self._blocks = [_Block(*one) for one in diagonal_blocks(scaled(x, np.sqrt(weights)))]
        self.of_rows: Array = np.zeros(len(weights))
        for block in self._blocks:
            self.of_rows[block.rows] = np.einsum("ij,ij->i", block.basis, block.basis)

    def jackknifed(self, parts: Matrix, units: Array) -> Matrix:
        """What leaving out each cluster would do, with the rest of its stratum weighted up."""
        design, clusters = self._design, self._clusters
        is_heavy = np.bincount(clusters, self.of_rows) > _LOW_LEVERAGE
        if not len(places := np.flatnonzero(np.isin(units, np.flatnonzero(is_heavy)))):
            return parts
        strata, own = np.unique(design.stratum_of_units[units[places]], return_inverse=True)
        counts = design.units_by_stratum[strata][own, None, None]
        of_rows = design.stratum_of_units[clusters]
        # θ holds one block of coefficients for each outcome.
        given = dense(parts[places]).reshape(len(places), -1, self._width)
        corrected = np.zeros_like(given)
        for block in self._blocks:
            grams = block.grams(clusters, units[places])
            if not design.corpus_is_target:
                grams = (counts * grams - block.grams(of_rows, strata)[own]) / (counts - 1)
            kept, directions = np.linalg.eigh(np.eye(len(block.root)) - grams)
            factors = np.where(kept > _EXACT_FIT, 1 / np.maximum(kept, _EXACT_FIT), 0)
            turned = given[..., block.columns] @ block.root.T @ directions * factors[:, None]
            corrected[..., block.columns] = turned @ directions.mT @ block.inverse_root.T
        placed, changed = dummies(places, len(units)).T, corrected.reshape(len(places), -1)
        others = scaled(parts, 1.0 - np.bincount(places, minlength=len(units)))
        if isinstance(others, Factored):
            return others.plus(placed, changed)
        return others + placed @ changed

    def directions_of_one_cluster(self) -> Array:
        """The changes in the coefficients that only a single cluster could notice."""
        found, clusters = [np.zeros((0, self._width))], self._clusters
        for block in self._blocks:
            totals = np.bincount(clusters[block.rows], self.of_rows[block.rows])
            grams = block.grams(clusters, np.flatnonzero(totals > 0.99))
            shares, directions = np.linalg.eigh(grams)
            changes = directions.mT[shares > 1 - _EXACT_FIT] @ block.inverse_root.T
            found.append(np.zeros((len(changes), self._width)))
            found[-1][:, block.columns] = changes
        return np.vstack(found)

    @property
    def _clusters(self) -> Array:
        assert self._design.clusters is not None
        return self._design.clusters[self._rows]


class _Block:
    """Some rows and columns of x, whose `values` are an orthonormal `basis` times `root`."""

    def __init__(self, rows: Rows, columns: Rows, values: Array) -> None:
        self.rows, self.columns = rows, columns
        scale = np.linalg.norm(values, axis=0)
        scale[scale == 0] = 1
        _, sizes, directions = np.linalg.svd(np.linalg.qr(values / scale, mode="r"))
        # Strengths that add up to zero leave x short of full rank.
        kept = sizes > 1e-9 * sizes[0]
        self.root = sizes[kept, None] * directions[: len(kept)][kept] * scale
        self.inverse_root = np.linalg.pinv(self.root, rcond=0)
        self.basis = values @ self.inverse_root

    def grams(self, codes: Array, wanted: Array) -> Array:
        """The cross-product of the basis's rows with each wanted code."""
        codes = codes[self.rows]
        order = np.argsort(codes, kind="stable")
        starts, ends = (np.searchsorted(codes[order], wanted, side) for side in ("left", "right"))
        rows, grams = self.basis[order], np.zeros((len(wanted), len(self.root), len(self.root)))
        for place in np.flatnonzero(starts < ends):
            own = rows[starts[place] : ends[place]]
            grams[place] = own.T @ own
        return grams
