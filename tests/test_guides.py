"""The guides' code runs. Their data are not ours to keep, so made-up tables stand in."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from scipy.special import expit

import dippi_llm as dl
from dippi_llm.cli import main

DOCS = Path(__file__).parents[1] / "docs"
ROWS = 2500


def anes(rng):
    lean = rng.normal(0, 2, ROWS)
    return {
        "vote": np.where(lean > rng.logistic(size=ROWS), "Trump", "Biden"),
        "p_biden": expit(-lean),
        "p_trump": expit(lean),
        "race": rng.choice(["White", "Black", "Hispanic", "Other"], ROWS),
        "weight": rng.uniform(0.5, 2, ROWS),
        "stratum": rng.integers(20, size=ROWS),
        "psu": rng.integers(2, size=ROWS),
    }


def politeness(rng):
    tone = rng.normal(size=ROWS)
    return {
        "polite": 1 * (tone > rng.normal(size=ROWS)),
        "hedge": rng.integers(2, size=ROWS),
        "we": rng.integers(2, size=ROWS),
        "gpt": 1 * (tone > 0),
        "confidence": expit(abs(tone)),
    }


def arena(rng):
    a = rng.integers(4, size=ROWS)
    b = (a + rng.integers(1, 4, ROWS)) % 4
    lead = (a - b) / 2 + rng.normal(size=ROWS)
    names, verdicts = np.array(["ash", "birch", "cedar", "elm"]), np.array(["b", "tie", "a"])
    judged = {
        judge: verdicts[np.digitize(lead + rng.normal(size=ROWS), [-0.5, 0.5])]
        for judge in ("winner", "gpt4", "claude3", "gpt35")
    }
    return {"model_a": names[a], "model_b": names[b], **judged}


def as_markdown(guide):
    text = guide.read_text(encoding="utf-8")
    if guide.suffix == ".md":
        return text
    forms = {"markdown": "{}", "code": "```python\n{}\n```"}
    cells = json.loads(text)["cells"]
    return "\n".join(forms[cell["cell_type"]].format("".join(cell["source"])) for cell in cells)


def code_in(text, language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", text, flags=re.DOTALL | re.MULTILINE))


def dippi(line):
    outcome = CliRunner().invoke(main, shlex.split(line)[1:], catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")
@pytest.mark.parametrize(
    ("guide", "table", "result"),
    [
        ("for-survey-analysts.md", anes, "shares"),
        ("for-social-scientists.md", politeness, "effects"),
        ("for-evaluators.ipynb", arena, "strengths"),
    ],
)
def test_a_guides_code_and_its_study_file_agree(guide, table, result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(table(np.random.default_rng(0))).to_csv(f"{table.__name__}.csv", index=False)
    text, names = as_markdown(DOCS / guide), {}
    pyplot.switch_backend("agg")
    exec(code_in(text, "python"), names)
    pyplot.close("all")

    dippi(re.search("`(dippi init .*?)`", text)[1])
    Path("study.toml").write_text(code_in(text, "toml"), encoding="utf-8")
    for line in code_in(text, "sh").splitlines():
        dippi(line)
    pd.testing.assert_frame_equal(dl.run("study.zip").tidy(), names[result].tidy())
