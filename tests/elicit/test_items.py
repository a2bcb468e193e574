import numpy as np
import pandas as pd
import polars as pl
import pytest

from dippi_llm import DippiWarning, Prompt
from tests.elicit.helpers import ask


@pytest.mark.parametrize(
    "data",
    [
        iter(["b", "a"]),
        np.array(["b", "a"]),
        pd.Series(["b", "a"], dtype="category"),
        pl.Series(["b", "a"]),
        pl.DataFrame({"text": ["b", "a"]}),
    ],
    ids=lambda data: type(data).__module__,
)
def test_every_kind_of_table_gives_the_same_rows(server, data):
    np.testing.assert_array_equal(ask(data).probabilities, ask(["a", "b"]).probabilities[::-1])


def test_rows_keep_their_place_and_index_and_empty_ones_fail_alone(server):
    data = pd.Series(
        ["a", None, " \n", "NA", "a", "\ud800"], index=[9, 9, 3, 2, 1, 0], dtype=object
    )
    with pytest.warns(DippiWarning, match="3 of 6 rows"):
        q = ask(data)
    assert q.index.tolist() == [9, 9, 3, 2, 1, 0]
    assert q.failure_reasons == {
        1: "the text is empty",
        2: "the text is empty",
        5: "the text is not valid Unicode",
    }
    assert sorted(server.messages) == ["Stars? NA", "Stars? a"]


def test_no_rows_need_no_server():
    assert ask([]).probabilities.shape == (0, 5)


@pytest.mark.parametrize("braces", ["{{question}}", "{ question }"])
def test_a_column_that_is_named_but_not_filled_in_gets_a_warning(server, braces):
    frame = pd.DataFrame({"text": ["Fine"], "question": ["Clean?"]})
    with pytest.warns(DippiWarning, match=r"write \{question\}"):
        ask(frame, Prompt(braces + " {text}", range(1, 6)))


def test_skip_codes_are_not_sent_and_the_columns_are_recorded(server):
    frame = pd.DataFrame({"answer": ["Fine", "-99", "#NAME?"]})
    with pytest.warns(DippiWarning, match="only '-99'"):
        q = ask(frame, text="answer")
    assert (server.messages, q.provenance["columns"]) == (["Stars? Fine"], {"text": "answer"})
