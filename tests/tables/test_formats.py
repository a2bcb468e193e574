"""Workbooks, JSON, Parquet, Stata, SPSS and SAS, archives and folders."""

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import dippi_llm as dl
from dippi_llm import DippiWarning, InputError
from dippi_llm.cells.column import column_of
from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.labels import LabelColumn

ROWS = [["text", "stars"], ["NA", 5], ["b", None], ["c", 2]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def with_xml_edit(data, pattern, replacement):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name)))
    return file.getvalue()


def saved(table, method, **options):
    file = io.BytesIO()
    getattr(table, method)(file, **options)
    return file.getvalue()


def stars(sheet):
    return LabelColumn(sheet.stars, Conventions.of(sheet), {}).labels("numbers").fillna(0).tolist()


def test_the_sheet_with_the_columns_is_found(read):
    sheet = read(workbook(Notes=[["Read me"]], Data=[[], *([None, *row] for row in ROWS)]))
    assert stars(sheet) == [5, 0, 2]
    assert column_of(sheet, "text").texts().to_dict() == {3: "NA", 4: "b", 5: "c"}


def test_two_sheets_that_fit_need_a_choice(read):
    data = workbook(Spring=ROWS, Autumn=ROWS[:2])
    with pytest.raises(InputError, match=r"'Spring', 'Autumn'.*sheet="):
        read(data)
    assert stars(read(data, sheet="autumn")) == [5]


def test_rows_beyond_the_declared_range_are_read(read):
    data = with_xml_edit(workbook(Data=ROWS), rb'dimension ref="A1:B4"', b'dimension ref="A1:B2"')
    assert stars(read(data)) == [5, 0, 2]


def test_a_formula_gives_its_value_and_is_never_a_silent_gap(read):
    data = workbook(Data=[*ROWS, ["d", "=1+2"]])
    assert stars(read(with_xml_edit(data, rb"</f><v ?(/>|></v>)", b"</f><v>3</v>"))) == [5, 0, 2, 3]
    with pytest.raises(InputError, match=r"Row 5 .* '=1\+2'"):
        stars(read(data))


def test_json_records_may_differ_in_their_keys(read):
    sheet = read('{"text": "a\u2028b", "stars": 5}\n\n{"text": "c"}\n{"text": "d", "Stars": "2"}\n')
    assert stars(sheet) == [5, 0, 2]
    assert column_of(sheet, "text").texts().to_dict() == {1: "a\u2028b", 3: "c", 4: "d"}


def test_a_json_array_with_nested_keys(read):
    sheet = read('[{"who": {"age": 30}, "tags": [1]}, {"who": {"age": 40}}]', "data.json")
    assert column_of(sheet, "who.age").numbers().tolist() == [30, 40]


def test_parquet_keeps_long_ids_and_the_order_of_categories(read):
    table = pd.DataFrame(
        {
            "id": pd.array([2**60, 2**60 + 1, None], dtype="Int64"),
            "size": pd.Categorical(["small", "large", "small"], ["small", "large"]),
            "stars": pd.array([5, None, 2], dtype="Int8"),
            "day": pd.to_datetime(["2024-01-31", None, "2024-02-01"]),
            "tags": [["a"], [], None],
        }
    )
    sheet = read(saved(table, "to_parquet"))
    assert column_of(sheet, "id").identifiers().nunique() == 2
    assert column_of(sheet, "size").variable().cat.categories.tolist() == ["small", "large"]
    assert column_of(sheet, "day").texts().tolist() == ["2024-01-31", "", "2024-02-01"]
    assert stars(sheet) == [5, 0, 2]


def test_stata_value_labels_are_classes_or_their_codes(read):
    table = pd.DataFrame({"stars": [5, np.nan, 1, -9], "ends": [1, 2, 3, 3]})
    words = {"stars": {1: "1 star", 5: "5 stars", -9: "Skipped"}, "ends": {1: "low", 3: "high"}}
    data = saved(table, "to_stata", value_labels=words, write_index=False)
    sheet = read(data, "data.dta", missing=("-9",))
    with pytest.warns(DippiWarning, match="1 star = 1, 5 stars = 5"):
        assert stars(sheet) == [5, 0, 1, 0]
    classes = LabelColumn(sheet.stars, Conventions.of(sheet), {}).labels("classes")
    assert classes.cat.categories.tolist() == ["1 star", "5 stars"]
    assert column_of(sheet, "ends").variable().tolist() == [1, 2, 3, 3]


def test_stata_labels_that_are_numerals_are_the_values(read):
    table = pd.DataFrame({"text": list("abc"), "stars": pd.Categorical(["5", None, "2"])})
    assert stars(read(saved(table, "to_stata", write_index=False), "data.dta")) == [5, 0, 2]


FIXTURES = Path(__file__).parent / "fixtures"
TABLE = pd.DataFrame({"text": ["Très bien", "NA", "007"], "stars": [5, np.nan, 2]})
CSV = TABLE.to_csv(index=False).encode()
RECORDS = json.loads(TABLE.to_json(orient="records"))


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def assert_is_the_table(table):
    assert table.text.tolist() == TABLE.text.tolist()
    np.testing.assert_array_equal(table.stars, TABLE.stars)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv.gz", gzip.compress(CSV)),
        ("a.csv.bz2", bz2.compress(CSV)),
        ("a.csv.xz", lzma.compress(CSV)),
        ("a.json.gz", gzip.compress(json.dumps(RECORDS).encode())),
        ("a.zip", zipped({"x/a.csv": CSV, "__MACOSX/x/._a.csv": "", "README.txt": "Hello"})),
        ("a.json", json.dumps({"version": 1, "results": RECORDS}, indent=2)),
        ("a.json", json.dumps({"users": [{"id": 1}], "page": {"items": RECORDS}})),
        *(("a.json", TABLE.to_json(orient=how)) for how in ("columns", "index", "split", "table")),
        ("a.json", TABLE.to_json(orient="records", indent=2)),
        ("a.xls", (FIXTURES / "two-sheets.xls").read_bytes()),
        ("a.ods", (FIXTURES / "two-sheets.ods").read_bytes()),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
def test_one_table_in_many_wrappings(read, name, content):
    assert_is_the_table(read(content, name))


@pytest.mark.parametrize("name", ["a.sav", "a.zsav", "a.xpt"])
def test_spss_and_sas(tmp_path, name):
    if name.endswith("xpt"):
        pyreadstat.write_xport(TABLE, tmp_path / name)
    else:
        pyreadstat.write_sav(TABLE, tmp_path / name, compress=name.endswith("zsav"))
    assert_is_the_table(dl.read_table(tmp_path / name))


@pytest.mark.parametrize(
    ("name", "content", "sheet"),
    [
        ("a.zip", zipped({"old.csv": "text,stars\nx,1\n", "new/a.csv": CSV}), "a.csv"),
        ("a.json", json.dumps({"train": RECORDS[:1], "test": RECORDS}), "test"),
    ],
    ids=["zip", "json"],
)
def test_several_tables_need_a_choice(read, name, content, sheet):
    with pytest.raises(dl.InputError, match=r"several tables.*sheet="):
        read(content, name)
    assert_is_the_table(read(content, name, sheet=sheet))


def test_a_folder_of_texts_zipped_or_not(read, tmp_path):
    files = {"neg/2.txt": "Bad, very\r\nbad\n", "pos/1.txt": "Très bien", ".DS_Store": ""}
    for name, text in files.items():
        (tmp_path / "texts" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "texts" / name).write_bytes(text.encode())
    rows = [["neg/2.txt", "neg", "Bad, very\nbad"], ["pos/1.txt", "pos", "Très bien"]]
    for table in (dl.read_table(tmp_path / "texts"), read(zipped(files), "texts.zip")):
        assert table[["file", "folder", "text"]].to_numpy().tolist() == rows
    (tmp_path / "texts" / "3.docx").touch()
    with pytest.warns(dl.DippiWarning, match=r"and not '3\.docx'"):
        dl.read_table(tmp_path / "texts")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.rds", gzip.compress(b"X\n\0\0\0\3" + bytes(9)), r"'a\.rds' is an R data.*write\.csv"),
        ("a.RData", lzma.compress(b"RDX3\nX\n"), "an R data file"),
        ("a.pkl", b"\x80\x04\x95 and so on", "pickle"),
        ("a.docx", zipped({"word/document.xml": "", "a.xml": ""}), "holds no table"),
        ("a.csv.gz", gzip.compress(CSV)[:-9], "cut short"),
        ("a.sav", b"$FL2 and so on", "damaged"),
    ],
    ids=lambda value: value if len(value) < 9 else "",
)
def test_what_is_not_read_is_named(read, name, content, cause):
    with pytest.raises(dl.InputError, match=cause):
        read(content, name)


def survey():
    codes = np.resize([1, 2, 3, 4, 5, 2, 99, np.nan, np.nan], 90)
    return pd.DataFrame({"trust": codes, "party": np.resize([1.0, 2, 3, 4], 90)})


ENDS = {1: "None at all", 5: "Complete"}
PARTIES = {1: "Left", 2: "Right", 3: "Other", 4: "Other"}


@pytest.mark.parametrize(
    ("name", "words", "missing"),
    [
        ("a.sav", ENDS, {"trust": [99]}),
        ("a.sav", ENDS | {99: "Weiß nicht"}, {"trust": [{"lo": 90, "hi": 99}]}),
        ("a.sav", {1: "No", 2: "Hardly", 3: "Some", 4: "Much", 5: "All", 99: "?"}, {"trust": [99]}),
        ("a.dta", ENDS | {99: "Verweigert"}, None),
        ("a.dta", {1: "No", 2: "Hardly", 3: "Some", 4: "Much", 5: "All", 99: "Refused"}, None),
    ],
)
def test_codes_for_no_answer_are_not_averaged_in(tmp_path, name, words, missing):
    table, labels = survey(), {"trust": words, "party": PARTIES}
    if missing:
        pyreadstat.write_sav(
            table, tmp_path / name, variable_value_labels=labels, missing_ranges=missing
        )
    else:
        table.to_stata(tmp_path / name, value_labels=labels)
    with pytest.warns(dl.DippiWarning) as said:
        result = dl.infer("trust ~ party", dl.read_table(tmp_path / name), None, method="classical")
    assert any("read as missing" in str(warning.message) for warning in said)
    means = table[table.trust < 9].groupby(table.party.map(PARTIES)).trust.mean()
    expected = [means.Left, means.Right - means.Left, means.Other - means.Left]
    assert result.params.tolist() == pytest.approx(expected)


def test_labeled_ends_of_a_scale_stay_on_it(tmp_path):
    table = pd.DataFrame({"stance": [-1, 0, 1], "age": [20, 40, 99]})
    words = {"stance": {-1: "Against", 1: "For"}, "age": {99: "99 or older"}}
    table.to_stata(tmp_path / "a.dta", value_labels=words, write_index=False)
    assert dl.read_table(tmp_path / "a.dta").to_numpy().tolist() == table.to_numpy().tolist()
