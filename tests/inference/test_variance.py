"""However the labels were drawn: quotas, rounds, few clusters, subsets and unseen mistakes."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import dippi_llm as dl
from benchmarks.random_studies import assess
from tests.support.worlds import assert_same, covers, hide, widths, world

pytestmark = pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")

DATA, Q = world(2000)
DATA = DATA.assign(said=Q.mean() > 4, region=np.digitize(np.arange(2000), [600, 1150, 1600]))
ROW = np.arange(2000)


def quota(column, count):
    return hide(DATA, keep=DATA.groupby(column).cumcount() < count)


def alone(formula, data, **options):
    return dl.infer(formula, data, None, method="classical", **options)


def test_strata_are_post_stratified_however_little_their_rates_differ():
    data = quota("region", 30)
    expected = data.groupby("region")["y"].mean() @ DATA["region"].value_counts(normalize=True)
    assert alone("y ~ 1", data, strata="region").params.iloc[0] == pytest.approx(expected)


def test_thin_strata_are_pooled():
    data = hide(DATA.assign(s=np.where(ROW < 1000, -1, ROW // 10)), keep=ROW % 20 == 0)
    halves = data.groupby(ROW < 1000)["y"].mean()
    assert alone("y ~ 1", data, strata="s").params.iloc[0] == pytest.approx(halves.mean())


def test_label_strata_follow_the_formula_for_double_sampling():
    data = quota("said", 80)
    share, labels = DATA["said"].value_counts(normalize=True), data.groupby("said")["y"]
    mean = labels.mean() @ share
    within = (labels.sem() ** 2 * share**2).sum()
    between = share @ (labels.mean() - mean) ** 2 / 2000
    result = alone("y ~ 1", data, label_strata="said")
    assert result.params.iloc[0] == pytest.approx(mean)
    assert result.bse.iloc[0] ** 2 == pytest.approx(within + between, rel=0.01)
    unseen = 1 - 80 / DATA["said"].value_counts()
    corpus = alone("y ~ 1", data, label_strata="said", target="corpus")
    assert corpus.bse.iloc[0] ** 2 == pytest.approx(
        (labels.sem() ** 2 * share**2) @ unseen, rel=0.01
    )


def test_a_label_stratum_with_no_label_is_refused():
    with pytest.raises(dl.InputError, match="No row with 3 in 'region' is labeled"):
        dl.infer("y ~ 1", hide(DATA, keep=(ROW % 10 == 0) & (ROW < 1600)), Q, label_strata="region")


@pytest.mark.parametrize("groups", [Q.mean() > 4, Q.mode(), Q.probabilities.max(axis=1) > 0.6])
def test_strata_that_come_from_q_point_to_label_strata(groups):
    with pytest.warns(dl.DippiWarning, match="as label_strata= instead"):
        dl.infer("y ~ 1", hide(DATA.assign(s=groups)), Q, strata="s")


DOCUMENTS = np.repeat(np.arange(80), np.tile([6, 14, 20, 60], 20))


@pytest.mark.parametrize(
    ("data", "options", "sign"),
    [
        (
            hide(DATA, keep=pd.Series(DOCUMENTS).duplicated().groupby(DOCUMENTS).cumsum() < 3),
            {"clusters": "c"},
            "size of their clusters",
        ),
        (hide(DATA, keep=ROW % np.where(ROW < 400, 3, 20) == 0), {"weights": "w"}, "their weights"),
        (hide(DATA, keep=(ROW % 8 == 0) & (ROW < 1600)), {"strata": "region"}, "their strata"),
    ],
)
def test_a_design_that_was_not_declared_is_noticed(data, options, sign):
    with pytest.warns(dl.DippiWarning, match=sign):
        dl.infer("y ~ 1", data.assign(c=DOCUMENTS, w=1 + (ROW < 400)), Q, **options)


def test_a_quota_from_each_document_can_be_declared():
    data = hide(DATA, keep=DATA.groupby(DOCUMENTS).cumcount() < 3).assign(c=DOCUMENTS)
    result = dl.infer("y ~ 1", data, Q, clusters="c", label_strata="c")
    expected = data.groupby("c")["y"].mean() @ np.bincount(DOCUMENTS) / 2000
    assert result.classical.params.iloc[0] == pytest.approx(expected)


def test_a_second_round_has_the_chances_that_it_states():
    q = dl.Distributions.from_scipy(stats.norm(0, np.repeat([0.1, 5], [150, 50])))
    drawn, stated = [], []
    for seed in range(150):
        first = dl.select_for_labeling(q, 30, strategy="uncertainty", seed=seed)
        second = dl.select_for_labeling(
            q, 30, data=first, labeled=first["selected"], seed=seed + 999
        )
        drawn.append(first["selected"] | second["selected"])
        stated.append(second["label_probability"])
    for rows in (slice(150), slice(150, None)):
        assert np.array(drawn)[:, rows].mean() == pytest.approx(
            np.array(stated)[:, rows].mean(), rel=0.02
        )


def test_a_second_round_does_not_take_an_unequal_first_for_uniform():
    with pytest.raises(dl.InputError, match="label_probability="):
        dl.select_for_labeling(Q, 50, labeled=(quota("said", 150)["y"].notna()))


def test_the_error_is_right_after_the_stratification_of_a_selection():
    results = []
    for seed in range(80):
        data = DATA.join(dl.select_for_labeling(Q, 150, seed=seed))
        options = {"label_probability": "label_probability", "target": "corpus"}
        data = hide(data, keep=data["selected"])
        results.append(dl.infer("y ~ 1", data, Q, **options).tidy())
    results = pd.concat(results)
    assert results["std_error"].mean() == pytest.approx(results["estimate"].std(), rel=0.2)


def test_clustered_intervals_use_the_jackknife():
    data = DATA.assign(c=np.digitize(ROW, np.geomspace(30, 1200, 11)))
    full = smf.ols("y ~ x", data).fit().params
    moves = np.array(
        [smf.ols("y ~ x", data[data["c"] != c]).fit().params - full for c in range(12)]
    )
    small = alone("y ~ x", data, clusters="c")._fitted.estimate.small_sample
    np.testing.assert_allclose(small.cov, 11 / 12 * moves.T @ moves, rtol=1e-8)


def test_terms_of_a_single_cluster_have_no_interval_and_the_others_do():
    data = hide(DATA.assign(c=ROW % 20), keep=400)
    with pytest.warns(dl.DippiWarning, match="Only one labeled cluster"):
        result = dl.infer("y ~ x + C(c)", data, Q, clusters="c")
    assert result.bse.dropna().index.tolist() == ["x"]
    assert covers(result.contrast("x"), 0.5).all()
    assert 400 * (result.classical.bse["x"] / result.bse["x"]) ** 2 > 600
    with pytest.raises(dl.InputError, match="Only one labeled cluster"):
        dl.infer("y ~ I(c == 3)", data, Q, clusters="c")


def test_a_subset_keeps_the_design_whole():
    data = DATA.assign(c=ROW // 25, inside=(DATA["x"] > 0) & (ROW % 600 > 200))
    design = {"strata": "region", "clusters": "c"}
    subset = alone("y ~ 1", data, subset="inside", **design)
    domain = alone("y ~ 1", data, by="inside", **design).contrast([0, 1])
    np.testing.assert_allclose([subset.params, subset.bse], [domain.params, domain.bse], rtol=1e-3)
    assert subset.left_out == {"outside the subset": (~data["inside"]).sum()}


@pytest.mark.parametrize(
    "subset", ["x > 0 and group != 'c'", (DATA["x"] > 0) & (DATA["group"] != "c")]
)
def test_a_subset_and_incomplete_rows_keep_q_aligned(subset):
    data = hide(DATA, keep=600).assign(income=DATA["income"].mask(ROW % 50 == 0))
    kept = (DATA["x"] > 0) & (DATA["group"] != "c") & data["income"].notna()
    result = dl.infer("y ~ income", data, Q, subset=subset, drop_incomplete=True)
    assert_same(result, dl.infer("y ~ income", data[kept], Q[kept]), rtol=2e-3)
    assert len(result.q) == kept.sum() == 2000 - sum(result.left_out.values())
    assert "with a missing covariate" in result.summary()


@pytest.mark.parametrize(
    ("subset", "cause"),
    [
        ("y > 3", "known on every row"),
        ("x + 1", "True or False"),
        ("x > 99", "No row"),
        ("xx > 0", "Did you mean"),
    ],
)
def test_bad_subsets(subset, cause):
    with pytest.raises(dl.InputError, match=cause):
        dl.infer("y ~ 1", hide(DATA), Q, subset=subset)


def test_agreement_on_every_label_leaves_room_for_three_large_mistakes():
    stars = np.where(ROW % 2, 5.0, 1.0)
    data = hide(pd.DataFrame({"y": stars}), keep=100)
    result = dl.infer("y ~ 1", data, dl.Distributions.from_points(stars), target="corpus")
    # A mistake counts from the predicted rating, which lies a little inside the scale.
    assert widths(result)[0] / 2 == pytest.approx(-np.log(0.05) * 4 / 100 * 0.95, rel=0.025)
    as_short = 1 / (1 / 2000 + (widths(result)[0] / 3.92) ** 2 / stars.var())
    assert result.effective_n.iloc[0] == pytest.approx(as_short, rel=0.01)


@pytest.mark.parametrize(
    ("formula", "label", "options", "term"),
    [
        ("y ~ 1", 0.0, {}, "Intercept"),
        ("I(y == 'unsafe') ~ 1", "safe", {}, "Intercept"),
        ("y ~ 1", "safe", {"family": "shares"}, "unsafe"),
    ],
)
def test_none_of_three_hundred_gets_the_rule_of_three(formula, label, options, term):
    p = np.random.default_rng(0).beta(1, 99, 2000)
    q = dl.Distributions.from_probabilities(np.column_stack([1 - p, p]), ["safe", "unsafe"])
    result = dl.infer(formula, hide(pd.DataFrame({"y": [label] * 2000}), keep=300), q, **options)
    assert "bound" in result.marks[term] and not result.warnings
    assert result.params[term] == 0
    assert result.conf_int().loc[term].tolist() == pytest.approx([0, 0.01], rel=0.01)


def test_none_in_fifteen_conversations_is_three_in_fifteen():
    data = pd.DataFrame({"y": 0.0, "talk": np.arange(2000) // 20, "turn": np.arange(2000) % 20})
    data = hide(data, keep=300)
    q = dl.Distributions.from_points(np.random.default_rng(0).beta(1, 99, 2000))
    overall = dl.infer("y ~ 1", data, q, clusters="talk")
    assert overall.conf_int().iloc[0, 1] == pytest.approx(3 / 15, rel=0.01)
    # Each turn has one label from each conversation, so clusters change nothing there.
    by_turn = dl.infer("y ~ 1", data, q, clusters="talk", by="turn")
    assert all("bound" in mark for mark in [*overall.marks, *by_turn.marks])
    np.testing.assert_allclose(by_turn.conf_int()[1], 3 / 15, rtol=0.01)


def test_shares_stay_within_bounds_and_print_in_the_prompts_order():
    rng, names = np.random.default_rng(1), [f"c{k}" for k in (12, 1, 2, 10, 7)]
    p = rng.dirichlet([3, 2, 0.5, 0.05, 0.01], 2000)
    labels = pd.Series(np.array(names)[p[:, :4].argmax(axis=1)])
    q = dl.Distributions.from_probabilities(p, names)
    result = dl.infer("y ~ 1", hide(labels.to_frame("y"), keep=100), q, family="shares")
    assert not result.warnings and result.marks["c7"] == "a bound: in no label"
    assert list(result.params.index) == sorted(names)
    assert result.params.sum() == pytest.approx(1)
    assert result.conf_int().to_numpy().min() == 0
    assert result.conf_int().loc["c7", 1] >= 0.029
    header, *rows = result.summary().splitlines()[3:9]
    assert [row.split()[0] for row in rows] == names
    assert "p" not in header.split()


def test_a_plan_neither_trusts_a_clean_pilot_nor_shrinks_it():
    truth = (DATA["y"] > 3) * 1.0
    data, q = hide(truth.to_frame(), keep=100), dl.Distributions.from_points(truth)
    assert dl.plan_labels("y ~ 1", data, q, width=0.9).labels == 100
    plan = dl.plan_labels("y ~ 1", data, q, width=0.02, target="corpus")
    result = dl.infer("y ~ 1", hide(truth.to_frame(), keep=plan.labels), q, target="corpus")
    assert widths(result)[0] <= 0.02
    table = dl.compare("y ~ 1", hide(DATA), Q, target="corpus")
    worth = dl.infer("y ~ 1", hide(DATA), Q, target="corpus").effective_n.iloc[0]
    assert table["effective_n"].iloc[0] == pytest.approx(worth, rel=0.05)


@pytest.mark.parametrize("model", ["y ~ x +", "never_at_first ~"])
def test_a_joint_test_of_a_factor_does_not_depend_on_its_reference(model):
    warnings.filterwarnings("ignore", "The labels behind")
    data = DATA.assign(g=np.minimum(ROW % 13, 8), never_at_first=DATA["yes"] * (ROW % 13 > 1))
    data = hide(data, model.split()[0], keep=300)
    fits = [dl.infer(f"{model} C(g, Treatment({k}))", data, Q) for k in (0, 3, 8)]
    tests = [[fit.joint_test("g"), fit.classical.joint_test("g")] for fit in fits]
    assert tests[0][0].df == 8
    np.testing.assert_allclose(tests[1:], [tests[0]] * 2, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")
def test_a_joint_test_keeps_its_size_over_many_levels_of_a_yes_or_no_label():
    rng, pvalues = np.random.default_rng(2), []
    for _ in range(150):
        data = pd.DataFrame({"y": rng.random(390) < 0.35, "g": np.arange(390) % 30})
        pvalues.append(alone("y ~ C(g)", data).joint_test().pvalue)
    assert 0.005 < np.mean(np.array(pvalues) < 0.05) < 0.1


def test_such_a_joint_test_keeps_its_size_with_a_q():
    warnings.filterwarnings("ignore", "The labels behind")
    rng, tests = np.random.default_rng(2), []
    for _ in range(100):
        trait = rng.normal(size=1500)
        data = pd.DataFrame(
            {"y": trait + rng.normal(0, 0.5, 1500) > 0.4, "g": np.arange(1500) % 30}
        )
        q = dl.Distributions.from_points(trait + rng.normal(0, 0.3, 1500))
        fit = dl.infer("y ~ C(g)", hide(data.astype(float), keep=240), q)
        tests.append([fit.joint_test()[::2], fit.classical.joint_test()[::2]])
    statistics, pvalues = np.moveaxis(tests, -1, 0)
    # Under the null F averages one, with a standard error of 0.03 over these draws.
    np.testing.assert_allclose(statistics.mean(axis=0), 1, atol=0.09)
    assert (np.mean(pvalues < 0.05, axis=0) < 0.11).all()


@pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")
def test_a_slice_of_the_validity_benchmark():
    studies = pd.DataFrame([assess(number, draws=50) for number in range(16)])
    # Three standard errors below 0.95, for all 800 draws and for one study's 50.
    assert studies["coverage"].mean() >= 0.927
    assert studies["coverage"].min() >= 0.857
    assert studies["warned"].mean() < 0.05


def test_answers_far_beyond_the_labels_may_be_right_or_misread():
    rng = np.random.default_rng(0)
    amounts = rng.lognormal(3, 0.5, 2000)
    said = np.where((np.arange(2000) >= 100) & (rng.random(2000) < 0.02), 10 * amounts, amounts)
    data = hide(pd.DataFrame({"y": amounts}), keep=100)
    with pytest.warns(dl.DippiWarning, match="far beyond every label"):
        result = dl.infer("y ~ 1", data, dl.Distributions.from_points(said), target="corpus")
    low, high = result.conf_int().iloc[0]
    assert low < amounts.mean() < said.mean() < high
    for limit in (low, high):
        assert result.contrast(f"Intercept = {limit}").pvalues.iloc[0] == pytest.approx(0.05)
    np.testing.assert_allclose(
        result.contrast("-2 * Intercept").conf_int(), [[-2 * high, -2 * low]]
    )


@pytest.mark.parametrize("told", [{"text": "text"}, {"auxiliary": "words"}, {"auxiliary": "kind"}])
def test_labeling_the_short_texts_is_noticed(told):
    rng = np.random.default_rng(0)
    words = rng.integers(3, 60, len(DATA))
    texts = [f"w{row} " + "word " * count for row, count in enumerate(words)]
    data = DATA.assign(words=words, text=texts, kind=np.where(words < 30, "post", "essay"))
    is_labeled = rng.random(len(DATA)) < np.where(words < 30, 0.2, 0.05)
    with pytest.warns(dl.DippiWarning, match="differ clearly in (the length|'words'|'kind')"):
        dl.infer("y ~ 1", hide(data, keep=is_labeled), Q, **told)
    assert not dl.infer("y ~ 1", hide(data), Q, **told).warnings
