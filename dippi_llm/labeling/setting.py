"""The study that a labeling serves: its table, Q and keywords, before and after labels exist."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.lookup import as_frame, find
from dippi_llm.cells.our_columns import MARK, OUR_PREFIX, PROBABILITY
from dippi_llm.errors import InputError, listing, recorded_warnings, suggestion
from dippi_llm.inference import Quantile, Result, infer
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.inputs import check_rows_match, named_qs, shown_in_a_prompt
from dippi_llm.inference.intake import roles
from dippi_llm.inference.intake.case import Case
from dippi_llm.inference.intake.drawn_rows import drawn_labels
from dippi_llm.inference.intake.entrance import take_in
from dippi_llm.inference.learning.readings import is_words
from dippi_llm.inference.learning.side import Side, read_side
from dippi_llm.inference.methods.options import Options
from dippi_llm.inference.result import check_level
from dippi_llm.inference.sampling import priority
from dippi_llm.inference.sampling.columns import DesignColumns, read_design, with_rows_design
from dippi_llm.inference.sampling.design import Design
from dippi_llm.inference.sampling.selection import earlier_chances
from dippi_llm.inference.study.formula import formula_variables, parse
from dippi_llm.inference.study.question import Question
from dippi_llm.inference.study.study import read_study
from dippi_llm.inference.study.table import Table
from dippi_llm.spelling import as_text, word_key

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
        self.original, self.term = as_frame(data), term
        if not self.original.index.is_unique:
            raise InputError(
                "Rows are named by the data's index, and this one has repeats. Use "
                "data.reset_index(drop=True), and q.with_index(data.index)."
            )
        self.label = _label_name(formula, self.original, keywords.get("annotated"))
        self._own_label = find(self.original.columns, self.label)
        with recorded_warnings() as self.cautions:
            given = {**keywords, "formula": formula, "data": data, "q": q}
            given["labeled"] = self._cells_given().notna().to_numpy()
            self._keywords = take_in(given, is_drawing=True) | {"annotated": self.label}
        del self._keywords["labeled"]
        self._data: pd.DataFrame = self._keywords.pop("data").assign(**{self.label: np.nan})
        self.all_qs = named_qs(self._keywords["q"])
        self._earlier_chances = self._keywords.pop(PROBABILITY, None)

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
        self.blind_priority = priority.blind_priority(self.qs, self._pull(), with_distance=True)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def known_columns(self) -> pd.DataFrame:
        """The table without the columns that change as labeling goes on."""
        changing = (self._own_label, PROBABILITY, MARK, "selected")
        kept = [
            name not in changing and not str(name).startswith(OUR_PREFIX) for name in self.original
        ]
        return self.original.loc[:, kept]

    def rows_named(self, names: Any) -> Array:
        """-1 for a name that is no row of the population."""
        return self.index.get_indexer(names)

    @cached_property
    def labels_given(self) -> pd.Series:
        """The labels that came with the table, by row."""
        cells = self._cells_given()
        if cells.notna().any():
            labels = self._read(cells, np.arange(len(cells)), Conventions.of(self.original))
            cells = drawn_labels(self.original, labels.set_axis(cells.index))
        return cells[self.inside].reset_index(drop=True).mask(self.withheld).dropna()

    def chances_given(self) -> Array:
        """With which the labels that came with the table were drawn."""
        done = np.isin(np.arange(len(self)), self.labels_given.index)
        if self._keywords.get("label_strata") is not None and self._earlier_chances is None:
            table = Table(self._frame(self.labels_given)).take(self.inside)
            columns = _question(self._keywords).design
            return np.array(read_design(columns, table, self.label, []).labeling_rates)
        return earlier_chances(self._earlier_chances, self._table, done, self.qs, {})

    def read(self, cells: pd.Series) -> pd.Series:
        """Labels by row, as numbers or classes. Those that mean "unlabeled" are left out."""
        if cells.empty or cells.dtype.kind in "biuf" or self._classes.issuperset(cells):
            return cells.dropna()
        places = self.positions[cells.index]
        return self._read(cells, places, Conventions()).set_axis(cells.index).dropna()

    @cached_property
    def _classes(self) -> set[str]:
        """The words that stand for themselves as labels, and so need no reading."""
        words = {word for q in self.qs.values() if is_words(q) for word in q.support.tolist()}
        return set() if self.is_quantity else words

    def classes_among(self, labels: pd.Series) -> pd.Series:
        """Labels that were read in separate batches, with each class spelled one way."""
        if labels.dtype.kind in "biuf":
            return labels
        spelled: dict[str, str] = {}
        words = [spelled.setdefault(word_key(label), as_text(label)) for label in labels]
        return pd.Series(pd.Categorical(words), labels.index)

    @property
    def is_quantity(self) -> bool:
        """Whether labels that are numbers measure something, as opposed to naming classes."""
        name = rf"`?{re.escape(self.label)}`?"
        as_classes = rf"\b(C|factor)\(\s*{name}|{name}\s*(==|!=|\.isin)"
        is_split = re.search(as_classes, self._keywords["formula"])
        return self._keywords.get("family") not in ("shares", "multinomial") and not is_split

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

    def refit(self, labels: pd.Series, chances: Array) -> priority.Refit:
        table = Table(self._frame(labels, chances)).take(self.inside)
        question = _question(self._keywords | {PROBABILITY: _CHANCE})
        qs = [*self.qs.values()]
        if self._side is not None:
            question = replace(question, auxiliary=None, text=None)
        study = read_study(question, table, qs, [], self.withheld)
        # The columns and texts are prepared once, for all rounds.
        self._side = study.side if self._side is None else self._side
        study = replace(study, side=self._side)
        return priority.Refit(study, qs, replace(self._options, folds=None))

    def infer(self, labels: pd.Series, chances: Array) -> Result:
        keywords = self._keywords | {PROBABILITY: _CHANCE}
        if len(labels) == len(self) and keywords.get("target") == "corpus":
            raise InputError(
                "Every row is labeled, so the corpus's value is known and has no interval. Compute "
                "it from to_frame(), or use target='population'."
            )
        # The intake has been at this table already.
        return inspect.unwrap(infer)(data=self._frame(labels, chances), **keywords)

    def _frame(self, labels: pd.Series, chances: Array | None = None) -> pd.DataFrame:
        frame = self._data.copy(deep=False)
        frame[self.label] = self.column(labels)
        if chances is not None:
            frame[_CHANCE] = self.spread(chances)
        return frame

    def _cells_given(self) -> pd.Series:
        if self._own_label is None:
            return pd.Series(np.nan, index=self.original.index)
        return self.original[self._own_label]

    def _read(self, cells: pd.Series, places: Array, conventions: Conventions) -> pd.Series:
        """By the intake's rules, which go by the label's role in the formula."""
        names = formula_variables(self._keywords["formula"], self._data.columns)[0]
        frame = self._data[names].iloc[places].reset_index(drop=True)
        frame[self.label] = cells.reset_index(drop=True)
        qs = {name: q[:1].with_index([0]) for name, q in self.all_qs.items()}
        case = Case(self._keywords | {"data": conventions.attached_to(frame), "q": qs})
        roles.read_columns(case, with_label=True)
        if (reference := case.keywords.get("reference")) is not None:
            self._keywords["reference"] = reference
        return case.data[self.label]

    def _pull(self) -> Array:
        """Each row's pull on the aim, as far as it can be told without labels."""
        weights = self.design.row_weights / self.design.row_weights.mean()
        parsed = parse(self._keywords["formula"], self._table)
        if self.label in parsed.covariates:
            return weights
        columns, x = priority.covariate_matrix(parsed, self._table, self._keywords.get("by"))
        family = self._keywords.get("family", "linear")
        # Terms that are named after classes are known only once there are labels.
        is_known = isinstance(family, Quantile) or family in _ONE_TERM_A_COLUMN
        # Half goes to all slopes, since nothing can be fitted until each has a few labels.
        aims = [
            priority.aim_weights(term, columns) for term in (self.term if is_known else None, None)
        ]
        return weights * np.hypot(*(priority.linear_pull(x, one) for one in aims))


def _check_keywords(keywords: Mapping[str, Any]) -> None:
    for name in keywords:
        if name not in _KEYWORDS:
            raise InputError(f"There is no keyword {name!r}. {suggestion(name, _KEYWORDS)}")
    check_level(keywords.get("alpha", 0.05), keywords.get("alternative", "two-sided"))
    if keywords.get("method", "dippi") not in ("dippi", "classical"):
        raise InputError(
            f"method={keywords['method']!r} cannot honour the unequal chances that rounds give. "
            "Leave it out."
        )
    if keywords.get("target", "population") not in ("population", "corpus"):
        raise InputError(f"target is 'population' or 'corpus', not {keywords['target']!r}.")


def _label_name(formula: Any, data: pd.DataFrame, annotated: str | None) -> str:
    """The variable that is named, or that the table lacks, or else has the most gaps."""
    if not isinstance(formula, str) or not formula.partition("~")[0].strip() or "~" not in formula:
        raise InputError(f"The formula must be text such as 'stars ~ age'; got {formula!r}.")
    outcomes, covariates = formula_variables(formula, [*data.columns])
    names = [*outcomes, *covariates]
    if annotated is not None:
        if annotated not in names:
            raise InputError(
                f"annotated={annotated!r} is not among the formula's {listing(names)}."
            )
        return annotated
    own = {name: find(data.columns, name) for name in names}
    if absent := [name for name in names if own[name] is None]:
        if len(absent) > 1:
            raise InputError(
                f"The data have no columns {listing(absent)}, and only the one to be labeled may "
                f"be absent. {suggestion(absent[-1], data.columns)}"
            )
        return absent[0]
    gaps = {name: data[own[name]].isna().mean() for name in names}
    return max(
        (name for name in names if name in outcomes or gaps[name] > 0.5), key=gaps.__getitem__
    )


def _fields_of(kind: type, keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {one.name: keywords[one.name] for one in fields(kind) if one.name in keywords}


def _question(keywords: Mapping[str, Any]) -> Question:
    design = DesignColumns(**_fields_of(DesignColumns, keywords))
    return Question(**_fields_of(Question, keywords), design=design)
