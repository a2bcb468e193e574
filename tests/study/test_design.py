"""Weights, strata, clusters, labeling probabilities and the corpus as target."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.neighbors import KNeighborsRegressor

import dippi_llm as dl
from tests.support.worlds import assert_same, covers, hide, noise_q, widths, world

DATA, Q = world(1200)
_rng = np.random.default_rng(1)
DATA = DATA.assign(
    w=np.exp(0.3 * DATA["y"]),
    stratum=_rng.integers(6, size=1200),
    psu=_rng.integers(8, size=1200),
    p=_rng.uniform(0.1, 0.4, 1200),
)
CHOSEN = _rng.random(1200) < DATA["p"]
DESIGN = {"weights": "w", "strata": "stratum", "clusters": "psu", "label_probability": "p"}


def test_classical_clusters_match_statsmodels():
    data = DATA.assign(unit=DATA["stratum"] * 8 + DATA["psu"])
    ours = dl.infer("y ~ x", hide(data, keep=60), Q, weights="w", clusters="unit").classical
    theirs = smf.wls("y ~ x", data[:60], weights=data["w"][:60])
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": data["unit"][:60]})
    np.testing.assert_allclose(ours.params, theirs.params)
    np.testing.assert_allclose(ours.cov_params(), theirs.cov_params())


def test_classical_mean_matches_the_textbook_survey_formula():
    ours = dl.infer(
        "y ~ 1", DATA, None, method="classical", weights="w", strata="stratum", clusters="psu"
    )
    mean = np.average(DATA["y"], weights=DATA["w"])
    parts = DATA["w"] * (DATA["y"] - mean) / DATA["w"].sum()
    totals = parts.groupby([DATA["stratum"], DATA["psu"]]).sum().groupby("stratum")
    assert ours.params.iloc[0] == pytest.approx(mean)
    assert ours.bse.iloc[0] ** 2 == pytest.approx((totals.size() * totals.var()).sum())


def test_the_corpus_target_has_the_finite_population_correction():
    result = dl.infer("y ~ 1", hide(DATA, keep=600), Q, target="corpus").classical
    assert result.bse.iloc[0] == pytest.approx(DATA["y"][:600].sem() * 0.5**0.5, rel=1e-3)


def test_a_trivial_design_changes_nothing():
    data = hide(DATA).assign(w=7.0, stratum="all", p=200 / 1200)
    trivial = dl.infer("y ~ x", data, Q, weights="w", label_probability="p")
    assert_same(trivial, dl.infer("y ~ x", data, Q))
    assert_same(dl.infer("y ~ x", data, Q, strata="stratum"), trivial, rtol=1e-3)


@pytest.mark.parametrize("target", ["population", "corpus"])
def test_shifting_the_outcome_or_scaling_the_weights_keeps_every_width(target):
    data = hide(DATA, keep=CHOSEN)
    base = dl.infer("y ~ x", data, Q, target=target, **DESIGN)
    for moved in (data.assign(y=data["y"] + 100), data.assign(w=data["w"] * 1000)):
        result = dl.infer("y ~ x", moved, Q, target=target, **DESIGN)
        np.testing.assert_allclose(widths(result), widths(base), rtol=1e-8)
        np.testing.assert_allclose(widths(result.classical), widths(base.classical), rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "label", "family"),
    [
        ("yes ~ x", "yes", "logistic"),
        ("kind ~ x", "kind", "multinomial"),
        ("count ~ x", "count", "poisson"),
        ("kind ~ 1", "kind", "shares"),
        ("y ~ x", "y", dl.Quantile(0.5)),
        ("income ~ kind", "kind", "linear"),
    ],
)
def test_every_family_honours_the_design(formula, label, family):
    # A weight of two is the same as listing the row twice.
    data = DATA.assign(w=1 + (DATA["y"] > 3))
    listed = data.loc[data.index.repeat(data["w"])]
    truth = dl.infer(formula, listed, None, family=family, method="classical").params
    full = dl.infer(formula, data, None, family=family, method="classical", weights="w")
    assert (abs(full.params - truth) < 0.2 * full.bse).all()
    result = dl.infer(formula, hide(data, label, CHOSEN), Q, family=family, **DESIGN)
    assert (abs(result.params - truth) < 3 * result.bse).all()


def test_a_learner_cannot_read_labels_from_within_a_cluster():
    rows = np.repeat(np.arange(300), 5)
    data = DATA.iloc[rows].assign(unit=rows)
    data = hide(data, keep=np.random.default_rng(2).random(1500) < 0.3)
    options = {"clusters": "unit", "learner": KNeighborsRegressor(1)}
    result = dl.infer("y ~ 1", data, noise_q(300)[rows], **options)
    assert result.bse.iloc[0] == pytest.approx(result.classical.bse.iloc[0], rel=0.05)


def informative_weights(rng, seed):
    data, q = world(3000, seed)
    chance = np.where(data["y"] > 3, 0.5, 0.15)
    rows = np.flatnonzero(rng.random(3000) < chance)
    return hide(data.assign(w=1 / chance).iloc[rows]), q[rows], {"weights": "w"}


def unequal_labeling(rng, seed):
    data, q = world(1500, seed)
    chance = np.where(data["y"] > 3, 0.22, 0.08)
    return (
        hide(data.assign(p=chance), keep=rng.random(1500) < chance),
        q,
        {"label_probability": "p"},
    )


def repeated_rows(rng, seed):
    data, q = world(300, seed)
    rows = np.repeat(np.arange(300), 5)
    return hide(data.iloc[rows].assign(unit=rows), keep=400), q[rows], {"clusters": "unit"}


@pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")
@pytest.mark.parametrize("sample", [informative_weights, unequal_labeling, repeated_rows])
def test_coverage_holds_with_the_design_and_fails_without(sample):
    rng, honoured, ignored = np.random.default_rng(3), [], []
    for seed in range(200):
        data, q, design = sample(rng, seed)
        honoured.append(covers(dl.infer("y ~ 1", data, q, **design), 3))
        if seed < 60:
            ignored.append(covers(dl.infer("y ~ 1", data, q), 3))
    assert 0.905 <= np.mean(honoured) <= 0.995
    assert np.mean(ignored) < 0.8


def stratified_labels():
    rng = np.random.default_rng(4)
    stratum = np.repeat([0, 1], [1800, 200])
    data = pd.DataFrame({"y": 10 * stratum + rng.normal(size=2000), "stratum": stratum})
    return hide(data, keep=data.groupby("stratum").cumcount() < 100)


def test_labels_drawn_by_stratum_are_post_stratified_and_a_useless_q_claims_no_gain():
    data = stratified_labels()
    result = dl.infer("y ~ 1", data, noise_q(2000), strata="stratum")
    assert not result.warnings
    by_stratum = data.groupby("stratum")["y"]
    assert result.classical.params.iloc[0] == pytest.approx(by_stratum.mean() @ [0.9, 0.1])
    textbook = np.sqrt(by_stratum.sem() ** 2 @ [0.81, 0.01])
    assert result.classical.bse.iloc[0] == pytest.approx(textbook, rel=0.01)
    assert result.effective_n.iloc[0] == pytest.approx(
        result.classical.effective_n.iloc[0], rel=0.15
    )
    # Uniform labels would fall into the strata in proportion, and fewer would do as well.
    assert result.effective_n.iloc[0] < 1.15 * (by_stratum.var() @ [0.9, 0.1]) / textbook**2


@pytest.mark.parametrize("labels", [{"label_strata": "g"}, {"label_probability": "p"}])
@pytest.mark.parametrize(("formula", "by"), [("y ~ 1", "g"), ("y ~ 0 + g", None)])
def test_a_wholly_labeled_subgroup_of_a_corpus_is_known(formula, by, labels):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=900), "g": np.repeat(["a", "b"], [20, 880])})
    data["p"] = np.where(data.g == "a", 1, 0.15)
    q = dl.Distributions.from_points(data.y + 0.5 * rng.normal(size=900))
    shown = hide(data, keep=rng.random(900) < data.p)
    result = dl.infer(formula, shown, q, by=by, target="corpus", **labels)
    assert result.conf_int().iloc[0].tolist() == pytest.approx([data.y[:20].mean()] * 2, abs=0.005)
    assert result.marks.tolist() == ["a wholly labeled subgroup", ""]
    assert widths(result)[1] > 0.1
    assert "e-" not in result.summary()
