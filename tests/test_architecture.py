"""Imports run one way, as docs/architecture.md draws them."""

import ast
from pathlib import Path

import pytest

import dippi_llm

PACKAGE = Path(dippi_llm.__file__).parent
BASICS = {"cells", "errors", "extras", "files", "naming", "spelling", "text"}
PUBLIC = set(dippi_llm.__all__) | {"__version__"}
ALLOWED = {
    "distributions": set(),
    "elicit": {"distributions", "tables"},
    "inference": {"distributions"},
    "tables": set(),
    "report": PUBLIC,
    "cli": PUBLIC
    | {"tables", "demo", "analysis", "asking", "labeling", "distributions", "inference"},
}


def parts_imported(file):
    """The package's subpackages, modules and public names that a file imports."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("dippi_llm."))


@pytest.mark.parametrize("part", ALLOWED)
def test_imports_run_one_way(part):
    files = list((PACKAGE / part).rglob("*.py"))
    assert files
    for file in files:
        upward = {"report"} if file == PACKAGE / "inference" / "result.py" else set()
        assert set(parts_imported(file)) <= BASICS | ALLOWED[part] | {part} | upward, file


def test_every_public_name_loads_and_no_other_is_offered():
    assert all(getattr(dippi_llm, name).__doc__ for name in dippi_llm.__all__)
    assert set(dir(dippi_llm)) == PUBLIC
