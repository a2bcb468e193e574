"""Small array tools that the statistics share.

A `Matrix` has a row for each row of the table. With subgroups or systems most of it is zero, so it
may be sparse or `Factored`, and these functions take any of the three kinds.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack, issparse
from scipy.sparse.csgraph import connected_components

Array = NDArray[Any]
Matrix = Any
Rows = Array | slice

# Small enough that a chunk's temporaries stay in the processor's cache.
_CHUNK = 8192
# An array of so many numbers is cheap to hold.
_SMALL = 1 << 18


@dataclass(frozen=True)
class Factored:
    """The sum of `left @ right` over `terms`, which keeps a centred sparse matrix small."""

    terms: Sequence[tuple[Matrix, Array]]

    @property
    def shape(self) -> tuple[int, int]:
        left, right = self.terms[0]
        return left.shape[0], right.shape[1]

    def plus(self, left: Matrix, right: Array) -> "Factored":
        return Factored([*self.terms, (left, right)])

    def with_lefts(self, change: Callable[[Matrix], Matrix]) -> "Factored":
        return Factored([(change(left), right) for left, right in self.terms])

    def __matmul__(self, other: Array) -> "Factored":
        return Factored([(left, right @ other) for left, right in self.terms])

    def __getitem__(self, key: Any) -> "Factored":
        """`[rows]` or `[:, columns]`."""
        if not isinstance(key, tuple):
            return self.with_lefts(lambda left: left[key])
        terms = [(left, right[key]) for left, right in self.terms]
        return Factored([term for term in terms if term[1].any()] or terms[:1])


def dense(x: Matrix) -> Array:
    if not isinstance(x, Factored):
        return x.toarray() if issparse(x) else x
    total = x.terms[0][0] @ x.terms[0][1]
    for left, right in x.terms[1:]:
        total += left @ right
    return total


def dense_if_small(x: Matrix) -> Matrix:
    return dense(x) if x.shape[0] * x.shape[1] <= _SMALL else x


def chunks(count: int, width: int = 1) -> Iterator[slice]:
    size = int(np.clip(_SMALL // width, 128, _CHUNK))
    return (slice(start, start + size) for start in range(0, count, size))


def in_blocks(x: Matrix, codes: Array, count: int) -> Matrix:
    """Sparse, with `count` blocks of columns, and each row of x in the block of its code."""
    x, (size, width) = csr_array(x), x.shape
    columns = x.indices + width * np.repeat(codes.astype(np.intp), np.diff(x.indptr))
    return csr_array((x.data, columns, x.indptr), (size, count * width), copy=True)


def dummies(codes: Array, count: int) -> Matrix:
    """A sparse row for each code, with a one in that column."""
    return csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (len(codes), count))


def largest(x: Matrix) -> Array:
    """In each column."""
    return dense(x.max(axis=0)).ravel()


def scaled(x: Matrix, factors: Array) -> Matrix:
    """Each row times its factor."""
    if isinstance(x, Factored):
        return x.with_lefts(lambda left: scaled(left, factors))
    if not issparse(x):
        return x * factors[:, None]
    x = csr_array(x, dtype=float, copy=True)
    x.data *= np.repeat(factors, np.diff(x.indptr))
    return x


def side_by_side(parts: Sequence[Matrix]) -> Matrix:
    if any(map(issparse, parts)):
        return hstack([csr_array(part) for part in parts], format="csr")
    return np.hstack(parts)


def row_products(factors: Array, x: Matrix) -> Matrix:
    """A copy of x for each column of `factors`, scaled by it: the Kronecker product of each row."""
    if factors.shape[1] == 1:
        return scaled(x, factors[:, 0])
    if issparse(x):
        return side_by_side([scaled(x, column) for column in factors.T])
    return (factors[:, :, None] * x[:, None, :]).reshape(len(x), -1)


def row_squares(x: Matrix) -> Array:
    """Each row's sum of squares."""
    parts = (dense(x[rows]) for rows in chunks(*x.shape))
    return np.concatenate([np.einsum("ij,ij->i", part, part) for part in parts])


def cross(x: Matrix, y: Matrix) -> Array:
    """xᵀy."""
    if isinstance(x, Factored):
        return np.asarray(sum(right.T @ cross(left, y) for left, right in x.terms))
    if isinstance(y, Factored):
        return dense(y.with_lefts(lambda left: _transposed_times(x, left)))
    return dense(_transposed_times(x, y))


def _transposed_times(x: Matrix, y: Matrix) -> Matrix:
    """SciPy would copy all of one factor, though the other may hold only the labeled rows."""
    for one in (x, y):
        if issparse(one) and one.format == "csc" and 10 * one.nnz < one.shape[0]:
            rows = np.unique(one.indices)
            return x[rows].T @ y[rows]
    return x.T @ y


def gram(x: Matrix, weights: Array) -> Array:
    return cross(scaled(x, weights), x)


def diagonal_blocks(x: Matrix) -> Iterator[tuple[Rows, Rows, Array]]:
    """The rows, columns and values of the parts of a sparse x that share none, as subgroups do."""
    if not issparse(x):
        yield slice(None), slice(None), x
        return
    x = csr_array(x, copy=True)
    x.eliminate_zeros()
    of_columns = connected_components(abs(x).T @ abs(x), directed=False)[1]
    rows = np.flatnonzero(np.diff(x.indptr))
    of_rows = of_columns[x.indices[x.indptr[rows]]]
    rows, ends = rows[np.argsort(of_rows, kind="stable")], np.cumsum(np.bincount(of_rows))
    for block, own in enumerate(np.split(rows, ends[:-1])):
        if len(own):
            columns = np.flatnonzero(of_columns == block)
            yield own, columns, x[own][:, columns].toarray()


def distinct_rows(x: Matrix) -> tuple[Array, Array]:
    """The first row of each kind, and each row's kind. A random sum tells them apart."""
    sums = csr_array(x) @ np.random.default_rng(0).random(x.shape[1])
    return np.unique(sums, return_index=True, return_inverse=True)[1:]


def sum_by(codes: Array, values: Array, groups: int) -> Array:
    """The total of each column of `values` within each group."""
    return np.column_stack([np.bincount(codes, column, minlength=groups) for column in values.T])


def inverse(matrix: Array) -> Array:
    """The inverse, computed so that the covariates' units do not cost precision."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    scales = np.outer(scale, scale)
    return np.linalg.inv(matrix / scales) / scales


def covariance(left: Matrix, right: Array | None = None) -> Array:
    """The sample covariance between the columns of two tables."""
    count, means = left.shape[0], left.mean(axis=0)
    if issparse(left):
        assert right is None
        return (cross(left, left) - count * np.outer(means, means)) / max(count - 1, 1)
    centred = left - means
    other = centred if right is None else right - right.mean(axis=0)
    return centred.T @ other / max(count - 1, 1)


def whitener(cov: Array) -> Array:
    """Independent combinations, one a row, whose covariance is the identity."""
    scale = np.sqrt(np.diag(cov))
    scale[scale <= 0] = np.inf
    sizes, directions = np.linalg.eigh(cov / np.outer(scale, scale))
    kept = sizes > 1e-9
    return (directions[:, kept] / np.sqrt(sizes[kept])).T / scale


def least_squares(x: Matrix, y: Array, weights: Array | None = None) -> Array:
    root = np.ones((len(y), 1)) if weights is None else np.sqrt(weights)[:, None]
    slopes = np.zeros((x.shape[1], y.shape[1]))
    for rows, columns, block in diagonal_blocks(x):
        scale = np.linalg.norm(block, axis=0)
        scale[scale == 0] = 1
        solution = np.linalg.lstsq(block / scale * root[rows], y[rows] * root[rows], rcond=None)
        slopes[columns] = solution[0] / scale[:, None]
    return slopes
