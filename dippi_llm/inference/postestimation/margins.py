"""Predicted values and average marginal effects, as results of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import (
    Array,
    Factored,
    Matrix,
    covariance,
    cross,
    dense,
    dummies,
    largest,
    row_products,
    scaled,
)
from dippi_llm.cells.spelling import match_classes
from dippi_llm.errors import InputError, listing, option, suggestion
from dippi_llm.families.limits import ShareLimits
from dippi_llm.inference.fitted import Fitted, TermLayout
from dippi_llm.inference.intervals import Estimate
from dippi_llm.inference.postestimation.delta_method import (
    Function,
    affine,
    composed,
    tangent,
)
from dippi_llm.inference.variance import label_influence, unit_parts
from dippi_llm.study.formula import level_name
from dippi_llm.study.study import Study
from dippi_llm.study.variables import spelled_like

# The largest change in the linear predictor that a numerical derivative makes.
_STEP = 1e-4


@dataclass(frozen=True)
class Response:
    study: Study
    # For each term, its places in the subgroups.
    same_terms: Sequence[Array]

    @property
    def frame(self) -> pd.DataFrame:
        return self.study.regressors.frame

    @property
    def variables_with_terms(self) -> list[str]:
        """All but those that are only an offset."""
        return [str(name) for name in self.frame if self.study.regressors.columns_of(name).any()]

    @cached_property
    def group_of_rows(self) -> Array:
        by = self.study.regressors.by
        return np.zeros(len(self.frame), int) if by is None else by.cat.codes.to_numpy()

    @cached_property
    def first_of_groups(self) -> Array:
        return np.unique(self.group_of_rows, return_index=True)[1]

    @cached_property
    def classes(self) -> list[Any]:
        """Those whose probabilities are predicted; none where the prediction is one number."""
        outcome = self.study.outcome
        if self.study.family.omits_reference_class:
            return [*(outcome.classes or []), outcome.reference]
        return (outcome.classes or []) if self.study.y.shape[1] > 1 else []

    @cached_property
    def steps(self) -> Array:
        study, columns = self.study, self.study.regressors.columns
        sizes = largest(abs(study.x[:, : len(columns)]))
        steps = np.full(len(study.terms), _STEP)
        for size in np.unique(sizes[(sizes > 0) & (sizes != 1)]):
            steps[study.terms_from(sizes == size)] /= size
        return steps

    def check_variable(self, name: Any) -> None:
        if name not in self.frame:
            choices = suggestion(name, self.frame) if len(self.frame.columns) else "It has none."
            raise InputError(f"The formula has no covariate {name!r}. {choices}")

    def levels(self, name: str) -> list[Any] | None:
        """A covariate's categories, with the reference first; None for a quantity."""
        values = self.frame[name]
        if name in self.study.regressors.categorical_variables() or values.isin([0, 1]).all():
            return values.astype("category").cat.categories.tolist()
        return None

    def compared_levels(self, name: str) -> list[Any] | None:
        """`levels`, or the two values of a quantity in which the formula has no slope."""
        if (levels := self.levels(name)) is None and self.frame[name].nunique() == 2:
            values, rows = self.frame[name], np.arange(len(self.frame))
            if values.dtype.kind != "M" and self._change_in_x(rows, self.frame, name)[1].any():
                return sorted(values.unique().tolist())
        return levels

    def checked(self, name: str, value: Any) -> Any:
        """`value` as the covariate's column would hold it."""
        column, names = self.frame[name], self.study.names_of(name)
        value = spelled_like(value, self._levels_of[name] or list(names.values()), names)
        if column.dtype.kind == "M" and not pd.isna(date := pd.to_datetime(value, errors="coerce")):
            value = date.tz_localize(column.dt.tz) if date.tz is None else date
        if name in self._categorical or column.dtype.kind == "b":
            levels = self._levels_of[name]
            (place,) = [levels.index(value)] if value in levels else match_classes([value], levels)
            if place is None:
                choices = suggestion(value, map(level_name, levels))
                raise InputError(f"No row has {name}={value!r}. {choices}")
            return levels[place]
        if isinstance(value, str) and pd.notna(number := pd.to_numeric(value, errors="coerce")):
            value = float(number)
        is_number = isinstance(value, Real) and np.isfinite(float(value))
        if not (isinstance(value, pd.Timestamp) if column.dtype.kind == "M" else is_number):
            kind = "dates" if column.dtype.kind == "M" else "numbers"
            raise InputError(f"{name!r} holds {kind}, so it cannot be set to {value!r}.")
        return value

    def frame_with(
        self, rows: Array, values: Mapping[str, Any], raised: str | None
    ) -> pd.DataFrame:
        frame = self.frame.iloc[rows].copy()
        for name, value in values.items():
            is_number = frame[name].dtype.kind in "iu" and name not in self._categorical
            frame[name] = pd.Series(value, frame.index, float if is_number else frame[name].dtype)
        if raised is not None:
            frame[raised] = frame[raised] + 1
        return frame

    def slopes(self, rows: Array, frame: pd.DataFrame, name: str) -> list[tuple[Matrix, float]]:
        """Two values of x, and the factors that turn their predictions into a derivative."""
        x, (change, is_rough) = self.matrix(rows, frame), self._change_in_x(rows, frame, name)
        if is_rough.any():
            terms = np.array([*self.study.regressors.columns, "the offset"])[: len(is_rough)]
            raise InputError(
                f"{listing(terms[is_rough])} moves in steps as {name!r} grows, or has no slope "
                "where the data lie. Compare two of its values with "
                f"predict({{{name!r}: [a, b]}}).differences(), and name the other variables here."
            )
        spread = np.sqrt(np.maximum(np.diag(covariance(x)), 1e-300))
        step = _STEP / np.max(largest(abs(change)) / spread)
        return [(x + step * change, 0.5 / step), (x - step * change, -0.5 / step)]

    @cached_property
    def _categorical(self) -> list[str]:
        return self.study.regressors.categorical_variables()

    @cached_property
    def _levels_of(self) -> dict[str, list[Any]]:
        return {str(name): self.levels(str(name)) or [] for name in self.frame}

    def _change_in_x(self, rows: Array, frame: pd.DataFrame, name: str) -> tuple[Array, Array]:
        """x's derivative, and a mask of its columns that have none."""
        values = frame[name].to_numpy(dtype=float)
        step = 1e-6 * values.std()
        if values.min() > 0:
            step = np.minimum(step, 1e-4 * values)

        def quotient(step: Array) -> Array:
            # A spline or a root may be undefined beyond the values that occur.
            low, high = np.clip([values - step, values + step], values.min(), values.max())
            below, above = (self.matrix(rows, frame.assign(**{name: end})) for end in (low, high))
            return scaled(above - below, 1 / (high - low))

        # At a jump or an infinite slope, the quotient grows as the step shrinks.
        change, wider = quotient(step), quotient(4 * step)
        size = abs(change).mean(axis=0)
        uses = ~self.study.regressors.columns_without(name) & (
            largest(abs(self.matrix(rows, frame))) > 0
        )
        return change, uses & ((size == 0) | (abs(change - wider).mean(axis=0) > 0.01 * size))

    def matrix(self, rows: Array, frame: pd.DataFrame) -> Matrix:
        if frame.columns.empty:
            # The study's own x is zero in thin subgroups.
            return self.study.prepared.model_matrix[1][rows]
        regressors = replace(self.study.regressors.take(rows), frame=frame)
        x = regressors.with_values(frame.columns[0], frame.iloc[:, 0])
        if not np.isfinite(x.sum()):
            raise InputError(
                "The formula's terms are infinite or undefined at these values, as the logarithm "
                "of zero is. Choose others."
            )
        return x


@dataclass(frozen=True)
class Scenario:
    """Predictions with `values` for some covariates, one more of `raised`, or their slope."""

    values: Mapping[str, Any]
    raised: str | None = None
    slope_in: str | None = None


@dataclass(frozen=True)
class _Average:
    """Of the predictions at each x times its factor, over rows with `shares` of the subgroups."""

    model: Response
    points: Sequence[tuple[Matrix, float]]
    shares: Matrix

    def __call__(self, theta: Array) -> Array:
        averages = self._by_row(theta).T @ self.shares
        return np.where(self.shares.sum(axis=0) == 0, np.nan, averages).ravel()

    def jacobian(self, theta: Array) -> Array:
        model, (_, count) = self.model, self.shares.shape
        parts = [model.study.family.derivative(theta, x, self.shares) for x, _ in self.points]
        if parts[0] is not None:
            return np.tensordot([factor for _, factor in self.points], np.array(parts), 1)
        # Subgroups share no parameter, so one of each can move at once.
        jacobian = np.zeros((len(model.classes) or 1, count, len(theta)))
        for places in model.same_terms:
            move = np.bincount(places, model.steps[places], len(theta))
            change = (self(theta + move) - self(theta - move)).reshape(-1, count)
            jacobian[:, range(count), places] = change / (2 * model.steps[places])
        return jacobian.reshape(-1, len(theta))

    def influence(self, theta: Array) -> Matrix:
        values = np.nan_to_num(self._by_row(theta))
        own_average = (self.shares != 0) @ (values.T @ self.shares).T
        return row_products(values - own_average, self.shares)

    def _by_row(self, theta: Array) -> Array:
        predict = self.model.study.family.predict
        return np.asarray(sum(factor * predict(theta, x) for x, factor in self.points))


@dataclass(frozen=True)
class Averages:
    """One for each scenario, outcome and subgroup, in that order."""

    model: Response
    scenarios: Sequence[Scenario]

    def at(self, theta: Array) -> Array:
        return np.concatenate([self._average(scenario)(theta) for scenario in self.scenarios])

    def estimated(self, estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """From `Fitted.estimates`. Each scenario's matrix is built once, and not kept."""
        study = self.model.study
        is_known = study.design.corpus_is_target and not len(study.design.skipped)
        pieces: dict[str, list[tuple[Array, Array]]] = {name: [] for name in estimates}
        influence: dict[str, dict[int, Array]] = {name: {} for name in estimates}
        for number, scenario in enumerate(self.scenarios):
            average = self._average(scenario)
            are_rows_given = is_known and not self._needs_labels(scenario)
            for name, estimate in estimates.items():
                theta = estimate.params
                pieces[name].append((average(theta), average.jacobian(theta)))
                if not (are_rows_given or self._sets_everything(scenario)):
                    influence[name][number] = average.influence(theta)
        moved = {}
        for name, estimate in estimates.items():
            values, jacobian = map(np.concatenate, zip(*pieces[name], strict=True))
            moved[name] = tangent(estimate, values, jacobian)
            if influence[name]:
                of_fit = label_influence(study, estimate.params, None) @ np.nan_to_num(jacobian).T
                is_corrected = name == "estimate" and "classical" in estimates
                moved[name] = self._with_rows_sampled(
                    moved[name], of_fit, influence[name], is_corrected
                )
        return moved

    def _needs_labels(self, scenario: Scenario) -> bool:
        """An annotated covariate that is left as it is can only be averaged where it is known."""
        return any(name not in scenario.values for name in self.model.study.annotated_covariates)

    def _sets_everything(self, scenario: Scenario) -> bool:
        return set(scenario.values) >= set(self.model.frame)

    def _average(self, scenario: Scenario) -> _Average:
        model, design, groups = self.model, self.model.study.design, self.model.group_of_rows
        if self._sets_everything(scenario):
            rows, weights = model.first_of_groups, np.ones(len(model.first_of_groups))
        elif self._needs_labels(scenario):
            rows, weights = design.labeled, design.label_weights
        else:
            rows, weights = np.arange(design.size), design.row_weights
        own, count = groups[rows], len(model.first_of_groups)
        shares = weights / np.bincount(own, weights)[own]
        frame = model.frame_with(rows, scenario.values, scenario.raised)
        if scenario.slope_in is None:
            points = [(model.matrix(rows, frame), 1.0)]
        else:
            points = model.slopes(rows, frame, scenario.slope_in)
        by_group = shares[:, None] if count == 1 else scaled(dummies(own, count), shares)
        return _Average(model, points, by_group)

    def _with_rows_sampled(
        self, estimate: Estimate, of_fit: Array, influence: dict[int, Array], is_corrected: bool
    ) -> Estimate:
        """Add the averages' own variance, and their covariance with the coefficients.

        An average over all rows moves with the sample, and not with the draw of labels. Its
        covariance is therefore the same for every method, and the labels' scores estimate it.
        """
        design, small, count = self.model.study.design, estimate.small_sample, of_fit.shape[1]
        of_labels = np.hstack([of_fit, np.zeros_like(of_fit)])
        of_rows = Factored([(np.zeros((design.size, 1)), np.zeros((1, 2 * count)))])
        columns = count + np.arange(count).reshape(len(self.scenarios), -1)
        needs_labels = np.repeat([*map(self._needs_labels, self.scenarios)], columns.shape[1])
        for number, own in influence.items():
            if self._needs_labels(self.scenarios[number]):
                of_labels[:, columns[number]] = dense(own)
            else:
                of_rows = of_rows.plus(own, dense(dummies(columns[number], 2 * count)))
        parts, units = unit_parts(design, of_labels, of_rows)
        fit, own = parts[:, :count], parts[:, count:]
        holding = design.answered.units_with_labels
        held = dense(own if len(units) == len(holding) else own[holding])
        shared = cross(fit, own)
        if is_corrected and needs_labels.any():
            if small is None:
                raise InputError(
                    f"To average over an annotated covariate, use {option('method', 'dippi')} or "
                    "'classical', or give that covariate a value."
                )
            shared[:, needs_labels] = small.influence.T @ held[:, needs_labels]
        added = cross(own, own) + shared + shared.T
        small = small and replace(small, cov=small.cov + added, influence=small.influence + held)
        return replace(estimate, cov=estimate.cov + added, small_sample=small)


# Their covariance grows with the square of this.
_MOST_PREDICTIONS = 2000


def predictions(fitted: Fitted, at: Any) -> Fitted:
    model = _model_of(fitted, "predict")
    if model.study.absorbed is not None:
        raise InputError(
            "Absorbed effects are not estimated, so there is no level to predict. Use "
            "marginal_effects(), or write those variables as C(name) in the formula."
        )
    points = _points(model, at)
    names = [", ".join(f"{k}={_shown(v)}" for k, v in one.items()) or "average" for one in points]
    scenarios = dict(zip(names, map(Scenario, points), strict=True))
    if len(scenarios) * (len(model.classes) or 1) * len(fitted.groups) > _MOST_PREDICTIONS:
        raise InputError(
            f"A result holds up to {_MOST_PREDICTIONS:,} predictions, with their covariance. Ask "
            "for fewer values, or for one part of the table at a time."
        )
    layout = _layout(model, [*scenarios], np.nan, are_comparable=True)
    result = _averaged(fitted, Averages(model, [*scenarios.values()]), layout)
    if (link := model.study.family.link) is not None:
        result = result.linearised(link[0], layout).through(link[1], layout)
    elif (scale := model.study.outcome.scale) and model.study.spec.is_linear:
        result = _within(result, scale)
    are_all_set = set(points[0]) == set(model.frame)
    return result.noting(
        "Predicted values."
        if are_all_set
        else "Predicted values, averaged over the rows for the covariates that are not set."
    )


def _within(fitted: Fitted, scale: tuple[float, ...]) -> Fitted:
    """Intervals that end with the scale, but for a line's predictions that have left it."""
    moved: dict[str, Any] = {}
    for name in ("estimate", "classical"):
        estimate = getattr(fitted, name)
        low, high = np.fmin(scale[0], estimate.params), np.fmax(scale[1], estimate.params)
        limits = ShareLimits.on_a_scale(len(low), 0, 1).combined(np.diag(high - low), low)
        moved[name] = replace(estimate, limits=estimate.limits or limits)
    if fitted.classical is fitted.estimate:
        moved["classical"] = moved["estimate"]
    return replace(fitted, **moved)


def marginal_effects(fitted: Fitted, variables: Any, ratio: bool) -> Fitted:
    model = _model_of(fitted, "marginal_effects")
    if ratio and model.study.absorbed is not None:
        raise InputError(
            f"Absorbed effects are not estimated, so ratios cannot be. Drop {_ratio()}."
        )
    chosen = [variables] if isinstance(variables, str) else variables
    chosen = list(dict.fromkeys(model.variables_with_terms if chosen is None else chosen))
    if not chosen:
        raise InputError("Marginal effects need a covariate, as in 'y ~ age'.")
    scenarios: list[Scenario] = []
    # Each effect's name, its scenario's place, and the place of the one it is compared with.
    effects: list[tuple[str, int, int | None]] = []
    for name in chosen:
        model.check_variable(name)
        first, levels = len(scenarios), model.compared_levels(name)
        if levels is not None:
            scenarios += [Scenario({name: level}) for level in levels]
            effects += [
                (f"{name}: {_shown(level)} vs {_shown(levels[0])}", first + place, first)
                for place, level in enumerate(levels[1:], start=1)
            ]
        elif model.frame[name].dtype.kind == "M":
            raise InputError(
                f"{name!r} holds dates, which have no unit. Compare two of them with "
                f"predict({{{name!r}: [a, b]}}).differences(), and name the other variables here."
            )
        elif ratio:
            scenarios += [Scenario({}), Scenario({}, raised=name)]
            effects.append((name, first + 1, first))
        else:
            scenarios.append(Scenario({}, slope_in=name))
            effects.append((name, first, None))

    names = [name for name, _, _ in effects]
    layout = _layout(model, names, float(ratio))
    weights = np.kron(_weights(effects, len(scenarios)), np.eye(len(layout.terms) // len(names)))
    averages = _averaged(
        fitted, Averages(model, scenarios), _layout(model, [""] * len(scenarios), 0)
    )
    compare: Function = partial(affine, weights, 0.0)
    if not ratio:
        return averages.linearised(compare, layout, weights).noting(
            "Average marginal effects: the change in the prediction for each unit of a quantity, "
            "or between two categories, averaged over the rows."
        )
    if (averages.estimate.reported <= 0).any():
        raise InputError(f"Some average predictions are not above zero, so drop {_ratio()}.")
    ratios = averages.linearised(partial(composed, compare, np.log), layout).through(np.exp, layout)
    return ratios.noting(
        "Ratios of average predictions (risk ratios): for one more unit of a quantity, or between "
        "two categories. P-values test against 1."
    )


def _model_of(fitted: Fitted, method: str) -> Response:
    if not fitted.are_coefficients:
        raise InputError(f"Call {method}() on the result of infer or analyze itself.")
    if fitted.is_sum_of_fits:
        raise InputError(
            f"{method}() needs the outcome's variables to be labeled on the same rows. Write the "
            "prediction or effect as a contrast() of the coefficients."
        )
    # A family that predicts nothing refuses here, before any complaint about the arguments.
    fitted.study.family.predict(fitted.estimate.params, fitted.study.x[:1])
    alone = list(np.arange(len(fitted.terms))[:, None])
    return Response(fitted.study, fitted.comparable_subgroups() or alone)


def _averaged(fitted: Fitted, averages: Averages, layout: TermLayout) -> Fitted:
    return fitted.replaced(averages.estimated(fitted.estimates()), averages.at, layout)


def _points(model: Response, at: Any) -> list[dict[str, Any]]:
    """A mapping gives every combination of its values, and a table one point for each row."""
    at = {} if at is None else {at: None} if isinstance(at, str) else at
    if isinstance(at, Mapping):
        names = list(at)
        rows = list(product(*(_values(model, name, given) for name, given in at.items())))
    elif hasattr(at, "columns"):
        # A table may hold other columns too, as the data do.
        names = [name for name in at.columns if name in model.frame] or list(at.columns)
        rows = list(dict.fromkeys(zip(*(at[name].to_list() for name in names), strict=True)))
    else:
        raise InputError(
            "predict takes a covariate's name, a mapping such as {'age': [30, 60]}, or a table "
            f"with one row for each prediction; not a {type(at).__name__}."
        )
    for name in names:
        model.check_variable(name)
    if not rows:
        raise InputError("predict needs at least one value for each covariate that is named.")
    return [{k: model.checked(k, v) for k, v in zip(names, row, strict=True)} for row in rows]


def _values(model: Response, name: str, given: Any) -> list[Any]:
    if given is not None:
        return list(given) if pd.api.types.is_list_like(given) else [given]
    model.check_variable(name)
    if (levels := model.levels(name)) is None:
        raise InputError(f"{name!r} is a quantity, so give its values, such as 30 and 60.")
    return levels


def _weights(effects: Sequence[tuple[str, int, int | None]], count: int) -> Array:
    weights = np.zeros((len(effects), count))
    for row, (_, own, other) in zip(weights, effects, strict=True):
        row[own] = 1
        if other is not None:
            row[other] = -1
    return weights


def _layout(
    model: Response, names: list[str], null: float, are_comparable: bool = False
) -> TermLayout:
    groups, classes = model.study.regressors.groups, model.classes
    prefixes = [f"{level_name(one)}:" for one in classes] or [""]
    terms = [prefix + name + group for name in names for prefix in prefixes for group in groups]
    places = np.arange(len(terms)).reshape(len(names), len(prefixes), len(groups))
    order = model.study.response.display_order(classes) if classes else [0]
    by_class = places.transpose(1, 2, 0)[order]
    comparable = list(by_class.reshape(-1, len(names))) if are_comparable and len(names) > 1 else []
    return TermLayout(terms, groups, by_class.ravel(), np.full(len(terms), null), comparable)


def _shown(value: Any) -> str:
    return level_name(value).removesuffix(" 00:00:00")


def _ratio() -> str:
    return option("ratio", True, flag="risk_ratios")
