"""The variables that people label: which they are, and what a coder's cells mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from dippi_llm.cells.column import find
from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.spelling import as_text, word_key
from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError, listing, option, recorded_warnings, suggestion
from dippi_llm.inference.inputs import named_qs
from dippi_llm.study.case import Case
from dippi_llm.study.columns import read_columns
from dippi_llm.study.formula import formula_variables
from dippi_llm.study.outcome import code_outcome
from dippi_llm.study.regressors import PAIRWISE
from dippi_llm.study.variables import Scale, code_of


def labeled_names(formula: Any, data: pd.DataFrame, q: Any, annotated: Any) -> list[str]:
    """Those that are named or have a Q of their name; or the one that is absent or mostly gaps."""
    if not isinstance(formula, str) or "~" not in formula or not formula.partition("~")[0].strip():
        raise InputError(f"The formula must be text such as 'stars ~ age'; got {formula!r}.")
    outcomes, covariates = formula_variables(formula, [*data.columns])
    names = [*outcomes, *covariates]
    if annotated is not None:
        named = [annotated] if isinstance(annotated, str) else list(annotated)
        if not named or not set(named) <= set(names):
            raise InputError(
                f"{option('annotated', annotated)} is not in the formula: {listing(names)}."
            )
        return [name for name in names if name in named]
    if len(with_own_q := [name for name in names if name in named_qs(q)]) > 1:
        return with_own_q
    own = {name: find(data.columns, name) for name in names}
    if len(absent := [name for name in names if own[name] is None]) > 1:
        raise InputError(
            f"The data have no columns {listing(absent)}. {suggestion(absent[-1], data.columns)} "
            f"If people are to label them all, list them as {option('annotated')}."
        )
    if absent or not outcomes:
        return absent
    gaps = {name: data[own[name]].isna().mean() for name in names}
    return [max((n for n in names if n in outcomes or gaps[n] > 0.5), key=gaps.__getitem__)]


@dataclass(frozen=True)
class Variable:
    """`keywords` are the study's, and `outcomes` its table's columns for the left side."""

    name: str
    keywords: dict[str, Any]
    outcomes: pd.DataFrame
    qs: Mapping[str, Distributions]

    @cached_property
    def is_quantity(self) -> bool:
        """Whether labels that are numbers measure something, as opposed to naming classes."""
        name = rf"`?{re.escape(self.name)}`?"
        as_classes = rf"\b(C|factor)\(\s*{name}|{name}\s*(==|!=|\.isin)"
        has_classes = self.keywords.get("family") in ("shares", "multinomial", *PAIRWISE)
        return not has_classes and not re.search(as_classes, self.keywords["formula"])

    @cached_property
    def takes_several_codes(self) -> bool:
        return any(code_of(q) is not None for q in self.qs.values())

    @cached_property
    def classes(self) -> list[str]:
        """The words that the Qs offer."""
        supports = (q.support.tolist() for q in self.qs.values() if q.support is not None)
        return list(dict.fromkeys(w for words in supports for w in words if isinstance(w, str)))

    def read(self, cells: pd.Series, conventions: Conventions | None = None) -> pd.Series:
        """Numbers or classes, by the intake's rules, with a gap for what means "unlabeled"."""
        if conventions is None:
            are_classes = not self.is_quantity and cells.isin(self.classes).all()
            if cells.dtype.kind in "biuf" or are_classes:
                return cells
        if cells.isna().all():
            return cells
        frame = self.outcomes.iloc[: len(cells)].reset_index(drop=True)
        frame[self.name] = cells.reset_index(drop=True)
        qs = {name: q[:1].with_index([0]) for name, q in self.qs.items()}
        data = (conventions or Conventions()).attached_to(frame)
        case = Case(self.keywords | {"data": data, "q": qs, "annotated": self.name})
        read_columns(case, with_label=True)
        return case.data[self.name].set_axis(cells.index)

    def check_choices(self, choices: Sequence[Any]) -> None:
        """Refuse choices that the family cannot use, as words are for a mean."""
        is_outcome = self.keywords["formula"].partition("~")[0].strip().strip("`") == self.name
        family = self.keywords.get("family", "linear")
        takes_any = family in ("shares", *PAIRWISE) or self.keywords.get("reference") is not None
        if is_outcome and len(choices) > 1 and not takes_any:
            with recorded_warnings(hold_back=True):
                labels = self.together(self.read(pd.Series(choices)).dropna(), None)
            code_outcome(labels.rename(self.name), family, None, Scale([*self.qs.values()]))

    def together(self, labels: pd.Series, order: Sequence[Any] | None) -> pd.Series:
        """Labels that were read in separate batches, with each class spelled one way."""
        if order is not None:
            classes = list(dict.fromkeys([*order, *labels]))
            return labels.astype(pd.CategoricalDtype(classes, ordered=True))
        if labels.dtype.kind in "biuf":
            return labels
        spelled: dict[str, str] = {}
        words = [spelled.setdefault(word_key(label), as_text(label)) for label in labels]
        return pd.Series(pd.Categorical(words), labels.index)
