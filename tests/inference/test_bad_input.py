"""Each kind of bad input is refused, or pointed out, by its cause."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import dippi_llm as dl
from tests.support.worlds import assert_same, hide, noise_q, stars_q, widths, world

DATA, Q = world(600)
PARTLY = hide(DATA, keep=100)
ROW = np.arange(len(DATA))


def changed(**columns):
    return PARTLY.assign(**columns)


def labels(values):
    return hide(DATA.assign(y=values), keep=100)


@pytest.mark.parametrize(
    ("formula", "data", "options", "cause"),
    [
        ("y ~ x + group", hide(DATA, keep=7), {}, "Too few labels"),
        ("y ~ 1", hide(DATA, keep=1), {}, "Too few labels"),
        ("y ~ 1", hide(DATA, keep=0), {}, "No row has a label"),
        ("y ~ 1", labels(0.0), {}, "constant"),
        ("y ~ x", labels(1), {"family": "logistic"}, "constant"),
        ("y ~ x", labels(DATA["x"] > 0), {"family": "logistic"}, "separation"),
        (
            "y ~ group",
            labels(DATA["yes"] * (DATA["group"] != "b")),
            {"family": "logistic"},
            "separation",
        ),
        (
            "y ~ group",
            labels(DATA["count"] * (DATA["group"] != "b")),
            {"family": "poisson"},
            "separation",
        ),
        ("y ~ x", labels(np.digitize(DATA["x"], [0, 1])), {"family": "multinomial"}, "separation"),
        ("y ~ x", labels(2 * DATA["x"] + 1), {}, "exactly"),
        ("y ~ x + z", changed(z=3 * DATA["x"] + 1), {}, "'z' is collinear with 'Intercept', 'x'"),
        ("y ~ z", changed(z=(ROW > 300) * 1.0), {}, "Among the labeled rows, the term 'z'"),
        ("y ~ z", changed(z=(ROW % 100 == 0) * 1.0), {}, "Only one labeled row informs 'z'"),
        (
            "y ~ z",
            changed(z=np.where(ROW > 590, "rare", "usual")),
            {},
            "'rare' of 'z' has no labeled",
        ),
        ("y ~ C(z)", changed(z=(ROW > 590) * 7), {}, "7 of 'z' has no labeled"),
        ("y ~ 1", changed(z=ROW > 590), {"by": "z"}, "True of 'z' has no labeled"),
        (
            "y ~ x",
            changed(x=DATA["x"].mask(ROW == 300)),
            {},
            r"'x' is missing in 1 row \(index 300",
        ),
        ("y ~ group", changed(group=DATA["group"].mask(ROW == 3)), {}, "'group' is missing"),
        ("y ~ x", DATA.assign(x=DATA["x"].mask(ROW == 3)), {}, "annotated='x'"),
        ("y ~ x", changed(x=DATA["x"].mask(ROW == 9, np.inf)), {}, "'x' is infinite"),
        ("y ~ log(x)", PARTLY, {}, r"'log\(x\)' is infinite or undefined"),
        ("y ~ x", labels(DATA["y"].mask(ROW == 9, np.inf)), {}, "'y' is infinite"),
        ("y ~ x", labels(DATA["kind"]), {}, "typed as text.*shares"),
        ("y ~ x", labels(DATA["stars"]), {"family": "logistic"}, "labels of 0 and 1"),
        ("y ~ x", PARTLY, {"family": "multinomial"}, "too many to be classes"),
        ("y ~ x", labels(DATA["y"] - 3), {"family": "poisson"}, "needs counts"),
        ("y ~ x", labels(DATA["kind"]), {"family": "shares"}, "by="),
        (
            "y ~ x",
            labels(DATA["kind"]),
            {"family": "multinomial", "reference": "lft"},
            "mean 'left'",
        ),
        ("y ~ 1", PARTLY, {"family": dl.Quantile(0.99)}, "too few for the 0.99 quantile"),
        ("y ~ grop", PARTLY, {}, "Did you mean 'group'"),
        ("y ~ np.log(incom)", PARTLY, {}, "Did you mean 'income'"),
        ("y ~ x +* 2", PARTLY, {}, "Cannot read the formula"),
        ("y ~ nonsense(x)", PARTLY, {}, "Cannot compute"),
        ("y + yes ~ x", PARTLY, {}, "one outcome"),
        ("y", PARTLY, {}, "'~'"),
        ("y ~ y", PARTLY, {}, "both sides"),
        ("y ~ x", PARTLY[:-1], {}, "length of q"),
        ("y ~ x", PARTLY.to_numpy(), {}, "DataFrame"),
        ("y ~ x", PARTLY, {"alpha": 0.95}, "error rate"),
        ("y ~ x", PARTLY, {"family": "logit"}, "Did you mean 'logistic'"),
        ("y ~ x", PARTLY, {"method": "dipi"}, "Did you mean 'dippi'"),
        ("y ~ x", PARTLY, {"learner": LinearRegression}, "with its brackets"),
        ("y ~ x", PARTLY, {"folds": [0, 1, 2]}, "each of the 100 labeled rows"),
        ("y ~ x", PARTLY, {"folds": 5, "method": "dippi-3fold"}, "exactly three"),
        ("y ~ x", PARTLY, {"method": "ppi", "features": "summary"}, "point prediction"),
        ("y ~ x", PARTLY, {"features": lambda q: q.mean() * np.inf}, "infinite or missing"),
        ("y ~ x", PARTLY, {"weights": "x"}, "zero, negative"),
        ("y ~ x", PARTLY, {"weights": np.ones(600)}, "name of a column"),
        ("y ~ x", changed(p=50), {"label_probability": "p"}, r"outside \(0, 1\]"),
        ("y ~ x", changed(p=(ROW < 100) * 0.5), {"label_probability": "p"}, "needs a chance"),
        ("y ~ x", PARTLY, {"label_strata": ROW % 2}, "name of a column"),
        ("y ~ x", changed(s=ROW == 0), {"strata": "s"}, "single row"),
        ("y ~ x", changed(c=ROW % 2), {"clusters": "c"}, "only 2 of the clusters"),
        (
            "y ~ x",
            changed(c=ROW // 4),
            {"clusters": "c", "folds": ROW[:100] % 3},
            "splits a cluster",
        ),
        ("y ~ x", DATA, {"target": "corpus"}, "Every row is labeled"),
    ],
)
def test_refusals(formula, data, options, cause):
    with pytest.raises(dl.DippiError, match=cause) as caught:
        dl.infer(formula, data, Q, **options)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize("method", ["dippi-3fold", "reppi", "ppi++", "ppi"])
@pytest.mark.parametrize("argument", ["weights", "strata", "clusters", "label_probability"])
def test_a_method_refuses_a_design_that_it_cannot_honour(method, argument):
    with pytest.raises(ValueError, match=f"cannot honour {argument}="):
        dl.infer("y ~ x", changed(z=(1 + ROW % 20) / 40), Q, method=method, **{argument: "z"})


def test_q_must_be_distributions_on_the_same_index():
    indexed = dl.Distributions.from_points(DATA["income"])
    with pytest.raises(ValueError, match="index of q"):
        dl.infer("y ~ x", PARTLY.sort_values("x"), indexed)
    with pytest.raises(ValueError, match="from_points"):
        dl.infer("y ~ x", PARTLY, Q.mean())


@pytest.mark.parametrize("method", ["dippi", "dippi-3fold", "reppi", "ppi++", "ppi"])
@pytest.mark.parametrize(
    ("data", "q", "reason"),
    [
        (DATA, Q, "no unlabeled rows"),
        (PARTLY, stars_q(np.full(600, 2.2)), "constant"),
        (PARTLY, dl.Distributions.from_points(np.full(600, np.nan)), "failed"),
    ],
)
def test_the_labeled_only_result_comes_with_its_reason(method, data, q, reason):
    with pytest.warns(dl.DippiWarning) as caught:
        result = dl.infer("y ~ x", data, q, method=method)
    assert any(reason in str(warning.message) for warning in caught)
    assert caught[0].filename == __file__
    assert result.method == "classical"
    assert "Warning" in result.summary()
    assert_same(result, dl.infer("y ~ x", data.dropna(), None, method="classical"))


@pytest.mark.parametrize(
    ("formula", "data", "q", "options", "sign"),
    [
        ("y ~ x", hide(DATA, keep=DATA["x"] > 0.5), noise_q(600), {}, "differ clearly in 'x'"),
        ("y ~ 1", hide(DATA, keep=Q.mean() > 4), Q, {}, "differ clearly in the LLM's answers"),
        ("y ~ 1", PARTLY, stars_q(np.where(ROW < 100, DATA["y"], 3)), {}, "differ clearly"),
        ("y ~ 1", labels(DATA["stars"].mask(ROW == 4, -99)), Q, {}, r"'-99' in 1 row \(index 4"),
        ("y ~ 1", labels(DATA["stars"].mask(ROW == 4, 55)), Q, {}, "far off the scale"),
        ("y ~ 1", labels(DATA["stars"].mask(ROW == 4, 9)), Q, {}, "far off the scale"),
        ("y ~ 1", labels(DATA["yes"].mask(ROW < 9, 99)), Q, {}, "far off the scale"),
        (
            "y ~ 1",
            labels(DATA["stars"].clip(2)),
            Q,
            {"family": "multinomial"},
            "'1' has no labeled",
        ),
        ("y ~ 1", hide(DATA, keep=12), Q, {}, "only 12 labels"),
        ("y ~ 1", labels(np.exp(1.5 * DATA["y"])), Q, {}, "long tail"),
    ],
)
def test_warnings(formula, data, q, options, sign):
    with pytest.warns(dl.DippiWarning) as caught:
        result = dl.infer(formula, data, q, **options)
    assert pd.Series(result.warnings).str.contains(sign).any()
    assert [str(warning.message) for warning in caught] == list(result.warnings)


def test_constant_labels_in_one_subgroup_do_not_give_a_zero_width():
    data = labels(DATA["yes"] * (DATA["group"] != "b"))
    result = dl.infer("y ~ 1", data, Q, by="group")
    assert not result.warnings
    assert result.marks.tolist() == ["", "a bound: labels all alike", ""]
    # The rule of three, for about 33 labels.
    assert result.classical.conf_int().loc["Intercept | group=b", 1] > 0.09
    assert widths(result).min() > 0.09
