"""What is read from a Q for the learners."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dippi_llm.arrays import Array, Rows
from dippi_llm.distributions import Distributions
from dippi_llm.distributions.features import centred_logs
from dippi_llm.errors import InputError, option

Features = str | Callable[[Distributions], Any]

# LLMs are overconfident. Flattened by this temperature, a near one-hot Q shows its leaning.
_TEMPERATURE = 4
_MOST_LEADING_CLASSES = 12


@dataclass(frozen=True)
class Reading:
    """Each array but `failed` is (features, rows)."""

    # Q's own guess at the label, trusted most.
    lead: Array
    # Whether the rows of `lead` are versions of one number, to be averaged.
    lead_is_one_number: bool
    # The rest of the distribution, shrunk toward no effect.
    shape: Array
    # Q's uncertainty, which may say how far to trust the lead.
    spread: Array
    failed: Array
    # Whether a row of `lead` that hardly varies, such as a rare class's, should stay small.
    lead_has_one_scale: bool = False


class Reader:
    """Reads one Q a chunk of rows at a time, so that memory stays small."""

    def __init__(
        self, q: Distributions, features: Features, by_class: bool, values: Array | None = None
    ) -> None:
        """`values` is what each of Q's classes stands for, in place of its own number."""
        self._q, self._features, self._by_class, self._values = q, features, by_class, values
        # A user's function may look across rows, so it sees the whole batch once.
        self._chosen = None if features == "auto" else checked_features(q, features)

    def __call__(self, rows: Rows) -> Reading:
        q = self._q[rows]
        nothing = np.empty((0, len(q)))
        if self._chosen is not None:
            chosen = self._chosen[rows].T
            if self._features == "fpca":
                return Reading(chosen, False, chosen, nothing, q.failed, True)
            if self._features not in ("probabilities", "summary") or self._by_class:
                return Reading(chosen, False, nothing, nothing, q.failed)
            if self._features == "summary":
                return _continuous(chosen, q.failed)
            return Reading(q.mean()[None], True, chosen, nothing, q.failed)
        if q.probabilities is None or q.support is None:
            return _continuous(checked_features(q, "summary").T, q.failed)
        p, logs = np.ascontiguousarray(q.probabilities.T), centred_logs(q.probabilities).T
        flattened = _flattened(logs)
        if self._by_class:
            lead = (p + flattened)[1:] if len(p) == 2 else p + flattened
            spread = 1 - np.sum(p * p, axis=0)[None]
            return Reading(lead, False, np.vstack([p, logs]), spread, q.failed, True)
        values = q.support if self._values is None else self._values
        values = values - values.mean()
        mean = values @ p
        sd = np.sqrt(np.maximum(values**2 @ p - mean**2, 0))
        lead = np.vstack([mean, values @ flattened])
        return Reading(lead, True, np.vstack([p, logs, sd]), sd[None], q.failed)


def readers_for(
    q: Distributions, features: Features, for_classes: bool, values: Array | None
) -> list[Reader]:
    """Numbers that stand for classes may or may not be ordered, so they are read both ways.

    `values` is the target at each of Q's classes, if known. The last reader goes by those classes.
    """
    if values is not None and not for_classes and features == "auto":
        tied = Reader(q, features, False, values[:, -1])
        if is_words(q) or _in_line(values[:, -1], q.support):
            return [tied]
        return [Reader(q, features, False), tied]
    ways = [is_words(q)]
    if for_classes and not is_words(q) and features in ("auto", "probabilities"):
        is_short = q.support is not None and len(q.support) <= _MOST_LEADING_CLASSES
        ways += [True] if is_short or values is not None else []
    return [Reader(q, features, by_class) for by_class in ways]


def _in_line(values: Array, support: Any) -> bool:
    """Whether the values are the support in other units."""
    return bool(np.ptp(values) > 0 and abs(np.corrcoef(values, support)[0, 1]) > 0.99)


def tempered(probabilities: Array, temperature: float) -> Array:
    """Probabilities (rows, labels), flatter above a temperature of one and sharper below it."""
    powers = np.exp(centred_logs(probabilities) / temperature)
    return powers / (powers @ np.ones(powers.shape[1]))[:, None]


def _flattened(logs: Array) -> Array:
    """Probabilities (labels, rows) at a higher temperature, from their centred logarithms."""
    flattened = np.exp(np.ascontiguousarray(logs) / _TEMPERATURE)
    return flattened / flattened.sum(axis=0)


def is_words(q: Distributions) -> bool:
    return q.support is not None and q.support.dtype.kind == "U"


def checked_features(q: Distributions, features: Features) -> Array:
    values = q.features(features)
    if not np.isfinite(values[~q.failed]).all():
        raise InputError(
            "Some features of q are infinite or missing on rows that did not fail. Pass "
            f"{option('features')} a function that returns finite numbers, such as a few "
            "quantiles."
        )
    return values


def with_neutral_rows(values: Array, failed: Array) -> Array:
    """`values` with the other rows' average in place of each failed row."""
    if not failed.any():
        return values
    return np.where(failed[:, None], 0 if failed.all() else values[~failed].mean(axis=0), values)


def _continuous(summary: Array, failed: Array) -> Reading:
    # Quantiles move with the mean; measured from it, they show the shape.
    mean, sd, quantiles = summary[:1], summary[1:2], summary[2:]
    return Reading(mean, True, np.vstack([sd, quantiles - mean]), sd, failed)
