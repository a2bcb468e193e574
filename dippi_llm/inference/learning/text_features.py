"""A text as TF-IDF of its runs of characters, which needs no download and suits any language.

scikit-learn's vectorisers cut each run in Python, which takes ten minutes for a million texts.
Here a batch of texts is one array of code points, and its runs are hashed together.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from dippi_llm.inference.arrays import Array, Rows
from dippi_llm.inference.learning.sparse_features import SparseFeatures, reference_rows

_HASH_BITS = 20
_MIXER, _SCRAMBLER = np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B)
# A row's number shares 32 bits with a hash, and a batch should stay in the processor's cache.
_BATCH = 128
# Of a longer text, the start and the end are read.
_MOST_CHARACTERS = 2000
_MOST_REFERENCE_CHARACTERS = 6_000_000
# Q is only like the label, so beyond this many texts it does not sharpen the weights further.
_MOST_EVIDENCE = 2500


@dataclass(frozen=True)
class _Vocabulary:
    """The runs that occur in two or more reference texts, and those texts' features."""

    # For each hash, its feature's number, or -1.
    numbers: Array
    rarity: Array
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
        numbers, rarity = self._vocabulary.numbers, self._vocabulary.rarity
        return (_tf_idf(runs, numbers, rarity) for runs in _runs(self._read(rows)))

    def _read(self, rows: Rows) -> list[str]:
        half = _MOST_CHARACTERS // 2
        return [
            text if len(text) <= _MOST_CHARACTERS else f"{text[:half]} {text[-half:]}"
            for text in self._texts.iloc[rows].tolist()
        ]


def _vocabulary(texts: tuple[str, ...]) -> _Vocabulary:
    batches = list(_runs(texts))
    counts = np.bincount(np.concatenate([runs.indices for runs in batches]), None, 1 << _HASH_BITS)
    shared = np.flatnonzero((counts > 1) & (counts < len(texts)))
    numbers = np.full(len(counts), -1, dtype=np.int32)
    numbers[shared] = np.arange(len(shared))
    rarity = 1 + np.log(len(texts) / counts[shared])
    reference = vstack([_tf_idf(runs, numbers, rarity) for runs in batches], format="csr")
    means, squares = reference.mean(axis=0), reference.power(2).mean(axis=0)
    return _Vocabulary(numbers, rarity, reference, np.maximum(squares - means**2, 0))


# The key is the texts themselves, so an edited table cannot meet a stale entry.
_remembered = lru_cache(maxsize=2)(_vocabulary)


def _runs(texts: Sequence[str]) -> Iterator[csr_array]:
    """For each batch of texts, whether each holds each hashed run."""
    return (_runs_of_batch(texts[at : at + _BATCH]) for at in range(0, len(texts), _BATCH))


def _runs_of_batch(texts: Sequence[str]) -> csr_array:
    # Spaces mark the first and last words, and leave room for a run from every character.
    padded = [f" {text.lower()}   " for text in texts]
    points = np.frombuffer(
        "".join([*padded, "   "]).encode("utf-32-le", "surrogatepass"), dtype=np.uint32
    )
    lengths = np.fromiter(map(len, padded), int, len(padded))
    row_keys = np.arange(len(texts) + 1, dtype=np.uint32) << _HASH_BITS
    owners = np.repeat(row_keys[:-1], lengths)
    # A run that starts in the closing spaces would reach into the next text.
    owners[np.cumsum(lengths)[:, None] - np.arange(1, 4)] = row_keys[-1]
    # Pairs hold punctuation, and the words of scripts without spaces; fours hold others' stems.
    pairs = _hashed(points[:-1], points[1:])
    fours = _hashed(pairs[:-2], pairs[2:])
    keys = np.concatenate([owners | (runs >> (32 - _HASH_BITS)) for runs in (pairs[:-2], fours)])
    keys.sort()
    keys = keys[np.concatenate([[True], keys[1:] != keys[:-1]])]
    starts = np.searchsorted(keys, row_keys).astype(np.int32)
    hashes = (keys[: starts[-1]] & ((1 << _HASH_BITS) - 1)).view(np.int32)
    return csr_array((np.ones(len(hashes), bool), hashes, starts), (len(texts), 1 << _HASH_BITS))


def _hashed(first: Array, second: Array) -> Array:
    mixed = first * _MIXER + second
    mixed ^= mixed >> 15
    return mixed * _SCRAMBLER


def _tf_idf(runs: csr_array, numbers: Array, rarity: Array) -> csr_array:
    """Each row has length one, unless it shares no run with the reference texts."""
    found = numbers.take(runs.indices)
    known = np.flatnonzero(found >= 0)
    found, starts = found.take(known), np.searchsorted(known, runs.indptr).astype(np.int32)
    values, counts = rarity.take(found), np.diff(starts)
    lengths = np.sqrt(np.add.reduceat(values**2, starts[:-1][counts > 0]))
    values /= np.repeat(lengths, counts[counts > 0])
    return csr_array((values, found, starts), (runs.shape[0], len(rarity)))
