"""The default learner's features, in named blocks, standardised over all rows.

Standardising on labeled and unlabeled rows together is what keeps a feature that hardly varies
among the labels from being extrapolated. Arrays here are (features, rows), which is faster.
"""

from collections.abc import Sequence

import numpy as np

from dippi_llm.distributions import Distributions
from dippi_llm.inference.arrays import Array, Rows, least_squares, whitener
from dippi_llm.inference.learning.namesakes import Namesakes, find_namesakes
from dippi_llm.inference.learning.readings import Features, Reader, readers_for
from dippi_llm.inference.learning.sparse_features import reference_rows
from dippi_llm.inference.learning.targets import Target

# Blocks that belong to no Q.
SHARED = -1

_KNOT_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
_STEEPNESS = 1.5


class Basis:
    """Calling it gives the features of some rows; `blocks` and `sources` describe each one."""

    def __init__(self, target: Target, qs: Sequence[Distributions], features: Features) -> None:
        self._target = target
        design = target.study.design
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
            if not self._target.is_indirect:
                blocks["stated"] = lead[:1]
            lead = standard("blend", lead.sum(axis=0, keepdims=True))
        if self._target.is_indirect:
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
        inputs = np.vstack([np.ones(lead.shape[1]), covariates, lead]).T
        if source not in self._label_fits:
            known, labels = inputs[self._labeled_in_reference], self._target.study.labeled[1]
            slopes = least_squares(known, labels)
            spread = max(np.std(labels - known @ slopes), 1e-3 * labels.std(), 1e-300)
            self._label_fits[source] = slopes, float(spread)
        slopes, spread = self._label_fits[source]
        return self._target.implied(rows, inputs @ slopes, spread).T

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
