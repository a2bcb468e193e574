"""A round as a small spreadsheet, for coders who prefer one, and its way back into the record."""

import hashlib
import json
import re
from collections.abc import Iterable

import pandas as pd

from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.lookup import column_of, find, own_name
from dippi_llm.cells.our_columns import OUR_PREFIX
from dippi_llm.errors import InputError, describe_rows
from dippi_llm.labeling.rounds import Labeling, history_of, record_behind, setting_of

SKIP, NOTE, DRAWN = "skip_reason", "coder_note", OUR_PREFIX + "drawn"
_ID = re.compile(r"d(\d+)-([0-9a-f]{8})")


def next_sheet(
    labeling: Labeling, budget: int, coder: str, left_blank: pd.Index, shown: Iterable[str]
) -> pd.DataFrame:
    """The rows that wait for this coder and `budget` new ones, with columns to fill in."""
    setting, study = setting_of(labeling), _study_mark(labeling)
    waiting = left_blank[left_blank.isin(labeling.pending(coder))]
    names = waiting.append(_second_opinions(labeling, coder)).unique().append(labeling.draw(budget))
    blank = pd.DataFrame(None, index=names, columns=[*setting.names, SKIP, NOTE])
    texts = setting.original.loc[names, list(dict.fromkeys(shown))]
    ids = [f"d{row}-{study}" for row in setting.rows_named(names)]
    return pd.concat([blank[setting.names], texts, blank[[SKIP, NOTE]]], axis=1).assign(
        **{DRAWN: ids}
    )


def record_sheet(labeling: Labeling, sheet: pd.DataFrame, coder: str) -> pd.Index:
    """Keep a filled sheet's labels and skips, all or none. Returns the rows left blank."""
    setting, conventions = setting_of(labeling), Conventions.of(sheet)
    names = setting.index[_rows_in(sheet, labeling)]
    labels = pd.DataFrame(
        {
            name: variable.read(sheet[own_name(sheet, name)], conventions)
            for name, variable in setting.variables.items()
        }
    ).set_axis(names)
    reasons, notes = (_texts(sheet, name).set_axis(names) for name in (SKIP, NOTE))
    is_labeled = labels.notna().any(axis=1)
    if (both := (is_labeled & (reasons != "")).to_numpy()).any():
        raise InputError(
            f"The sheet has both a label and a {SKIP} in {describe_rows(sheet.index[both])}. "
            f"Remove one; a remark belongs in {NOTE}."
        )
    with record_behind(labeling).transaction():
        for note, own in labels[is_labeled].groupby(notes[is_labeled]):
            labeling.record(own, coder=coder, note=note)
        for reason, own in reasons[reasons != ""].groupby(reasons):
            labeling.skip(own.index, reason, coder=coder)
    return names[~is_labeled & (reasons == "")]


def _second_opinions(labeling: Labeling, coder: str) -> pd.Index:
    """The rows that another coder has answered, and that wait for this one."""
    history = history_of(labeling)
    return setting_of(labeling).index[[r for r in history.pending(coder) if r in history.answers]]


def _study_mark(labeling: Labeling) -> str:
    identity = record_behind(labeling).setting("identity")
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:8]


def _rows_in(sheet: pd.DataFrame, labeling: Labeling) -> list[int]:
    if not find(sheet.columns, DRAWN):
        raise InputError(
            f"This sheet has no column {DRAWN!r}, which says what its rows are. Give a sheet that "
            "dippi select wrote for this record, with that column kept."
        )
    study, drawn = _study_mark(labeling), history_of(labeling).round_of
    matches = [_ID.fullmatch(text) for text in _texts(sheet, DRAWN)]
    rows = [int(match[1]) if match and match[2] == study else -1 for match in matches]
    if foreign := [place for place, row in enumerate(rows) if row not in drawn]:
        raise InputError(
            f"The {DRAWN} in {describe_rows(sheet.index[foreign])} was changed, or is from another "
            "record. Restore it, or give the record that this sheet was drawn for."
        )
    return rows


def _texts(sheet: pd.DataFrame, name: str) -> pd.Series:
    if not find(sheet.columns, name):
        return pd.Series("", index=sheet.index)
    return column_of(sheet, name).texts().fillna("").str.strip()
