"""What the labeled rows alone say about the precision of a larger study."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, warn
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.contrasts import read_hypotheses, slopes
from dippi_llm.inference.estimate import Estimate
from dippi_llm.inference.inputs import check_rows_match, shown_in_a_prompt, varies
from dippi_llm.inference.learning.readings import Features
from dippi_llm.inference.methods.options import Options
from dippi_llm.inference.methods.pooled import fit_classical
from dippi_llm.inference.predicting import predict
from dippi_llm.inference.sampling.columns import DesignColumns
from dippi_llm.inference.sampling.variance import unit_parts
from dippi_llm.inference.sandwich import label_pulls
from dippi_llm.inference.study.outcome import FamilyChoice
from dippi_llm.inference.study.population import complete_rows
from dippi_llm.inference.study.question import Question
from dippi_llm.inference.study.study import Study, read_study
from dippi_llm.inference.study.table import Table


@dataclass(frozen=True)
class Pilot:
    """`study` and `qs` hold the labeled rows only."""

    study: Study
    qs: dict[str, Distributions]
    options: Options
    classical: Estimate
    # Infinite when the data hold no unlabeled row to say otherwise.
    corpus_size: float
    # Each labeled unit's chance of being labeled, relative to the average row's.
    relative_rates: Array
    has_partly_labeled_clusters: bool
    corpus_is_target: bool

    def focus(self, term: Any) -> tuple[list[str], Array]:
        """The names and weights of the contrasts in `term`; by default, the slopes."""
        if term is not None:
            hypotheses = read_hypotheses(term, self.study.terms)
            return hypotheses.names, hypotheses.weights
        chosen = slopes(self.study.terms)
        return np.array(self.study.terms)[chosen].tolist(), np.eye(len(chosen))[chosen]

    def squared_pulls(
        self, contrasts: Array, qs: list[Distributions], features: Features | None = None
    ) -> Array:
        """Each unit's part in the variance from labeling: (units, contrasts)."""
        study, design, theta = self.study, self.study.design, self.classical.params
        predicted, overlap = None, 0.0
        if qs and ((qs := [q for q in qs if varies(q)]) or study.side):
            options = self.options if features is None else replace(self.options, features=features)
            prediction = predict(study, qs, theta, options)
            predicted = prediction.target.correction(prediction.values).values(theta)
            overlap = prediction.overlap
        pulls = label_pulls(study, theta, predicted) @ contrasts.T
        return (1 + overlap) * unit_parts(design, pulls)[0] ** 2

    def variance_parts(self, alone: Array, helped: Array) -> tuple[Array, Array]:
        """Each unit's part in A and B, where the variance is A / labels + B / texts."""
        labels = self.study.design.size
        return labels * helped, labels * self.relative_rates[:, None] * (alone - helped)


def read_pilot(
    formula: str,
    data: Any,
    qs: Mapping[str, Distributions],
    corpus_size: float | None,
    *,
    family: FamilyChoice = "linear",
    learner: Any = None,
    features: Features = "auto",
    folds: Any = None,
    seed: int = 0,
    weights: str | None = None,
    strata: str | None = None,
    clusters: str | None = None,
    label_probability: str | None = None,
    by: str | None = None,
    reference: Any = None,
    annotated: str | None = None,
    auxiliary: Any = None,
    text: str | None = None,
    target: str = "population",
    label_strata: str | None = None,
    subset: Any = None,
    drop_incomplete: bool = False,
) -> Pilot:
    """Each Q covers all rows of `data`, or just its labeled ones."""
    options = Options("dippi", learner, features, folds, seed)
    if target not in ("population", "corpus"):
        raise InputError(f"target is 'population' or 'corpus', not {target!r}.")
    # The target changes only the forecast: a pilot may be all the rows that were given.
    columns = DesignColumns(
        weights, strata, clusters, label_probability, "population", label_strata
    )
    question = Question(
        formula, family, reference, annotated, by, columns, auxiliary, text, subset, drop_incomplete
    )
    whole = Table(data)
    has_label = complete_rows(question.annotated_in(whole), whole)
    inside, labeled = question.population(whole)[0], np.flatnonzero(has_label)
    on_labeled = {}
    for name, q in qs.items():
        if len(q) == len(labeled):
            check_rows_match(name, q, len(q), None if whole.index is None else whole.index[labeled])
            on_labeled[name] = q[inside[labeled]]
        else:
            check_rows_match(name, q, len(whole), whole.index)
            on_labeled[name] = q[labeled[inside[labeled]]]
    table, labeled = whole.take(inside), np.flatnonzero(has_label[inside])
    withheld = np.zeros(len(table), dtype=bool)
    withheld[labeled] = shown_in_a_prompt(on_labeled)
    cautions: list[str] = []
    study = read_study(question, table, [*on_labeled.values()], cautions, withheld)
    for caution in cautions:
        warn(caution)

    design, alone = study.design, study.labeled_alone()
    if corpus_size is None:
        corpus_size = len(table) if len(labeled) < len(table) else np.inf
    elif not corpus_size >= len(labeled):
        raise InputError(f"corpus_size must be at least the {len(labeled)} labeled rows.")
    rates = design.labeling_rates[design.labeled]
    rates = rates * np.mean(1 / rates)
    units = design.labeled_units
    return Pilot(
        study=alone,
        qs={name: q[~withheld[labeled]] for name, q in on_labeled.items()},
        options=options,
        classical=fit_classical(alone),
        corpus_size=corpus_size,
        relative_rates=np.bincount(units, rates) / np.bincount(units),
        corpus_is_target=target == "corpus",
        has_partly_labeled_clusters=design.clusters is not None
        and bool(np.isin(design.clusters[design.unlabeled], design.clusters[design.labeled]).any()),
    )
