import pickle
import random
import signal
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest

from dippi_llm import Cache, ElicitationError
from dippi_llm.elicit.cache import store
from dippi_llm.elicit.cache.store import DiskStore
from tests.elicit.helpers import ask, assert_same, start_run, texts, wait_until

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def edit(statement, *values):
    with closing(sqlite3.connect(Cache().folder / "cache.db")) as database, database:
        database.execute(statement, values)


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
