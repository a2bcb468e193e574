"""Matching rows by their ids, and checking by their texts that the ids are still theirs."""

import hashlib
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.codes import SEPARATOR, written
from dippi_llm.cells.column import column_of, find
from dippi_llm.cells.conventions import MARK, OUR_PREFIX, ROW_ID, Conventions
from dippi_llm.cells.spelling import MISSING, tidy, word_key
from dippi_llm.errors import InputError, describe_rows, listing, suggestion, warn

# Version 1 has no digest of the row's text.
_ROW_ID = re.compile(r"r(\d+)-([0-9a-f]{8})(?:-([0-9a-f]{10}))?")
# What a spreadsheet makes of a short text: an error, a number, a date or a truth value.
_CONVERTED = re.compile(r"#\S+|err:\d+|true|false|[\d\W]*(\d\W?[a-z]{1,3}|[a-z]{3}\W?\d)?[\d\W]*")
# Two texts are one, but for a corrected typo, if this share of their beginnings agrees.
_ALIKE, _BEGINNING = 0.8, 200
_OTHER_SCRIPT = re.compile(r"[^\W\0-\u02ff]")
_ROWS_SEEN = 1000


def row_ids(table: pd.DataFrame) -> pd.Index:
    """Such as "r17-0a1b2c3d-4e5f6a7b8c": the row's place, and digests of the table and its text."""
    if find(table.columns, ROW_ID):
        return pd.Index(column_of(table, ROW_ID).texts(), name=ROW_ID)
    digest = hashlib.sha256(table.to_csv().encode(errors="replace")).hexdigest()[:8]
    ids = [f"r{n}-{digest}" for n in range(1, len(table) + 1)]
    if columns := _text_columns(table):
        texts = max(columns, key=lambda cells: len("".join(map(str, cells.head(_ROWS_SEEN)))))
        ids = [f"{one}-{_text_digest(text)}" for one, text in zip(ids, texts, strict=True)]
    return pd.Index(ids, name=ROW_ID)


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
    if find(sheet.columns, MARK):
        _check_texts_by_digest(sheet, pd.Series([match[3] for match in found], sheet.index))
    places = np.array([int(match[1]) for match in found])
    if gone := places.max() - len(places):
        warn(
            f"At least {gone:,} rows were deleted from the labeling sheet. The estimates are for "
            "the rows that are left, and are biased if the deletions depended on the labeling."
        )
    return sheet.iloc[np.argsort(places)]


def check_texts(
    cells: pd.Series, texts: pd.Series, places: Any, id_name: str, *, is_sure: bool = True
) -> None:
    """Refuse `cells` that came back with labels, unless they are the `texts` at these `places`.

    A column that may hold something else is refused only for another row's text.
    """
    if not is_sure and not _text_columns(texts.to_frame()):
        return
    pairs = zip(cells.index, cells.map(_text_key), texts.iloc[places].map(_text_key), strict=True)
    if not (changed := [(row, key, own) for row, key, own in pairs if key and own and key != own]):
        return
    keys = set(texts.map(_text_key))
    plain_keys, rows = set(map(_plain_letters, keys)) - {""}, []
    for row, key, own in changed:
        if key in keys and (is_sure or not _CONVERTED.fullmatch(key)):
            rows.append(row)
        elif not _could_become(own, key):
            likeness = SequenceMatcher(None, key[:_BEGINNING], own[:_BEGINNING], autojunk=False)
            plain = _plain_letters(key)
            is_anothers = plain in plain_keys and plain != _plain_letters(own)
            if is_anothers or (is_sure and likeness.ratio() < _ALIKE):
                rows.append(row)
    _refuse_moved(rows, cells.name, id_name)


def _could_become(own: str, key: str) -> bool:
    """Whether the text was only cut short, added to, converted, or had its accents garbled."""
    if own.startswith(key) or key.startswith(own) or _CONVERTED.fullmatch(key):
        return True
    is_latin = 2 * len(_OTHER_SCRIPT.findall(key)) <= len(key)
    return is_latin and _plain_letters(own).startswith(_plain_letters(key))


def _check_texts_by_digest(sheet: pd.DataFrame, digests: pd.Series) -> None:
    """A text that a spreadsheet has changed is no row's, and one that it has moved is another's."""
    marks, known = column_of(sheet, MARK), set(digests) - {_text_digest("")}
    drawn = ~marks.rows_of(marks.spelled_as(["no"]))
    found = [cells[drawn].map(_text_digest) for cells in _text_columns(sheet)]
    is_in_place = np.any([one == digests[drawn] for one in found], axis=0)
    for one in found:
        _refuse_moved(one.index[one.isin(known) & ~is_in_place], one.name, ROW_ID)


def _refuse_moved(rows: Collection[Any], name: Any, id_name: str) -> None:
    if len(rows):
        raise InputError(
            f"In {describe_rows(rows)}, {name!r} is not the text that belongs to the row's "
            f"{id_name!r}, so labels could land on the wrong rows. If some columns were sorted "
            "without the others, undo that. If a text was rewritten, restore or empty its cell."
        )


def _text_columns(table: pd.DataFrame) -> list[pd.Series]:
    """Those whose cells mostly differ, and so tell rows apart."""
    return [
        cells
        for name, cells in table.items()
        if cells.dtype.kind == "O"
        and not str(name).startswith(OUR_PREFIX)
        and cells.head(_ROWS_SEEN).map(_text_key).nunique() > min(len(cells) / 2, 100)
    ]


def _text_key(cell: Any) -> str:
    """Without the spaces, line ends and leading apostrophes that spreadsheets add and drop."""
    return "" if pd.isna(cell) is True else tidy(cell).lower().replace(" ", "").lstrip("'")


def _text_digest(cell: Any) -> str:
    return hashlib.sha256(_text_key(cell).encode(errors="replace")).hexdigest()[:10]


def _plain_letters(key: str) -> str:
    """All that a wrong encoding leaves as it was."""
    return re.sub("[^a-z0-9]", "", key)


def joined(
    table: pd.DataFrame, labels: pd.DataFrame, id_name: str, used: Collection[str], texts: list[str]
) -> pd.DataFrame:
    """`table` with the columns of `labels`. Those in both must agree if `used`, or `texts`."""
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
    named, rows = {find(table.columns, name) for name in [*texts, "text"]}, ids.isin(labeled_ids)
    for name, column in added.items():
        if (own := find(table.columns, str(name))) is None:
            if name != ROW_ID:
                result[name] = column
        elif own != find(table.columns, id_name):
            if own in named or own not in used_names:
                cells = labels[name].iloc[places[rows]]
                check_texts(cells, table[own], np.flatnonzero(rows), id_name, is_sure=own in named)
            keys = (_keys(one, value_labels.get(own, {})) for one in (table[own], column))
            result[own], clashes = _filled_in(table[own], column, *keys)
            clashes &= own not in named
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
