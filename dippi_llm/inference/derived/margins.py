"""Predicted values and average marginal effects, as results of their own."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.errors import InputError
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.derived.linearising import Function, affine, composed
from dippi_llm.inference.derived.response import Response
from dippi_llm.inference.derived.row_averages import Averages, Scenario
from dippi_llm.inference.fitted import Fitted, TermLayout
from dippi_llm.inference.study.formula import level_name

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
    layout = _layout(model, [*scenarios], np.nan, are_rivals=True)
    result = _averaged(fitted, Averages(model, [*scenarios.values()]), layout)
    if model.link is not None:
        result = result.linearised(model.link[0], layout).through(model.link[1], layout)
    are_all_set = set(points[0]) == set(model.frame)
    return result.noting(
        "Predicted values."
        if are_all_set
        else "Predicted values, averaged over the rows for the covariates that are not set."
    )


def marginal_effects(fitted: Fitted, variables: Any, ratio: bool) -> Fitted:
    model = _model_of(fitted, "marginal_effects")
    if ratio and model.study.absorbed is not None:
        raise InputError("Absorbed effects are not estimated, so ratios cannot be. Drop ratio=.")
    chosen = [variables] if isinstance(variables, str) else variables
    chosen = list(dict.fromkeys(model.variables_with_terms if chosen is None else chosen))
    if not chosen:
        raise InputError("Marginal effects need a covariate, as in 'y ~ age'.")
    scenarios: list[Scenario] = []
    # Each effect's name, its scenario's place, and the place of the one it is compared with.
    effects: list[tuple[str, int, int | None]] = []
    for name in chosen:
        model.check_variable(name)
        first, levels = len(scenarios), model.levels(name)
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
        raise InputError("Some average predictions are not above zero, so drop ratio=True.")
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
    return Response(fitted.study)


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


def _layout(model: Response, names: list[str], null: float, are_rivals: bool = False) -> TermLayout:
    groups, classes = model.study.regressors.groups, model.classes
    prefixes = [f"{level_name(one)}:" for one in classes] or [""]
    terms = [prefix + name + group for name in names for prefix in prefixes for group in groups]
    places = np.arange(len(terms)).reshape(len(names), len(prefixes), len(groups))
    order = model.study.scale.display_order(classes) if classes else [0]
    by_class = places.transpose(1, 2, 0)[order]
    rivals = list(by_class.reshape(-1, len(names))) if are_rivals and len(names) > 1 else []
    return TermLayout(terms, groups, by_class.ravel(), np.full(len(terms), null), rivals)


def _shown(value: Any) -> str:
    return level_name(value).removesuffix(" 00:00:00")
