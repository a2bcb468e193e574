"""Fixed effects, ordinal and pairwise models, offsets, codes and several annotated variables."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import dippi_llm as dl
from dippi_llm.distributions import annotate
from tests.support.worlds import assert_same, covers, hide, noise_q, world

pytestmark = pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")

SIZE = 2400
DATA, Q = world(SIZE)
ROW, _rng = np.arange(SIZE), np.random.default_rng(0)
DATA = DATA.assign(
    unit=ROW // 6,
    year=_rng.integers(9, size=SIZE),
    w=_rng.uniform(1, 3, SIZE),
    words=_rng.integers(5, 50, SIZE),
    first=_rng.choice(list("pqrst"), SIZE),
    second=_rng.choice(list("pqrst"), SIZE),
)
DATA["panel"] = DATA["y"] + _rng.normal(size=400)[DATA["unit"]] + DATA["year"]
_margin = DATA["y"] - 3 + (DATA["first"].map(ord) - DATA["second"].map(ord)) / 3
DATA["winner"] = np.array(["b", "tie", "a"])[np.digitize(_margin, [-0.3, 0.3])]
DATA["won"] = DATA["winner"].map({"a": 1, "tie": 0.5, "b": 0})
SOME = _rng.permutation(SIZE) < 400


def alone(formula, data=DATA, **options):
    return dl.infer(formula, data, None, method="classical", **options)


@pytest.mark.parametrize(
    ("formula", "ours", "theirs"),
    [
        ("panel ~ x + group | unit + year", {}, {"vcov": "hetero"}),
        ("panel ~ x | unit + year", {"clusters": "unit"}, {"vcov": {"CRV1": "unit"}}),
        ("panel ~ x | unit", {"weights": "w"}, {"vcov": "hetero", "weights": "w"}),
        ("panel ~ x | group^year", {"clusters": "unit"}, {"vcov": {"CRV1": "unit"}}),
    ],
)
@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_fixed_effects_match_pyfixest(formula, ours, theirs):
    result, reference = alone(formula, **ours), pyfixest.feols(formula, DATA, **theirs)
    np.testing.assert_allclose(result.params, reference.coef()[result.params.index], atol=1e-7)
    np.testing.assert_allclose(result.bse, reference.se()[result.params.index], rtol=1e-6)


def test_fixed_effects_in_subgroups_are_separate_regressions():
    together = alone("panel ~ x | unit + year", by="group").params
    assert together["x | group=b"] == pytest.approx(
        alone("panel ~ x | unit + year", subset="group == 'b'").params["x"]
    )


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x + year | year", {}, "absorb 'year'"),
        ("y ~ 1 | year", {}, "no term"),
        ("y ~ x | yaer", {}, "Did you mean 'year'"),
        ("I(y > 3) ~ x | year", {"family": "logistic"}, r"C\(state\)"),
        ("income ~ y | year", {}, "known on every row"),
        ("y ~ x | year", {"method": "ppi++"}, "method='dippi'"),
        ("y ~ x + offset(words)", {}, "family='poisson'"),
        ("y ~ first + second + x", {"family": "win-rate"}, "two systems"),
        ("y ~ first + second", {"family": "win-rate"}, "Cannot tell who won"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(dl.InputError, match=cause):
        dl.infer(formula, hide(DATA), Q, **options)


def test_ordinal_regression_matches_statsmodels():
    model = OrderedModel(DATA["stars"], DATA[["x", "income"]], distr="logit")
    theirs = model.fit(method="newton", disp=False, cov_type="HC0")
    ours = alone("stars ~ x + income", family="ordinal")
    cuts = model.transform_threshold_params(theirs.params.to_numpy())[1:-1]
    np.testing.assert_allclose(ours.params, [*theirs.params[:2], *cuts], atol=1e-6)
    np.testing.assert_allclose(ours.bse[:2], theirs.bse[:2] * np.sqrt(SIZE / (SIZE - 3)), rtol=1e-4)
    assert ours.params.index[2] == "1/2:Intercept"
    assert ours.joint_test().df == 2


def test_ordinal_words_take_their_order_from_q_or_the_column():
    names = ["poor", "fair", "good", "fine", "great"]
    data = hide(DATA.assign(word=np.array(names)[DATA["stars"].astype(int) - 1]), "word", SOME)
    expected = alone("stars ~ x", hide(DATA, "stars", SOME), family="ordinal")
    q = dl.Distributions.from_probabilities(Q.probabilities, names)
    assert_same(dl.infer("word ~ x", data, q, family="ordinal").classical, expected)
    ordered = data.astype({"word": pd.CategoricalDtype(names, ordered=True)})
    assert_same(alone("word ~ x", ordered, family="ordinal"), expected)
    with pytest.raises(dl.InputError, match=r"order of .* is not known"):
        alone("word ~ x", data, family="ordinal")


def test_an_offset_matches_statsmodels():
    ours = alone("count ~ x + offset(log(words))", family="poisson")
    theirs = smf.poisson("count ~ x", DATA, exposure=DATA["words"]).fit(cov_type="HC0", disp=False)
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-7)
    np.testing.assert_allclose(ours.bse, theirs.bse * np.sqrt(SIZE / (SIZE - 2)), rtol=1e-6)


def test_bradley_terry_is_a_logistic_regression_on_who_played():
    x = pd.get_dummies(DATA["first"], dtype=float) - pd.get_dummies(DATA["second"], dtype=float)
    theirs = sm.GLM(DATA["won"], x.iloc[:, 1:], sm.families.Binomial()).fit(
        cov_type="HC0", tol=1e-12
    )
    ours = alone("winner ~ first + second", family="bradley-terry")
    against_p = ours.contrast([f"{system} - p" for system in "qrst"])
    assert ours.params.sum() == pytest.approx(0, abs=1e-10)
    np.testing.assert_allclose(against_p.params, theirs.params, atol=1e-7)
    np.testing.assert_allclose(against_p.bse, theirs.bse * np.sqrt(SIZE / (SIZE - 5)), rtol=1e-6)


def test_win_rates_count_a_tie_as_half_however_the_winner_is_written():
    games = DATA[DATA["first"] != DATA["second"]]
    both = pd.concat(
        [games["won"].set_axis(games["first"]), 1 - games["won"].set_axis(games["second"])]
    )
    named = np.select(
        [games["won"] == 1, games["won"] == 0], [games["first"], games["second"]], "tie"
    )
    for label in ("winner", "won", "named"):
        result = alone(f"{label} ~ first + second", games.assign(named=named), family="win-rate")
        np.testing.assert_allclose(result.params, both.groupby(level=0).mean())


def coded():
    applies = pd.DataFrame(
        {"price": DATA["y"] > 3.5, "service": DATA["y"] < 2.5, "size": DATA["x"] > 0}
    )
    typed = applies.apply(lambda row: "; ".join(applies.columns[row]) or "no code", axis=1)
    qs = {}
    for code, sign in (("service", -1), ("price", 1), ("size", 0.1)):
        p = expit(3 * sign * (Q.mean() - 3.4))
        q = dl.Distributions.from_probabilities(np.column_stack([1 - p, p]), [0, 1])
        qs[code] = annotate(q, provenance={"code": code})
    return applies * 1.0, typed, qs


def test_each_code_gets_the_share_that_it_would_get_alone():
    applies, typed, qs = coded()
    data = DATA.assign(codes=typed.where(SOME), **applies.where(pd.Series(SOME), axis=0))
    result = dl.infer("codes ~ 1", data, qs, family="shares", weights="w")
    assert result.tidy(for_display=True)["term"].tolist() == list(qs)
    for code, q in qs.items():
        assert_same(result.contrast(code), dl.infer(f"{code} ~ 1", data, q, weights="w"), rtol=1e-4)
    together = alone("I(price + service) ~ 1", data, weights="w")
    assert result.classical.contrast("price + service").bse.iloc[0] == pytest.approx(
        together.bse.iloc[0]
    )
    from_columns = dl.infer("price + service + size ~ 1", data, qs, family="shares", weights="w")
    assert_same(from_columns, result)


def test_coders_columns_become_one_label():
    coders = pd.DataFrame(
        {"a": DATA["stars"], "b": DATA["stars"].clip(2), "c": DATA["stars"].clip(upper=4)}
    )
    coders = coders.where(pd.Series(SOME), axis=0)
    data = DATA.assign(**coders).assign(c=coders["c"].where(ROW % 2 == 0))
    expected = dl.infer("m ~ x", data.assign(m=data[["a", "b", "c"]].mean(axis=1)), Q)
    assert_same(dl.infer("mean(a, b, c) ~ x", data, Q), expected)
    by_majority = dl.infer("majority(a, b, c) ~ 1", DATA.assign(**coders), Q, family="shares")
    assert_same(by_majority, dl.infer("stars ~ 1", hide(DATA, "stars", SOME), Q, family="shares"))
    with pytest.warns(dl.DippiWarning, match="no majority"):
        tied = alone("majority(a, b) ~ 1", data)
    assert_same(tied, alone("a ~ 1", data))


def test_subgroups_cross_and_a_thin_one_does_not_stop_the_rest():
    data = DATA.assign(late=DATA["year"] > 4)
    thin = (data["group"] == "c") & data["late"]
    data = hide(data, "kind", SOME & ~(thin & (thin.cumsum() > 1)))
    result = dl.infer("kind ~ 1", data, Q, family="shares", by=["group", "late"])
    assert not result.warnings
    assert set(result.marks[result.params.isna()]) <= {"only 1 label", "no labels"}
    assert result.params.isna().tolist() == [
        "group=c, late=True" in term for term in result.params.index
    ]
    assert result.bse.isna().equals(result.params.isna())
    expected = data.groupby(["group", "late"])["kind"].value_counts(normalize=True)[
        "b", False, "mid"
    ]
    assert result.classical.params["mid | group=b, late=False"] == pytest.approx(expected)


def test_outcome_and_covariate_may_both_be_annotated():
    data = hide(hide(DATA, "income", SOME), "kind", SOME)
    seen = dl.Distributions.from_points(DATA["income"] + np.random.default_rng(1).normal(size=SIZE))
    result = dl.infer("income ~ kind + x", data, {"income": seen, "kind": Q})
    assert_same(result.classical, alone("income ~ kind + x", DATA[SOME]))
    assert covers(result, alone("income ~ kind + x").params).all()
    assert (result.effective_n > 450).all()
    fewer = data.assign(kind=data["kind"].where(ROW % 4 > 0))
    with pytest.warns(dl.DippiWarning, match="partly labeled rows"):
        assert dl.infer("income ~ kind", fewer, {"income": seen, "kind": Q}).n_labeled < 330


@pytest.mark.parametrize("target", ["population", "corpus"])
def test_a_difference_uses_each_variables_own_rows(target):
    data = hide(hide(DATA, "y", ROW < 300), "income", ROW >= 2000)
    options = {"annotated": ["y", "income"], "target": target}
    result = alone("y - income ~ x", data, **options)
    each = [alone(f"{name} ~ x", data, target=target) for name in ("y", "income")]
    np.testing.assert_allclose(result.params, each[0].params - each[1].params)
    np.testing.assert_allclose(result.bse**2, each[0].bse ** 2 + each[1].bse ** 2)
    with pytest.raises(dl.InputError, match="Have the same rows labeled"):
        alone("I(y * income) ~ 1", data, **options)


def test_a_difference_counts_the_rows_that_both_variables_share():
    nearly_shared = hide(hide(DATA, "y", ROW < 400), "stars", ROW < 401)
    result = alone("y - stars ~ 1", nearly_shared, annotated=["y", "stars"])
    paired = alone("y - stars ~ 1", DATA[:400])
    assert result.bse.iloc[0] == pytest.approx(paired.bse.iloc[0], rel=0.1)


@pytest.mark.parametrize(
    ("formula", "label", "options"),
    [
        ("panel ~ x | unit + year", "panel", {"clusters": "unit"}),
        ("stars ~ x", "stars", {"family": "ordinal"}),
        ("count ~ x + offset(log(words) / 9)", "count", {"family": "poisson"}),
        ("winner ~ first + second", "winner", {"family": "bradley-terry"}),
        ("winner ~ first + second", "winner", {"family": "win-rate", "weights": "w"}),
    ],
)
def test_a_good_q_helps_and_a_useless_one_does_no_harm(formula, label, options):
    truth, data = alone(formula, **options).params, hide(DATA, label, SOME)
    helped = dl.infer(formula, data, Q, **options)
    assert helped.effective_n.mean() > 1.15 * 400
    assert (abs(helped.params - truth) < 3 * helped.bse).all()
    assert dl.infer(formula, data, noise_q(SIZE), **options).effective_n.min() > 0.85 * 400
