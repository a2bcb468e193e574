"""`compare`, `plan_labels` and `select_for_labeling`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dippi_llm as dl
from tests.support.worlds import covers, hide, noise_q, stars_q, widths, world

DATA, Q = world(4000)
PILOT = hide(DATA, keep=300)


def test_compare_ranks_and_agrees_with_infer():
    perfect = stars_q(DATA["stars"], sharpness=20)
    data = hide(DATA, "stars", 300)
    table = dl.compare("stars ~ 1", data, {"noise": noise_q(4000), "good": Q, "perfect": perfect})
    assert list(table.index) == ["perfect", "good", "noise"]
    good = table.loc["good"]
    assert good["effective_n"] == pytest.approx(
        dl.infer("stars ~ 1", data, Q).effective_n.iloc[0], rel=0.05
    )
    assert 300 < good["effective_n_low"] < good["effective_n"] < good["effective_n_high"]
    assert good["agreement"] == pytest.approx(np.mean(Q.mode()[:300] == DATA["stars"][:300]))
    assert good["correlation"] == pytest.approx(
        np.corrcoef(Q.mean()[:300], DATA["stars"][:300])[0, 1]
    )
    assert table.loc["noise", "effective_n"] == pytest.approx(300, rel=0.05)
    # Every row's label, less the interval's allowance for mistakes that 300 labels could miss.
    assert table.loc["perfect", "effective_n"] == pytest.approx(3960, rel=0.01)


def test_compare_needs_only_the_labeled_rows():
    whole = dl.compare("y ~ x", PILOT, {"a": Q})
    pd.testing.assert_frame_equal(dl.compare("y ~ x", PILOT, {"a": Q[:300]}), whole)
    alone = dl.compare("y ~ x", PILOT[:300], {"a": Q[:300]}, corpus_size=4000)
    pd.testing.assert_frame_equal(alone, whole)


def test_compare_shows_what_the_distribution_adds():
    rng = np.random.default_rng(1)
    sd = rng.uniform(1, 2, 400)
    q = dl.Distributions.from_scipy(stats.norm(rng.normal(size=400), sd))
    row = dl.compare("y ~ 1", pd.DataFrame({"y": 6 * sd + rng.normal(size=400)}), q).iloc[0]
    assert row["effective_n"] > 3 * max(row["effective_n_mean"], row["effective_n_mode"])


def test_compare_on_words_and_failures():
    p = np.where(np.arange(4000)[:, None] < 7, np.nan, Q.probabilities)
    merged = np.column_stack([p[:, :2].sum(1), p[:, 2], p[:, 3:].sum(1)])
    words = dl.Distributions.from_probabilities(merged, ["left", "mid", "right"])
    row = dl.compare("kind ~ 1", hide(DATA, "kind", 300), words, family="shares").iloc[0]
    assert row["failed"] == 7
    assert row["agreement"] == pytest.approx(np.mean(words.mode()[7:300] == DATA["kind"][7:300]))


def test_a_planned_width_is_obtained():
    plan = dl.plan_labels("y ~ x", PILOT, Q, width=0.12)
    result = dl.infer("y ~ x", hide(DATA, keep=plan.labels), Q)
    assert (plan.term, plan.texts, plan.cost) == ("x", 4000, None)
    assert widths(result)[1] == pytest.approx(0.12, rel=0.15)
    alone = dl.infer("y ~ x", hide(DATA, keep=plan.labels_without_llm), Q).classical
    assert widths(alone)[1] == pytest.approx(0.12, rel=0.15)


def test_power_follows_the_textbook_without_a_useful_q():
    plan = dl.plan_labels("y ~ 1", PILOT, noise_q(4000), effect=0.1, power=0.9)
    assert plan.labels == pytest.approx(((1.96 + 1.2816) * PILOT["y"].std() / 0.1) ** 2, rel=0.04)


def test_a_budget_is_split_by_the_square_root_rule():
    prices = {"label_cost": 1, "llm_cost": 0.01, "corpus_size": 1e9}
    plan = dl.plan_labels("y ~ 1", PILOT, Q, budget=1000, **prices)
    explained = np.corrcoef(Q.mean()[:300], DATA["y"][:300])[0, 1] ** 2
    assert plan.texts / plan.labels == pytest.approx(
        10 * (explained / (1 - explained)) ** 0.5, rel=0.1
    )
    assert 999 < plan.cost <= 1000
    cheapest = dl.plan_labels("y ~ 1", PILOT, Q, width=plan.width, **prices)
    assert cheapest.cost == pytest.approx(plan.cost, rel=0.002)
    dear = dl.plan_labels("y ~ 1", PILOT, Q, budget=1000, label_cost=1, llm_cost=5)
    assert (dear.labels, dear.texts) == (1000, 0)


@pytest.mark.parametrize(
    ("formula", "goal", "cause"),
    [
        ("y ~ 1", {}, "exactly one goal"),
        ("y ~ 1", {"width": 0.001}, "Even with every text labeled"),
        ("y ~ 1", {"budget": 100}, "both prices"),
        ("y ~ 1", {"budget": 5, "label_cost": 1, "llm_cost": 0}, "does not cover"),
        ("y ~ 1", {"effect": 0}, "above zero"),
        ("y ~ x + group", {"width": 0.3}, "term="),
    ],
)
def test_impossible_plans(formula, goal, cause):
    with pytest.raises(ValueError, match=cause):
        dl.plan_labels(formula, PILOT, Q, **goal)


@pytest.mark.parametrize("strategy", ["auto", "uniform", "stratified", "uncertainty"])
def test_selection_is_exact_and_its_probabilities_are_true(strategy):
    # A few huge spreads push some probabilities to their cap.
    spread = np.where(np.arange(60) < 3, 1e4, np.linspace(0.1, 3, 60))
    q = dl.Distributions.from_scipy(stats.norm(np.arange(60) % 7, spread))
    draws = [dl.select_for_labeling(q, 20, strategy=strategy, seed=seed) for seed in range(400)]
    probability = draws[0]["label_probability"]
    assert {draw["selected"].sum() for draw in draws} == {20}
    assert probability.sum() == pytest.approx(20)
    assert (probability.max() == 1) == (strategy in ("auto", "uncertainty"))
    frequency = np.mean([draw["selected"] for draw in draws], axis=0)
    assert (
        abs(frequency - probability) <= 4 * np.sqrt(probability * (1 - probability) / 400)
    ).all()


def test_stratified_selection_balances_q():
    def spread(strategy):
        draws = (dl.select_for_labeling(Q, 100, strategy=strategy, seed=s) for s in range(30))
        return np.std([Q[draw["selected"]].mean().mean() for draw in draws])

    assert spread("stratified") < spread("uniform") / 4


def test_selection_tops_up_a_pilot():
    chosen = dl.select_for_labeling(Q, 200, labeled=PILOT["y"].notna())
    assert chosen["selected"].sum() == chosen["selected"][300:].sum() == 200
    assert chosen["label_probability"].sum() == pytest.approx(500, rel=0.01)


@pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")
def test_selection_for_a_slope_keeps_coverage_and_shortens_it():
    hits, ratios = [], []
    for seed in range(150):
        data, q = world(2000, seed)
        chosen = dl.select_for_labeling(q, 120, formula="unknown ~ x", data=data, seed=seed)
        sheet = hide(data.join(chosen), keep=chosen["selected"])
        result = dl.infer("y ~ x", sheet, q, label_probability="label_probability")
        hits.append(covers(result, [3, 0.5]))
        ratios.append(widths(result)[1] / widths(dl.infer("y ~ x", hide(data, keep=120), q))[1])
    assert np.mean(hits) >= 0.91
    assert np.mean(ratios) < 0.95


@pytest.mark.parametrize("budget", [0, 4001, 0.1])
def test_an_impossible_budget(budget):
    with pytest.raises(ValueError, match="number of rows"):
        dl.select_for_labeling(Q, budget)


def test_a_draw_is_guided_by_as_much_of_the_formula_as_is_known():
    data, q = world(900)
    plain = dl.select_for_labeling(q, 50)["label_probability"]
    for formula in ("income ~ y + x", "price + staff ~ 1"):
        chosen = dl.select_for_labeling(q, 50, formula=formula, data=hide(data))
        np.testing.assert_allclose(chosen["label_probability"], plain)
    has_gap = np.arange(900) % 10 == 0
    data = data.assign(x=data["x"].mask(has_gap))
    chances = dl.select_for_labeling(q, 50, formula="y ~ x", data=data)["label_probability"]
    assert chances.sum() == pytest.approx(50)
    assert 0 < chances[has_gap].mean() < chances[~has_gap].mean() / 2


def test_agreement_and_correlation_are_weighted_by_the_design():
    data, q = world(300)
    counts = np.where(data.stars > 3, 1, 4)
    weighted = dl.compare("stars ~ 1", data.assign(w=counts), q, weights="w").iloc[0]
    stars, rows = np.repeat(data.stars, counts), np.repeat(np.arange(300), counts)
    assert weighted.agreement == pytest.approx(np.mean(stars == q.mode()[rows]))
    assert weighted.correlation == pytest.approx(np.corrcoef(stars, q.mean()[rows])[0, 1])


@pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")
def test_a_prompt_gets_no_credit_for_the_rows_that_it_was_tuned_on():
    data = hide(DATA, "stars", 300).assign(seen=DATA.index < 150)
    perfect = stars_q(DATA["stars"], sharpness=20)
    by_heart = dl.Distributions.concat([perfect[:150], Q[150:]])
    without = data.assign(stars=data["stars"].mask(data["seen"]))
    table = dl.compare("stars ~ 1", data, by_heart, tuned_on="seen")
    pd.testing.assert_frame_equal(table, dl.compare("stars ~ 1", without, Q))
    plan = dl.plan_labels("stars ~ 1", data, by_heart, width=0.1, tuned_on="seen")
    assert plan.labels == dl.plan_labels("stars ~ 1", without, Q, width=0.1).labels
