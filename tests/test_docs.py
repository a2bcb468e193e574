"""The docs' code and the examples run, their commands suit every shell, and their links hold."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dippi_llm as dl
from dippi_llm.cli import main

ROOT = Path(__file__).parents[1]
DATA = ROOT / "docs" / "data"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TESTED_ELSEWHERE = ("tutorial", "for-survey-analysts", "for-social-scientists")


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
    shutil.copytree(DATA, folder, dirs_exist_ok=True)
    (folder / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    return python("page.py", folder=folder)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.stem not in TESTED_ELSEWHERE],
    ids=lambda page: page.name,
)
def test_python_blocks_run(page, server, tmp_path):
    run_page(page, tmp_path)


def test_the_commands_study_with_one_sheet(server, tmp_path):
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    code = "".join(blocks(ROOT / "docs" / "commands.md", "sh")).replace(" local", " m")
    select, *rest = (shlex.split(line)[1:] for line in code.splitlines())
    python("-m", "dippi_llm", *select, folder=tmp_path)
    sheet = pd.read_excel(tmp_path / "sheet.xlsx", engine="openpyxl")
    sheet["rating"] = sheet["truth"].where(sheet["to_label"] == "yes")
    sheet.to_excel(tmp_path / "sheet.xlsx", index=False)
    compared, analyzed = (python("-m", "dippi_llm", *command, folder=tmp_path) for command in rest)
    assert "sentiment" in compared
    assert "150 labeled and 450 unlabeled" in analyzed
    assert "rating ~ age" in (tmp_path / "report.html").read_text(encoding="utf-8")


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
    named = re.findall(r"^::: dippi_llm\.(\w+)", reference, re.MULTILINE)
    assert sorted(named) == sorted(dl.__all__)


# Each shell, and a `dippi` in its language that prints its arguments, one on each line.
POSIX_STUB = """dippi() { printf '%s\\n' "$@" END; }"""
SHELLS = {
    "bash": (["bash"], POSIX_STUB),
    "zsh": (["zsh", "--no-rcs"], POSIX_STUB),
    # PowerShell parses a function's arguments in other ways than a program's, so it starts one.
    "pwsh": (["pwsh", "-NoProfile", "-File"], "Set-Alias dippi $PSScriptRoot/dippi"),
}


def commands():
    """The lines of the blocks marked `sh`, which are meant for every shell."""
    pages = [*PAGES, ROOT / "CONTRIBUTING.md"]
    lines = [line for page in pages for code in blocks(page, "sh") for line in code.splitlines()]
    # Some are shown with their output, after a prompt.
    shown = "".join(code for page in pages for code in blocks(page, "text"))
    lines += re.findall(r"^\$ (.*)", shown, re.MULTILINE)
    return [line for line in lines if line]


def test_commands_avoid_what_breaks_in_shells_that_no_test_runs():
    # Windows PowerShell 5 has no &&, and drops empty arguments and double quotes inside one.
    # At a terminal, zsh knows no comments, and bash and zsh expand a ! in double quotes.
    for line in commands():
        assert not line.endswith("\\"), line
        words = shlex.split(line)
        assert not {"&&", "||", "<", "#"} & set(words), line
        assert not re.search(r"![^= ]", line), line
        assert re.fullmatch(r"[\w-]+", words[0]), line
        assert words[0] not in ("export", "source"), line
        assert all(word and '"' not in word for word in words), line


@pytest.mark.parametrize("shell", SHELLS)
def test_every_shell_hands_over_the_same_arguments(shell, tmp_path):
    start, stub = SHELLS[shell]
    if not shutil.which(shell) or sys.platform == "win32":
        pytest.skip(f"needs {shell}, and a system that runs shell scripts")
    (tmp_path / "dippi").write_text(f'#!/bin/sh\n{POSIX_STUB}\ndippi "$@"\n')
    (tmp_path / "dippi").chmod(0o755)
    # Other programs, such as pip, get the stub too. What is sent to a file is left out.
    lines = ["dippi " + line.split(" > ")[0] for line in commands()]
    (tmp_path / "script.ps1").write_text("\n".join([stub, *lines]), encoding="utf-8")
    done = subprocess.run([*start, "script.ps1"], capture_output=True, text=True, cwd=tmp_path)
    assert done.stderr == ""
    received = [words.splitlines() for words in done.stdout.split("END\n")[:-1]]
    assert received == [shlex.split(line)[1:] for line in lines]


def test_commands_use_flags_that_exist():
    for line in commands():
        program, *words = shlex.split(line)
        if program == "dippi":
            command = main
            while words and words[0] in getattr(command, "commands", {}):
                command = command.commands[words.pop(0)]
            known = {"--help", *(name for option in command.params for name in option.opts)}
            assert {word for word in words if word.startswith("--")} <= known, line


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
