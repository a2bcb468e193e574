"""A record that cannot be written is still read, and one that cannot be read says so."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pandas as pd
import pytest

import dippi_llm as dl
from dippi_llm.labeling.record import saved_answers
from tests.labeling.test_record import FIXTURES

TABLE = pd.read_csv(FIXTURES / "record-v1-table.csv")


@pytest.fixture
def path():
    # Not under tmp_path, which no other user may enter.
    with tempfile.TemporaryDirectory() as folder:
        yield Path(shutil.copy(FIXTURES / "record-v1.db", folder))


def opened(path):
    saved_answers(path, "a mark", TABLE.index)
    q = dl.Distributions.from_probabilities(TABLE[["p_no", "p_yes"]].to_numpy(), ["no", "yes"])
    return dl.Labeling("verdict ~ 1", TABLE, q, path, family="shares")


@contextmanager
def as_an_ordinary_user():
    is_root = os.geteuid() == 0
    if is_root:
        os.seteuid(65534)
    try:
        yield
    finally:
        if is_root:
            os.seteuid(0)


@pytest.mark.skipif(os.name != "posix", reason="sets Unix permissions")
@pytest.mark.parametrize(("file", "folder"), [(0o444, 0o555), (0o444, 0o777), (0o666, 0o555)])
def test_a_read_only_record_gives_its_labels_and_takes_no_more(path, file, folder):
    expected = opened(Path(shutil.copy(path, path.with_name("other.db")))).to_frame()
    path.chmod(file)
    path.parent.chmod(folder)
    with as_an_ordinary_user():
        labeling = opened(path)
        pd.testing.assert_frame_equal(labeling.to_frame(), expected)
        with pytest.raises(dl.InputError, match="read-only, so nothing was added"):
            labeling.record({labeling.pending()[0]: "yes"})


@pytest.mark.parametrize(
    "statement",
    [
        "DELETE FROM entries WHERE entry = 3",
        "DELETE FROM rounds WHERE round = 1",
        "DELETE FROM rounds",
        "DELETE FROM study WHERE key = 'identity'",
        *(f"DROP TABLE {name}" for name in ("study", "rounds", "entries", "answers")),
        "UPDATE study SET value = '{'",
        "UPDATE study SET value = '[]' WHERE key = 'identity'",
        "UPDATE entries SET label = 'yes' WHERE entry = 2",
        "UPDATE entries SET label = 'null'",
        "UPDATE entries SET row = 9999 WHERE entry = 2",
        "UPDATE entries SET kind = 'lbel' WHERE entry = 2",
        "UPDATE entries SET note = CAST(x'ff' AS TEXT)",
        "UPDATE rounds SET rows = '[1, 2'",
        "UPDATE rounds SET twice = '[]'",
        "UPDATE rounds SET levels = '[]'",
        "UPDATE rounds SET grades = substr(grades, 1, 5)",
        "UPDATE answers SET saved = substr(saved, 1, 200)",
        "UPDATE answers SET saved = 'text'",
    ],
)
def test_damage_inside_is_named(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(statement)
    with pytest.raises(dl.InputError, match=r"record-v1.db.*is damaged"):
        opened(path)


def test_a_file_that_was_cut_short_or_overwritten_is_named_and_left_as_it_is(path):
    whole = path.read_bytes()
    cut = [whole[:size] for size in (50, 100, 4096, len(whole) // 2, len(whole) - 4096)]
    starts = range(0, len(whole), 4096)
    for damaged in [*cut, *(whole[:at] + b"\xa5" * 4096 + whole[at + 4096 :] for at in starts)]:
        path.write_bytes(damaged)
        with pytest.raises(dl.InputError, match="is damaged"):
            opened(path)
        assert path.read_bytes() == damaged
    path.write_bytes(b"")
    with pytest.warns(dl.DippiWarning, match="is empty"):
        opened(path)
