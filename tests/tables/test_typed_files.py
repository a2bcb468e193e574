import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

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
