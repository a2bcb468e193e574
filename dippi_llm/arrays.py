"""Small array tools that the statistics share."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Rows = Array | slice

# Small enough that a chunk's temporaries stay in the processor's cache.
_CHUNK = 8192


def chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def sum_by(codes: Array, values: Array, groups: int) -> Array:
    """The total of each column of `values` within each group."""
    return np.column_stack([np.bincount(codes, column, minlength=groups) for column in values.T])


def inverse(matrix: Array) -> Array:
    """The inverse, computed so that the covariates' units do not cost precision."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    scales = np.outer(scale, scale)
    return np.linalg.inv(matrix / scales) / scales


def covariance(left: Array, right: Array | None = None) -> Array:
    """The sample covariance between the columns of two tables."""
    centred = left - left.mean(axis=0)
    other = centred if right is None else right - right.mean(axis=0)
    return centred.T @ other / max(len(left) - 1, 1)


def whitener(cov: Array) -> Array:
    """Independent combinations, one a row, whose covariance is the identity."""
    scale = np.sqrt(np.diag(cov))
    scale[scale <= 0] = np.inf
    sizes, directions = np.linalg.eigh(cov / np.outer(scale, scale))
    kept = sizes > 1e-9
    return (directions[:, kept] / np.sqrt(sizes[kept])).T / scale


def least_squares(x: Array, y: Array, weights: Array | None = None) -> Array:
    root = np.ones((len(x), 1)) if weights is None else np.sqrt(weights)[:, None]
    scale = np.linalg.norm(x, axis=0)
    scale[scale == 0] = 1
    return np.linalg.lstsq(x / scale * root, y * root, rcond=None)[0] / scale[:, None]
