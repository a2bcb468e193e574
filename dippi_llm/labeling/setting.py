"""The study that a labeling serves: its table, Q and keywords, before and after labels exist."""

import inspect
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.column import as_frame, find
from dippi_llm.cells.conventions import MARK, OUR_PREFIX, PROBABILITY, Conventions
from dippi_llm.cells.spelling import match_classes
from dippi_llm.errors import InputError, option, recorded_warnings, suggestion
from dippi_llm.inference import Quantile, Result, infer
from dippi_llm.inference.inputs import check_rows_match, named_qs, shown_in_a_prompt
from dippi_llm.inference.options import Options
from dippi_llm.inference.result import check_level
from dippi_llm.labeling.joined import as_one_variable
from dippi_llm.labeling.priority import (
    Refit,
    contrast_weights,
    covariate_matrix,
    initial_priority,
    linear_leverage,
)
from dippi_llm.labeling.selection import earlier_chances
from dippi_llm.labeling.variables import Variable, labeled_names
from dippi_llm.study.auxiliary import Side, read_side
from dippi_llm.study.design import Design, DesignColumns, read_design, with_rows_design
from dippi_llm.study.drawn_rows import drawn_labels
from dippi_llm.study.formula import formula_variables, parse
from dippi_llm.study.outcome import check_family
from dippi_llm.study.prepare import take_in
from dippi_llm.study.right_side import check_absorbing, read_right_side
from dippi_llm.study.spec import Question
from dippi_llm.study.study import read_study
from dippi_llm.study.table import Table, is_categorical

_CHANCE = OUR_PREFIX + "chance"
_KEYWORDS = [
    name
    for name, parameter in inspect.signature(infer).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
]
_ONE_TERM_A_COLUMN = ("linear", "logistic", "poisson")


class Setting:
    """Checks all that can be checked before anyone labels. A "row" is a place in `positions`."""

    def __init__(self, formula: str, data: Any, q: Any, term: Any, keywords: dict[str, Any]):
        _check_keywords(keywords)
        given, self.join = as_one_variable({**keywords, "formula": formula, "data": data, "q": q})
        formula, q = given["formula"], given["q"]
        self.original, self.term = as_frame(given["data"]), term
        if not self.original.index.is_unique:
            raise InputError(
                "Rows are named by the data's index, and this one has repeats. Use "
                "data.reset_index(drop=True), and q.with_index(data.index)."
            )
        self.names = labeled_names(formula, self.original, q, given.get("annotated"))
        self._own_names = [find(self.original.columns, name) for name in self.names]
        with recorded_warnings() as self.cautions:
            given["labeled"] = self._cells_given(0).notna().to_numpy()
            self._keywords: dict[str, Any] = take_in(given, is_drawing=True)
        self._keywords["annotated"] = self.names
        del self._keywords["labeled"]
        blank = dict.fromkeys(self.names, np.nan)
        self._data: pd.DataFrame = self._keywords.pop("data").assign(**blank)
        self.all_qs = named_qs(self._keywords["q"])
        self._earlier_chances = self._keywords.pop(PROBABILITY, None)
        outcomes = formula_variables(formula, self._data.columns)[0]
        outcomes = self._data[[name for name in outcomes if name in self._data]]
        self.variables = {
            name: Variable(name, self._keywords, outcomes, self.all_qs) for name in self.names
        }

        whole = Table(self._data)
        for name, one in self.all_qs.items():
            check_rows_match(name, one, len(whole), whole.index)
        self._options = Options(**_fields_of(Options, self._keywords))
        self.inside = _question(self._keywords).population(whole)[0]
        self.positions = np.flatnonzero(self.inside)
        self.index: pd.Index = self.original.index[self.positions]
        self._table = whole.take(self.inside)
        self.qs = {
            n: one if self.inside.all() else one[self.inside] for n, one in self.all_qs.items()
        }
        self.withheld = shown_in_a_prompt(self.qs)
        columns = _question(self._keywords).design
        self.design = with_rows_design(
            Design(len(self), np.empty(0, int)), columns, self._table, []
        )
        read_side(self._table, None, keywords.get("auxiliary"), keywords.get("text"), [])
        self._side: Side | None = None
        self.blind_priority = initial_priority(self.qs, self._pull(), with_distance=True)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def known_columns(self) -> pd.DataFrame:
        """The table without the columns that change as labeling goes on."""
        changing = (*self._own_names, PROBABILITY, MARK, "selected")
        kept = [
            name not in changing and not str(name).startswith(OUR_PREFIX) for name in self.original
        ]
        return self.original.loc[:, kept]

    def rows_named(self, names: Any) -> Array:
        """-1 for a name that is no row of the population."""
        return self.index.get_indexer(names)

    @cached_property
    def labels_given(self) -> pd.DataFrame:
        """The labels that came with the table, by row."""
        columns, conventions = {}, Conventions.of(self.original)
        for place, (name, variable) in enumerate(self.variables.items()):
            labels = drawn_labels(
                self.original, variable.read(self._cells_given(place), conventions)
            )
            columns[name] = labels[self.inside].reset_index(drop=True)
        return pd.DataFrame(columns)[~self.withheld].dropna(how="all")

    def chances_given(self) -> Array:
        """With which the labels that came with the table were drawn."""
        done = np.isin(np.arange(len(self)), self.labels_given.index)
        if self._keywords.get("label_strata") is not None and self._earlier_chances is None:
            table = Table(self._frame(self.labels_given)).take(self.inside)
            columns = _question(self._keywords).design
            return np.array(read_design(columns, table, self.names[0], []).labeling_rates)
        return earlier_chances(self._earlier_chances, self._table, done, self.qs, {})

    def column(self, labels: pd.Series) -> pd.Series:
        """Labels by row, as a column of the whole table."""
        placed = labels.set_axis(self.positions[labels.index])
        if placed.dtype.kind in "biu" or placed.empty:
            placed = placed.astype(float)
        return placed.reindex(range(len(self.original))).set_axis(self.original.index)

    def spread(self, values: Array) -> Array:
        """Numbers by row, as a column of the whole table."""
        column = np.full(len(self.original), np.nan)
        column[self.positions] = values
        return column

    def refit(self, labels: pd.DataFrame, chances: Array) -> Refit:
        table = Table(self._frame(labels, chances)).take(self.inside)
        question = _question(self._with_chances(labels))
        qs = [*self.qs.values()]
        if self._side is not None:
            question = replace(question, auxiliary=None, text=None)
        study = read_study(question, table, qs, [], self.withheld)
        # The columns and texts are prepared once, for all rounds.
        self._side = study.side if self._side is None else self._side
        study = replace(study, side=self._side)
        return Refit(study, qs, replace(self._options, folds=None))

    def infer(self, labels: pd.DataFrame, chances: Array) -> Result:
        keywords = self._with_chances(labels)
        if len(labels) == len(self) and keywords.get("target") == "corpus":
            raise InputError(
                "Every row is labeled, so the corpus's value is known and has no interval. Compute "
                f"it from to_frame(), or use {option('target', 'population')}."
            )
        # The intake has been at this table already.
        return inspect.unwrap(infer)(data=self._frame(labels, chances), **keywords)

    def _frame(self, labels: pd.DataFrame, chances: Array | None = None) -> pd.DataFrame:
        frame = self._data.copy(deep=False)
        for name in self.names:
            frame[name] = self.column(labels[name])
        if chances is not None:
            frame[_CHANCE] = self.spread(chances)
        return frame

    def _with_chances(self, labels: pd.DataFrame) -> dict[str, Any]:
        """The keywords for these labels. A command gives the reference class as it was typed."""
        keywords, first = self._keywords | {PROBABILITY: _CHANCE}, labels[self.names[0]]
        if keywords.get("reference") is not None and is_categorical(first):
            (place,) = match_classes([keywords["reference"]], first.cat.categories.tolist())
            keywords |= {} if place is None else {"reference": first.cat.categories[place]}
        return keywords

    def _cells_given(self, place: int) -> pd.Series:
        if (own := self._own_names[place]) is None:
            return pd.Series(np.nan, index=self.original.index)
        return self.original[own]

    def _pull(self) -> Array:
        """Each row's pull on the aim, as far as it can be told without labels."""
        weights = self.design.row_weights / self.design.row_weights.mean()
        question = _question(self._keywords)
        parsed = parse(question.formula, self._table)
        if annotated := [name for name in self.names if name in parsed.covariates]:
            check_absorbing(question, parsed, annotated)
            return weights
        # What could not be fitted with every row labeled should not cost a single label.
        all_labeled = self.design.with_labeled(np.arange(len(self)))
        read_right_side(question, parsed, self._table, self.names, all_labeled, [])
        columns, x = covariate_matrix(parsed, self._table, self._keywords.get("by"))
        family = self._keywords.get("family", "linear")
        # Terms that are named after classes are known only once there are labels.
        is_known = isinstance(family, Quantile) or family in _ONE_TERM_A_COLUMN
        # Half goes to all slopes, since nothing can be fitted until each has a few labels.
        aims = [contrast_weights(term, columns) for term in (self.term if is_known else None, None)]
        return weights * np.hypot(*(linear_leverage(x, one) for one in aims))


def _check_keywords(keywords: Mapping[str, Any]) -> None:
    for name in keywords:
        if name not in _KEYWORDS:
            raise InputError(f"There is no keyword {name!r}. {suggestion(name, _KEYWORDS)}")
    check_family(keywords.get("family", "linear"), keywords.get("reference"))
    check_level(keywords.get("alpha", 0.05), keywords.get("alternative", "two-sided"))
    if keywords.get("method", "dippi") not in ("dippi", "classical"):
        raise InputError(
            f"{option('method', keywords['method'])} cannot honour the unequal chances that "
            "rounds give. Leave it out."
        )
    if keywords.get("target", "population") not in ("population", "corpus"):
        raise InputError(f"target is 'population' or 'corpus', not {keywords['target']!r}.")


def _fields_of(kind: type, keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {one.name: keywords[one.name] for one in fields(kind) if one.name in keywords}


def _question(keywords: Mapping[str, Any]) -> Question:
    design = DesignColumns(**_fields_of(DesignColumns, keywords))
    return Question(**_fields_of(Question, keywords), design=design)
