"""The arrays in which a batch holds its distributions, and what is known about each row.

A failed row is all NaN in every form, and so are its summaries.
"""

from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dippi_llm.errors import InputError, listing, warn

Array = NDArray[Any]

# A cumulative sum such as 0.1 + 0.2 + 0.2 must count as reaching one half.
_ROUNDING = 1e-12
# In the provenance: each row whose stated verdict is not its likeliest class, and that verdict's
# place in the support.
UNSURE_VERDICTS = "unsure_verdicts"


@dataclass(frozen=True)
class Probabilities:
    """A probability for each label in `support`."""

    probabilities: Array
    support: Array

    def __len__(self) -> int:
        return len(self.probabilities)

    @property
    def is_numeric(self) -> bool:
        return self.support.dtype.kind in "iuf"

    def take(self, rows: Array | slice) -> "Probabilities":
        return Probabilities(self.probabilities[rows], self.support)

    def failed(self) -> Array:
        return np.isnan(self.probabilities[:, 0])

    def mean(self) -> Array:
        return self.probabilities @ self._values("mean")

    def sd(self) -> Array:
        deviations = self._values("standard deviation") - self.mean()[:, None]
        return np.sqrt(np.einsum("ij,ij,ij->i", self.probabilities, deviations, deviations))

    def mode(self) -> Array:
        likeliest = self.support[self.probabilities.argmax(axis=1)]
        if self.is_numeric:
            return np.where(self.failed(), np.nan, likeliest)
        words = likeliest.astype(object)
        words[self.failed()] = np.nan
        return words

    def quantile(self, levels: Array) -> Array:
        values = self._values("quantiles")
        order = np.argsort(values)
        cumulative = np.cumsum(self.probabilities[:, order], axis=1)[:, :-1]
        thresholds = np.maximum(levels - _ROUNDING, np.finfo(float).tiny)
        ranks = np.column_stack([(cumulative < level).sum(axis=1) for level in thresholds])
        return np.where(self.failed()[:, None], np.nan, values[order][ranks])

    def cdf(self, points: Array) -> Array:
        return np.sum(self.probabilities * (self._values("order") <= points[:, None]), axis=1)

    def entropy(self) -> Array:
        p = self.probabilities
        return 0.0 - np.sum(p * np.log(np.where(p > 0, p, 1.0)), axis=1)

    def _values(self, summary: str) -> Array:
        if not self.is_numeric:
            raise InputError(
                f"These distributions are over words ({listing(self.support)}), which have no "
                f"{summary}. Use the probabilities or the mode, or give each word a number, as in "
                "labels={'bad': 0, 'good': 1}."
            )
        return self.support.astype(float)


@dataclass(frozen=True)
class Draws:
    """Equally likely numbers for each row; NaN marks an invalid draw."""

    draws: Array

    def __len__(self) -> int:
        return len(self.draws)

    def take(self, rows: Array | slice) -> "Draws":
        return Draws(self.draws[rows])

    def failed(self) -> Array:
        return np.asarray(np.isnan(self.draws).all(axis=1))

    def mean(self) -> Array:
        return self._average(self.draws)

    def sd(self) -> Array:
        return np.sqrt(self._average((self.draws - self.mean()[:, None]) ** 2))

    def mode(self) -> Array:
        """The most frequent draw; among equally frequent ones, the nearest to the median."""
        ordered, repeats = self._repeats()
        distance = np.abs(ordered - self.quantile(np.array([0.5])))
        distance[(repeats < repeats.max(axis=1, keepdims=True)) | np.isnan(distance)] = np.inf
        return ordered[np.arange(len(self)), distance.argmin(axis=1)]

    def quantile(self, levels: Array) -> Array:
        # numpy.nanquantile gives the same values, but loops over rows in Python.
        ordered = np.sort(self.draws, axis=1)
        last = np.maximum(np.sum(~np.isnan(ordered), axis=1, keepdims=True) - 1, 0)
        position = last * levels
        below = np.take_along_axis(ordered, np.floor(position).astype(int), axis=1)
        above = np.take_along_axis(ordered, np.ceil(position).astype(int), axis=1)
        return below + (above - below) * (position % 1)

    def cdf(self, points: Array) -> Array:
        return self._average(self.draws <= points[:, None])

    def entropy(self) -> Array:
        ordered, repeats = self._repeats()
        valid = ~np.isnan(ordered)
        surprise = np.log(np.maximum(valid.sum(axis=1, keepdims=True), 1) / repeats)
        return Draws(np.where(valid, surprise, np.nan)).mean()

    def _average(self, values: Array) -> Array:
        valid = ~np.isnan(self.draws)
        counts = valid.sum(axis=1)
        return np.sum(values, axis=1, where=valid) / np.where(counts > 0, counts, np.nan)

    def _repeats(self) -> tuple[Array, Array]:
        """Each row's sorted draws, and how often each occurs in its row."""
        ordered = np.sort(self.draws, axis=1)
        starts_run = np.ones(ordered.shape, dtype=bool)
        starts_run[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
        run = np.cumsum(starts_run.ravel())
        return ordered, np.bincount(run)[run].reshape(ordered.shape)


@dataclass(frozen=True)
class Parametric:
    """A scipy.stats family with a column for each shape, then `loc` and, if it has one, `scale`."""

    family: Any
    parameters: Array

    def __len__(self) -> int:
        return len(self.parameters)

    def take(self, rows: Array | slice) -> "Parametric":
        return Parametric(self.family, self.parameters[rows])

    def failed(self) -> Array:
        return np.isnan(self.parameters[:, 0])

    def mean(self) -> Array:
        return self._call("mean")

    def sd(self) -> Array:
        return self._call("std")

    def mode(self) -> Array:
        """The likeliest of the percentiles 0.5, 1, ..., 99.5: scipy knows no mode."""
        density = "pdf" if hasattr(self.family, "pdf") else "pmf"
        mode, highest = np.full(len(self), np.nan), np.full(len(self), -np.inf)
        # From the median outwards, so that a flat density gives the median.
        for level in sorted(np.arange(1, 200) / 200, key=lambda level: abs(level - 0.5)):
            value = self._call("ppf", level)
            height = self._call(density, value)
            higher = height > highest
            mode[higher], highest[higher] = value[higher], height[higher]
        return mode

    def quantile(self, levels: Array) -> Array:
        return np.column_stack([self._call("ppf", level) for level in levels])

    def cdf(self, points: Array) -> Array:
        return self._call("cdf", points)

    def entropy(self) -> Array:
        return self._call("entropy")

    def _call(self, method: str, *arguments: Any) -> Array:
        values = np.full(len(self), np.nan)
        valid = ~self.failed()
        if valid.any():
            given = [a[valid] if np.ndim(a) else a for a in arguments]
            values[valid] = getattr(self.family, method)(*given, *self.parameters[valid].T)
        return values


Form = Probabilities | Draws | Parametric


@dataclass(frozen=True)
class Contents:
    """All that a `Distributions` holds: its arrays, and what is known about each row."""

    form: Form
    label_mass: Array
    in_prompt: Array
    # None when the rows came without an index, and so are matched to a table by position.
    index: pd.Index | None = None
    failure_reasons: dict[int, str] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    # If they were kept: for each row, a record of each reply.
    replies: list[list[dict[str, Any]]] | None = None
    # The rows that were set aside, without regard to their labels, for Q to be made from.
    known: Array | None = None

    def __post_init__(self) -> None:
        for value in (*vars(self.form).values(), self.label_mass, self.in_prompt, self.known):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @classmethod
    def of(cls, form: Form, index: pd.Index | None, label_mass: Array | None = None) -> "Contents":
        if label_mass is None:
            label_mass = np.where(form.failed(), np.nan, 1.0)
        return cls(form, label_mass, np.zeros(len(form), dtype=bool), index)

    def blanked(self, rows: Array) -> "Contents":
        """With the rows in a mask failed."""
        name = _array_name(self.form)
        values: dict[str, Any] = {name: np.where(rows[:, None], np.nan, vars(self.form)[name])}
        return replace(
            self,
            form=replace(self.form, **values),
            label_mass=np.where(rows, np.nan, self.label_mass),
            in_prompt=self.in_prompt & ~rows,
            known=None if self.known is None else self.known & ~rows,
        )

    def take(self, rows: Array | slice) -> "Contents":
        form = self.form.take(rows)
        sources = np.arange(*rows.indices(len(self.form))) if isinstance(rows, slice) else rows
        if sources.dtype == bool:
            sources = np.flatnonzero(sources)
        reasons, provenance = {}, dict(self.provenance)
        if "long_rows" in provenance:
            is_long = np.isin(sources, provenance["long_rows"])
            provenance["long_rows"] = np.flatnonzero(is_long).tolist()
        if verdicts := dict(provenance.get(UNSURE_VERDICTS, ())):
            unsure = np.flatnonzero(np.isin(sources, [*verdicts])).tolist()
            provenance[UNSURE_VERDICTS] = [[row, verdicts[sources[row]]] for row in unsure]
        share = len(form) / (len(self.form) or 1)
        for key in {"usage", "model_versions"} & provenance.keys():
            provenance[key] = {
                name: round(amount * share) if isinstance(amount, int) else amount * share
                for name, amount in provenance[key].items()
            }
        if self.failure_reasons:
            reasons = {
                int(row): self.failure_reasons[sources[row]]
                for row in np.flatnonzero(form.failed())
                if sources[row] in self.failure_reasons
            }
        return replace(
            self,
            form=form,
            label_mass=self.label_mass[rows],
            in_prompt=self.in_prompt[rows],
            known=None if self.known is None else self.known[rows],
            index=None if self.index is None else self.index[rows],
            failure_reasons=reasons,
            provenance=provenance,
            replies=self.replies and [self.replies[row] for row in sources],
        )


def concatenated(parts: list[Contents]) -> Contents:
    first, kinds = parts[0], {_kind(part.form) for part in parts}
    if len(kinds) > 1:
        raise InputError(
            f"These Qs are over different answers ({listing(sorted(kinds))}). Ask with the same "
            "labels, in the same order, and the same number of samples."
        )
    name = _array_name(first.form)
    values: dict[str, Any] = {name: np.concatenate([getattr(part.form, name) for part in parts])}
    placed = list(zip(accumulate((len(p.form) for p in parts), initial=0), parts, strict=False))
    known = [part.provenance for part in parts]
    provenance = dict(first.provenance)
    for key in {"usage", "model_versions"} & provenance.keys():
        names = dict.fromkeys(name for one in known for name in one.get(key, ()))
        provenance[key] = {n: sum(one.get(key, {}).get(n, 0) for one in known) for n in names}
    if long := [at + row for at, part in placed for row in part.provenance.get("long_rows", ())]:
        provenance["long_rows"] = long
    unsure = [(at, one) for at, part in placed for one in part.provenance.get(UNSURE_VERDICTS, ())]
    if unsure:
        provenance[UNSURE_VERDICTS] = [[at + row, place] for at, (row, place) in unsure]
    if any(one.get(k) != known[0].get(k) for one in known for k in ("model", "prompt", "method")):
        provenance["parts"] = known
        warn(
            "These Qs come from different prompts, models or methods. If labeled rows are more "
            "common in one of them, the interval is not valid. Ask about all rows in one way."
        )
    index, *others = (pd.RangeIndex(len(p.form)) if p.index is None else p.index for p in parts)
    return Contents(
        replace(first.form, **values),
        np.concatenate([part.label_mass for part in parts]),
        np.concatenate([part.in_prompt for part in parts]),
        None if all(part.index is None for part in parts) else index.append(others),
        {at + row: why for at, part in placed for row, why in part.failure_reasons.items()},
        provenance,
        [row for part in parts for row in part.replies or [[]] * len(part.form)]
        if any(part.replies for part in parts)
        else None,
        np.concatenate([np.zeros(len(p.form), bool) if p.known is None else p.known for p in parts])
        if any(part.known is not None for part in parts)
        else None,
    )


def _array_name(form: Form) -> str:
    return "parameters" if isinstance(form, Parametric) else type(form).__name__.lower()


def _kind(form: Form) -> str:
    if isinstance(form, Probabilities):
        return str(form.support.tolist())
    return f"{form.draws.shape[1]} draws" if isinstance(form, Draws) else form.family.name
