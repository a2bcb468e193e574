"""Quantiles where the labels' spread is uneven, or where they pile up on some values."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import ndtri

import dippi_llm as dl
from tests.support.worlds import covers


def study(rng, label, size=800, labels=200):
    """`label` maps a group, a covariate and a standard normal trait to the label."""
    group, x, seen = rng.integers(2, size=size), rng.normal(size=size), rng.normal(size=size)
    y = label(group, x, 0.8 * seen + 0.6 * rng.normal(size=size))
    data = pd.DataFrame({"g": group, "x": x, "y": np.where(np.arange(size) < labels, y, np.nan)})
    return data, dl.Distributions.from_points(label(group, x, 0.8 * seen))


def unequal(group, x, trait):
    return (1 + 49 * group) * np.exp(0.7 * trait)


def coverage(label, truth, formula, level, draws=100, **keywords):
    rng, hits = np.random.default_rng(0), []
    for _ in range(draws):
        result = dl.infer(formula, *study(rng, label), family=dl.Quantile(level), **keywords)
        low, high = result.conf_int().to_numpy().T
        hits.append((low <= truth) & (truth <= high))
    return np.mean(hits, axis=0)


def test_a_groups_quantile_does_not_depend_on_the_other_groups():
    data, _ = study(np.random.default_rng(0), unequal, size=200)
    options = {"family": dl.Quantile(0.8), "method": "classical"}
    together = dl.infer("y ~ 1", data, None, by="g", **options)
    alone = [dl.infer("y ~ 1", rows, None, **options) for _, rows in data.groupby("g")]
    np.testing.assert_allclose(together.params, [r.params.iloc[0] for r in alone], rtol=1e-6)
    limits = np.vstack([r.conf_int() for r in alone])
    np.testing.assert_allclose(together.conf_int(), limits, rtol=0.01)


def test_groups_of_very_different_spread_are_covered():
    truth = unequal(np.arange(2), 0, stats.norm.ppf(0.8))
    assert coverage(unequal, truth, "y ~ 1", 0.8, by="g").min() >= 0.88


def test_slopes_under_uneven_spread_are_near_statsmodels():
    data, _ = study(np.random.default_rng(0), lambda g, x, t: unequal(g, x, t) + x, 2000, 2000)
    ours = dl.infer("y ~ g + x", data, None, family=dl.Quantile(0.8), method="classical")
    theirs = smf.quantreg("y ~ g + x", data).fit(0.8).params
    assert np.all(np.abs(ours.params - theirs) < 0.5 * ours.bse)


@pytest.mark.parametrize("zeros", [0.45, 0.55, 0.7])
def test_a_median_at_or_beside_a_heap_of_zeros_is_covered(zeros):
    def label(group, x, trait):
        return np.maximum(trait - stats.norm.ppf(zeros), 0)

    assert coverage(label, label(0, 0, 0), "y ~ 1", 0.5).min() >= 0.88


def test_tied_groups_keep_their_own_labels():
    data, q = study(np.random.default_rng(0), lambda g, x, t: np.round(t) + 10 * g)
    result = dl.infer("y ~ 1", data, q, family=dl.Quantile(0.5), by="g")
    assert result.params.tolist() == [0, 10]
    assert np.abs(result.conf_int().to_numpy() - [[0], [10]]).max() == 1


@pytest.mark.parametrize("formula", ["y ~ C(g)", "y ~ g + x"])
def test_slopes_are_refused_where_a_group_is_nearly_all_zero(formula):
    data, q = study(np.random.default_rng(0), lambda g, x, t: np.maximum(t - 1 + 6 * g, 0))
    with pytest.raises(dl.InputError, match="by="):
        dl.infer(formula, data, q, family=dl.Quantile(0.75))


def test_a_group_too_small_for_its_quantile_is_refused():
    data, q = study(np.random.default_rng(0), unequal, labels=80)
    with pytest.raises(dl.InputError, match="smallest group"):
        dl.infer("y ~ 1", data, q, family=dl.Quantile(0.9), by="g")


def test_the_bandwidth_follows_the_weights():
    """Half of the rows come from the top tenth, so the labels' median is far from the true 1."""
    covered = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        is_top, level = np.arange(600) < 300, rng.random(600)
        y = np.exp(ndtri(np.where(is_top, 0.9 + 0.1 * level, 0.9 * level)))
        data = pd.DataFrame({"y": y, "w": np.where(is_top, 1, 9)})
        result = dl.infer(
            "y ~ 1", data, None, family=dl.Quantile(0.5), weights="w", method="classical"
        )
        covered.append(covers(result, 1)[0])
    assert np.mean(covered) > 0.9
