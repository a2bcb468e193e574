"""`shrink=True`: subgroups that borrow from each other."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner
from scipy import stats
from scipy.special import expit, softmax

import dippi_llm as dl
from dippi_llm.cli import main
from dippi_llm.inference.shrinkage import nested_error_posterior

ON_AVERAGE = "on average over the subgroups"


def subgroups(kind="amount", seed=0, count=40, size=40, rate=0.2, spread=0.4):
    """A table with every row's label in "truth", its Q, and the population's means."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(count), size)
    seen, unseen = 0.5 * rng.normal(size=count), spread * rng.normal(size=count)
    signal = seen[g] + rng.normal(size=len(g))
    latent, means = signal + unseen[g] + rng.normal(size=len(g)), seen + unseen
    if kind == "amount":
        truth, q = latent, dl.Distributions.from_points(signal)
    elif kind == "share":
        truth, means = 1.0 * (latent > 1), stats.norm.sf(1, means, np.sqrt(2))
        q = dl.Distributions.from_probabilities(expit(np.outer(2 * signal, [-1, 1])), [0, 1])
    else:
        truth = np.array(["a", "b", "c"])[np.digitize(latent, [-1, 1])]
        means = np.diff(stats.norm.cdf([[-99], [-1], [1], [99]], means, np.sqrt(2)), axis=0).ravel()
        p = softmax(-((signal[:, None] - [-1.5, 0, 1.5]) ** 2), axis=1)
        q = dl.Distributions.from_probabilities(p, ["a", "b", "c"])
    data = pd.DataFrame({"g": g, "signal": signal, "truth": truth})
    return data.assign(y=data.truth.where(rng.random(len(g)) < rate)), q, means


def shrunk(data, q, **options):
    return dl.infer("y ~ 1", data, q, **{"by": "g", "shrink": True} | options)


@pytest.fixture(scope="module")
def shares():
    """Subgroup 0 has no label, and subgroup 1 has one."""
    data, q, _ = subgroups("classes", count=12)
    data.loc[:79, "y"] = data.truth.where(data.index == 79)
    return data, q, shrunk(data, q)


def test_means_are_those_of_a_mixed_model():
    data, q, _ = subgroups(count=80, size=60)
    data["average"] = data.groupby("g").signal.transform("mean")
    model = smf.mixedlm("y ~ signal + average", data.dropna(), groups="g").fit()
    effects = np.array([one.iloc[0] for one in model.random_effects.values()])
    expected = model.predict(data).groupby(data.g).mean() + effects
    result = shrunk(data, q)
    assert np.abs(result.params.to_numpy() - expected).max() < 0.25 * result.bse.min()
    variances = [one.iloc[0, 0] for one in model.random_effects_cov.values()]
    of_rows = model.params["signal"] ** 2 / 60
    assert np.mean(result.bse**2) == pytest.approx(np.mean(variances) + of_rows, rel=0.1)


def test_shares_are_those_of_a_beta_binomial_model_on_a_grid():
    rng = np.random.default_rng(0)
    size = rng.integers(0, 15, 60)
    hits = rng.binomial(size, rng.beta(1, 5, 60))
    centre, root = np.meshgrid(expit(np.linspace(-4, 1, 80)), np.linspace(0.01, 2, 100))
    a, b = (one.reshape(-1, 1) for one in (centre / root**2, (1 - centre) / root**2))
    likelihood = stats.betabinom.logpmf(hits, size, a, b).sum(axis=1)
    chances = softmax(likelihood + stats.halfcauchy.logpdf(root.ravel()))
    each = stats.beta(a + hits, b + size - hits)
    expected = chances @ each.mean()
    sd = np.sqrt(chances @ (each.var() + each.mean() ** 2) - expected**2)
    direct = hits / np.maximum(size, 1)
    mean, cov = nested_error_posterior(direct, size, np.zeros(60), 1, is_bounded=True)
    assert np.abs((mean - expected) / sd).max() < 0.1
    assert np.sqrt(np.diag(cov)) == pytest.approx(sd, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("target", ["population", "corpus"])
@pytest.mark.parametrize("kind", ["amount", "share", "classes"])
def test_coverage_on_average_under_weights_and_unequal_chances(kind, target):
    covered, apart, errors = [], [], []
    for seed in range(15):
        data, q, truth = subgroups(kind, seed, count=30)
        rng = np.random.default_rng([seed, 1])
        data["w"], data["chance"] = rng.uniform(1, 3, len(data)), 0.1 + 0.2 * (data.signal > 0)
        data["y"] = data.truth.where(rng.random(len(data)) < data.chance)
        if target == "corpus":
            values = pd.get_dummies(data.truth) if kind == "classes" else data[["truth"]]
            shares = data.w / data.groupby("g").w.transform("sum")
            truth = values.mul(shares, axis=0).groupby(data.g).sum().to_numpy().T.ravel()
        result = shrunk(data, q, weights="w", label_probability="chance", target=target)
        low, high = result.conf_int().to_numpy().T
        covered.append((low <= truth) & (truth <= high))
        # Against the next subgroup, and against the next class if there is one.
        steps = np.eye(len(truth))
        weights = np.vstack([steps - np.roll(steps, by, 1) for by in (1, 30) if by < len(truth)])
        low, high = result.contrast(weights.tolist()).conf_int().to_numpy().T
        apart.append((low <= weights @ truth) & (weights @ truth <= high))
        errors.append([np.nanmean((one.params - truth) ** 2) for one in (result, result.classical)])
    assert 0.92 < np.mean(covered) < 0.985
    assert 0.92 < np.mean(apart) < 0.985
    ours, alone = np.mean(errors, axis=0)
    assert alone > 2.5 * ours


def test_subgroups_that_differ_a_lot_keep_their_own_estimates():
    data, q, _ = subgroups(count=20, size=100, spread=30)
    result, plain = shrunk(data, q), shrunk(data, q, shrink=False)
    assert ((result.params - plain.params).abs() < 0.5 * plain.bse).all()
    assert result.bse.mean() == pytest.approx(plain.bse.mean(), rel=0.05)


def test_a_change_of_units_changes_nothing_else():
    data, q, _ = subgroups(count=15)
    moved = shrunk(data.assign(y=1000 * data.y - 7), q)
    np.testing.assert_allclose((moved.conf_int() + 7) / 1000, shrunk(data, q).conf_int(), atol=1e-6)


def test_subgroups_without_labels_get_shares_that_add_up(shares):
    *_, result = shares
    assert result.params.to_numpy().reshape(3, -1).sum(axis=0) == pytest.approx(1)
    low, high = result.conf_int().to_numpy().T
    assert ((low >= 0) & (low < result.params) & (result.params < high) & (high <= 1)).all()
    assert result.marks["a | g=0"] == "no labels"
    assert np.isnan(result.classical.params["a | g=0"])
    assert not result.warnings


def test_without_shrinking_a_subgroup_with_no_label_has_no_prediction(shares):
    data, q, _ = shares
    with pytest.warns(dl.DippiWarning, match="With only"):
        plain = shrunk(data[:200], q[:200], shrink=False)
    assert plain.predict().params.isna().tolist() == plain.params.isna().tolist()


def test_more_subgroups_than_labels():
    data, q, truth = subgroups("share", count=150, size=10, rate=0.08)
    assert data.y.count() < 150
    assert np.corrcoef(shrunk(data, q).params, truth)[0, 1] > 0.4


def test_a_class_that_no_label_has_gets_a_bound(shares):
    data, q, _ = shares
    limits = (
        shrunk(data.assign(y=data.y.replace("c", "b")), q).conf_int().filter(like="c |", axis=0)
    )
    assert (limits[0] == 0).all()
    assert limits[1].iloc[2:].between(0.05, 0.4).all()


def test_a_subgroup_of_a_corpus_that_is_wholly_labeled_is_known():
    data, q, _ = subgroups(count=10)
    data["y"] = data.y.mask(data.g == 0, data.truth)
    with pytest.warns(dl.DippiWarning, match="differ clearly"):
        result = shrunk(data, q, target="corpus")
    assert result.conf_int().iloc[0].tolist() == pytest.approx([data.truth[:40].mean()] * 2)


def test_derived_results_use_the_posterior_or_refuse(shares):
    *_, result = shares
    cov, pair = result.cov_params(), ["a | g=1", "a | g=0"]
    error = np.sqrt([1, -1] @ cov.loc[pair, pair].to_numpy() @ [1, -1])
    differences = result.differences()
    assert differences.params.iloc[0] == pytest.approx(result.params[pair] @ [1, -1])
    assert differences.bse.iloc[0] == pytest.approx(error)
    np.testing.assert_allclose(result.contrast({pair[0]: 1}).conf_int(), result.conf_int()[1:2])
    assert sorted(result.ranks().estimate) == pytest.approx(sorted(result.params))
    assert sorted(result.predict().params) == pytest.approx(sorted(result.params))
    for derived in (differences, result.adjust("holm"), result.transform("exp")):
        assert ON_AVERAGE in " ".join(derived.notes)
    with pytest.raises(dl.InputError, match="without shrink=True"):
        result.joint_test()


def test_every_output_says_what_the_intervals_cover(shares, tmp_path):
    data, q, result = shares
    for text in (result.summary(), dl.results_table(result), result._repr_html_()):
        assert ON_AVERAGE in " ".join(str(text).split())
    assert "%" in str(dl.results_table(result)).splitlines()[2]
    report, paragraph = result.to_html().split("Methods paragraph")
    assert ON_AVERAGE in report and ON_AVERAGE in paragraph
    assert "from the LLM and other subgroups" in report
    assert "sandwich" not in paragraph and "valid whatever" not in paragraph
    assert "shr" not in result.classical.summary()

    data.assign(said=q.mode()).to_csv(path := tmp_path / "rows.csv", index=False)
    flags = ["--formula", "y ~ 1", "--verdict", "said", "--by", "g", "--shrink", "--json"]
    records = json.loads(CliRunner().invoke(main, ["infer", str(path), *flags]).stdout)
    assert all("not for each" in record["coverage"] for record in records)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": None}, "needs subgroups"),
        ({"by": "half"}, "3 subgroups or more"),
        ({"formula": "y ~ signal"}, "a mean or shares"),
        ({"formula": "I(y - z) ~ 1", "annotated": ["y", "z"]}, "one annotated variable"),
        ({"family": "logistic"}, "a mean or shares"),
        ({"method": "ppi++"}, "'dippi'"),
        ({"clusters": "g"}, "independent rows"),
        ({"folds": 5}, "takes no folds"),
        ({"shrink": "no"}, "True or False"),
    ],
)
def test_what_cannot_be_shrunk_is_refused_before_any_request(options, message, server):
    data, *_ = subgroups("share", count=10)
    data = data.assign(half=data.g % 2, z=data.y, text=[f"text {row}" for row in data.index])
    options = {"formula": "y ~ 1", "by": "g", "shrink": True} | options
    prompt = dl.Prompt("Is it so? {text}", [0, 1])
    with pytest.raises(dl.InputError, match=message):
        dl.analyze(data=data, prompt=prompt, model="m", base_url=server.url, **options)
    assert not server.requests
