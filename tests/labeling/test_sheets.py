"""Labels that come back from outside: in a round's sheet, a whole sheet, a table or a file."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dippi_llm as dl
from dippi_llm.cli import main
from dippi_llm.errors import recorded_warnings
from dippi_llm.tables import write_table
from tests.labeling.test_record import FIXTURES

STUDY = "d.csv --formula 'y ~ 1' --text review --probabilities p_ --no-learn-from-text"
SELECT = f"select {STUDY} --record r.db"
OPENINGS = [
    "=1+1 is what I paid",
    "- fine,\nI think",
    "Café  très naïf™",
    "Очень хорошо",
    "'Tis so",
]
DAMAGE = {
    "line ends": lambda text: text.replace("\n", "\r\n"),
    "one line": lambda text: " ".join(text.split()),
    "apostrophes": lambda text: "'" + text,
    "cut short": lambda text: text[:12],
    "code page": lambda text: text.encode("cp1252", "replace").decode("cp1252"),
    "mojibake": lambda text: text.encode().decode("cp1252", "replace"),
    "formulas": lambda text: "#NAME?" if "=" in text else text,
    "a remark": lambda text: text + "\n(sarcasm, I think)",
    "a typo": lambda text: text.replace("paid", "payed"),
}


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Each text ends in its label."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    p = rng.uniform(0.1, 0.9, 120).round(2)
    texts = [f"{OPENINGS[n % 5]} {n} is {int(rng.random() < one)}" for n, one in enumerate(p)]
    table = pd.DataFrame({"id": range(120), "review": texts, "p_0": (1 - p).round(2), "p_1": p})
    table.to_csv("d.csv", index=False)
    return table


def dippi(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def fill(path, rows=slice(None)):
    sheet = pd.read_csv(path)
    sheet["y"] = sheet["review"].str[-1].astype(int)[rows]
    sheet.to_csv(path, index=False)
    return sheet


def hand_in(sheet, flags=""):
    sheet.to_csv("back.csv", index=False)
    return dippi(f"{SELECT} --filled back.csv {flags}")


def opened():
    data = dl.read_table("d.csv")
    q = dl.Distributions.from_columns(data, probabilities="p_")
    return dl.Labeling("y ~ 1", data, q, "r.db")


def wrong_and_right():
    rows = opened().to_frame().dropna(subset="y")
    right = rows["y"] == rows["review"].str[-1].astype(int)
    return (~right).sum(), right.sum()


def sorted_in_part(sheet):
    sheet = sheet.copy()
    sheet[["y", "review"]] = sheet[["y", "review"]].sort_values("review").to_numpy()
    return sheet


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_what_spreadsheets_do_to_texts_is_allowed_and_moving_them_is_not(table, damage):
    dippi(f"{SELECT} --budget 30 -o s.csv")
    sheet = fill("s.csv")
    moved = sorted_in_part(sheet)
    assert "wrong rows" in hand_in(moved.assign(review=moved["review"].map(damage))).stderr
    assert "Warning" not in hand_in(sheet.assign(review=sheet["review"].map(damage))[::-1]).stderr
    assert wrong_and_right() == (0, 30)

    labels = table[["id", "review"]][:40].assign(y=1)
    labels.assign(review=labels["review"].map(damage)).to_csv("labels.csv", index=False)
    joined = dl.read_table("d.csv", text="review", label="y", labels="labels.csv", id="id")
    assert joined["review"].equals(dl.read_table("d.csv")["review"])


@pytest.mark.parametrize("text", ["review", ()])
def test_a_file_of_labels_whose_ids_slipped_is_refused(table, text):
    table[["id", "review"]][:40].assign(y=1, id=range(1, 41)).to_csv("labels.csv", index=False)
    with pytest.raises(dl.InputError, match="wrong rows"):
        dl.read_table("d.csv", text=text, label="y", labels="labels.csv", id="id")


@pytest.mark.parametrize("text", ["Something else", "Совсем другой отзыв", "完全不同的评论"])
def test_labels_for_other_texts_under_the_same_ids_are_refused(table, text):
    table[["id"]][3:4].assign(y=1, review=text).to_csv("labels.csv", index=False)
    with pytest.raises(dl.InputError, match="In row 2, 'review' is not the text"):
        dl.read_table("d.csv", text="review", label="y", labels="labels.csv", id="id")


def test_a_whole_sheet_that_was_sorted_in_part_is_refused(table):
    dippi("select d.csv --annotated y --probabilities p_ --budget 30 -o s.csv")
    sheet = fill("s.csv", slice(30))
    for damage in DAMAGE.values():
        sheet.assign(review=sheet["review"].map(damage))[::-1].to_csv("back.csv", index=False)
        assert dl.read_table("back.csv")["id"].tolist() == table["id"].tolist()
    sorted_in_part(sheet).to_csv("back.csv", index=False)
    with pytest.raises(dl.InputError, match="wrong rows"):
        dl.read_table("back.csv")


def test_a_correction_is_taken_and_an_old_sheet_does_not_undo_it(table):
    dippi(f"{SELECT} --budget 20 -o s.csv")
    right = fill("s.csv")
    slip = right.assign(y=right["y"].mask(right.index < 2, 1 - right["y"]))
    hand_in(slip)
    assert "The sheet corrects rows" in hand_in(right).stderr
    assert "Warning" not in hand_in(right).stderr
    assert "corrected or undone since" in hand_in(slip).stderr
    assert wrong_and_right() == (0, 20)
    hand_in(slip.assign(coder_note=["after all", *[None] * 19]))
    assert wrong_and_right() == (1, 19)
    assert "answers a text twice" in hand_in(pd.concat([right, slip[:1]])).stderr


@pytest.mark.parametrize("written_for", ["--coder first", ""])
def test_a_sheet_knows_whose_it_is(table, written_for):
    dippi(f"{SELECT} --budget 20 -o s.csv {written_for}")
    sheet = fill("s.csv")
    hand_in(sheet, "" if written_for else "--coder first")
    assert hand_in(sheet).exit_code == 0
    assert "seems to be their sheet" in hand_in(sheet, "--coder second").stderr
    assert set(opened().to_frame()["dippi_coder"].dropna()) == {"first"}
    assert opened().agreement().rows == 0
    assert "kept as those of 'second'" in hand_in(sheet.assign(y=1), "--coder second").stderr
    assert opened().agreement().rows == 20


def test_no_drawn_row_is_stranded(table):
    dippi(f"{SELECT} --budget 10 --coder second -o other.csv")
    assert "still waiting: 10 rows" in dippi(f"{SELECT} --budget 20 --coder first -o a.csv").stdout
    dippi(f"{SELECT} --coder first -o again.csv")
    assert pd.read_csv("again.csv")["review"].equals(pd.read_csv("a.csv")["review"])
    # Five rows stay blank and five are deleted, and the next sheet is asked for later.
    hand_in(fill("again.csv", slice(10))[:15])
    dippi(f"{SELECT} --budget 5 --coder first -o b.csv")
    sheet = fill("b.csv")
    assert len(sheet) == 15
    hand_in(sheet)
    hand_in(fill("other.csv"))
    assert wrong_and_right() == (0, 35)
    assert "No drawn row is waiting" in dippi(f"{SELECT} -o c.csv").stderr


def test_the_rows_of_a_sheet_that_cannot_be_written_are_not_drawn(table):
    table.assign(review="word " * 7000 + table["review"]).to_csv("d.csv", index=False)
    assert "Write a .csv file" in dippi(f"{SELECT} --budget 20 -o s.xlsx").stderr
    assert opened().pending().empty


@pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")
def test_a_label_corrected_in_an_exported_table_is_named_and_can_be_taken(table):
    dippi(f"{SELECT} --budget 30 -o s.csv")
    hand_in(fill("s.csv"))
    dippi(f"label {STUDY} --record r.db --finish -o d2.csv")
    exported = pd.read_csv(shutil.move("d2.csv", "d.csv"))
    assert wrong_and_right() == (0, 30)
    rows = exported.index[exported["y"].notna()]
    exported.loc[rows[:3], "y"] = 1 - exported["y"]
    exported.to_csv("d.csv", index=False)
    with pytest.warns(dl.DippiWarning, match=f"rows {rows[0] + 2}, .* differ from the record's"):
        assert wrong_and_right() == (0, 30)
    assert "Took 3 corrections" in dippi(f"{SELECT} --filled d.csv").stdout
    assert wrong_and_right() == (3, 27)
    exported.assign(y=exported["y"].drop(rows[-1])).to_csv("d.csv", index=False)
    with pytest.warns(dl.DippiWarning, match="erased from the table"):
        opened()


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_of_a_rounds_sheet_goes_in(tmp_path, monkeypatch, version):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIXTURES / f"round-v{version}.db", "r.db")
    shutil.copy(FIXTURES / "round-table.csv", "d.csv")
    sheet = fill(shutil.copy(FIXTURES / f"round-v{version}.csv", "s.csv"), slice(8))
    hand_in(sheet, "--budget 3 -o next.csv" + " --coder first" * (version == 1))
    assert wrong_and_right() == (0, 8)
    assert set(opened().to_frame()["dippi_coder"].dropna()) == {"first"}
    assert len(pd.read_csv("next.csv")) == 5
    assert "seems to be their sheet" in hand_in(sheet, "--coder second").stderr


def test_version_2_of_the_whole_sheet_is_checked(tmp_path):
    path = Path(shutil.copy(FIXTURES / "sheet-v2.csv", tmp_path))
    assert dl.read_table(path)["id"].is_monotonic_increasing
    sorted_in_part(pd.read_csv(path)).to_csv(path, index=False)
    with pytest.raises(dl.InputError, match="wrong rows"):
        dl.read_table(path)


def test_a_frame_given_to_record_is_checked_by_its_texts(table):
    labeling = opened()
    sheet = dl.read_table("d.csv").loc[labeling.draw(20)].assign(y=1)
    with pytest.raises(dl.InputError, match="wrong rows"):
        labeling.record(sorted_in_part(sheet))
    labeling.record(sheet)
    assert labeling.pending().empty


@pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")
@pytest.mark.parametrize(
    ("formula", "options", "answers"),
    [
        ("y ~ 1", {}, [True, False]),
        ("y ~ 1", {}, [1 / 3, 0.1 + 0.2]),
        ("y ~ 1", {"family": "shares"}, ["Very good", "very good.", "bad"]),
        ("y ~ 1", {"family": "shares"}, ["b; a", "a; b", "a"]),
        ("mean(a, b) ~ 1", {"overlap": 1}, [0, 1, 1]),
        ("y ~ x", {"annotated": ["y", "x"]}, [0, 1]),
    ],
)
def test_an_export_that_comes_back_unchanged_draws_no_warning(table, formula, options, answers):
    def begin(data):
        q = dl.Distributions.from_columns(data, probabilities="p_")
        return dl.Labeling(formula, data, q, "r.db", **options)

    labeling = begin(dl.read_table("d.csv"))
    rows, names = labeling.draw(30), "ab" if "mean" in formula else options.get("annotated", "y")
    with recorded_warnings(hold_back=True):
        cells = {name: np.resize(np.roll(answers, n), 30) for n, name in enumerate(names)}
        labeling.record(pd.DataFrame(cells, rows))
    write_table(labeling.to_frame(), Path("back.xlsx"))
    assert repr(begin(dl.read_table("back.xlsx"))) == repr(labeling)
