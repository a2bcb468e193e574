"""The default learner's features of Q and the covariates, and the regressions that it tries.

How far to trust a stated probability is learned once, from all classes together. A rare class
then borrows what the common ones show, and need not find its own column among two hundred.

Standardising on labeled and unlabeled rows together is what keeps a feature that hardly varies
among the labels from being extrapolated. Arrays here are (features, rows), which is faster.

A variance is what a block may explain, as a multiple of the noise variance. A block that a
candidate does not name has no effect in it.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array, Rows, least_squares, whitener
from dippi_llm.cells.spelling import match_classes
from dippi_llm.distributions import Distributions, answer_words
from dippi_llm.inference.learning.folds import Folds
from dippi_llm.inference.learning.readings import Features, Reader, readers_for, tempered
from dippi_llm.inference.learning.targets import Target
from dippi_llm.study.features import reference_rows

# Below this share of labels with a namesake, Q is on a scale of its own.
_LEAST_MATCHED = 0.8
# Before any label, the slopes on Q as stated, flattened and sharpened; and that belief's weight.
_PRIOR_SLOPES = np.array([0.7, 0.2, 0.0])
_PRIOR_WEIGHT = 3.0


@dataclass(frozen=True)
class Namesakes:
    q: Distributions
    # For each labeled row, its label's place in Q's support, or -1.
    places: Array
    # The target's value if the label were each class of Q: (support, outputs).
    values: Array


def find_namesakes(target: Target, q: Distributions, features: Features) -> Namesakes | None:
    """None unless the labels are Q's classes, and the target is a known function of the label."""
    if target.coding is None or q.support is None:
        return None
    if features not in ("auto", "probabilities", "mode") or q.failed.all():
        return None
    labels, support = target.coding.labels, q.support.tolist()
    codes, seen = pd.factorize(labels)
    if len(seen) > 2 * len(support):
        return None
    found = match_classes(seen.tolist(), support, answer_words(q))
    places = np.array([-1 if place is None else place for place in found])[codes]
    if np.mean(places >= 0) < _LEAST_MATCHED:
        return None
    if not isinstance(labels.dtype, pd.CategoricalDtype) and q.support.dtype.kind == "U":
        support = pd.to_numeric(support, errors="coerce").tolist()
    for label, place in zip(seen.tolist(), found, strict=True):
        if place is not None:
            support[place] = label
    values = target.coding.values_at(support)
    return None if values is None else Namesakes(q, places, values)


class CommonSlopes:
    """Each class's indicator regressed on its namesake's probabilities, with shared slopes.

    `slopes` is (folds + 1, versions): without each fold's labels, and then with all.
    """

    def __init__(
        self, tied: Namesakes, features: Features, labeled: Array, weights: Array, folds: Folds
    ) -> None:
        self._tied, self._mode_only = tied, features == "mode"
        reference = reference_rows(len(tied.q))
        self._means = np.nanmean(self._versions(np.union1d(reference, labeled)), axis=1)[:, None]
        versions = np.nan_to_num(self._versions(labeled) - self._means)
        indicators = tied.places[:, None] == np.arange(len(tied.values))
        grams = np.einsum("i,aik,bik->iab", weights, versions, versions)
        moments = np.einsum("i,aik,ik->ia", weights, versions, indicators - self._means[0])
        gram = folds.totals_without(grams) + _PRIOR_WEIGHT * np.eye(len(versions))
        moment = folds.totals_without(moments) + _PRIOR_WEIGHT * _PRIOR_SLOPES
        self.slopes = np.linalg.solve(gram, moment[..., None])[..., 0]
        self.labeled = versions @ tied.values

    def __call__(self, rows: Rows) -> Array:
        """The target by each version of Q, less its mean: (versions, rows, outputs)."""
        return np.nan_to_num((self._versions(rows) - self._means) @ self._tied.values)

    def _versions(self, rows: Rows) -> Array:
        probabilities = self._tied.q.probabilities
        assert probabilities is not None
        p = probabilities[rows]
        if self._mode_only:
            p = (p.argmax(axis=1)[:, None] == np.arange(p.shape[1])) + 0 * p
        return np.stack([p, tempered(p, 4), tempered(p, 1 / 3)])


# Blocks that belong to no Q.
SHARED = -1

_KNOT_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
_STEEPNESS = 1.5


class Basis:
    """Calling it gives the features of some rows; `blocks` and `sources` describe each one."""

    def __init__(self, target: Target, qs: Sequence[Distributions], features: Features) -> None:
        self._target = target
        design = target.design
        self._readers: list[Reader] = []
        # For each source whose classes are the label's.
        self.namesakes: dict[int, Namesakes] = {}
        for q in qs:
            tied = find_namesakes(target, q, features)
            values = None if tied is None else tied.values
            self._readers += readers_for(q, features, target.is_classes, values)
            if tied is not None:
                self.namesakes[len(self._readers) - 1] = tied
        self._scalings: dict[tuple[int, str], tuple[Array, Array, Array]] = {}
        self._whitener: Array | None = None
        self._knots: dict[int, Array] = {}
        self._label_fits: dict[int, tuple[Array, float]] = {}
        reference = reference_rows(design.size)
        if len(reference) < design.size:
            reference = np.union1d(reference, design.labeled)
        self._labeled_in_reference = np.searchsorted(reference, design.labeled)
        # This first pass also fixes the scalings, knots and fits that later calls reuse.
        built = self._build(reference)
        sizes = [len(values) for values in built.values()]
        self.sources = np.repeat([source for source, _ in built], sizes)
        self.blocks = np.repeat([block for _, block in built], sizes)
        matrix = np.vstack(list(built.values())).T
        self.labeled = matrix[self._labeled_in_reference]
        self._of_all_rows = matrix if len(reference) == design.size else None

    def __call__(self, rows: Rows) -> Array:
        if self._of_all_rows is not None:
            return self._of_all_rows[rows]
        return np.vstack(list(self._build(rows).values())).T

    def _build(self, rows: Rows) -> dict[tuple[int, str], Array]:
        covariates = self._standard(SHARED, "covariates", self._target.covariates[rows].T)
        # Uncorrelated, so that no prediction depends on which category is the reference.
        if self._whitener is None:
            self._whitener = whitener(covariates @ covariates.T / covariates.shape[1])
        covariates = self._whitener @ covariates
        built = {(SHARED, "covariates"): np.vstack([np.ones(covariates.shape[1]), covariates])}
        if (baseline := self._target.baseline) is not None:
            built[SHARED, "baseline"] = self._standard(SHARED, "baseline", baseline[rows].T)
        for source in range(len(self._readers)):
            blocks = self._blocks_of(source, rows, covariates)
            built |= {(source, name): values for name, values in blocks.items()}
        return built

    def _blocks_of(self, source: int, rows: Rows, covariates: Array) -> dict[str, Array]:
        reading = self._readers[source](rows)

        def standard(name: str, values: Array, together: bool = False) -> Array:
            return self._standard(source, name, values, reading.failed, together)

        lead = standard("lead", reading.lead, reading.lead_has_one_scale)
        blocks = {}
        if reading.lead_is_one_number and len(lead) > 1:
            if self._target.transform is None:
                blocks["stated"] = lead[:1]
            lead = standard("blend", lead.sum(axis=0, keepdims=True))
        if self._target.transform is not None:
            lead_alone, lead = (
                lead,
                standard("implied", self._implied(source, rows, covariates, lead)),
            )
            shape = np.vstack([lead_alone, standard("shape", reading.shape)])
        else:
            shape = standard("shape", reading.shape)
        spread = standard("spread", reading.spread)
        products = [standard(f"lead by spread {k}", row * lead) for k, row in enumerate(spread)]
        blocks |= {"lead": lead, "shape": shape}
        if len(lead) == 1:
            knots = self._knots.get(source)
            if knots is None:
                knots = self._knots[source] = np.quantile(lead, _KNOT_LEVELS)[:, None]
            blocks["curve"] = standard("curve", np.tanh(_STEEPNESS * (lead - knots)))
            spread = np.vstack([spread, lead])
        for k, row in enumerate(spread):
            products.append(standard(f"covariates by {k}", row * covariates, together=True))
        if products:
            blocks["interaction"] = np.vstack(products)
        # A failed row has the average of every feature, and this flag.
        blocks["failed"] = self._standard(source, "failed", reading.failed[None].astype(float))
        return blocks

    def _implied(self, source: int, rows: Rows, covariates: Array, lead: Array) -> Array:
        """The target that follows from a straight-line recalibration of Q to the labels."""
        transform = self._target.transform
        assert transform is not None
        inputs = np.vstack([np.ones(lead.shape[1]), covariates, lead]).T
        if source not in self._label_fits:
            known, labels = inputs[self._labeled_in_reference], transform.labels
            slopes = least_squares(known, labels)
            spread = max(np.std(labels - known @ slopes), 1e-3 * labels.std(), 1e-300)
            self._label_fits[source] = slopes, float(spread)
        slopes, spread = self._label_fits[source]
        return transform.expected(rows, inputs @ slopes, spread).T

    def _standard(
        self,
        source: int,
        name: str,
        values: Array,
        failed: Array | None = None,
        together: bool = False,
    ) -> Array:
        """Mean zero and variance one, without the features that are constant.

        Features that are scaled `together` keep their relative sizes.
        """
        if (source, name) not in self._scalings:
            known = values if failed is None else values[:, ~failed]
            if known.shape[1] == 0:
                known = np.zeros((len(values), 1))
            means, sds = known.mean(axis=1), known.std(axis=1)
            varying = np.flatnonzero(sds > 1e-10 * np.abs(means))
            if together and len(varying):
                sds[:] = np.sqrt(np.mean(sds[varying] ** 2))
            self._scalings[source, name] = varying, means[varying, None], 1 / sds[varying, None]
        varying, means, factors = self._scalings[source, name]
        standard = np.ascontiguousarray(values[varying])
        standard -= means
        standard *= factors
        if failed is not None and failed.any():
            standard[:, failed] = 0
        return standard


Variances = Mapping[str, float]
# Each with its prior weight.
_Options = tuple[tuple[float, Variances], ...]

_OF_Q: _Options = (
    (2.0, {"stated": 1}),
    (1.0, {"lead": 1}),
    (1.0, {"lead": 1, "curve": 0.3}),
    (1.0, {"lead": 1, "shape": 0.1}),
    (1.0, {"lead": 1, "curve": 0.3, "shape": 0.1}),
    (0.7, {"lead": 1, "curve": 1, "shape": 0.5}),
    (0.3, {"lead": 1, "curve": 0.3, "shape": 0.1, "interaction": 0.2}),
    (0.1, {"lead": 30, "shape": 10}),
    (0.1, {"lead": 30, "curve": 3, "shape": 3, "interaction": 3}),
)
# These start from the slopes that all classes share, and learn only what those leave.
_AFTER_COMMON_SLOPES: _Options = (
    (1.0, {}),
    (1.5, {"lead": 0.08}),
    (1.5, {"lead": 0.25}),
    (1.0, {"lead": 0.1, "curve": 0.1, "shape": 0.05}),
)
# Beside columns and text, one middling candidate of each kind stands for all.
_OF_Q_BESIDE: _Options = ((5.2, _OF_Q[4][1]),)
_AFTER_COMMON_SLOPES_BESIDE: _Options = ((5.0, _AFTER_COMMON_SLOPES[3][1]),)
_WITH_ANY_Q = {"baseline": 3, "failed": 0.1}
_PRIOR_WITHOUT_Q = 1.5
# Nearly none: just enough for a fold that lacks one of the categories.
_COVARIATE_PENALTY = 1e-7

_SOME_COLUMNS = {"columns": 0.2, "columns by lead": 0.15, "groups": 0.4}
_OF_COLUMNS: _Options = (
    (0.5, _SOME_COLUMNS),
    (0.25, {"columns": 2.5, "groups": 0.4}),
    (0.25, _SOME_COLUMNS | {"groups": 7}),
)
_OF_TEXT: _Options = ((0.5, {"text": 0.7}), (0.25, {"text": 3}))


@dataclass(frozen=True)
class Candidate:
    prior: float
    # For each dense feature; infinite means left out.
    penalty: Array
    # The number, among the basis's namesakes, of the common slopes that it starts from.
    start: int | None = None


def candidates_for(basis: Basis, *, beside: bool) -> Iterator[Candidate]:
    """The regressions on X and Q: alone, or `beside` columns or text."""
    without_q = np.where(basis.blocks == "covariates", _COVARIATE_PENALTY, np.inf)
    sources = np.unique(basis.sources[basis.sources != SHARED]).tolist()
    if not (beside and sources):
        yield Candidate(_PRIOR_WITHOUT_Q, without_q)
    choices = [([source], 1 / len(sources)) for source in sources]
    if len(sources) > 1:
        choices.append((sources, 1))
    for chosen, share in choices:
        usable = np.isin(basis.sources, [SHARED, *chosen])
        members = {block: usable & (basis.blocks == block) for block in set(basis.blocks)}
        kinds: list[tuple[int | None, _Options]] = [(None, _OF_Q_BESIDE if beside else _OF_Q)]
        if len(chosen) == 1 and chosen[0] in basis.namesakes:
            start = list(basis.namesakes).index(chosen[0])
            kinds.append((start, _AFTER_COMMON_SLOPES_BESIDE if beside else _AFTER_COMMON_SLOPES))
        for number, options in kinds:
            for prior, variances in options:
                penalty = without_q.copy()
                for block, variance in {**variances, **_WITH_ANY_Q}.items():
                    if block in members:
                        penalty[members[block]] = np.count_nonzero(members[block]) / variance
                yield Candidate(prior * share, penalty, number)


def side_candidates(blocks: Collection[str]) -> Iterator[tuple[float, Variances]]:
    """Each way to add these blocks, with its prior weight. The first adds none."""
    for choice in product(_at_hand(_OF_COLUMNS, blocks), _at_hand(_OF_TEXT, blocks)):
        (first, columns), (second, text) = choice
        yield first * second, {**columns, **text}


def _at_hand(options: _Options, blocks: Collection[str]) -> list[tuple[float, Variances]]:
    """No block at all, and then the options that differ in the blocks that there are."""
    distinct: list[tuple[float, Variances]] = [(1.0, {})]
    for prior, variances in options:
        usable = {name: size for name, size in variances.items() if name in blocks}
        if all(usable != earlier for _, earlier in distinct):
            distinct.append((prior, usable))
    return distinct
