"""Matching rows by their ids: a labeling sheet's, or those of a file of labels."""

import hashlib
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.codes import SEPARATOR, written
from dippi_llm.cells.column import column_of, find
from dippi_llm.cells.conventions import ROW_ID, Conventions
from dippi_llm.cells.spelling import MISSING, word_key
from dippi_llm.errors import InputError, describe_rows, listing, suggestion, warn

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


def joined(
    table: pd.DataFrame, labels: pd.DataFrame, id_name: str, used: Collection[str]
) -> pd.DataFrame:
    """`table` with the columns of `labels`. Those in both must agree if they are `used`."""
    ids, labeled_ids = _ids(table, id_name, "the data"), _ids(labels, id_name, "the labels' file")
    if len(strays := labeled_ids[~labeled_ids.isin(ids)]):
        raise InputError(
            f"The {id_name!r} in {describe_rows(strays.index)} of the labels' file "
            f"({listing(strays, most=3)}) is not in the data, whose ids look like "
            f"{listing(ids[:2])}. Correct it, or remove the row."
        )
    places = pd.Index(labeled_ids).get_indexer(ids)
    added = labels.reset_index(drop=True).reindex(places).set_axis(table.index)
    result, used_names = table.copy(), {find(table.columns, name) for name in used}
    ours, theirs = Conventions.of(table), Conventions.of(labels)
    value_labels = theirs.value_labels | ours.value_labels
    for name, column in added.items():
        if (own := find(table.columns, str(name))) is None:
            if name != ROW_ID:
                result[name] = column
        elif own != find(table.columns, id_name):
            keys = (_keys(one, value_labels.get(own, {})) for one in (table[own], column))
            result[own], clashes = _filled_in(table[own], column, *keys)
            problem = (
                f"Both files have a column {own!r}, and they disagree on "
                f"{describe_rows(table.index[clashes])} of the data."
            )
            if clashes.any() and own in used_names:
                raise InputError(f"{problem} Remove or rename it in one of them.")
            if clashes.any() and (not used or table[own].isna().any()):
                warn(
                    f"{problem} The data's cells were kept. To use the others, remove the data's "
                    "column."
                )
    codes, non_answers = theirs.codes | ours.codes, theirs.non_answers | ours.non_answers
    return replace(
        ours, codes=codes, non_answers=non_answers, value_labels=value_labels
    ).attached_to(result)


def _ids(table: pd.DataFrame, name: str, where: str) -> pd.Series:
    if find(table.columns, name) is None:
        raise InputError(
            f"There is no column {name!r} in {where}. {suggestion(name, table.columns)}"
        )
    column = column_of(table, name)
    if example := column.rounded_id():
        raise InputError(
            f"The ids in {where} have lost their last digits, as in {example!r}, which Excel does "
            "to long numbers. Export them again, as text."
        )
    ids = column.trimmed()
    for bad, problem, remedy in (
        (ids.isna(), "missing", "Fill it in"),
        (ids.duplicated(keep=False), "repeated", "Keep one row for each text, with one label"),
    ):
        if bad.any():
            rows = describe_rows(ids.index[bad])
            raise InputError(f"The {name!r} is {problem} in {rows} of {where}. {remedy}.")
    return ids


def _filled_in(
    own: pd.Series, other: pd.Series, ours: pd.Series, theirs: pd.Series
) -> tuple[pd.Series, pd.Series]:
    """The column, and a mask of the rows on which the two columns' keys differ."""
    clashes = ours.notna() & theirs.notna() & (ours != theirs)
    if ours.isna().all():
        return other, clashes
    if not (news := ours.isna() & theirs.notna()).any():
        return own, clashes
    return own.astype(object).mask(news, other.astype(object)).infer_objects(), clashes


def _keys(column: pd.Series, value_labels: Mapping[str, Any]) -> pd.Series:
    """Equal for a code and its value label, and for the same codes in another order."""
    codes = {word_key(word): word_key(code) for word, code in value_labels.items()}
    keys = column.dropna().astype(object).map(word_key)
    keys = keys[~keys.isin(MISSING - {"none", "-"})]
    alike = {
        one: codes.get(one) or written(sorted(map(str.strip, one.split(SEPARATOR)))) for one in keys
    }
    return keys.map(alike).reindex(column.index)
