"""Drawing in rounds: every kind of study, where the labels go, and that the intervals hold."""

import warnings

import numpy as np
import pandas as pd
import pytest

import dippi_llm as dl
from dippi_llm.distributions import annotate
from tests.labeling.helpers import DATA, Q, begin, labeled
from tests.support.worlds import assert_same, covers, noise_q, stars_q, widths

pytestmark = pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")

_rng, SIZE = np.random.default_rng(0), len(DATA)
TABLE = DATA.assign(
    unit=np.arange(SIZE) // 5,
    w=_rng.uniform(1, 4, SIZE),
    review=DATA["kind"] + " leaning text",
    first=_rng.choice(list("pq"), SIZE),
    second=_rng.choice(list("rs"), SIZE),
    winner=np.array(["b", "tie", "a"])[np.digitize(DATA["y"], [2.7, 3.3])],
)


def yes_or_no(size=2000, seed=0):
    """Q is right and sure on most rows, and guesses on a fifth."""
    rng = np.random.default_rng(seed)
    is_hard = rng.random(size) < 0.2
    p = np.where(is_hard, 0.5, rng.choice([0.005, 0.995], size))
    data = pd.DataFrame({"y": (rng.random(size) < p) * 1.0, "is_hard": is_hard})
    return data, dl.Distributions.from_probabilities(np.column_stack([1 - p, p]), [0, 1])


@pytest.mark.parametrize(
    ("formula", "label", "keywords"),
    [
        ("y ~ x + group", "y", {"weights": "w", "strata": "group"}),
        ("y ~ x", "y", {"clusters": "unit", "target": "corpus"}),
        ("y ~ 1", "y", {"by": "group", "auxiliary": ["income"], "text": "review"}),
        ("y ~ x", "y", {"subset": "group != 'a'"}),
        ("y ~ x | group", "y", {}),
        ("yes ~ x", "yes", {"family": "logistic"}),
        ("count ~ x + offset(log(w))", "count", {"family": "poisson"}),
        ("kind ~ 1", "kind", {"family": "shares"}),
        ("kind ~ x", "kind", {"family": "multinomial", "reference": "mid"}),
        ("stars ~ x", "stars", {"family": "ordinal"}),
        ("y ~ x", "y", {"family": dl.Quantile(0.5)}),
        ("y ~ x", "y", {"family": dl.EstimatingEquation(lambda t, x, y: x * (y - x @ t)[:, None])}),
        ("winner ~ first + second", "winner", {"family": "bradley-terry"}),
        ("income ~ y + x", "y", {}),
        ("income ~ kind", "kind", {}),
    ],
)
def test_every_study_learns_and_agrees_with_infer_on_its_table(formula, label, keywords):
    labeling = labeled(begin(formula, label, TABLE, **keywords), TABLE[label], (80, 80))
    result, frame = labeling.result(), labeling.to_frame()
    assert_same(
        result, dl.infer(formula, frame, Q, label_probability="label_probability", **keywords)
    )
    assert frame["label_probability"].sum() == pytest.approx(160, rel=0.05)
    whole = {name: value for name, value in keywords.items() if name != "target"}
    truth = dl.infer(formula, TABLE, None, method="classical", annotated=label, **whole).params
    assert (np.abs(result.params - truth) < 4 * result.bse).all()
    assert labeling.forecast(0.8 * labeling.forecast().width).more > 20


def test_several_variables_and_several_qs():
    qs = {"y": Q, "yes": noise_q(SIZE)}
    labeling = dl.Labeling("y ~ yes", TABLE.drop(columns=["y", "yes"]), qs)
    result = labeled(labeling, TABLE).result()
    assert covers(result, np.polyfit(TABLE["yes"], TABLE["y"], 1)[::-1]).all()
    with pytest.raises(dl.InputError, match="a label for each of 'y', 'yes'"):
        labeling.record(TABLE.loc[labeling.draw(2)].assign(yes=np.nan))


def test_several_codes_a_text():
    has = pd.DataFrame({"price": DATA["y"] > 3, "service": DATA["x"] > 0.5})
    cells = has.apply(lambda row: "; ".join(has.columns[row]) or "no code", axis=1)
    qs = {}
    for code, column in has.items():
        p = np.where(column ^ (_rng.random(SIZE) < 0.1), 0.9, 0.1)
        q = dl.Distributions.from_probabilities(np.column_stack([1 - p, p]), [0, 1])
        qs[code] = annotate(q, provenance={"code": code})
    result = labeled(dl.Labeling("codes ~ 1", DATA, qs, family="shares"), cells).result()
    assert covers(result, has.mean()[result.params.index]).all()


@pytest.mark.parametrize(
    ("outcome", "family", "kinds"),
    [
        ("mean(one, two, three)", "linear", "y"),
        ("majority(one, two, three)", "shares", "winner"),
        ("one + two + three", "shares", "yes"),
    ],
)
def test_a_label_that_the_formula_joins_is_as_in_infer(outcome, family, kinds, tmp_path):
    warnings.filterwarnings("ignore", "The coders have no majority")
    rng, own = np.random.default_rng(1), TABLE[kinds]
    parts = pd.DataFrame(
        {
            name: own.mask(rng.random(SIZE) < 0.2, rng.permutation(own))
            for name in ("one", "two", "three")
        }
    )
    # The first labels come with the table, and a coder may leave a row out.
    parts["three"] = parts["three"].mask((kinds != "yes") & (rng.random(SIZE) < 0.3))
    given = DATA[["x"]].join(parts[:30])
    study = {"formula": f"{outcome} ~ 1", "q": Q, "family": family}
    labeling = labeled(dl.Labeling(data=given, path=tmp_path / "db", **study), parts)
    frame = labeling.to_frame()
    by_hand = parts.where(frame[outcome].notna(), axis=0).join(frame["label_probability"])
    for table in (by_hand, frame):
        expected = dl.infer(data=table, label_probability="label_probability", **study)
        assert_same(labeling.result(), expected)
    assert expected.n_labeled == 130
    assert_same(dl.Labeling(data=given, path=tmp_path / "db", **study).result(), expected)


def test_the_mean_of_coders_who_answer_one_by_one():
    labeling = dl.Labeling("mean(one, two) ~ 1", DATA[["x"]], Q, overlap=1)
    rows = labeling.draw(60)
    labeling.record(DATA["y"][rows], coder="one")
    labeling.record(DATA["y"][rows] + 1, coder="two")
    labeling.settle({rows[0]: 3.0})
    expected = [3.0, *(DATA["y"][rows[1:]] + 0.5)]
    np.testing.assert_allclose(labeling.to_frame()["mean(one, two)"][rows], expected)
    assert labeling.agreement().rows == 60
    with pytest.raises(dl.InputError, match="columns 'one', 'two'"):
        labeling.record(DATA.loc[rows])
    with pytest.raises(dl.InputError, match="only annotated variable"):
        dl.Labeling("mean(one, two) ~ yes", DATA[["x"]], Q, annotated=["one", "two", "yes"])


@pytest.mark.parametrize(
    ("formula", "keywords", "cause"),
    [
        ("y ~ x + I(2 * x)", {}, "collinear"),
        ("y ~ first", {"by": "first"}, "always zero"),
        ("y ~ x | unit", {"family": "logistic"}, "linear family"),
        ("x ~ y | unit", {}, "known on every row"),
        ("y ~ I(unit * 2) | unit", {}, "unit"),
    ],
)
def test_what_no_labels_could_fit_is_refused_before_the_first(formula, keywords, cause):
    with pytest.raises(dl.InputError, match=cause):
        begin(formula, data=TABLE, **keywords)


def test_labels_go_where_the_prediction_is_in_doubt():
    data, q = yes_or_no()
    labeling = labeled(begin("y ~ 1", data=data, q=q, target="corpus"), data["y"], [50] * 4)
    chances = labeling.to_frame().groupby("is_hard")["label_probability"].mean()
    assert chances[True] > 2.5 * chances[False]


def test_amounts_are_drawn_where_they_scatter_most():
    size = np.exp(_rng.normal(size=SIZE))
    data = pd.DataFrame({"y": size * _rng.gamma(8, 1 / 8, SIZE), "is_large": size > 2})
    labeling = labeled(begin("y ~ 1", data=data, q=dl.Distributions.from_points(size)), data["y"])
    chances = labeling.to_frame().groupby("is_large")["label_probability"].mean()
    assert chances[True] > 2.5 * chances[False]


def test_the_aim_gets_the_shorter_interval():
    terms = [f"Intercept | group={name}" for name in "ab"]
    a, b = (
        widths(labeled(begin("y ~ 1", by="group", term=term), DATA["y"], [60] * 3).result())
        for term in terms
    )
    assert a[0] < 0.85 * b[0]
    assert b[1] < 0.85 * a[1]


@pytest.mark.parametrize(
    ("formula", "options", "term", "meant"),
    [
        ("kind ~ 1", {"family": "shares", "by": "group"}, ["left", "mid"], "^(left|mid) "),
        ("y ~ x + income", {"by": "group"}, "x", "^x "),
        ("kind ~ x + group", {"family": "multinomial"}, "x", ":x$"),
    ],
)
def test_an_aim_stands_for_its_term_in_every_subgroup_and_class(formula, options, term, meant):
    label = formula.split()[0]
    labeling = labeled(begin(formula, label, term=term, **options), DATA[label], [150, 60])
    result = labeling.result()
    is_meant = result.params.index.str.match(f".*{meant}")
    assert 1 < is_meant.sum() < len(is_meant)
    assert labeling.forecast().width == pytest.approx(widths(result)[is_meant].max())


def test_earlier_labels_keep_the_rates_of_their_strata():
    rates = DATA["group"].map({"a": 0.4, "b": 0.1, "c": 0.1})
    is_labeled = DATA.groupby("group").cumcount() < rates * DATA.groupby("group").y.transform(len)
    table = DATA.assign(y=DATA["y"].where(is_labeled))
    chances = dl.Labeling("y ~ 1", table, Q, strata="group").to_frame()["label_probability"]
    np.testing.assert_allclose(chances, is_labeled.groupby(DATA["group"]).transform("mean"))


def test_a_subgroup_that_the_first_round_missed_gets_labels():
    data = DATA.assign(group=DATA["group"].mask(DATA.index < 12, "rare"))
    labeling = begin("y ~ 1", data=data, by="group", term="Intercept | group=a")
    rows = labeling.draw(30)
    labeling.record(data.loc[rows, "y"][data["group"] != "rare"])
    assert (data.loc[labeling.draw(30), "group"] == "rare").sum() >= 3


def test_a_rows_own_label_hardly_moves_its_chance():
    data, q = yes_or_no()

    def chances(flipped):
        labeling = begin("y ~ 1", data=data, q=q)
        labels = data.loc[labeling.draw(60), "y"]
        row = labels.index[~data["is_hard"][labels.index]][0]
        labels[row] = 1 - labels[row] if flipped else labels[row]
        labeling.record(labels)
        return labeled(labeling, data["y"], [60]).to_frame()["label_probability"][row]

    assert chances(True) == pytest.approx(chances(False), rel=0.2)


def test_intervals_cover_and_beat_uniform_labels_even_with_a_round_half_done():
    data, q = yes_or_no(800)
    results = []
    for seed in range(80):
        labeling = labeled(
            begin("y ~ 1", data=data, q=q, seed=seed, target="corpus"), data["y"], [50]
        )
        labeling.record(data["y"][labeling.draw(100)[:50]])
        results.append(labeling.result())
    truth = data["y"].mean()
    errors = np.array([result.params.iloc[0] - truth for result in results])
    assert np.mean([covers(result, truth) for result in results]) >= 0.9
    assert abs(errors.mean()) < 0.3 * errors.std()
    alone = data["y"].var() * (1 / 100 - 1 / 800)
    assert np.mean(errors**2) < alone / 4
    # As many uniformly drawn labels as would give the width that is reported.
    expected = [1 / (1 / 800 + (widths(one)[0] / 3.92) ** 2 / data["y"].var()) for one in results]
    reported = [result.effective_n.iloc[0] for result in results]
    assert np.mean(reported) == pytest.approx(np.mean(expected), rel=0.05)


def test_a_round_that_is_half_done_gave_half_its_chances():
    whole, half = begin(), begin()
    rows = whole.draw(60)
    whole.record(DATA["y"][rows])
    half.record(DATA["y"][half.draw(60)[:30]])
    assert half.pending().equals(rows[30:])
    assert half.draw(10).intersection(rows).empty
    np.testing.assert_allclose(
        *(one.to_frame()["label_probability"] / share for one, share in ((whole, 1), (half, 0.5)))
    )


def test_passing_over_rows_is_noticed():
    labeling = begin()
    labeling.record(DATA["y"][labeling.draw(100)].where(lambda y: y > 2.5))
    with pytest.warns(dl.DippiWarning, match="passed over hard texts"):
        labeling.result()


def test_with_skips_the_estimate_is_about_the_rows_that_can_be_labeled():
    is_foreign, errors, hits = Q.mean() > 4.2, [], []
    truth = DATA["y"][~is_foreign].mean()
    for seed in range(30):
        labeling = begin("y ~ 1", seed=seed, target="corpus")
        rows = labeling.draw(200)
        labeling.skip(rows[is_foreign[rows]], "not in English")
        labeling.record(DATA["y"][rows[~is_foreign[rows]]])
        with pytest.warns(dl.DippiWarning, match="Coders skipped"):
            result = labeling.result()
        errors.append(result.params.iloc[0] - truth)
        hits.append(covers(result, truth))
    assert abs(np.mean(errors)) < 0.03 < 0.2 < DATA["y"].mean() - truth
    assert np.mean(hits) > 0.85
    assert "skipped by coders" in result.summary()


def test_whole_clusters():
    labeling = begin(data=TABLE, clusters="unit", whole_clusters=True)
    frame = labeled(labeling, TABLE["y"], (15, 15)).to_frame()
    assert frame.groupby("unit")["y"].count().value_counts().to_dict() == {0: 150, 5: 30}
    assert (frame.groupby("unit")["label_probability"].nunique() == 1).all()
    assert covers(labeling.result(), [3, 0.5]).all()


def test_starting_from_labels_made_under_known_chances():
    chosen = dl.select_for_labeling(Q, 80, formula="y ~ x", data=DATA)
    data = DATA.assign(y=DATA["y"].where(chosen["selected"]), chance=chosen["label_probability"])
    labeling = dl.Labeling("y ~ x", data, Q, label_probability="chance")
    assert_same(labeling.result(), dl.infer("y ~ x", data, Q, label_probability="chance"))
    frame = labeled(labeling, DATA["y"], [40]).to_frame()
    assert frame["dippi_round"].value_counts().to_dict() == {1: 80, 2: 40}
    assert (frame["label_probability"] > data["chance"]).all()
    with pytest.raises(dl.InputError, match="did not have equal chances"):
        dl.Labeling("y ~ x", DATA.assign(y=DATA["y"].where(Q.mean() > 4)), Q)


def test_select_for_labeling_learns_from_earlier_labels_too():
    data, q = yes_or_no()
    # Q is as sure of its guesses as of the rest, and only the column tells them apart.
    sure = dl.Distributions.from_points(np.where(data["is_hard"], 1.0, q.mode()))
    done = np.arange(len(data)) % 10 == 0
    pilot = data.assign(y=data["y"].where(done))
    chosen = dl.select_for_labeling(
        sure, 200, formula="y ~ 1", data=pilot, labeled=done, auxiliary="is_hard"
    )
    assert data["is_hard"][chosen["selected"]].mean() > 0.5


def test_the_forecast_comes_true():
    labeling = labeled(begin("y ~ 1", target="corpus"), DATA["y"], (50, 50))
    goal = 0.6 * labeling.forecast().width
    labeled(labeling, DATA["y"], [labeling.forecast(goal).more])
    assert labeling.forecast(goal).width == pytest.approx(goal, rel=0.15)
    assert labeling.forecast(2 * goal).more == 0
    assert str(labeling.forecast(2 * goal)).endswith("wide. That meets the goal.")
    assert str(labeling.forecast(0.8 * goal)).endswith(f"more should bring it to {0.8 * goal:g}.")
    assert labeled(begin("y ~ 1"), DATA["y"]).forecast(0.05).more is None


def test_a_prompts_examples_are_never_drawn_and_every_other_row_can_be():
    q = annotate(stars_q(DATA["y"][:60]), in_prompt=np.arange(60) < 5)
    labeling = labeled(begin(data=DATA[:60], q=q), DATA["y"], (3, 27, 25))
    assert labeling.to_frame()["y"].notna().tolist() == [False] * 5 + [True] * 55
    with pytest.raises(dl.InputError, match="no rows left"):
        labeling.draw(1)


@pytest.mark.parametrize(
    ("formula", "keywords", "cause"),
    [
        ("y ~ x", {"term": "z"}, "no term 'z'"),
        ("y ~ xx", {}, "no columns 'y', 'xx'"),
        ("y ~ x", {"wieghts": "x"}, "Did you mean 'weights'"),
        ("y ~ x", {"family": "logit"}, "Did you mean 'logistic'"),
        ("y ~ x", {"clusters": "author"}, "no column 'author'"),
        ("y ~ x", {"auxiliary": ["source"]}, "no column 'source'"),
        ("y ~ x", {"method": "ppi++"}, "unequal chances"),
        ("y ~ x", {"whole_clusters": True}, "needs the clusters"),
        ("y ~ x", {"overlap": 20}, "from 0 to 1"),
        ("y ~ x", {"q": Q[:5]}, "does not match"),
        ("y ~ x", {"data": DATA.set_axis([0] * SIZE)}, "repeats"),
    ],
)
def test_a_faulty_study_is_refused_before_anyone_labels(formula, keywords, cause):
    with pytest.raises(dl.InputError, match=cause):
        begin(formula, **keywords)
