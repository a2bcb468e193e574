"""Large studies take sparse and batched routes, which must give what the plain ones do."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import dippi_llm as dl
from dippi_llm import arrays

pytestmark = pytest.mark.filterwarnings("ignore:With only")


def ratings(groups, rows=1200, labels=400):
    rng = np.random.default_rng(0)
    group, x = np.arange(rows) % groups, rng.normal(size=rows)
    tone = np.linspace(-1, 1, groups)[group] + 0.3 * x + rng.normal(size=rows) / 2
    stars = (3 + tone + 0.5 * rng.normal(size=rows)).round().clip(1, 5)
    data = pd.DataFrame({"y": pd.Series(stars[:labels]), "x": pd.Series(x), "g": group})
    data["site"] = rng.integers(60, size=rows)
    p = softmax(-2 * (3.3 + tone[:, None] - np.arange(1, 6)) ** 2, axis=1)
    return data.eval("region = site % 3"), dl.Distributions.from_probabilities(p, range(1, 6))


@pytest.mark.parametrize("design", [{"clusters": "site", "strata": "region"}, {}])
def test_factored_matrices_give_what_dense_ones_do(design, monkeypatch):
    def effects():
        return dl.infer("y ~ x", *ratings(4), by="g", **design).marginal_effects().tidy()

    plain = effects()
    monkeypatch.setattr(arrays, "_SMALL", 0)
    pd.testing.assert_frame_equal(effects(), plain, rtol=1e-6)


def test_many_differences_are_the_contrasts_that_they_name():
    result = dl.infer("y ~ 1", *ratings(22), by="g")
    earlier, later = np.triu_indices(22, 1)
    pairs, plain = result.differences(), result.contrast(np.eye(22)[later] - np.eye(22)[earlier])
    for ours, theirs in ((pairs, plain), (pairs.adjust(), plain.adjust())):
        np.testing.assert_allclose(ours.tidy().iloc[:, 1:], theirs.tidy().iloc[:, 1:], 1e-6, 1e-9)
    np.testing.assert_allclose(pairs.cov_params(), plain.cov_params(), atol=1e-12)
    assert pairs.joint_test() == pytest.approx(plain.joint_test())

    low, high = plain.adjust().conf_int().to_numpy().T
    beaten = np.bincount(np.concatenate([earlier[low > 0], later[high < 0]]), minlength=22)
    assert beaten.any()
    assert result.ranks()["best_rank"][result.params.index].tolist() == list(1 + beaten)


def test_a_q_that_is_named_for_a_code_serves_that_code_alone():
    rng = np.random.default_rng(0)
    p = rng.random((2, 600))
    data = pd.DataFrame(1.0 * (rng.random(p.shape) < p).T[:200], columns=["a", "b"])
    a, b = (dl.Distributions.from_probabilities(np.c_[1 - one, one], [0, 1]) for one in p)

    def shares(qs):
        return dl.infer("a + b ~ 1", data.reindex(range(600)), qs, family="shares").params

    right, wrong = shares({"a": a, "b": b}), shares({"a": a, "b": a})
    assert right["a"] == wrong["a"]
    assert right["b"] != wrong["b"]


def test_too_many_terms_are_refused_before_any_label():
    q = dl.Distributions.from_probabilities(np.eye(60)[np.arange(1000) % 60], range(60))
    data = pd.DataFrame({"g": np.arange(1000) % 200})
    with pytest.raises(dl.InputError, match="12,000 terms"):
        dl.Labeling("y ~ 1", data, q, family="shares", by="g")
