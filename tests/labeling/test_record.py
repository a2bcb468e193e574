"""What is kept of a labeling, and what coders may do to it."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import krippendorff
import numpy as np
import pandas as pd
import pytest

import dippi_llm as dl
from tests.labeling.helpers import DATA, begin, labeled
from tests.support.worlds import assert_same, noise_q

pytestmark = pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "labels.db"


def test_reopening_after_every_round_changes_nothing(path):
    for count in (40, 30, 30):
        begin(path=path).draw(count)
        again = begin(path=path)
        again.record(DATA["y"][again.pending()], coder="first")
    assert_same(begin(path=path).result(), labeled(begin(), DATA["y"]).result())
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_two_users_of_one_file_see_each_others_work(path):
    one, other = begin(path=path), begin(path=path)
    first, second = one.draw(30), other.draw(30)
    assert first.intersection(second).empty
    other.record(DATA["y"][first])
    assert one.pending().equals(second)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data": DATA.assign(x=DATA["x"].mask(DATA.index == 7, 0))}, "other values in 'x'"),
        ({"data": DATA[::-1]}, "another index or order"),
        ({"data": DATA[::-1].reset_index(drop=True)}, "other values"),
        ({"q": noise_q(len(DATA))}, "another Q"),
        ({"subset": "x > 0"}, "another subset"),
        ({"formula": "stars ~ x", "label": "stars"}, "labels for 'y'"),
    ],
)
def test_another_study_is_refused(path, changes, cause):
    labeled(begin(path=path), DATA["y"], [20])
    before = path.read_bytes()
    with pytest.raises(dl.InputError, match=cause):
        begin(path=path, **changes)
    assert path.read_bytes() == before


def test_the_same_table_may_come_back_with_other_types_columns_and_terms(path, tmp_path):
    labeling = labeled(begin(path=path), DATA["y"])
    labeling.to_frame().to_csv(tmp_path / "back.csv", index=False)
    back = pd.read_csv(tmp_path / "back.csv").astype({"group": "category"}).assign(new=1)
    again = dl.Labeling("y ~ x + group", back, labeling.result().q, path)
    assert again.result().n_labeled == 100
    with pytest.raises(dl.InputError, match="labels that the record lacks"):
        dl.Labeling("y ~ x", back.assign(y=DATA["y"]), labeling.result().q, path)


def test_other_files_and_later_versions_are_left_alone(path, tmp_path):
    (tmp_path / "notes.csv").write_text("a,b\n" * 100)
    with pytest.raises(dl.InputError, match=r"Cannot use .* as a labeling record"):
        begin(path=tmp_path / "notes.csv")
    assert (tmp_path / "notes.csv").read_text() == "a,b\n" * 100
    begin(path=path)
    for pragma, cause in [("user_version = 3", "Upgrade"), ("application_id = 1", "another prog")]:
        with closing(sqlite3.connect(path)) as connection:
            connection.execute(f"PRAGMA {pragma}")
        with pytest.raises(dl.InputError, match=cause):
            begin(path=path)


def test_version_1_still_opens(path):
    shutil.copy(FIXTURES / "record-v1.db", path)
    data, saved = (pd.read_csv(FIXTURES / f"record-v1-{name}.csv") for name in ("table", "labeled"))
    q = dl.Distributions.from_probabilities(data[["p_no", "p_yes"]].to_numpy(), ["no", "yes"])
    labeling = dl.Labeling("verdict ~ 1", data, q, path, family="shares")
    frame = labeling.to_frame()
    for name in ("verdict", "dippi_coder", "dippi_time", "dippi_note", "dippi_skipped"):
        assert frame[name].dropna().to_dict() == saved[name].dropna().to_dict()
    np.testing.assert_allclose(frame["label_probability"], saved["label_probability"])
    assert (len(labeling.pending()), labeling.agreement().rows) == (4, 8)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (lambda rows: DATA["y"], "No round drew"),
        (lambda rows: DATA["y"][rows].to_numpy(), "Labels need their rows"),
        (lambda rows: DATA["y"][rows.append(rows[:1])], "several answers"),
        (lambda rows: {rows[0]: 3, rows[1]: np.inf}, "finite number"),
        (lambda rows: {rows[0]: 3, rows[1]: "thre"}, "'thre'"),
    ],
)
def test_faulty_labels_are_refused_whole(labels, cause):
    labeling = labeled(begin(), DATA["y"], [10])
    rows = labeling.draw(5)
    with pytest.raises(dl.InputError, match=cause):
        labeling.record(labels(rows))
    assert labeling.pending().equals(rows)


def test_a_class_is_one_however_it_is_spelled_and_a_slip_is_pointed_out():
    q = dl.Distributions.from_points(DATA["kind"].to_numpy())
    labeling = labeled(begin("kind ~ 1", "kind", q=q, family="shares"), DATA["kind"], [30])
    labeled(labeling, DATA["kind"].str.upper() + " ", [30])
    assert labeling.result().params.index.tolist() == ["left", "mid", "right"]
    with pytest.warns(dl.DippiWarning, match="Did you mean 'right'"):
        labeling.record({labeling.draw(1)[0]: "rigth"})


def test_an_order_of_classes_outlives_the_session(path):
    kinds = DATA["kind"].astype(pd.CategoricalDtype(["right", "mid", "left"], ordered=True))
    labeled(begin("kind ~ x", "kind", path=path, family="ordinal"), kinds)
    assert begin("kind ~ x", "kind", path=path, family="ordinal").result().params["x"] < 0


def test_corrections_and_undoing_keep_the_chances_and_the_old_entries(path):
    labeling = labeled(begin(path=path), DATA["y"], (30, 30), coder="first")
    before = labeling.to_frame()
    row = before.index[before["dippi_round"] == 1][0]
    labeling.undo([row], coder="first")
    assert labeling.pending().tolist() == [row]
    labeling.record({row: 1.0}, coder="first")
    labeling.record({row: 2.0}, coder="first", note="misread")
    after = labeling.to_frame()
    assert after.loc[row, ["y", "dippi_coder", "dippi_note"]].tolist() == [2, "first", "misread"]
    assert after["label_probability"].equals(before["label_probability"])
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("SELECT count(*) FROM entries").fetchone() == (63,)
    with pytest.raises(dl.InputError, match="no answer to undo"):
        labeling.undo([row], coder="second")
    with pytest.warns(dl.DippiWarning, match="use settle"):
        labeling.record({row: 5.0})


@pytest.mark.parametrize(("family", "level"), [("linear", "interval"), ("shares", "nominal")])
def test_several_coders(family, level):
    labeling = begin("stars ~ 1", "stars", family=family, overlap=0.3)
    labeled(labeling, DATA["stars"], coder="first")
    assert labeling.pending().empty
    assert labeling.pending("first").empty
    twice = labeling.pending("second")
    assert len(twice) == 30
    first = DATA["stars"][twice]
    second, third = first.mask(twice % 3 == 0, 3), first.mask(twice % 4 == 0, 5)[:10]
    labeling.record(second, coder="second")
    labeling.record(third, coder="third")
    table = pd.concat([first, second, third], axis=1)
    agreement = labeling.agreement()
    assert agreement.level == level
    assert agreement.unweighted_alpha == pytest.approx(
        krippendorff.alpha(table.T.to_numpy(), level_of_measurement=level)
    )
    disputed = agreement.disagreements
    assert set(disputed.index) == set(table.index[table.nunique(axis=1) > 1])
    assert labeling.to_frame()["stars"][twice].equals(first)
    labeling.settle(disputed["second"], coder="first")
    assert labeling.to_frame()["stars"][twice].equals(second)
    assert labeling.agreement().disagreements.empty
    assert labeling.agreement().alpha == agreement.alpha


def test_alpha_stands_for_the_whole_table_though_hard_rows_are_drawn_more():
    rng = np.random.default_rng(0)
    p = rng.choice([0.01, 0.5, 0.99], 3000, p=[0.4, 0.2, 0.4])
    first, second = (pd.Series((rng.random(3000) < p) * 1.0) for _ in range(2))
    q = dl.Distributions.from_probabilities(np.column_stack([1 - p, p]), [0, 1])
    labeling = dl.Labeling("y ~ 1", pd.DataFrame(index=first.index), q, overlap=1)
    labeled(labeling, first, (100, 500), coder="first")
    labeling.record(second[labeling.pending("second")], coder="second")
    whole, agreement = krippendorff.alpha([first, second]), labeling.agreement()
    assert agreement.alpha == pytest.approx(whole, abs=0.06)
    assert agreement.unweighted_alpha < whole - 0.12
