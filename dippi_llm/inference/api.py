"""`infer`: from a formula, a table and Q to a `Result`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dippi_llm.distributions import Distributions
from dippi_llm.errors import warn
from dippi_llm.inference.fitting import fit
from dippi_llm.inference.inputs import check_rows_match, named_qs
from dippi_llm.inference.learning.basis import Features
from dippi_llm.inference.options import Options
from dippi_llm.inference.result import Result, check_level
from dippi_llm.study.design import DesignColumns
from dippi_llm.study.formula import level_name
from dippi_llm.study.outcome import FamilyChoice
from dippi_llm.study.prepare import through_intake
from dippi_llm.study.regressors import by_columns
from dippi_llm.study.spec import Question
from dippi_llm.study.table import Table


@through_intake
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
            such as "winner ~ model_a + model_b".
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
    """
    check_level(alpha, alternative)
    options = Options(method, learner, features, folds, seed)
    columns = DesignColumns(weights, strata, clusters, label_probability, target, label_strata)
    question = Question(
        formula, family, reference, annotated, by, columns, auxiliary, text, subset, drop_incomplete
    )
    table = Table(data)
    qs = {} if q is None and method == "classical" else named_qs(q)
    for name, one in qs.items():
        check_rows_match(name, one, len(table), table.index)
    inside, left_out = question.population(table)
    if left_out:
        table, qs = table.take(inside), {name: one[inside] for name, one in qs.items()}

    cautions: list[str] = []
    fitted = fit(question, table, qs, options, cautions)
    study = fitted.study

    cautions = list(dict.fromkeys(cautions))
    for caution in cautions:
        warn(caution)
    described = columns.given() | ({} if by is None else {"by": ", ".join(by_columns(by))})
    if method != "classical" and study.side.named:
        described["auxiliary"] = ", ".join(study.side.named)
    if method != "classical" and text is not None:
        described["text"] = text
    if isinstance(subset, str):
        described["subset"] = subset
    if study.outcome.reference is not None:
        described["reference"] = level_name(study.outcome.reference)
    return Result(
        formula=formula,
        family=study.family.name,
        method="classical" if fitted.estimate is fitted.classical else method,
        alpha=alpha,
        alternative=alternative,
        design=described,
        n_labeled=len(study.design.labeled),
        n_unlabeled=len(table) - len(study.design.labeled),
        n_failed=int(np.sum(np.logical_or.reduce([one.failed for one in qs.values()]))),
        warnings=tuple(cautions),
        q=qs if isinstance(q, Mapping) else qs.get("q"),
        _fitted=fitted,
        left_out=left_out,
    )
