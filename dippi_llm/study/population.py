"""Which rows an estimate is about: the subset, those with a text, those that a sheet could draw."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.column import column_of, find
from dippi_llm.cells.conventions import (
    MARK,
    PROBABILITY,
    ROUND,
    ROW_ID,
    SKIPPED,
    STAGE,
    Conventions,
)
from dippi_llm.cells.missing import lacks_text
from dippi_llm.cells.spelling import MISSING, TRUTH_WORDS, as_text, word_key
from dippi_llm.distributions import AnswerFormat
from dippi_llm.errors import InputError, counted, describe_rows, either, listing, note, option, warn
from dippi_llm.study.expressions import KEYWORD_MARK, truth_of
from dippi_llm.study.formula import normalised, orders, possible_columns
from dippi_llm.study.spec import Spec
from dippi_llm.study.table import Table, in_order

# A random draw gives no label where it should give this many once in 10,000 times.
_EXPECTED_LABELS = 9.2
_ROWS_SAMPLED, _TEXTS_TRIED = 5000, 5
# Such as ".", "[deleted]", "(no response)" and "__NA__".
_NO_ANSWER = re.compile(r"[!-/:-@\[-`{-~\s–—…]{1,5}|[\[<(_].{1,30}[\]>)_]")


def subset_mask(spec: Spec, table: Table) -> Array:
    """From a condition such as "age >= 18", or from True or False for each row."""
    if spec.subset is None:
        return np.ones(len(table), dtype=bool)
    if isinstance(spec.subset, str):
        mask = _holds(spec.subset, table, spec)
    else:
        mask = table.aligned(spec.subset, option("subset"))
        mask = np.where(pd.isna(mask), False, mask) if mask.dtype == object else mask
    if mask.shape != (len(table),) or pd.api.types.infer_dtype(mask) != "boolean":
        raise InputError(
            f"{option('subset')} takes a condition such as 'age >= 18', or True or False for each "
            "row."
        )
    if not mask.any():
        raise InputError("No row is in the subset. Check the condition's spelling and case.")
    return mask.astype(bool)


def _holds(condition: str, table: Table, spec: Spec) -> Array:
    columns, labels = {}, spec.formula.value_labels
    for name in possible_columns(f"I({condition})", table.names):
        if name in (spec.annotated or ()):
            raise InputError(
                f"{option('subset')} needs columns that are known on every row, and {name!r} is "
                "not. Put it on the right side of the formula instead."
            )
        values = table.column(name, option("subset"))
        columns[name] = (
            in_order(values) if orders(condition, name) and name not in labels else values
        )
    text = normalised(f"I({condition})", table.names)[2:-1]
    frame = pd.DataFrame(columns, index=range(len(table)))
    try:
        return truth_of(text.replace(KEYWORD_MARK, ""), frame, labels).to_numpy(
            bool, na_value=False
        )
    except (SyntaxError, TypeError, ValueError, NameError, AttributeError, KeyError) as error:
        raise InputError(
            f"Cannot work out {option('subset', condition)}: {error}. Write a condition that is "
            "True or False for each row, such as \"age >= 18 and country == 'NL'\"."
        ) from error


def tuned_rows(given: Any, data: pd.DataFrame) -> Array:
    """From `tuned_on`: a column or a mask, with yes or no for each row. A gap is a no."""
    role, table = option("tuned_on"), Table(data)
    if given is None:
        return np.zeros(len(data), dtype=bool)
    if isinstance(given, str):
        cells = table.raw(find(data.columns, given) or given, role)
    else:
        cells = pd.Series(table.aligned(given, role))
    meanings = TRUTH_WORDS | {"": 0, "0": 0, "1": 1}
    read = {cell: meanings.get(word_key(cell)) for cell in cells.dropna().unique()}
    if unclear := [cell for cell, meaning in read.items() if meaning is None]:
        raise InputError(
            f"{role} takes True or False, 1 or 0, or yes or no for each row, not "
            f"{listing(unclear)}. Give the name of such a column, or a mask."
        )
    return cells.isin([cell for cell, meaning in read.items() if meaning]).to_numpy(dtype=bool)


def refuse_revised_table(spec: Spec, data: pd.DataFrame) -> None:
    if STAGE in data and spec.tuned_on is None:
        raise InputError(
            "This table is from a labeling whose prompt or model was revised, and its estimate "
            "needs the earlier answers, which are in the record. Get it from "
            f"{either('labeling.result()', 'dippi label --finish')}. To use just the latest "
            f"answers, mark the rows before the last {STAGE} with {option('tuned_on')}."
        )


class TextColumns(NamedTuple):
    # All that the model was shown, and those without which there is nothing to label.
    shown: list[str]
    main: list[str]
    # False if nobody said that the column holds the texts.
    is_named: bool = True

    @classmethod
    def of(cls, spec: Spec, data: pd.DataFrame, formats: Iterable[AnswerFormat]) -> "TextColumns":
        """As a Q records them; or else the column named by text=, or the one called "text"."""
        fields = [
            (field, own)
            for one in formats
            for field, name in one.shown.items()
            if (own := find(data.columns, name))
        ]
        is_named = bool(fields) or spec.text is not None
        named = "text" if spec.text is None else spec.text
        if not fields and isinstance(named, str) and (own := find(data.columns, named)):
            fields = [("text", own)] if data[own].dtype.kind == "O" else []
        shown = list(dict.fromkeys(name for _, name in fields))
        return cls(shown, [name for field, name in fields if field == "text"] or shown, is_named)

    def lacking(self, data: pd.DataFrame) -> Array:
        if not self.main:
            return np.zeros(len(data), dtype=bool)
        return np.logical_and.reduce([lacks_text(data[name]) for name in set(self.main)])


def were_kept_from_coders(spec: Spec, frame: pd.DataFrame, rows: Array, labeled: Array) -> bool:
    """Whether `rows` had no chance of a label, or have none where a draw would give several."""
    if not rows.any() or labeled[rows].any():
        return False
    if spec.label_probability in frame and not (frame[spec.label_probability][rows] > 0).any():
        return True
    return _expected_labels(spec, frame, labeled, rows) >= _EXPECTED_LABELS / 3


def rows_with_text(spec: Spec, texts: pd.Series, lacking: Array, labeled: Array) -> Array:
    """All rows but those `lacking` a text, unless labels do not come from the text."""
    everyone = np.ones(len(texts), dtype=bool)
    if lacking.all() and spec.text is not None:
        raise InputError(f"No row has a text in column {texts.name!r}. Name the one that does.")
    # A shop's stars, for one, exist for these rows too.
    if lacking.all() or (
        labeled[lacking].any() and labeled[lacking].mean() >= labeled[~lacking].mean() / 2
    ):
        return everyone
    cells = texts[lacking]
    marks = sorted({as_text(cell) for cell in cells.dropna().unique()} - {""})
    kinds = ["empty"] * bool(cells.isna().any() or not marks) + [listing(marks)] * bool(marks)
    warn(
        f"{counted(len(cells), 'row')} with no text in {texts.name!r} ({' or '.join(kinds)}) "
        f"left the population: {describe_rows(cells.index.sort_values())}. They are left out of "
        f"draws and estimates, which are about the other {np.sum(~lacking):,}."
    )
    return ~lacking


def marks_for_no_answer(
    spec: Spec, frame: pd.DataFrame, texts: pd.Series, inside: Array, labeled: Array
) -> Array:
    """A mask of the rows whose text is a survey tool's mark for a skipped question.

    Whatever that mark is, it shows as a common text that coders never labeled. One that does not
    look like a mark gets a warning.
    """
    marked, sample = np.zeros(len(texts), bool), slice(None, None, len(texts) // _ROWS_SAMPLED + 1)
    seen = Counter(one for one in texts.iloc[sample][inside[sample]] if isinstance(one, str))
    for text, count in seen.most_common(_TEXTS_TRIED):
        # Whatever the design, a text this rare cannot expect labels enough.
        if count < 2 or count / seen.total() * labeled.sum() < _EXPECTED_LABELS / 3:
            break
        rows = (texts == text).to_numpy(dtype=bool, na_value=False)
        if labeled[rows].any():
            continue
        if _expected_labels(spec, frame[inside], labeled[inside], rows[inside]) < _EXPECTED_LABELS:
            continue
        if may_mark_no_answer(text):
            marked |= rows
        else:
            warn(
                f"None of the {rows.sum():,} rows whose {texts.name!r} is {text[:60]!r} has a "
                "label, which a random draw would hardly give. If that marks a skipped question, "
                f"leave those rows out with {option('subset')}; otherwise label their share of "
                "them."
            )
    return marked


def may_mark_no_answer(text: str) -> bool:
    return word_key(text) in MISSING or bool(_NO_ANSWER.fullmatch(text))


def _expected_labels(spec: Spec, frame: pd.DataFrame, labeled: Array, rows: Array) -> float:
    """Roughly, since the design itself can be read only once the population is known."""

    def groups(name: str | None, default: Array) -> Array:
        return frame[name].to_numpy() if isinstance(name, str) and name in frame else default

    strata = groups(spec.label_strata or spec.strata, np.zeros(len(frame)))
    rates = pd.Series(labeled * 1.0).groupby(strata).transform("mean").to_numpy()
    rates = pd.to_numeric(groups(spec.label_probability, rates), errors="coerce")
    # Clusters may have been drawn whole.
    units = groups(spec.clusters, np.arange(len(frame)))
    return float(pd.Series(rates[rows]).groupby(units[rows]).mean().sum())


def with_sheet_probability(spec: Spec, data: pd.DataFrame) -> Spec:
    """Forgetting a labeling sheet's probabilities would bias the estimates without a sign."""
    is_a_sheet = (MARK in data and ROW_ID in data) or (ROUND in data and SKIPPED in data)
    if spec.label_probability is not None or not (is_a_sheet or Conventions.of(data).from_file):
        return spec
    if not find(data.columns, PROBABILITY):
        if is_a_sheet:
            raise InputError(
                f"This labeling's table has lost its column {PROBABILITY!r}, without which the "
                "estimates may be biased. Restore it, or name it with "
                f"{option('label_probability')}."
            )
        return spec
    probability = column_of(data, PROBABILITY).numbers()
    if not spec.honours_design and probability[probability > 0].nunique() <= 1:
        note(f"The column {PROBABILITY} gives every row the same chance of being labeled.")
        return spec
    note(f"Using the column {PROBABILITY} as each row's chance of being labeled.")
    return replace(spec, label_probability=PROBABILITY)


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


def rows_in_the_draw(sheet: pd.DataFrame, inside: Array) -> Array:
    """A sheet gives no probability to rows outside the draw, and no label speaks for them."""
    if not all(name in sheet for name in (MARK, PROBABILITY, ROW_ID)):
        return np.ones(len(sheet), dtype=bool)
    outside = column_of(sheet, PROBABILITY).numbers().isna().to_numpy() & _marked(sheet, "no")
    if (outside := outside & inside).any():
        warn(
            f"{counted(int(outside.sum()), 'row')} of the sheet had no chance of being "
            f"drawn, and left the population: {describe_rows(sheet.index[outside].sort_values())}. "
            f"Give the {option('text')} and {option('subset')} that the draw had."
        )
    return ~outside


def mention_blanks(sheet: pd.DataFrame, labeled: Array, no_text: Array) -> None:
    if MARK in sheet:
        drawn = _marked(sheet, "yes", "done")
    elif PROBABILITY in sheet and "selected" in sheet and sheet["selected"].dtype == bool:
        drawn = sheet["selected"].to_numpy()
    else:
        return
    if labeled.any() and (blank := drawn & ~labeled & ~no_text).any():
        warn(
            f"Of the {np.count_nonzero(drawn & ~no_text):,} rows drawn for labeling, "
            f"{blank.sum():,} stayed blank: {describe_rows(sheet.index[blank].sort_values())}. "
            "They count as unlabeled, which is sound if people simply stopped. If they skipped "
            "hard texts, the estimates are biased: label those too."
        )


def _marked(sheet: pd.DataFrame, *marks: str) -> Array:
    column = column_of(sheet, MARK)
    return column.rows_of(column.spelled_as(marks))
