"""The delta method: a function's tangent, through which an `Estimate` keeps its allowances."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dippi_llm.inference.arrays import Array
from dippi_llm.inference.estimate import Estimate

Function = Callable[[Array], Array]


def affine(weights: Array, constants: Array | float, values: Array) -> Array:
    """`weights @ values + constants`, in which an undefined value spoils only what uses it."""
    is_undefined = ~np.isfinite(values)
    total = weights @ np.where(is_undefined, 0, values) + constants
    return np.where(weights[:, is_undefined].any(axis=1), np.nan, total)


def composed(outer: Function, inner: Function, values: Array) -> Array:
    return outer(inner(values))


def tangent(estimate: Estimate, values: Array, jacobian: Array) -> Estimate:
    """The estimate of quantities that have these `values`, and move so with the parameters."""
    is_undefined = ~(np.isfinite(values) & np.isfinite(jacobian).all(axis=1))
    jacobian = np.where(is_undefined[:, None], 0, jacobian)
    offsets = np.where(is_undefined, 0, values) - jacobian @ np.nan_to_num(estimate.params)
    moved = estimate.combined(jacobian, offsets)
    moved = replace(moved, params=np.where(np.isfinite(values), values, np.nan))
    gross = np.abs(jacobian) @ np.nan_to_num(estimate.standard_errors)
    moved = _without_rounding(moved, np.diag(moved.cov) > 1e-14 * gross**2)
    if not is_undefined.any():
        return moved
    known = [] if moved.blind_spots is None else [moved.blind_spots]
    return replace(moved, blind_spots=np.vstack([*known, np.eye(len(values))[is_undefined]]))


def _without_rounding(estimate: Estimate, varies: Array) -> Estimate:
    """Where variances cancel, as for a recall of exactly 1, what is left must not count as one."""
    if varies.all():
        return estimate
    small, both = estimate.small_sample, np.outer(varies, varies)
    small = small and replace(small, cov=small.cov * both, influence=small.influence * varies)
    return replace(estimate, cov=estimate.cov * both, small_sample=small)


def derivatives(function: Function, at: Array, steps: Array, places: Array | None = None) -> Array:
    """By central differences, in each of `places` or in all: (values, places)."""
    columns = []
    for place in range(len(at)) if places is None else places:
        up, down = at.copy(), at.copy()
        up[place] += steps[place]
        down[place] -= steps[place]
        # A parameter with no estimate has already spoiled the values that use it.
        width = up[place] - down[place]
        change = function(up) - function(down)
        columns.append(change / width if np.isfinite(width) else np.zeros_like(change))
    return np.column_stack(columns)


def steps_for(estimate: Estimate) -> Array:
    """Small against each parameter's uncertainty, and large against its rounding."""
    errors = np.nan_to_num(estimate.standard_errors)
    steps = np.fmax(1e-4 * errors, 1e-7 * np.abs(estimate.params))
    return np.where(steps > 0, steps, 1e-7)
