import gzip
import json
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from dippi_llm import Cache, DippiWarning, InputError, Prompt
from dippi_llm.elicit.cache.store import DiskStore
from tests.elicit.helpers import ask, assert_same, shares, texts
from tests.support import ChatServer, error

FIXTURES = Path(__file__).parents[2] / "fixtures"


def test_only_new_rows_are_sent(server):
    first = ask(["a", "b", "a", "c"])
    again = ask(["d", "c", "b", "a"], api_key="another key", concurrency=2, method="logprobs")
    assert sorted(server.messages) == ["Stars? a", "Stars? b", "Stars? c", "Stars? d"]
    assert_same(again[[3, 2, 1]], first[[0, 1, 3]])
    assert again.usage == {
        "requests": 1,
        "cached": 3,
        "input_tokens": 6,
        "output_tokens": 1,
        "total_input_tokens": 24,
        "total_output_tokens": 4,
    }


@pytest.mark.parametrize(
    "change",
    [
        {"model": "other"},
        {"prompt": Prompt("Stars! {text}", range(1, 6))},
        {"prompt": Prompt("Stars? {text}", range(1, 6), system="Be strict.")},
        {"prompt": Prompt("Stars? {text}", range(1, 6), examples=[("x", 1)])},
        {"parameters": {"top_logprobs": 5}},
        {"method": "stated"},
        {"cache": False},
    ],
)
def test_whatever_decides_the_reply_makes_a_new_request(server, change):
    ask()
    assert ask(**change).usage["requests"] == 1


def test_another_server_makes_a_new_request(server):
    ask()
    with ChatServer() as other:
        assert ask(base_url=other.url).usage["requests"] == 1


def test_reading_a_reply_differently_costs_nothing(serve):
    serve({"1": 0.2, "2": 0.3, "5": 0.5})
    ask()
    q = ask(prompt=Prompt("Stars? {text}", {1: 0, 2: 0, 5: 1}))
    assert (q.usage["requests"], shares(q)) == (0, pytest.approx({0: 0.5, 1: 0.5}))


def test_summary_and_prune(serve):
    def too_long(body):
        return error(400, "Too much", "context_length_exceeded") if "long" in str(body) else None

    server = serve(intercept=too_long)
    with pytest.warns(DippiWarning):
        ask(["a", "b", "long"])
    server.version = "big-1"
    ask(["a"], model="big")
    cache = Cache()
    assert cache.summary().drop(columns="server").to_numpy().tolist() == [
        ["big", "big-1", 1, 0, 6, 1],
        ["toy", "", 0, 1, 0, 0],
        ["toy", "toy-1", 2, 0, 12, 2],
    ]
    with pytest.raises(InputError, match="Say what to prune"):
        cache.prune()
    with pytest.raises(InputError, match="Did you mean 'big'"):
        cache.prune(model="bug")
    assert cache.prune(older_than_days=1) == 0
    assert cache.prune(failures=True) == 1
    assert cache.prune(model="toy-1", older_than_days=0) == 2
    assert cache.summary()["model"].tolist() == ["big"]


def test_an_export_replicates_a_run_with_no_server(serve, tmp_path):
    server = serve(logprobs=False)
    with pytest.warns(DippiWarning, match="chose"):
        q = ask(texts(5))
    server.version = "other-1"
    ask(model="other", method="stated")
    assert Cache().export_to(tmp_path / "paper.gz", model="toy-1") == 5
    server.stop()
    assert b"text 0" not in gzip.decompress((tmp_path / "paper.gz").read_bytes())
    fresh = Cache(tmp_path / "fresh")
    assert [fresh.import_from(tmp_path / "paper.gz") for _ in range(2)] == [5, 0]
    with pytest.warns(DippiWarning, match="chose"):
        assert_same(ask(texts(5), cache=fresh), q)


def test_an_import_overwrites_nothing(serve, tmp_path):
    server = serve({"1": 0.5, "2": 0.5})
    ask(cache=tmp_path / "theirs")
    Cache(tmp_path / "theirs").export_to(tmp_path / "theirs.gz")
    server.answers = lambda message: {"4": 0.5, "5": 0.5}
    ask()
    with pytest.warns(DippiWarning, match="1 entries of the export differ"):
        Cache().import_from(tmp_path / "theirs.gz")
    assert ask().mean()[0] == pytest.approx(4.5)


@pytest.mark.parametrize("stored", ["folder", "export"])
def test_version_1_files_still_answer(stored):
    cache = Cache()
    if stored == "export":
        cache.import_from(FIXTURES / "cache-export-v1.jsonl.gz")
    else:
        cache.folder.mkdir()
        shutil.copy(FIXTURES / "cache-v1.db", cache.folder / "cache.db")
    prompt = Prompt("Review: {text}", {"bad": 0, "good": 1}, prefill="The film is")
    q = ask(["A joy.", "A bore."], prompt, "local", cache_only=True)
    assert q.mean() == pytest.approx([1.0, 0.5407], abs=1e-4)


def test_newer_or_broken_files_are_refused_whole(tmp_path):
    header, *lines = gzip.decompress(
        (FIXTURES / "cache-export-v1.jsonl.gz").read_bytes()
    ).splitlines()
    no_choices = json.dumps([f"reply:{'0' * 12}:{'0' * 40}", {"choices": []}]).encode()
    for content, complaint in [
        (gzip.compress(header.replace(b":1", b":2")), "Upgrade"),
        (gzip.compress(b"\n".join([header, *lines, no_choices])), "is not an entry"),
        (gzip.compress(b"\n".join([header, *lines]))[:-20], "complete file"),
        (b"text", "complete file"),
    ]:
        (tmp_path / "bad.gz").write_bytes(content)
        with pytest.raises(InputError, match=complaint):
            Cache().import_from(tmp_path / "bad.gz")
    assert Cache().summary().empty
    with closing(DiskStore(Cache().folder)) as store:
        store.set("version", 2)
    with pytest.raises(InputError, match="format version 2"):
        ask(cache_only=True)


def test_seeded_draws_of_version_0_1_answer_unless_they_were_one_draw():
    Cache().import_from(FIXTURES / "cache-export-v1-seeded.jsonl.gz")
    keywords = {"method": "samples", "samples": 6, "parameters": {"seed": 1}, "cache_only": True}
    keywords["base_url"] = "http://127.0.0.1:34261/v1"
    assert ask(texts(3), model="ignores-seed", **keywords).mean() == pytest.approx(
        [14 / 6, 21 / 6, 18 / 6]
    )
    with pytest.warns(DippiWarning, match="3 of 3 rows.*not in the cache"):
        ask(texts(3), model="honours-seed", **keywords)
