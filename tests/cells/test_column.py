import pytest

from dippi_llm import DippiWarning, InputError
from dippi_llm.cells.column import column_of
from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.labels import LabelColumn


@pytest.fixture
def sheet_of(read):
    def build(*cells, separator=";", beside="x", **hints):
        lines = [f'"{cell}"{separator}{beside}' for cell in cells]
        return read("\n".join([f"stars{separator}text", *lines]), **hints)

    return build


def labels(sheet, answers=None, as_numbers=False):
    values = LabelColumn(sheet.stars, Conventions.of(sheet), answers or {}).labels(
        "numbers" if as_numbers else "either"
    )
    return values.astype(object).where(values.notna(), None).tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["3,5", "1.234,5", "1.234"], [3.5, 1234.5, 1234]),
        (["3.5", "1,234.5", "1,234"], [3.5, 1234.5, 1234]),
        (["0,125", "1,125"], [0.125, 1.125]),
        (["1\xa0234,5", "−2", "1e-3", ",5"], [1234.5, -2, 0.001, 0.5]),
        (["$12.50", "-$3", "1'000"], [12.5, -3, 1000]),
        (["１２．５", " 4 "], [12.5, 4]),
        (["TRUE", "false"], [1, 0]),
    ],
)
def test_numbers_as_people_write_them(sheet_of, cells, numbers):
    assert column_of(sheet_of(*cells), "stars").variable().tolist() == numbers


def test_an_ambiguous_mark_is_settled_by_other_columns_or_by_the_user(sheet_of):
    with pytest.raises(InputError, match=r"Row 2 .* 1\.234 with a decimal point and 1234 with"):
        column_of(sheet_of("1.234", "987"), "stars").numbers()
    assert labels(sheet_of("1.234", "987", beside="0,5")) == [1234, 987]
    assert labels(sheet_of("1.234", "987", decimal=".")) == [1.234, 987]
    with pytest.raises(InputError, match="decimal="):
        labels(sheet_of("1,234", separator=","))
    with pytest.warns(DippiWarning, match="decimal point"):
        assert labels(sheet_of("1.234", separator=",")) == [1.234]


def test_a_comma_that_may_part_two_codes_is_pointed_out(sheet_of):
    with pytest.warns(DippiWarning, match="decimal comma, as in '1,2'"):
        labels(sheet_of("1", "1,2", separator=","))


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["1", "about 2", "3"], "Row 3 .* 'about 2'"),
        (["1", "#DIV/0!", "3"], "Row 3 .* '#DIV/0!'"),
        (["1", "inf", "10²"], "Row 3 .* 'inf'.* row 4"),
        (["12 kg", "1 kg"], "Row 2 .* '12 kg'"),
        (["12%", "3%"], "Row 2 .* '12%'"),
        (["$1", "€2"], "mixes the currencies"),
    ],
)
def test_numbers_with_a_slip_do_not_turn_into_categories(sheet_of, cells, cause):
    with pytest.raises(InputError, match=cause):
        column_of(sheet_of(*cells), "stars").variable()


def test_spellings_of_missing(sheet_of):
    gaps = ["", " ", "NA", "n/a", "N.A.", "NaN", "NULL", "None", "#N/A", ".", "-", "?", ".a", "\\N"]
    assert labels(sheet_of("4", *gaps)) == [4, *[None] * len(gaps)]


def test_the_users_own_mark_applies_to_labels_only(sheet_of):
    sheet = sheet_of("4", "-99.0", "tbd", beside="-99", missing=("-99", "TBD"))
    assert labels(sheet) == [4, None, None]
    assert column_of(sheet, "text").numbers().tolist() == [-99] * 3


def test_an_unknown_mark_on_most_rows_is_refused(sheet_of):
    with pytest.raises(InputError, match=r"'tbd'.*missing="):
        labels(sheet_of("4", "tbd", "tbd"), as_numbers=True)


def test_spellings_of_a_class_are_one(sheet_of):
    sheet = sheet_of("Good", "GOOD ", "good.", "good", "Good", "bad", "N/A")
    with pytest.warns(DippiWarning, match="read as one"):
        assert labels(sheet, {"good": "good"}) == [*["good"] * 5, "bad", None]


def test_none_is_a_class_only_on_evidence(sheet_of):
    cells = ["favor", "None", ""]
    assert labels(sheet_of(*cells), {"favor": 1, "none": 0}) == ["favor", "None", None]
    assert labels(sheet_of(*cells, missing=("",))) == ["favor", "None", None]
    assert labels(sheet_of(*cells, missing=("none",))) == ["favor", None, None]
    with pytest.warns(DippiWarning, match="counts as a class"):
        assert labels(sheet_of(*cells)) == ["favor", "None", None]
    with pytest.warns(DippiWarning, match="read as unlabeled"):
        assert labels(sheet_of("favor", "None", "None"), {"favor": 1}) == ["favor", None, None]


def test_words_take_the_prompts_numbers(sheet_of):
    with pytest.warns(DippiWarning, match="opposed = -1, neutral = 0"):
        values = labels(sheet_of("Opposed", "", "neutral"), {"opposed": -1, "neutral": 0}, True)
    assert values == [-1, None, 0]


def test_na_in_a_covariate_of_words_is_a_category(sheet_of):
    with pytest.warns(DippiWarning, match="'NA' .* category of its own"):
        assert column_of(sheet_of("EU", "NA"), "stars").variable().tolist() == ["EU", "NA"]


def test_ids_are_not_merged(sheet_of):
    with pytest.warns(DippiWarning, match="letter case"):
        ids = column_of(sheet_of("aB", "Ab", "007", "7", " 7"), "stars").identifiers()
    assert ids.tolist() == ["aB", "Ab", "007", "7", "7"]


def test_a_prompt_sees_the_same_cell_in_every_format(sheet_of):
    assert column_of(sheet_of("34.0", "3,50", ""), "stars").texts().tolist() == ["34", "3.5", ""]
    assert column_of(sheet_of("02134", "10001"), "stars").texts().tolist() == ["02134", "10001"]
