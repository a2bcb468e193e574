import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import dippi_llm as dl
from tests.support.worlds import assert_same, hide, world

DATA, Q = world()
DATA["treated"] = (DATA["income"] > 0).astype(int)
DATA["w"], DATA["site"] = 1 + DATA.index % 3, DATA.index // 10
SIZE = len(DATA)
LOGIT = dl.infer("yes ~ x + group", hide(DATA, "yes"), Q, family="logistic")


def whole(formula, **keywords):
    return dl.infer(formula, DATA, None, method="classical", **keywords)


@pytest.mark.parametrize(
    ("family", "model", "outcome"),
    [("logistic", smf.logit, "yes"), ("poisson", smf.poisson, "count")],
)
def test_effects_and_predictions_agree_with_statsmodels(family, model, outcome):
    formula = f"{outcome} ~ treated + x"
    ours, theirs = whole(formula, family=family), model(formula, DATA).fit(disp=0, cov_type="HC0")
    effects, hc1 = theirs.get_margeff(dummy=True), np.sqrt(SIZE / (SIZE - 3))
    np.testing.assert_allclose(ours.marginal_effects().params, effects.margeff, rtol=1e-6)
    # statsmodels takes the rows as given, so its errors lack the averages' own part.
    assert (ours.marginal_effects().bse / (hc1 * effects.margeff_se)).between(0.95, 1.3).all()

    at = pd.DataFrame({"x": [-1.5, 2], "treated": [1, 0], "unused": "a"})
    np.testing.assert_allclose(ours.predict(at).params, theirs.predict(at), rtol=1e-6)
    np.testing.assert_allclose(ours.predict(at).bse, hc1 * theirs.get_prediction(at).se, rtol=1e-6)


def test_multinomial_effects_agree_with_statsmodels():
    theirs = sm.MNLogit(DATA["kind"], sm.add_constant(DATA[["x"]])).fit(disp=0).get_margeff()
    ours = whole("kind ~ x", family="multinomial").marginal_effects().params
    np.testing.assert_allclose(ours[["left:x", "mid:x", "right:x"]], theirs.margeff[0], rtol=1e-6)


@pytest.mark.parametrize("design", [{}, {"weights": "w", "clusters": "site"}])
def test_an_average_has_the_variance_of_the_stacked_equations(design):
    def stacked(theta, x, y):
        treated, untreated = (expit(theta[0] + theta[1] * on + theta[2] * x[:, 2]) for on in (1, 0))
        ratio = np.column_stack([untreated - theta[3], treated - theta[3] * theta[4]])
        return np.column_stack([x * (y - expit(x @ theta[:3]))[:, None], ratio])

    family = dl.EstimatingEquation(stacked, start=[0, 0, 0, 0.5, 1])
    expected = whole("yes ~ treated + x", family=family, **design)
    result = whole("yes ~ treated + x", family="logistic", **design)
    for ours, term in (
        (result.predict({"treated": 0}), "theta3"),
        (result.marginal_effects("treated", ratio=True), "theta4"),
    ):
        assert ours.params.iloc[0] == pytest.approx(expected.params[term], rel=1e-6)
        # The factor for spent degrees of freedom falls on the coefficients' part alone.
        assert ours.bse.iloc[0] == pytest.approx(expected.bse[term], rel=1e-3)


def test_a_corpus_adds_no_variance_of_its_own():
    def slopes(**keywords):
        result = dl.infer("y ~ x + I(x**2)", hide(DATA), Q, **keywords)
        return result.marginal_effects(), result.contrast({"x": 1, "I(x ** 2)": 2 * DATA.x.mean()})

    assert_same(*slopes(target="corpus"), rtol=1e-6)
    averaged, fixed = slopes()
    assert averaged.params.iloc[0] == pytest.approx(fixed.params.iloc[0])
    assert averaged.bse.iloc[0] != pytest.approx(fixed.bse.iloc[0], rel=1e-5)


def test_a_prediction_is_the_linear_predictors_interval_bent():
    linear = LOGIT.contrast({"Intercept": 1, "x": 3, "group[T.b]": 1})
    predicted = LOGIT.predict({"x": 3, "group": "b"})
    np.testing.assert_allclose(predicted.conf_int(), expit(linear.conf_int()), rtol=1e-6)
    assert predicted.params.index.tolist() == ["x=3, group=b"]
    assert predicted.pvalues.isna().all()


def test_effects_are_differences_of_predictions():
    differences = LOGIT.predict("group").differences()
    assert differences.params.index[0] == "group=b - group=a"
    for name in ("params", "bse"):
        effects = getattr(LOGIT.marginal_effects("group"), name)
        np.testing.assert_allclose(effects, getattr(differences, name)[:2], rtol=1e-6)
    poisson = dl.infer("count ~ x", hide(DATA, "count"), Q, family="poisson")
    rates = poisson.marginal_effects(ratio=True)
    assert_same(rates, poisson.contrast("x").transform("exp"), rtol=1e-6)


def test_each_subgroup_is_averaged_over_its_own_rows():
    together = whole("yes ~ x", family="logistic", by="group").marginal_effects()
    alone = whole("yes ~ x", family="logistic", subset="group == 'b'").marginal_effects()
    assert together.params["x | group=b"] == pytest.approx(alone.params["x"])
    assert together.bse["x | group=b"] == pytest.approx(alone.bse["x"], rel=0.005)
    assert together.differences().params.index[0] == "x | group=b - group=a"


def test_an_annotated_covariate_is_averaged_where_it_is_known():
    result = dl.infer("income ~ yes * x", hide(DATA, "yes"), Q)
    b, effects = result.params, result.marginal_effects
    assert effects("yes").params.iloc[0] == pytest.approx(b["yes"] + b["yes:x"] * DATA.x.mean())
    assert effects("x").params.iloc[0] == pytest.approx(b["x"] + b["yes:x"] * DATA.yes[:200].mean())
    assert effects().params.iloc[0] == pytest.approx(effects("yes").params.iloc[0])


def test_whole_numbers_and_transformed_covariates_have_slopes():
    data = DATA.assign(age=(20 + DATA.index % 50), price=np.exp(3 * DATA.x))
    result = dl.infer("y ~ bs(age, df=4) + log(price) + C(stars)", data, None, method="classical")
    expected = result.params["log(price)"] * (1 / data.price).mean()
    effects = result.marginal_effects().params
    assert effects["price"] == pytest.approx(expected, rel=1e-4)
    assert effects["stars: 5 vs 1"] == pytest.approx(result.params.iloc[-1])
    assert result.predict({"age": [30, 30.5]}).params.nunique() == 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: LOGIT.predict({"xx": 1}), "Did you mean 'x'"),
        (lambda: LOGIT.predict({"group": "d"}), "No row has group='d'"),
        (lambda: LOGIT.predict({"x": "high"}), "holds numbers"),
        (lambda: LOGIT.predict({"x": np.nan}), "holds numbers"),
        (lambda: LOGIT.predict("x"), "give its values"),
        (lambda: LOGIT.predict({"x": range(3000)}), "up to 2,000"),
        (lambda: LOGIT.predict("group").joint_test(), "no null value"),
        (lambda: LOGIT.transform("exp").predict(), "of infer or analyze itself"),
        (lambda: whole("y ~ 1").marginal_effects(), "need a covariate"),
        (lambda: whole("y ~ I(x > 0)").marginal_effects(), "moves in steps"),
        (lambda: whole("income ~ x").marginal_effects(ratio=True), "not above zero"),
    ],
)
def test_what_cannot_be_predicted(call, cause):
    with pytest.raises(dl.InputError, match=cause):
        call()


def test_ordinal_effects_follow_from_the_cumulative_logits():
    result = whole("stars ~ I(1000 * x)", family="ordinal")
    slope, *cuts = result.params
    below = expit(np.array(cuts) - 1000 * slope * DATA[["x"]].to_numpy())
    expected = np.diff(-1000 * slope * (below * (1 - below)).mean(axis=0), prepend=0, append=0)
    np.testing.assert_allclose(result.marginal_effects().params, expected, rtol=1e-6)
    lowest = result.transform("expit(`1/2:Intercept` - 1000 * `I(1000 * x)`)")
    assert result.predict({"x": 1}).bse["1:x=1"] == pytest.approx(lowest.bse.iloc[0])
    assert result.joint_test("x").df == 1


def test_offsets_count_and_absorbed_effects_cancel():
    rates = whole("count ~ x + offset(log(w))", family="poisson")
    assert rates.predict().params.iloc[0] == pytest.approx(DATA["count"].mean())
    assert_same(rates.predict({"x": 0, "w": 2}), rates.transform("2 * exp(Intercept)"), rtol=1e-6)
    assert rates.marginal_effects().params.index.tolist() == ["x"]
    within = dl.infer("y ~ x + group | site", hide(DATA, "y", DATA.index % 4 == 0), Q)
    assert_same(within.marginal_effects(), within, rtol=1e-5)
    with pytest.raises(dl.InputError, match="no level to predict"):
        within.predict()
