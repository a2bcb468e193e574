"""`prepare`: a `Spec` applied to a table, as far as that goes without labels and without Q."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.column import as_frame, find, own_name
from dippi_llm.cells.conventions import OUR_PREFIX, SKIPPED, Conventions
from dippi_llm.distributions import AnswerFormat, Distributions, contents_of, formats_of
from dippi_llm.distributions.pairing import fingerprinted_columns
from dippi_llm.errors import InputError, listing, recorded_warnings
from dippi_llm.study import columns, population
from dippi_llm.study.auxiliary import Auxiliary, read_auxiliary
from dippi_llm.study.design import Design, sampling_design, skips_in
from dippi_llm.study.formula import Join
from dippi_llm.study.regressors import PairRegressors, Regressors, absorbed_margins, read_subgroups
from dippi_llm.study.repeats import settle_repeats
from dippi_llm.study.spec import Spec
from dippi_llm.study.stages import Stages
from dippi_llm.study.table import Table, is_categorical
from dippi_llm.study.variables import Variable, value_labels_of

_PROBABILITY = OUR_PREFIX + "inclusion_probability"


@dataclass(eq=False)
class PreparedStudy:
    """A "row" is a place in `table`, which holds the population."""

    # It names the annotated variables, and its formula has one column for each of `joins`.
    spec: Spec
    formats: Mapping[str, AnswerFormat]
    joins: list[Join]
    # The table as the user gave it, and each row's position in that.
    data: pd.DataFrame
    positions: Array
    table: Table
    # How the rows were sampled. It has no labels.
    design: Design
    # Over `data`, the rows that came with their labels.
    has_label: Array
    # How many rows are no part of the population, by reason.
    left_out: Mapping[str, int]
    cautions: tuple[str, ...]
    # Whether the family is a guess from Q, which the labels may overturn.
    family_is_open: bool = False

    def __len__(self) -> int:
        return len(self.table)

    @property
    def annotated(self) -> list[str]:
        return list(self.spec.annotated or ())

    @property
    def index(self) -> pd.Index:
        return self.table.index

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return {
            name: Variable.of(name, self.spec, self.formats, self.data, self.joins)
            for name in self.annotated
        }

    @cached_property
    def auxiliary(self) -> Auxiliary:
        return read_auxiliary(self.spec, self.table)

    @cached_property
    def tuned_on(self) -> Array:
        """A mask of the rows whose labels were seen while the prompt was written."""
        return population.tuned_rows(self.spec.tuned_on, self.data)[self.positions]

    @cached_property
    def by(self) -> pd.Series | None:
        return read_subgroups(self.spec.by, self.table, self.annotated)

    @property
    def annotated_covariates(self) -> list[str]:
        return [name for name in self.annotated if name in self.spec.formula.covariates]

    @cached_property
    def model_matrix(self) -> tuple[Regressors, Array]:
        """x and what built it, for a formula with no annotated covariate."""
        return self.regressors_on(self.table.complete_frame(self.spec.formula.covariates))

    def regressors_on(self, covariates: pd.DataFrame) -> tuple[Regressors, Array]:
        kind = PairRegressors if self.spec.traits.outcome == "preference" else Regressors
        margins = absorbed_margins(self.spec.formula, covariates, self.table)
        regressors, x = kind.build(self.spec.formula, covariates, self.by, margins)
        self.table.check_finite(x, [*regressors.columns, *["the offset"] * regressors.has_offset])
        return regressors, x

    def on_rows(self, qs: Mapping[str, Distributions]) -> dict[str, Distributions]:
        """From Qs for the user's table."""
        for name, q in qs.items():
            check_rows_match(name, q, self.data.index)
        is_whole = len(self) == len(self.data)
        return {name: q if is_whole else q[self.positions] for name, q in qs.items()}

    def rows_named(self, names: Any) -> Array:
        """-1 for a name that is no row of the population."""
        return self.index.get_indexer(names)

    def spread(self, values: pd.Series) -> pd.Series:
        """Values by row, as a column of the user's table."""
        return _placed(values, self.positions, len(self.data)).set_axis(self.data.index)

    def labels_given(self) -> pd.DataFrame:
        """By row, the labels that came with a table from which rows are to be drawn."""
        data, labels = self.data, {}
        for name, variable in self.variables.items():
            if not _typed(data, name, self.joins).any():
                labels[name] = np.full(len(data), np.nan)
                continue
            new = [join for join in self.joins if join.name not in data.columns]
            joined = {one.name: columns.joined_labels(one, data, variable) for one in new}
            labels[name] = _labels(variable, data, data.assign(**joined)).array
        return (
            pd.DataFrame(labels, pd.RangeIndex(len(data)))
            .iloc[self.positions]
            .reset_index(drop=True)
        )

    def with_labels(
        self,
        labels: pd.DataFrame,
        probability: Array | None,
        skipped: Sequence[int] = (),
        stages: Stages | None = None,
    ) -> "PreparedStudy":
        """With these labels by row, each row's inclusion probability, and the skipped rows."""
        given = dict(labels.items())
        if len(skipped) or SKIPPED in self.table.names:
            given[SKIPPED] = pd.Series(1.0, np.array(skipped, dtype=int))
        if probability is not None:
            given[_PROBABILITY] = pd.Series(probability)
        whole, rows = self.table.whole, self.table.rows
        rows = np.arange(len(whole)) if rows is None else rows
        for name, values in given.items():
            whole = whole.with_column(str(name), _placed(values, rows, len(whole)))
        # A copy keeps x and the auxiliary features, which are the same in every round.
        labeled = copy(self)
        labeled.design = replace(self.design, stages=stages)
        labeled.table = whole.take(np.bincount(rows, minlength=len(whole)) > 0)
        if probability is not None:
            labeled.spec = replace(self.spec, label_probability=_PROBABILITY)
        if (
            self.family_is_open
            and (outcome := given.get(self.spec.formula.bare_outcome)) is not None
        ):
            labeled.spec = replace(
                labeled.spec, family="shares" if is_categorical(outcome) else "linear"
            )
            vars(labeled).pop("variables", None)
        return labeled

    def within(self, mask: Array, spec: Spec | None = None) -> "PreparedStudy":
        """On some of its rows, and perhaps for another `spec` that names the same columns."""
        spec, table = spec or self.spec, self.table.take(mask)
        with recorded_warnings(hold_back=True):
            design = sampling_design(spec, table)
        return replace(self, spec=spec, table=table, positions=self.positions[mask], design=design)


def prepare(
    spec: Spec, data: Any, formats: Mapping[str, AnswerFormat], *, drawing: bool | Array = False
) -> PreparedStudy:
    """Read the columns, and decide which rows the estimate is about.

    For `drawing` rows the labels are not read, and need no column, so the population stays the same
    as they come in. It may be the mask of the rows that are labeled so far.
    """
    data, is_drawing = as_frame(data), drawing is not False
    with recorded_warnings() as cautions:
        if not is_drawing:
            population.refuse_revised_table(spec, data)
            spec = population.with_sheet_probability(spec, data)
        spec, joins, joined = _with_annotated(spec, data, formats, is_drawing)
        spec, family_is_open = _with_family(spec, data, formats, joins)
        variables = {n: Variable.of(n, spec, formats, data, joins) for n in spec.annotated or ()}
        labels = {
            n: np.nan if is_drawing else _labels(v, data, joined) for n, v in variables.items()
        }
        known = columns.known_columns(spec, joined)
        frame = _with_columns(data, known | labels)
        names = {
            n: variables[n].names if n in labels else value_labels_of(n, data)
            for n in known | labels
        }
        formula = replace(spec.formula, value_labels={n: one for n, one in names.items() if one})
        spec = replace(spec, formula=formula.on(frame.columns))
        spec.formula.check(sample := Table(frame))
        first = next(iter(labels), None)
        if isinstance(drawing, np.ndarray):
            labeled = drawing
        else:
            labeled = (
                _typed(data, first, joins) if drawing else ~sample.gaps(first) | skips_in(sample)
            )

        subset = population.subset_mask(spec, sample)
        texts = population.TextColumns.of(spec, data, formats.values())
        no_text, has_text = texts.lacking(data), np.ones(len(data), dtype=bool)
        if not (texts.is_named or is_drawing):
            no_text = no_text & population.were_kept_from_coders(spec, frame, no_text, labeled)
        if len(texts.shown) == 1 and not is_drawing:
            marks = (spec, frame, data[texts.shown[0]], subset & ~no_text, labeled)
            no_text = no_text | population.marks_for_no_answer(*marks)
        if no_text.any():
            has_text = population.rows_with_text(spec, data[texts.main[0]], no_text, labeled)
            no_text = no_text & ~no_text.all()
        subset &= population.rows_in_the_draw(data, subset & has_text)

        left_out, changed, kept = {}, dict[str, Array](), np.ones(len(data), dtype=bool)
        has_label = labeled if is_drawing else sample.complete_rows(labels)
        if not is_drawing:
            population.mention_blanks(data, labeled, no_text)
            spec, changed, kept = settle_repeats(
                spec, data[texts.shown], frame[first], frame[[*known]], no_text
            )
        # Only strata and clusters need the rows with no text. Otherwise it is as if the file
        # lacked them.
        if spec.strata is None and spec.clusters is None and not has_text.all():
            left_out["with no text"], kept = int(np.sum(kept & ~has_text)), kept & has_text
        if changed or not kept.all():
            sample = Table(_with_columns(frame, changed)[kept])

        # A row with no stratum or cluster cannot count in the design either.
        units = [name for name in (spec.strata, spec.clusters) if name and spec.drop_incomplete]
        if not (has_unit := sample.complete_rows(units)).all():
            left_out["with no stratum or cluster"] = int(np.sum(~has_unit))
            sample, kept[kept] = sample.only(has_unit), has_unit

        rules = {"outside the subset": subset[kept], "with no text": has_text[kept]}
        if spec.drop_incomplete:
            needed = [*spec.formula.variables, *spec.formula.absorbed_variables, *spec.by]
            rules["with a missing covariate"] = sample.complete_rows(set(needed) - set(labels))
            in_design = filter(None, (spec.weights, spec.label_strata))
            rules["with no weight or quota group"] = sample.complete_rows(in_design)
        inside = np.ones(len(sample), dtype=bool)
        for reason, mask in rules.items():
            if count := int(np.sum(inside & ~mask)):
                left_out[reason] = count
            inside &= mask
        if not inside.any():
            raise InputError("Every row lacks a covariate. Drop the one with the most gaps.")
        table = sample.take(inside)
        design = sampling_design(spec, table)
    positions = np.flatnonzero(kept)[inside]
    return PreparedStudy(
        spec,
        formats,
        joins,
        data,
        positions,
        table,
        design,
        has_label,
        left_out,
        tuple(cautions),
        family_is_open,
    )


def _with_family(
    spec: Spec, data: pd.DataFrame, formats: Mapping[str, AnswerFormat], joins: list[Join]
) -> tuple[Spec, bool]:
    """The spec with its default family, and whether the first labels may yet change that."""
    name = spec.formula.bare_outcome
    if spec.family is not None:
        return spec, False
    if (
        name is None
        or name not in (spec.annotated or ())
        or any(one.kind == "mean" for one in joins)
    ):
        return replace(spec, family="linear"), False
    variable, cells = (
        Variable.of(name, spec, formats, data, joins),
        columns.cells_of(name, data, joins),
    )
    family = variable.family_for(cells, Conventions.of(data))
    if family is None:
        # A Q in words may also serve labels that are numbers.
        is_open = spec.formula.is_a_mean
        return replace(
            spec, family="shares" if is_open and variable.has_classes else "linear"
        ), is_open
    if family == "linear":
        variable.mention_averaging(cells)
    return replace(spec, family=family), False


def _with_annotated(
    spec: Spec, data: pd.DataFrame, formats: Mapping[str, AnswerFormat], is_drawing: bool
) -> tuple[Spec, list[Join], pd.DataFrame]:
    """The spec that names its annotated variables, and the data with the columns that it joins."""
    spec, joins = columns.with_joins(spec, data, is_drawing=is_drawing)
    if is_drawing and joins:
        if len(joins) > 1 or set(spec.annotated or ()) - {joins[0].name}:
            raise InputError(
                f"In rounds, {joins[0].typed} must be the only annotated variable. Give each "
                "variable one name in the formula, and record() a DataFrame with a column for each."
            )
        spec = replace(spec, annotated=(joins[0].name,))
    elif new := [join for join in joins if join.name not in data.columns]:
        spec = replace(spec, formula=spec.formula.on([*data.columns, *(one.name for one in new)]))
        for one in new:
            named, _ = _with_family(replace(spec, annotated=(one.name,)), data, formats, joins)
            variable = Variable.of(one.name, named, formats, data, joins)
            data = data.assign(**{one.name: columns.joined_labels(one, data, variable)})
    spec = replace(spec, formula=spec.formula.on([*data.columns, *(spec.annotated or ())]))
    if not spec.formula.outcome_variables and not is_drawing:
        raise InputError("The formula needs a column on its left side, as in 'stars ~ 1'.")
    names = columns.annotated_variables(spec, data, formats, is_drawing=is_drawing)
    return replace(spec, annotated=names), joins, data


def _labels(variable: Variable, given: pd.DataFrame, joined: pd.DataFrame) -> pd.Series:
    """From the user's table, unless it is one of the columns that were `joined` from that."""
    if variable.name in joined.columns.difference(given.columns, sort=False):
        return population.drawn_labels(given, joined[variable.name])
    cells = given[own_name(given, variable.name)]
    labels = columns.label_column(variable, cells, Conventions.of(given))
    return population.drawn_labels(given, labels)


def _typed(data: pd.DataFrame, name: str | None, joins: list[Join]) -> Array:
    """A mask of the rows with anything in a variable's column, or in those that it joins."""
    names = [one for join in joins if join.name == name for one in join.parts]
    own = (find(data.columns, one) for one in ([name, *names] if name else []))
    return data[[one for one in own if one is not None]].notna().any(axis=1).to_numpy()


def _with_columns(data: pd.DataFrame, changed: Mapping[str, Any]) -> pd.DataFrame:
    """A shallow copy, so that the caller's frame never changes."""
    frame = data.copy(deep=False)
    frame.attrs = {}
    for name, values in changed.items():
        frame[name] = values.array if isinstance(values, pd.Series) else values
    return frame


def _placed(values: pd.Series, positions: Array, size: int) -> pd.Series:
    placed = values.set_axis(positions[values.index])
    is_numeric = placed.dtype.kind in "biu" or placed.empty
    return (placed.astype(float) if is_numeric else placed).reindex(range(size))


def prepare_with(
    spec: Spec, data: Any, q: Any, *, drawing: bool | Array = False
) -> tuple[PreparedStudy, dict[str, Distributions]]:
    """Also each Q by name, still for the user's table. With no Q, pass an empty `q`."""
    qs = {name: paired(one, data) for name, one in q.items()}
    return prepare(spec, data, formats_of(qs), drawing=drawing), qs


def named_qs(q: Any) -> dict[str, Distributions]:
    qs = dict(q) if isinstance(q, Mapping) else {"q": q}
    if not qs or not all(isinstance(one, Distributions) for one in qs.values()):
        raise InputError(
            "q must be a Distributions, or a mapping from names to several. Read a table's columns "
            "with Distributions.from_columns(data, probabilities='p_'), or wrap an array with "
            "Distributions.from_probabilities(p, support) or Distributions.from_points(y_hat)."
        )
    return qs


def paired(q: Distributions, data: Any) -> Distributions:
    index = contents_of(q).index
    if index is None:
        return q
    if not isinstance(data, pd.DataFrame):
        return Distributions(replace(contents_of(q), index=None))
    by_text = fingerprinted_columns(index) and not index.equals(data.index)
    return q.paired_with(data) if by_text else q


def check_rows_match(name: str, q: Distributions, index: pd.Index) -> None:
    called = "q" if name == "q" else f"q[{name!r}]"
    if len(q) != len(index):
        raise InputError(
            f"The length of {called} ({len(q):,} rows) does not match the data ({len(index):,} "
            "rows). It needs one distribution for every row, labeled or not; if you filtered the "
            "data, filter q with the same mask: q[mask]."
        )
    if (own := contents_of(q).index) is not None and not own.equals(index):
        raise InputError(
            f"The index of {called} ({listing(own[:3])}, ...) does not match the data's "
            f"({listing(index[:3])}, ...), so rows could be paired wrongly. If the data were "
            "reordered, use q[q.index.get_indexer(data.index)]; if only the index changed, use "
            "data.set_axis(q.index)."
        )


def shown_in_a_prompt(qs: Mapping[str, Distributions], size: int) -> Array:
    """A mask of the examples that were chosen by hand, which cannot serve as labels.

    They may have been chosen for their labels, and so are no known rows.
    """
    shown = np.logical_or.reduce([np.zeros(size, dtype=bool), *(q.in_prompt for q in qs.values())])
    return shown & ~known_rows(qs, size)


def known_rows(qs: Mapping[str, Distributions], size: int) -> Array:
    """A mask of the rows that were set aside for a Q to be made from."""
    masks = (mask for q in qs.values() if (mask := contents_of(q).known) is not None)
    return np.logical_or.reduce([np.zeros(size, dtype=bool), *masks])
