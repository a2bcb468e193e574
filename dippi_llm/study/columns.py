"""Reading each column that a study names, as its role there asks."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from dippi_llm.cells.column import Column
from dippi_llm.cells.labels import LabelColumn, Need
from dippi_llm.cells.spelling import match_classes
from dippi_llm.distributions import Distributions, answer_words, record_of
from dippi_llm.errors import InputError, recorded_warnings, warn
from dippi_llm.study.case import Case
from dippi_llm.study.formula import formula_variables, names_in, split_outside
from dippi_llm.study.regressors import PAIRWISE

Reader = Callable[[Column], pd.Series]

# The keywords that name columns.
READERS: dict[str, Reader] = {
    "text": Column.values,
    "auxiliary": Column.numbers_if_possible,
    "clusters": Column.identifiers,
    "strata": Column.categories,
    "label_strata": Column.categories,
    "by": Column.categories,
    "weights": Column.numbers,
    "label_probability": Column.numbers,
}


def columns_named(keywords: dict[str, Any]) -> list[str]:
    """The columns that a call with these keywords will look for, as far as they say."""
    outcomes, covariates = formula_variables(keywords.get("formula") or "~ 1")
    others = (name for role in ("annotated", *READERS) for name in _named(keywords, role))
    return [*outcomes, *covariates, *others]


def read_columns(case: Case, *, with_label: bool) -> None:
    formula = case.keywords.get("formula")
    formula = formula if isinstance(formula, str) and "~" in formula else "~ 1"
    outcomes, covariates = _variables(case, formula)
    readers = {name: READERS[role] for role in READERS for name in _named(case.keywords, role)}
    if isinstance(subset := case.keywords.get("subset"), str):
        readers = dict.fromkeys(names_in(subset), Column.numbers_if_possible) | readers
    fixed_effects = names_in(" ".join(split_outside(formula, "|")[1:]))
    for name in [*outcomes, *covariates] if with_label else covariates:
        is_split = name in fixed_effects or _splits_into_categories(formula, name)
        readers[name] = Column.categories if is_split else Column.variable
    labels = []
    if with_label:
        labels = _labels_among(case, outcomes, covariates)
        case.label = next(iter(labels), None)
    for name, read in readers.items():
        if (own := case.find(name)) is None or own in case.joined:
            continue
        column = Column(case.original[own], case.conventions)
        _mention_non_answers(column)
        if name in labels:
            case.data[name] = _labels(case, column.cells, _need(case, formula, name))
            continue
        case.used.append(name)
        if name == case.keywords.get("clusters") and (example := column.rounded_id()):
            warn(
                f"The ids in column {own!r} have lost their last digits, as in {example!r}, so "
                "different clusters may count as one. Export or read them again, as text."
            )
        is_to_read = case.conventions.from_file and read is not Column.values
        if is_to_read or own != name:
            case.data[name] = read(column) if is_to_read else column.cells
    if outcomes and outcomes[0] in case.data:
        _spell_reference(case, case.data[outcomes[0]])


def answers_of(qs: Iterable[Distributions]) -> dict[Any, Any]:
    return {word: value for q in qs for word, value in answer_words(q).items()}


def _named(keywords: dict[str, Any], role: str) -> list[str]:
    given = keywords.get(role)
    return [
        n for n in (given if isinstance(given, list | tuple) else [given]) if isinstance(n, str)
    ]


def _variables(case: Case, formula: str) -> tuple[list[str], list[str]]:
    """The names on each side that stand for a column."""
    known = [name for name in names_in(formula) if "." in name and case.find(name)]
    left, right = formula_variables(formula, [*case.original.columns, *known])
    return [name for name in left if case.find(name)], [name for name in right if case.find(name)]


def _splits_into_categories(formula: str, name: str) -> bool:
    return bool(re.search(rf"\b(C|factor)\(\s*`?{re.escape(name)}`?\s*[,)]", formula))


def _labels_among(case: Case, outcomes: list[str], covariates: list[str]) -> list[str]:
    """The columns in which "NA" means unlabeled. None leaves a bad formula to the study."""
    if not outcomes:
        return []
    names = [*outcomes, *covariates]
    named = _named(case.keywords, "annotated")
    if not named and len(with_own_q := [name for name in names if name in case.qs]) > 1:
        named = with_own_q
    if named:
        typed = {case.find(name): name for name in names}
        case.keywords["annotated"] = [typed.get(case.find(name), name) for name in named]
        return [name for name in names if name in case.keywords["annotated"]]
    gaps = {name: _share_of_gaps(case, name) for name in names}
    if not any(gaps.values()):
        gaps = {name: _share_of_codes(case, name) for name in names}
    return [name for name in names if gaps[name] >= 0.5] or [max(outcomes, key=gaps.__getitem__)]


def _share_of_gaps(case: Case, name: str) -> float:
    cells = case.original[case.find(name)]
    if case.conventions.from_file:
        return LabelColumn(cells, case.conventions).share_of_gaps()
    return float(cells.isna().mean())


def _share_of_codes(case: Case, name: str) -> float:
    """The share of rows on which a number such as -99 stands for a gap."""
    cells = case.original[case.find(name)]
    if cells.dtype.kind not in "iuf" or not cells.eq(cells.median()).mean() >= 0.5:
        return 0.0
    with recorded_warnings(hold_back=True):
        return float(LabelColumn(cells, case.conventions).without_marks().isna().mean())


def _need(case: Case, formula: str, name: str) -> Need:
    if formula.partition("~")[0].strip().strip("`") != name:
        return "classes" if _splits_into_categories(formula, name) else "either"
    family = case.keywords.get("family")
    if isinstance(family, str) and family in ("ordinal", *PAIRWISE):
        return "either"
    takes_classes = isinstance(family, str) and family in ("shares", "multinomial")
    return "classes" if takes_classes or case.keywords.get("reference") is not None else "numbers"


def _labels(case: Case, cells: pd.Series, need: Need) -> pd.Series:
    for q in case.qs.values():
        if cells.name in record_of(q).provenance.get("answer_columns", ()):
            raise InputError(
                f"Column {cells.name!r} cannot hold both the LLM's answers and the human labels."
            )
    kind = (cells.cat.categories if cells.dtype == "category" else cells).dtype.kind
    if kind not in "iufO" or (cells.dtype == "category" and kind != "O"):
        return cells
    labels = LabelColumn(cells, case.conventions, answers_of(case.qs.values())).labels(need)
    is_ordered = cells.dtype == "category" and cells.cat.ordered and labels.dtype == "category"
    return labels.cat.as_ordered() if is_ordered else labels


def _mention_non_answers(column: Column) -> None:
    if counts := column.conventions.non_answers.get(column.name):
        shown = ", ".join(f"{word!r} ({count:,} in the file)" for word, count in counts.items())
        warn(f"In column {column.name!r}, codes for no answer were read as missing: {shown}.")


def _spell_reference(case: Case, outcome: pd.Series) -> None:
    if (typed := case.keywords.get("reference")) is not None and outcome.dtype == "category":
        classes = outcome.cat.categories.tolist()
        (place,) = match_classes([typed], classes)
        case.keywords["reference"] = typed if place is None else classes[place]
