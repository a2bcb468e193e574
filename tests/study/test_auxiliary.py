"""Learning from auxiliary columns and the text."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import RidgeCV

import dippi_llm as dl
from dippi_llm.inference.learning import random_effects
from dippi_llm.study import features as features_module
from dippi_llm.study.features import TextFeatures
from tests.support.worlds import assert_same, covers, hide, noise_q, stars_q

SIZE = 1500
FILLERS = ["the", "parcel", "came", "on", "monday", "and", "we", "opened", "it", "at", "home"]


def corpus(seed=0):
    """Q sees `trait`; the text, the shop and the day each hold as much again of the label."""
    rng = np.random.default_rng(seed)
    trait, x, noise = rng.normal(size=(3, SIZE))
    mood, shop, day = rng.choice([-1, 1], SIZE), rng.integers(25, size=SIZE), rng.random(SIZE)
    latent = trait + mood + np.linspace(-1.7, 1.7, 25)[shop] + 3.4 * (day - 0.5) + 0.5 * noise
    words = np.column_stack([rng.choice(FILLERS, (SIZE, 6)), np.where(mood > 0, "superb", "awful")])
    data = pd.DataFrame(
        {
            "y": latent,
            "x": x,
            "yes": (rng.random(SIZE) < expit(2 * latent)) * 1.0,
            "kind": np.array(["left", "mid", "right"])[np.digitize(latent, [-1, 1])],
            "income": latent + rng.normal(size=SIZE),
            "review": [" ".join(row) for row in words],
            "shop": [f"shop {number}" for number in shop],
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta((700 * day).astype(int), "D"),
        }
    )
    return data, stars_q(3 + trait)


DATA, Q = corpus()
PARTLY = hide(DATA)
SIDE = {"auxiliary": ["shop", "day"], "text": "review"}
BASE = dl.infer("y ~ 1", PARTLY, Q, **SIDE)


def worth(data=PARTLY, q=Q, **options):
    return dl.infer("y ~ 1", data, q, **options).effective_n.iloc[0]


def test_text_features_match_scikit_learn():
    texts = [
        "Good, good film!",
        "a good plot",
        "",
        "很好的电影",
        "不好的电影 😀",
        "a \ud800 film 😀",
        "z",
    ]

    def runs(text):
        padded = f" {text.lower()}   "
        return [padded[at : at + size] for at in range(len(padded) - 3) for size in (2, 4)]

    expected = TfidfVectorizer(analyzer=runs, binary=True, min_df=2, max_df=6, smooth_idf=False)
    expected = expected.fit_transform(texts).toarray()
    ours = TextFeatures(pd.Series(texts, dtype=object)).features(np.arange(7)).toarray()
    np.testing.assert_allclose(ours @ ours.T, expected @ expected.T, atol=1e-12)


def test_texts_outside_the_reference_are_read_as_those_inside(monkeypatch):
    monkeypatch.setattr(features_module, "_MOST_REFERENCE_CHARACTERS", 20_000)
    thinned = TextFeatures(DATA["review"])
    kept = TextFeatures(DATA["review"].iloc[thinned.reference])
    assert len(thinned.reference) < SIZE / 2
    slopes = np.random.default_rng(0).normal(size=(len(kept.variances), 2))
    np.testing.assert_allclose(
        thinned.times(thinned.reference, slopes), kept.times(slice(None), slopes)
    )


@pytest.mark.parametrize(
    "side", [{"text": "review"}, {"auxiliary": "shop"}, {"auxiliary": ["day"]}]
)
@pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")
def test_each_source_adds_about_its_share(side):
    # The label's variance is 4.25, of which Q and the source each explain 1.
    best = 200 / (1 - 2 / 4.25 * (1 - 200 / SIZE))
    assert worth(**side) == pytest.approx(best, rel=0.2)
    assert worth(**side) > 1.15 * worth()


@pytest.mark.parametrize(
    ("formula", "label", "family"),
    [
        ("y ~ x", "y", "linear"),
        ("yes ~ x", "yes", "logistic"),
        ("kind ~ x", "kind", "multinomial"),
        ("kind ~ 1", "kind", "shares"),
        ("y ~ x", "y", dl.Quantile(0.5)),
        ("y ~ x", "y", dl.EstimatingEquation(lambda t, x, y: x * np.tanh(y - x @ t)[:, None])),
        ("x ~ yes", "yes", "linear"),
        ("income ~ y", "y", "linear"),
    ],
)
def test_every_family_gains_and_keeps_its_estimand(formula, label, family):
    truth = dl.infer(formula, DATA, None, family=family, method="classical").params
    data = hide(DATA, label, 300)
    alone, helped = (dl.infer(formula, data, Q, family=family, **side) for side in ({}, SIDE))
    assert (helped.bse**2).sum() < 0.9 * (alone.bse**2).sum()
    assert (abs(helped.params - truth) < 3 * helped.bse).all()


def test_a_class_covariate_is_predicted_best_where_the_outcome_is_unusual():
    # Judged by plain squared error, the columns and the text would cost a tenth here.
    alone, helped = (
        dl.infer("income ~ yes", hide(DATA, "yes", 300), Q, **side) for side in ({}, SIDE)
    )
    assert (helped.bse**2).sum() < 1.03 * (alone.bse**2).sum()


def test_row_order_and_table_types_do_not_matter():
    order = np.random.default_rng(0).permutation(SIZE)
    assert_same(dl.infer("y ~ 1", PARTLY.iloc[order], Q[order], **SIDE), BASE)
    days = PARTLY["day"]
    for data in (
        pl.from_pandas(PARTLY),
        PARTLY.astype({"review": "category", "shop": "category"}),
        PARTLY.astype({"review": object}).assign(day=days.dt.date),
        PARTLY.assign(day=days.dt.strftime("%Y-%m-%d"), review=PARTLY["review"].str.upper()),
        PARTLY.assign(day=days.dt.tz_localize("Asia/Tokyo")),
        PARTLY.assign(day=days - days[0]),
        PARTLY.assign(day=days.dt.to_period("D")),
        PARTLY.assign(day=(days - days.min()).dt.days.astype("Int64") * 1000),
    ):
        assert_same(dl.infer("y ~ 1", data, Q, **SIDE), BASE, rtol=1e-6)


def test_gaps_and_wild_values_cost_little():
    rng = np.random.default_rng(1)
    data = PARTLY.assign(day=(DATA["day"] - DATA["day"].min()).dt.days.astype(float))
    data.loc[[5, 700, 900], "day"] = [np.inf, 9.99e8, -999_999]
    for name in ("day", "shop"):
        data[name] = data[name].mask(rng.random(SIZE) < 0.02)
    assert worth(data, **SIDE) > 0.75 * BASE.effective_n.iloc[0]


def test_columns_that_say_nothing_change_nothing():
    data = PARTLY.assign(same=1.0, none=np.nan, id=[f"r{k}" for k in range(SIZE)], blank=None)
    data["review"] = "the same"
    result = dl.infer("y ~ 1", data, Q, auxiliary=["same", "none", "id", "blank"], text="review")
    assert_same(result, dl.infer("y ~ 1", data, Q))


def test_an_edited_text_is_not_answered_from_memory():
    data = PARTLY.copy()
    assert worth(data, text="review") > 1.15 * worth()
    data["review"] = data["review"].to_numpy()[::-1]
    assert worth(data, text="review") < 1.03 * worth()


def test_noise_costs_little_and_claims_no_gain():
    rng, ratios = np.random.default_rng(2), []
    for _ in range(12):
        noise = {f"n{k}": rng.normal(size=SIZE) for k in range(10)}
        noise |= {f"c{k}": rng.integers(k + 2, size=SIZE).astype(str) for k in range(0, 30, 3)}
        data = DATA.assign(**noise, review=rng.permutation(DATA["review"]))
        data = hide(data, keep=rng.permutation(SIZE) < 100)
        ratios.append(worth(data, auxiliary=[*noise], text="review") / worth(data))
    assert 0.97 < np.mean(ratios) < 1.01


@pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")
def test_the_variance_counts_labels_that_predict_each_other():
    # An author's label is known once any of their rows is labeled: Good and Turing's problem.
    rng = np.random.default_rng(3)
    author = np.arange(1000) // 20
    data = pd.DataFrame({"y": rng.normal(size=50)[author], "author": author.astype(str)})
    q, errors, variances = noise_q(1000), [], []
    for _ in range(300):
        partly = hide(data, keep=rng.permutation(1000) < 100)
        result = dl.infer("y ~ 1", partly, q, auxiliary="author", target="corpus")
        errors.append(result.params.iloc[0] - data["y"].mean())
        variances.append(result.bse.iloc[0] ** 2)
    # The sum of squares alone would be about half of the truth.
    assert np.mean(np.square(errors)) == pytest.approx(np.mean(variances), rel=0.25)


@pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")
def test_coverage_with_clusters_and_unequal_chances():
    rng, hits = np.random.default_rng(4), []
    chance = np.where(DATA["x"] > 0, 0.15, 0.05)
    data = DATA.assign(chance=chance, batch=np.arange(SIZE) // 50)
    design = {"clusters": "batch", "label_probability": "chance", "target": "corpus"}
    for _ in range(60):
        result = dl.infer("y ~ 1", hide(data, keep=rng.random(SIZE) < chance), Q, **design, **SIDE)
        hits.append(covers(result, DATA["y"].mean()))
    assert np.mean(hits) >= 0.87
    assert result.bse.iloc[0] < 0.6 * result.classical.bse.iloc[0]


def test_many_labels_and_many_rows_give_nearly_the_same_answer(monkeypatch):
    monkeypatch.setattr(random_effects, "MOST_KERNEL_ROWS", 100)
    monkeypatch.setattr(features_module, "_REFERENCE_ROWS", 800)
    result = dl.infer("y ~ 1", PARTLY, Q, **SIDE)
    assert result.bse.iloc[0] == pytest.approx(BASE.bse.iloc[0], rel=0.03)
    assert abs(result.params - BASE.params).iloc[0] < 0.2 * BASE.bse.iloc[0]


@pytest.mark.filterwarnings("ignore:Labeled and unlabeled")
def test_design_columns_are_offered_unless_labeling_marked_them():
    weight = 2 + (DATA["day"] - DATA["day"].min()).dt.days / 700
    result = dl.infer("y ~ 1", PARTLY.assign(weight=weight), Q, weights="weight")
    assert result.effective_n.iloc[0] > 1.15 * worth()

    # Labeled texts have a row for each rater, and the better ones have more raters.
    raters = np.where(DATA.index < 200, np.where(DATA["y"] > 0, 3, 1), 1)
    rows = np.repeat(np.arange(SIZE), raters)
    for base in (1, np.random.default_rng(5).uniform(1, 4, SIZE)):
        long = PARTLY.assign(weight=base / raters, id=DATA.index).iloc[rows]
        result = dl.infer("y ~ 1", long, Q[rows], weights="weight", clusters="id")
        assert abs(result.params - result.classical.params).iloc[0] < result.classical.bse.iloc[0]


def test_other_learners_and_methods_read_them_too():
    for options in ({"learner": RidgeCV()}, {"method": "dippi-3fold"}):
        assert worth(**options, **SIDE) > 1.5 * worth(**options)
    with pytest.raises(dl.InputError, match="cannot use auxiliary= or text="):
        worth(method="ppi++", text="review")


def test_planning_counts_them():
    assert dl.compare("y ~ 1", PARTLY, Q, **SIDE)["effective_n"].iloc[0] > 2 * worth()
    alone, helped = (dl.plan_labels("y ~ 1", PARTLY, Q, width=0.25, **side) for side in ({}, SIDE))
    assert helped.labels < 0.5 * alone.labels


def test_credit_goes_where_it_is_due():
    credit = BASE.credit.iloc[0].cumsum()
    stages = [200, worth(), worth(auxiliary=SIDE["auxiliary"]), BASE.effective_n.iloc[0]]
    np.testing.assert_allclose(credit, stages, rtol=0.08)
    useless = dl.infer("y ~ 1", PARTLY, noise_q(SIZE), text="review").credit.iloc[0]
    assert abs(useless["LLM"]) < 10 < 30 < useless["text"]


LABELED = DATA.index < 200
MARKED = {
    "a second coder": DATA["y"].where(LABELED) + 1,
    "a second coder of a few": DATA["kind"].where(DATA.index < 12),
    "a second coder who did some more": DATA["kind"].where(DATA.index < 260),
    "a note": pd.Series("", DATA.index).mask(LABELED & (DATA["y"] > 1), "glowing"),
    "a default of zero": DATA["yes"].where(LABELED, 0),
    "a to-do mark": DATA["shop"].mask(LABELED),
    "the time of the last edit": DATA["day"] + pd.to_timedelta(1000 * LABELED, "D"),
    "the label": PARTLY["y"],
}


@pytest.mark.parametrize("values", MARKED.values(), ids=MARKED)
def test_a_column_that_labeling_marked_is_refused(values):
    with pytest.raises(dl.InputError, match=r"cannot use 'extra'.*where people labeled"):
        worth(PARTLY.assign(extra=values), auxiliary=["shop", "extra"])


def test_a_text_that_only_labeled_rows_have_is_refused():
    with pytest.raises(dl.InputError, match="text= cannot use 'review'"):
        worth(PARTLY.assign(review=DATA["review"].where(LABELED, "not fetched")), text="review")


@pytest.mark.parametrize("labels", [40, 200])
def test_labels_merged_into_a_column_of_guesses_are_refused(labels):
    data = hide(DATA.assign(y=(3 + DATA["y"]).round().clip(1, 5)), keep=labels)
    with pytest.raises(dl.InputError, match="equals the human label"):
        worth(data.assign(final=data["y"].fillna(pd.Series(Q.mode()))), auxiliary="final")


def test_a_rare_column_is_fine_where_the_design_explains_its_labels():
    rng = np.random.default_rng(6)
    flagged = rng.random(SIZE) < 0.05
    chance = np.where(flagged, 1, 0.1)
    data = DATA.assign(flag=DATA["shop"].where(flagged), chance=chance)
    data = hide(data, keep=rng.random(SIZE) < chance)
    alone = worth(data, method="classical", label_probability="chance")
    assert worth(data, auxiliary="flag", label_probability="chance") > alone


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ({"auxiliary": ["shops"]}, "no column 'shops'.*'shop'"),
        ({"auxiliary": DATA[["shop"]]}, "names of columns"),
        ({"auxiliary": DATA["x"]}, "names of columns"),
        ({"auxiliary": "lists"}, "such as lists"),
        ({"text": "x"}, "holds numbers or dates"),
    ],
)
def test_bad_input_is_explained(side, message):
    with pytest.raises(dl.InputError, match=message):
        worth(PARTLY.assign(lists=[[1, 2]] * SIZE), **side)
