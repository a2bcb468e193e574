"""The columns of the labeled table, besides the labels that count and their chances."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from dippi_llm.cells.conventions import OUR_PREFIX, ROW_ID, SKIPPED, STAGE
from dippi_llm.labeling.entries import lasting_columns
from dippi_llm.labeling.history import History
from dippi_llm.study.prepare import PreparedStudy

# How the columns begin that a sheet or an earlier export has left in the table.
_OUTDATED = (
    ROW_ID,
    SKIPPED,
    STAGE,
    *(OUR_PREFIX + one for one in ("label_", "note", "settled", "copy")),
)


def users_columns(study: PreparedStudy) -> pd.DataFrame:
    """With the LLM's answers, where `dippi elicit` wrote them into the table."""
    lasting = lasting_columns(study).columns
    is_kept = [
        name in lasting or (str(name).startswith(OUR_PREFIX) and not name.startswith(_OUTDATED))
        for name in study.data
    ]
    return study.data.loc[:, is_kept]


def answer_columns(study: PreparedStudy, history: History) -> dict[str, pd.Series]:
    """Who gave the answer that counts, and when. If there are other answers, each coder's too."""

    def column(values: Mapping[int, Any], kind: str = "object") -> pd.Series:
        return study.spread(pd.Series(values.values(), pd.Index(values, dtype=int), dtype=kind))

    counting = history.labels | history.skipped
    notes = {row: note for (row, _), note in history.notes.items() if row not in counting}
    for row, one in counting.items():
        notes[row] = one.note if one.kind == "settle" else history.notes.get((row, one.coder), "")
    columns = {
        "round": column(history.round_of, "float").astype("Int64"),
        "coder": column({row: entry.coder for row, entry in counting.items()}),
        "time": column({row: entry.time for row, entry in counting.items()}),
        "note": column({row: note for row, note in notes.items() if note}),
        "skipped": column({row: entry.note for row, entry in history.skipped.items()}),
    }
    if history.copies:
        columns["copy"] = column(dict.fromkeys(history.copies, "yes"))
    if history.settled:
        columns["settled"] = column(dict.fromkeys(history.settled, "yes"))
    by_coder = _by_coder(history)
    coders = {one.coder for one in history.standing.values() if one.kind != "copy"}
    if history.settled or len(coders) > 1:
        columns |= {name: column(by_coder[name]) for name in sorted(by_coder)}
    return {OUR_PREFIX + name: values for name, values in columns.items()}


def _by_coder(history: History) -> dict[str, dict[int, Any]]:
    cells = [(f"note_{coder}", row, note) for (row, coder), note in history.notes.items()]
    for row, answers in history.answers.items():
        for coder, entry in answers.items():
            if entry.kind == "skip":
                cells.append((f"skipped_{coder}", row, entry.note))
            elif isinstance(entry.label, dict):
                cells += [(f"label_{coder}_{name}", row, one) for name, one in entry.label.items()]
            else:
                cells.append((f"label_{coder}", row, entry.label))
    columns: dict[str, dict[int, Any]] = {}
    for name, row, cell in cells:
        columns.setdefault(name, {})[row] = cell
    return columns
