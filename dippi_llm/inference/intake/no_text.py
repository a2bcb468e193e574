"""Rows with no text, such as people who skipped the question, are not among the texts."""

from typing import NamedTuple

import numpy as np

from dippi_llm.cells.our_columns import HAS_TEXT
from dippi_llm.cells.skipped import lacks_text
from dippi_llm.distributions import record_of
from dippi_llm.errors import InputError, describe_rows, listing, warn
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.intake.case import Case
from dippi_llm.inference.intake.passed_over import marks_that_coders_passed_over
from dippi_llm.spelling import as_text
from dippi_llm.text import counted


class TextColumns(NamedTuple):
    # All that the model was shown, and those without which there is nothing to label.
    shown: list[str]
    main: list[str]


def text_columns(case: Case) -> TextColumns:
    """As a Q records them; or else the column named by text=, or the one called "text"."""
    fields = [
        (field, own)
        for q in case.qs.values()
        for field, name in record_of(q).provenance.get("columns", {}).items()
        if (own := case.find(name))
    ]
    named = case.keywords.get("text")
    if not fields and (own := case.find("text" if named is None else named)):
        fields = [("text", own)] if case.original[own].dtype.kind == "O" else []
    shown = list(dict.fromkeys(name for _, name in fields))
    return TextColumns(shown, [name for field, name in fields if field == "text"] or shown)


def leave_out_rows_with_no_text(case: Case, texts: TextColumns) -> Array:
    """Take them out of the population, and return their mask."""
    none = np.zeros(len(case.data), dtype=bool)
    if not texts.main:
        return none
    lacking = np.logical_and.reduce([lacks_text(case.original[n]) for n in set(texts.main)])
    if len(set(texts.shown)) == 1:
        lacking |= marks_that_coders_passed_over(case, texts.main[0], lacking)
    if not lacking.any():
        return none
    if lacking.all():
        if case.keywords.get("text") is None:
            return none
        raise InputError(f"No row has a text in column {texts.main[0]!r}. Name the one that does.")
    labeled = case.labeled
    # Labels that do not come from the text, such as a shop's stars, exist for these rows too.
    if labeled[lacking].any() and labeled[lacking].mean() >= labeled[~lacking].mean() / 2:
        return lacking

    cells = case.original[texts.main[0]][lacking]
    marks = sorted({as_text(cell) for cell in cells.dropna().unique()} - {""})
    kinds = ["empty"] * bool(cells.isna().any() or not marks) + [listing(marks)] * bool(marks)
    warn(
        f"{counted(len(cells), 'row')} with no text in {texts.main[0]!r} ({' or '.join(kinds)}) "
        f"left the population: {describe_rows(cells.index.sort_values())}. They are left out of "
        f"draws and estimates, which are about the other {np.sum(~lacking):,}."
    )
    case.data[HAS_TEXT] = ~lacking
    return lacking


def drop_if_harmless(case: Case) -> None:
    """Only strata and clusters need those rows. Otherwise it is as if the file lacked them."""
    is_needed = any(case.keywords.get(role) is not None for role in ("strata", "clusters"))
    if HAS_TEXT in case.data and not is_needed:
        has_text = case.data.pop(HAS_TEXT).to_numpy()
        case.left_out["with no text"] = int(np.count_nonzero(~has_text))
        case.keep_rows(has_text)
