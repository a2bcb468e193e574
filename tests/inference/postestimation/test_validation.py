import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import dippi_llm as dl
from tests.support.worlds import hide, world

pytestmark = pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")

DATA, Q = world()
SAID = Q.mode()
DATA["w"] = 1 + DATA.index % 3
DATA["chance"] = np.where(SAID >= 4, 0.4, 0.1)
CHOSEN = np.random.default_rng(0).random(len(DATA)) < DATA["chance"]
DESIGN = {"weights": "w", "label_probability": "chance"}


@pytest.mark.parametrize("is_whole", [True, False])
def test_the_table_agrees_with_scikit_learn(is_whole):
    rows = CHOSEN | is_whole
    weights = (DATA.w / (1 if is_whole else DATA.chance))[rows]
    design = {"weights": "w"} if is_whole else DESIGN
    result = dl.infer("stars ~ x", hide(DATA, "stars", rows), Q, by="group", **design)
    ours, true, said = result.validation().params, DATA.stars[rows], SAID[rows]
    np.testing.assert_allclose(result.label_weights[rows], weights / weights.sum())
    for name in ["overall", 1, 2, 3, 4, 5]:
        pair = (true, said) if name == "overall" else (true == name, said == name)
        average = "macro" if name == "overall" else "binary"
        expected = [
            metrics.accuracy_score(*pair, sample_weight=weights),
            *metrics.precision_recall_fscore_support(
                *pair, sample_weight=weights, average=average, zero_division=np.nan
            )[:3],
            metrics.cohen_kappa_score(*pair, sample_weight=weights),
        ]
        np.testing.assert_allclose(ours[ours.index.str.startswith(f"{name} |")], expected, 1e-6)


def test_accuracy_and_precision_are_means_under_the_design():
    data = hide(DATA.assign(right=1.0 * (DATA.stars == SAID), four=SAID == 4), "stars", CHOSEN)
    table = dl.infer("stars ~ 1", data, Q, **DESIGN).validation()
    options = {"data": hide(data, "right", CHOSEN), "q": None, "method": "classical", **DESIGN}
    accuracy = dl.infer("right ~ 1", **options)
    assert table.bse["overall | accuracy"] == pytest.approx(accuracy.bse.iloc[0], rel=1e-6)
    # The table's working model knows the LLM's answers, and the plain mean's does not.
    np.testing.assert_allclose(table.conf_int().iloc[0], accuracy.conf_int().iloc[0], rtol=5e-3)
    precision = dl.infer("right ~ 1", by="four", **options)
    assert table.bse["4 | precision"] == pytest.approx(precision.bse.iloc[1], rel=0.005)


def test_a_flawless_sample_still_has_a_lower_limit():
    words = DATA.kind.str.title().where((DATA.index < 1400) | (DATA.kind != "mid"), "Other")
    table = dl.infer(
        "kind ~ 1", hide(DATA, "kind"), dl.Distributions.from_points(words), family="shares"
    )
    table = table.validation().tidy().set_index("term")
    assert table.loc["overall | accuracy", "conf_low"] == pytest.approx(1 - 3 / 200, abs=0.002)
    assert table.loc["mid | recall", "conf_low"] < 0.97
    assert table.conf_high.max() == 1
    assert table.loc["Other | recall", ["estimate", "conf_low"]].isna().all()


def test_quantities_get_errors_and_a_correlation():
    table = dl.infer("y ~ 1", hide(DATA), Q).validation()
    true, said = DATA.y[:200], Q.mean()[:200]
    expected = [
        (said - true).mean(),
        metrics.mean_absolute_error(true, said),
        metrics.root_mean_squared_error(true, said),
        np.corrcoef(true, said)[0, 1],
    ]
    np.testing.assert_allclose(table.params, expected, rtol=1e-6)
    assert (table.conf_int()[0] < table.params).all()


def test_rows_without_an_answer_count_as_wrong_and_are_reported():
    p = np.where((DATA.index < 20)[:, None], np.nan, Q.probabilities)
    qs = {"whole": Q, "patchy": dl.Distributions.from_probabilities(p, Q.support)}
    result = dl.infer("stars ~ 1", hide(DATA, "stars"), qs)
    table = result.validation("patchy")
    assert table.params.iloc[0] == pytest.approx((DATA.stars == SAID)[20:200].sum() / 200)
    assert "counted as wrong: 20 labeled rows" in table.notes[-1]
    assert result.llm_only.iloc[0].tolist() == pytest.approx([SAID.mean(), SAID[20:].mean()])
    with pytest.raises(dl.InputError, match="'whole', 'patchy'"):
        result.validation()


def test_an_llm_on_another_scale_is_neither_validated_nor_trusted():
    result = dl.infer("kind ~ 1", hide(DATA, "kind"), Q, family="shares")
    assert result.llm_only.columns.empty
    with pytest.raises(dl.InputError, match="not on the scale"):
        result.validation()


@pytest.mark.parametrize(
    ("formula", "keywords", "derive"),
    [
        ("stars ~ x + group", {}, lambda r: r.contrast("x + 1")),
        ("I(stars > 3) ~ x", {"family": "logistic"}, lambda r: r.marginal_effects(ratio=True)),
        ("stars ~ 1", {"family": "shares", "by": "group"}, lambda r: r.differences()),
        ("stars ~ x", {"family": "multinomial"}, lambda r: r.transform("exp")),
        ("income ~ stars + x", {"subset": "group != 'a'"}, lambda r: r),
        ("stars ~ x | group", {}, lambda r: r.marginal_effects()),
        ("stars ~ x", {"family": "ordinal"}, lambda r: r.predict({"x": 1})),
    ],
)
def test_trusting_the_llm_is_the_analysis_of_its_answers(formula, keywords, derive):
    result = dl.infer(formula, hide(DATA, "stars", CHOSEN), Q, **DESIGN, **keywords)
    naive = dl.infer(
        formula, DATA.assign(stars=SAID), None, method="classical", weights="w", **keywords
    )
    pd.testing.assert_series_equal(
        derive(result).llm_only["q"], derive(naive).params, check_names=False
    )


def test_several_codes_a_text_agree_with_scikit_learn():
    true = pd.DataFrame({"high": DATA.y > 3.5, "low": DATA.y < 2.5, "rich": DATA.income > 0})
    said = pd.DataFrame({"high": SAID > 3, "low": SAID < 3, "rich": SAID > 2})
    qs = {code: dl.Distributions.from_points(0.1 + 0.8 * said[code]) for code in said}
    data = DATA.assign(**(1.0 * true).where(CHOSEN, axis=0))
    result = dl.infer("high + low + rich ~ 1", data, qs, family="shares", **DESIGN)
    table, pair, weights = result.validation(), (true[CHOSEN], said[CHOSEN]), DATA.w / DATA.chance
    expected = [
        metrics.accuracy_score(*pair, sample_weight=weights[CHOSEN]),
        *metrics.precision_recall_fscore_support(
            *pair, sample_weight=weights[CHOSEN], average="macro"
        )[:3],
    ]
    np.testing.assert_allclose(table.params[:4], expected, rtol=1e-6)
    alone = dl.infer("low ~ 1", data, qs, **DESIGN).validation()
    np.testing.assert_allclose(
        table.conf_int().filter(like="low |", axis=0), alone.conf_int()[-5:], rtol=1e-3
    )
    np.testing.assert_allclose(result.llm_only["q"], np.average(said, 0, DATA.w))


def test_each_annotated_variable_is_compared_with_its_own_q():
    qs = {"stars": Q, "income": dl.Distributions.from_points(DATA.income + DATA.x)}
    result = dl.infer("income ~ stars", hide(hide(DATA, "stars"), "income"), qs)
    assert result.validation("income").params["mean error"] == pytest.approx(DATA.x[:200].mean())
    assert result.validation("stars").params.iloc[0] == pytest.approx(
        (DATA.stars == SAID)[:200].mean()
    )
    np.testing.assert_allclose(result.llm_only["q"], np.polyfit(SAID, qs["income"].mean(), 1)[::-1])


def test_preferences_are_compared_however_they_are_spelled():
    rng = np.random.default_rng(0)
    sides = {side: rng.choice(list("pqr"), len(DATA)) for side in ("one", "other")}
    true, said = np.sign(DATA.stars - 3).astype(int), np.sign(SAID - 3).astype(int)
    data = DATA.assign(**sides, winner=np.array(["tie", "a", "b"])[true])
    words = np.array(["tie", "first", "second"])[said]
    options = {"formula": "winner ~ one + other", "family": "bradley-terry"}
    result = dl.infer(data=hide(data, "winner"), q=dl.Distributions.from_points(words), **options)
    recall = result.validation().params["first wins | recall"]
    assert recall == pytest.approx((said == 1)[:200][true[:200] == 1].mean())
    naive = dl.infer(data=data.assign(winner=words), q=None, method="classical", **options)
    np.testing.assert_allclose(result.llm_only["q"], naive.params, atol=1e-8)
    chance = result.predict({"one": "p", "other": "q"})
    np.testing.assert_allclose(
        chance.conf_int(), result.transform("expit(p - q)").conf_int(), rtol=1e-6
    )
    assert result.ranks()["estimate"].is_monotonic_decreasing


@pytest.mark.parametrize("formula", ["five ~ 1", "five + other ~ 1"])
def test_an_answer_that_no_labeled_row_got_may_still_be_right_elsewhere(formula):
    data = hide(hide(DATA.assign(five=1.0 * (DATA.stars == 5), other=DATA.yes), "five"), "other")
    said = {"five": (SAID == 5) & (DATA.index >= 200), "other": SAID > 3}
    qs = {code: dl.Distributions.from_points(1.0 * one) for code, one in said.items()}
    table = dl.infer(formula, data, qs, family="shares").validation()
    low, high = table.conf_int().loc["five | recall" if "+" in formula else "1 | recall"]
    assert (low, high) == (0, pytest.approx(3 / data.five.sum(), rel=0.01))


@pytest.mark.parametrize("spelling", [[0, 1], ["no", "yes"], [False, True]])
def test_the_probability_of_a_named_class_is_checked_against_yes_and_no(spelling):
    high, p = 1 * (DATA.stars >= 4), Q.probabilities[:, 3:].sum(axis=1).clip(0, 1)
    data = DATA.assign(high=high.map(dict(enumerate(spelling))), p_high=p)
    result = dl.infer("high ~ 1", data, dl.Distributions.from_columns(data, probabilities="p_high"))
    assert result.validation().params.iloc[0] == pytest.approx(np.mean(high == (p > 0.5)))
    assert result.llm_only.iloc[0, 0] == pytest.approx(np.mean(p > 0.5))
