"""`Study`: a prepared study with its labels, as checked arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from dippi_llm.arrays import (
    Array,
    Matrix,
    dense,
    distinct_rows,
    dummies,
    side_by_side,
)
from dippi_llm.cells.spelling import match_classes
from dippi_llm.distributions import Distributions, with_provenance
from dippi_llm.errors import InputError, listing, option
from dippi_llm.families.base import Family, Model
from dippi_llm.families.limits import ShareLimits
from dippi_llm.study.auxiliary import Auxiliary
from dippi_llm.study.design import Design, DesignWithSkips, labeling_design, with_balance_on
from dippi_llm.study.fixed_effects import FixedEffects
from dippi_llm.study.formula import Formula, level_name, refuse_statistics_of
from dippi_llm.study.identification import (
    check_categories,
    check_columns,
    check_connected,
    check_label_count,
    check_size,
    check_systems,
)
from dippi_llm.study.outcome import Outcome, check_family, classes_of, code_outcome
from dippi_llm.study.prepare import PreparedStudy, known_rows, shown_in_a_prompt
from dippi_llm.study.regressors import Regressors, expanded_variables, first_wins, thin_subgroups
from dippi_llm.study.spec import Spec
from dippi_llm.study.table import Table, is_categorical
from dippi_llm.study.variables import Variable, code_of

_FEWEST_TO_SHRINK = 3


@dataclass(frozen=True)
class Study:
    """`x`, `y` and `labels` cover all rows.

    On unlabeled rows, what depends on the annotated variable is a placeholder in `x` or `y`, and
    missing in `labels`.
    """

    spec: Spec
    prepared: PreparedStudy
    family: Family
    design: Design
    regressors: Regressors
    outcome: Outcome
    x: Matrix
    y: Array
    labels: pd.Series
    auxiliary: Auxiliary
    # What the formula's left side means.
    response: Variable
    # The annotated variables after the first, labeled on the same rows.
    further_labels: Mapping[str, pd.Series]
    # With fixed effects, x is demeaned, and y is `outcome.values` less the levels' effects.
    absorbed: FixedEffects | None
    # The columns of subgroups that have too few labels. They are zero in x.
    is_thin: Array

    @property
    def formula(self) -> Formula:
        return self.spec.formula

    @cached_property
    def terms(self) -> list[str]:
        return self.family.terms(self.regressors.columns)

    @property
    def annotated(self) -> dict[str, pd.Series]:
        return {str(self.labels.name): self.labels, **self.further_labels}

    @property
    def annotated_covariates(self) -> list[str]:
        return [name for name in self.annotated if name in self.regressors.frame]

    @property
    def annotates_covariate(self) -> bool:
        return bool(self.annotated_covariates)

    @property
    def annotates_outcome(self) -> bool:
        return self.labels.name in self.formula.outcome_variables

    @property
    def known_columns(self) -> Array:
        """A mask of the columns of x that no label goes into."""
        masks = [self.regressors.columns_without(name) for name in self.annotated_covariates]
        return np.logical_and.reduce([np.ones(self.x.shape[1], dtype=bool), *masks])

    @cached_property
    def labeled(self) -> tuple[Array, Array]:
        """x and y on the labeled rows, both dense."""
        return dense(self.x[self.design.labeled]), self.y[self.design.labeled]

    @property
    def free_columns(self) -> int:
        return int(np.sum(~self.is_thin))

    @cached_property
    def design_matrix(self) -> Matrix:
        return self.family.design_matrix(self.x, len(self.terms))

    def terms_from(self, columns: Array) -> Array:
        """A mask of the terms that come from the regressors' columns in a mask."""
        names = self.regressors.columns
        marked = [name + "\0" * bool(one) for name, one in zip(names, columns, strict=True)]
        if self.terms == names:
            return np.asarray(columns, dtype=bool)
        return np.array(["\0" in term for term in self.family.terms(marked)])

    @cached_property
    def is_left_empty(self) -> Array:
        """A mask of the thin subgroups' terms."""
        return (
            self.terms_from(self.is_thin) if self.is_thin.any() else np.zeros(len(self.terms), bool)
        )

    @cached_property
    def share_limits(self) -> ShareLimits | None:
        """None unless every coefficient is a share."""
        x, outcome = self.labeled[0], self.outcome
        are_means = (
            self.family.is_least_squares
            and self.absorbed is None
            and ((x == 0) | (x == 1)).all()
            and (x.sum(axis=1) <= 1).all()
        )
        if are_means and outcome.classes is not None and not outcome.are_codes:
            whole = np.tile(np.arange(x.shape[1]), self.y.shape[1])
            return ShareLimits.of(whole, add_up_to_one=True)
        if (self.family.terms_are_shares and outcome.classes is None) or (
            are_means and (outcome.are_codes or outcome.ends == (0, 1))
        ):
            return ShareLimits.of(np.arange(len(self.terms)), add_up_to_one=False)
        return None

    @cached_property
    def limits(self) -> ShareLimits | None:
        """Those of shares; or of a scale, if the model has a mean for each group."""
        if self.share_limits or not (scale := self.outcome.scale) or not self.spec.is_linear:
            return self.share_limits
        x = self.labeled[0]
        cells = x[distinct_rows(x)[0]][:, ~self.is_thin]
        if self.absorbed or cells.shape[0] != cells.shape[1] or not np.isin(cells, [0, 1]).all():
            return None
        from_means = np.eye(len(self.terms))
        from_means[np.ix_(~self.is_thin, ~self.is_thin)] = np.linalg.inv(cells)
        return ShareLimits.on_a_scale(len(from_means), *scale).combined(from_means, 0.0)

    @property
    def display_order(self) -> Array:
        """The terms' positions, with classes in the order that people expect."""
        classes, places = self.outcome.classes, np.arange(len(self.terms))
        if not classes or not self.family.has_terms_per_class:
            return places
        return places.reshape(len(classes), -1)[self.response.display_order(classes)].ravel()

    @cached_property
    def known_labels(self) -> pd.Series:
        return self.labels.iloc[self.design.labeled]

    @cached_property
    def covariate_classes(self) -> list[Any] | None:
        return self.classes_of_covariate(str(self.labels.name))

    def classes_of_covariate(self, name: str) -> list[Any] | None:
        """The classes of an annotated covariate; None if it is a quantity."""
        labels = self.annotated[name]
        if name in self.regressors.categorical_variables() or labels.nunique() == 2:
            return classes_of(labels.dropna())
        return None

    def names_of(self, variable: Any) -> Mapping[str, Any]:
        """The code that each of a variable's names or value labels stands for."""
        own = self.prepared.variables.get(variable)
        return self.formula.value_labels.get(variable, {}) if own is None else own.names

    def serving_codes(self, qs: Mapping[str, Distributions]) -> dict[str, Distributions]:
        """`qs`, of which one that is named for a code is about that code, whoever made it."""
        codes, marked = self.outcome.classes or [], dict(qs)
        if self.outcome.are_codes:
            for (name, q), place in zip(qs.items(), match_classes([*qs], codes), strict=True):
                is_of_one_code = q.support is None or len(q.support) <= 2
                if place is not None and is_of_one_code and code_of(q) is None:
                    marked[name] = with_provenance(q, code=codes[place])
        return marked

    def with_options(self, **changes: Any) -> "Study":
        """With other choices for the learner."""
        return replace(self, spec=replace(self.spec, **changes))

    def with_labeled(self, labeled: Array) -> "Study":
        return replace(self, design=self.design.with_labeled(labeled))

    def labeled_alone(self) -> "Study":
        return replace(
            self,
            design=self.design.labeled_alone(),
            regressors=self.regressors.take(self.design.labeled),
            x=self.x[self.design.labeled],
            y=self.y[self.design.labeled],
            labels=self.known_labels,
            auxiliary=self.auxiliary.take(self.design.labeled),
            further_labels={n: v.iloc[self.design.labeled] for n, v in self.further_labels.items()},
            absorbed=None,
        )


def complete(
    prepared: PreparedStudy,
    qs: Mapping[str, Distributions],
    cautions: list[str],
    withheld: Array | None = None,
) -> Study:
    """Add the labels, and check that they suffice. `qs` are on the study's rows, if there are any.

    Rows marked in `withheld`, by default a prompt's examples, count as unlabeled.
    """
    spec, annotated = prepared.spec, prepared.annotated
    withheld = shown_in_a_prompt(qs, len(prepared)) if withheld is None else withheld
    table = _with_usable_labels(prepared.table, annotated, withheld, cautions)
    seen = known_rows({} if spec.method == "classical" else qs, len(prepared))
    seen |= prepared.tuned_on
    if not spec.honours_design and seen.any():
        # These methods have no weights. The other labels are still a simple random sample.
        table = _with_usable_labels(table, annotated, seen, [])
    design = labeling_design(prepared.design, spec, table, annotated[0], cautions, seen)
    if qs:
        design = with_balance_on(next(iter(qs.values())), design)
    labeled = np.flatnonzero(~table.gaps(annotated[0]))
    if len(labeled) < len(design.labeled):
        design = DesignWithSkips.of(design, labeled, _known_covariates(prepared))
    regressors, x, absorbed, is_thin = _right_side(prepared, table, design, labeled, cautions)

    names = spec.formula.outcome_variables
    in_outcome = [name for name in names if name in annotated]
    left = table.complete_frame(name for name in names if name not in annotated)
    left = left.assign(**{name: table.column(name) for name in in_outcome})
    known = labeled if in_outcome else slice(None)
    for name in in_outcome if design.answered.unlabeled.any() else ():
        refuse_statistics_of(name, spec.formula.outcome, left.iloc[labeled])
    values = spec.formula.outcome_values(left.iloc[known])
    if spec.traits.outcome == "preference":
        values = first_wins(values, regressors.frame.iloc[known])
    response = prepared.variables.get(str(values.name)) or Variable(
        str(values.name), is_comparison=spec.formula.outcome_is_comparison
    )
    outcome = code_outcome(values, response, spec)
    check_size(
        len(regressors.columns), outcome.values.shape[1] if spec.traits.has_terms_per_class else 1
    )
    y = np.zeros((len(table), outcome.values.shape[1]))
    y[known] = outcome.values
    table.check_finite(y, [response.name] * y.shape[1])
    if absorbed is not None:
        y[labeled] = absorbed.removed_from(y[labeled], x[labeled])[0]

    classes = [level_name(level) for level in outcome.classes or []]
    names_in_x = regressors.base_columns, regressors.groups, classes, regressors.has_offset
    model = Model(spec.family, *names_in_x, x[labeled], y[labeled], design.label_weights)
    study = Study(
        spec=spec,
        prepared=prepared,
        family=spec.traits.of(model),
        design=design,
        regressors=regressors,
        outcome=outcome,
        x=x,
        y=y,
        labels=table.column(annotated[0]),
        auxiliary=prepared.auxiliary.checked(design.answered),
        response=response,
        further_labels={name: table.column(name) for name in annotated[1:]},
        absorbed=absorbed,
        is_thin=is_thin,
    )
    count = study.free_columns if spec.traits.terms_are_shares else np.sum(~study.is_left_empty)
    check_label_count(len(labeled), 1 if spec.shrink else int(count), cautions)
    return study


def _known_covariates(prepared: PreparedStudy) -> Array:
    """With a level for each subgroup, which x lacks if it has fixed effects or no intercept."""
    by = prepared.by
    levels = (
        np.ones((len(prepared), 1))
        if by is None
        else dummies(by.cat.codes.to_numpy(), len(by.cat.categories))
    )
    if prepared.annotated_covariates:
        return levels
    return side_by_side([levels, prepared.model_matrix[1]])


def check_estimable(prepared: PreparedStudy, *, has_family: bool = True) -> None:
    """Refuse what could not be fitted with every row labeled, before it costs a single label."""
    _ = prepared.auxiliary
    for variable in prepared.variables.values() if has_family else ():
        check_family(variable, prepared.spec)
    if prepared.annotated_covariates:
        _check_absorbing(prepared)
    elif has_family or not prepared.spec.formula.has_offset:
        rows = np.arange(len(prepared))
        regressors = _right_side(prepared, prepared.table, prepared.design, rows, [])[0]
        outcome, classes = prepared.variables.get(prepared.spec.formula.bare_outcome or ""), 1
        if outcome and has_family and prepared.spec.traits.has_terms_per_class:
            offered = (len(one.values or ()) for one in outcome.formats)
            classes = max(classes, len(set(outcome.codes)), *offered)
        check_size(len(regressors.columns), classes)


def _right_side(
    prepared: PreparedStudy, table: Table, design: Design, rows: Array, cautions: list[str]
) -> tuple[Regressors, Array, FixedEffects | None, Array]:
    """x, checked that labels on `rows` can determine its coefficients, and its thin columns."""
    formula, family, by = prepared.spec.formula, prepared.spec.traits, prepared.by
    annotated, is_pairwise = prepared.annotated_covariates, family.outcome == "preference"
    frame = table.complete_frame(name for name in formula.covariates if name not in annotated)
    if annotated:
        filled = {name: _with_placeholders(table.column(name), rows) for name in annotated}
        frame = frame.assign(**filled)[formula.covariates]
    # Checked first, since a column of free text would make x enormous.
    for name in [] if is_pairwise else expanded_variables(formula.terms, frame):
        check_categories(frame[name], rows, cautions)
    if by is not None and len(by.cat.categories) > len(rows) and not prepared.spec.shrink:
        check_categories(by, rows, cautions)
    for name in annotated if design.answered.unlabeled.any() else ():
        refuse_statistics_of(name, formula.terms, frame.iloc[rows])
    regressors, x = prepared.regressors_on(frame) if annotated else prepared.model_matrix
    if not regressors.columns:
        raise InputError("The formula has no term to estimate. Write one, as in 'y ~ x | state'.")
    if regressors.has_offset and not family.takes_offset:
        raise InputError(
            f"offset() is for {option('family', 'poisson')}. In a linear regression, subtract it "
            "on the left: 'I(y - z) ~ x'."
        )

    width, thin = len(regressors.base_columns), np.zeros(len(regressors.groups), dtype=bool)
    if prepared.spec.shrink and len(thin) < _FEWEST_TO_SHRINK:
        raise InputError(
            f"{option('shrink', True)} needs {_FEWEST_TO_SHRINK} subgroups or more, to learn how "
            "far they differ. Without it, each subgroup stands alone."
        )
    if by is not None:
        if family.allows_empty_subgroups and not annotated:
            thin = thin_subgroups(by, rows, width)
        # Few labels get a mark on the subgroup's rows, and no warning.
        check_categories(by.cat.remove_categories(by.cat.categories[thin]), rows, [])
    is_thin = np.repeat(thin, width)
    used, names = np.flatnonzero(~is_thin), np.array(regressors.columns)
    if by is not None and thin.any():
        is_kept = np.append(~is_thin, [True] * regressors.has_offset).astype(float)
        x = csr_array(x * is_kept)
    check_label_count(len(rows), len(used), [])

    absorbed = None
    _check_absorbing(prepared)
    if formula.absorbed:
        absorbed = FixedEffects.read(formula.absorbed, table, by, design)
        whole, x = x, regressors.changed(x, absorbed.demeaned)
        absorbed.check_varying(whole[:, used], x[:, used], names[used].tolist())
    if is_pairwise:
        check_systems(x, names.tolist(), rows, cautions)
        if not family.terms_are_shares:
            check_connected(x, names.tolist(), rows, width)
        # Strengths are known only against each other, so one of them is not free.
        used = used[used % width > 0]
    if not (is_pairwise and family.terms_are_shares):
        free = x if len(used) == x.shape[1] else x[:, used]
        check_columns(free, names[used].tolist(), rows, design.clusters is not None)
    return regressors, x, absorbed, is_thin


def _check_absorbing(prepared: PreparedStudy) -> None:
    if not prepared.spec.formula.absorbed:
        return
    instead = "Write the effects as terms, as in 'y ~ x + C(state)'"
    if not prepared.spec.is_linear:
        raise InputError(f"Fixed effects after '|' are for the linear family. {instead}.")
    if annotated := prepared.annotated_covariates:
        raise InputError(
            f"Fixed effects after '|' need covariates that are known on every row, and "
            f"{listing(annotated)} is not. {instead}."
        )


def _with_usable_labels(
    table: Table, names: Sequence[str], withheld: Array, cautions: list[str]
) -> Table:
    """`table` with labels only on rows that have them all, and that no prompt shows."""
    present = np.array([table.column(name).notna().to_numpy() for name in names])
    usable, some = present.all(axis=0), present.any(axis=0)
    for name, own in zip(names, present, strict=True):
        if not own.any():
            raise InputError(
                f"No row has a label in {name!r}. Have people label a random sample of the rows; "
                "without that, nothing can correct the LLM."
            )
    if partly := int(np.sum(some & ~usable)):
        needs = f"How {listing(names)} go together shows only where a row has all of them"
        if not usable.any():
            raise InputError(f"{needs}, and none has. Have the same rows labeled for each.")
        cautions.append(
            f"{needs}, so the estimates use those {usable.sum():,} rows. To use the {partly:,} "
            "partly labeled rows as well, complete their labels."
        )
    if (shown := np.flatnonzero(withheld & usable)).size:
        cautions.append(
            f"The prompt shows {table.describe_rows(shown)} to the model as examples. Their labels "
            "were kept out of the correction, and they count as unlabeled."
        )
        usable &= ~withheld
        if not usable.any():
            raise InputError("Every labeled row is an example in the prompt. Label other rows.")
    for name in names if (some != usable).any() else ():
        table = table.with_column(name, table.column(name).where(usable))
    return table


def _with_placeholders(labels: pd.Series, labeled: Array) -> pd.Series:
    """An annotated covariate with labels repeated into its gaps, so that x can be built."""
    if is_categorical(labels):
        classes_of(labels.dropna())
    sources = np.resize(labeled, len(labels))
    sources[labeled] = labeled
    filled = labels.iloc[sources].reset_index(drop=True)
    return filled if is_categorical(filled) else filled.astype(float)
