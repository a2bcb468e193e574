"""Checking what a coder hands in, before any of it is kept."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.errors import InputError, describe_rows
from dippi_llm.labeling.history import Entry, History, Kind
from dippi_llm.labeling.record import LabelRecord, now
from dippi_llm.labeling.setting import Setting

_NOTHING_KEPT = "Nothing was recorded."


def checked(
    kind: Kind, given: Any, coder: str, note: str, setting: Setting, history: History
) -> list[Entry]:
    """`given` is labels on rows, or for a skip or an undo just the rows."""
    if not isinstance(coder, str) or not isinstance(note, str):
        raise InputError("coder= and note= take text.")
    if kind in ("skip", "undo"):
        names = pd.Index(given if pd.api.types.is_list_like(given) else [given])
        labels = dict.fromkeys(_drawn_rows(names, setting, history))
    else:
        cells = _as_series(given, setting.label).dropna()
        cells = cells.set_axis(_drawn_rows(cells.index, setting, history))
        read = setting.read(cells)
        labels = dict(zip(read.index.tolist(), map(plain, read.tolist()), strict=True))
        _refuse_another_kind(labels, history, setting)
    if kind == "undo" and (none := [r for r in labels if coder not in history.answers.get(r, ())]):
        raise InputError(
            f"The coder {coder!r} has no answer to undo in {describe_rows(setting.index[none])}."
        )
    time, coder, note = now(), _storable(coder), _storable(note)
    return [Entry(row, coder, kind, label, note, time) for row, label in labels.items()]


def plain(label: Any) -> Any:
    """A label as JSON can hold it."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, str) or (isinstance(label, Real) and np.isfinite(float(label))):
        return label
    raise InputError(f"A label is a word or a finite number, not {label!r}. {_NOTHING_KEPT}")


def keep_order(labels: Any, record: LabelRecord) -> None:
    """An ordered Categorical's order is part of the study, and single labels cannot hold it."""
    kind = getattr(labels, "dtype", None)
    if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        record.setting("order", [plain(label) for label in kind.categories])


def _storable(text: str) -> str:
    return text.encode("utf-8", "replace").decode()


def _as_series(given: Any, label: str) -> pd.Series:
    if isinstance(given, pd.DataFrame) and label in given:
        return given[label]
    if isinstance(given, pd.Series):
        return given
    if isinstance(given, Mapping):
        return pd.Series(given, dtype=None if given else float)
    raise InputError(
        "Labels need their rows. Give a Series whose index is what draw() returned, as in "
        f"pandas.Series(labels, index=rows), not a {type(given).__name__}."
    )


def _drawn_rows(names: pd.Index, setting: Setting, history: History) -> list[int]:
    if not names.is_unique:
        raise InputError(
            f"There are several answers for {describe_rows(names[names.duplicated()].unique())}. "
            f"Record each coder's in a call of their own, with coder=. {_NOTHING_KEPT}"
        )
    rows = setting.rows_named(names).tolist()
    if undrawn := [place for place, row in enumerate(rows) if row not in history.round_of]:
        raise InputError(
            f"No round drew {describe_rows(names[undrawn])}, and labels that were not drawn would "
            f"bias the estimates. Keep to the rows from draw(), under the data's own index. "
            + _NOTHING_KEPT
        )
    return rows


def _refuse_another_kind(labels: Mapping[int, Any], history: History, setting: Setting) -> None:
    """A word among numbers is a slip, and would turn every number into a class."""
    others = (entry for row, entry in history.labels.items() if row not in labels)
    if (earlier := next(others, None)) is None or isinstance(earlier.label, str):
        return
    if odd := [row for row, label in labels.items() if isinstance(label, str)]:
        raise InputError(
            f"The labels so far are numbers, and {labels[odd[0]]!r} in "
            f"{describe_rows(setting.index[odd[:1]])} is not. Correct it. {_NOTHING_KEPT}"
        )
