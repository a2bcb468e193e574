"""Columns and text as random effects on the labeled rows, and their part of a prediction."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from dippi_llm.inference.arrays import Array, Rows
from dippi_llm.inference.learning.basis import Basis
from dippi_llm.inference.learning.blocks import MOST_KERNEL_ROWS, Block
from dippi_llm.inference.learning.candidates import Variances
from dippi_llm.inference.learning.precision import FromFeatures, FromKernel, Independent, Precision
from dippi_llm.inference.study.study import Study

# The columns times Q's lead, for an LLM that is more to be trusted in some rows than in others.
_BY_LEAD = "columns by lead"


class Effects:
    """`names` lists the blocks at hand, and `weights` are the labeled rows' in the fit."""

    def __init__(self, study: Study, basis: Basis, weights: Array) -> None:
        self._weights, labeled = weights, study.design.labeled
        self._blocks: dict[str, Block] = {}
        self._factors: dict[str, Array] = {}
        self._grams: dict[tuple[str, str], Array] = {}
        if study.side:
            is_lead = basis.blocks == "lead"
            sources = study.side.sources
            guides = {name: basis(one.reference)[:, is_lead] for name, one in sources.items()}
            self._blocks = {name: Block(sources[name], guides[name], labeled) for name in sources}
            if "columns" in sources and is_lead.any() and len(labeled) <= MOST_KERNEL_ROWS:
                guide = guides["columns"]
                # With several leads, their first principal component.
                sizes, directions = np.linalg.eigh(guide.T @ guide / len(guide))
                self._lead = np.zeros((len(is_lead), 1))
                self._lead[is_lead, 0] = directions[:, -1] / np.sqrt(sizes[-1])
                self._blocks[_BY_LEAD] = self._blocks["columns"]
                self._factors[_BY_LEAD] = basis.labeled @ self._lead
        self.names = list(self._blocks)

    def precision(self, variances: Variances) -> Precision:
        if not variances:
            return Independent(self._weights)
        widths = [self._blocks[name].width for name in variances]
        if len(self._weights) <= MOST_KERNEL_ROWS and 4 * sum(widths) > len(self._weights):
            sizes = [variances.get(name, 0.0) for name in self.names]
            return FromKernel(self._weights, np.tensordot(sizes, self._kernels, 1))
        gram = np.block([[self._gram(left, right) for right in variances] for left in variances])
        parts = [self._dense(name) for name in variances]
        return FromFeatures(self._weights, parts, np.repeat([*variances.values()], widths), gram)

    def predictor(self, duals: Mapping[str, Array]) -> Callable[[Rows, Array], Array | float]:
        """The function of some rows and their dense features that these weights imply."""
        slopes = {
            name: self._blocks[name].slopes(values * self._factors.get(name, 1))
            for name, values in duals.items()
        }

        def predict(rows: Rows, dense: Array) -> Array | float:
            return sum(
                self._blocks[name].predict(rows, values)
                * (dense @ self._lead if name == _BY_LEAD else 1)
                for name, values in slopes.items()
            )

        return predict

    @cached_property
    def _kernels(self) -> Array:
        kernels = np.array([block.kernel for block in self._blocks.values()])
        for name, factor in self._factors.items():
            kernels[self.names.index(name)] *= factor * factor.T
        return kernels

    def _dense(self, name: str) -> Array:
        dense = self._blocks[name].dense
        return dense * self._factors[name] if name in self._factors else dense

    def _gram(self, left: str, right: str) -> Array:
        if left > right:
            return self._gram(right, left).T
        if (left, right) not in self._grams:
            self._grams[left, right] = (self._dense(left).T * self._weights) @ self._dense(right)
        return self._grams[left, right]
