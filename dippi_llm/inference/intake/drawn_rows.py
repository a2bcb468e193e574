"""What a labeling sheet says of which rows were drawn, and with what chance."""

import numpy as np
import pandas as pd

from dippi_llm.cells.lookup import column_of, find
from dippi_llm.cells.our_columns import MARK, PROBABILITY, ROW_ID
from dippi_llm.errors import InputError, describe_rows, note, warn
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.intake.case import Case
from dippi_llm.text import counted


def adopt_chances(case: Case) -> None:
    """Forgetting a labeling sheet's probabilities would bias the estimates without a sign."""
    is_a_sheet = MARK in case.original and ROW_ID in case.original
    if case.keywords.get(PROBABILITY) is not None or not (is_a_sheet or case.conventions.from_file):
        return
    if not case.find(PROBABILITY):
        if is_a_sheet:
            raise InputError(
                f"This labeling sheet has lost its column {PROBABILITY!r}, without which the "
                "estimates may be biased. Restore it, or name it with label_probability=."
            )
        return
    chances = column_of(case.original, PROBABILITY).numbers()
    if case.takes_a_design or chances[chances > 0].nunique() > 1:
        case.keywords[PROBABILITY] = PROBABILITY
        note(f"Using the column {PROBABILITY} as each row's chance of being labeled.")
    else:
        note(f"The column {PROBABILITY} gives every row the same chance of being labeled.")


def leave_out_undrawn_labels(case: Case) -> None:
    if case.label is not None and MARK in case.original:
        case.data[case.label] = drawn_labels(case.original, case.data[case.label])


def drawn_labels(sheet: pd.DataFrame, labels: pd.Series) -> pd.Series:
    """`labels` without those on rows that were not drawn, to which no probability applies."""
    if not find(sheet.columns, MARK) or not find(sheet.columns, PROBABILITY):
        return labels
    extra = _marked(sheet, "no") & labels.notna().to_numpy()
    if extra.any():
        warn(
            f"The labels in {describe_rows(labels.index[extra].sort_values())} were left out: "
            f"{MARK} is 'no' there, and labels that were not drawn would bias the estimates."
        )
    return labels.mask(extra)


def mention_blanks(case: Case, no_text: Array) -> None:
    if case.label is None or not case.labeled.any():
        return
    sheet = case.original
    if MARK in sheet:
        drawn = _marked(sheet, "yes", "done")
    elif PROBABILITY in sheet and "selected" in sheet and sheet["selected"].dtype == bool:
        drawn = sheet["selected"].to_numpy()
    else:
        return
    if (blank := drawn & ~case.labeled & ~no_text).any():
        warn(
            f"Of the {counted(np.count_nonzero(drawn & ~no_text), 'row')} drawn for labeling, "
            f"{blank.sum():,} have no label: {describe_rows(sheet.index[blank].sort_values())}. "
            "They count as unlabeled, which is sound if people simply stopped. If they skipped "
            "hard texts, the estimates are biased: label those too."
        )


def _marked(sheet: pd.DataFrame, *marks: str) -> Array:
    column = column_of(sheet, MARK)
    return column.rows_of(column.spelled_as(marks))
