"""`infer`: from a formula, a table and Q to a `Result`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dippi_llm.distributions import Distributions
from dippi_llm.errors import checks_keywords, counted, warn
from dippi_llm.families import FamilyChoice
from dippi_llm.inference.fitting import fit
from dippi_llm.inference.result import Result
from dippi_llm.inference.shrinkage import shrunk
from dippi_llm.study.formula import level_name
from dippi_llm.study.prepare import PreparedStudy, named_qs, prepare_with
from dippi_llm.study.spec import Features, Spec


@checks_keywords(TypeError)
def infer(
    formula: str,
    data: Any,
    q: Distributions | Mapping[str, Distributions] | None,
    *,
    family: FamilyChoice | None = None,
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
    by: str | Sequence[str] | None = None,
    target: str = "population",
    reference: Any = None,
    annotated: str | Sequence[str] | None = None,
    alternative: str = "two-sided",
    auxiliary: str | Sequence[str] | None = None,
    text: str | None = None,
    label_strata: str | None = None,
    subset: Any = None,
    drop_incomplete: bool = False,
    shrink: bool = False,
    tuned_on: Any = None,
) -> Result:
    """Estimate `formula` from a few human labels and a predicted distribution for every row.

    Rows where the annotated variable is missing are the unlabeled sample. The intervals are valid
    however biased Q is, provided that the labeled rows were drawn at random.

    Args:
        formula: Such as "stars ~ age + department"; "stars ~ 1" is a mean. After a "|" come
            fixed effects. "mean(a, b)" and "majority(a, b, c)" join coders' columns.
        data: A pandas or polars DataFrame.
        q: One distribution for each row of `data`, or a mapping from names to several such
            batches, which are combined. Only `method="classical"` accepts None.
        family: "linear", "logistic", "multinomial", "ordinal", "poisson", "shares", a
            `Quantile` or an `EstimatingEquation`; or "bradley-terry" or "win-rate", with a formula
            such as "winner ~ model_a + model_b". By default "linear" for numbers,
            and "shares" for classes.
        method: "dippi", "dippi-3fold" (the paper's Algorithm 1), "reppi", "ppi++", "ppi" or
            "classical" (the labels alone).
        alpha: The intervals' error rate.
        learner: A scikit-learn estimator, in place of the built-in ridge regressions.
        features: What the learner sees of Q; see `Distributions.features`.
        folds: A count, or a fold number for each labeled row.
        seed: For random folds and the learner. The default method needs neither.
        weights, strata, clusters: The columns that describe how all rows were sampled.
        label_probability: The column with each row's chance of being labeled.
        by: A column, or a list of them, whose subgroups each get their own coefficients.
        target: "population", or "corpus" for the value in just these rows.
        reference: The baseline class of a multinomial or logistic model.
        annotated: The variable that Q predicts, or a list. By default, the one with most gaps.
        alternative: "two-sided", "larger" or "smaller".
        auxiliary, text: Further columns, and the column of texts, for the learner to read. They
            leave the estimand as it is.
        label_strata: The column of the groups within which labels were drawn, such as a quota
            from each class that the LLM predicted.
        subset: The rows that the estimate is about, as a condition such as "age >= 18" or as a
            mask. The design still counts the others.
        drop_incomplete: Leave out rows that lack a covariate, in place of refusing them.
        shrink: Let the means or shares of many small subgroups borrow from each other. The
            intervals then cover on average over the subgroups, and not for each.
        tuned_on: A column or mask of the rows whose labels were seen while the prompt was written
            or the model chosen: all that were searched for mistakes, and not just the mistakes.
            They count for themselves only, and the other labels correct the LLM on the rest.
    """
    spec = Spec.of(
        formula,
        family=family,
        reference=reference,
        annotated=annotated,
        by=by,
        shrink=shrink,
        subset=subset,
        drop_incomplete=drop_incomplete,
        target=target,
        weights=weights,
        strata=strata,
        clusters=clusters,
        label_probability=label_probability,
        label_strata=label_strata,
        tuned_on=tuned_on,
        method=method,
        auxiliary=auxiliary,
        text=text,
        learner=learner,
        features=features,
        folds=folds,
        seed=seed,
        alpha=alpha,
        alternative=alternative,
    )
    prepared, qs = prepare_with(
        spec, data, {} if q is None and method == "classical" else named_qs(q)
    )
    return estimate(prepared, prepared.on_rows(qs), by_name=isinstance(q, Mapping))


def estimate(prepared: PreparedStudy, qs: Mapping[str, Distributions], *, by_name: bool) -> Result:
    """`qs` are on the study's rows. `by_name` says that the result holds them as a mapping."""
    spec, cautions = prepared.spec, list[str]()
    fitted = fit(prepared, qs, cautions)
    study = fitted.study
    if (stages := study.design.stages) is not None:
        qs = stages.later_qs[-1]
    for caution in dict.fromkeys(cautions):
        warn(caution)

    left_out = dict(prepared.left_out)
    if skips := len(study.design.skipped):
        left_out["skipped by coders, and all of their kind"] = skips
    tuned = int(np.sum(prepared.tuned_on & prepared.has_label[prepared.positions]))
    learns = spec.method != "classical"
    described = spec.design_arguments | {
        "by": ", ".join(spec.by),
        "shrink": "yes" if spec.shrink else None,
        "auxiliary": ", ".join(study.auxiliary.named) if learns else None,
        "text": spec.text if learns else None,
        "subset": spec.subset if isinstance(spec.subset, str) else None,
        "tuned_on": None if spec.tuned_on is None else counted(tuned, "labeled row"),
        "reference": None
        if study.outcome.reference is None
        else level_name(study.outcome.reference),
    }
    return Result(
        formula=spec.formula.text,
        family=study.family.name,
        method="classical" if fitted.estimate is fitted.classical else spec.method,
        alpha=spec.alpha,
        alternative=spec.alternative,
        design={name: value for name, value in described.items() if value},
        n_labeled=len(study.design.labeled),
        n_unlabeled=len(prepared) - len(study.design.answered.labeled),
        n_failed=int(np.sum(np.logical_or.reduce([one.failed for one in qs.values()]))),
        warnings=tuple(dict.fromkeys([*prepared.cautions, *cautions])),
        q=study.serving_codes(qs) if by_name else next(iter(qs.values()), None),
        _fitted=shrunk(fitted, qs) if spec.shrink else fitted,
        left_out=left_out,
    )
