"""Reading and checking the design arguments."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dippi_llm.errors import InputError, listing
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.sampling.design import Design
from dippi_llm.inference.sampling.post_strata import post_strata
from dippi_llm.inference.study.table import Table

_FEW_CLUSTERS = 10


@dataclass(frozen=True)
class DesignColumns:
    weights: str | None = None
    strata: str | None = None
    clusters: str | None = None
    label_probability: str | None = None
    target: str = "population"
    label_strata: str | None = None

    def given(self) -> dict[str, str]:
        """The arguments that differ from a simple random sample's."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        if self.target == "population":
            del given["target"]
        return given


def read_design(columns: DesignColumns, table: Table, label: str, cautions: list[str]) -> Design:
    """The design of `table`, whose column `label` is filled in on the labeled rows."""
    if columns.target not in ("population", "corpus"):
        raise InputError(f"target is 'population' or 'corpus', not {columns.target!r}.")
    labeled = np.flatnonzero(table.column(label).notna())
    design = Design(len(table), labeled, corpus_is_target=columns.target == "corpus")
    if design.corpus_is_target and not design.unlabeled.any():
        raise InputError(
            "Every row is labeled, so the corpus's value is known and has no interval. Use "
            "target='population'."
        )
    design = with_rows_design(design, columns, table, cautions)
    if design.corpus_is_target and design.labeled_unit_count == design.unit_count:
        # No cluster was left to chance, so only the draw of rows within them counts.
        design = replace(design, clusters=None)
    if design.clusters is not None:
        _check_cluster_count(design, cautions)
    return _with_labels_design(design, columns, table, label)


def with_rows_design(
    design: Design, columns: DesignColumns, table: Table, cautions: list[str]
) -> Design:
    """`design` with the weights, strata and clusters by which all rows were sampled."""
    if columns.weights is not None:
        design = replace(design, weights=_weights(table, columns.weights))
    for name, role in ((columns.strata, "strata="), (columns.clusters, "clusters=")):
        if name is not None:
            table.complete_column(name, role)
    # A subset's variance counts the units that happen to have no row in it.
    whole = _sampled_units(columns, table.whole, cautions)
    if table.rows is None:
        return replace(design, strata=whole.strata, clusters=whole.clusters)
    strata, present = None, np.zeros(1, dtype=int)
    if whole.strata is not None:
        present, strata = np.unique(whole.strata[table.rows], return_inverse=True)
    clusters = None if whole.clusters is None else pd.factorize(whole.clusters[table.rows])[0]
    inside = replace(design, strata=strata, clusters=clusters)
    return replace(inside, units_outside=whole.units_by_stratum[present] - inside.units_by_stratum)


def _sampled_units(columns: DesignColumns, table: Table, cautions: list[str]) -> Design:
    design = Design(len(table), np.empty(0, dtype=int))
    if columns.clusters is not None:
        design = replace(design, clusters=_codes(table, columns.clusters, "clusters=")[0])
    if columns.strata is None:
        return design
    strata, names = _codes(table, columns.strata, "strata=")
    nested = None
    if design.clusters is not None:
        nested, pairs = pd.factorize(strata * design.unit_count + design.clusters)
        # Surveys number a few clusters anew in each stratum; many shared ids suggest otherwise.
        if len(pairs) > design.unit_count > _FEW_CLUSTERS:
            cautions.append(
                "Some cluster ids occur in several strata, and count as a different cluster in "
                "each. If they are the same cluster, leave out strata=."
            )
    design = replace(design, strata=strata, clusters=nested)
    if (single := (design.units_by_stratum < 2) & names.notna()).any():
        unit = "row" if design.clusters is None else "cluster"
        raise InputError(
            f"Stratum {listing(names[single])} of {columns.strata!r} has a single {unit}, so its "
            "variance cannot be estimated. Merge it with a similar stratum."
        )
    return design


def _with_labels_design(design: Design, columns: DesignColumns, table: Table, label: str) -> Design:
    if columns.label_probability is not None:
        design = replace(design, probability=chances_in(table, columns.label_probability, label))
    groups = design.strata
    if columns.label_strata is not None:
        if isinstance(columns.label_strata, str) and columns.label_strata == label:
            raise InputError(
                f"label_strata= needs a column that is known on every row, not {label!r}."
            )
        groups = pd.factorize(table.complete_column(columns.label_strata, "label_strata="))[0]
        if design.probability is None:
            design = replace(design, probability=_quota_rates(table, columns.label_strata, label))
    if groups is None or not design.unlabeled.any():
        return design
    pooled = post_strata(groups, design, chances_follow_groups=columns.label_strata is not None)
    design = replace(design, post_strata=pooled)
    if pooled is None or columns.label_probability is not None:
        return design
    rates = design.labeling_rates
    achieved = np.bincount(pooled[design.labeled]) / np.bincount(pooled, rates)
    return replace(design, probability=np.minimum(rates * achieved[pooled], 1))


def _codes(table: Table, name: str, role: str) -> tuple[Array, pd.Index]:
    return pd.factorize(table.column(name, role), use_na_sentinel=False)


def _weights(table: Table, name: str) -> Array:
    table.complete_column(name, "weights=")
    weights = table.numbers(name, "weights=")
    table.refuse_rows(
        ~((weights > 0) & np.isfinite(weights)),
        f"The weight {name!r} is zero, negative or infinite",
        f"Correct it, or leave out rows that are outside the population: subset='{name} > 0'.",
    )
    return weights


def chances_in(table: Table, name: str, label: str) -> Array:
    return checked_chances(
        table.numbers(name, "label_probability="), table.column(label).notna().to_numpy(), table
    )


def checked_chances(chances: Array, is_labeled: Array, table: Table) -> Array:
    table.refuse_rows(
        (chances <= 0) | (chances > 1) | (np.isnan(chances) & is_labeled),
        "The label probability is missing or outside (0, 1]",
        "Every row needs a chance of being labeled, given as a fraction; it may be missing on "
        "unlabeled rows only.",
    )
    # When only part of a random selection got its labels, every chance was smaller in proportion.
    labeled_share = is_labeled.sum() / chances.sum()
    return chances * labeled_share if labeled_share < 1 else chances


def _quota_rates(table: Table, name: str, label: str) -> Array:
    groups, names = _codes(table.whole, name, "label_strata=")
    rates = np.bincount(groups, table.whole.column(label).notna()) / np.bincount(groups)
    groups = groups if table.rows is None else groups[table.rows]
    if len(unseen := np.unique(groups[rates[groups] == 0])):
        raise InputError(
            f"No row with {listing(names[unseen])} in {name!r} is labeled, so nothing can correct "
            "the LLM there. Label some, or leave those rows out of the population with subset=."
        )
    return rates[groups]


def _check_cluster_count(design: Design, cautions: list[str]) -> None:
    count = design.labeled_unit_count
    if count < 3:
        raise InputError(
            f"The labels lie in only {count} of the clusters, too few for a variance. Label rows "
            "from more clusters. If cluster ids start anew in each stratum, pass strata= too."
        )
    if count < _FEW_CLUSTERS:
        cautions.append(
            f"The labels lie in only {count} clusters, so the intervals are rough. Label rows from "
            "more clusters."
        )
