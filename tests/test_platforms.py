"""Windows and macOS, imitated, and what the package asks of other libraries."""

import ast
import asyncio
import io
import ntpath
import os
import platform
import sys
import tomllib
from contextlib import closing, redirect_stdout
from importlib.metadata import packages_distributions
from pathlib import Path
from types import SimpleNamespace

import click
import numpy as np
import pandas as pd
import pytest
from formulaic.materializers import PandasMaterializer
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import dippi_llm as dl
from dippi_llm.cli import main
from dippi_llm.elicit import local, runtime
from dippi_llm.elicit.cache import store
from dippi_llm.elicit.providers import Address
from dippi_llm.errors import install_advice
from dippi_llm.study import expressions

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
FOR_USERS = [line for name in ("local", "report", "files", "cluster") for line in EXTRAS[name]]


def imported(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        return [node.module]
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("require", "import_local"):
        return [name.value for name in node.args[:1] if isinstance(name, ast.Constant)]
    return []


def test_what_is_imported_is_declared_and_the_reverse():
    trees = [ast.parse(file.read_bytes()) for file in (ROOT / "dippi_llm").rglob("*.py")]
    names = {name for tree in trees for node in ast.walk(tree) for name in imported(node)}
    modules = {name.split(".")[0] for name in names} - {"dippi_llm", *sys.stdlib_module_names}
    providers = packages_distributions()
    used = {canonicalize_name(providers.get(module, [module])[0]) for module in modules}
    declared = {Requirement(line).name for line in PROJECT["dependencies"] + FOR_USERS}
    # Users pass httpx's clients in, and pip runs as a process.
    assert used == declared - {"httpx", "pip"}


def test_text_files_are_opened_with_an_encoding():
    """Windows would take its own code page."""
    for file in (ROOT / "dippi_llm").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Call):
                called, call = ast.unparse(node.func), ast.unparse(node)
                if called == "open" or called.endswith((".read_text", ".write_text", "path.open")):
                    assert "b'" in call or "utf-8" in call or "encoding" in call, (file, call)


@pytest.mark.parametrize(
    ("system", "machine", "release", "lack"),
    [
        ("Darwin", "arm64", "21.6.0", "macOS 13"),
        ("Darwin", "x86_64", "20.6.0", "macOS 13"),
        ("Darwin", "x86_64", "19.6.0", "macOS 13"),
        ("Windows", "ARM64", "11", "Windows on ARM"),
        ("Darwin", "arm64", "22.1.0", None),
        ("Darwin", "arm64", "25.0.0", None),
        ("Windows", "AMD64", "10", None),
        ("Linux", "aarch64", "6.8.0-21-generic", None),
    ],
)
def test_llama_is_left_out_where_it_has_no_wheel(monkeypatch, system, machine, release, lack):
    (llama,) = [Requirement(line) for line in EXTRAS["local"] if line.startswith("xllamacpp")]
    version = f"{system} Kernel Version {release}: Mon Aug 22 20:19:52 PDT 2022"
    there = {"platform_machine": machine, "platform_version": version}
    assert llama.marker.evaluate(there) == (lack is None)
    for name, value in {"system": system, "machine": machine, "release": release}.items():
        monkeypatch.setattr(platform, name, lambda value=value: value)
    monkeypatch.setitem(sys.modules, "xllamacpp", None)
    with pytest.raises(dl.ElicitationError, match=lack or "install") as refusal:
        local.import_llama()
    assert ("hosted model" in str(refusal.value)) == bool(lack)


def test_a_missing_runtime_is_named_and_does_not_block_hosted_models(monkeypatch, server):
    def fail(module):
        raise ImportError(f"DLL load failed while importing {module}: not found.")

    monkeypatch.setattr(runtime, "import_module", fail)
    with pytest.raises(dl.ElicitationError, match=r"Visual C\+\+") as refusal:
        local.import_llama()
    assert "pip install" not in str(refusal.value)
    assert not dl.elicit_distributions(["great"], "star_rating", "toy").failed.any()


@pytest.mark.parametrize(
    ("mark", "command"),
    [("uv-receipt.toml", "uv tool install"), ("pipx_metadata.json", "pipx install"), ("x", "pip ")],
)
def test_an_extra_is_added_as_the_package_was_installed(monkeypatch, tmp_path, mark, command):
    (tmp_path / mark).touch()
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    assert f"run: {command}" in install_advice("files")


@pytest.fixture
def table():
    p = np.random.default_rng(0).uniform(0.1, 0.9, 200)
    labels = np.where(np.random.default_rng(1).random(200) < p, "да", "нет")
    columns = {"ответ": labels, "p_да": p, "p_нет": 1 - p, "price": ["$", "$$"] * 100}
    return pd.DataFrame(columns).assign(ответ=lambda d: d["ответ"].where(d.index < 120))


def piped(work):
    """What `work` prints where standard output is a pipe on Windows."""
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")) as pipe:
        work()
    pipe.flush()
    return pipe.buffer.getvalue()


def test_arguments_arrive_as_typed(table, tmp_path, monkeypatch):
    table.assign(price=["$"] * 40 + ["$$"] * 160).to_csv(tmp_path / "d.csv", index=False)
    windows = SimpleNamespace(**vars(os) | {"name": "nt", "path": ntpath})
    monkeypatch.setattr(click.core, "os", windows)
    monkeypatch.setattr(click.utils, "os", windows)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    words = ["infer", "~/d.csv", "--formula", "ответ ~ 1", "--probabilities", "p_"]
    monkeypatch.setattr(sys, "argv", ["dippi", *words, "--subset", 'price == "$$"'])
    assert b"80 labeled" in piped(lambda: main(prog_name="dippi", standalone_mode=False))


def test_objects_print_to_a_pipe(table, tmp_path, server):
    q = dl.Distributions.from_probabilities(table[["p_да", "p_нет"]].to_numpy(), ["да", "нет"])
    result = dl.infer("ответ ~ 1", table, q)
    for thing in [
        q,
        result,
        result.summary(),
        dl.results_table(result),
        dl.Labeling("ответ ~ 1", table, q),
        dl.Prompt("{text}: да или нет?", ["да", "нет"]),
        dl.Cache(tmp_path / "да"),
        dl.check_model("да"),
    ]:
        assert rb"\u04" in piped(lambda thing=thing: print(thing))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
@pytest.mark.parametrize("row", [{"text": "café"}, {"id": 7, "text": "да"}])
def test_a_table_from_windows_powershell(tmp_path, encoding, row):
    lines = [",".join(f'"{cell}"' for cell in line) for line in (row, row.values())]
    text = "\r\n".join(["#TYPE System.Management.Automation.PSCustomObject", *lines, ""])
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert dl.read_table(tmp_path / "t.csv").to_dict("records") == [row]


def test_help_prints_to_a_pipe():
    for words in [[], *([name] for name in main.commands)]:
        assert b"Usage" in piped(lambda w=words: main([*w, "--help"], standalone_mode=False))


def test_a_prompt_survives_a_pipe(tmp_path):
    (tmp_path / "a.toml").write_text('template = "{text}\\nда, né?"\nlabels = [1, 2]', "utf-8")
    printed = piped(lambda: main(["prompts", str(tmp_path / "a.toml")], standalone_mode=False))
    assert tomllib.loads(printed.decode())["template"] == "{text}\nда, né?"
    # Windows PowerShell reads a program's output in a code page of its own before it saves it.
    assert all(file.read_bytes().isascii() for file in (ROOT / "prompts").glob("*.toml"))


@pytest.mark.parametrize("how", ["bypassed", "misread"])
@pytest.mark.parametrize("method", ["_evaluate", "_get_columns_for_term", "_combine_columns"])
def test_a_change_inside_formulaic_gives_no_wrong_number(monkeypatch, method, how):
    ours, theirs = getattr(expressions.Materializer, method), getattr(PandasMaterializer, method)
    misread = {
        "_evaluate": lambda self, expr, _, spec: ours(self, expr, {}, spec),
        "_get_columns_for_term": lambda self, factors, spec, scale=1: ours(self, factors, spec),
        "_combine_columns": lambda self, cols, *rest, **more: ours(self, cols[::-1], *rest, **more),
    }
    changed = theirs if how == "bypassed" else misread[method]
    monkeypatch.setattr(expressions.Materializer, method, changed)
    expressions.check_formulaic.cache_clear()
    data = pd.DataFrame({"x": np.arange(60.0), "y": np.sign(np.sin(np.arange(1, 61)))})
    q = dl.Distributions.from_probabilities(np.full((60, 2), 0.5), [-1, 1])
    if how == "bypassed" and method != "_evaluate":  # these two only save time
        found = dl.infer("y ~ x", data, q, method="classical").params
        np.testing.assert_allclose(found, np.polyfit(data.x, data.y, 1)[::-1])
    else:
        with pytest.raises(dl.DippiError, match="version of formulaic"):
            dl.infer("y ~ x", data, q, method="classical")


@pytest.mark.parametrize("change", [("FROM Cache", "FROM Gone"), ("raw = 1", "raw = 7")])
def test_the_cache_is_read_if_diskcache_changes_its_table(tmp_path, monkeypatch, change):
    keys = [f"key {n}" for n in range(9)]
    with closing(store.DiskStore(tmp_path)) as entries:
        for key in keys:
            entries.set(key, [key])
    with closing(store.BulkReader(tmp_path / "cache.db", 1)) as reader:
        assert reader.knows_the_table
    monkeypatch.setattr(store, "_SELECT", store._SELECT.replace(*change))
    with closing(store.DiskStore(tmp_path)) as entries:
        assert entries.get_many([*keys, "absent"]) == [*([key] for key in keys), None]


def test_stata_labels_are_read_without_pandas_private_list(tmp_path, monkeypatch):
    codes = pd.DataFrame({"age": [30.5, 41.0, 52.0], "sex": [1, 2, 2]})
    path = tmp_path / "d.dta"
    codes.to_stata(path, write_index=False, value_labels={"sex": {1: "Man", 2: "Woman"}})
    usual = dl.read_table(path)
    monkeypatch.setattr(pd.io.stata.StataReader, "_get_lbllist", lambda self: [])
    assert usual["sex"].tolist() == ["Man", "Woman", "Woman"]
    pd.testing.assert_frame_equal(dl.read_table(path), usual)


def test_a_worker_sends_requests_without_dasks_private_state(server, monkeypatch):
    from dippi_llm.elicit.transport import cluster_worker

    worker = SimpleNamespace(address="here")
    monkeypatch.setattr(cluster_worker, "get_worker", lambda: worker)
    body = {"model": "toy", "messages": [{"role": "user", "content": "Yes or no?"}]}
    work = cluster_worker.WorkerRequest("run", Address(server.url, "key"), 30, None, body)
    assert cluster_worker.ask_model(work).outcome["choices"]
    asyncio.run(cluster_worker.close_session("run", worker))
