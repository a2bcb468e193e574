"""From a prepared study to its estimates, with what there is to say against them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dippi_llm.arrays import (
    Array,
    sum_by,
)
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, option
from dippi_llm.inference.corrections import is_dippi_only
from dippi_llm.inference.diagnostics import (
    codes_in_covariates,
    exactly_fitted,
    extrapolations,
    imbalance,
    long_tail,
    many_skips,
    marks,
    outlying_labels,
    rare_classes,
    strata_from_q,
    terms_of_one_cluster,
    wholly_labeled,
)
from dippi_llm.inference.equation import NoSolutionError
from dippi_llm.inference.estimators import fit_classical, fit_dippi, fit_ppi, fit_threefold
from dippi_llm.inference.fitted import Fitted, evenness
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.learning.basis import varies
from dippi_llm.inference.learning.cross_fitting import make_folds
from dippi_llm.inference.sums import added, summands
from dippi_llm.inference.variance import label_influence
from dippi_llm.study.auxiliary import refuse_copies_of_labels
from dippi_llm.study.prepare import PreparedStudy, shown_in_a_prompt
from dippi_llm.study.study import Study, complete


def fit(prepared: PreparedStudy, qs: Mapping[str, Distributions], cautions: list[str]) -> Fitted:
    """With no `qs` the fit is labeled-only, after every check of the method that needs no Q."""
    first, *others = fits = [_fit_one(one, qs, cautions) for one in summands(prepared)]
    designs = [one.study.design.answered for one in fits]
    classical = added([one.classical for one in fits], designs)
    is_corrected = any(one.estimate is not one.classical for one in fits)
    estimate = added([one.estimate for one in fits], designs) if is_corrected else classical
    fitted = replace(first, estimate=estimate, classical=classical, is_sum_of_fits=bool(others))
    if not others:
        return fitted
    is_even = not any(np.ptp(design.inclusion_probabilities) for design in designs)
    return replace(
        fitted,
        uniform=_variance_only(classical, classical.cov) if is_even else None,
        marks=[max(own) for own in zip(*(one.marks for one in fits), strict=True)],
    )


def _fit_one(
    prepared: PreparedStudy, qs: Mapping[str, Distributions], cautions: list[str]
) -> Fitted:
    study = complete(prepared, qs, cautions)
    _check_method(study)
    alone = fit_classical(study)
    exact, known = exactly_fitted(alone, study), wholly_labeled(alone, study)
    cautions += terms_of_one_cluster(alone, study)
    cautions += outlying_labels(study)
    cautions += codes_in_covariates(study)
    cautions += long_tail(study)
    cautions += many_skips(study.design)
    cautions += rare_classes(study)
    cautions += imbalance(study, qs)
    cautions += strata_from_q(study, qs)

    mistakes, design = alone.mistakes, study.design
    clusters = None if design.clusters is None else design.labeled_units

    def finished(estimate: Estimate) -> Estimate:
        assert mistakes is not None
        estimate = estimate.allowing_for(mistakes, exact, clusters).within(study.limits)
        return estimate.without(study.is_left_empty)

    # Constant labels give the learner nothing to go on, as their mark says.
    corrected = (
        None
        if (exact | study.is_left_empty).all()
        else _corrected(study, [*study.serving_codes(qs).values()], alone, cautions)
    )
    cautions += extrapolations(corrected, alone)
    plain = study
    if study.design.known is not None or study.design.answered.balanced_groups is not None:
        # Without the LLM no label need be set aside, and no balance along Q shows.
        plain = complete(prepared, {}, [], shown_in_a_prompt(qs, len(prepared)))
        alone = fit_classical(plain)
    classical = finished(alone)
    return Fitted(
        terms=study.terms,
        estimate=classical if corrected is None else finished(corrected),
        classical=classical,
        labels=study.labels.set_axis(prepared.index),
        study=study,
        groups=study.regressors.groups,
        display_order=study.display_order,
        nulls=np.zeros(len(study.terms)),
        uniform=_variance_only(classical, _uniform_covariance(plain, alone)),
        evenness=evenness(plain.design.inclusion_probabilities[plain.design.labeled]),
        marks=marks(study, exact, known),
    )


def _variance_only(like: Estimate, cov: Array) -> Estimate:
    return Estimate(like.params, cov, directions_without_se=like.directions_without_se)


def _uniform_covariance(study: Study, alone: Estimate) -> Array:
    """Of the labeled-only estimate, had each subgroup's labels been drawn uniformly."""
    design, by = study.design, study.regressors.by
    stands_for = 1 / design.inclusion_probabilities[design.labeled]
    if not np.ptp(stands_for) and study.spec.label_strata is None:
        return alone.cov
    groups = np.zeros(design.size, dtype=int) if by is None else by.cat.codes.to_numpy()
    own, weights = groups[design.labeled], design.label_weights
    influence = label_influence(study, alone.params, None)
    if design.post_strata is not None and study.spec.label_strata is None:
        # The sample's own strata would serve uniform labels too.
        strata = design.post_strata[design.labeled]
        totals = sum_by(strata, influence, strata.max() + 1)[strata]
        influence = influence - (weights / np.bincount(strata, weights)[strata])[:, None] * totals
    rate = np.bincount(groups[design.answered.labeled])[own] / np.bincount(groups)[own]
    # A label counts by its weight once, as one of the rows that it stands for, and not twice.
    scale = np.bincount(own, stands_for)[own] / np.bincount(own)[own] / stands_for
    influence = influence * np.sqrt(scale * (1 - rate * design.corpus_is_target))[:, None]
    parts = sum_by(design.labeled_units, influence, design.labeled_unit_count)
    return parts.T @ parts


def _corrected(
    study: Study, qs: list[Distributions], alone: Estimate, cautions: list[str]
) -> Estimate | None:
    """The chosen method's estimate; None where Q is not wanted or cannot be used."""
    if (method := study.spec.method) == "classical":
        return None
    if method != "dippi" and (is_dippi_only(study) or study.is_thin.any()):
        raise InputError(
            f"{option('method', method)} does not take fixed effects, pairs, several "
            "codes, several annotated variables or thin subgroups. Use "
            f"{option('method', 'dippi')}."
        )
    instead = "so this is the labeled-only result."
    if not study.design.answered.unlabeled.any():
        cautions.append(
            f"There are no unlabeled rows ({study.labels.name!r} has no gaps), {instead}"
        )
        return None
    if not qs:
        refuse_copies_of_labels(study.auxiliary.named, study.known_labels, [], study.design)
        return None
    qs = [q for q in qs if varies(q)]
    if not qs and study.design.stages is None:
        has_more = method == "dippi" and (study.auxiliary.named or study.auxiliary.text is not None)
        cautions.append(
            "Q is constant, or failed, on every row. It says nothing of the labels, "
            + ("so only the other columns and the text help." if has_more else instead)
        )
        if not has_more:
            return None
    if method in ("dippi-3fold", "reppi"):
        return fit_threefold(study, qs, cautions)
    try:
        if method == "dippi":
            return fit_dippi(study, qs, alone.params)
        return fit_ppi(study, qs[0], alone.params)
    except NoSolutionError:
        cautions.append(
            f"With Q's correction the equation has no solution, as happens with very rare "
            f"outcomes, {instead}"
        )
        return None


def _check_method(study: Study) -> None:
    """Refuse what the method would otherwise have to ignore."""
    spec = study.spec
    method, default = option("method", spec.method), option("method", "dippi")
    if spec.folds is not None:
        folds = make_folds(spec.folds, study.design, spec.seed, default=2)
        if spec.method in ("dippi-3fold", "reppi") and folds.count != 3:
            raise InputError(f"{method} uses exactly three folds, not {folds.count}.")
    if spec.design_arguments and not spec.honours_design:
        raise InputError(
            f"{method} assumes simple random samples, and cannot honour "
            f"{', '.join(map(option, spec.design_arguments))}. Use {default} or 'classical'."
        )
    if len(study.design.skipped) and not spec.honours_design:
        raise InputError(f"{method} cannot leave out the texts that coders skip. Use {default}.")
    if spec.method in ("ppi", "ppi++") and (spec.auxiliary or spec.text is not None):
        raise InputError(
            f"{method} has no learner, so it cannot use {option('auxiliary')} or {option('text')}. "
            f"Remove them, or use {default}."
        )
    is_several = len(study.prepared.formats) > 1
    if spec.method in ("ppi", "ppi++") and (is_several or study.annotates_covariate):
        raise InputError(
            f"{method} takes one q, for the outcome. Use {default} for several, or for an "
            "annotated covariate."
        )
