"""The score interval against closed forms, exact coverage and a naive tilt."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, logit

import dippi_llm as dl
from dippi_llm.inference.tilting import Mistakes, OtherLabel

pytestmark = pytest.mark.filterwarnings("ignore:With only 20 labels")


def alone(y, **options):
    return dl.infer("y ~ 1", pd.DataFrame({"y": y}), None, method="classical", **options)


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_slope_is_that_of_a_naive_tilt(sign):
    rng = np.random.default_rng(0)
    p, a = rng.beta(0.5, 2, 80), rng.uniform(0.5, 2, 80) / 80
    variance = a**2 @ (p * (1 - p))

    def moved(tilt):
        shifts = a * (expit(logit(p) + sign * tilt * a) - p)
        spent = shifts @ shifts / 3 + 2 / 3 * shifts.sum() ** 2 / 80
        return abs(shifts.sum()), (a * (1 - 2 * p)) @ shifts - spent

    end = optimize.brentq(lambda t: moved(t)[0] - 1.96 * np.sqrt(variance + moved(t)[1]), 0, 100)
    others = [OtherLabel(one, a[:, None], np.array([[y]])) for y, one in enumerate((1 - p, p))]
    slopes = Mistakes(others).variance_slope(np.array([variance]), np.zeros(1))
    assert slopes[int(sign > 0), 0] == pytest.approx(moved(end)[1] / moved(end)[0], rel=0.02)


@pytest.mark.parametrize("n", [20, 60])
def test_exact_coverage_of_a_share(n):
    counts, truths = np.arange(1, n), np.linspace(0.2, 0.8, 61)[:, None]
    low, high = np.array([alone(1.0 * (np.arange(n) < k)).conf_int().iloc[0] for k in counts]).T
    coverage = np.sum(stats.binom.pmf(counts, n, truths) * (low < truths) * (truths < high), axis=1)
    assert 0.94 < coverage.mean() < 0.97
    assert coverage.min() > 0.91


def test_an_upper_quantile_gets_woodruffs_interval_and_its_p_values():
    result = alone(stats.lognorm(1).ppf((np.arange(400) + 0.5) / 400), family=dl.Quantile(0.9))
    limits = result.conf_int().iloc[0]
    levels = 0.9 + np.array([-1.96, 1.96]) * np.sqrt(0.09 / 400)
    np.testing.assert_allclose(limits, stats.lognorm(1).ppf(levels), rtol=0.04)
    for limit in limits:
        assert result.contrast(f"Intercept = {limit}").pvalues.iloc[0] == pytest.approx(0.05)


def test_an_upper_quantile_is_found_when_the_labels_alone_are_far_off():
    amounts = stats.lognorm(1).ppf((np.arange(1500) + 0.5) / 1500)
    truth, q, errors = np.quantile(amounts, 0.9), dl.Distributions.from_points(amounts), []
    for seed in range(20):
        is_labeled = np.random.default_rng(seed).permutation(1500) < 150
        data = pd.DataFrame({"y": np.where(is_labeled, amounts, np.nan)})
        result = dl.infer("y ~ 1", data, q, family=dl.Quantile(0.9), target="corpus")
        errors.append([one.params.iloc[0] - truth for one in (result, result.classical)])
    ours, of_labels = np.sqrt(np.mean(np.square(errors), axis=0))
    assert ours < of_labels / 4


def test_one_large_error_is_bounded_as_one_rare_event_is():
    y = np.append(np.random.default_rng(0).normal(size=199), 1000)
    with pytest.warns(dl.DippiWarning):
        high = alone(y).conf_int().iloc[0, 1]
    assert high == pytest.approx(stats.gamma(2).ppf(0.975) * 1000 / 200, rel=0.1)


def test_unseen_errors_lower_a_correlation_no_further_than_six_reversed_labels_would():
    y, noise = np.random.default_rng(0).normal(size=(2, 150))
    q = dl.Distributions.from_points(y + 0.3 * noise)
    table = dl.infer("y ~ 1", pd.DataFrame({"y": y}), q, method="classical").validation()
    loss = table.params["correlation"] - table.conf_int().loc["correlation", 0]
    assert 2 * 2 / 150 < loss < 2 * 6 / 150


def test_moderately_skewed_amounts_seldom_draw_a_warning(recwarn):
    samples = np.random.default_rng(0).lognormal(0, 0.6, (60, 55))
    assert sum(bool(alone(y).warnings) for y in samples) <= 2
