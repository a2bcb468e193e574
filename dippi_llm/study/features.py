"""Auxiliary columns and texts as sparse features, which need no label and no Q.

Every column is first cut into levels, so that a prediction is one look-up a column.

A text is a tf-idf vector of its hashed character n-grams. scikit-learn's vectorisers cut each
n-gram in Python, which takes ten minutes for a million texts. Here a batch of texts is one array
of code points, and its n-grams are hashed together.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from dippi_llm.arrays import Array, Rows

_REFERENCE_ROWS = 20_000

_FEW_LEVELS = 10
_MOST_NUMBER_LEVELS = 1024
_KNOT_RANKS = np.array([0.2, 0.4, 0.6, 0.8])
_STEEPNESS = 6
# In standard deviations. Rarer values, such as a code for "missing", must not set the scale.
_FARTHEST = 4
# The variances of a number's line and curve. Two even categories have 0.5.
_LINE, _CURVE = 0.4, 0.15

# Each row's level, the number of levels, and the entries (level, feature, value) of their features.
_Coding = tuple[Array, int, tuple[Array, Array, Array]]

_HASH_BITS = 20
_MIXER, _SCRAMBLER = np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B)
# A row's number shares 32 bits with a hash, and a batch should stay in the processor's cache.
_BATCH = 128
# Of a longer text, the start and the end are read.
_MOST_CHARACTERS = 2000
_MOST_REFERENCE_CHARACTERS = 6_000_000
# Q is only like the label, so beyond this many texts it does not sharpen the weights further.
_MOST_EVIDENCE = 2500


def reference_rows(size: int) -> Array:
    """The rows that features are scaled on: all of a small corpus, a fixed sample of a large."""
    if size <= _REFERENCE_ROWS:
        return np.arange(size)
    return np.unique(np.random.default_rng(0).integers(size, size=_REFERENCE_ROWS))


class SparseFeatures(ABC):
    """`variances` has one entry for each feature, from the rows in `reference`."""

    reference: Array
    variances: Array
    # A feature whose squared correlation with Q is this large counts twice.
    notable_correlation: float

    @abstractmethod
    def features(self, rows: Rows) -> csr_array:
        """(rows, features)."""

    @abstractmethod
    def times(self, rows: Rows, slopes: Array) -> Array:
        """`features(rows) @ slopes`."""

    @abstractmethod
    def totals(self, values: Array) -> Array:
        """`features(reference).T @ values`."""


def has_many_levels(values: pd.Series) -> bool:
    """Such a column (an author, an outlet) needs a variance of its own, or others drown it."""
    return values.dtype.kind != "f" and len(np.bincount(_codes(values)).nonzero()[0]) > _FEW_LEVELS


class ColumnFeatures(SparseFeatures):
    """Each column is a categorical, or floats with NaN for gaps."""

    notable_correlation = 0.02

    def __init__(self, columns: Sequence[pd.Series]) -> None:
        size = len(columns[0])
        reference = self.reference = reference_rows(size)
        self._levels = np.empty((size, len(columns)), dtype=np.int32)
        entries, levels, features = [], 0, 0
        for position, values in enumerate(columns):
            is_number = values.dtype.kind == "f"
            codes, count, (level, feature, value) = (
                _number(values.to_numpy(), reference) if is_number else _category(values)
            )
            self._levels[:, position] = codes + levels
            entries.append((level + levels, feature + features, value))
            levels, features = levels + count, features + feature.max(initial=-1) + 1
        level, feature, value = map(np.concatenate, zip(*entries, strict=True))
        self._of_levels = csr_array((value, (level, feature)), (levels, features))
        self._of_reference = self._indicators(reference)
        shares = np.bincount(self._of_reference.indices, minlength=levels)[level] / len(reference)
        means, squares = (np.bincount(feature, shares * v, features) for v in (value, value**2))
        self.variances = np.maximum(squares - means**2, 0)

    def features(self, rows: Rows) -> csr_array:
        return self._indicators(rows) @ self._of_levels

    def times(self, rows: Rows, slopes: Array) -> Array:
        return self._indicators(rows) @ (self._of_levels @ slopes)

    def totals(self, values: Array) -> Array:
        return self._of_levels.T @ (self._of_reference.T @ values)

    def _indicators(self, rows: Rows) -> csr_array:
        levels = self._levels[rows]
        starts = np.arange(len(levels) + 1, dtype=np.int32) * levels.shape[1]
        shape = len(levels), self._of_levels.shape[0]
        return csr_array((np.ones(levels.size), levels.ravel(), starts), shape)


def _category(values: pd.Series) -> _Coding:
    """A gap is a category too. One that only a single row has can teach nothing."""
    codes = _codes(values)
    counts = np.bincount(codes)
    shared = np.flatnonzero((counts > 1) & (counts < len(codes)))
    return codes, len(counts), (shared, np.arange(len(shared)), np.ones(len(shared)))


def _codes(values: pd.Series) -> Array:
    return values.array.codes.astype(np.int32) + 1


def _number(values: Array, reference: Array) -> _Coding:
    """A straight line, smooth steps along the ranks, and a flag for gaps, which come last."""
    sample = values[reference]
    ordered = np.sort(sample[~np.isnan(sample)])
    marks = np.unique(ordered[:: len(ordered) // _MOST_NUMBER_LEVELS + 1])
    edges = np.append((marks[1:] + marks[:-1]) / 2, np.inf)
    codes = np.searchsorted(edges, values)
    table = np.zeros((len(edges) + 1, 2 + len(_KNOT_RANKS)))
    table[-1, -1] = 1
    if len(marks) > 1:
        shares = np.bincount(codes[reference], minlength=len(table))[:-1] / len(ordered)
        ranks = np.cumsum(shares) - shares / 2
        line = _standard(np.clip(_standard(marks, shares), -_FARTHEST, _FARTHEST), shares)
        steps = _standard(np.tanh(_STEEPNESS * (ranks[:, None] - _KNOT_RANKS)), shares)
        table[:-1, 0] = np.sqrt(_LINE) * line
        table[:-1, 1:-1] = np.sqrt(_CURVE / len(_KNOT_RANKS)) * steps
    level, feature = np.nonzero(table)
    return codes, len(table), (level, feature, table[level, feature])


def _standard(values: Array, shares: Array) -> Array:
    centred = values - shares @ values
    return centred / np.sqrt(shares @ centred**2)


@dataclass(frozen=True)
class _Vocabulary:
    """The n-grams that occur in two or more reference texts, and those texts' features."""

    # For each hash, its feature's number, or -1.
    numbers: Array
    idf: Array
    reference: csr_array
    variances: Array


class TextFeatures(SparseFeatures):
    """Only the reference rows' features are kept. Other rows are read again when asked for."""

    def __init__(self, texts: pd.Series) -> None:
        self._texts, reference = texts, reference_rows(len(texts))
        sample = self._read(reference)
        step = sum(map(len, sample)) // _MOST_REFERENCE_CHARACTERS + 1
        self.reference = reference[::step]
        self._all_kept = len(self.reference) == len(texts)
        self._vocabulary = (_remembered if self._all_kept else _vocabulary)(tuple(sample[::step]))
        self.variances = self._vocabulary.variances
        self.notable_correlation = 1 / min(len(self.reference), _MOST_EVIDENCE)

    def features(self, rows: Rows) -> csr_array:
        if not self._all_kept:
            return vstack(list(self._batches(rows)), format="csr")
        return self._vocabulary.reference[rows]

    def times(self, rows: Rows, slopes: Array) -> Array:
        size = len(self._texts)
        if not self._all_kept:
            return np.vstack([batch @ slopes for batch in self._batches(rows)])
        if isinstance(rows, slice) and rows.indices(size) == (0, size, 1):
            return self._vocabulary.reference @ slopes
        return self.features(rows) @ slopes

    def totals(self, values: Array) -> Array:
        return self._vocabulary.reference.T @ values

    def _batches(self, rows: Rows) -> Iterator[csr_array]:
        numbers, idf = self._vocabulary.numbers, self._vocabulary.idf
        return (_tf_idf(ngrams, numbers, idf) for ngrams in _ngrams(self._read(rows)))

    def _read(self, rows: Rows) -> list[str]:
        half = _MOST_CHARACTERS // 2
        return [
            text if len(text) <= _MOST_CHARACTERS else f"{text[:half]} {text[-half:]}"
            for text in self._texts.iloc[rows].tolist()
        ]


def _vocabulary(texts: tuple[str, ...]) -> _Vocabulary:
    batches = list(_ngrams(texts))
    counts = np.bincount(np.concatenate([one.indices for one in batches]), None, 1 << _HASH_BITS)
    shared = np.flatnonzero((counts > 1) & (counts < len(texts)))
    numbers = np.full(len(counts), -1, dtype=np.int32)
    numbers[shared] = np.arange(len(shared))
    idf = 1 + np.log(len(texts) / counts[shared])
    reference = vstack([_tf_idf(ngrams, numbers, idf) for ngrams in batches], format="csr")
    means, squares = reference.mean(axis=0), reference.power(2).mean(axis=0)
    return _Vocabulary(numbers, idf, reference, np.maximum(squares - means**2, 0))


# The key is the texts themselves, so an edited table cannot meet a stale entry.
_remembered = lru_cache(maxsize=2)(_vocabulary)


def _ngrams(texts: Sequence[str]) -> Iterator[csr_array]:
    """For each batch of texts, whether each holds each hashed n-gram."""
    return (_ngrams_of_batch(texts[at : at + _BATCH]) for at in range(0, len(texts), _BATCH))


def _ngrams_of_batch(texts: Sequence[str]) -> csr_array:
    # Spaces mark the first and last words, and leave room for an n-gram from every character.
    padded = [f" {text.lower()}   " for text in texts]
    points = np.frombuffer(
        "".join([*padded, "   "]).encode("utf-32-le", "surrogatepass"), dtype=np.uint32
    )
    lengths = np.fromiter(map(len, padded), int, len(padded))
    row_keys = np.arange(len(texts) + 1, dtype=np.uint32) << _HASH_BITS
    owners = np.repeat(row_keys[:-1], lengths)
    # An n-gram that starts in the closing spaces would reach into the next text.
    owners[np.cumsum(lengths)[:, None] - np.arange(1, 4)] = row_keys[-1]
    # Bigrams hold punctuation, and the words of scripts without spaces; 4-grams hold stems.
    bigrams = _hashed(points[:-1], points[1:])
    fourgrams = _hashed(bigrams[:-2], bigrams[2:])
    keys = np.concatenate(
        [owners | (one >> (32 - _HASH_BITS)) for one in (bigrams[:-2], fourgrams)]
    )
    keys.sort()
    keys = keys[np.concatenate([[True], keys[1:] != keys[:-1]])]
    starts = np.searchsorted(keys, row_keys).astype(np.int32)
    hashes = (keys[: starts[-1]] & ((1 << _HASH_BITS) - 1)).view(np.int32)
    return csr_array((np.ones(len(hashes), bool), hashes, starts), (len(texts), 1 << _HASH_BITS))


def _hashed(first: Array, second: Array) -> Array:
    mixed = first * _MIXER + second
    mixed ^= mixed >> 15
    return mixed * _SCRAMBLER


def _tf_idf(ngrams: csr_array, numbers: Array, idf: Array) -> csr_array:
    """Each row has length one, unless it shares no n-gram with the reference texts."""
    found = numbers.take(ngrams.indices)
    known = np.flatnonzero(found >= 0)
    found, starts = found.take(known), np.searchsorted(known, ngrams.indptr).astype(np.int32)
    values, counts = idf.take(found), np.diff(starts)
    lengths = np.sqrt(np.add.reduceat(values**2, starts[:-1][counts > 0]))
    values /= np.repeat(lengths, counts[counts > 0])
    return csr_array((values, found, starts), (ngrams.shape[0], len(idf)))
