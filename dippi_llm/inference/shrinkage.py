"""`shrink=True`: the means or shares of many small subgroups borrow from each other.

This is a nested-error model, fitted to each class in turn (docs/method.md):

    direct estimate ~ the subgroup's mean, with variance V / n
    subgroup's mean ~ a line in its average prediction, with variance t V

V is 1 for a number without limits, and both distributions are then normal. Within limits V is
mean × (1 − mean), the line is on the logit scale, and they are binomial and beta. Either way a
direct estimate gets the weight t n / (1 + t n), and all is averaged over the posterior of t.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import betaln, expit, logit, softmax

from dippi_llm.arrays import Array
from dippi_llm.distributions import Distributions
from dippi_llm.inference.corrections import llm_predictions, predict
from dippi_llm.inference.fitted import Fitted
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.learning.basis import varies
from dippi_llm.study.study import Study, complete

SHRUNK = (
    "The subgroups' estimates are shrunk toward a common model. Intervals cover on average over "
    "the subgroups, not for each: an unusual subgroup's may well miss. P-values and ranks rest on "
    "the same model."
)
# The values of √t that are averaged over, in standard deviations of a label.
_SPREADS = np.geomspace(1e-3, 10, 200)
# Half-Cauchy, on a grid that is even in logarithms.
_LOG_PRIOR = np.log(_SPREADS / (1 + _SPREADS**2))
# A subgroup's own variance counts as much as the pooled one when it has so many labels.
_POOLED_DF = 20
_NEWTON_STEPS = 12


@dataclass(frozen=True)
class Posterior(Estimate):
    """An estimate whose intervals lean as its posterior distribution does."""

    third_moments: Array = field(kw_only=True)

    def combined(self, weights: Array, constants: Array | float = 0.0) -> "Posterior":
        moved = super().combined(weights, constants)
        return Posterior(**vars(moved), third_moments=weights**3 @ self.third_moments)

    @cached_property
    def ingredients(self) -> tuple[Array, Array, Array]:
        variances, _, df = super().ingredients
        # This slope gives the Cornish–Fisher quantiles.
        slope = self.third_moments / np.maximum(4 * variances, 1e-300)
        return variances, np.array([-slope, slope]), df


def shrunk(fitted: Fitted, qs: Mapping[str, Distributions]) -> Fitted:
    """With the posterior in place of the estimate. The labeled-only estimate stays as it is."""
    by, uses_q = fitted.study.prepared.by, fitted.estimate is not fitted.classical
    assert by is not None
    study = _as_one_group(fitted.study, qs, by.cat.codes.to_numpy(int))
    scale = (0.0, 1.0) if study.share_limits else study.outcome.scale
    low, high = scale or (0.0, 1.0)
    labels = (study.labeled[1] - low) / (high - low)
    predicted, of_llm = np.zeros(study.y.shape), np.empty((len(by), 0))
    if uses_q:
        usable = [q for q in study.serving_codes(qs).values() if varies(q)]
        predicted = (predict(study, usable, labels.mean(axis=0)).values - low) / (high - low)
        of_llm = llm_predictions(usable, len(by))

    groups = Subgroups(study, len(by.cat.categories), is_bounded=bool(scale))
    each = [
        groups.posterior(own, np.column_stack([prediction, of_llm]))
        for own, prediction in zip(labels.T, predicted.T, strict=True)
    ]
    means = np.concatenate([mean for mean, _ in each])
    means = np.clip(means, 0, 1) if scale else means
    cov = _joint_covariance(study, means.reshape(len(each), -1), [cov for _, cov in each])
    third = np.zeros(len(means))
    if scale:
        # That of a beta distribution with this mean and variance.
        variances, spread = np.diag(cov), means * (1 - means)
        third = 2 * variances**2 * (1 - 2 * means) / np.maximum(spread + variances, 1e-300)
    estimate = Posterior(
        low + (high - low) * means,
        (high - low) ** 2 * cov,
        third_moments=(high - low) ** 3 * third,
        ablations={"LLM and other subgroups" if uses_q else "other subgroups": np.zeros(cov.shape)},
    )
    # Only a labeled-only interval is a mere bound.
    marks = [mark.removeprefix("a bound: ") for mark in fitted.marks]
    return replace(fitted, estimate=estimate.within(fitted.study.limits), marks=marks)


def _as_one_group(study: Study, qs: Mapping[str, Distributions], groups: Array) -> Study:
    """With the subgroups as clusters, so that the learner predicts each from the others' labels."""
    spec = replace(study.spec, by=(), shrink=False)
    pooled = complete(replace(study.prepared, spec=spec), qs, [])
    return replace(pooled, design=replace(pooled.design, clusters=groups))


class Sample:
    """Some rows, with weights that add up to one in each subgroup that has any of them."""

    def __init__(self, groups: Array, weights: Array, count: int) -> None:
        self.groups, self._count = groups, count
        self.weights = weights / self.total(weights)[groups]
        # The variance of a subgroup's mean, for values whose own variance is one.
        self.squares = self.total(self.weights**2)
        self.size = np.divide(1, self.squares, np.zeros(count), where=self.squares > 0)
        self.df = np.maximum(self.size - 1, 0)

    def total(self, values: Array) -> Array:
        return np.bincount(self.groups, values, self._count)

    def mean(self, values: Array) -> Array:
        return self.total(self.weights * values)

    def centred(self, values: Array) -> Array:
        return values - self.mean(values)[self.groups]

    def variance(self, values: Array) -> Array:
        """Within each subgroup, with rows counting as they do in the variance of its mean."""
        weights = self.weights
        expected = self.total(weights**2 * (1 - 2 * weights + self.squares[self.groups]))
        return self.total((weights * self.centred(values)) ** 2) / np.maximum(expected, 1e-300)

    def moderated(self, variances: Array, unseen: float = 0.0) -> Array:
        """Each subgroup's variance moved toward the pooled one, whose sum gains `unseen`."""
        pooled = (self.df @ variances + unseen) / max(self.df.sum(), 1)
        return (self.df * variances + _POOLED_DF * pooled) / (self.df + _POOLED_DF)


class Subgroups:
    """The rows and the labels of a study whose clusters are its subgroups."""

    def __init__(self, study: Study, count: int, *, is_bounded: bool) -> None:
        design = self._design = study.design
        assert design.clusters is not None
        self._is_bounded, self._drawn = is_bounded, design.labeled[design.is_drawn]
        self._rows = Sample(design.clusters, design.expected_weights, count)
        weights = design.label_weights[design.is_drawn]
        self._labels = Sample(design.clusters[self._drawn], weights, count)

    def posterior(self, y: Array, predictors: Array) -> tuple[Array, Array]:
        """The subgroups' means and their covariance. The learner's predictor comes first."""
        rows, labels, y = self._rows, self._labels, y[self._design.is_drawn]
        seen = predictors[self._drawn]
        # No number that the LLM misread may carry a subgroup away.
        predictors = np.clip(predictors, seen.min(axis=0), seen.max(axis=0))
        if self._is_bounded:
            # A prediction may have less to say in a subgroup that lies near a limit.
            level = self._rough_means(y)
            damped = rows.centred(predictors[:, 0]) * level * (1 - level)
            predictors = np.column_stack([predictors, damped])
        fit = predictors @ self._slopes_within(y, predictors[self._drawn])
        residuals = y - fit[self._drawn]
        direct = rows.mean(fit) + labels.mean(residuals)
        variances, dispersion = self._variances(y, residuals)
        size = labels.size / dispersion
        unit = 1.0 if self._is_bounded else np.sqrt(max(y.var(), dispersion.mean()))
        mean, cov = nested_error_posterior(
            direct, size, rows.mean(predictors[:, 0]), unit, is_bounded=self._is_bounded
        )
        if not self._design.corpus_is_target:
            # The rows' average prediction is itself a sample's.
            return mean, cov + np.diag(rows.moderated(rows.variance(fit)) * rows.squares)
        # A corpus has its rows' own errors in it, and the labels show this share of them.
        known = labels.mean(rows.weights[self._drawn]) * labels.size
        if self._is_bounded:
            # An LLM's false alarms do not vanish in a subgroup whose share does.
            variances = np.maximum(variances, dispersion * (mean * (1 - mean) - np.diag(cov)))
        unseen = variances * np.maximum(rows.squares - known**2 * labels.squares, 0)
        cov = np.outer(1 - known, 1 - known) * cov + np.diag(unseen)
        return mean + known * (direct - mean), cov

    def _rough_means(self, y: Array) -> Array:
        """For each row, the mean of its subgroup's other labels and of one average label."""
        labels, groups = self._labels, self._rows.groups
        counts, totals = labels.size[groups] + 1, (labels.size * labels.mean(y))[groups] + y.mean()
        own = labels.size[labels.groups] * labels.weights
        counts[self._drawn] -= own
        totals[self._drawn] -= own * y
        return totals / counts

    def _slopes_within(self, y: Array, predictors: Array) -> Array:
        """The learner saw the subgroups' differences as noise, so its prediction is refitted."""
        from scipy.optimize import lsq_linear

        labels, root = self._labels, np.sqrt(self._design.label_weights[self._design.is_drawn])
        x = np.column_stack([labels.centred(column) * root for column in predictors.T])
        # A negative slope would read a subgroup's own labels back out of the others' fits.
        low, high = np.full((2, x.shape[1]), [[-np.inf], [np.inf]])
        low[0], high[0] = 0, 2
        return lsq_linear(x, labels.centred(y) * root, (low, high), method="bvls").x

    def _variances(self, y: Array, residuals: Array) -> tuple[Array, Array]:
        """The residuals' variance in each subgroup; and that over V."""
        labels, steps = self._labels, np.diff(np.unique(y))
        # One more label might have been a step off, however well these are predicted.
        unseen = steps.min() ** 2 if len(steps) else 1.0
        variances = labels.moderated(labels.variance(residuals), unseen)
        if not self._is_bounded:
            return variances, variances
        mean = labels.mean(y)
        spread = mean * (1 - mean) + labels.variance(y) * labels.squares
        return variances, variances / labels.moderated(spread, unseen)


def nested_error_posterior(
    direct: Array, size: Array, predicted: Array, unit: float, *, is_bounded: bool
) -> tuple[Array, Array]:
    """Means and their covariance. `size` is n, and √t is measured in `unit`.

    Arrays are (values of t, subgroups).
    """
    t = (unit * _SPREADS[:, None]) ** 2
    own = t * size / (1 + t * size)
    # The precision of a direct estimate about the line, times V.
    precision = own / t * (1 + t * is_bounded)
    covariate = logit(np.clip(predicted, 0.005, 0.995)) if is_bounded else predicted / unit
    x = np.column_stack([np.ones(len(direct)), covariate - covariate.mean()])
    # Clipping would bias the line of a rare class upward.
    unclipped, direct = direct, np.clip(direct, 0, 1) if is_bounded else direct
    for columns in (x, x[:, :1]):
        slopes, line, information = _line(columns, unclipped, precision, unit, is_bounded)
        if is_bounded:
            a, b = line / t, (1 - line) / t
            fit = betaln(a + size * direct, b + size * (1 - direct)) - betaln(a, b)
        else:
            fit = -(np.log1p(t * size) + precision * (direct - line) ** 2) / 2
        chances = softmax(_LOG_PRIOR + fit.sum(axis=1) - np.linalg.slogdet(information)[1] / 2)
        # As within subgroups, a falling line would only undo the cross-fitting.
        if chances @ slopes[:, -1] >= 0:
            break
    means = line + own * (direct - line)
    variances = t * (1 - own)
    moves = 1 - own
    if is_bounded:
        variances = means * (1 - means) * variances / (1 + variances)
        moves = moves * line * (1 - line)
    # The subgroups share the doubt about t, and about the line.
    mean, roots = chances @ means, np.linalg.cholesky(np.linalg.inv(information))
    shared = np.concatenate([(means - mean)[..., None], moves[..., None] * (columns @ roots)], 2)
    shared = np.hstack(list(np.sqrt(chances)[:, None, None] * shared))
    return mean, np.diag(chances @ variances) + shared @ shared.T


def _line(
    x: Array, direct: Array, precision: Array, unit: float, is_bounded: bool
) -> tuple[Array, Array, Array]:
    """For each t: the coefficients by quasi-likelihood, their line, and their information."""
    # The fit must stay finite where all predictions are alike, or no label has the class.
    ridge = np.diag([0, 0.01 / unit**2][: x.shape[1]])
    slopes = np.zeros((len(precision), x.shape[1]))
    if is_bounded:
        total = precision.sum(axis=1)
        mean = precision @ direct / total
        level = (total * np.clip(mean, 0, 1) + 0.5) / (total + 1)
        direct, slopes[:, 0] = direct + (level - mean)[:, None], logit(level)
    link = expit if is_bounded else np.asarray
    for _ in range(_NEWTON_STEPS if is_bounded else 1):
        line = link(slopes @ x.T)
        weights = precision * (line * (1 - line) if is_bounded else 1)
        information = (x.T * weights[:, None]) @ x + ridge
        score = (precision * (direct - line)) @ x - slopes @ ridge
        step = np.linalg.solve(information, score[..., None])[..., 0]
        slopes += step / np.maximum(is_bounded * np.abs(step).max(axis=1, keepdims=True), 1)
    line = link(slopes @ x.T)
    return slopes, np.clip(line, 1e-9, 1 - 1e-9) if is_bounded else line, information


def _joint_covariance(study: Study, means: Array, covs: list[Array]) -> Array:
    """Across classes too: a subgroup's shares are correlated as its labels are."""
    if len(covs) == 1:
        return covs[0]
    if study.outcome.are_codes:
        among = np.tile(np.cov(study.labeled[1].T), (means.shape[1], 1, 1))
    else:
        among = means.T[:, :, None] * (np.eye(len(means)) - means.T[:, None, :])
    among += 1e-12 * np.eye(len(means))
    sds = np.sqrt(np.diagonal(among, axis1=1, axis2=2))
    of_classes = np.vstack(list(_root(among / sds[:, :, None] / sds[:, None, :]).swapaxes(0, 1)))
    of_groups = np.vstack([_root(cov) for cov in covs])
    return (of_classes @ of_classes.T) * (of_groups @ of_groups.T)


def _root(cov: Array) -> Array:
    sizes, directions = np.linalg.eigh(cov)
    return directions * np.sqrt(np.maximum(sizes, 0))[..., None, :] @ directions.swapaxes(-1, -2)
