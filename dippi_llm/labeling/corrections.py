"""Labels that come back from outside, and differ from those in the record."""

from typing import Any

import pandas as pd

from dippi_llm.cells.conventions import OUR_PREFIX
from dippi_llm.cells.spelling import as_text, match_classes
from dippi_llm.errors import describe_rows, either, recorded_warnings, warn
from dippi_llm.labeling.entries import EARLIER
from dippi_llm.labeling.history import label_of
from dippi_llm.labeling.state import State
from dippi_llm.study.prepare import PreparedStudy


def same_label(one: Any, other: Any, study: PreparedStudy) -> bool:
    """However they are spelled. Each is None, a label, or a dict with a label for each variable."""
    if one == other or one is None or other is None:
        return bool(one == other)
    for name, variable in study.variables.items():
        pair = [label_of(name, one), label_of(name, other)]
        first, second = variable.pooled(pd.Series(pair), None)
        if as_text(first) != as_text(second) and match_classes([first], [second]) != [0]:
            return False
    return True


def corrected_in_table(study: PreparedStudy, state: State) -> pd.DataFrame:
    """The table's labels where they are not those that count, and a gap where one was erased."""
    with recorded_warnings(hold_back=True):
        given = study.labels_given()
    history, typed = state.history, given.dropna().to_dict("index")
    if not typed:
        return given[:0]
    counting, exported = state.labels.to_dict("index"), study.data.get(OUR_PREFIX + "time")
    rows = []
    for row in sorted(counting.keys() | history.skipped.keys()):
        if row in typed:
            if not same_label(typed[row], counting.get(row), study):
                rows.append(row)
        elif row in counting:
            was_exported = exported is not None and pd.notna(exported.iloc[study.positions[row]])
            if was_exported or history.labels[row].coder == EARLIER:
                rows.append(row)
    return given.iloc[rows].set_axis(study.index[rows])


def mention_corrections(study: PreparedStudy, state: State) -> None:
    """They are not taken unasked, since it may be the table that is out of date."""
    labels = corrected_in_table(study, state)
    if len(changed := labels.dropna().index):
        remedy = either("give its labels to settle()", "give it to dippi select as --filled too")
        warn(
            f"The table's labels in {describe_rows(changed)} differ from the record's, and the "
            f"record's count. If the table is right, {remedy}."
        )
    if len(erased := labels.index.difference(changed)):
        warn(
            f"The labels in {describe_rows(erased)} were erased from the table, and still count. "
            "To take one back, use Labeling.undo() with its coder."
        )
