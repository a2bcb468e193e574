"""How rows were sampled and chosen for labeling, and the weights that follow."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtr

from dippi_llm.arrays import Array, least_squares
from dippi_llm.cells.conventions import SKIPPED
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, listing, option, warn
from dippi_llm.study.spec import Spec
from dippi_llm.study.stages import Stages
from dippi_llm.study.table import Table


@dataclass(frozen=True)
class Design:
    """Arrays cover all `size` rows, and None stands for a simple random sample.

    Codes start from zero, and no cluster crosses strata.
    """

    size: int
    labeled: Array
    weights: Array | None = None
    probability: Array | None = None
    strata: Array | None = None
    clusters: Array | None = None
    corpus_is_target: bool = False
    # Each of these groups of rows is represented by its own labels.
    post_strata: Array | None = None
    # Groups that the draw gave just their expected number of labels. They change no weight.
    balanced_groups: Array | None = None
    # By stratum, the sampled units that hold none of these rows, when the rows are a subset.
    units_outside: Array | int = 0
    # A mask of the labeled rows that Q has seen. They count for themselves only, with inclusion
    # probability one, and the other labels stand for the other rows.
    known: Array | None = None
    # If Q was revised while labeling went on.
    stages: Stages | None = None

    @property
    def answered(self) -> "Design":
        """The design by which rows came before coders, whether they labeled or skipped them."""
        return self

    @property
    def skipped(self) -> Array:
        return np.empty(0, dtype=int)

    @property
    def expected_weights(self) -> Array:
        """`row_weights`, for uses that need none to be negative."""
        return self.row_weights

    @cached_property
    def row_weights(self) -> Array:
        """Each row's share of the population."""
        if self.weights is None:
            return np.full(self.size, 1 / self.size)
        return self.weights / self.weights.sum()

    @cached_property
    def label_weights(self) -> Array:
        """Each labeled row's share of the population."""
        own, drawn = self.row_weights[self.labeled], self.is_drawn
        rest = self.row_weights if self.known is None else self.row_weights * ~self.known
        weights = own / self._own_rates * drawn
        if self.post_strata is not None:
            groups = self.post_strata[self.labeled]
            weights *= (np.bincount(self.post_strata, rest) / np.bincount(groups, weights))[groups]
        return np.where(drawn, weights / weights.sum() * (1 - own[~drawn].sum()), own)

    @cached_property
    def is_drawn(self) -> Array:
        """A mask over the labeled rows, of those that are no known rows."""
        return np.ones(len(self.labeled), bool) if self.known is None else ~self.known[self.labeled]

    @property
    def learning_weights(self) -> Array:
        """Q knows the known rows by heart, so they say nothing of how it errs elsewhere."""
        if self.known is None:
            return self.label_weights
        # Not quite zero, since the learner divides by them.
        weights = self.label_weights * np.where(self.is_drawn, 1, 1e-12)
        return weights / weights.sum()

    @property
    def _own_rates(self) -> Array:
        if self.stages is not None:
            return 1 / self.stages.stands_for(self.labeled)
        return self.inclusion_probabilities[self.labeled]

    @cached_property
    def inclusion_probabilities(self) -> Array:
        if self.probability is None:
            return np.broadcast_to(len(self.labeled) / self.size, self.size)
        return self.probability

    @cached_property
    def finite_population_correction(self) -> Array:
        """For each label, the share of what it stands for that nobody has seen."""
        if not self.corpus_is_target:
            return np.ones(len(self.labeled))
        if self.stages is not None:
            return self.stages.finite_population_correction(self.labeled)
        return 1 - self._own_rates

    @cached_property
    def unlabeled(self) -> Array:
        """A mask over all rows."""
        mask = np.ones(self.size, dtype=bool)
        mask[self.labeled] = False
        return mask

    @cached_property
    def units_with_labels(self) -> Array:
        if self.clusters is None:
            return self.labeled
        return np.flatnonzero(np.bincount(self.clusters[self.labeled]))

    @cached_property
    def labeled_units(self) -> Array:
        """For each labeled row, the number of its cluster among those that hold labels."""
        if self.clusters is None:
            return np.arange(len(self.labeled))
        own = self.clusters[self.labeled]
        return (np.cumsum(np.bincount(own) > 0) - 1)[own]

    @property
    def labeled_unit_count(self) -> int:
        return len(self.units_with_labels)

    @cached_property
    def unit_count(self) -> int:
        return self.size if self.clusters is None else int(self.clusters.max()) + 1

    @cached_property
    def stratum_of_units(self) -> Array:
        if self.strata is None:
            return np.broadcast_to(0, self.unit_count)
        if self.clusters is None:
            return self.strata
        strata = np.empty(self.unit_count, dtype=int)
        strata[self.clusters] = self.strata
        return strata

    @cached_property
    def units_by_stratum(self) -> Array:
        """In the whole sample, of which these rows may be a subset."""
        inside = [self.unit_count] if self.strata is None else np.bincount(self.stratum_of_units)
        return np.add(inside, self.units_outside)

    @property
    def df_per_unit(self) -> float:
        """The share of the units' degrees of freedom that is left after centring in strata."""
        if self.strata is None or self.corpus_is_target:
            return 1.0
        return 1 - int(self.strata.max()) / int(self.units_by_stratum.sum())

    @property
    def stage_shares(self) -> Array:
        """(stages, rows): how each of `row_weights` is divided among the stages' corrections."""
        assert self.stages is not None
        return self.stages.shares

    def with_stages(self, stages: Stages) -> "Design":
        return replace(self, stages=stages)

    def with_labeled(self, labeled: Array) -> "Design":
        return replace(self, labeled=labeled)

    def labeled_alone(self) -> "Design":
        """The labeled rows as a sample of their own."""
        clusters = None if self.clusters is None else self.labeled_units
        count = len(self.labeled)
        return Design(count, np.arange(count), self.label_weights, clusters=clusters)


@dataclass(frozen=True, kw_only=True)
class DesignWithSkips(Design):
    """Coders skipped some rows, and all rows of that kind are outside the population.

    Which rows those are is known only where coders looked, as in any two-phase sample. So a total
    over the population is estimated by the regression estimator

        Σ_all a_k r_k g_k + Σ_answered b_i (in_i − r_i) g_i

    where r is the predicted probability of not being skipped. `row_weights` holds each row's
    coefficient in that sum, which is negative for a skipped row, since it stands for others too.
    """

    sample: Design
    retention: Array

    @classmethod
    def of(cls, sample: Design, labeled: Array, covariates: Array) -> "DesignWithSkips":
        """Fitting r to the covariates keeps every subgroup's estimated size above zero."""
        is_in = np.isin(sample.labeled, labeled)[:, None] * 1.0
        slopes = least_squares(covariates[sample.labeled], is_in, sample.label_weights)
        own = {one.name: getattr(sample, one.name) for one in fields(sample)}
        own |= {"labeled": labeled, "probability": np.array(sample.inclusion_probabilities)}
        return cls(**own, sample=sample, retention=np.clip(covariates @ slopes[:, 0], 0, 1))

    @property
    def answered(self) -> Design:
        return self.sample

    @cached_property
    def skipped(self) -> Array:
        return self.sample.labeled[~self.is_labeled]

    @cached_property
    def is_labeled(self) -> Array:
        """A mask over the answered rows."""
        return np.isin(self.sample.labeled, self.labeled)

    @cached_property
    def expected_weights(self) -> Array:
        is_in = self.retention.copy()
        is_in[self.sample.labeled] = self.is_labeled
        # Above zero, so that a level whose rows were all skipped can still be demeaned.
        weights = self.sample.row_weights * np.maximum(is_in, 1e-14)
        return weights / weights.sum()

    @cached_property
    def row_weights(self) -> Array:
        weights = self._unscaled
        return weights / weights.sum()

    @cached_property
    def label_weights(self) -> Array:
        weights = self.sample.label_weights[self.is_labeled]
        return weights / weights.sum()

    @cached_property
    def second_phase_shares(self) -> Array:
        """For each answered row, the part of its weight that it has from having been drawn."""
        own = self._unscaled[self.sample.labeled]
        return np.divide(self._second_phase, own, np.zeros(len(own)), where=own != 0)

    @property
    def stage_shares(self) -> Array:
        assert self.stages is not None
        drawn = np.bincount(self.sample.labeled, self.second_phase_shares, self.size)
        return (1 - drawn) * self.stages.shares + drawn * self.stages.is_own

    def with_stages(self, stages: Stages) -> "Design":
        return replace(self, stages=stages, sample=self.sample.with_stages(stages))

    @cached_property
    def _second_phase(self) -> Array:
        return self.sample.label_weights * (self.is_labeled - self.retention[self.sample.labeled])

    @cached_property
    def _unscaled(self) -> Array:
        weights = self.sample.row_weights * self.retention
        weights[self.sample.labeled] += self._second_phase
        return np.where(np.abs(weights) > 1e-12 * self.sample.row_weights, weights, 0)


_FEWEST_FOR_A_VARIANCE = 2
# Weights from a smaller count that came about by chance add more noise than they remove.
_FEWEST_BY_CHANCE = 5


def post_strata(groups: Array, design: Design, *, are_quotas: bool) -> Array | None:
    """`groups` with the thin ones pooled, or None if that leaves only one.

    The rule reads the counts alone. It never tests whether the groups' rates differ.
    """
    counts = independent_labels(groups, design)
    stands = counts >= _FEWEST_FOR_A_VARIANCE
    if not are_quotas and not stands.all():
        stands = counts >= _FEWEST_BY_CHANCE
    if not stands.any():
        return None
    codes = np.where(stands, np.cumsum(stands) - 1, stands.sum())
    if not stands.all() and independent_labels(codes[groups], design)[-1] < _FEWEST_FOR_A_VARIANCE:
        # The largest group changes least by taking in the rest.
        codes[~stands] = np.bincount(groups)[stands].argmax()
    return codes[groups] if codes.max() > 0 else None


def independent_labels(groups: Array, design: Design) -> Array:
    """Each group's labeled clusters; its labeled rows, if the group lies within one cluster."""
    count = int(groups.max()) + 1
    drawn = design.labeled[design.is_drawn]
    rows = np.bincount(groups[drawn], minlength=count)
    if design.clusters is None:
        return rows

    def clusters_among(members: Array | slice) -> Array:
        assert design.clusters is not None
        pairs = np.unique(groups[members] * design.unit_count + design.clusters[members])
        return np.bincount(pairs // design.unit_count, minlength=count)

    return np.where(clusters_among(slice(None)) == 1, rows, clusters_among(drawn))


_FEW_CLUSTERS = 10
ONLY_KNOWN_ROWS = (
    "The labels so far were shown to the LLM as examples, or seen while its prompt was written, "
    "so they cannot correct it. Label more rows."
)


def sampling_design(spec: Spec, table: Table) -> Design:
    """How the rows were sampled: their weights, strata and clusters. It has no labels yet."""
    design = Design(len(table), np.empty(0, dtype=int))
    if spec.weights is not None:
        design = replace(design, weights=_weights(table, spec.weights))
    for name, keyword in ((spec.strata, "strata"), (spec.clusters, "clusters")):
        if name is not None:
            table.complete_column(name, option(keyword))
    # A subset's variance counts the units that happen to have no row in it.
    whole = _sampled_units(spec, table.whole)
    if table.rows is None:
        return replace(design, strata=whole.strata, clusters=whole.clusters)
    strata, present = None, np.zeros(1, dtype=int)
    if whole.strata is not None:
        present, strata = np.unique(whole.strata[table.rows], return_inverse=True)
    clusters = None if whole.clusters is None else pd.factorize(whole.clusters[table.rows])[0]
    inside = replace(design, strata=strata, clusters=clusters)
    return replace(inside, units_outside=whole.units_by_stratum[present] - inside.units_by_stratum)


def labeling_design(
    design: Design,
    spec: Spec,
    table: Table,
    label: str,
    cautions: list[str],
    known: Array | None = None,
) -> Design:
    """`design` with the rows that have a `label` or were skipped, and how those were drawn."""
    is_labeled = _answered(table, label)
    design = replace(
        design, labeled=np.flatnonzero(is_labeled), corpus_is_target=spec.target == "corpus"
    )
    if known is not None and (known := known & is_labeled).any():
        if known.sum() + _FEWEST_FOR_A_VARIANCE > is_labeled.sum():
            raise InputError(ONLY_KNOWN_ROWS)
        design = replace(design, known=known)
    if design.corpus_is_target and is_labeled.all():
        raise InputError(
            "Every row is labeled, so the corpus's value is known and has no interval. Compute it "
            f"from the labels, or use {option('target', 'population')}."
        )
    if design.corpus_is_target and design.labeled_unit_count == design.unit_count:
        # No cluster was left to chance, so only the draw of rows within them counts.
        design = replace(design, clusters=None)
    if design.clusters is not None:
        _check_cluster_count(design, cautions)
    return with_probabilities(design, spec, table, label)


def with_probabilities(design: Design, spec: Spec, table: Table, label: str) -> Design:
    """`design` with its labels' probabilities: as given, or as the counts in each stratum imply."""
    is_labeled, probability = ~design.unlabeled, None
    if spec.label_probability is not None:
        probability = table.numbers(spec.label_probability, option("label_probability"))
        if design.known is not None:
            # A pilot need not have been part of the draw.
            probability[design.known & np.isnan(probability)] = 1
        design = replace(design, probability=checked_probabilities(probability, is_labeled, table))
    groups = design.strata
    if spec.label_strata is not None:
        if isinstance(spec.label_strata, str) and spec.label_strata == label:
            raise InputError(
                f"{option('label_strata')} needs a column that is known on every row, not "
                f"{label!r}."
            )
        groups = pd.factorize(table.complete_column(spec.label_strata, option("label_strata")))[0]
        if probability is None:
            design = replace(design, probability=_quota_rates(table, spec.label_strata, label))
    if design.known is not None:
        rates = given_known(design.inclusion_probabilities, is_labeled, design.known)
        design = replace(design, probability=rates)
    if groups is None or is_labeled.all():
        return design
    pooled = post_strata(groups, design, are_quotas=spec.label_strata is not None)
    design = replace(design, post_strata=pooled)
    if pooled is None or probability is not None:
        return design
    rates, drawn = design.inclusion_probabilities, design.labeled[design.is_drawn]
    rest = np.ones(design.size, dtype=bool) if design.known is None else ~design.known
    achieved = np.bincount(pooled[drawn]) / np.bincount(pooled, rates * rest)
    return replace(design, probability=np.where(rest, np.minimum(rates * achieved[pooled], 1), 1))


def given_known(probabilities: Array, is_labeled: Array, known: Array) -> Array:
    """Inclusion probabilities, given that the `known` rows were taken at random from the labeled.

    If a share t was taken, any other row's odds of being labeled fall by the factor 1 − t. Known
    rows that had probability one were set aside before the draw, and change nothing.
    """
    by_chance = is_labeled & (probabilities < 1)
    taken = np.sum(known & by_chance) / max(by_chance.sum(), np.sum(known & by_chance) + 1)
    return np.where(known, 1, probabilities * (1 - taken) / (1 - probabilities * taken))


def skips_in(table: Table) -> Array:
    """A mask of the rows for which a labeling's table gives a coder's reason to skip."""
    if SKIPPED not in table.names:
        return np.zeros(len(table), dtype=bool)
    reasons = table.column(SKIPPED)
    return (reasons.notna() & (reasons != "")).to_numpy()


def _answered(table: Table, label: str) -> Array:
    return ~table.gaps(label) | skips_in(table)


def _sampled_units(spec: Spec, table: Table) -> Design:
    design = Design(len(table), np.empty(0, dtype=int))
    if spec.clusters is not None:
        design = replace(design, clusters=_codes(table, spec.clusters, option("clusters"))[0])
    if spec.strata is None:
        return design
    strata, names = _codes(table, spec.strata, option("strata"))
    nested = None
    if design.clusters is not None:
        nested, pairs = pd.factorize(strata * design.unit_count + design.clusters)
        # Surveys number a few clusters anew in each stratum; many shared ids suggest otherwise.
        if len(pairs) > design.unit_count > _FEW_CLUSTERS:
            warn(
                "Some cluster ids occur in several strata, and count as a different cluster in "
                f"each. If they are the same cluster, leave out {option('strata')}."
            )
    design = replace(design, strata=strata, clusters=nested)
    if (single := (design.units_by_stratum < 2) & names.notna()).any():
        unit = "row" if design.clusters is None else "cluster"
        raise InputError(
            f"Stratum {listing(names[single])} of {spec.strata!r} has a single {unit}, so its "
            "variance cannot be estimated. Merge it with a similar stratum."
        )
    return design


def _codes(table: Table, name: str, role: str) -> tuple[Array, pd.Index]:
    return pd.factorize(table.column(name, role), use_na_sentinel=False)


def _weights(table: Table, name: str) -> Array:
    table.complete_column(name, option("weights"))
    weights = table.numbers(name, option("weights"))
    table.refuse_rows(
        ~((weights > 0) & np.isfinite(weights)),
        f"The weight {name!r} is zero, negative or infinite",
        "Correct it, or leave out rows that are outside the population: "
        f"{option('subset', name + ' > 0')}.",
    )
    return weights


def checked_probabilities(probabilities: Array, is_labeled: Array, table: Table) -> Array:
    table.refuse_rows(
        (probabilities <= 0) | (probabilities > 1) | (np.isnan(probabilities) & is_labeled),
        "The label probability is missing or outside (0, 1]",
        "Every row needs a chance of being labeled, given as a fraction; it may be missing on "
        "unlabeled rows only.",
    )
    # When only part of a random selection got its labels, every chance was smaller in proportion.
    labeled_share = is_labeled.sum() / probabilities.sum()
    return probabilities * labeled_share if labeled_share < 1 else probabilities


def _quota_rates(table: Table, name: str, label: str) -> Array:
    groups, names = _codes(table.whole, name, option("label_strata"))
    rates = np.bincount(groups, _answered(table.whole, label)) / np.bincount(groups)
    groups = groups if table.rows is None else groups[table.rows]
    if len(unseen := np.unique(groups[rates[groups] == 0])):
        raise InputError(
            f"No row with {listing(names[unseen])} in {name!r} is labeled, so nothing can correct "
            "the LLM there. Label some, or leave those rows out of the population with "
            f"{option('subset')}."
        )
    return rates[groups]


def _check_cluster_count(design: Design, cautions: list[str]) -> None:
    count = design.labeled_unit_count
    if count < 3:
        raise InputError(
            f"The labels lie in only {count} of the clusters, too few for a variance. Label rows "
            "from more clusters. If cluster ids start anew in each stratum, pass "
            f"{option('strata')} too."
        )
    if count < _FEW_CLUSTERS:
        cautions.append(
            f"The labels lie in only {count} clusters, so the intervals are rough. Label rows from "
            "more clusters."
        )


LABELS_PER_STRATUM = 4
# Several strata of the draw, so that a cut through tied rows or a second round hardly shows.
_LABELS_PER_GROUP = 3 * LABELS_PER_STRATUM


def sort_key(q: Distributions) -> Array:
    """Similar for rows with a similar Q."""
    if q.support is not None and q.support.dtype.kind == "U":
        assert q.probabilities is not None
        return q.probabilities.argmax(axis=1) + q.probabilities.max(axis=1)
    return q.mean()


def with_balance_on(q: Distributions, design: Design) -> Design:
    """`design`, told of groups along Q if each holds just its expected number of labels.

    A sheet records each row's chance but not how it was drawn. However this balance came about,
    it leaves the groups' differences out of the estimate's error, so the variance may too.
    """
    probabilities = design.probability
    has_other_groups = design.post_strata is not None or design.clusters is not None
    if probabilities is None or has_other_groups or np.isnan(probabilities).any():
        return design
    tied = np.unique(sort_key(q), return_inverse=True)[1]
    ends = np.cumsum(np.bincount(tied, probabilities))
    last = max(ends[-1] // _LABELS_PER_GROUP - 1, 0)
    middles = ends - np.diff(ends, prepend=0) / 2
    groups = np.unique(np.minimum(middles // _LABELS_PER_GROUP, last), return_inverse=True)[1][tied]
    expected = np.bincount(groups, probabilities)
    found = np.bincount(groups[design.labeled], minlength=len(expected))
    if len(found) < 2 or independent_labels(groups, design).min() < 2:
        return design
    at_random = np.bincount(groups, probabilities * (1 - probabilities)) + 1e-9
    scatter, df = np.sum((found - expected) ** 2 / at_random), len(found) - 1
    is_plain = scatter < df / 3 and chdtr(df, scatter) < 0.01
    if is_plain or np.abs(found - expected).max() < 1:
        return replace(design, balanced_groups=groups)
    return design
