"""Imports run one way, as docs/architecture.md draws them."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import dippi_llm

PACKAGE = Path(dippi_llm.__file__).parent
BASICS = {"arrays", "cells", "errors", "files"}
PUBLIC = set(dippi_llm.__all__) | {"__version__"}
ALLOWED = {
    "cells": set(),
    "tables": set(),
    "distributions": set(),
    "elicit": {"distributions", "tables"},
    "families": set(),
    "study": {"distributions", "families"},
    "inference": {"distributions", "families", "study"},
    "labeling": {"distributions", "families", "inference", "study", "tables"},
    "report": PUBLIC | {"inference", "study"},
}
# A Result or a Q draws itself by loading report/ when it is asked to.
UPWARD = {"dippi_llm.inference.result": "report", "dippi_llm.distributions.distributions": "report"}


def module_name(file):
    return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


TREES = {module_name(file): ast.parse(file.read_bytes()) for file in PACKAGE.rglob("*.py")}


def names_imported(module):
    """The dotted names of ours that a file imports: at its top, in functions or for types."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in names:
            if name.startswith("dippi_llm.") and name.split(".")[1] != UPWARD.get(module):
                yield name


def files_imported(module):
    return {name if name in TREES else name.rpartition(".")[0] for name in names_imported(module)}


@pytest.mark.parametrize("part", ALLOWED)
def test_imports_run_one_way(part):
    modules = [name for name in TREES if name.split(".")[1:2] == [part]]
    assert modules
    for module in modules:
        parts = {name.split(".")[1] for name in names_imported(module)}
        assert parts <= BASICS | ALLOWED[part] | {part}, module


def test_nothing_stands_on_the_commands():
    library = [name for name in TREES if name.split(".")[1:2] not in (["cli"], ["__main__"])]
    assert [m for m in library if any(".cli." in name for name in names_imported(m))] == []


def test_the_commands_import_only_the_front_of_a_package():
    fronts = {module_name(file) for file in [*PACKAGE.rglob("__init__.py"), *PACKAGE.glob("*.py")]}
    commands = {name for name in TREES if name.startswith("dippi_llm.cli.")}
    assert commands
    for module in commands:
        assert files_imported(module) - commands - fronts == set(), module


def test_no_file_imports_in_a_circle():
    graph = {module: files_imported(module) for module in TREES}
    # The package's own names load on first use, so importing it imports nothing.
    graph["dippi_llm"] = set()
    assert set(TopologicalSorter(graph).static_order()) == set(TREES)


def test_every_public_name_loads_and_no_other_is_offered():
    assert all(getattr(dippi_llm, name).__doc__ for name in dippi_llm.__all__)
    assert set(dir(dippi_llm)) == PUBLIC
