"""`dippi check`, and the flags for codebooks and long texts."""

import json

import pandas as pd
import pytest
from click.testing import CliRunner

from dippi_llm import check_model
from dippi_llm.cli import main
from tests.support import error
from tests.support.quirks import QuirkyServer


@pytest.fixture
def dippi(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(main, line.split())


def test_check_prints_the_librarys_report(dippi, server):
    printed = json.loads(dippi("check --model toy --prices 2 10 --json").stdout)
    report = check_model("toy", input_price=2, output_price=10)
    assert (printed["method"], printed["cost"]) == (report.method, report.cost)
    assert report.findings["Draws"] == "several in one request"
    assert "No problem was found" in dippi("check --model toy").stdout


def test_check_fails_with_the_cause_and_without_the_key(dippi, serve, monkeypatch):
    serve(intercept=lambda body: error(401, "Who is open-sesame?"))
    monkeypatch.setenv("MINE", "open-sesame")
    run = dippi("check --model toy --api-key-env MINE")
    assert run.exit_code == 1
    assert "Pass a valid --api-key-env" in run.stdout
    assert "open-sesame" not in run.output


def test_long_texts(dippi):
    pd.DataFrame({"text": ["Short.", "word " * 900]}).to_csv("texts.csv", index=False)
    with QuirkyServer("truncates") as server:
        line = f"elicit texts.csv --prompt star_rating --model m --base-url {server.url} -o q.npz"
        assert "--long-texts ends" in dippi(line).stderr
        assert json.loads(dippi(f"{line} --long-texts ends --json").stdout)["failed"] == 0


def test_several_codes_get_a_column_each(dippi, server):
    pd.DataFrame({"text": ["price and service", "nothing"]}).to_csv("texts.csv", index=False)
    pd.DataFrame({"code": ["price", "service"], "definition": "x"}).to_csv("codes.csv", index=False)
    line = "elicit texts.csv --prompt codes.csv --several-codes --model m"
    assert dippi(f"{line} -o q.npz").exit_code == 2
    assert "2 requests" in dippi(f"{line} --dry-run --prices 1 2 --cached-price 0.1").stdout
    assert not server.requests
    dippi(f"{line} -o coded.csv")
    assert pd.read_csv("coded.csv").filter(like="applies").to_dict("list") == {
        "dippi_applies_price": [0.9, 0],
        "dippi_applies_service": [0.9, 0],
    }


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--samples 0", "--samples must be"),
        ("--long-texts end", "--long-texts cannot be 'end'"),
        ("--parameter n=3", "--parameter cannot set 'n'"),
        ("--base-url nowhere", "--base-url (or OPENAI_BASE_URL)"),
        ("--max-requests 0", "more than --max-requests 0"),
        ("--elicitation logprobs", 'Use --elicitation auto, "stated"'),
        ("", "Pass --elicitation stated"),
    ],
)
def test_messages_name_flags(dippi, serve, flags, said):
    serve(logprobs=False)
    pd.DataFrame({"text": ["Short."]}).to_csv("texts.csv", index=False)
    assert said in dippi(f"elicit texts.csv --prompt star_rating --model m -o q.npz {flags}").stderr
