"""Checking the labels that a coder hands in, or that came with the table, before any is kept."""

import os
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.column import find
from dippi_llm.cells.conventions import MARK, OUR_PREFIX, PROBABILITY, SKIPPED
from dippi_llm.cells.spelling import match_classes
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, describe_rows, listing, option, suggestion, warn
from dippi_llm.labeling.frame import SamplingFrame
from dippi_llm.labeling.history import Entry, History, Kind, Round, now
from dippi_llm.labeling.identity import identity_of, refuse_another_study
from dippi_llm.labeling.record import LabelRecord
from dippi_llm.study.columns import joined_labels
from dippi_llm.study.design import skips_in
from dippi_llm.study.prepare import PreparedStudy
from dippi_llm.study.variables import Variable
from dippi_llm.tables import check_texts

_NOTHING_KEPT = "Nothing was recorded."
# The coder of the labels that came with the table.
EARLIER = "(earlier)"


def open_record(
    path: str | os.PathLike[str] | None, frame: SamplingFrame, qs: Mapping[str, Distributions]
) -> LabelRecord:
    """Begin a record, or make sure that an existing one is this study's. `qs` cover the table."""
    study = frame.study
    given = study.labels_given()[~frame.withheld].dropna(how="all")
    record = LabelRecord(path, len(study))
    with record.transaction():
        if path is not None:
            identity = identity_of_study(study, qs)
            if record.setting("identity") is None and record.history().rounds:
                raise record.damaged("it no longer says which table it is for")
            record.setting("identity", identity)
            with record.reading():
                if not record.identity()["q"]:
                    # A record that began with the LLM's examples gets its Q later.
                    record.setting("q", identity["q"] or None)
                refuse_another_study(path, record.identity(), identity)
        history = record.history()
        if history.rounds:
            if unknown := sorted(set(given.index) - {*history.answers, *history.settled}):
                raise InputError(
                    f"The table has labels that the record lacks, in "
                    f"{describe_rows(study.index[unknown])}. Blank {listing(study.annotated)}, "
                    "and give the labels of drawn rows to record()."
                )
        elif len(given):
            skipped = np.setdiff1d(np.flatnonzero(skips_in(study.table)), given.index)
            rows, time = np.union1d(given.index, skipped), now()
            done = np.bincount(rows, minlength=len(study)) > 0
            probability = frame.earlier_probability(done, study.spec.label_probability, {})
            record.add_round(1, Round.of(rows, np.zeros(len(rows), bool), probability))
            _keep_orders(given, record)
            by_row = _storable(given, study).items()
            record.add_entries(Entry(row, EARLIER, "label", one, "", time) for row, one in by_row)
            reasons = study.table.column(SKIPPED).iloc[skipped].items() if len(skipped) else ()
            record.add_entries(
                Entry(row, EARLIER, "skip", None, str(why), time) for row, why in reasons
            )
    return record


def identity_of_study(
    study: PreparedStudy, qs: Mapping[str, Distributions], rows: int | None = None
) -> dict[str, Any]:
    """Of the table, or of its first `rows`."""
    inside = np.bincount(study.positions, minlength=len(study.data)) > 0
    return identity_of(lasting_columns(study).iloc[:rows], study.annotated, inside[:rows], qs)


def lasting_columns(study: PreparedStudy) -> pd.DataFrame:
    """The user's table without the columns that change as labeling goes on."""
    data, parts = study.data, (part for join in study.joins for part in join.parts)
    labels = (find(data.columns, name) for name in [*study.annotated, *parts])
    changing = (*labels, PROBABILITY, MARK, "selected")
    return data.loc[:, [n not in changing and not str(n).startswith(OUR_PREFIX) for n in data]]


def by_coder(study: PreparedStudy, labels: Any, coder: str) -> dict[str, Any]:
    """What `record` was given, as each coder's labels. Coders' columns bear their names."""
    join = next(iter(study.joins), None)
    if join is None or not isinstance(labels, pd.DataFrame) or join.name in labels:
        return {coder: labels}
    own = {part: name for part in join.parts if (name := find(labels.columns, part)) is not None}
    if len(own) < (len(join.parts) if join.kind == "codes" else 1):
        raise InputError(
            f"Give a DataFrame on the drawn rows, with the columns {listing(join.parts)}."
        )
    if join.kind == "codes":
        return {coder: joined_labels(join, labels, study.variables[join.name]).astype(object)}
    return {part: labels[name] for part, name in own.items()}


def add(
    kind: Kind, given: Any, coder: str, note: str, study: PreparedStudy, record: LabelRecord
) -> None:
    """`given` is labels on rows, or for a skip or an undo just the rows. All are kept, or none."""
    if not isinstance(coder, str) or not isinstance(note, str):
        raise InputError(f"{option('coder')} and note= take text.")
    coder, note = (text.encode("utf-8", "replace").decode() for text in (coder, note))
    with record.transaction():
        history = record.history()
        if kind in ("label", "settle"):
            cells = _as_frame(given, study.annotated).dropna(how="all")
            _keep_orders(cells, record)
            cells = cells.set_axis(_drawn_rows(cells.index, study, history))
            if isinstance(given, pd.DataFrame):
                _check_texts_beside(given, study)
            read = {name: one.read_batch(cells[name]) for name, one in study.variables.items()}
            labels = _storable(pd.DataFrame(read), study)
            if len(study.annotated) == 1:
                _check_for_slips(labels, study.variables[study.annotated[0]], history, study)
        else:
            names = pd.Index(given if pd.api.types.is_list_like(given) else [given])
            labels = dict.fromkeys(_drawn_rows(names, study, history))
        none = [row for row in labels if coder not in history.answers.get(row, ())]
        if kind == "undo" and none:
            rows = describe_rows(study.index[none])
            raise InputError(f"The coder {coder!r} has no answer to undo in {rows}.")
        if kind == "label":
            _mention_idle_corrections(labels, coder, history, study)
        time = now()
        record.add_entries(Entry(row, coder, kind, one, note, time) for row, one in labels.items())


def orders_in(record: LabelRecord, study: PreparedStudy) -> dict[str, list[Any] | None]:
    return {name: record.setting(f"order of {name}") for name in study.annotated}


def _check_texts_beside(given: pd.DataFrame, study: PreparedStudy) -> None:
    rows, columns = study.rows_named(given.index), lasting_columns(study)
    for name in columns.columns.intersection(given.columns):
        places = study.positions[rows[rows >= 0]]
        check_texts(given[name][rows >= 0], columns[name], places, "index", is_sure=False)


def _keep_orders(labels: pd.DataFrame, record: LabelRecord) -> None:
    """An ordered Categorical's order is part of the study, and single labels cannot hold it."""
    for name, kind in labels.dtypes.items():
        if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
            record.setting(f"order of {name}", [_plain(label) for label in kind.categories])


def _storable(labels: pd.DataFrame, study: PreparedStudy) -> dict[int, Any]:
    """For each labeled row its label, or with several variables a mapping of them."""
    present = labels.notna().to_numpy()
    if (partly := present.any(axis=1) & ~present.all(axis=1)).any():
        raise InputError(
            f"A row needs a label for each of {listing(study.annotated)}, and some are missing in "
            f"{describe_rows(study.index[labels.index[partly]])}. {_NOTHING_KEPT}"
        )
    labels = labels[present.all(axis=1)]
    columns = [map(_plain, labels[name].tolist()) for name in study.annotated]
    return {
        row: values[0] if len(values) == 1 else dict(zip(study.annotated, values, strict=True))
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


def _drawn_rows(names: pd.Index, study: PreparedStudy, history: History) -> list[int]:
    if not names.is_unique:
        raise InputError(
            f"There are several answers for {describe_rows(names[names.duplicated()].unique())}. "
            f"Record each coder's in a call of their own, with {option('coder')}. {_NOTHING_KEPT}"
        )
    rows = study.rows_named(names).tolist()
    if undrawn := [place for place, row in enumerate(rows) if row not in history.round_of]:
        raise InputError(
            f"No round drew {describe_rows(names[undrawn])}, and labels that were not drawn would "
            "bias the estimates. Keep to the rows from draw(), under the data's own index. "
            + _NOTHING_KEPT
        )
    return rows


def _mention_idle_corrections(
    labels: Mapping[int, Any], coder: str, history: History, study: PreparedStudy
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
            f"In {describe_rows(study.index[rows])}, another coder's label or a settled one "
            "still counts, and this one is kept beside it. To change what counts, use settle()."
        )


def _check_for_slips(
    labels: Mapping[int, Any], variable: Variable, history: History, study: PreparedStudy
) -> None:
    words = {row: label for row, label in labels.items() if isinstance(label, str)}
    if not words or variable.codes or variable.codebook:
        return
    earlier = [entry.label for row, entry in history.labels.items() if row not in labels]
    if earlier and not isinstance(earlier[0], str):
        # One word would turn every number into a class.
        row = next(iter(words))
        raise InputError(
            f"The labels so far are numbers, and {words[row]!r} in "
            f"{describe_rows(study.index[[row]])} is not. Correct it. {_NOTHING_KEPT}"
        )
    new = sorted(set(words.values()) - set(earlier) - set(variable.words))
    if new and set(variable.words) & {*earlier, *words.values()}:
        for word, place in zip(new, match_classes(new, variable.words), strict=True):
            if place is None:
                rows = study.index[[row for row, label in words.items() if label == word]]
                warn(
                    f"{word!r} in {describe_rows(rows)} is none of the LLM's classes, and counts "
                    f"as a new one. If it is a slip, record it again. "
                    + suggestion(word, variable.words)
                )
