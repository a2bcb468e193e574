"""Joining labels that were kept in a file of their own."""

from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.lookup import column_of, find
from dippi_llm.cells.our_columns import ROW_ID
from dippi_llm.errors import InputError, describe_rows, listing, suggestion
from dippi_llm.spelling import MISSING, word_key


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
    for name, column in added.items():
        if (own := find(table.columns, str(name))) is None:
            if name != ROW_ID:
                result[name] = column
        elif own != find(table.columns, id_name):
            result[own] = _filled_in(table[own], column, must_agree=own in used_names)
    ours, theirs = Conventions.of(table), Conventions.of(labels)
    codes, non_answers = theirs.codes | ours.codes, theirs.non_answers | ours.non_answers
    return replace(ours, codes=codes, non_answers=non_answers).attached_to(result)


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


def _filled_in(own: pd.Series, other: pd.Series, *, must_agree: bool) -> pd.Series:
    ours, theirs = (_keys(column) for column in (own, other))
    clashes = ours.notna() & theirs.notna() & (ours != theirs)
    if must_agree and clashes.any():
        raise InputError(
            f"Both files have a column {own.name!r}, and they disagree on "
            f"{describe_rows(own.index[clashes])} of the data. Remove or rename it in one of them."
        )
    if ours.isna().all():
        return other
    if not (news := ours.isna() & theirs.notna()).any():
        return own
    return own.astype(object).mask(news, other.astype(object)).infer_objects()


def _keys(column: pd.Series) -> pd.Series:
    keys = column.dropna().astype(object).map(word_key)
    return keys[~keys.isin(MISSING - {"none", "-"})].reindex(column.index)
