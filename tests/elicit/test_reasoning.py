"""Replies that reason, what was said, and questionnaires."""

import random
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dippi_llm as dl
from tests.elicit.helpers import STARS, ask, texts
from tests.support import completion, position

FORMS = [
    ('Explain, then end with "Answer: N".', "Answer: {}"),
    ('Explain, then end with "Rating: [[N]]".', "Rating: [[{}]]"),
    ('Explain, then end with "[RESULT] N".', "[RESULT] {}"),
    ("Think, then reply <answer>N</answer>.", "<answer>{}</answer>"),
    ("Begründe, und schließe mit „Bewertung: N“.", "**Bewertung:** {}"),
    ("Explique, puis termine par « Note : N ».", "Note : {}"),
    ('Explica y termina con "La nota es N".', "La nota es {}."),
    ("先解释，最后写答案：N", "答案：{}"),
    (r"Reason, and put the result in \boxed{<n>}.", r"\boxed{{{}}}"),
]
REASONS = [
    "At first sight the score is {0}, but the last clause changes that.",
    "A plainer text would get {0}.",
    'The text itself says "{1}", which I ignore.',
    "Auf den ersten Blick {0}, aber der Schluss ändert das.",
    "Il y a 2 défauts et 3 qualités.",
    "First impression: {0}.",
]
LEAD = "There is a good deal to weigh up here, and none of it is quite plain at first sight. "
ASKED = dl.Prompt('Explain, then end with "Answer: N". {text}', range(1, 6))


def replying(serve, reply_to):
    def intercept(body):
        text, finish = reply_to(body["messages"][-1]["content"])
        tokens = re.findall(r"\s*\w+|\s*\S", text)
        if len(tokens) > body["max_tokens"]:
            tokens, finish = tokens[: body["max_tokens"]], "length"
        reply = completion(*(position(t, {t: 0.99, " so": 0.01}) for t in tokens), finish=finish)
        return reply | {"choices": reply["choices"] * body.get("n", 1)}

    return serve(intercept=intercept)


@pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")
@pytest.mark.parametrize(("instruction", "form"), FORMS)
@pytest.mark.parametrize("labels", [[1, 2, 3, 4, 5], ["rude", "polite"]], ids=["numbers", "words"])
def test_no_row_gets_a_wrong_answer(serve, instruction, form, labels):
    rng, replies, truth = random.Random(instruction), {}, []
    for row in range(60):
        answer, other = rng.sample(labels, 2)
        steps = (one.format(other, form.format(other)) for one in rng.sample(REASONS, 3))
        reasons, kind = LEAD + " ".join(steps), rng.choice(["whole"] * 6 + ["cut", "unfinished"])
        replies[str(row)] = {
            "whole": (reasons + rng.choice(" \n") + form.format(answer), "stop"),
            "cut": (reasons[: rng.randrange(len(LEAD), len(reasons))], "length"),
            "unfinished": (reasons, "stop"),
        }[kind]
        truth.append(answer if kind == "whole" else None)
    replying(serve, lambda message: replies.get(message.split()[-1], ("no", "stop")))
    q = ask(list(replies), dl.Prompt(instruction + "\n{text}", labels), samples=1)
    assert [None if pd.isna(one) else one for one in q.mode()] == truth


def test_two_readings_fail_until_the_mark_is_named(serve):
    replying(serve, lambda _: (LEAD + "Style: 2\nContent: 4\nLength: 5", "stop"))
    with pytest.warns(dl.DippiWarning, match="Length: 5'; it can be read in more than one way"):
        assert ask().failed.all()
    by_hand = dl.Prompt.load(Path(__file__).parents[1] / "fixtures/prompt-v1-answer-after.toml")
    assert ask(prompt=by_hand).mode()[0] == 4


@pytest.mark.parametrize("logprobs", [True, False])
@pytest.mark.filterwarnings("ignore:.*chose")
def test_q_is_the_mean_of_chains_and_more_pay_for_the_new_ones(serve, logprobs):
    chains = {f"Good. {LEAD}Answer: 5": 0.7, f"Poor. {LEAD}Answer: 1": 0.3}
    server = serve(chains, logprobs=logprobs)
    ask(texts(30), ASKED, samples=4)
    before, cost = len(server.answered), dl.estimate_cost(texts(30), ASKED, "toy", samples=10)
    q = ask(texts(30), ASKED, samples=10, keep_replies=True)
    assert [body["n"] for body in server.answered[before:]] == [6] * 30 == [6] * cost.requests
    assert q.mean().mean() == pytest.approx(3.8, abs=0.35)
    np.testing.assert_allclose(q.replies().groupby("row").answer.mean(), q.mean(), atol=1e-6)


def test_a_questionnaire_of_personas_in_two_orders(serve):
    def first_or_yes(message):
        return {"A": 1} if "A. yes" in message else {"A": 0.6, "B": 0.4}

    server, people = serve(first_or_yes), pd.DataFrame({"age": [30, 60]}, index=["x", "y"])
    keys = {"labels": {"no": 0, "yes": 1}, "system": "You are {age}. {{x}}"}
    prompts = {n: dl.Prompt(f"Q{n}\n{{options}}", orders=n, **keys) for n in (1, 2)}
    assert dl.estimate_cost(people, prompts, ["toy", "other"]).requests == 12
    qs = ask(people, prompts, keep_replies=True, input_price=1e6, output_price=0)
    np.testing.assert_allclose([qs[1].mean(), qs[2].mean()], [[0.4] * 2, [0.7] * 2], atol=1e-6)
    sent = prompts[1].render(people.loc["x"])
    assert [each["content"] for each in sent] == ["You are 30. {x}", "Q1\nA. no\nB. yes"]
    assert qs[1][:1].replies().sent.item() == sent in [b["messages"] for b in server.requests]
    assert qs[1].usage["cost"] == qs[1].usage["input_tokens"] > 0


@pytest.mark.parametrize("name", ["q.csv", "q.parquet"])
def test_q_is_joined_and_goes_through_a_table(server, tmp_path, name):
    rows = pd.Series(["fine", "", "bad"], index=["=a", "007", "NA"])
    with pytest.warns(dl.DippiWarning):
        whole = ask(rows, dl.Prompt(STARS.template, range(1, 6), examples=[("bad", 1)]))
    draws = dl.Distributions.from_samples(pd.DataFrame([[0.1, 2], [3, None]], index=[5, 2]))
    for q in (whole, draws):
        dl.Distributions.concat([q[:1], q[1:]]).export(tmp_path / name)
        back = dl.Distributions.load(tmp_path / name)
        pd.testing.assert_frame_equal(back.to_frame(), q.to_frame(), check_exact=True)
        assert (back.provenance, back.in_prompt.tolist()) == (q.provenance, q.in_prompt.tolist())
    np.testing.assert_array_equal(back.draws, draws.draws)
    assert whole[pd.Series({"NA": True, "=a": False, "007": False})].index.tolist() == ["NA"]
    assert "3 rows" in whole._repr_html_()
    assert len(whole.plot().patches) == 10


def test_the_llms_shares_by_probability():
    p = [0.14, 0.38, 0.29, 0.14, 0.05]
    q = dl.Distributions.from_probabilities([p] * 200, list("abcde"))
    result = dl.infer("y ~ 1", pd.DataFrame({"y": [*"abcde"] * 20 + [None] * 100}), q)
    np.testing.assert_allclose(result.llm_only_probabilities["q"], p)


def test_the_command_shows_replies_beside_labels(server, tmp_path):
    from click.testing import CliRunner

    from dippi_llm.cli.app import main

    (file := tmp_path / "rows.csv").write_text("text,stars\nfine,\nawful,1\n")
    flags = [
        "--prompt",
        "star_rating",
        "--model",
        "toy",
        "--label",
        "stars",
        "--rows",
        "1",
        "--prices",
        "1",
        "2",
    ]
    shown = CliRunner().invoke(main, ["try", str(file), *flags]).output
    assert re.search(r"awful.*reply: (\d).*answer: \1.*label: 1", shown, re.DOTALL), shown


def test_the_questionnaire_example_finds_its_effect(serve, monkeypatch):
    serve(lambda text: {"A": 0.7, "B": 0.3} if "tax" in text else {"A": 0.5, "B": 0.5})
    monkeypatch.setattr("sys.argv", ["example", "toy"])
    effect = runpy.run_path(str(Path(__file__).parents[2] / "examples/questionnaire.py"))["effect"]
    assert abs(effect.params["treated"] - 0.2) < 3 * effect.bse["treated"]


def test_the_first_token_of_reasoning_is_no_answer(serve):
    first = position("So", {"So": 0.9, "4": 0.1})
    serve(intercept=lambda _: completion(first, position(f" {LEAD}", {f" {LEAD}": 1})))
    with pytest.warns(dl.DippiWarning, match="no usable answer"):
        assert ask(prompt=ASKED).failed.all()


def test_long_chains_get_more_room_once_for_the_run(serve):
    server = replying(serve, lambda _: (LEAD * 70 + "Answer: 4", "stop"))
    q = ask(texts(40), ASKED, samples=1)
    assert (q.mode() == 4).all()
    rooms = [body["max_tokens"] for body in server.requests]
    assert rooms.count(max(rooms)) == 40 and len(rooms) < 40 + 15


def test_compare_shows_what_a_thousand_rows_cost(server):
    q = ask(texts(120), STARS, input_price=2, output_price=9)
    stars = pd.Series(np.arange(120) % 5 + 1).where(np.arange(120) < 60)
    row = dl.compare("stars ~ 1", pd.DataFrame({"stars": stars}), q).iloc[0]
    used = q.usage["total_input_tokens"], q.usage["total_output_tokens"]
    assert row.tokens_per_row == pytest.approx(sum(used) / 120, rel=0.01)
    assert row.cost_per_1000_rows == pytest.approx(np.dot(used, [2, 9]) / 120 / 1000, rel=0.01)
