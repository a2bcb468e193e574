"""Spreadsheets for coders: one with every row of the study, or one for each round."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.column import column_of, find, own_name
from dippi_llm.cells.conventions import MARK, OUR_PREFIX, PROBABILITY, ROW_ID, Conventions
from dippi_llm.cells.spelling import name_key
from dippi_llm.distributions import Distributions, formats_of
from dippi_llm.errors import InputError, describe_rows, option, warn
from dippi_llm.labeling.labeling import Labeling, history_of, record_behind, study_of
from dippi_llm.labeling.selection import select_for_labeling
from dippi_llm.study.formula import Formula
from dippi_llm.study.population import drawn_labels
from dippi_llm.study.variables import Variable
from dippi_llm.tables import row_ids, write_table

SKIP, NOTE, DRAWN = "skip_reason", "coder_note", OUR_PREFIX + "drawn"
_ID = re.compile(r"d(\d+)-([0-9a-f]{8})")


def label_name(annotated: str | None, formula: str | None) -> str:
    return annotated or next(iter(Formula(formula or "~ 1").outcome_variables), "label")


def labeling_sheet(
    data: pd.DataFrame, label: str, qs: Mapping[str, Distributions], **draw: Any
) -> pd.DataFrame:
    """Draw rows with `select_for_labeling`'s keywords. `data` may be an earlier, filled sheet."""
    if find(data.columns, MARK) and not find(data.columns, ROW_ID):
        raise InputError(f"The sheet needs the column name {MARK!r} for itself. Rename yours.")
    typed, labels = _labels_so_far(data, label, qs)
    selection = select_for_labeling(
        qs or None, data=data, labeled=labels.notna().to_numpy(), **_guided(draw, data, label, qs)
    )
    own_label = find(data.columns, label)
    rank = np.select([selection["selected"], labels.notna()], [0, 1], 2)
    before = {
        MARK: np.array(["yes", "done", "no"])[rank],
        # A mark such as -99 must not pass for this round's label.
        own_label or label: data[own_label].where(typed.notna()) if own_label else np.nan,
    }
    after = {PROBABILITY: selection[PROBABILITY], ROW_ID: row_ids(data).to_numpy()}
    # The labeler must not see the LLM's answers.
    dropped = {name for q in qs.values() for name in q.provenance.get("answer_columns", ())}
    dropped |= {own_label, find(data.columns, MARK), find(data.columns, PROBABILITY)}
    is_kept = [name not in dropped and not name_key(name).startswith(OUR_PREFIX) for name in data]
    parts = [pd.DataFrame(before, data.index), data.loc[:, is_kept], pd.DataFrame(after)]
    # Shuffled, so that the labels are still a random sample if people stop part of the way down.
    shuffle = np.random.default_rng([draw.get("seed", 0), 1]).permutation(len(data)) * (rank == 0)
    return pd.concat(parts, axis=1).iloc[np.lexsort((shuffle, rank))]


def _guided(
    draw: dict[str, Any], data: pd.DataFrame, label: str, qs: Mapping[str, Distributions]
) -> dict[str, Any]:
    """The keywords for the draw. A formula that cannot guide it has only named the label."""
    if not qs and draw.setdefault("strategy", "uniform") != "uniform":
        raise InputError(
            f"{option('strategy', draw['strategy'])} needs {option('q')}, "
            f"{option('probabilities')} or {option('verdict')}."
        )
    if "term" in draw and not (qs and "formula" in draw):
        raise InputError(
            f"{option('term')} guides the draw together with {option('formula')} and a Q. Give "
            "those too."
        )
    covariates = Formula(draw.get("formula", "~ 1")).on(data.columns).covariates
    has_labels = find(data.columns, PROBABILITY) is not None
    if label in covariates and "term" in draw:
        raise InputError(
            f"{option('term')} can guide one draw only if the label is the outcome. Add "
            f"{option('record')}."
        )
    can_guide = label not in covariates and (covariates or has_labels)
    if draw.get("strategy", "auto") != "auto" or not can_guide:
        draw.pop("formula", None)
    if own := find(data.columns, PROBABILITY):
        draw.setdefault(PROBABILITY, own)
    return draw


def _labels_so_far(
    data: pd.DataFrame, label: str, qs: Mapping[str, Distributions]
) -> tuple[pd.Series, pd.Series]:
    """All that people typed, and those of them that were drawn."""
    typed = labels = pd.Series(np.nan, index=data.index)
    if own := find(data.columns, label):
        variable = Variable(label, formats=[*formats_of(qs).values()], may_hold_codes=True)
        typed = variable.read(data[own], Conventions.of(data))
        labels = drawn_labels(data, typed)
    if not find(data.columns, PROBABILITY):
        if count := labels.count():
            warn(f"The {count:,} labels in {label!r} are taken for a simple random sample.")
    elif not labels.count():
        raise InputError(
            f"This is already a labeling sheet, but it has no labels in a column {label!r}. Name "
            f"its label column with {option('annotated')}, or draw from the original file."
        )
    return typed, labels


def label_columns(labeling: Labeling) -> list[str]:
    return study_of(labeling).annotated


def write_labeled_table(labeling: Labeling, path: Path) -> None:
    write_table(labeling.to_frame(), path, like=study_of(labeling).data)


def write_next_sheet(
    labeling: Labeling,
    path: Path,
    budget: int,
    coder: str,
    shown: Iterable[str],
    left_blank: pd.Index | None = None,
) -> int:
    """Write the rows that wait for this coder and `budget` new ones. Returns their number."""
    study, mark = study_of(labeling), _study_mark(labeling)
    if left_blank is None:
        left_blank = study.index[:0]
    waiting = left_blank[left_blank.isin(labeling.pending(coder))]
    names = waiting.append(_second_opinions(labeling, coder)).unique().append(labeling.draw(budget))
    blank = pd.DataFrame(None, index=names, columns=[*study.annotated, SKIP, NOTE])
    texts = study.data.loc[names, list(dict.fromkeys(shown))]
    ids = [f"d{row}-{mark}" for row in study.rows_named(names)]
    sheet = pd.concat([blank[study.annotated], texts, blank[[SKIP, NOTE]]], axis=1)
    write_table(sheet.assign(**{DRAWN: ids}), path, like=study.data)
    return len(sheet)


def record_sheet(labeling: Labeling, sheet: pd.DataFrame, coder: str) -> pd.Index:
    """Keep a filled sheet's labels and skips, all or none. Returns the rows left blank."""
    study, conventions = study_of(labeling), Conventions.of(sheet)
    names = study.index[_rows_in(sheet, labeling)]
    labels = pd.DataFrame(
        {
            name: variable.read_batch(sheet[own_name(sheet, name)], conventions)
            for name, variable in study.variables.items()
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
    return study_of(labeling).index[[r for r in history.pending(coder) if r in history.answers]]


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
