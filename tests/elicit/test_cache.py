import gzip
import json
import pickle
import random
import shutil
import signal
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from dippi_llm import Cache, DippiWarning, ElicitationError, InputError, Prompt, estimate_cost
from dippi_llm.elicit.cache import store
from dippi_llm.elicit.cache.store import DiskStore
from tests.elicit.helpers import STARS, ask, assert_same, shares, start_run, texts, wait_until
from tests.support import ChatServer, error

FIXTURES = Path(__file__).parents[1] / "fixtures"
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def edit(statement, *values):
    with closing(sqlite3.connect(Cache().folder / "cache.db")) as database, database:
        database.execute(statement, values)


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


@posix_only
@pytest.mark.parametrize(("name", "may_lose"), [("SIGKILL", 8), ("SIGINT", 0)])
def test_a_killed_run_loses_at_most_the_requests_in_flight(serve, name, may_lose):
    server = serve(latency=0.05)
    with start_run(400, concurrency=8) as process:
        wait_until(lambda: len(server.requests) > 50, process)
        process.send_signal(getattr(signal, name))
        assert ("KeyboardInterrupt" in process.stderr.read()) == (name == "SIGINT")
    assert len(server.requests) < 400
    assert not ask(texts(400)).failed.any()
    assert len(server.requests) <= 400 + may_lose


def test_two_processes_share_a_cache(serve):
    server = serve(latency=0.02)
    with start_run(300, concurrency=4) as process:
        wait_until(lambda: server.requests, process)
        q = ask(texts(300), concurrency=4)
        assert process.wait() == 0
    assert_same(q, ask(texts(300), max_requests=0))


@posix_only
def test_a_full_disk_is_a_clear_error(server):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (600_000, 600_000))"
    with start_run(3000, before=limit) as process:
        last_line = process.stderr.read().splitlines()[-1]
    assert "ElicitationError: Cannot use the cache" in last_line
    assert "If the disk is full" in last_line
    assert 0 < len(server.requests) - Cache().summary()["replies"].sum() <= 64


@pytest.mark.parametrize(
    "damage", ["substr(value, 1, 40)", "replace(value, '-', '-1')", "NULL", "CAST(x'ff00' AS TEXT)"]
)
def test_a_damaged_entry_is_fetched_again(server, damage):
    q = ask(texts(3))
    one_reply = "SELECT max(key) FROM Cache WHERE key LIKE 'reply%'"
    edit(f"UPDATE Cache SET value = {damage} WHERE key = ({one_reply})")
    repaired = ask(texts(3))
    assert_same(repaired, q)
    assert (repaired.usage["requests"], ask(texts(3)).usage["requests"]) == (1, 0)


def test_nothing_is_unpickled(server, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    ask()
    edit("UPDATE Cache SET mode = 4, value = ?", pickle.dumps(Trap()))
    edit("INSERT INTO Cache (key, raw, mode, value) VALUES (?, 0, 1, '')", pickle.dumps(Trap()))
    assert ask().usage["requests"] == 1
    assert Cache().summary()["replies"].tolist() == [1]
    assert not (tmp_path / "sprung").exists()


def test_a_damaged_database_is_a_clear_error(server, tmp_path):
    (tmp_path / "cache.db").write_bytes(b"not a database" * 100)
    with pytest.raises(ElicitationError, match="damaged"):
        ask(cache=tmp_path)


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


def test_the_dry_run_is_net_of_the_cache_and_sends_nothing(server):
    data = [*texts(100), "text 0", ""]
    cold = estimate_cost(data, STARS, "toy")
    assert (cold.rows, cold.cached_rows, cold.requests, cold.cost) == (102, 0, 100, None)
    assert "rules of thumb" in str(cold)
    ask(texts(10))
    warm = estimate_cost(data, STARS, "toy", input_price=2, output_price=10)
    assert len(server.requests) == 10
    usage = ask(data[:-1]).usage
    assert (warm.cached_rows, warm.requests) == (11, usage["requests"])
    assert warm.cost == pytest.approx(
        (2 * usage["input_tokens"] + 10 * usage["output_tokens"]) / 1e6, rel=0.05
    )
    with pytest.raises(InputError, match="both input_price and output_price"):
        estimate_cost(data, STARS, "toy", input_price=2)


def test_the_dry_run_knows_that_each_draw_takes_a_request(serve):
    serve(most_choices=1)
    ask(texts(2), method="samples", samples=4)
    assert estimate_cost(texts(5), STARS, "toy", method="samples", samples=4).requests == 3 * 4
    assert estimate_cost(texts(2), STARS, "toy", method="samples", samples=10).requests == 2 * 6


def test_seeded_draws_of_version_0_1_answer_unless_they_were_one_draw():
    Cache().import_from(FIXTURES / "cache-export-v1-seeded.jsonl.gz")
    keywords = {"method": "samples", "samples": 6, "parameters": {"seed": 1}, "cache_only": True}
    keywords["base_url"] = "http://127.0.0.1:34261/v1"
    assert ask(texts(3), model="ignores-seed", **keywords).mean() == pytest.approx(
        [14 / 6, 21 / 6, 18 / 6]
    )
    with pytest.warns(DippiWarning, match="3 of 3 rows.*not in the cache"):
        ask(texts(3), model="honours-seed", **keywords)


def test_variables_in_the_folders_name_are_expanded_once(server, tmp_path, monkeypatch):
    monkeypatch.setenv("STUDY", "wine")
    ask(cache=tmp_path / "$STUDY")
    assert Cache(tmp_path / "$STUDY").folder == tmp_path / "wine"
    assert (tmp_path / "wine" / "cache.db").exists()


@posix_only
def test_on_a_network_the_cache_needs_no_shared_memory(server, tmp_path, monkeypatch):
    def journal():
        with closing(sqlite3.connect(Cache().folder / "cache.db")) as database:
            return database.execute("PRAGMA journal_mode").fetchone()[0]

    mounts = tmp_path / "mounts"
    monkeypatch.setattr(store, "MOUNT_TABLE", mounts)
    mounts.write_text(f"/dev/a / ext4 rw\nfiler:/x {tmp_path.resolve()}/dippi nfs4 rw\n")
    ask(texts(3))
    assert journal() == "wal"
    mounts.write_text(f"/dev/a / ext4 rw\nfiler:/x {tmp_path.resolve()} nfs4 rw\n")
    assert ask(texts(5)).usage["cached"] == 3
    assert journal() != "wal"
    assert not list(Cache().folder.glob("*-shm"))


def test_bulk_reads_agree_with_single_ones_in_any_order(tmp_path):
    rng = random.Random(0)
    keys = [f"reply:{number}" for number in range(12_000)]
    with closing(DiskStore(tmp_path)) as store:
        with store.transaction():
            for number in sorted(range(len(keys)), key=lambda n: n + rng.expovariate(0.02)):
                if number % 7:
                    store.set(keys[number], number)
        for order in (keys, keys[::5], keys[::-1], rng.sample(keys, 2000)):
            read = [
                v for n in range(0, len(order), 128) for v in store.get_many(order[n : n + 128])
            ]
            assert read == [int(key[6:]) if int(key[6:]) % 7 else None for key in order]
