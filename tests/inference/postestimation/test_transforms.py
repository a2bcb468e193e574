import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import dippi_llm as dl
from tests.support.worlds import assert_same, hide, world

DATA, Q = world()
LOGIT = dl.infer("yes ~ x + group", hide(DATA, "yes"), Q, family="logistic")
# Plain normal intervals, for which closed forms are exact.
NORMAL = dl.infer("y ~ x + income", hide(DATA), Q, method="ppi++")


@pytest.mark.parametrize("spec", [np.exp, "exp"])
def test_odds_ratios_keep_the_coefficients_intervals_and_tests(spec):
    odds = LOGIT.transform(spec)
    for ours, plain in ((odds, LOGIT), (odds.classical, LOGIT.classical)):
        np.testing.assert_allclose(ours.conf_int(), np.exp(plain.conf_int()), rtol=1e-7)
        np.testing.assert_allclose(ours.pvalues, plain.pvalues, rtol=1e-5)
    np.testing.assert_allclose(odds.effective_n, LOGIT.effective_n, rtol=1e-6)
    assert "P-values test against 1." in odds.summary()


def test_the_delta_method_agrees_with_statsmodels():
    ours = dl.infer("y ~ x + income", DATA, None, method="classical")
    theirs = smf.ols("y ~ x + income", DATA).fit(cov_type="HC1")
    theirs = theirs._get_wald_nonlinear(lambda b: np.array([b[1] / b[2], b[0] * np.exp(b[1])]))
    both = ours.transform({"ratio": "x / income", "b": lambda b: b["Intercept"] * np.exp(b["x"])})
    np.testing.assert_allclose(both.params, theirs.predicted(), rtol=1e-6)
    np.testing.assert_allclose(both.cov_params(), theirs.cov(), rtol=1e-6)


def test_a_ratio_gets_fiellers_interval():
    (a, b), cov = NORMAL.params.iloc[1:], NORMAL.cov_params().to_numpy()[1:, 1:]
    z2 = stats.norm.ppf(0.975) ** 2
    roots = np.roots([b * b - z2 * cov[1, 1], 2 * (z2 * cov[0, 1] - a * b), a * a - z2 * cov[0, 0]])
    ratio = NORMAL.transform("x / income")
    np.testing.assert_allclose(ratio.conf_int().iloc[0], sorted(roots), rtol=1e-6)
    assert ratio.pvalues.isna().all()


def test_a_denominator_that_may_be_zero_gives_no_false_bound():
    assert LOGIT.pvalues["group[T.b]"] > 0.05
    assert LOGIT.transform("x / group[T.b]").conf_int().iloc[0].tolist() == [-np.inf, np.inf]
    low, high = LOGIT.transform("group[T.b] ** 2").conf_int().iloc[0]
    assert low == pytest.approx(0, abs=1e-9)
    assert high == pytest.approx((LOGIT.conf_int().loc["group[T.b]"] ** 2).max())


@pytest.mark.parametrize("alternative", ["two-sided", "larger", "smaller"])
def test_p_values_agree_with_curved_intervals(alternative):
    result = dl.infer("count ~ x", hide(DATA, "count"), Q, alternative=alternative)
    limits = result.transform({"r": "x / Intercept"}).conf_int().iloc[0]
    for limit in limits[np.isfinite(limits)]:
        tested = result.transform({"r": "x / Intercept"}, null=limit)
        assert tested.pvalues.iloc[0] == pytest.approx(0.05, rel=1e-4)
        assert tested.contrast(f"r = {limit:.14f}").pvalues.iloc[0] == pytest.approx(0.05, rel=1e-4)


def test_functions_and_contrasts_compose_in_either_order():
    first = LOGIT.contrast("group[T.c] - group[T.b]").transform("exp")
    assert_same(first, LOGIT.transform("exp").transform("group[T.c] / group[T.b]"), rtol=1e-6)
    assert_same(LOGIT.transform("2 * x + 1"), LOGIT.contrast("2 * x + 1"), rtol=1e-6)
    assert_same(pickle.loads(pickle.dumps(LOGIT.contrast("x"))), LOGIT.contrast("x"))


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("xx / 2", "Did you mean 'x'"),
        ("x ^ 2", r"\*\* for a power"),
        ("x.real", "Cannot read"),
        ("log(-x)", "undefined at the estimates"),
        (lambda b: b["z"], "no term 'z'"),
        (lambda b: "word", "returns a number"),
        (3, "not a int"),
    ],
)
def test_bad_functions(spec, cause):
    with pytest.raises(dl.InputError, match=cause):
        LOGIT.transform(spec)
