"""The default learner against naive refits, and how it matches classes to Q's."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax
from sklearn.decomposition import PCA
from sklearn.linear_model import Ridge

import dippi_llm as dl
from dippi_llm.inference.learning.basis import CommonSlopes, MatchedClasses
from dippi_llm.inference.learning.cross_fitting import Folds
from dippi_llm.inference.learning.ridge import (
    FromFeatures,
    FromKernel,
    Independent,
    RidgeFit,
    Ridges,
)
from tests.support.worlds import assert_same, hide, world

pytestmark = pytest.mark.filterwarnings("ignore:The class:dippi_llm.DippiWarning")

ROWS = 40
FOLDS = {
    "single rows": np.arange(ROWS),
    "uneven": np.arange(ROWS) % 7,
    "larger than the features": np.arange(ROWS) % 2,
}


@pytest.mark.parametrize("folds", FOLDS.values(), ids=FOLDS)
@pytest.mark.parametrize("form", ["none", "kernel", "features"])
def test_out_of_fold_shortcuts_equal_refitting(form, folds):
    rng = np.random.default_rng(0)
    dense, auxiliary, values = (rng.normal(size=(ROWS, width)) for width in (4, 6, 2))
    weights, variance = 0.2 + rng.random(ROWS), 0 if form == "none" else 0.3
    precision = Independent(weights)
    if form == "kernel":
        precision = FromKernel(weights, variance * auxiliary @ auxiliary.T)
    if form == "features":
        parts, gram = [auxiliary[:, :2], auxiliary[:, 2:]], (auxiliary.T * weights) @ auxiliary
        precision = FromFeatures(weights, parts, np.full(6, variance), gram)
    fit = RidgeFit(Ridges(dense, values, precision, Folds(folds)), np.array([1, 1, np.inf, 1]))
    errors = fit.errors(slice(None))

    both = np.column_stack([dense * [1, 1, 0, 1], np.sqrt(variance) * auxiliary])
    for fold in np.unique(folds):
        out = folds == fold
        ridge = Ridge(1, fit_intercept=False).fit(both[~out], values[~out], weights[~out])
        np.testing.assert_allclose(values[out] - errors[out], ridge.predict(both[out]))
        slopes, duals = fit.solve(values - errors * out[:, None])
        predicted = dense @ slopes + variance * auxiliary @ auxiliary.T @ duals
        np.testing.assert_allclose(predicted, ridge.predict(both))


def topics(classes, size=2000, seed=0):
    """Labels, and probabilities that favour the right class about seven times in ten."""
    rng = np.random.default_rng(seed)
    y = rng.integers(classes, size=size)
    said = np.where(rng.random(size) < 0.7, y, rng.integers(classes, size=size))
    return y, softmax(8 * np.eye(classes)[said] + rng.normal(size=(size, classes)), axis=1)


def test_common_slopes_of_a_fold_ignore_its_labels():
    y, p = topics(5, 200)
    matched = MatchedClasses(dl.Distributions.from_probabilities(p, range(5)), y[:ROWS], np.eye(5))
    folds = Folds(FOLDS["uneven"])
    changed = replace(matched, places=np.where(folds.of_labeled == 3, 0, matched.places))
    before, after = (
        CommonSlopes(one, "auto", np.arange(ROWS), np.ones(ROWS), folds).slopes
        for one in (matched, changed)
    )
    assert np.isclose(before, after).all(axis=1).tolist() == [fold == 3 for fold in range(8)]


def shares_variance(labels, q, keep=150):
    result = dl.infer("y ~ 1", hide(pd.DataFrame({"y": labels}), keep=keep), q, family="shares")
    assert result.params.sum() == pytest.approx(1)
    return (result.bse**2).sum() / (result.classical.bse**2).sum()


@pytest.mark.parametrize(("classes", "labels"), [(30, 150), (200, 800)])
def test_many_classes_share_one_slope(classes, labels):
    y, p = topics(classes)
    # Calibrated, Q leaves 1 − 0.7² of the variance.
    best = 0.51 + 0.49 * labels / 2000
    matched = shares_variance(y, dl.Distributions.from_probabilities(p, range(classes)), labels)
    assert matched == pytest.approx(best, abs=0.1)


def test_classes_are_matched_by_name_whatever_their_spelling_or_order():
    y, p = topics(30)
    names = np.array([f"topic {k}" for k in range(30)])
    order = np.random.default_rng(1).permutation(30)
    plain, respelled, unrelated = (
        shares_variance(names[y], dl.Distributions.from_probabilities(p[:, order], support[order]))
        for support in (names, np.char.title(names), np.char.add("other ", names))
    )
    assert respelled == pytest.approx(plain)
    assert plain < 0.9 * unrelated


def test_names_that_mislead_do_no_harm():
    y, p = topics(4)
    right, shifted = (
        shares_variance(y, dl.Distributions.from_probabilities(p, np.roll(range(4), by)), keep=400)
        for by in (0, 1)
    )
    assert shifted < 1.05 * right


@pytest.mark.parametrize(
    ("formula", "words", "family", "term"),
    [
        ("I(y == 'c7') ~ 1", True, "linear", "Intercept"),
        ("I(y != 'c7') ~ 1", True, "logistic", "Intercept"),
        ("I(y == 7) ~ 1", False, "linear", "Intercept"),
        ("I(y.isin([3, 7, 30])) ~ 1", False, "linear", "Intercept"),
    ],
)
def test_one_class_of_many_finds_its_own_probability(formula, words, family, term):
    worth = []
    for seed in range(6):
        y, p = topics(40, seed=seed)
        support = np.array([f"c{k}" for k in range(40)]) if words else np.arange(40)
        data = hide(pd.DataFrame({"y": support[y]}), keep=400)
        q = dl.Distributions.from_probabilities(p, support)
        worth.append(dl.infer(formula, data, q, family=family).effective_n[term] / 400)
    # A calibrated Q is worth 1 / (0.51 + 0.49 × 0.2) = 1.64.
    assert np.median(worth) > 1.4


def test_an_annotated_covariate_is_matched_too():
    y, p = topics(12, 4000)
    names = np.array([*"abcdefghijkl"])
    data = pd.DataFrame({"y": names[y], "o": np.random.default_rng(1).normal(size=4000)})
    matched, unmatched = (
        dl.infer("o ~ y", hide(data, keep=150), dl.Distributions.from_probabilities(p, support))
        for support in (names, np.char.add("other ", names))
    )
    assert (matched.bse**2).sum() < (unmatched.bse**2).sum()


def test_principal_components_match_scikit_learn():
    _, q = world(300)
    scores = q.features("fpca")
    expected = PCA(scores.shape[1]).fit_transform(np.cumsum(q.probabilities, axis=1))
    np.testing.assert_allclose(np.abs(scores), np.abs(expected), atol=1e-9)
    assert np.corrcoef(scores[:, 0], q.mean())[0, 1] > 0.95


def test_principal_components_of_draws_have_no_units_and_keep_failed_rows():
    draws = np.random.default_rng(0).standard_cauchy(size=(100, 9))
    draws[3] = np.nan
    scores = dl.Distributions.from_samples(draws).features("fpca")
    assert np.isnan(scores).any(axis=1).nonzero()[0].tolist() == [3]
    np.testing.assert_allclose(dl.Distributions.from_samples(5 * draws).features("fpca"), scores)


def test_principal_components_see_what_the_mean_cannot():
    rng = np.random.default_rng(0)
    sd = rng.uniform(0.5, 2, 2000)
    q = dl.Distributions.from_scipy(stats.norm(0.3 * rng.normal(size=2000), sd))
    data = hide(pd.DataFrame({"y": sd + 0.2 * rng.normal(size=2000)}))
    assert dl.infer("y ~ 1", data, q, features="fpca").effective_n.iloc[0] > 400
    assert dl.infer("y ~ 1", data, q, features="mean").effective_n.iloc[0] < 210


def test_the_order_of_qs_classes_does_not_matter():
    y, p = topics(5)
    data = hide(pd.DataFrame({"y": np.array([*"abcde"])[y]}))
    forward, backward = (
        dl.infer("I(y == 'b') ~ 1", data, dl.Distributions.from_probabilities(values, support))
        for values, support in ((p, [*"abcde"]), (p[:, ::-1], [*"edcba"]))
    )
    assert_same(forward, backward)


def test_numbered_classes_are_learned_as_words_are():
    rng = np.random.default_rng(0)
    trait = rng.normal(size=(900, 3))
    p = softmax(2 * trait + rng.normal(size=trait.shape), axis=1)

    def intervals(classes):
        order = np.argsort(classes)
        q = dl.Distributions.from_probabilities(p[:, order], classes[order])
        table = pd.DataFrame({"kind": classes[trait.argmax(axis=1)]})
        result = dl.infer("kind ~ 1", hide(table, "kind"), q, family="shares")
        return result.conf_int().loc[classes.astype(str)]

    np.testing.assert_allclose(intervals(np.array([21, 7, 12])), intervals(np.array([*"abc"])))
