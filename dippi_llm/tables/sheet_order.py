"""The ids of a labeling sheet's rows, by which they find their way back into order."""

import hashlib
import re

import numpy as np
import pandas as pd

from dippi_llm.cells.lookup import column_of, find
from dippi_llm.cells.our_columns import ROW_ID
from dippi_llm.errors import InputError, describe_rows, warn

_ROW_ID = re.compile(r"r(\d+)-([0-9a-f]{8})")


def row_ids(table: pd.DataFrame) -> pd.Index:
    """Such as "r17-0a1b2c3d": the row's place, and a digest that tells studies apart."""
    if find(table.columns, ROW_ID):
        return pd.Index(column_of(table, ROW_ID).texts(), name=ROW_ID)
    digest = hashlib.sha256(table.to_csv().encode(errors="replace")).hexdigest()[:8]
    return pd.Index([f"r{n}-{digest}" for n in range(1, len(table) + 1)], name=ROW_ID)


def in_original_order(sheet: pd.DataFrame) -> pd.DataFrame:
    """A labeling sheet's rows as they stood before it was made, however it was sorted since."""
    if not find(sheet.columns, ROW_ID):
        return sheet
    ids = column_of(sheet, ROW_ID).texts()
    matches = [_ROW_ID.fullmatch(text) for text in ids]
    found = [match for match in matches if match]
    is_foreign = np.array([match is None or match[2] != found[0][2] for match in matches])
    if len(added := ids.index[ids.duplicated() | is_foreign]):
        raise InputError(
            f"The {ROW_ID} is missing, changed or repeated in {describe_rows(added)}. Rows added "
            "to a labeling sheet had no chance of being drawn: remove them, or restore the id."
        )
    places = np.array([int(match[1]) for match in found])
    if gone := places.max() - len(places):
        warn(
            f"At least {gone:,} rows were deleted from the labeling sheet. The estimates are for "
            "the rows that are left, and are biased if the deletions depended on the labeling."
        )
    return sheet.iloc[np.argsort(places)]
