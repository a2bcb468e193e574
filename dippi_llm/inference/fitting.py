"""From a question to its estimates, with what there is to say against them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, option
from dippi_llm.inference.corrections import is_dippi_only
from dippi_llm.inference.diagnostics import (
    codes_in_covariates,
    exactly_fitted,
    far_predictions,
    imbalance,
    long_tail,
    rare_classes,
    strata_from_q,
    stray_labels,
    terms_of_one_cluster,
)
from dippi_llm.inference.equation import NoSolutionError
from dippi_llm.inference.estimators import fit_classical, fit_dippi, fit_ppi, fit_threefold
from dippi_llm.inference.fitted import Fitted
from dippi_llm.inference.inputs import shown_in_a_prompt, varies
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.options import Options
from dippi_llm.inference.sums import added, summands
from dippi_llm.study.spec import Question
from dippi_llm.study.study import Study, read_study
from dippi_llm.study.table import Table


def fit(
    question: Question,
    table: Table,
    qs: Mapping[str, Distributions],
    options: Options,
    cautions: list[str],
) -> Fitted:
    first, *others = fits = [
        _fit_one(*one, qs, options, cautions) for one in summands(question, table)
    ]
    if others:
        designs = [one.study.design for one in fits]
        classical = added([one.classical for one in fits], designs)
        is_helped = any(one.estimate is not one.classical for one in fits)
        estimate = added([one.estimate for one in fits], designs) if is_helped else classical
        return replace(first, estimate=estimate, classical=classical)
    classical = replace(first.classical, parts=None)
    estimate = (
        classical if first.estimate is first.classical else replace(first.estimate, parts=None)
    )
    return replace(first, estimate=estimate, classical=classical, source=(question, table))


def _fit_one(
    question: Question,
    table: Table,
    qs: Mapping[str, Distributions],
    options: Options,
    cautions: list[str],
) -> Fitted:
    withheld = shown_in_a_prompt(qs) if qs else None
    study = read_study(question, table, [*qs.values()], cautions, withheld)
    options.check_against(question, study, len(qs))
    alone = fit_classical(study)
    exact = exactly_fitted(alone, study, cautions)
    cautions += terms_of_one_cluster(alone, study)
    cautions += stray_labels(study, qs, table)
    cautions += codes_in_covariates(study, table)
    cautions += long_tail(study)
    cautions += rare_classes(study, qs)
    cautions += imbalance(study, qs)
    cautions += strata_from_q(study, qs)

    mistakes = alone.mistakes
    assert mistakes is not None
    if exact.any() and study.design.clusters is not None:
        # Constant labels cannot show how alike the rows of a cluster are.
        mistakes = mistakes.in_whole_clusters(study.design.labeled_units, exact)

    def finished(estimate: Estimate) -> Estimate:
        estimate = estimate.allowing_for(mistakes, exact).within(study.share_limits)
        return estimate.without(study.is_left_empty)

    # Constant labels give the learner nothing to go on, and have had their warning.
    helped = (
        None
        if (exact | study.is_left_empty).all()
        else _helped(study, [*qs.values()], alone, options, cautions)
    )
    cautions += far_predictions(helped, alone)
    classical = finished(alone)
    return Fitted(
        terms=study.terms,
        estimate=classical if helped is None else finished(helped),
        classical=classical,
        labels=study.labels if table.index is None else study.labels.set_axis(table.index),
        study=study,
        groups=study.regressors.groups,
        display_order=study.display_order,
        nulls=np.zeros(len(study.terms)),
    )


def _helped(
    study: Study, qs: list[Distributions], alone: Estimate, options: Options, cautions: list[str]
) -> Estimate | None:
    """The chosen method's estimate; None where Q is not wanted or cannot be used."""
    if options.method == "classical":
        return None
    if options.method != "dippi" and (is_dippi_only(study) or study.is_thin.any()):
        raise InputError(
            f"{option('method', options.method)} does not take fixed effects, pairs, several "
            "codes, several annotated variables or thin subgroups. Use "
            f"{option('method', 'dippi')}."
        )
    instead = "so this is the labeled-only result."
    if not study.design.unlabeled.any():
        cautions.append(
            f"There are no unlabeled rows ({study.labels.name!r} has no gaps), {instead}"
        )
        return None
    qs = [q for q in qs if varies(q)]
    if not qs:
        has_more = options.method == "dippi" and (study.side.named or study.side.text is not None)
        cautions.append(
            "Q is constant, or failed, on every row. It says nothing of the labels, "
            + ("so only the other columns and the text help." if has_more else instead)
        )
        if not has_more:
            return None
    if options.method in ("dippi-3fold", "reppi"):
        return fit_threefold(study, qs, options, cautions)
    try:
        if options.method == "dippi":
            return fit_dippi(study, qs, alone.params, options)
        return fit_ppi(study, qs[0], alone.params, options)
    except NoSolutionError:
        cautions.append(
            f"With Q's correction the equation has no solution, as happens with very rare "
            f"outcomes, {instead}"
        )
        return None
