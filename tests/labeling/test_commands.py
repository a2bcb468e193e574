"""Rounds from the commands: asking the LLM once, spreadsheets, and the results."""

import json
import shlex
import shutil
import time
import urllib.request

import pandas as pd
import pytest
from click.testing import CliRunner

import dippi_llm as dl
from dippi_llm.cli import main
from dippi_llm.labeling.record import saved_answers
from tests.labeling.test_record import FIXTURES

STUDY = "reviews.csv --formula 'stars ~ 1' --text review --record stars.db"
GIVEN, ASKED = f"{STUDY} --probabilities p_", f"{STUDY} --prompt star_rating --model toy"
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture
def dippi(tmp_path, monkeypatch, reviews):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def filled(sheet, reviews):
    return sheet.assign(stars=sheet["review"].str.split().str[0].astype(int).map(reviews["stars"]))


def test_spreadsheets_round_after_round_give_what_python_gives(dippi, reviews):
    dippi(f"select {GIVEN} --budget 40 -o one.xlsx")
    sheet = pd.read_excel("one.xlsx", engine="openpyxl")
    assert " ".join(sheet) == "stars review skip_reason coder_note dippi_drawn"
    filled(sheet, reviews).sort_values("stars").to_csv("one.csv", index=False)
    run = dippi(f"select {GIVEN} --filled one.csv --budget 30 --width 0.35 -o two.csv")
    assert "more should bring it to 0.35" in run.stdout
    filled(pd.read_csv("two.csv"), reviews).to_csv("two.csv", index=False)
    assert "Recorded 30 of the 30" in dippi(f"select {GIVEN} --filled two.csv").stdout
    run = dippi(f"label {GIVEN} --finish -o labeled.csv --report report.html")

    data = dl.read_table("reviews.csv")
    q = dl.Distributions.from_columns(data, probabilities="p_")
    labeling = dl.Labeling("stars ~ 1", data, q, text="review")
    for count in (40, 30):
        labeling.record(reviews["stars"].set_axis(data.index)[labeling.draw(count)])
    assert run.stdout.strip() == labeling.result().summary()
    again = dippi("infer labeled.csv --formula 'stars ~ 1' --probabilities p_ --text review --json")
    assert json.loads(again.stdout)[0]["estimate"] == pytest.approx(
        labeling.result().params.iloc[0]
    )


def test_blanks_and_second_opinions_go_into_the_next_sheet(dippi, reviews):
    dippi(f"select {GIVEN} --budget 20 --overlap 0.5 --coder first -o one.csv")
    sheet = filled(pd.read_csv("one.csv"), reviews).astype({"skip_reason": object})
    sheet.loc[17:, "stars"] = None
    sheet.loc[16:17, "skip_reason"] = "garbled"
    sheet.to_csv("one.csv", index=False)
    back = f"select {GIVEN} --coder first --filled one.csv --budget 5 -o two.csv"
    assert "both a label and a skip_reason in row 18" in dippi(back).stderr
    sheet.loc[16, "skip_reason"] = None
    sheet.to_csv("one.csv", index=False)
    dippi(back)
    second = pd.read_csv("two.csv")["review"].tolist()
    assert (len(second), second[:2]) == (7, sheet["review"][18:].tolist())
    dippi(f"select {GIVEN} --coder second --budget 5 -o other.csv")
    assert pd.read_csv("other.csv")["review"].isin(sheet["review"]).sum() == 9


def test_a_sheet_of_another_study_is_refused(dippi, reviews):
    dippi(f"select {GIVEN} --budget 20 -o one.csv")
    filled(pd.read_csv("one.csv"), reviews).to_csv("one.csv", index=False)
    other = GIVEN.replace("stars.db", "other.db") + " --subset 'p_1 < 0.5'"
    dippi(f"select {other} --budget 20 -o other.csv")
    assert "from another record" in dippi(f"select {other} --filled one.csv").stderr


def test_the_llm_is_asked_once_and_only_for_a_sound_study(dippi, server, tmp_path):
    assert "no term 'age'" in dippi(f"select {ASKED} --term age --budget 9 -o one.csv").stderr
    assert "requests" in dippi(f"label {ASKED} --dry-run").stdout
    assert not server.requests
    dippi(f"select {ASKED} --budget 9 -o one.csv")
    sent = len(server.requests)
    shutil.rmtree(tmp_path / "dippi-cache")
    assert dippi(f"select {ASKED} --budget 9 -o two.csv").exit_code == 0
    changed = ASKED.replace("star_rating", "sentiment")
    assert "another prompt or model" in dippi(f"select {changed} --budget 9 -o three.csv").stderr
    assert len(server.requests) == sent >= 300


def test_the_prompt_is_loaded_once(dippi, server, tmp_path):
    (tmp_path / "codes.csv").write_text("code,name,owner\n1,price,a\n2,staff,b\n")
    run = dippi(f"label {STUDY} --prompt codes.csv --model toy --dry-run")
    assert (run.exit_code, run.stderr.count("'owner' are not shown")) == (0, 1)


def test_version_1_of_the_saved_answers_still_opens(tmp_path):
    path = shutil.copy(FIXTURES / "record-v1.db", tmp_path / "copy.db")
    table = pd.read_csv(FIXTURES / "record-v1-table.csv")
    (q,) = saved_answers(path, "a mark", table.index).values()
    assert q.probabilities[:, 1] == pytest.approx(table["p_yes"].to_numpy())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("label", "or --demo"),
        (f"label {STUDY}", "--prompt and --model"),
        ("label reviews.csv --probabilities p_", "--formula"),
        ("label reviews.csv --formula 'stars ~ 1' --probabilities p_", "coders read with --text"),
        (f"label {GIVEN} --family linear --choice a --choice b --no-browser", "--family shares"),
        (f"label {GIVEN} --finish", "no record"),
        (f"label {GIVEN} --record reviews.csv", "also reads or writes"),
        ("select reviews.csv --budget 9 --overlap 0.1 -o one.csv", "Add --record"),
    ],
)
def test_refusals(dippi, line, cause):
    run = dippi(line)
    assert run.exit_code != 0
    assert cause in run.stderr


def test_the_demo_shows_no_verdict_of_the_critic_or_the_llm(label, server):
    (link,) = label("--demo --model toy").links
    with DIRECT.open(link + "view") as reply:
        view = json.load(reply)
    assert set(view["row"]) == {"id", "texts"}
    assert [text["field"] for text in view["row"]["texts"]] == ["text"]
    assert view["progress"]["goal"] == 0.25


def test_the_page_offers_the_codes_that_the_formula_joins(label, reviews):
    study = "reviews.csv --formula 'price + staff ~ 1' --family shares --text review"
    served = label(f"{study} --probabilities p_ --record codes.db")

    def ask(name, body=None):
        data = body and json.dumps(body).encode()
        headers = {"Content-Type": "application/json"}
        with DIRECT.open(urllib.request.Request(served.links[0] + name, data, headers)) as reply:
            return json.load(reply)

    offered = ask("assignment")
    assert [one["name"] for one in offered["choices"]] == ["price", "staff"]
    assert offered["takesSeveral"]
    assert (
        ask("label", {"row": ask("view")["row"]["id"], "answer": [1, 0]})["last"] == "price; staff"
    )


def test_the_page_asks_for_the_examples_and_then_goes_on(label, reviews, server):
    (link,) = label(f"{ASKED} --examples 3").links

    def ask(name, body=None):
        data, headers = body and json.dumps(body).encode(), {"Content-Type": "application/json"}
        with DIRECT.open(urllib.request.Request(link + name, data, headers)) as reply:
            return json.load(reply)

    for answer in range(3):
        assert not server.requests
        view = ask("label", {"row": ask("view")["row"]["id"], "answer": answer})
    assert view["awaitsLlm"] and view["row"] is None
    while view["row"] is None and not view["problem"]:
        time.sleep(0.1)
        view = ask("view")
    assert view["progress"]["labels"] == 3 and not view["awaitsLlm"]
    assert [one["content"] for one in server.requests[-1]["messages"][1::2]] == ["1", "2", "3"]


def test_coders_are_told_when_a_text_takes_several_codes(label, server, tmp_path):
    (tmp_path / "codes.csv").write_text("code,name\n1,price\n2,staff\n")
    pd.DataFrame({"text": [f"review {n}" for n in range(40)]}).to_csv(tmp_path / "few.csv")
    study = "few.csv --formula 'codes ~ 1' --family shares --prompt codes.csv --model toy"
    with DIRECT.open(label(f"{study} --several-codes").links[0] + "assignment") as reply:
        assert "every code that applies" in json.load(reply)["instructions"]


def test_sheets_of_two_coders_give_their_mean(dippi, reviews):
    study = GIVEN.replace("stars ~", "mean(first, second) ~") + " --overlap 1"
    for coder, budget, leniency in (("first", 60, 0), ("second", 1, 1)):
        dippi(f"select {study} --coder {coder} --budget {budget} -o {coder}.csv")
        sheet = filled(pd.read_csv(f"{coder}.csv"), reviews)[:60]
        sheet["mean(first, second)"] = sheet.pop("stars") + leniency
        sheet.to_csv(f"{coder}.csv", index=False)
        dippi(f"select {study} --coder {coder} --filled {coder}.csv")
    assert "60 labeled" in dippi(f"label {study} --finish -o labeled.csv").stdout
    gaps = pd.read_csv("labeled.csv")["mean(first, second)"] - reviews["stars"]
    assert gaps.dropna().tolist() == [0.5] * 60
