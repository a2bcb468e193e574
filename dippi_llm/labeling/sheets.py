"""Spreadsheets for coders: one with every row of the study, or one for each round."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dippi_llm.cells.column import column_of, find, own_name
from dippi_llm.cells.conventions import MARK, OUR_PREFIX, PROBABILITY, ROW_ID, Conventions
from dippi_llm.cells.spelling import name_key
from dippi_llm.distributions import Distributions, formats_of
from dippi_llm.errors import InputError, describe_rows, listing, note, option, warn
from dippi_llm.labeling.corrections import corrected_in_table, same_label
from dippi_llm.labeling.history import Entry, History
from dippi_llm.labeling.labeling import Labeling, history_of, record_behind, state_of, study_of
from dippi_llm.labeling.record import LabelRecord
from dippi_llm.labeling.selection import select_for_labeling
from dippi_llm.study.formula import Formula
from dippi_llm.study.population import drawn_labels
from dippi_llm.study.prepare import PreparedStudy
from dippi_llm.study.variables import Variable
from dippi_llm.tables import check_texts, row_ids, write_table

SKIP, NOTE, DRAWN = "skip_reason", "coder_note", OUR_PREFIX + "drawn"
# The row, and marks of the study and of the sheet. Version 1 has none of the sheet.
_ID = re.compile(r"d(\d+)-([0-9a-f]{8})(?:-([0-9a-f]{8}))?")


class Coder(NamedTuple):
    name: str
    # False for the login name, which stands in when nobody is named.
    is_given: bool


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
    budget: int | None,
    coder: Coder,
    shown: Iterable[str],
    left_blank: Iterable[int] = (),
) -> tuple[int, int]:
    """Write the rows that came back blank, second opinions, and `budget` new rows.

    With no budget, the rows of sheets that never came back take the new ones' place. Returns how
    many rows were written, and how many others are waiting.
    """
    study, record, mark = study_of(labeling), record_behind(labeling), _study_mark(labeling)
    # If the sheet cannot be written, its rows were never drawn.
    with record.transaction():
        history, sheets = history_of(labeling), _sheets_in(record)
        last_sheet = {row: one for one in sheets for row in one["rows"]}
        blank, rows, pending = set(left_blank), [], history.pending(coder.name)
        for row in pending:
            last = last_sheet.get(row, {"is_back": row in blank, "coder": None})
            is_lost = not budget and (not coder.is_given or last["coder"] in (None, coder.name))
            if last["is_back"] or is_lost or row in history.answers:
                rows.append(row)
        others = len(pending) - len(rows)
        if budget:
            rows += study.rows_named(labeling.draw(budget)).tolist()
        elif not rows:
            raise InputError(f"No drawn row is waiting. Draw new ones with {option('budget')}.")
        entry = {"coder": coder.name if coder.is_given else None, "rows": rows, "is_back": False}
        entry["mark"] = _short_digest([len(sheets), entry])
        record.setting(f"sheet {len(sheets) + 1}", entry)
        names = study.index[rows]
        empty = pd.DataFrame(None, index=names, columns=[*study.annotated, SKIP, NOTE])
        texts = study.data.loc[names, list(dict.fromkeys(shown))]
        sheet = pd.concat([empty[study.annotated], texts, empty[[SKIP, NOTE]]], axis=1)
        ids = [f"d{row}-{mark}-{entry['mark']}" for row in rows]
        write_table(sheet.assign(**{DRAWN: ids}), path, like=study.data)
    return len(rows), others


def record_sheet(
    labeling: Labeling, sheet: pd.DataFrame, coder: Coder, shown: Iterable[str]
) -> tuple[Coder, list[int]]:
    """Keep a filled sheet's new answers, all or none. Returns its coder, and its blank rows."""
    study, record = study_of(labeling), record_behind(labeling)
    rows, marks = _rows_in(sheet, labeling)
    for name in shown:
        if own := find(sheet.columns, name):
            check_texts(sheet[own], study.data[name], study.positions[rows], DRAWN)
    answers = _answers_in(sheet, rows, study)
    with record.transaction():
        history = history_of(labeling)
        sheets = {n: one for n, one in enumerate(_sheets_in(record), 1) if one["mark"] in marks}
        coder = _coder_of({one["coder"] for one in sheets.values()}, answers, coder, labeling)
        new = _news_in(answers, coder.name, history, study)
        for (kind, remark), own_rows in _grouped(new).items():
            if kind == "skip":
                labeling.skip(study.index[own_rows], remark, coder=coder.name)
            else:
                labels = pd.DataFrame([new[row].label for row in own_rows], study.index[own_rows])
                labeling.record(labels, coder=coder.name, note=remark)
        for number, one in sheets.items():
            back = {"is_back": True, "coder": one["coder"] or coder.name}
            record.replace_setting(f"sheet {number}", one | back)
    blank = [row for row in rows if row not in answers]
    if kept := [row for row in blank if coder.name in history.answers.get(row, ())]:
        note(f"Blank here, {describe_rows(study.index[kept])} of the table kept an earlier answer.")
    return coder, blank


def record_corrections(labeling: Labeling, coder: Coder) -> int:
    """Let the table's own labels count where they differ from the record's. Returns how many."""
    labels = corrected_in_table(study_of(labeling), state_of(labeling)).dropna()
    labeling.settle(labels, coder=coder.name)
    return len(labels)


def _answers_in(sheet: pd.DataFrame, rows: list[int], study: PreparedStudy) -> dict[int, Entry]:
    labels = pd.DataFrame(
        {
            name: variable.read_batch(sheet[own_name(sheet, name)], Conventions.of(sheet))
            for name, variable in study.variables.items()
        }
    )
    reasons, notes = _texts(sheet, SKIP), _texts(sheet, NOTE)
    is_labeled, is_skipped = labels.notna().any(axis=1), reasons != ""
    if (both := is_labeled & is_skipped).any():
        raise InputError(
            f"The sheet has both a label and a {SKIP} in {describe_rows(sheet.index[both])}. "
            f"Remove one; a remark belongs in {NOTE}."
        )
    answered = pd.Series(rows, sheet.index)[is_labeled | is_skipped]
    if len(twice := answered.index[answered.duplicated(keep=False)]):
        raise InputError(f"The sheet answers a text twice, in {describe_rows(twice)}. Keep one.")
    typed = labels.to_dict("index")
    return {
        row: Entry(row, "", "skip", None, reasons[line], "")
        if is_skipped[line]
        else Entry(row, "", "label", typed[line], notes[line], "")
        for line, row in answered.items()
    }


def _coder_of(
    owners: set[str | None], answers: Mapping[int, Entry], coder: Coder, labeling: Labeling
) -> Coder:
    """A sheet is its coder's, unless the user names another. It never counts for two."""
    if len(named := sorted(one for one in owners if one)) > 1 and not coder.is_given:
        raise InputError(f"This joins the sheets of {listing(named)}. Hand each in by itself.")
    if named == [coder.name] or (named and not coder.is_given):
        return Coder(named[0], True)
    if owners == {None}:  # it comes in for the first time
        return coder
    study, earlier = study_of(labeling), history_of(labeling).answers
    others = sorted({name for row in answers for name in earlier.get(row, ())} - {coder.name})
    for other in others:
        theirs = [earlier.get(row, {}).get(other) for row in answers]
        if all(map(partial(_repeats, study=study), answers.values(), theirs)):
            raise InputError(
                f"Every answer in this sheet is on record from {other!r}, so it seems to be their "
                f"sheet, and nothing was recorded. If {coder.name!r} did fill it in too, write "
                f"that in a {NOTE} and hand it in again."
            )
    if named or (others and not coder.is_given):
        warn(
            f"The sheet's answers are kept as those of {coder.name!r}, though its rows went to "
            f"{listing(named or others)}. Hand a sheet in with its own {option('coder')}."
        )
    return coder


def _news_in(
    answers: Mapping[int, Entry], coder: str, history: History, study: PreparedStudy
) -> dict[int, Entry]:
    """The answers that the coder has not given before. An old sheet undoes no correction."""
    given: dict[int, list[Entry]] = {}
    for entry in history.entries:
        if entry.coder == coder:
            given.setdefault(entry.row, []).append(entry)
    new, outdated, corrected = {}, [], []
    for row, answer in answers.items():
        last = history.answers.get(row, {}).get(coder)
        differs = last is None or not same_label(answer.label, last.label, study)
        if any(_repeats(answer, entry, study) for entry in given.get(row, ())):
            outdated += [row] * differs
        else:
            new[row] = answer
            corrected += [row] * (differs and last is not None)
    if outdated:
        warn(
            f"The sheet's answers for {describe_rows(study.index[outdated])} of the table were "
            "corrected or undone since they first came in, and that stands. To go back to one, "
            f"give it a new {NOTE} and hand the sheet in again."
        )
    if corrected:
        note(f"The sheet corrects {describe_rows(study.index[corrected])} of the table.")
    return new


def _repeats(answer: Entry, entry: Entry | None, study: PreparedStudy) -> bool:
    if entry is None or entry.kind != answer.kind or answer.note not in ("", entry.note):
        return False
    return same_label(answer.label, entry.label, study)


def _grouped(answers: Mapping[int, Entry]) -> dict[tuple[str, str], list[int]]:
    groups: dict[tuple[str, str], list[int]] = {}
    for row, answer in answers.items():
        groups.setdefault((answer.kind, answer.note), []).append(row)
    return groups


def _sheets_in(record: LabelRecord) -> list[dict[str, Any]]:
    sheets: list[dict[str, Any]] = []
    with record.reading():
        while one := record.setting(f"sheet {len(sheets) + 1}"):
            sheets.append({key: one[key] for key in ("mark", "coder", "rows", "is_back")})
    return sheets


def _study_mark(labeling: Labeling) -> str:
    return _short_digest(record_behind(labeling).setting("identity"))


def _short_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:8]


def _rows_in(sheet: pd.DataFrame, labeling: Labeling) -> tuple[list[int], set[str]]:
    """The rows, and the marks of the sheets that they were written to."""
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
    return rows, {match[3] for match in matches if match}


def _texts(sheet: pd.DataFrame, name: str) -> pd.Series:
    if not find(sheet.columns, name):
        return pd.Series("", index=sheet.index)
    return column_of(sheet, name).texts().fillna("").str.strip()
