"""Differences of pairs, and the sets of ranks that follow from them (Mogstad et al. 2024)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.sparse import diags_array

from dippi_llm.arrays import Array, Matrix, dense
from dippi_llm.errors import InputError, option
from dippi_llm.families.limits import ShareLimits
from dippi_llm.inference.fitted import Fitted, TermLayout
from dippi_llm.inference.intervals import Estimate, variances_of
from dippi_llm.inference.postestimation.contrasts import pairs_within
from dippi_llm.inference.postestimation.delta_method import affine, tangent
from dippi_llm.inference.postestimation.multiplicity import Multiplicity
from dippi_llm.study.identification import MOST_TERMS

# So many differences are worked out together, with their covariance.
_AT_ONCE = 200


@dataclass(frozen=True, kw_only=True)
class Differences(Estimate):
    """Many of them, `weights @ base`. `cov` and `ablations` are sparse, and hold only variances."""

    base: Estimate
    weights: Matrix

    @classmethod
    def of(cls, base: Estimate, weights: Matrix) -> "Differences":
        # These parts are cheap, and the rest waits until an interval is asked for.
        cheap = replace(base, small_sample=None, mistakes=None, ablations={})
        columns = []
        for one in _in_batches(cheap, weights):
            ends = np.zeros((2, len(one.params))) if one.limits is None else one.limits.ends()
            columns.append(
                [one.params, one.cov.diagonal().copy(), one.lacks_se, np.isnan(one.reported), *ends]
            )
        params, variances, lacks_se, is_empty, low, high = np.hstack(columns)
        return cls(
            params,
            diags_array(variances),
            limits=base.limits and ShareLimits.between(low, high),
            directions_without_se=np.where(lacks_se, np.inf, 0)[None],
            empty=is_empty[None],
            extrapolation=None if base.extrapolation is None else weights @ base.extrapolation,
            ablations={n: diags_array(variances_of(weights, c)) for n, c in base.ablations.items()},
            base=base,
            weights=weights,
        )

    @property
    def whole(self) -> Estimate:
        _check_count(len(self.params))
        return tangent(self.base, self.params, dense(self.weights))

    @property
    def in_terms_of(self) -> tuple[Estimate, Matrix]:
        return self.base, self.weights

    def combined(self, weights: Array, constants: Array | float = 0.0) -> Estimate:
        return self.base.combined(weights @ self.weights, constants)

    @cached_property
    def ingredients(self) -> tuple[Array, Array, Array]:
        each = [one.ingredients for one in _in_batches(self.base, self.weights)]
        variances, slope, df = map(np.hstack, zip(*each, strict=True))
        return variances, slope, df


def _in_batches(base: Estimate, weights: Matrix) -> Iterator[Estimate]:
    for start in range(0, weights.shape[0], _AT_ONCE):
        own = dense(weights[start : start + _AT_ONCE])
        yield tangent(base, affine(own, 0.0, base.params), own)


def _check_count(count: int) -> None:
    if count > MOST_TERMS:
        raise InputError(
            f"This needs the covariance of {count:,} differences, and a result holds that of "
            f"{MOST_TERMS:,} terms. Name the pairs that matter with contrast()."
        )


def _are_straight(fitted: Fitted) -> bool:
    """Whether an interval follows from an `Estimate`'s ingredients alone."""
    small = fitted.estimate.small_sample
    return not (fitted.smooth or (small and small.woodruff))


def differences(fitted: Fitted) -> Fitted:
    if not (contests := fitted.comparable_subgroups() or fitted.comparable_terms()):
        raise InputError(
            f"differences() compares subgroups. Pass {option('by')} to infer, or use contrast()."
        )
    hypotheses = pairs_within(contests, fitted.terms)
    weights, count = hypotheses.weights, len(hypotheses.names)
    if count > _AT_ONCE and _are_straight(fitted):
        moved = {name: Differences.of(one, weights) for name, one in fitted.estimates().items()}
        layout = TermLayout.plain(hypotheses.names, hypotheses.nulls)
        pairs = fitted.replaced(moved, partial(affine, weights, 0.0), layout)
    else:
        _check_count(count)
        pairs = fitted.combined(replace(hypotheses, weights=dense(weights)))
    shown_at = np.argsort(fitted.display_order)[[contest[0] for contest in contests]]
    each = np.repeat(shown_at, len(pairs.terms) // len(contests))
    return replace(pairs, display_order=np.argsort(each, kind="stable"))


def _sure_signs(fitted: Fitted, contests: Sequence[Array], alpha: float) -> Array:
    """For each pair, the sign of its difference; zero if simultaneous intervals leave it open."""
    weights, estimate = pairs_within(contests, fitted.terms).weights, fitted.estimate
    level = Multiplicity("max-t", Differences.of(estimate, weights), True).level(alpha)
    signs, smooth = np.zeros(weights.shape[0]), fitted.smooth.get("estimate")
    places = np.flatnonzero(estimate.might_exclude_zero(weights, level) | bool(smooth))
    for start in range(0, len(places), _AT_ONCE):
        own = places[start : start + _AT_ONCE]
        if smooth:
            low, high = smooth.then(partial(affine, dense(weights[own]), 0.0)).interval(
                level, "two-sided"
            )
        else:
            low, high = next(_in_batches(estimate, weights[own])).interval(level)
        signs[own] = 1.0 * (low > 0) - (high < 0)
    return signs


def rank_table(fitted: Fitted, alpha: float, ascending: bool) -> pd.DataFrame:
    """A term's best rank counts those surely ahead of it, and its worst those surely behind."""
    contests = fitted.comparable_terms() or fitted.comparable_subgroups()
    if not contests:
        raise InputError(
            "ranks() needs estimates of one kind, such as the means from 'score ~ 1' with "
            f"{option('by', 'system')}, shares, or strengths. After a regression, rank the levels "
            "of a variable with predict('system').ranks()."
        )
    signs = _sure_signs(fitted, contests, alpha)
    first, second = (signs > 0, signs < 0) if ascending else (signs < 0, signs > 0)
    estimates, tables, done = fitted.estimate.reported, [], 0
    for contest in contests:
        count = len(contest)
        earlier, later = np.triu_indices(count, 1)
        own, done = slice(done, done + len(later)), done + len(later)
        is_ahead = np.zeros((count, count), dtype=bool)
        is_ahead[earlier, later], is_ahead[later, earlier] = first[own], second[own]
        table = pd.DataFrame({"estimate": estimates[contest]}, [fitted.terms[k] for k in contest])
        table["rank"] = table["estimate"].rank(method="min", ascending=ascending).astype("Int64")
        table["best_rank"] = 1 + is_ahead.sum(axis=0)
        table["worst_rank"] = count - is_ahead.sum(axis=1)
        tables.append(table.sort_values("rank", kind="stable"))
    return pd.concat(tables).rename_axis("term")
