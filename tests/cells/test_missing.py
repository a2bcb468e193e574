import pandas as pd
import pytest

from dippi_llm.cells.missing import lacks_text

WORDS = ["Fine", "none", "N/A", "-ish", "#blessed", "9 out of 10"]


@pytest.mark.parametrize(
    "cell",
    ["", " \n" * 30, None, float("nan"), pd.NA, "-99", -99.0, "999", "-9. Refused", "#NAME?"],
)
def test_what_stands_for_no_text(cell):
    cells = [*WORDS, cell]
    for column in (cells, pd.Series(cells), pd.Series(cells, dtype="string")):
        assert lacks_text(column).tolist() == [False] * len(WORDS) + [True]


def test_a_code_is_an_answer_among_numbers():
    assert not lacks_text(["12", "-1", "99", "x + 1"]).any()


def test_na_is_a_gap_where_a_program_wrote_it_for_every_gap():
    assert lacks_text(["Fine", "NA", "NA"]).tolist() == [False, True, True]
    assert lacks_text(["", "NA", "NA"]).tolist() == [True, False, False]
