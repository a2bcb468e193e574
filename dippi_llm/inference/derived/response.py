"""What a fitted regression predicts for rows whose covariates have been changed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from dippi_llm.errors import InputError, suggestion
from dippi_llm.inference.arrays import Array
from dippi_llm.inference.derived.linearising import Function
from dippi_llm.inference.families.glm import Glm, Linear, Multinomial, Poisson
from dippi_llm.inference.families.quantile import SmoothedQuantile
from dippi_llm.inference.study.formula import level_name
from dippi_llm.inference.study.study import Study
from dippi_llm.spelling import match_classes

# The largest change in the linear predictor that a numerical derivative makes.
_STEP = 1e-4


@dataclass(frozen=True)
class Response:
    study: Study

    def __post_init__(self) -> None:
        if not isinstance(self.study.family, Glm | SmoothedQuantile):
            raise InputError(
                f"The {self.study.family.name} family does not say what it predicts. Write the "
                "prediction as a function of the coefficients, and pass that to transform()."
            )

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
        if isinstance(self.study.family, Multinomial):
            return [*(outcome.classes or []), outcome.reference]
        return (outcome.classes or []) if self.study.y.shape[1] > 1 else []

    @property
    def link(self) -> tuple[Function, Function] | None:
        """To and from the scale on which a prediction has no bounds."""
        if isinstance(self.study.family, Linear | SmoothedQuantile):
            return None
        return (np.log, np.exp) if isinstance(self.study.family, Poisson) else (logit, expit)

    @cached_property
    def steps(self) -> Array:
        study, columns = self.study, self.study.regressors.columns
        sizes = np.abs(study.x[:, : len(columns)]).max(axis=0)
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

    def checked(self, name: str, value: Any) -> Any:
        """`value` as the covariate's column would hold it."""
        column = self.frame[name]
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

    def predictions(self, rows: Array, frame: pd.DataFrame) -> Function:
        """As a function of θ: (rows, outcomes)."""
        x = self._matrix(rows, frame)
        return lambda theta: self._mean(theta, x)

    def slopes(self, rows: Array, frame: pd.DataFrame, name: str) -> Function:
        """The predictions' derivatives in a covariate, as a function of θ."""
        x, change = self._matrix(rows, frame), self._change_in_x(rows, frame, name)
        step = _STEP / np.max(np.abs(change).max(axis=0) / np.maximum(x.std(axis=0), 1e-300))
        up, down = x + step * change, x - step * change
        return lambda theta: (self._mean(theta, up) - self._mean(theta, down)) / (2 * step)

    @cached_property
    def _categorical(self) -> list[str]:
        return self.study.regressors.categorical_variables()

    @cached_property
    def _levels_of(self) -> dict[str, list[Any]]:
        return {str(name): self.levels(str(name)) or [] for name in self.frame}

    def _change_in_x(self, rows: Array, frame: pd.DataFrame, name: str) -> Array:
        values = frame[name].to_numpy(dtype=float)
        step = 1e-6 * values.std()
        if values.min() > 0:
            step = np.minimum(step, 1e-4 * values)
        # A spline or a root may be undefined beyond the values that occur.
        low, high = np.clip([values - step, values + step], values.min(), values.max())
        below, above = (self._matrix(rows, frame.assign(**{name: end})) for end in (low, high))
        moves = np.abs(above - below).max(axis=0)
        uses = ~self.study.regressors.columns_without(name) & below.any(axis=0)
        if ((moves == 0) | (moves > 0.05 * below.std(axis=0)))[uses].any():
            raise InputError(
                f"The formula moves in steps as {name!r} grows, so it has no slope. Compare "
                f"two of its values with predict({{{name!r}: [a, b]}}).differences(), and name the "
                "other variables here."
            )
        return (above - below) / (high - low)[:, None]

    def _matrix(self, rows: Array, frame: pd.DataFrame) -> Array:
        if frame.columns.empty:
            return self.study.x[rows]
        regressors = replace(self.study.regressors.take(rows), frame=frame)
        x = regressors.with_values(frame.columns[0], frame.iloc[:, 0])
        if not np.isfinite(x).all():
            raise InputError(
                "The formula's terms are infinite or undefined at these values, as the logarithm "
                "of zero is. Choose others."
            )
        return x

    def _mean(self, theta: Array, x: Array) -> Array:
        family = self.study.family
        mean = family.mean(theta, x) if isinstance(family, Glm) else (x @ theta)[:, None]
        if isinstance(family, Multinomial):
            return np.column_stack([mean, 1 - mean.sum(axis=1)])
        return mean
