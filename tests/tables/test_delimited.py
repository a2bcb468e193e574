"""CSV and TSV files, and that the shortcut for large ones reads them alike."""

import numpy as np
import pandas as pd
import pytest

from dippi_llm import DippiWarning, InputError, read_table
from dippi_llm.cells.column import column_of, find
from dippi_llm.errors import recorded_warnings
from dippi_llm.tables import delimited

CLEAN = 'id,text,stars\n1,"Très bien, ""oui""",5\n2,NA,\n3,"two\nlines",2\n4,None,1\n'
TEXTS = ['Très bien, "oui"', "NA", "two\nlines", "None"]
TABS = CLEAN.replace(",", "\t").replace("bien\t", "bien,")


def assert_clean(sheet):
    assert column_of(sheet, "text").texts().tolist() == TEXTS
    assert column_of(sheet, "stars").numbers().fillna(0).tolist() == [5, 0, 2, 1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("è", "e\u0300").replace(" bien", "\xa0bien"),
        CLEAN.replace("id,text,stars", " ID , Text ,STARS\u200b"),
        CLEAN.replace("2,NA,\n", "\n,,\n   \n2, NA , \n"),
        CLEAN.replace("stars", "stars,").replace(",5", ",5,").replace("NA,", "NA,,"),
        TABS,
        TABS.replace("\t", ";"),
        TABS.replace("\t", "|"),
        "sep=;\n" + TABS.replace("\t", ";"),
    ],
)
def test_ordinary_files_read_like_the_clean_one(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("Survey; wave 2\n\n" + CLEAN, "Skipped row 1, above"),
        ("stars,,\n" + CLEAN, "Skipped row 1, above"),
        (CLEAN + "\nSource: the shop\n", "Skipped row 7, with a note"),
        (CLEAN.replace("4,None", "id,text,stars\n4,None"), "Skipped row 5, with the column names"),
        (CLEAN.replace("NA,", "NA"), "left out in row 3"),
        (CLEAN.encode("cp1252"), "cp1252, which gives 'Très'"),
    ],
)
def test_what_is_skipped_or_guessed_is_said(read, content, said):
    with pytest.warns(DippiWarning, match=said):
        assert_clean(read(content))


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1252", "Größe passt nicht, schöne Farbe für 20 € – naja"),
        ("cp1252", "It’s “fine”… I guess"),
        ("cp1252", "Não gostei da confecção, péssimo"),
        ("mac_roman", "Très élégant, mais la qualité est décevante à ce prix, même en été"),
        ("cp1250", "Świetna jakość, szybka przesyłka, będę zamawiać częściej. Dziękuję"),
        ("cp1251", "Очень хорошее платье, но размер оказался слишком маленьким"),
        ("cp1253", "Πολύ ωραίο φόρεμα, αλλά το μέγεθος είναι μικρό και δεν μου κάνει"),
        ("cp932", "とても良い商品でしたが、サイズが少し小さかったです。また買いたいと思います"),
        ("gb18030", "这件衣服的质量很好，但是尺码有点小，我下次还会再来买的"),
        ("cp949", "옷이 정말 예쁘고 배송도 빨라서 좋았습니다 다음에 또 구매할게요"),
    ],
)
def test_legacy_code_pages(read, encoding, text):
    content = f'text,stars\n"{text}",5\nplain words,\n'.encode(encoding)
    with pytest.warns(DippiWarning, match="encoding="):
        assert column_of(read(content), "text").texts().iloc[0] == text
    assert column_of(read(content, encoding=encoding), "text").texts().iloc[0] == text


def test_stray_quotes_in_an_unquoted_file_swallow_no_row(read):
    with pytest.warns(DippiWarning, match="quotation marks"):
        sheet = read('text\tstars\n"Best ever\t5\nso-so\t3\nI am 5\'8"\t4\n')
    assert column_of(sheet, "text").texts().tolist() == ['"Best ever', "so-so", "I am 5'8\""]


def test_one_column_of_texts_with_commas_is_not_split(read):
    assert column_of(read("text\nyes, and no\nfine\n"), "text").texts().tolist() == [
        "yes, and no",
        "fine",
    ]


def test_unlabeled_rows_below_an_empty_row_are_not_notes(read):
    assert len(read("text,stars\na,1\nb,\nc,2\n\nd,\ne,\n")) == 5


def test_a_last_text_that_reads_average_is_data(read):
    assert len(read("text,verdict\nfine,good\nAverage,bad\n")) == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN + "5,good, really,\n", "Row 6 has 4 cells"),
        (CLEAN + "5,broken\nline,3\n", "Row 6 has 2 cells"),
        (CLEAN + '5,"cut sho', "Row 6 has a quotation mark"),
        (CLEAN + "Total,,8\n", "Row 6 starts with 'Total'"),
        ("age,text,stars\nyears,,1 to 5\n30,a,1\n40,b,\n", "Row 2 .* units"),
        ("1,a,5\nid,text,stars\n2,b,\n", "Row 1 looks like data"),
        (CLEAN.encode() + "5,é,\n".encode("cp1252"), "line 7 holds the byte 0xe9"),
        ("text,stars\n", "no rows"),
        ("", "is empty"),
        (" \n\n", "is empty"),
        (b"\xd0\xcf\x11\xe0 and so on", "password, or is damaged"),
        (b"PK\x03\x04 and so on", "damaged"),
        (b"PAR1 and so on", "damaged"),
        ('{"text": "a"}\n{"text": "b",}\n', "Line 2 is not valid JSON"),
        ("text,stars\n" + "x" * 1_000_001 + ",1\n", "more than 1,000,000 characters"),
        ("text,stars" + ",x" * 20_000 + "\na,1\n", "more than 16,384 columns"),
        ("text,stars\n" + "a,\n" * 5_001_000, "more than 5,000,000 rows"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refusals_name_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_too_large_a_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(1_000_000_001)
    with pytest.raises(InputError, match="more than 1,000,000,000 bytes"):
        read_table(tmp_path / "big.csv")


def test_names_match_loosely_unless_two_could_be_meant(read):
    sheet = read("Star Rating,age,Age\n1,2,3\n", columns=())
    assert find(sheet, "star_rating") == "Star Rating"
    assert find(sheet, "Age") == "Age"
    with pytest.raises(InputError, match="Several columns could be 'AGE'"):
        find(sheet, "AGE")
    with pytest.raises(InputError, match="Did you mean 'Star Rating'"):
        column_of(sheet, "star ratng")


ROWS = 2400
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "id": np.arange(ROWS),
        "text": [f' Très "bien", {n}\r\nend ' for n in range(ROWS)],
        "stars": _rng.choice(["", "1", "5"], ROWS),
        "zip": _rng.choice(["007", "7", "10001"], ROWS),
        "p": _rng.random(ROWS).round(5),
    }
)
LARGE = TABLE.to_csv(index=False)


def with_row(row):
    """In the part that the shortcut does not sample."""
    return LARGE.replace("\n2200,", f"\n{row}\n2200,")


def outcome(read, content, **keywords):
    with recorded_warnings(hold_back=True) as said:
        try:
            return read(content, **keywords), said
        except InputError as error:
            return pd.DataFrame(), str(error)


@pytest.mark.parametrize(
    ("content", "is_quick"),
    [
        (LARGE, True),
        ("\ufeff" + TABLE.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n"), True),
        (with_row("x9,NA,N/A,,"), True),
        (with_row('1,"",5,7,0.5\n2,"""",,,\n3,\u2003a\xa0b “c”\x1f,,,'), True),
        (with_row("1,e\u0301,5,7,0.5"), True),
        (with_row("007,good,+5,7,0.5"), True),
        (with_row("12345678901234567,good,1.10,7,0.5\n1.5,bad,1.1,7,0.5"), True),
        (with_row("1,good,5,7,0.5,\n1,good,5,7"), False),
        (with_row("1,good,5,7,NA"), False),
        (with_row("1,good,5,7,inf"), False),
        (with_row("1,good, really,5,7,0.5"), False),
        (with_row("1,good,5"), False),
        (with_row("1,5'8\" or 6'0\",5,7,0.5"), False),
        (with_row(""), False),
        (with_row(",,,,"), False),
        (with_row("id,text,stars,zip,p"), False),
        (LARGE + "Total,,3,,1.5\n", False),
        ("My title\n" + LARGE, False),
    ],
    ids=range(18),
)
def test_both_ways_agree(read, content, is_quick, monkeypatch):
    monkeypatch.setattr(delimited, "_FEWEST_BYTES", 0)
    assert (delimited.read_large_csv(content.encode(), ["text"]) is not None) == is_quick
    # A named encoding rules the shortcut out.
    (table, said), careful = outcome(read, content), outcome(read, content, encoding="utf-8")
    pd.testing.assert_frame_equal(table, careful[0], rtol=1e-14)
    assert (said, table.attrs) == (careful[1], careful[0].attrs)
