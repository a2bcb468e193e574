"""Signs in the data that an interval should not be trusted as it stands."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array, issparse

from dippi_llm.arrays import (
    Array,
    dense,
    sum_by,
)
from dippi_llm.cells.missing import CODE, detached_codes
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, counted, listing, option
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.learning.basis import q_measures
from dippi_llm.inference.postestimation.contrasts import slopes
from dippi_llm.study.design import Design, sort_key
from dippi_llm.study.formula import level_name
from dippi_llm.study.study import Study
from dippi_llm.study.table import is_categorical

_FAR_OFF = 5
_LONG_SCALE = 11
_MANY_SKIPS = 0.05
_FEW_IN_CLASS = 5
# A subgroup with fewer labels than this, or than `_FEW_IN_CLASS` a coefficient, is marked.
_FEW_IN_SUBGROUP = 10
# More distinct labels than a rating scale has, whose tail cannot hide anything.
_OPEN_SCALE = 25
# Cochran's rule asks for 25, for intervals that make no allowance for skewness.
_LABELS_PER_SQUARED_SKEWNESS = 16
# Groeneveld and Meeden's skewness of a lognormal whose logarithm has an SD of 1.2. Intervals from
# 100 labels hold up to about there.
_LONG_TAIL = 2 / 3


def imbalance(study: Study, qs: Mapping[str, Distributions]) -> list[str]:
    """Warn if the labeled rows differ from the rest by more than a random draw would."""
    design = study.design.answered
    if not design.unlabeled.any():
        return []
    balance = Balance(design)
    rows = balance.rows
    names = np.array([*study.regressors.columns, "the offset"][: study.x.shape[1]])
    known = study.known_columns
    columns = study.x[rows].T
    columns = csr_array(columns) if issparse(columns) else columns
    measures = {repr(str(names[j])): columns[[j]].T for j in np.flatnonzero(known)}
    if not study.annotates_outcome:
        measures["the outcome"] = study.y[rows]
    measures |= q_measures(qs, rows) | study.auxiliary.measures(rows)
    if not (differing := balance.differing(measures)):
        return []
    return [
        f"Labeled and unlabeled rows differ clearly in {', '.join(differing[:5])}, a sign that "
        "the labels were not drawn at random. If so, the intervals are not valid. If a set "
        f"number was drawn from each group, name that column as {option('label_strata')}; if the "
        f"chances differed in another way, pass them as {option('label_probability')}; otherwise "
        "label a random sample."
    ]


def many_skips(design: Design) -> list[str]:
    answered = design.answered
    share = answered.label_weights[np.isin(answered.labeled, design.skipped)].sum()
    # A few skips among few labels often come to that share by chance.
    if share <= _MANY_SKIPS + 2 * np.sqrt(_MANY_SKIPS * np.sum(answered.label_weights**2)):
        return []
    return [
        f"Coders skipped {counted(len(design.skipped), 'row')}, which stand for {share:.0%} of the "
        "table. The estimates are about the rest: say so, or label those too."
    ]


def strata_from_q(study: Study, qs: Mapping[str, Distributions]) -> list[str]:
    if not any(strata_follow(q, study.design) for q in qs.values()):
        return []
    return [
        f"The strata follow the LLM's answers. {option('strata')} says that the rows themselves "
        "were sampled in fixed numbers from each, and the intervals are too short if they were "
        "not. If only the labels were drawn that way, pass the column as "
        f"{option('label_strata')} instead."
    ]


def outlying_labels(study: Study) -> list[str]:
    """Warn of labels that look like a typing slip or a code for "missing"."""
    if is_categorical(study.labels) or study.outcome.are_codes:
        return []
    labels = study.known_labels.to_numpy(dtype=float)
    distinct = np.unique(labels)
    stray = np.zeros(len(labels), dtype=bool)
    if len(distinct) > 2:
        gaps = np.diff(distinct)
        low, middle, high = np.quantile(labels, [0.15, 0.5, 0.85])
        usual_gap = np.quantile(gaps, 0.5, method="lower")
        far = gaps > _FAR_OFF * max(1.5 * (high - low), usual_gap)
        if len(distinct) > _LONG_SCALE and distinct[0] >= 0:
            # In the long tail of an amount, gaps grow with the values.
            low, high = np.quantile(labels[labels > 0], [0.15, 0.85])
            far &= (distinct[:-1] <= 0) | (distinct[1:] > distinct[:-1] * (high / low) ** 1.5)
        for below, above in zip(distinct[:-1][far], distinct[1:][far], strict=True):
            stray |= labels >= above if above > middle else labels <= below
    for scale in (one.values for one in study.prepared.formats.values()):
        if scale and not isinstance(scale[0], str):
            margin = np.ptp(scale) / 2
            beyond = (labels < min(scale) - margin) | (labels > max(scale) + margin)
            # Unless most labels are on Q's own scale, the two scales may simply differ.
            if np.isin(labels, scale).mean() >= 0.9:
                stray |= beyond
    if not stray.any():
        return []
    return [
        f"{study.labels.name!r} is {listing(map(level_name, np.unique(labels[stray])))} in "
        f"{study.prepared.table.describe_rows(study.design.labeled[stray])}, far off the scale of "
        "the other labels. It was used as given: correct it if it is a slip, or blank it if it "
        "means missing."
    ]


def codes_in_covariates(study: Study) -> list[str]:
    """Warn of numbers such as -99 in a covariate, which a survey tool meant as "no answer"."""
    cautions = []
    for name, column in study.regressors.frame.items():
        if column.dtype.kind not in "iuf" or name in study.annotated:
            continue
        values = column.to_numpy(dtype=float)
        if not any(CODE.fullmatch(level_name(float(end))) for end in (values.min(), values.max())):
            continue
        codes = detached_codes(np.unique(values).tolist())
        if codes and name not in study.regressors.categorical_variables():
            cautions.append(
                f"{name!r} is {listing(map(level_name, sorted(codes)))} in "
                f"{study.prepared.table.describe_rows(np.flatnonzero(column.isin(codes)))}, far "
                "from its other values, and was used as a number. If it means no answer, blank it "
                f"and add {option('drop_incomplete', True)}."
            )
    return cautions


def long_tail(study: Study) -> list[str]:
    """Warn when the labels are too skewed for their number."""
    y, weights = study.labeled[1][:, 0], study.design.label_weights
    if (
        study.annotates_covariate
        or not study.family.linear_in_y
        or len(np.unique(y)) <= _OPEN_SCALE
    ):
        return []
    deviations = y - weights @ y
    skewness = (weights @ (deviations**2 * deviations)) / (weights @ deviations**2) ** 1.5
    # One large label can raise the third moment, so a steadier measure must agree.
    from_median = y - np.quantile(y, 0.5, weights=weights, method="inverted_cdf")
    is_long = abs(weights @ from_median) > _LONG_TAIL * (weights @ np.abs(from_median))
    if not is_long or len(y) > _LABELS_PER_SQUARED_SKEWNESS * skewness**2:
        return []
    return [
        f"The labels have a long tail (skewness {skewness:.1f}), and {len(y):,} may have missed "
        "its rare extremes, so intervals may cover less often than stated. Take logarithms in "
        "the formula, estimate a quantile, or label more rows."
    ]


def extrapolations(estimate: Estimate | None, classical: Estimate) -> list[str]:
    if estimate is None or estimate.extrapolation is None:
        return []
    if not (np.abs(estimate.extrapolation) > classical.standard_errors).any():
        return []
    return [
        "On some unlabeled rows the prediction lies far beyond every label. The intervals allow "
        "for those being misread numbers, which makes them long. Look at the LLM's most extreme "
        "answers; if they are wrong, give the prompt bounds."
    ]


def rare_classes(study: Study) -> list[str]:
    """Warn of classes that the labels hold hardly or not at all. A share has a bound even so."""
    outcome, is_covariate = study.outcome, study.annotates_covariate
    classes = outcome.classes if study.annotates_outcome else study.covariate_classes
    if classes is None or outcome.are_codes or (study.share_limits and not is_covariate):
        return []
    counts, cautions = study.known_labels.value_counts(), []
    seen = counts.index[counts > 0].tolist()
    offered = study.prepared.variables[str(study.labels.name)].offered(seen)
    if unseen := [one for one in offered if one not in seen]:
        cautions.append(
            f"The class {listing(map(level_name, unseen))} has no labeled row, so it is left out "
            "of the estimates. Label more rows if it matters."
        )
    if len(rare := counts.index[counts < _FEW_IN_CLASS]) and not is_covariate:
        cautions.append(
            f"The class {listing(map(level_name, rare))} has fewer than {_FEW_IN_CLASS} labeled "
            "rows, so its intervals are rough. Merge rare classes, or label more rows."
        )
    return cautions


WHOLLY_LABELED = "a wholly labeled subgroup"


def marks(study: Study, exact: Array, known: Array) -> list[str]:
    """What tables say beside each term, from `exactly_fitted` and `wholly_labeled`."""
    said = np.where(exact, "a bound: labels all alike", "").astype(object)
    if study.share_limits is not None and study.outcome.classes and not study.annotates_covariate:
        x, y = study.labeled
        said[exact & ((y.T @ x).ravel() == 0)] = "a bound: in no label"
    if (by := study.regressors.by) is not None:
        width = len(study.regressors.base_columns)
        groups = by.cat.codes.to_numpy()[study.design.labeled]
        counts = np.bincount(groups, minlength=len(by.cat.categories))
        for count in np.unique(counts[counts < max(_FEW_IN_SUBGROUP, _FEW_IN_CLASS * width)]):
            terms = study.terms_from(np.repeat(counts == count, width))
            said[terms] = f"only {counted(int(count), 'label')}" if count else "no labels"
    said[known] = WHOLLY_LABELED
    return list(said)


def terms_of_one_cluster(classical: Estimate, study: Study) -> list[str]:
    if not classical.lacks_se.any():
        return []
    problem = (
        f"Only one labeled cluster informs {listing(np.array(study.terms)[classical.lacks_se])}"
    )
    if classical.lacks_se[slopes(study.terms)].all():
        raise InputError(
            f"{problem}, so its variance cannot be estimated. Merge rare categories, drop the "
            "term, or label more clusters."
        )
    return [
        f"{problem}, so it has no interval. The other terms' intervals hold. To leave the "
        "clusters' own effects out of the table, write the formula as 'y ~ x | cluster'."
    ]


def wholly_labeled(classical: Estimate, study: Study) -> Array:
    """A mask of a corpus's terms that are known, since only certain labels bear on them."""
    design, small = study.design, classical.small_sample
    is_certain = design.inclusion_probabilities[design.labeled] == 1
    if small is None or not design.corpus_is_target or not is_certain.any():
        return np.zeros(len(study.terms), dtype=bool)
    x = study.design_matrix[design.labeled]
    influence = sum((x @ loading) ** 2 for loading in small.working.loadings)
    return ~is_certain @ influence < 1e-18 * (is_certain @ influence)


def exactly_fitted(classical: Estimate, study: Study) -> Array:
    """A mask of the terms whose labels are fitted exactly, so that their variance is zero."""
    assert classical.mistakes is not None
    variance, mistake = np.diag(classical.cov), classical.mistakes.sizes.max(axis=0) ** 2
    exact = (variance <= 1e-12 * mistake) | (variance <= (1e-12 * classical.params) ** 2)
    exact &= ~classical.lacks_se & ~study.is_left_empty & ~wholly_labeled(classical, study)
    if not exact.any():
        return exact
    terms = listing(np.array(study.terms)[exact])
    are_means = study.share_limits is not None or study.regressors.base_columns == ["Intercept"]
    if (exact.all() and not are_means) or not (mistake[exact] > 0).all():
        raise InputError(
            "The labels are constant, or the formula's terms predict them exactly (separation), "
            f"so the variance of {terms} cannot be estimated. Drop any term that repeats the "
            "label, or label more."
        )
    return exact


# About one false alarm in 15,000 comparisons.
_CLEAR_DIFFERENCE = 4.0
_ROWS_COMPARED = 50_000
_MOST_STRATA_COMPARED = 30


class Balance:
    """Compares the labeled rows with all rows, on measures that are known for `rows`."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._everyone = np.arange(0, design.size, design.size // _ROWS_COMPARED + 1)
        self.rows = np.concatenate([design.labeled, self._everyone])

    def differing(self, measures: Mapping[str, Array]) -> list[str]:
        """The names of the measures, and of the design's own, that chance cannot account for."""
        measures = {**measures, **self._design_measures()}
        return [name for name, values in measures.items() if self._differs(dense(values))]

    def _design_measures(self) -> dict[str, Array]:
        design, measures = self._design, {}
        if design.weights is not None:
            measures["their weights"] = np.log(design.weights[self.rows, None])
        if design.clusters is not None:
            sizes = np.bincount(design.clusters)[design.clusters[self.rows], None]
            measures["the size of their clusters"] = np.log(sizes)
        if design.strata is not None:
            sizes, own = np.bincount(design.strata), design.strata[self.rows, None]
            largest = np.argsort(-sizes)[:_MOST_STRATA_COMPARED]
            measures["their strata"] = np.column_stack([np.log(sizes[own]), own == largest])
        return measures

    def _differs(self, values: Array) -> bool:
        """In centre or in spread."""
        design, everyone = self._design, self._everyone
        count, weights = len(design.labeled), design.label_weights
        shares = design.row_weights[everyone] / design.row_weights[everyone].sum()
        size = np.abs(values).max()
        values = np.column_stack([values, np.abs(values - shares @ values[count:])])
        values = values - shares @ values[count:]
        difference, spread = weights @ values[:count], shares @ values[count:] ** 2
        parts = weights[:, None] * (values[:count] - difference)
        # The labels alone understate the variance of something rare, so take the larger.
        variance = np.maximum(np.sum(parts**2, axis=0), np.sum(weights**2) * spread)
        if design.probability is not None and not np.isnan(design.probability).any():
            odds = 1 / design.probability[everyone] - 1
            thinning = len(everyone) / design.size
            variance = np.maximum(variance, thinning * (shares**2 * odds) @ values[count:] ** 2)
        variance *= 1 - count / design.size if design.probability is None else 1
        if design.clusters is not None:
            # Whole clusters may have been drawn, but only as far as some were left without labels.
            units = design.labeled_unit_count
            totals = sum_by(design.labeled_units, weights[:, None] * values[:count], units)
            unit_shares = np.bincount(design.labeled_units, weights)
            between = np.maximum(np.sum(totals**2, axis=0), np.sum(unit_shares**2) * spread)
            variance += (1 - units / design.unit_count) * between
        if len(everyone) < design.size:
            variance += np.sum(shares**2) * spread
        limit = _CLEAR_DIFFERENCE * np.sqrt(variance) + 1e-9 * size
        return bool((np.abs(difference) > limit).any())


def strata_follow(q: Distributions, design: Design) -> bool:
    """Whether the strata are Q's likeliest answer, or ranges of its mean or its confidence."""
    if design.strata is None or design.corpus_is_target or not design.strata.any():
        return False
    rows = np.flatnonzero(~q.failed)[:: design.size // _ROWS_COMPARED + 1]
    q, strata = q[rows], design.strata[rows]
    count, keys = len(np.unique(strata)), [sort_key(q)]
    if q.probabilities is not None:
        likeliest, confidence = q.probabilities.argmax(axis=1), q.probabilities.max(axis=1)
        if len(np.unique(likeliest * design.size + strata)) == len(np.unique(likeliest)):
            return count > 1
        keys += [confidence, likeliest + confidence]
    for key in keys:
        order = np.argsort(key, kind="stable")
        changes = np.flatnonzero(np.diff(strata[order]))
        if len(changes) == count - 1 > 0 and np.diff(key[order])[changes].all():
            return True
    return False
