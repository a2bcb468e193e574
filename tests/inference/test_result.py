import dataclasses

import numpy as np
import pytest
import statsmodels.formula.api as smf

import dippi_llm as dl
from tests.support.worlds import assert_same, hide, widths, world

DATA, Q = world()
RESULT = dl.infer("y ~ x + group", hide(DATA), Q)


@pytest.mark.parametrize("method", ["dippi", "classical", "ppi++"])
@pytest.mark.parametrize("alternative", ["two-sided", "larger", "smaller"])
def test_p_values_agree_with_intervals(method, alternative):
    options = {"method": method, "alternative": alternative, "alpha": 0.1}
    result = dl.infer("count ~ x", hide(DATA, "count"), Q, **options)
    limits = result.conf_int().loc["x"]
    assert np.isfinite(limits).tolist() == [alternative != "smaller", alternative != "larger"]
    for limit in limits[np.isfinite(limits)]:
        assert result.contrast(f"x = {limit:.14f}").pvalues.iloc[0] == pytest.approx(0.1)


def test_alpha_changes_the_interval():
    assert (np.diff(RESULT.conf_int(0.01).to_numpy())[:, 0] > widths(RESULT)).all()
    assert (
        dl.infer("y ~ x + group", hide(DATA), Q, alpha=0.01)
        .conf_int()
        .equals(RESULT.conf_int(0.01))
    )


def test_a_contrast_equals_the_coefficient_after_recoding():
    recoded = hide(DATA).replace({"group": {"a": "z"}})
    expected = dl.infer("y ~ x + group", recoded, Q).classical.contrast("group[T.c]")
    for spec in ["group[T.c] - group[T.b]", {"group[T.c]": 1, "group[T.b]": -1}, [0, 0, -1, 1]]:
        assert_same(RESULT.classical.contrast(spec), expected, rtol=2e-3)


def test_joint_test_is_near_statsmodels_wald():
    ours = dl.infer("y ~ x + group", DATA, None, method="classical")
    theirs = smf.ols("y ~ x + group", DATA).fit(cov_type="HC1").f_test("group[T.b], group[T.c]")
    test = ours.joint_test(["group[T.b]", "group[T.c]"])
    assert (test.statistic, test.pvalue) == pytest.approx((theirs.fvalue, theirs.pvalue), rel=0.01)
    assert test.df == 2
    assert ours.joint_test().df == 3
    assert ours.joint_test().pvalue < 1e-10


def test_subgroups_and_their_differences():
    result = dl.infer("y ~ 1", hide(DATA), Q, by="group")
    labeled = DATA[:200].groupby("group")["y"].mean()
    np.testing.assert_allclose(result.classical.params, labeled)
    assert_same(
        result.differences().contrast(np.eye(3)[:2]),
        dl.infer("y ~ group", hide(DATA), Q).contrast(np.eye(3)[1:]),
        rtol=0.01,
    )
    assert result.differences().params.index[0] == "Intercept | group=b - group=a"
    assert result.differences().joint_test().df == 2


def test_classes_that_are_numbers_can_be_contrasted():
    shares = dl.infer("stars ~ 1", hide(DATA, "stars"), Q, family="shares")
    expected = shares.params["4"] + 2 * shares.params["5"]
    assert shares.contrast("`4` + 2 * `5`").params.iloc[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("xx", "Did you mean 'x'"),
        ({"z": 1}, "no term 'z'"),
        ([1, 2], "each of the 4"),
        ("x * x", "Cannot read"),
        ("x - x", "not zero"),
    ],
)
def test_bad_contrasts(spec, cause):
    with pytest.raises(ValueError, match=cause):
        RESULT.contrast(spec)


def test_tidy_and_summary_hold_the_same_numbers():
    row = RESULT.tidy().set_index("term").loc["x"]
    assert list(row.index) == [
        "estimate",
        "std_error",
        "conf_low",
        "conf_high",
        "p_value",
        "effective_n",
    ]
    assert row["effective_n"] == RESULT.effective_n["x"]
    assert RESULT.classical.effective_n["x"] == pytest.approx(200)
    alone = RESULT.classical.conf_int().loc["x"]
    line = next(line for line in RESULT.summary().splitlines() if line.startswith("x "))
    assert f"[{row['conf_low']:.3f}, {row['conf_high']:.3f}]" in line
    assert f"[{alone[0]:.3f}, {alone[1]:.3f}]" in line
    assert line.endswith(f"{row['effective_n']:.0f}")


def test_control_characters_do_not_reach_the_terminal():
    data = hide(DATA).replace({"group": {"b": "b\x1b[2J\n"}})
    assert "b\\x1b[2J\\n" in dl.infer("y ~ group", data, Q).summary()


def test_a_result_cannot_be_changed():
    before = RESULT.tidy()
    for view in (RESULT.params, RESULT.cov_params(), RESULT.labels):
        view.iloc[0] = 99
    with pytest.raises(dataclasses.FrozenInstanceError):
        RESULT.alpha = 0.5
    assert RESULT.tidy().equals(before)
