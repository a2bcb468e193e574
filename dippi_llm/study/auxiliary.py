"""What the learner may read besides Q and the formula's covariates: other columns, and the text.

The correction is valid because a prediction is made the same way for every row. A coder's note
makes labeled rows easier to predict than the rest, so their errors no longer speak for the rest.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api import types
from scipy.special import bdtrc

from dippi_llm.arrays import Array
from dippi_llm.cells.spelling import match_classes
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, option
from dippi_llm.study.design import Design
from dippi_llm.study.features import (
    ColumnFeatures,
    SparseFeatures,
    TextFeatures,
    has_many_levels,
    reference_rows,
)
from dippi_llm.study.spec import Spec
from dippi_llm.study.table import Table, is_categorical

# Of a column's categories, the commonest.
_COMPARED = 5
_ISO_DATE = r"\d{4}-\d\d-\d\d([T ]\d\d:.*)?"


@dataclass(frozen=True)
class Auxiliary:
    """`named` holds the auxiliary columns that the user gave, and `offered` the design's."""

    named: Mapping[str, pd.Series] = field(default_factory=dict)
    offered: Mapping[str, pd.Series] = field(default_factory=dict)
    text: pd.Series | None = None

    def __bool__(self) -> bool:
        return bool(self.sources)

    @cached_property
    def sources(self) -> dict[str, SparseFeatures]:
        """Those of "columns", "groups" and "text" that vary, prepared when first needed."""
        sources: dict[str, SparseFeatures] = {}
        columns = {**self.offered, **self.named}.values()
        for name, wanted in (("columns", False), ("groups", True)):
            if chosen := [values for values in columns if has_many_levels(values) == wanted]:
                sources[name] = ColumnFeatures(chosen)
        if self.text is not None:
            sources["text"] = TextFeatures(self.text)
        return {name: one for name, one in sources.items() if one.variances.sum() > 1e-9}

    def measures(self, rows: Array) -> dict[str, Array]:
        """What labeled rows should share with the rest. Ranks keep outliers from false alarms."""
        columns = {repr(name): values.iloc[rows] for name, values in self.named.items()}
        if self.text is not None:
            # In words, so that a running number with one digit fewer is no difference.
            words = self.text.iloc[rows].str.count(" ")
            columns["the length of their texts"] = words.astype(float)
        measures = {}
        for name, values in columns.items():
            if is_categorical(values):
                codes = values.cat.codes.to_numpy() + 1
                measures[name] = 1.0 * (
                    codes[:, None] == np.argsort(-np.bincount(codes))[:_COMPARED]
                )
            else:
                measures[name] = values.rank(pct=True).fillna(0.5).to_numpy()[:, None]
        return measures

    def checked(self, design: Design) -> "Auxiliary":
        """Without what depends on which rows were labeled. If the user named it, it is refused."""
        for name, values in self.named.items():
            refuse_if_filled_by_coders(name, option("auxiliary"), values, design)
        if self.text is not None:
            refuse_if_filled_by_coders(str(self.text.name), option("text"), self.text, design)
        offered = {
            n: one for n, one in self.offered.items() if is_independent_of_labeling(one, design)
        }
        # The same object keeps its features from one round of labels to the next.
        return (
            self if len(offered) == len(self.offered) else Auxiliary(self.named, offered, self.text)
        )

    def take(self, rows: Array) -> "Auxiliary":
        named, offered = (
            {name: values.iloc[rows] for name, values in columns.items()}
            for columns in (self.named, self.offered)
        )
        return Auxiliary(named, offered, None if self.text is None else self.text.iloc[rows])


def read_auxiliary(spec: Spec, table: Table) -> Auxiliary:
    """The design's columns and the known parts of the outcome are offered to the learner too."""
    known = [spec.weights, spec.strata, spec.label_strata, *spec.formula.outcome_variables]
    offered = [name for name in known if name is not None and name not in (spec.annotated or ())]
    return Auxiliary(
        {name: _column(table, name, option("auxiliary")) for name in spec.auxiliary},
        {name: _column(table, name, "the design") for name in offered},
        None if spec.text is None else _texts(table, spec.text),
    )


def _column(table: Table, name: str, role: str) -> pd.Series:
    """A categorical, or floats with NaN for gaps. Dates count as numbers."""
    values = table.raw(name, role)
    if not is_categorical(values):
        if values.dtype.kind == "m":
            return values.dt.total_seconds()
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.to_timestamp()
        elif values.dtype.kind not in "Mfiub":
            values = _parsed(table, name, role)
    if values.dtype.kind == "M":
        return (values - values.min()).dt.total_seconds()
    if is_categorical(values):
        return values
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    return pd.Series(np.where(np.isfinite(numbers), numbers, np.nan))


def _parsed(table: Table, name: str, role: str) -> pd.Series:
    """Words are categories, unless all are dates such as 2023-07-01, as a CSV file holds them."""
    try:
        values = table.column(name, role)
    except TypeError as error:
        raise InputError(
            f"{role} needs numbers, dates or categories, and {name!r} holds other things, such as "
            "lists. Give each number a column of its own, or convert it with .astype(str)."
        ) from error
    if not is_categorical(values):
        return values
    words = values.cat.categories.astype(str)
    if len(words) and words[:1].str.fullmatch(_ISO_DATE).all():
        dates = pd.to_datetime(words, format="ISO8601", errors="coerce", utc=True)
        if not dates.hasnans:
            return pd.Series(dates.take(values.cat.codes, allow_fill=True, fill_value=pd.NaT))
    return values


def _texts(table: Table, name: str) -> pd.Series:
    """Strings, with "" for a gap."""
    values = table.raw(name, option("text"))
    if values.dtype.kind in "fiubMm" and values.notna().any():
        raise InputError(
            f"{option('text')} names the column that holds the texts, but {name!r} holds numbers "
            f"or dates. To learn from those, use {option('auxiliary', name)}."
        )
    if isinstance(values.dtype, pd.StringDtype):
        return values.fillna("") if values.hasnans else values
    cells = values.astype(object).where(values.notna(), "")
    return cells if types.infer_dtype(cells) == "string" else cells.map(str)


# A trait gives itself away if it is this much rarer among unlabeled rows, and not by chance.
_RARER = 4
_BY_CHANCE = 1e-5
_SAMPLE = 1000
# In standard errors.
_SUSPECT = 3
# No other rater matches every label, this many of them off the commonest value.
_TOO_MANY_TO_MATCH = 100
_WHY = (
    "The learner would predict labeled rows better than the rest, and the intervals would be "
    "wrong. Use only columns that were filled in the same way for every row, before labeling"
)


def refuse_if_filled_by_coders(name: str, role: str, values: pd.Series, design: Design) -> None:
    """Looks for values, or gaps, that labeled rows have and hardly any others."""
    for trait, marked in _traits(values, design):
        if _follows_labeling(marked, design):
            raise InputError(
                f"{role} cannot use {name!r}: it is {trait} mostly where people labeled "
                f"({_counts(marked, design)}), as with a coder's note or a second coder's label. "
                f"{_WHY}, and remove this one. If rows were chosen for labeling by it, give "
                f"their chances as {option('label_probability')}."
            )


def is_independent_of_labeling(values: pd.Series, design: Design) -> bool:
    """A stricter test, for a column that nobody asked for and that costs little to leave out.

    A weight of one over the number of raters, for one, is known only because a row was labeled.
    """
    if any(_follows_labeling(marked, design) for _, marked in _traits(values, design)):
        return False
    if is_categorical(values) or not design.unlabeled.any():
        return True
    numbers, rows = values.to_numpy(), reference_rows(design.size)
    ordered = np.sort(numbers[rows])

    def ranks(of: Array) -> Array:
        return np.searchsorted(ordered, numbers[of]) + np.searchsorted(
            ordered, numbers[of], "right"
        )

    usual = np.average(ranks(rows), weights=design.row_weights[rows])
    parts = np.bincount(
        design.labeled_units, design.label_weights * (ranks(design.labeled) - usual)
    )
    return bool(parts.sum() ** 2 <= _SUSPECT**2 * np.sum(parts**2))


def refuse_copies_of_labels(
    columns: Mapping[str, pd.Series], labels: pd.Series, qs: Sequence[Distributions], design: Design
) -> None:
    """Looks for a column that holds the human label where there is one, and a guess elsewhere."""
    if not columns or not design.unlabeled.any():
        return
    known = labels.to_numpy()
    for name, values in columns.items():
        if not (np.asarray(values.array[design.labeled]) == known).all():
            continue
        is_copy = len(known) - labels.value_counts().max() >= _TOO_MANY_TO_MATCH
        if is_copy or any(_follows_labeling(_differs(values, q), design) for q in qs):
            raise InputError(
                f"{option('auxiliary')} cannot use {name!r}: it equals the human label on all "
                f"{len(known):,} labeled rows, as if those had been copied into it. {_WHY}, and "
                "remove this one."
            )


def _traits(values: pd.Series, design: Design) -> Iterator[tuple[str, Array]]:
    """Descriptions and masks of the rows that labeling may have left its mark on."""
    unlabeled = np.flatnonzero(design.unlabeled)
    if not len(unlabeled):
        return
    sample = unlabeled[:: len(unlabeled) // _SAMPLE + 1]
    if is_categorical(values) or values.dtype.kind == "f":
        cells = values.array.codes if is_categorical(values) else values.to_numpy()
        filled = cells >= 0 if is_categorical(values) else ~np.isnan(cells)
        distinct, counts = np.unique(cells[sample], return_counts=True)
    else:
        cells, filled = values, (values != "").to_numpy(dtype=bool)
        tally = values.iloc[sample].value_counts(sort=False)
        distinct, counts = tally.index, tally.to_numpy()
    if not filled.all():
        yield from (("filled in", filled), ("empty", ~filled))
    if counts.max() > len(sample) / 2:
        usual = np.asarray(cells == distinct[counts.argmax()], dtype=bool)
        yield "off its usual value", filled & ~usual
    if values.dtype.kind == "f":
        yield "high", cells > np.fmax.reduce(cells[unlabeled])
        yield "low", cells < np.fmin.reduce(cells[unlabeled])


def _differs(values: pd.Series, q: Distributions) -> Array:
    """Where the column is not Q's likeliest class."""
    if q.support is None or q.probabilities is None:
        return np.asarray(values.to_numpy() != q.mode())
    codes, distinct = pd.factorize(values)
    places = np.array([*match_classes(distinct.tolist(), q.support.tolist()), None])
    return np.asarray(places[codes] != q.probabilities.argmax(axis=1))


def _follows_labeling(marked: Array, design: Design) -> bool:
    on_labeled = marked[design.labeled]
    found, total = int(np.count_nonzero(on_labeled)), int(np.count_nonzero(marked))
    elsewhere = (total - found) / (design.size - len(on_labeled))
    if not found or found / len(on_labeled) < _RARER * elsewhere:
        return False
    # Unequal chances may explain it, and whole clusters may have been drawn at once.
    probability = float(np.mean(design.inclusion_probabilities[marked]))
    if found < min(_RARER * probability, (1 + probability) / 2) * total:
        return False
    if design.clusters is not None:
        units = len(np.unique(design.labeled_units[on_labeled]))
        found, total = units, round(total * units / found)
    return bool(bdtrc(found - 1, total, min(probability, 1)) < _BY_CHANCE)


def _counts(marked: Array, design: Design) -> str:
    labels, found = len(design.labeled), np.count_nonzero(marked[design.labeled])
    return (
        f"{found:,} of the {labels:,} labeled rows, and {np.count_nonzero(marked) - found:,} of "
        f"the {design.size - labels:,} others"
    )
