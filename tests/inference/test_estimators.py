"""The default method: invariances, gains, and coverage."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

import dippi_llm as dl
from dippi_llm.distributions import annotate
from tests.support.worlds import assert_same, covers, hide, noise_q, widths, world

pytestmark = pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")

DATA, Q = world()
PARTLY = hide(DATA)
BASE = dl.infer("y ~ x + group", PARTLY, Q)
FAMILIES = [
    ("y ~ x", "y", "linear"),
    ("yes ~ x", "yes", "logistic"),
    ("kind ~ x", "kind", "multinomial"),
    ("count ~ x", "count", "poisson"),
    ("kind ~ 1", "kind", "shares"),
    ("y ~ x", "y", dl.Quantile(0.5)),
    ("y ~ x", "y", dl.EstimatingEquation(lambda t, x, y: x * np.tanh(y - x @ t)[:, None])),
    ("income ~ kind + x", "kind", "linear"),
    ("income ~ y + x", "y", "linear"),
    ("yes ~ kind", "kind", "logistic"),
]


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(shift=st.floats(-1e4, 1e4), scale=st.floats(1e-4, 1e4), unit=st.floats(1e-5, 1e5))
def test_units_do_not_matter(shift, scale, unit):
    moved = PARTLY.assign(y=scale * (PARTLY["y"] + shift), x=unit * PARTLY["x"])
    result = dl.infer("y ~ x + group", moved, Q)
    expected = widths(BASE) * scale / np.where(BASE.params.index == "x", unit, 1)
    np.testing.assert_allclose(widths(result), expected, rtol=1e-5)


def test_row_order_index_and_seed_do_not_matter():
    order = np.random.default_rng(0).permutation(len(DATA))
    shuffled = PARTLY.iloc[order].set_axis(order % 7)
    assert_same(dl.infer("y ~ x + group", shuffled, Q[order], seed=5), BASE)


def test_dtypes_and_polars_do_not_matter():
    nullable = PARTLY.convert_dtypes().astype({"group": pd.CategoricalDtype(list("abcd"))})
    objects = PARTLY.astype(object).where(PARTLY.notna(), None)
    for data in (nullable, objects, pl.from_pandas(PARTLY)):
        assert_same(dl.infer("y ~ x + group", data, Q), BASE)


def test_boolean_and_named_classes_equal_zeros_and_ones():
    data = hide(DATA, "yes")
    expected = dl.infer("yes ~ x", data, Q, family="logistic")
    assert_same(
        dl.infer("yes ~ x", data.astype({"yes": "boolean"}), Q, family="logistic"), expected
    )
    words = data.assign(yes=data["yes"].map({0: "rotten", 1: "fresh"}))
    assert_same(dl.infer("yes ~ x", words, Q, family="logistic", reference="rotten"), expected)


def test_the_reference_class_does_not_matter():
    left, mid = (
        dl.infer("kind ~ x", hide(DATA, "kind"), Q, family="multinomial", reference=reference)
        for reference in ("left", "mid")
    )
    assert left.params["right:x"] - left.params["mid:x"] == pytest.approx(mid.params["right:x"])


def test_a_transformed_outcome_keeps_its_gaps():
    high = hide(DATA.assign(high=DATA["y"] > 3), "high")
    assert_same(dl.infer("I(y > 3) ~ x", PARTLY, Q), dl.infer("high ~ x", high, Q))


def test_a_category_computed_in_the_formula():
    expected = dl.infer("y ~ positive", PARTLY.assign(positive=DATA["x"] > 0), Q)
    assert_same(dl.infer("y ~ C(x > 0)", PARTLY, Q), expected)


def test_names_with_spaces_and_narrow_integers():
    age = (40 + 10 * DATA["x"]).clip(18).astype("int8")
    spaced = PARTLY.rename(columns={"y": "star rating"}).assign(**{"the age": age})
    wide = PARTLY.assign(squared=age.astype(float) ** 2)
    assert_same(
        dl.infer("`star rating` ~ I(`the age`**2)", spaced, Q), dl.infer("y ~ squared", wide, Q)
    )


def test_a_large_corpus_gives_the_same_answer_as_its_repeats_imply():
    rows = np.concatenate([np.arange(200), np.tile(np.arange(len(DATA)), 20)])
    result = dl.infer("y ~ x", hide(DATA.iloc[rows].reset_index(drop=True)), Q[rows])
    small = dl.infer("y ~ x", PARTLY, Q)
    assert (abs(result.params - small.params) < 0.1 * small.bse).all()
    assert (result.bse < small.bse).all()


@pytest.mark.parametrize(("formula", "label", "family"), FAMILIES)
def test_a_good_q_helps_and_a_useless_one_does_no_harm(formula, label, family):
    data, q = world(4000, seed=2)
    truth = dl.infer(formula, data, None, family=family, method="classical").params
    data = hide(data, label, 400)
    helped = dl.infer(formula, data, q, family=family)
    assert helped.effective_n.mean() > 1.15 * 400
    assert (abs(helped.params - truth) < 3 * helped.bse).all()
    assert dl.infer(formula, data, noise_q(4000), family=family).effective_n.min() > 0.9 * 400


@pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")
@pytest.mark.parametrize(("formula", "label", "family"), FAMILIES)
def test_coverage_with_a_biased_q(formula, label, family):
    population, q = world(60_000, seed=3)
    truth = dl.infer(formula, population, None, family=family, method="classical").params
    rng, hits = np.random.default_rng(4), []
    for _ in range(200):
        rows = rng.integers(len(population), size=800)
        data = hide(population.iloc[rows], label)
        # In a few draws every "right" row says yes, and separation is rightly refused.
        if formula == "yes ~ kind" and data.groupby("kind")["yes"].nunique().min() == 1:
            continue
        hits.append(covers(dl.infer(formula, data, q[rows], family=family), truth))
    # Three standard errors of 200 draws.
    assert 0.905 <= np.mean(hits) <= 0.995


@pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")
def test_coverage_when_the_labels_may_show_none_of_the_llms_mistakes():
    rng, hits = np.random.default_rng(5), []
    for _ in range(300):
        said = rng.random(3000) < 0.3
        truly = said | (rng.random(3000) < 0.025)
        data = hide(pd.DataFrame({"y": truly}), keep=100)
        result = dl.infer("y ~ 1", data, dl.Distributions.from_points(said))
        hits.append(covers(result, 0.3 + 0.7 * 0.025))
    assert np.mean(hits) >= 0.93


def test_it_learns_that_spread_says_how_far_to_trust_the_mean():
    rng = np.random.default_rng(6)
    y, sd = rng.normal(size=20_000), rng.choice([0.2, 3], 20_000)
    q = dl.Distributions.from_scipy(stats.norm(y + sd * rng.normal(size=20_000), sd))
    data = hide(pd.DataFrame({"y": y}), keep=1000)
    # The best prediction leaves (0.04 / 1.04 + 9 / 10) / 2 = 0.47 of the variance.
    best = 1000 / (0.47 * 0.95 + 0.05)
    assert dl.infer("y ~ 1", data, q).effective_n.iloc[0] == pytest.approx(best, rel=0.12)
    assert dl.infer("y ~ 1", data, q, features="mean").effective_n.iloc[0] < 0.8 * best


def test_a_category_with_unusually_few_labels_gets_a_wide_interval():
    rare = DATA["group"] == "c"
    data = hide(DATA, keep=(DATA.index < 80) & (~rare | (rare.cumsum() <= 8)))
    result = dl.infer("y ~ group", data, noise_q(len(DATA)))
    assert result.bse["group[T.c]"] == pytest.approx(result.classical.bse["group[T.c]"], rel=0.15)


def test_words_are_scored_against_numbers():
    words = dl.Distributions.from_probabilities(Q.probabilities, list("vwxyz"))
    assert dl.infer("y ~ 1", PARTLY, words).effective_n.iloc[0] > 2 * 200


@pytest.mark.parametrize("method", ["dippi", "dippi-3fold", "reppi", "ppi++"])
def test_failed_rows_stay_in_the_population(method):
    data, q = world(6000, seed=7)
    # Elicitation fails on the highest labels, so dropping those rows would lower the mean by 0.4.
    p = np.where((data["y"] > 4).to_numpy()[:, None], np.nan, q.probabilities)
    q = dl.Distributions.from_probabilities(p, q.support)
    result = dl.infer("y ~ 1", hide(data, keep=600), q, method=method)
    assert result.n_unlabeled == 5400
    assert f"failed on {(data['y'] > 4).sum():,}" in result.summary()
    assert abs(result.params.iloc[0] - 3) < 0.12


def test_several_qs_are_combined_and_noise_costs_little():
    data, q = world(4000, seed=8)
    other = dl.Distributions.from_points(data["income"])

    def worth(qs):
        return dl.infer("y ~ 1", hide(data, keep=400), qs).effective_n.iloc[0]

    assert worth({"a": q, "b": other}) > 1.1 * max(worth(q), worth(other))
    noise = {f"noise {seed}": noise_q(4000, seed) for seed in range(10)}
    assert worth({"a": q, **noise}) > 0.95 * worth(q)


def test_trying_many_useless_qs_does_not_flatter_the_variance():
    ratios = []
    for seed in range(12):
        data = hide(world(500, seed)[0], keep=50)
        qs = {str(k): noise_q(500, 100 + 30 * seed + k) for k in range(30)}
        ratios.append(dl.infer("y ~ 1", data, qs).effective_n.iloc[0] / 50)
    assert 0.9 < np.mean(ratios) < 1.01


def test_examples_in_the_prompt_count_as_unlabeled():
    shown = np.arange(len(DATA)) < 5
    with pytest.warns(dl.DippiWarning, match="shows 5 rows"):
        result = dl.infer("y ~ x", PARTLY, annotate(Q, in_prompt=shown))
    assert result.n_labeled == 195
    assert_same(result, dl.infer("y ~ x", hide(PARTLY, keep=~shown), Q))


@pytest.mark.parametrize("learner", [DummyRegressor(), KNeighborsRegressor(1)])
def test_a_poor_learner_does_no_harm_and_claims_no_gain(learner):
    result = dl.infer("y ~ x", PARTLY, noise_q(len(DATA)), learner=learner)
    np.testing.assert_allclose(result.effective_n, 200, rtol=0.08)


def test_learners_are_used_and_reproducible():
    def fit(seed):
        return dl.infer("y ~ 1", PARTLY, Q, learner=RandomForestRegressor(10), seed=seed)

    assert_same(fit(1), fit(1), rtol=0)
    assert 0 < abs(fit(1).params - fit(2).params).iloc[0] < fit(1).bse.iloc[0]
    assert dl.infer("y ~ 1", PARTLY, Q, learner=LinearRegression()).effective_n.iloc[0] > 400
    options = {"family": "shares", "learner": LogisticRegression(), "features": "mean"}
    assert dl.infer("kind ~ 1", hide(DATA, "kind"), Q, **options).effective_n["left"] > 280


@pytest.mark.parametrize("features", ["probabilities", "summary", "mode", lambda q: q.mean() ** 2])
def test_each_kind_of_features_is_used(features):
    result = dl.infer("y ~ x + group", PARTLY, Q, features=features)
    assert not np.allclose(result.params, BASE.params)
    assert result.effective_n.mean() > 400


def test_threefold_does_not_blow_up_on_a_nearly_constant_probability():
    rng = np.random.default_rng(9)
    rare = np.where(rng.random(len(DATA)) < 0.005, 0.9, rng.random(len(DATA)) * 1e-9)
    p = np.column_stack([Q.probabilities * (1 - rare)[:, None], rare])
    q = dl.Distributions.from_probabilities(p, range(1, 7))
    for seed in range(10):
        with pytest.warns(dl.DippiWarning, match="too small to trust"):
            result = dl.infer("y ~ 1", hide(DATA, keep=90), q, method="dippi-3fold", seed=seed)
        assert abs(result.params.iloc[0] - 3) < 0.4
