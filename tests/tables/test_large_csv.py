"""The shortcut for large files gives what the careful way gives, or steps aside."""

import numpy as np
import pandas as pd
import pytest

from dippi_llm import InputError
from dippi_llm.errors import recorded_warnings
from dippi_llm.tables import delimited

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
CLEAN = TABLE.to_csv(index=False)


def with_row(row):
    """In the part that the shortcut does not sample."""
    return CLEAN.replace("\n2200,", f"\n{row}\n2200,")


def outcome(read, content, **keywords):
    with recorded_warnings(hold_back=True) as said:
        try:
            return read(content, **keywords), said
        except InputError as error:
            return pd.DataFrame(), str(error)


@pytest.mark.parametrize(
    ("content", "is_quick"),
    [
        (CLEAN, True),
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
        (CLEAN + "Total,,3,,1.5\n", False),
        ("My title\n" + CLEAN, False),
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
