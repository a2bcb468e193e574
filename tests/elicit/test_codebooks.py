"""Codebooks as prompts, and prompts that are asked in both orders."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dippi_llm import DippiWarning, Distributions, InputError, Prompt, estimate_cost
from tests.elicit.helpers import ask, shares, texts
from tests.support import completion, error
from tests.support.toy_model import by_digit

pytestmark = pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")

FIXTURE = Path(__file__).parents[1] / "fixtures" / "codebook-v1.toml"
SHOP = pd.DataFrame(
    {
        "Code": ["price", "service", "delivery"],
        "Definition": ["What it costs", "The staff", "Shipping"],
        "Examples": ["Too dear\nA rip-off", '"Rude"; "Slow, and rude"', None],
    }
)
HUNDRED = pd.DataFrame(
    {
        "code": range(101, 201),
        "name": [f"{a}{b}ism" for a in "bcdfghjklm" for b in "nprstvwxyz"],
        "definition": "Whatever belongs under this heading and under no other one of the list",
    }
)


def test_version_1_of_the_file_opens():
    prompt = Prompt.load(FIXTURE)
    assert (prompt.multiple, prompt.labels) == (
        True,
        {"Price": "1.1", "Service": "1.10", "None": "None"},
    )
    assert not Prompt.from_codebook(FIXTURE, multiple=False).multiple


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_spreadsheet_becomes_the_prompt(tmp_path, suffix):
    path = tmp_path / f"codes{suffix}"
    (SHOP.to_csv if suffix == ".csv" else SHOP.to_excel)(path, index=False)
    prompt = Prompt.load(path)
    assert (prompt, prompt.name) == (Prompt.from_codebook(SHOP), "codes")
    assert "- service: The staff\n" in prompt.system
    examples = re.findall(r'Example: "(.*)"', prompt.system)
    assert examples == ["Too dear", "A rip-off", "Rude", "Slow, and rude"]


def test_the_columns_of_a_usual_codebook():
    sheet = pd.DataFrame(
        [
            ["Money", 11, "Other", "Any other cost", "Not fees", "Parking"],
            [None, None, None, None, None, "Tolls"],
            ["Staff", 21, "Other", "Anything else", None, None],
        ],
        columns=["Theme", "Code", "Label", "Description", "Exclusion criteria", "Example 1"],
    )
    with pytest.warns(DippiWarning, match="'Theme' are not shown"):
        prompt = Prompt.from_codebook(sheet)
    assert prompt.labels == {"Other (11)": 11, "Other (21)": 21}
    assert 'Exclusion criteria: Not fees\n  Example: "Parking"\n  Example: "Tolls"' in prompt.system


@pytest.mark.parametrize(
    ("sheet", "complaint"),
    [
        ({"what": ["a", "b"]}, "needs a column 'code'"),
        ({"code": ["Price", "price"]}, "'Price' more than once"),
        ({"code": ["a"]}, "at least two"),
        ({"code": ["a", "b", None], "definition": ["x", "y", "z"]}, "neither a code nor a name"),
    ],
)
def test_a_bad_codebook_is_refused(sheet, complaint):
    with pytest.raises(InputError, match=complaint):
        Prompt.from_codebook(pd.DataFrame(sheet))


def few_alternatives(body):
    return error(400, "top_logprobs must be at most 5") if body.get("top_logprobs", 0) > 5 else None


def test_a_hundred_codes_take_one_request_at_five_alternatives(serve):
    server = serve({"106": 0.5, "170": 0.3, "199": 0.2}, intercept=few_alternatives)
    q = ask(texts(9), Prompt.from_codebook(HUNDRED))
    assert (q.provenance["method"], q.provenance["codes_given_by"]) == ("logprobs", "number")
    assert "the number, from 100 to 199" in server.messages[-1]
    assert "\n199. mzism: Whatever" in server.requests[-1]["messages"][0]["content"]
    assert shares(q, 8) == pytest.approx({107: 0.5, 171: 0.3, 200: 0.2})
    assert sum("text " in message for message in map(str, server.answered)) == 9


def test_a_server_that_continues_a_prefill_is_asked_for_names(serve):
    serve({"bnism": 0.5, "bpism": 0.3, "mzism": 0.2}, prefill=True, tokenize=by_digit)
    q = ask(texts(2), Prompt.from_codebook(HUNDRED))
    assert q.provenance["codes_given_by"] == "name"
    assert shares(q) == pytest.approx({101: 0.5, 102: 0.3, 200: 0.2})


def test_without_logprobs_only_the_likely_codes_are_stated(serve):
    server = serve(logprobs=False)
    with pytest.warns(DippiWarning, match='chose "stated"'):
        q = ask(["bnism or mzism"], Prompt.from_codebook(HUNDRED))
    assert shares(q) == {101: 0.5, 200: 0.5}
    assert server.requests[-1]["max_tokens"] < 400


def test_the_codebook_comes_first_and_the_dry_run_prices_it(serve):
    server = serve({"106": 0.5, "170": 0.5})
    prompt = Prompt.from_codebook(HUNDRED)
    ask(texts(5), prompt)
    first, second = (str(body["messages"]) for body in server.requests[-2:])
    assert first[: int(0.97 * len(first))] == second[: int(0.97 * len(first))]
    prices = {"input_price": 1, "output_price": 0}
    full = estimate_cost(texts(1005), prompt, "toy", **prices)
    cheap = estimate_cost(texts(1005), prompt, "toy", **prices, cached_input_price=0.1)
    assert 0.95 < full.reusable_tokens / full.input_tokens < 1
    assert full.cost - cheap.cost == pytest.approx(0.9 * full.reusable_tokens / 1e6)
    assert "common beginning" in str(full)


def test_rows_that_are_examples_are_marked(server):
    q = ask(["too dear", "price", "Slow, and rude"], Prompt.from_codebook(SHOP))
    assert q.in_prompt.tolist() == [True, False, True]


def yes_if_named(message):
    text, _, question = message.partition("Does the code")
    is_named = question and question.split('"')[1] in text
    return {"yes": 0.9, "no": 0.1} if is_named else {"no": 1 - 1e-7, "yes": 1e-7}


@pytest.mark.parametrize(("method", "requests"), [("auto", 1), ("logprobs", 3)])
def test_several_codes_give_a_yes_or_no_for_each(serve, tmp_path, method, requests):
    serve(yes_if_named)
    data = pd.Series(["price and service", "nothing", "", "delivery"], index=list("abcd"))
    prompt = Prompt.from_codebook(SHOP, multiple=True)
    assert estimate_cost(data, prompt, "toy", method=method).requests == 3 * requests
    with pytest.warns(DippiWarning, match="1 of 4 rows") as caught:
        qs = ask(data, prompt, method=method)
    assert (list(qs), len(caught)) == (["price", "service", "delivery"], 1)
    expected = [[0.9, 0, np.nan, 0], [0.9, 0, np.nan, 0], [0, 0, np.nan, 0.9]]
    np.testing.assert_allclose([q.mean() for q in qs.values()], expected, atol=1e-6)
    qs["service"].save(tmp_path / "q.npz")
    q = Distributions.load(tmp_path / "q.npz")
    assert (q.provenance["code"], q.support.tolist(), list(q.index)) == (
        "service",
        [0, 1],
        [*"abcd"],
    )


def test_several_codes_by_samples(serve):
    said = ["price\n- Service", "price; delivery", "[]", "I cannot tell"]
    serve(intercept=lambda body: {"choices": [completion(text=t)["choices"][0] for t in said]})
    qs = ask(prompt=Prompt.from_codebook(SHOP, multiple=True), method="samples", samples=4)
    assert [q.mean()[0] for q in qs.values()] == pytest.approx([2 / 3, 1 / 3, 1 / 3])
    assert qs["price"].label_mass[0] == 0.75


def test_a_code_applies_if_it_applies_to_any_part(serve):
    def short_context(body):
        is_long = len(body["messages"][-1]["content"]) > 1500
        return error(400, "Too much", "context_length_exceeded") if is_long else None

    serve(intercept=short_context)
    text = "price " + "so it went. " * 150 + "delivery"
    qs = ask([text], Prompt.from_codebook(SHOP, multiple=True), long_texts="parts")
    assert [q.mean()[0] for q in qs.values()] == [0.9, 0, 0.9]


def test_the_embedded_model_codes_by_a_codebook():
    data = ["It costs far too much.", "Nobody at the desk would help me.", "The parcel was late."]
    p = ask(data, Prompt.from_codebook(SHOP), "local").probabilities
    # So small a model leans to some codes, but it ranks the texts.
    assert np.corrcoef(p.ravel() / np.tile(p.mean(axis=0), 3), np.eye(3).ravel())[0, 1] > 0.4


def biased_judge(message):
    """Leans by 0.2 to the better response, and by 0.4 to the one that it reads first."""
    lean = 0.1 if 'A: "good"' in message else -0.1 if 'B: "good"' in message else 0
    return {"A": 0.65 + lean, "tie": 0.1, "B": 0.25 - lean}


def test_both_orders_cancel_a_liking_for_the_first(serve):
    server = serve(biased_judge)
    pairs = pd.DataFrame({"first": ["good", "bad", "so-so"], "second": ["bad", "good", "middling"]})
    pairs["question"] = "Well?"
    assert estimate_cost(pairs, "pairwise", "toy").requests == 4
    q = ask(pairs, "pairwise")
    assert q.support.tolist() == ["first", "tie", "second"]
    expected = [[0.55, 0.1, 0.35], [0.35, 0.1, 0.55], [0.45, 0.1, 0.45]]
    np.testing.assert_allclose(q.probabilities, expected, atol=1e-6)
    assert q.provenance["position_bias"] == pytest.approx(0.4)
    assert sum("Well?" in message for message in server.messages) == 4


def test_a_row_needs_both_its_orders(serve):
    serve(biased_judge, intercept=lambda b: error(400, "Flagged") if 'A: "bad"' in str(b) else None)
    pairs = pd.DataFrame({"question": "Well?", "first": ["good", "x"], "second": ["bad", "y"]})
    with pytest.warns(DippiWarning, match="1 of 2 rows.*content filter"):
        assert ask(pairs, "pairwise").failed.tolist() == [True, False]


@pytest.mark.parametrize(
    ("labels", "swap"), [([0, 1], ("a", "c")), (None, ("a", "b")), ([0, 1], "ab")]
)
def test_a_swap_needs_two_fields_and_labels(labels, swap):
    with pytest.raises(InputError, match="swap must name"):
        Prompt("{a} {b}", labels, swap=swap)
