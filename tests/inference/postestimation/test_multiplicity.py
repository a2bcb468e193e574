import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import dippi_llm as dl
from tests.support.worlds import hide, widths, world

DATA, Q = world()


def scored(means, items=150, seed=0):
    """Systems on shared items, whose difficulty is most of the spread."""
    rng = np.random.default_rng(seed)
    scores = means + 3 * rng.normal(size=(items, 1)) + rng.normal(size=(items, len(means)))
    return pd.DataFrame(scores).rename_axis("item").reset_index().melt("item", var_name="system")


def by_system(data, **keywords):
    return dl.infer("value ~ 1", data, None, method="classical", by="system", **keywords)


SCORES = scored(np.array([0, 0.05, 0.3, 1, 2]))
PAIRS = by_system(SCORES, clusters="item").differences()


@pytest.mark.parametrize("method", ["holm", "bonferroni", "fdr"])
def test_adjusted_p_values_agree_with_statsmodels(method):
    expected = multipletests(PAIRS.pvalues, method=method.replace("fdr", "fdr_bh"))[1]
    np.testing.assert_allclose(PAIRS.adjust(method).pvalues, expected, rtol=1e-9)
    level = 0.05 if method == "fdr" else 0.005
    np.testing.assert_allclose(PAIRS.adjust(method).conf_int(), PAIRS.conf_int(level))


def test_differences_on_shared_items_are_paired():
    wide = SCORES.pivot(index="item", columns="system", values="value")
    term = "Intercept | system=2 - system=0"
    assert PAIRS.params[term] == pytest.approx((wide[2] - wide[0]).mean())
    assert PAIRS.bse[term] == pytest.approx(stats.sem(wide[2] - wide[0]), rel=0.005)
    assert PAIRS.pvalues[term] == pytest.approx(stats.ttest_rel(wide[2], wide[0]).pvalue, rel=0.1)


@pytest.mark.parametrize("count", [3, 16])
def test_max_t_on_equal_independent_means_is_tukeys_range(count):
    noise = np.random.default_rng(0).normal(size=500)
    data = pd.concat(pd.DataFrame({"value": noise + k / 50, "system": k}) for k in range(count))
    pairs = by_system(data).differences()
    expected = stats.studentized_range.sf(2**0.5 * stats.norm.isf(pairs.pvalues / 2), count, np.inf)
    np.testing.assert_allclose(pairs.adjust().pvalues, expected, rtol=0.04)
    critical = stats.studentized_range.isf(0.05, count, np.inf) / 2**0.5
    assert widths(pairs.adjust()) / widths(pairs) == pytest.approx(critical / 1.96, rel=0.005)


@pytest.mark.parametrize("alternative", ["two-sided", "larger"])
def test_adjusted_p_values_agree_with_simultaneous_intervals(alternative):
    result = dl.infer("y ~ x + group", hide(DATA), Q, alternative=alternative).adjust()
    tested = result.contrast(["x = 0.35", "group[T.b]", "group[T.c]"])
    assert tested.conf_int(tested.pvalues.iloc[0]).iloc[0, 0] == pytest.approx(0.35)
    assert result.contrast(["x", "2 * x"]).conf_int().iloc[0, 0] == pytest.approx(
        result.contrast("x").conf_int().iloc[0, 0]
    )
    assert "hold together" in tested.summary()


def test_rank_sets_follow_from_the_simultaneous_differences():
    result = by_system(SCORES, clusters="item")
    ranks = result.ranks()
    assert ranks.index[0] == "Intercept | system=4"
    assert ranks["rank"].tolist() == [1, 2, 3, 4, 5]
    assert ranks["best_rank"].tolist()[:3] == [1, 2, 3]
    assert ranks["worst_rank"].tolist()[:2] + ranks["worst_rank"].tolist()[-2:] == [1, 2, 5, 5]
    assert (ranks["best_rank"] - 1).sum() == (PAIRS.adjust().pvalues < 0.05).sum()
    mirrored = result.ranks(ascending=True).loc[ranks.index]
    assert (mirrored["best_rank"] == 6 - ranks["worst_rank"]).all()
    assert by_system(SCORES).ranks()["worst_rank"].iloc[1] > 2


def test_shares_and_predictions_are_ranked_within_each_subgroup():
    shares = dl.infer("kind ~ 1", hide(DATA, "kind"), Q, family="shares", by="group")
    assert shares.ranks()["rank"].tolist() == [1, 2, 3] * 3
    assert shares.ranks().index[:3].str.endswith("group=a").all()
    regression = dl.infer("y ~ x + group", hide(DATA), Q)
    assert len(regression.predict("group").ranks()) == 3
    with pytest.raises(dl.InputError, match="estimates of one kind"):
        regression.ranks()
    with pytest.raises(dl.InputError, match="Did you mean 'holm'"):
        regression.adjust("holms")
