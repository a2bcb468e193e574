"""The effective number of labels, the labeled-only interval beside it, and marks on rows."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.special import expit

import dippi_llm as dl

SIZE = 3000
_rng = np.random.default_rng(0)
TRAIT, ROW = _rng.normal(size=SIZE), np.arange(SIZE)
CHANCE = expit(4 * TRAIT + _rng.normal(size=SIZE) - 3)
Q = dl.Distributions.from_probabilities(np.column_stack([1 - CHANCE, CHANCE]), [0, 1])
DATA = pd.DataFrame(
    {
        "y": 1.0 * (TRAIT > 0.7),
        "hint": TRAIT + _rng.normal(size=SIZE) / 3,
        "group": np.where(ROW % 40 == 0, "small", np.where(ROW % 4 == 1, "middle", "large")),
    }
)


def keeping(rows):
    return DATA.assign(y=DATA["y"].where(rows))


def width(result):
    return result.conf_int()[1] - result.conf_int()[0]


def uniform_width(labels, term="Intercept", rows=ROW, **options):
    """The median width from so many labels alone."""
    rng, widths = np.random.default_rng(1), []
    for _ in range(15):
        data = keeping(np.isin(ROW, rng.choice(rows, round(labels), replace=False))).iloc[rows]
        widths.append(width(dl.infer("y ~ 1", data, None, method="classical", **options))[term])
    return np.median(widths)


def in_rounds(seed, rounds=(40, 30, 30), **options):
    labeling = dl.Labeling("y ~ 1", DATA.drop(columns="y"), Q, seed=seed, **options)
    for size in rounds:
        labeling.record(DATA["y"][labeling.draw(size)])
    return labeling


@pytest.mark.parametrize("target", ["population", "corpus"])
def test_so_many_uniform_labels_give_as_short_an_interval_as_rounds(target):
    results = [in_rounds(seed, target=target).result() for seed in range(5)]
    labels = np.median([result.effective_n.iloc[0] for result in results])
    ours = np.median([width(result).iloc[0] for result in results])
    assert labels > 200
    assert uniform_width(labels, target=target) == pytest.approx(ours, rel=0.07)


def test_a_subgroup_counts_its_own_labels():
    result = dl.infer("y ~ 1", keeping(ROW < 320), Q, by="group", target="corpus")
    term, rows = "Intercept | group=middle", np.flatnonzero(DATA["group"] == "middle")
    assert result.classical.effective_n[term] == pytest.approx(80)
    alone = uniform_width(result.effective_n[term], rows=rows, target="corpus")
    assert alone == pytest.approx(width(result)[term], rel=0.1)


def test_labeled_only_is_the_same_without_the_llm():
    labeling = in_rounds(0, rounds=[120], target="corpus")
    result = labeling.result()
    assert result._fitted.study.design.balanced_groups is not None
    alone = dl.infer("y ~ 1", labeling.to_frame(), None, method="classical", target="corpus")
    pd.testing.assert_frame_equal(result.classical.tidy(), alone.tidy())


@pytest.mark.parametrize("options", [{}, {"auxiliary": "hint"}, {"by": "group"}])
def test_the_tiles_add_up_to_the_effective_number(options):
    result = dl.infer("y ~ 1", keeping(ROW < 320), Q, **options)
    *parts, total = (
        int(tile.replace(",", "")) for tile in re.findall(r"<div><b>(.*?)</b>", result.to_html())
    )
    assert sum(parts) == total == round(result.effective_n.mean())
    if "auxiliary" in options:
        assert result.credit.sum(axis=1).tolist() == pytest.approx(result.effective_n.tolist())


def test_a_subgroup_with_few_labels_is_marked_in_every_table(tmp_path):
    result = dl.infer("y ~ 1", keeping(ROW < 320), Q, by="group")
    assert not result.warnings
    for one, count in ((result, 1), (result.transform("exp"), 1), (result.differences(), 2)):
        is_small = one.params.index.str.contains("small")
        assert one.marks.tolist() == ["only 8 labels" * small for small in is_small.tolist()]
        assert one.effective_n.isna().tolist() == is_small.tolist()
        latex = dl.results_table(one, tmp_path / "t.xlsx", format="latex")
        cells = str([*openpyxl.load_workbook(tmp_path / "t.xlsx").active.values])
        for shown in (one.summary(), one._repr_html_(), dl.results_table(one), latex, cells):
            assert shown.count("only 8 labels") == count
    assert "small (only 8 labels)" in result.to_html()


def test_a_long_tail_is_not_taken_for_a_slip_but_a_code_is():
    amounts, family = np.exp(1.5 * TRAIT), dl.Quantile(0.5)
    for part in amounts.reshape(10, -1):
        assert not dl.infer(
            "y ~ 1", pd.DataFrame({"y": part}), None, method="classical", family=family
        ).warnings
    ages = pd.DataFrame({"y": np.where(ROW == 4, 999, 20 + ROW % 60)})
    with pytest.warns(dl.DippiWarning, match="'999' in 1 row"):
        dl.infer("y ~ 1", ages, None, method="classical", family=family)


@pytest.mark.parametrize("target", ["population", "corpus"])
def test_compare_gives_the_figure_of_infer(target):
    drawn = in_rounds(0, rounds=(100, 100)).to_frame()
    for data, by, term in [
        (drawn, None, "Intercept"),
        (keeping(ROW < 500), "group", "Intercept | group=middle"),
    ]:
        expected = dl.infer("y ~ 1", data, Q, by=by, target=target).effective_n[term]
        found = dl.compare("y ~ 1", data, Q, by=by, target=target, term=term).effective_n.iloc[0]
        assert found == pytest.approx(expected, rel=0.12)
