"""What a labeling sheet says of which rows were drawn, and with what chance."""

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.column import column_of, find
from dippi_llm.cells.conventions import HAS_TEXT, MARK, PROBABILITY, ROW_ID
from dippi_llm.errors import InputError, counted, describe_rows, note, option, warn
from dippi_llm.study.case import Case
from dippi_llm.study.population import subset_mask
from dippi_llm.study.table import Table


def adopt_chances(case: Case) -> None:
    """Forgetting a labeling sheet's probabilities would bias the estimates without a sign."""
    is_a_sheet = MARK in case.original and ROW_ID in case.original
    if case.keywords.get(PROBABILITY) is not None or not (is_a_sheet or case.conventions.from_file):
        return
    if not case.find(PROBABILITY):
        if is_a_sheet:
            raise InputError(
                f"This labeling sheet has lost its column {PROBABILITY!r}, without which the "
                "estimates may be biased. Restore it, or name it with "
                f"{option('label_probability')}."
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


def leave_out_rows_with_no_chance(case: Case) -> None:
    """A sheet gives no probability to rows outside the draw, and no label speaks for them."""
    sheet, subset = case.original, case.keywords.get("subset")
    if not all(name in sheet for name in (MARK, PROBABILITY, ROW_ID)):
        return
    outside = column_of(sheet, PROBABILITY).numbers().isna().to_numpy() & _marked(sheet, "no")
    if HAS_TEXT in case.data:
        outside &= case.data[HAS_TEXT].to_numpy()
    if not outside.any():
        return
    inside = subset_mask(subset, Table(case.data))
    outside = outside & inside
    if outside.any():
        warn(
            f"{counted(int(outside.sum()), 'row')} of the sheet had no chance of being "
            f"drawn, and left the population: {describe_rows(sheet.index[outside].sort_values())}. "
            f"Give the {option('text')} and {option('subset')} that the draw had."
        )
        case.keywords["subset"] = inside & ~outside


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
            f"Of the {np.count_nonzero(drawn & ~no_text):,} rows drawn for labeling, "
            f"{blank.sum():,} stayed blank: {describe_rows(sheet.index[blank].sort_values())}. "
            "They count as unlabeled, which is sound if people simply stopped. If they skipped "
            "hard texts, the estimates are biased: label those too."
        )


def _marked(sheet: pd.DataFrame, *marks: str) -> Array:
    column = column_of(sheet, MARK)
    return column.rows_of(column.spelled_as(marks))
