"""The docs' code and the examples run, and the docs' links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dippi_llm as dl

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    pattern = rf"(<!-- not run -->\s*)?^```{language}\n(.*?)^```"
    found = re.findall(pattern, page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    return [code for skipped, code in found if not skipped]


def python(*arguments, folder=None):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, cwd=folder
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_page(page, folder):
    (folder / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    return python("page.py", folder=folder)


@pytest.mark.parametrize(
    "page",
    # The tutorial and the guides have tests of their own.
    [page for page in PAGES if blocks(page, "python") and not re.match("tutorial|for-", page.name)],
    ids=lambda page: page.name,
)
def test_python_blocks_run(page, server, tmp_path):
    guess = server.answers
    server.answers = lambda asked: {"A": 0.6, "B": 0.4} if "\nB. " in asked else guess(asked)
    run_page(page, tmp_path)


def test_the_commands_study_with_one_sheet(tmp_path):
    made_up = blocks(ROOT / "docs" / "tutorial.md", "python")[0]
    python("-c", made_up, folder=tmp_path)
    lines = blocks(ROOT / "docs" / "commands.md", "sh")[0].replace("\\\n", " ").splitlines()
    select, *rest = (shlex.split(line)[1:] for line in lines if line.startswith("dippi "))
    python("-m", "dippi_llm", *select, folder=tmp_path)
    book = openpyxl.load_workbook(tmp_path / "sheet.xlsx")
    verdicts = ["terrible", "disappointing", "okay", "good", "wonderful"]
    for row, (to_label, stars, review, *_) in enumerate(book.active.iter_rows(min_row=2)):
        if to_label.value == "yes":
            stars.value = min(5, 1 + verdicts.index(review.value.split()[-1][:-1]) + (row % 4 == 0))
    book.save(tmp_path / "sheet.xlsx")
    compared, analyzed = (python("-m", "dippi_llm", *command, folder=tmp_path) for command in rest)
    assert "sentiment" in compared
    assert "150 labeled and 450 unlabeled" in analyzed
    assert "stars ~ age" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
            assert heading in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [*dir(dl.Distributions), *dir(dl.Result), *dl.Result.__annotations__]
    public = [*dl.__all__, *(name for name in members if not name.startswith("_"))]
    assert [name for name in public if not re.search(rf"`{name}\b", reference)] == []


def test_the_survey_example_on_the_embedded_model():
    output = python(ROOT / "examples" / "survey_estimation.py")
    for area, truth in {"country": 0.4, "town": 0.65}.items():
        estimate, error = re.search(rf"area={area} +(\S+) +(\S+)", output).groups()
        assert abs(float(estimate) - truth) < 3 * float(error)


def test_the_corpus_example_pays_once(server, tmp_path):
    example = ROOT / "examples" / "elicit_corpus.py"
    python(example, "m", folder=tmp_path)
    sent = len(server.requests)
    python(example, "m", folder=tmp_path)
    assert len(server.requests) == sent >= 6
    assert not dl.Distributions.load(tmp_path / "reviews.npz").failed.any()


def test_the_example_that_swaps_prompts_and_models(server):
    output = python(ROOT / "examples" / "swap_prompts_and_models.py", "small", "large")
    assert "words / large" in output
    assert output.count("100 labeled and 900 unlabeled") == 2


@pytest.mark.parametrize("name", ["forest", "wine", "politeness"])
def test_the_papers_applications_on_a_made_up_file(name, server, tmp_path):
    rng = np.random.default_rng(0)
    kind = rng.integers(5, size=600)
    columns = {
        "y": np.array([1, 2, 3, 7, 5])[kind],
        "Elevation": kind + rng.normal(size=600),
        "Slope": rng.normal(size=600),
        "Hillshade_Noon": rng.normal(size=600),
        "Wilderness_Area3": rng.integers(2, size=600),
    }
    if name != "forest":
        words = ["Awful.", "Maybe bad.", "Okay.", "Perhaps good.", "Great."]
        columns = {
            "y": (85 if name == "wine" else 10) + kind + rng.normal(size=600),
            "text": [f"{words[k]} ({row})" for row, k in enumerate(kind)],
            "price": rng.uniform(10, 90, 600),
            "province": rng.choice(["California", "Oregon", "Washington", "Texas"], 600),
        }
    pd.DataFrame(columns).to_csv(tmp_path / "data.csv", index=False)
    options = ["--draws", 2, "--ratios", 0.3, "--unlabeled", 1000]
    options += [] if name == "forest" else ["--model", "m", "--rows", 200]
    output = python(ROOT / "examples" / "paper" / f"{name}.py", tmp_path / "data.csv", *options)
    relative_rmse, width, _, draws = map(float, re.search(r" dippi +(.*)", output)[1].split())
    assert draws == 2
    assert relative_rmse > 0
    assert width > 0
