"""Rows that Q has seen count for themselves only, and the other labels stand for the rest."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import dippi_llm as dl
from dippi_llm.distributions import contents_of
from dippi_llm.study.design import given_known

N, ROWS = 400, np.arange(400)
rng = np.random.default_rng(0)
GUESS = rng.normal(size=N)
Y = GUESS + rng.normal(size=N)
DATA = pd.DataFrame({"y": np.where(ROWS < 100, Y, np.nan), "x": rng.normal(size=N)}).assign(
    w=rng.uniform(1, 3, N), p=rng.uniform(0.15, 0.35, N), group=ROWS % 3, cluster=ROWS // 5
)
KNOWN = ROWS < 20


def knowing(values, known=KNOWN):
    q = dl.Distributions.from_points(np.where(known, values, GUESS))
    return dl.Distributions(replace(contents_of(q), known=known, in_prompt=known))


def test_a_corpus_mean_is_the_known_labels_and_an_estimate_of_the_rest():
    result = dl.infer("y ~ 1", DATA, knowing(Y), target="corpus")
    rest = dl.infer("y ~ 1", DATA[20:], knowing(Y)[20:], target="corpus")
    by_hand = (Y[:20].sum() + 380 * rest.params.iloc[0]) / N
    assert result.params.iloc[0] == pytest.approx(by_hand, abs=1e-3)
    assert result.tidy().std_error[0] == pytest.approx(0.95 * rest.tidy().std_error[0], rel=0.02)
    assert (result.n_labeled, result.warnings) == (100, ())


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"weights": "w", "strata": "group"},
        {"label_probability": "p", "target": "corpus"},
        {"label_strata": "group"},
        {"clusters": "cluster"},
        {"learner": Ridge(), "by": "group"},
    ],
)
def test_under_every_design(design):
    result = dl.infer("y ~ x", DATA, knowing(Y), **design)
    own = (DATA.w if "weights" in design else 1 + 0 * DATA.w).pipe(lambda w: w / w.sum())
    np.testing.assert_allclose(result.label_weights[KNOWN], own[KNOWN])
    assert result.label_weights.sum() == pytest.approx(1)
    # What Q says of them does not matter, and the labels alone need set none aside.
    wrong = dl.infer("y ~ x", DATA, knowing(-Y), **design)
    assert ((result.params - wrong.params).abs() < 0.15 * result.tidy().std_error.array).all()
    plain = dl.infer("y ~ x", DATA, None, method="classical", **design)
    pd.testing.assert_frame_equal(result.classical.tidy(), plain.tidy())


def test_methods_without_weights_leave_their_labels_out():
    result = dl.infer("y ~ 1", DATA, knowing(Y), method="ppi++")
    assert (result.n_labeled, result.warnings) == (80, ())


def test_conditional_probabilities_match_a_simulation():
    rng, p = np.random.default_rng(0), np.tile([0.1, 0.5, 0.9, 1], 50_000)
    labeled = rng.random(len(p)) < p
    known = labeled & (rng.random(len(p)) < 0.3)
    found = [labeled[k::4][~known[k::4]].mean() for k in range(4)]
    given = given_known(p, labeled, known)
    assert [given[k::4][~known[k::4]][0] for k in range(4)] == pytest.approx(found, abs=0.01)


def test_they_survive_saving_and_slicing(tmp_path):
    knowing(Y).save(tmp_path / "q.npz")
    again = dl.infer(
        "y ~ 1",
        DATA[::-1],
        dl.Distributions.load(tmp_path / "q.npz")[::-1].with_index(DATA.index[::-1]),
    )
    assert again.params.iloc[0] == pytest.approx(dl.infer("y ~ 1", DATA, knowing(Y)).params.iloc[0])
