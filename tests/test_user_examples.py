"""The three users' examples run, and find the truths that they made up."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    return lambda name: runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def test_a_survey_goes_from_its_export_to_a_table_on_the_embedded_model(run):
    made = run("code_a_survey.py")
    rows = list(openpyxl.load_workbook("topics.xlsx").active.iter_rows(3, 6, values_only=True))
    assert [row[0] for row in rows] == ["price", "delays", "dirt", "staff"]
    estimates = np.array([[row[1], row[4]] for row in rows]).T
    assert np.abs(estimates - [*made["SHARES"].values()]).max() < 3 * made["shares"].bse.max()
    assert Path("topics.png").stat().st_size > 5000


def test_fixed_effects_find_the_reform_that_the_llm_overstates(run):
    result = run("difference_in_differences.py")["models"]["Fixed effects"]
    assert abs(result.params["reform"] - 0.10) < 3 * result.bse["reform"]
    assert result.llm_only.loc["reform", "q"] > result.conf_int().loc["reform", 1]
    assert re.search(r"^reform & .* & .* & ", Path("models.tex").read_text("utf-8"), re.MULTILINE)


def test_leaderboards_put_the_judges_favourite_where_people_do(run):
    made = run("rank_systems.py")
    assert made["means"].llm_only["q"].idxmax().endswith("wordy")
    for result in (made["means"], *made["boards"].values()):
        ranks = result.ranks().sort_index()
        true = np.arange(1, 6)
        assert ((ranks["best_rank"] <= true) & (true <= ranks["worst_rank"])).all()
        assert ranks["best_rank"].iloc[-1] >= 3
