import csv
import json
import re

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dippi_llm import InputError, read_table
from dippi_llm.cells.column import column_of
from dippi_llm.cells.spelling import as_text
from dippi_llm.tables.writing import write_table

FORMATS = [".csv", ".tsv", ".xlsx", ".jsonl"]
RISKY = ["=1+1", "+cmd", "- a list", "@SUM(A1)", "'=quoted", "''-twice", "'plain", "#N/A", "a\x1bb"]


def table_of(texts):
    return pd.DataFrame({"dippi_x": -1.125, "=name": texts, "stars": 5.0})


@pytest.mark.parametrize("suffix", FORMATS)
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text("'=+-@\"\n\t,; aé😀").map(as_text), max_size=6))
def test_texts_and_numbers_read_back_as_they_were(tmp_path_factory, suffix, texts):
    path = tmp_path_factory.mktemp("out") / f"out{suffix}"
    write_table(table_of(RISKY + texts), path)
    sheet = read_table(path, columns=["=name", "stars"])
    assert column_of(sheet, "=name").texts().tolist() == RISKY + texts
    assert set(column_of(sheet, "dippi_x").numbers()) == {-1.125}


@pytest.mark.parametrize("suffix", FORMATS)
def test_every_kind_of_gap_is_written_as_an_empty_cell(tmp_path, suffix):
    kinds = {"Int64": 3, "boolean": True, "string": "a", "datetime64[s]": "2024-07-01 12:00"}
    table = pd.DataFrame({k: pd.Series([value, None], dtype=k) for k, value in kinds.items()})
    write_table(table.assign(id=[1, 2]), path := tmp_path / f"out{suffix}")
    if suffix == ".xlsx":
        _, full, gaps = openpyxl.load_workbook(path).active.values
    elif suffix == ".jsonl":
        full, gaps = ([*json.loads(line).values()] for line in path.read_text().splitlines())
    else:
        _, full, gaps = (re.split("[,\t]", line) for line in path.read_text("utf-8").splitlines())
    assert [str(cell) for cell in full] == ["3", "True", "a", "2024-07-01 12:00:00", "1"]
    assert not any(gaps[:4])


def test_what_excel_has_no_type_for_is_written_as_text(tmp_path):
    table = pd.DataFrame({"tags": [["a"]], "sent": [pd.Timestamp("2024-07-01", tz="UTC")]})
    write_table(table, tmp_path / "out.xlsx")
    _, row = openpyxl.load_workbook(tmp_path / "out.xlsx").active.values
    assert row == ("['a']", "2024-07-01 00:00:00+00:00")


def test_no_text_becomes_a_formula(tmp_path):
    write_table(table_of(RISKY), tmp_path / "out.csv")
    write_table(table_of(RISKY), tmp_path / "out.xlsx")
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))
    assert rows[0][0] == "\ufeffdippi_x"
    assert [row[1] for row in rows if row[1][0] in "=+-@"] == []
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert {cell.data_type for cell in sheet["B"]} == {"s"}
    assert (sheet["B2"].value, sheet["C2"].value) == ("=1+1", 5)


def test_apostrophes_in_other_peoples_files_stay(read):
    assert column_of(read("text,stars\n'-ish',1\n"), "text").texts().tolist() == ["'-ish'"]


def test_a_copy_keeps_the_locale_and_the_leading_zeros(read, tmp_path):
    sheet = read("text;stars;zip\na;1.234,5;02134\nb;;10001\n")
    write_table(sheet, tmp_path / "out.csv", like=sheet)
    assert (tmp_path / "out.csv").read_text(
        "utf-8-sig"
    ) == "text;stars;zip\na;1234,5;02134\nb;;10001\n"


def test_a_text_too_long_for_excel_is_not_cut_and_the_old_file_stays(tmp_path):
    (tmp_path / "out.xlsx").write_text("old")
    with pytest.raises(InputError, match=r"Write a \.csv"):
        write_table(table_of(["x" * 40_000]), tmp_path / "out.xlsx")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
