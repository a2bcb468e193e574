"""Texts that coders skip leave the population, with all of their kind."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import dippi_llm as dl
from tests.support.worlds import assert_same, covers, stars_q, world

pytestmark = pytest.mark.filterwarnings("ignore:Coders skipped")


def with_skips(seed, size=1200):
    """The skipped kind is common in one group, and the LLM gives it a low answer."""
    rng = np.random.default_rng(seed)
    x, trait = rng.normal(size=(2, size))
    group = np.where(rng.random(size) < 0.25, "b", "a")
    y = 3 + 0.4 * x + 0.8 * (group == "b") + 0.7 * trait + 0.4 * rng.normal(size=size)
    is_foreign = rng.random(size) < expit(-2.5 + 2 * (group == "b") + 0.7 * x)
    q = stars_q(np.where(is_foreign, 1.5, 3 + 0.7 * trait + 0.3 * x), sharpness=1)
    data = pd.DataFrame({"x": x, "group": group, "y": y, "p": np.where(group == "b", 0.25, 0.1)})
    return data, q, is_foreign, rng.random(size) < data.p


def answered(data, is_foreign, drawn):
    reason = pd.Series("another language", data.index).where(drawn & is_foreign)
    return data.assign(y=data.y.where(drawn & ~is_foreign), dippi_skipped=reason)


@pytest.mark.parametrize("target", ["corpus", "population"])
def test_errors_and_coverage_with_skips(target):
    if target == "population":
        whole, _, is_foreign, _ = with_skips(10**6, 400_000)
        fixed = whole[~is_foreign]
    errors, errors_said, covered = [], [], []
    for seed in range(100):
        data, q, is_foreign, drawn = with_skips(seed)
        kept = data[~is_foreign] if target == "corpus" else fixed
        truth = [*kept.groupby("group").y.mean(), kept.y.mean()]
        study = (answered(data, is_foreign, drawn), q)
        keywords = {"label_probability": "p", "target": target}
        by_group = dl.infer("y ~ 1", *study, by="group", **keywords)
        average = dl.infer("y ~ x + group", *study, **keywords).predict()
        parts = [by_group, average, by_group.classical, average.classical]
        truths = [truth[:2], truth[2:]] * 2
        errors.append(
            np.concatenate([one.params - t for one, t in zip(parts, truths, strict=True)])
        )
        errors_said.append(np.concatenate([one.bse for one in parts]))
        covered.append(np.concatenate([covers(*pair) for pair in zip(parts, truths, strict=True)]))
    spread = np.std(errors, axis=0)
    assert np.abs(np.mean(errors, axis=0) / spread).max() < 0.35
    np.testing.assert_allclose(np.mean(errors_said, axis=0), spread, rtol=0.2)
    assert np.mean(covered) > 0.93


@pytest.mark.parametrize("formula", ["y ~ x + group", "y ~ x | group"])
def test_with_every_row_answered_the_skipped_ones_are_simply_gone(formula):
    data, q, is_foreign, _ = with_skips(0, 300)
    table = answered(data, is_foreign, np.ones(300, dtype=bool))
    with pytest.warns(dl.DippiWarning, match="no unlabeled rows"):
        result = dl.infer(formula, table, q)
    rest = smf.ols("y ~ x + group", data[~is_foreign]).fit(cov_type="HC1")
    assert result.params["x"] == pytest.approx(rest.params["x"])
    assert result.bse["x"] == pytest.approx(rest.bse["x"], rel=2e-3)
    assert (result.n_labeled, result.n_unlabeled) == (np.sum(~is_foreign), 0)
    if "|" not in formula:
        assert result.predict().params.iloc[0] == pytest.approx(data.y[~is_foreign].mean())


def test_a_labelings_table_gives_its_result_and_can_be_carried_on(tmp_path):
    data, q, is_foreign, _ = with_skips(1)
    labeling = dl.Labeling("y ~ x", data[["x", "group"]], q, by="group")
    for _ in range(2):
        rows = labeling.draw(70)
        labeling.skip(rows[is_foreign[rows]], "another language")
        labeling.record(data.y[rows[~is_foreign[rows]]])
    result, table = labeling.result(), labeling.to_frame()
    skips = table.dippi_skipped.count()
    assert result.n_labeled + result.n_unlabeled == len(data) - skips
    assert sum(result.left_out.values()) == skips > 0
    assert result.tidy(for_display=True).groupby("subgroup").rows.first().sum() == len(data) - skips

    table.to_csv(path := tmp_path / "labeled.csv", index=False)
    assert_same(dl.infer("y ~ x", table, q, by="group"), result)
    assert_same(dl.infer("y ~ x", dl.read_table(path), q, by="group"), result)
    assert_same(dl.Labeling("y ~ x", table, q, by="group").result(), result)
    later = dl.select_for_labeling(q, 900, data=table, labeled=table.y.notna())
    assert not (later.selected & table.dippi_skipped.notna()).any()


def test_the_llms_own_estimate_leaves_out_the_skipped_kind():
    data, q, is_foreign, drawn = with_skips(2, 20_000)
    result = dl.infer("y ~ 1", answered(data, is_foreign, drawn), q, label_probability="p")
    assert result.llm_only["q"].iloc[0] == pytest.approx(q.mean()[~is_foreign].mean(), abs=0.03)


def test_a_method_that_cannot_allow_for_skips_refuses_them():
    data, q = world(400)
    table = answered(data, data.x > 1.5, data.index < 150)
    with pytest.raises(dl.InputError, match="coders skip"):
        dl.infer("y ~ 1", table, q, method="ppi++")


def test_with_fixed_effects_and_subgroups_a_covariates_origin_changes_nothing():
    data, q, is_foreign, drawn = with_skips(0)
    table = answered(data.assign(wave=data.index % 5), is_foreign, drawn)
    here, moved = (
        dl.infer("y ~ x | wave", one, q, by="group", label_probability="p")
        for one in (table, table.assign(x=table.x + 3))
    )
    assert_same(here, moved)
