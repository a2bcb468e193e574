"""From a file and the flags to the arguments that the library takes."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dippi_llm as dl
from dippi_llm.cli import console
from dippi_llm.cli.asking import Asking
from dippi_llm.cli.formula import Formula, may_be_no_column
from dippi_llm.cli.given import Given
from dippi_llm.cli.options import Flags
from dippi_llm.errors import InputError
from dippi_llm.naming import distinct_names
from dippi_llm.spelling import word_key
from dippi_llm.tables import labeling
from dippi_llm.tables.column import Column
from dippi_llm.tables.numerals import is_number
from dippi_llm.tables.reading import read_sheet
from dippi_llm.tables.sheet import Hints, Sheet

_DESIGN_READERS = {
    "clusters": Column.identifiers,
    "strata": Column.categories,
    "by": Column.categories,
    "weights": Column.numbers,
    "label_probability": Column.numbers,
}
_METHODS_WITH_A_DESIGN = ("dippi", "classical")


class Study:
    """`data` has just the columns in use, under the names that were typed for them."""

    def __init__(
        self, file: Path, reading: Flags, question: Flags, given: Flags, asking: Flags
    ) -> None:
        self.keywords = dict(question)
        self._formula = Formula.read(self.keywords.pop("formula"))
        self.formula = self._formula.text
        if "family" in question:
            self.keywords["family"] = _family(question["family"])
        self.asking = Asking(asking)
        wanted = [*self._formula.names, *self._design().values(), *self.asking.columns.values()]
        self._sheet = sheet = open_sheet(file, wanted, reading)
        self.given = Given(sheet, **given)

        columns = formula_columns(self._formula, sheet)
        label = self._label_among(columns)
        self._adopt_label_probability()
        data = {
            name: _DESIGN_READERS[role](sheet.column(name)) for role, name in self._design().items()
        }
        data |= covariates(self._formula, {n: c for n, c in columns.items() if n != label})
        if label is not None:
            data[label] = self._labels(label)
            self._spell_reference(data[self._formula.outcomes[0]])
        self.data = pd.DataFrame(data, index=sheet.cells.index)
        self.texts = self.asking.texts(sheet, label)

    def rehearse(self, function: Callable[..., Any], **keywords: Any) -> Any:
        """Call `function` with a Q that says nothing, so that its checks precede any request."""
        blank = dl.Distributions.from_points(np.zeros(len(self.data)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dl.DippiWarning)
            qs = dict.fromkeys(self.asking.runs or ["q"], blank)
            return function(self.formula, self.data, qs, **self.keywords, **keywords)

    def distributions(self, rows: pd.Index) -> dict[str, dl.Distributions]:
        given = self.given.distributions(rows)
        qs = [*given.items(), *self.asking.distributions(self.texts.loc[rows]).items()]
        return dict(zip(distinct_names(name for name, _ in qs), (q for _, q in qs), strict=True))

    def _design(self) -> dict[str, str]:
        return {role: self.keywords[role] for role in _DESIGN_READERS if role in self.keywords}

    def _label_among(self, columns: Mapping[str, Column]) -> str | None:
        """The column in which "NA" means unlabeled. None leaves a bad formula to the library."""
        outcomes = [name for name in self._formula.outcomes if name in columns]
        if not outcomes:
            return None
        if (named := self.keywords.get("annotated")) is not None:
            own = self._sheet.column(named).name
            label = next((name for name in columns if columns[name].name == own), None)
            self.keywords["annotated"] = label or named
            return label
        gaps = {name: self._sheet.label_column(name).share_of_gaps() for name in columns}
        emptiest = max(gaps, key=gaps.__getitem__)
        return emptiest if gaps[emptiest] >= 0.5 else outcomes[0]

    def _labels(self, name: str) -> pd.Series:
        takes_classes = self.keywords.get("family") in ("shares", "multinomial")
        as_numbers = not (takes_classes or "reference" in self.keywords)
        labels = self._sheet.label_column(name).labels(
            answer_words([*self.given.scales(), *self.asking.scales()]),
            as_numbers=as_numbers and self._formula.is_the_outcome(name),
        )
        return labeling.drawn_labels(self._sheet, labels)

    def _spell_reference(self, outcome: pd.Series) -> None:
        if "reference" in self.keywords and isinstance(outcome.dtype, pd.CategoricalDtype):
            classes = {word_key(name): name for name in outcome.cat.categories}
            typed = self.keywords["reference"]
            self.keywords["reference"] = classes.get(word_key(typed), typed)

    def _adopt_label_probability(self) -> None:
        """Forgetting a labeling sheet's probabilities would bias the estimates without a sign."""
        name = labeling.PROBABILITY
        if name in self.keywords:
            return
        if not self._sheet.find(name):
            if self._sheet.find(labeling.MARK) and self._sheet.find(labeling.ROW_ID):
                raise InputError(
                    f"This labeling sheet has lost its column {name!r}, without which the "
                    "estimates may be biased. Restore it, or name it with --label-probability."
                )
            return
        takes_a_design = self.keywords.get("method", "dippi") in _METHODS_WITH_A_DESIGN
        if takes_a_design or self._sheet.column(name).numbers().nunique() > 1:
            self.keywords[name] = name
            console.note(f"Using the column {name} as each row's chance of being labeled.")
        else:
            console.note(f"The column {name} gives every row the same chance of being labeled.")


def open_sheet(file: Path, wanted: Iterable[str], reading: Flags) -> Sheet:
    return labeling.in_original_order(read_sheet(file, list(wanted), Hints(**reading)))


def formula_columns(formula: Formula, sheet: Sheet) -> dict[str, Column]:
    names = [name for name in formula.names if sheet.find(name) or not may_be_no_column(name)]
    return {name: sheet.column(name) for name in names}


def covariates(formula: Formula, columns: Mapping[str, Column]) -> dict[str, pd.Series]:
    return {
        name: column.categories() if formula.splits_into_categories(name) else column.variable()
        for name, column in columns.items()
    }


def answer_words(scales: Iterable[Any]) -> dict[str, Any]:
    """The words among the models' possible answers, and what each stands for."""
    words: dict[str, Any] = {}
    for scale in scales:
        meanings = scale if isinstance(scale, Mapping) else {label: label for label in scale}
        # A mapping's values are classes too, where they are words.
        words |= {value: value for value in meanings.values()} | dict(meanings)
    return {word: value for word, value in words.items() if not is_number(word)}


def _family(typed: str) -> Any:
    name, _, level = typed.lower().partition(":")
    if name != "quantile":
        return typed.lower()
    if not is_number(level) or "," in level:
        raise InputError("Give the quantile's level with the family, as in --family quantile:0.9.")
    return dl.Quantile(float(level))
