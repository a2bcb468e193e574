"""Checking what a coder hands in, before any of it is kept."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.spelling import match_classes
from dippi_llm.errors import InputError, describe_rows, listing, option, suggestion, warn
from dippi_llm.labeling.record import Entry, History, Kind, LabelRecord, now
from dippi_llm.labeling.setting import Setting
from dippi_llm.labeling.variables import Variable

_NOTHING_KEPT = "Nothing was recorded."


def add(
    kind: Kind, given: Any, coder: str, note: str, setting: Setting, record: LabelRecord
) -> None:
    """`given` is labels on rows, or for a skip or an undo just the rows. All are kept, or none."""
    if not isinstance(coder, str) or not isinstance(note, str):
        raise InputError(f"{option('coder')} and note= take text.")
    coder, note = (text.encode("utf-8", "replace").decode() for text in (coder, note))
    with record.transaction():
        history = record.history()
        if kind in ("label", "settle"):
            cells = _as_frame(given, setting.names).dropna(how="all")
            _keep_orders(cells, record)
            cells = cells.set_axis(_drawn_rows(cells.index, setting, history))
            read = {name: one.read(cells[name]) for name, one in setting.variables.items()}
            labels = _storable(pd.DataFrame(read), setting)
            if len(setting.names) == 1:
                _check_for_slips(labels, setting.variables[setting.names[0]], history, setting)
        else:
            names = pd.Index(given if pd.api.types.is_list_like(given) else [given])
            labels = dict.fromkeys(_drawn_rows(names, setting, history))
        none = [row for row in labels if coder not in history.answers.get(row, ())]
        if kind == "undo" and none:
            rows = describe_rows(setting.index[none])
            raise InputError(f"The coder {coder!r} has no answer to undo in {rows}.")
        if kind == "label":
            _mention_idle_corrections(labels, coder, history, setting)
        time = now()
        record.add_entries(Entry(row, coder, kind, one, note, time) for row, one in labels.items())


def add_earlier(labels: pd.DataFrame, coder: str, setting: Setting, record: LabelRecord) -> None:
    """Labels by row that have been read already."""
    _keep_orders(labels, record)
    time, by_row = now(), _storable(labels, setting)
    record.add_entries(Entry(row, coder, "label", one, "", time) for row, one in by_row.items())


def orders_in(record: LabelRecord, setting: Setting) -> dict[str, list[Any] | None]:
    return {name: record.setting(f"order of {name}") for name in setting.names}


def _keep_orders(labels: pd.DataFrame, record: LabelRecord) -> None:
    """An ordered Categorical's order is part of the study, and single labels cannot hold it."""
    for name, kind in labels.dtypes.items():
        if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
            record.setting(f"order of {name}", [_plain(label) for label in kind.categories])


def _storable(labels: pd.DataFrame, setting: Setting) -> dict[int, Any]:
    """For each labeled row its label, or with several variables a mapping of them."""
    present = labels.notna().to_numpy()
    if (partly := present.any(axis=1) & ~present.all(axis=1)).any():
        raise InputError(
            f"A row needs a label for each of {listing(setting.names)}, and some are missing in "
            f"{describe_rows(setting.index[labels.index[partly]])}. {_NOTHING_KEPT}"
        )
    labels = labels[present.all(axis=1)]
    columns = [map(_plain, labels[name].tolist()) for name in setting.names]
    return {
        row: values[0] if len(values) == 1 else dict(zip(setting.names, values, strict=True))
        for row, *values in zip(labels.index.tolist(), *columns, strict=True)
    }


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, str) or (isinstance(label, Real) and np.isfinite(float(label))):
        return label
    raise InputError(f"A label is a word or a finite number, not {label!r}. {_NOTHING_KEPT}")


def _as_frame(given: Any, names: list[str]) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame) and set(names) <= set(given.columns):
        return given[names]
    if len(names) > 1:
        raise InputError(f"Give a DataFrame on the drawn rows, with the columns {listing(names)}.")
    if isinstance(given, Mapping):
        given = pd.Series(given, dtype=None if given else float)
    if isinstance(given, pd.Series):
        return given.to_frame(names[0])
    raise InputError(
        "Labels need their rows. Give a Series whose index is what draw() returned, as in "
        f"pandas.Series(labels, index=rows), not a {type(given).__name__}."
    )


def _drawn_rows(names: pd.Index, setting: Setting, history: History) -> list[int]:
    if not names.is_unique:
        raise InputError(
            f"There are several answers for {describe_rows(names[names.duplicated()].unique())}. "
            f"Record each coder's in a call of their own, with {option('coder')}. {_NOTHING_KEPT}"
        )
    rows = setting.rows_named(names).tolist()
    if undrawn := [place for place, row in enumerate(rows) if row not in history.round_of]:
        raise InputError(
            f"No round drew {describe_rows(names[undrawn])}, and labels that were not drawn would "
            "bias the estimates. Keep to the rows from draw(), under the data's own index. "
            + _NOTHING_KEPT
        )
    return rows


def _mention_idle_corrections(
    labels: Mapping[int, Any], coder: str, history: History, setting: Setting
) -> None:
    """A coder with a name may be giving a second opinion. Anyone else means to change the label."""
    standing = {row: history.labels[row] for row in labels if row in history.labels}
    rows = [
        row
        for row, entry in standing.items()
        if entry.label != labels[row] and (entry.kind == "settle" or (entry.coder and not coder))
    ]
    if rows:
        warn(
            f"In {describe_rows(setting.index[rows])}, another coder's label or a settled one "
            "still counts, and this one is kept beside it. To change what counts, use settle()."
        )


def _check_for_slips(
    labels: Mapping[int, Any], variable: Variable, history: History, setting: Setting
) -> None:
    words = {row: label for row, label in labels.items() if isinstance(label, str)}
    if not words or variable.takes_several_codes:
        return
    earlier = [entry.label for row, entry in history.labels.items() if row not in labels]
    if earlier and not isinstance(earlier[0], str):
        # One word would turn every number into a class.
        row = next(iter(words))
        raise InputError(
            f"The labels so far are numbers, and {words[row]!r} in "
            f"{describe_rows(setting.index[[row]])} is not. Correct it. {_NOTHING_KEPT}"
        )
    new = sorted(set(words.values()) - set(earlier) - set(variable.classes))
    if new and set(variable.classes) & {*earlier, *words.values()}:
        for word, place in zip(new, match_classes(new, variable.classes), strict=True):
            if place is None:
                rows = setting.index[[row for row, label in words.items() if label == word]]
                warn(
                    f"{word!r} in {describe_rows(rows)} is none of the LLM's classes, and counts "
                    f"as a new one. If it is a slip, record it again. "
                    + suggestion(word, variable.classes)
                )
