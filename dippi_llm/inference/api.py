"""`infer`: from a formula, a table and Q to a `Result`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dippi_llm.distributions import Distributions
from dippi_llm.errors import warn
from dippi_llm.inference import diagnostics
from dippi_llm.inference.equation import NoSolutionError
from dippi_llm.inference.estimate import Estimate
from dippi_llm.inference.inputs import check_rows_match, named_qs, shown_in_a_prompt, varies
from dippi_llm.inference.learning.readings import Features
from dippi_llm.inference.methods.options import Options
from dippi_llm.inference.methods.pooled import fit_classical, fit_pooled
from dippi_llm.inference.methods.ppi import fit_ppi
from dippi_llm.inference.methods.threefold import fit_threefold
from dippi_llm.inference.result import Fitted, Result, check_level
from dippi_llm.inference.study.design_columns import DesignColumns
from dippi_llm.inference.study.formula import level_name
from dippi_llm.inference.study.outcome import FamilyChoice
from dippi_llm.inference.study.study import Question, Study, read_study
from dippi_llm.inference.study.table import Table


def infer(
    formula: str,
    data: Any,
    q: Distributions | Mapping[str, Distributions] | None,
    *,
    family: FamilyChoice = "linear",
    method: str = "dippi",
    alpha: float = 0.05,
    learner: Any = None,
    features: Features = "auto",
    folds: Any = None,
    seed: int = 0,
    weights: str | None = None,
    strata: str | None = None,
    clusters: str | None = None,
    label_probability: str | None = None,
    by: str | None = None,
    target: str = "population",
    reference: Any = None,
    annotated: str | None = None,
    alternative: str = "two-sided",
    auxiliary: str | Sequence[str] | None = None,
    text: str | None = None,
) -> Result:
    """Estimate `formula` from a few human labels and a predicted distribution for every row.

    Rows where the annotated variable is missing are the unlabeled sample. The intervals are valid
    however biased Q is, provided that the labeled rows were drawn at random.

    Args:
        formula: Such as "stars ~ age + department"; "stars ~ 1" is a mean.
        data: A pandas or polars DataFrame.
        q: One distribution for each row of `data`, or a mapping from names to several such
            batches, which are combined. Only `method="classical"` accepts None.
        family: "linear", "logistic", "multinomial", "poisson", "shares", a `Quantile` or an
            `EstimatingEquation`.
        method: "dippi", "dippi-3fold" (the paper's Algorithm 1), "reppi", "ppi++", "ppi" or
            "classical" (the labels alone).
        alpha: The intervals' error rate.
        learner: A scikit-learn estimator, in place of the built-in ridge regressions.
        features: What the learner sees of Q; see `Distributions.features`.
        folds: A count, or a fold number for each labeled row.
        seed: For random folds and the learner. The default method needs neither.
        weights, strata, clusters: The columns that describe how all rows were sampled.
        label_probability: The column with each row's chance of being labeled.
        by: A column whose subgroups each get their own coefficients.
        target: "population", or "corpus" for the value in just these rows.
        reference: The baseline class of a multinomial or logistic model.
        annotated: The variable that Q predicts. By default, the one with the most gaps.
        alternative: "two-sided", "larger" or "smaller".
    """
    check_level(alpha, alternative)
    options = Options(method, learner, features, folds, seed)
    columns = DesignColumns(weights, strata, clusters, label_probability, target)
    question = Question(formula, family, reference, annotated, by, columns, auxiliary, text)
    table = Table(data)
    qs = {} if q is None and method == "classical" else named_qs(q)
    for name, one in qs.items():
        check_rows_match(name, one, len(table), table.index)

    cautions: list[str] = []
    study = read_study(question, table, cautions, shown_in_a_prompt(qs) if qs else None)
    options.check_against(question, study, len(qs))
    classical = diagnostics.without_zero_variance(fit_classical(study), study, cautions)
    cautions += diagnostics.stray_labels(study, qs, table)
    cautions += diagnostics.long_tail(study)
    cautions += diagnostics.rare_classes(study, qs)
    cautions += diagnostics.imbalance(study, qs)
    estimate = _fit(study, list(qs.values()), classical, options, cautions)

    cautions = list(dict.fromkeys(cautions))
    for caution in cautions:
        warn(caution)
    described = columns.given() | ({} if by is None else {"by": by})
    if study.outcome.reference is not None:
        described["reference"] = level_name(study.outcome.reference)
    labels = study.labels if table.index is None else study.labels.set_axis(table.index)
    return Result(
        formula=formula,
        family=study.family.name,
        method="classical" if estimate is classical else method,
        alpha=alpha,
        alternative=alternative,
        design=described,
        n_labeled=len(study.design.labeled),
        n_unlabeled=len(table) - len(study.design.labeled),
        n_failed=int(np.sum(np.logical_or.reduce([one.failed for one in qs.values()]))),
        warnings=tuple(cautions),
        q=qs if isinstance(q, Mapping) else q,
        _fitted=Fitted(study.terms, estimate, classical, labels, study.regressors.groups),
    )


def _fit(
    study: Study,
    qs: list[Distributions],
    classical: Estimate,
    options: Options,
    cautions: list[str],
) -> Estimate:
    """The chosen method's estimate, or `classical` itself where Q cannot be used."""
    if options.method == "classical":
        return classical
    instead = "so this is the labeled-only result."
    if not study.design.unlabeled.any():
        cautions.append(
            f"There are no unlabeled rows ({study.labels.name!r} has no gaps), {instead}"
        )
        return classical
    qs = [q for q in qs if varies(q)]
    if not qs and not (study.side and options.method == "dippi"):
        cautions.append(
            f"Q is constant, or failed, on every row. It says nothing of the labels, {instead}"
        )
        return classical
    if options.method in ("dippi-3fold", "reppi"):
        return fit_threefold(study, qs, options, cautions)
    try:
        if options.method == "dippi":
            estimate = fit_pooled(study, qs, classical.params, options)
            return diagnostics.without_zero_variance(estimate, study, cautions)
        return fit_ppi(study, qs[0], classical.params, options)
    except NoSolutionError:
        cautions.append(
            f"With Q's correction the equation has no solution, as happens with very rare "
            f"outcomes, {instead}"
        )
        return classical
