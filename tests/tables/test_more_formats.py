import bz2
import gzip
import io
import json
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import dippi_llm as dl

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
