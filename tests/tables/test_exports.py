"""Files as survey and labeling tools export them."""

import csv
import io
import json

import pytest

from dippi_llm import DippiWarning, InputError, infer

pytestmark = pytest.mark.filterwarnings("error")


def as_csv(rows, **options):
    file = io.StringIO()
    csv.writer(file, **options).writerows(rows)
    return file.getvalue()


def listed(column):
    return column.astype(object).where(column.notna(), None).tolist()


@pytest.mark.parametrize("columns", [(), ["Q2"]])
@pytest.mark.parametrize("header_rows", [2, 3])
def test_qualtrics(read, columns, header_rows):
    header = [
        ["StartDate", "Progress", "ResponseId", "Q2"],
        ["Start Date", "Progress", "Response ID", "How was it?\nBe honest."],
        [json.dumps({"ImportId": f"QID{k}"}) for k in range(4)],
    ]
    body = [["2024-01-05 10:00:00", 100, f"R_{n}", f"Answer {n}"] for n in range(3)]
    content = as_csv([*header[:header_rows], *body], delimiter="\t").encode("utf-16")
    table = read(content, columns=columns)
    assert table.Q2.to_dict() == {header_rows + 1 + n: f"Answer {n}" for n in range(3)}
    assert table.Progress.sum() == 300


@pytest.mark.parametrize("columns", [(), ["How was it?"], ["Hats", "Coats"]])
def test_surveymonkey_names_columns_by_question_or_option(read, columns):
    rows = [
        ["Respondent ID", "How was it?", "Bought?", "", "", "Returned?", "", "", ""],
        ["", "Open-Ended Response", "Hats", "Coats", "Other", "Gloves", "Socks", "Ties", "Other"],
        *([n, "Fine", "Hats", "Coats", "", "Gloves", "Socks", "Ties", "a cap"] for n in range(4)),
    ]
    table = read(as_csv(rows), columns=columns)
    assert list(table)[:5] == ["Respondent ID", "How was it?", "Hats", "Coats", "Bought? Other"]
    assert table["Respondent ID"].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("columns", [(), ["code"], ["text"]])
def test_mturk_with_no_name_to_go_by(read, columns):
    names = ["HITId", "Reward", "Keywords", "Input.text", "Answer.tag", "Approve", "Reject"]
    body = [[f"H{n}", "$0.05", "rate; text | tag", f"Text {n}", "code"] for n in range(9)]
    table = read(as_csv([names, *body], quoting=csv.QUOTE_ALL), columns=columns)
    assert (list(table), len(table)) == (names, 9)


@pytest.mark.parametrize(
    ("content", "shape"),
    [
        ("review\nyes, and no\nfine\ngood; very, very\n", (3, 1)),
        ("price;review\n1,5;fine, really\n2,5;bad, really\n", (2, 2)),
        ("who\treview\nA\ta, b, c\nB\td, e, f\n", (2, 2)),
        ("id,bought,,,note\n1,2,3,4,5\n2,2,3,4,5\n", (2, 5)),
        ("id,review,kind\n1,fine,label\n2,bad,other\n", (2, 3)),
    ],
)
def test_separator_and_header_with_a_label_column_that_is_yet_to_come(read, content, shape):
    assert read(content, columns=["label"]).shape == shape


def test_what_r_writes_by_default(read):
    with pytest.warns(DippiWarning) as said:
        table = read('"text" "stars"\n"1" "So \\"fine\\", eh" 5\n"2" "Bad" NA\n')
    assert (table.text.tolist(), listed(table.stars)) == (['So "fine", eh', "Bad"], [5, None])
    assert ["backslash" in str(said[0].message), "row names" in str(said[1].message)] == [True] * 2


def studio(*choices, cancelled=False):
    result = [{"from_name": "mood", "value": {"choices": list(choices)}}]
    return {"id": 7, "was_cancelled": cancelled, "result": result}


@pytest.mark.parametrize(
    ("cells", "label"),
    [
        ([["pos"], [], None, ["neg", "neg"]], "annotations"),
        ([[studio("pos")], [], [studio("pos", cancelled=True)], [studio("neg")]], "annotations"),
        ([[studio("pos")], [], [], [studio("neg")] * 2], "annotations.mood"),
        ([[{"value": "pos"}], [], [{"value": "x", "status": "draft"}], ["neg"]], "annotations"),
        (["['pos']", "[]", "", '{"choices": ["neg"]}'], "annotations"),
    ],
)
def test_labels_in_lists(read, cells, label):
    rows = [{"data": {"text": f"Text {n}"}, "annotations": cell} for n, cell in enumerate(cells)]
    table = read(json.dumps(rows), "export.json", label=label)
    assert listed(table[label]) == ["pos", None, None, "neg"]


def test_different_labels_in_one_list_are_refused(read):
    # Only the study knows whether a text can take several codes.
    table = read('{"y": ["a"]}\n{"y": ["a", "b"]}\n', label="y")
    with pytest.raises(InputError, match=r"Row 2 .* several labels"):
        infer("y ~ 1", table, None, method="classical")


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "NULL"])
def test_the_label_column_has_gaps_whatever_marks_them(read, mark):
    table = read(f"text,y\na,pos\nb,{mark}\nc,{mark}\nd,neg\n", label="y")
    assert listed(table.y) == ["pos", None, None, "neg"]


def test_a_code_on_the_unlabeled_rows_becomes_a_gap(read):
    content = "text,y\na,1\nb,-99\nc,-99\nd,4\n"
    with pytest.warns(DippiWarning, match="'-99' on 2 rows"):
        assert listed(read(content, label="y").y) == [1, None, None, 4]
    assert listed(read(content, label="y", missing=-99).y) == [1, None, None, 4]
    assert listed(read(content, label="y", missing="").y) == [1, -99, -99, 4]


def test_only_what_cannot_be_read_otherwise_becomes_a_number(read):
    table = read(
        'n,x,zip,code,id,cost,ok,slip,amount\n1,NA,02134,1.1,1.50000E+18,$1,True,1,"1,234"\n'
        '2,7,10001,1.10,1.50001E+18,$2,False,two,"2,345"\n',
        columns=(),
    )
    assert "".join(kind.kind for kind in table.dtypes) == "ifOOOObOi"
    assert read("text,x\na,NA\nb,7\n", text="x").x.tolist() == ["NA", "7"]


class TestLabelsInTheirOwnFile:
    DATA = "id,text,stars\n1,a,\n2,b,\n3,c,4\n"

    def join(self, read, tmp_path, labels, data=DATA):
        (tmp_path / "labels.csv").write_text(labels)
        return read(data, label="stars", labels=tmp_path / "labels.csv", id="id")

    def test_rows_are_found_by_their_ids(self, read, tmp_path):
        table = self.join(read, tmp_path, "ID;Stars;coder\n3;4;x\n1.0;5;y\n")
        assert (listed(table.stars), listed(table.coder)) == ([5, None, 4], ["y", None, "x"])
        table = self.join(read, tmp_path, "id,stars\n2,1\n", "id,text\n1,a\n2,b\n")
        assert listed(table.stars) == [None, 1]

    @pytest.mark.parametrize(
        ("labels", "data", "cause"),
        [
            ("id,stars\n1,5\n9,2\n", DATA, r"row 3 of the labels' file \('9'\) is not in"),
            ("id,stars\n1,5\n1,2\n", DATA, "repeated in rows 2, 3 of the labels' file"),
            ("id,stars\n1,5\n", DATA + "2,d,\n", "repeated in rows 3, 5 of the data"),
            ("id,stars\n,5\n1,5\n", DATA, "missing in row 2"),
            ("key,stars\n1,5\n", DATA, "no column 'id' in the labels' file"),
            ("id,stars\n3,5\n", DATA, "disagree on row 4"),
            ("id,stars\n1.23457E+17,5\n", DATA, "lost their last digits"),
        ],
    )
    def test_refusals(self, read, tmp_path, labels, data, cause):
        with pytest.raises(InputError, match=cause):
            self.join(read, tmp_path, labels, data)
