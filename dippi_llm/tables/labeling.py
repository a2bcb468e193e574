"""The labeling sheet: every row of the study, with the rows to label on top."""

import hashlib
import re

import numpy as np
import pandas as pd

from dippi_llm.errors import InputError, warn
from dippi_llm.spelling import name_key, word_key
from dippi_llm.tables.layout import describe_rows
from dippi_llm.tables.sheet import OUR_PREFIX, Sheet
from dippi_llm.tables.writing import copy_of

MARK, PROBABILITY, ROW_ID = "to_label", "label_probability", OUR_PREFIX + "row"
_ROW_ID = re.compile(r"r(\d+)-([0-9a-f]{8})")


def row_ids(sheet: Sheet) -> pd.Index:
    """Such as "r17-0a1b2c3d": the row's place, and a digest that tells studies apart."""
    if sheet.find(ROW_ID):
        return pd.Index(sheet.column(ROW_ID).texts(), name=ROW_ID)
    digest = hashlib.sha256(sheet.cells.to_csv().encode(errors="replace")).hexdigest()[:8]
    return pd.Index([f"r{n}-{digest}" for n in range(1, len(sheet.cells) + 1)], name=ROW_ID)


def labeling_sheet(
    sheet: Sheet, label: str, selection: pd.DataFrame, hidden: list[str], seed: int
) -> pd.DataFrame:
    """`selection` has `selected`, `labeled` and the probability. `hidden` columns are left out."""
    if sheet.find(MARK) and not sheet.find(ROW_ID):
        raise InputError(f"The sheet needs the column name {MARK!r} for itself. Rename yours.")
    table = copy_of(sheet)
    own_label = sheet.find(label)
    dropped = {own_label, sheet.find(MARK), sheet.find(PROBABILITY), *hidden}
    is_kept = [name not in dropped and not name_key(name).startswith(OUR_PREFIX) for name in table]
    rank = np.select([selection["selected"], selection["labeled"]], [0, 1], 2)
    before = {
        MARK: np.array(["yes", "done", "no"])[rank],
        own_label or label: table[own_label] if own_label else np.nan,
    }
    after = {PROBABILITY: selection[PROBABILITY], ROW_ID: row_ids(sheet).to_numpy()}
    parts = [pd.DataFrame(before, table.index), table.loc[:, is_kept], pd.DataFrame(after)]
    # Shuffled, so that the labels are still a random sample if people stop part of the way down.
    shuffle = np.random.default_rng([seed, 1]).permutation(len(table)) * (rank == 0)
    return pd.concat(parts, axis=1).iloc[np.lexsort((shuffle, rank))]


def in_original_order(sheet: Sheet) -> Sheet:
    """A labeling sheet's rows as they stood before it was made, however it was sorted since."""
    if not sheet.find(ROW_ID):
        return sheet
    ids = sheet.column(ROW_ID).texts()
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
    return sheet.reordered(np.argsort(places))


def drawn_labels(sheet: Sheet, labels: pd.Series) -> pd.Series:
    """`labels` without those on rows that were not drawn, to which no probability applies."""
    if not sheet.find(MARK) or not sheet.find(PROBABILITY):
        return labels
    extra = (sheet.column(MARK).texts().map(word_key) == "no") & labels.notna()
    if extra.any():
        warn(
            f"The labels in {describe_rows(labels.index[extra].sort_values())} were left out: "
            f"{MARK} is 'no' there, and labels that were not drawn would bias the estimates."
        )
    return labels.mask(extra)
