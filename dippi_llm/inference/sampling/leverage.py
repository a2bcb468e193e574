"""A fit leans toward its heaviest units, whose residuals then understate their pull."""

import numpy as np

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.sampling.design import Design

# Below this leverage, the correction is too small to matter.
_LIGHT = 0.005
_EXACT_FIT = 1e-7


class Leverage:
    """Of the rows of `x`, which are the design's `rows`, in a regression with `weights`."""

    def __init__(self, design: Design, x: Array, weights: Array, rows: Array | slice) -> None:
        self._design, self._rows = design, rows
        weighted = x * np.sqrt(weights)[:, None]
        scale = np.linalg.norm(weighted, axis=0)
        scale[scale == 0] = 1
        triangle = np.linalg.qr(weighted / scale, mode="r")
        _, sizes, directions = np.linalg.svd(triangle)
        # Strengths that add up to zero, and empty subgroups, leave x short of full rank.
        kept = sizes > 1e-9 * sizes[0]
        self._root = sizes[kept, None] * directions[: len(kept)][kept] * scale
        self._unroot = np.linalg.pinv(self._root, rcond=0)
        self._basis = weighted @ self._unroot
        self.of_rows: Array = np.einsum("ij,ij->i", self._basis, self._basis)

    def jackknifed(self, parts: Array, units: Array) -> Array:
        """What leaving out each cluster would do, with the rest of its stratum weighted up."""
        design = self._design
        clusters, grams = self._heavy_clusters()
        places = np.flatnonzero(np.isin(units, clusters))
        grams = grams[np.searchsorted(clusters, units[places])]
        if not len(places):
            return parts
        if not design.corpus_is_target:
            strata, own = np.unique(design.stratum_of_units[units[places]], return_inverse=True)
            totals = np.eye(len(self._root))[None]
            if design.strata is not None:
                totals = _grams(self._basis, design.strata[self._rows], strata)
            counts = design.units_by_stratum[strata][own, None, None]
            grams = (counts * grams - totals[own]) / (counts - 1)
        kept, directions = np.linalg.eigh(np.eye(len(self._root)) - grams)
        factors = np.where(kept > _EXACT_FIT, 1 / np.maximum(kept, _EXACT_FIT), 0)
        # θ holds one block of coefficients for each outcome.
        blocks = parts[places].reshape(len(places), -1, len(self._unroot)) @ self._root.T
        blocks = (blocks @ directions * factors[:, None]) @ directions.transpose(0, 2, 1)
        corrected = parts.copy()
        corrected[places] = (blocks @ self._unroot.T).reshape(len(places), -1)
        return corrected

    def directions_of_one_cluster(self) -> Array:
        """The changes in the coefficients that only a single cluster could notice."""
        shares, directions = np.linalg.eigh(self._heavy_clusters(least=0.99)[1])
        return directions.transpose(0, 2, 1)[shares > 1 - _EXACT_FIT] @ self._unroot.T

    def _heavy_clusters(self, least: float = _LIGHT) -> tuple[Array, Array]:
        assert self._design.clusters is not None
        clusters = self._design.clusters[self._rows]
        heavy = np.flatnonzero(np.bincount(clusters, self.of_rows) > least)
        return heavy, _grams(self._basis, clusters, heavy)


def _grams(basis: Array, codes: Array, wanted: Array) -> Array:
    """The cross-product of the rows with each wanted code."""
    order = np.flatnonzero(np.isin(codes, wanted))
    order = order[np.argsort(codes[order], kind="stable")]
    starts, ends = (np.searchsorted(codes[order], wanted, side) for side in ("left", "right"))
    rows, size = basis[order], basis.shape[1]
    grams = [rows[start:end].T @ rows[start:end] for start, end in zip(starts, ends, strict=True)]
    return np.reshape(grams, (-1, size, size))
