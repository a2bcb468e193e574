"""Replies as real servers garble them, and the probabilities that they stand for."""

import math

import numpy as np
import pytest

from dippi_llm import DippiWarning, Prompt
from tests.elicit.helpers import STARS, ask, shares
from tests.support import completion, position
from tests.support.toy_model import by_digit, by_word

ANSWER = position("4", {"4": 0.75, "5": 0.25})
YES_NO = Prompt("{text}", ["no", "yes"])


def sure(*tokens):
    return [position(token, {token: 1.0}) for token in tokens]


def raw(token, logprob, *alternatives):
    top = [{"token": other, "logprob": value} for other, value in alternatives]
    return {"token": token, "logprob": logprob, "top_logprobs": top}


def read(serve, reply, prompt=STARS):
    serve(intercept=lambda body: reply)
    return ask(prompt=prompt, method="logprobs")


@pytest.mark.parametrize(
    "reply",
    [
        pytest.param(
            completion(position("4", [("4", 0.5), ("5", 0.25), ("4", 0.25)])), id="duplicate"
        ),
        pytest.param(completion(position("4", {"4": 0.5, "Ġ4": 0.25, "▁5": 0.25})), id="markers"),
        pytest.param(completion(position("4", {"4": 0.5, " 4": 0.25, "5.": 0.25})), id="spellings"),
        pytest.param(completion(*sure("**"), ANSWER, *sure("**")), id="bold"),
        pytest.param(completion(*sure("Rating", ":", " "), ANSWER), id="caption"),
        pytest.param(completion(*sure('{"', "score", '":', " "), ANSWER, *sure("}")), id="json"),
        pytest.param(completion(ANSWER, finish="length"), id="a limit of one token"),
        pytest.param(completion(ANSWER, *sure("/", "5")), id="out of five"),
        pytest.param(
            completion(ANSWER, *sure(".", " It", " has", " ", "2", " flaws")), id="reasons after"
        ),
        pytest.param(
            completion(
                position("2", {"2": 0.6, "3": 0.4}),
                *sure(" flaws", ".", " Score", ":", " "),
                ANSWER,
            ),
            id="digit in the reasons",
        ),
        pytest.param(
            completion(*sure("<think>", "2", "?", "</think>", "\n\n"), ANSWER), id="thinking"
        ),
        pytest.param(
            completion(
                *sure("Maybe", " "),
                position("4", {"4": 0.5, "1": 0.5}),
                *sure("."),
                ANSWER,
                text="4",
            ),
            id="thinking in the tokens only",
        ),
        pytest.param(
            completion(
                position(" ", {" ": 0.8, "5": 0.2}), position("4", {"4": 0.9375, "5": 0.0625})
            ),
            id="space or digit",
        ),
        pytest.param(
            completion(position("4", {"5": 0.25}, math.log(0.75))), id="sampled token missing"
        ),
        pytest.param(completion(position("4", {"4": 1.0, "5": 1 / 3})), id="mass above one"),
        pytest.param(
            completion(
                raw(
                    "4",
                    None,
                    ("4", math.log(0.75)),
                    ("5", math.log(0.25)),
                    ("1", -9999),
                    ("2", None),
                    ("3", math.nan),
                    ("3", -math.inf),
                )
            ),
            id="-9999, null, NaN and -inf",
        ),
        pytest.param(
            completion({"token": "**", "logprob": 0, "top_logprobs": None}, ANSWER), id="null list"
        ),
        pytest.param(
            completion(text="4")
            | {
                "choices": [
                    {
                        "message": {"content": "4"},
                        "logprobs": {
                            "tokens": ["4"],
                            "token_logprobs": [math.log(0.75)],
                            "top_logprobs": [{"4": math.log(0.75), "5": math.log(0.25)}],
                        },
                    }
                ]
            },
            id="parallel arrays",
        ),
    ],
)
def test_every_form_of_one_answer_gives_its_probabilities(serve, reply):
    q = read(serve, reply)
    assert shares(q) == pytest.approx({4: 0.75, 5: 0.25})
    assert q.label_mass[0] == pytest.approx(1)


def test_case_is_ignored_and_lookalikes_are_not_labels(serve):
    top = {
        "Yes": 0.3,
        " yes": 0.2,
        "YES": 0.1,
        "No": 0.2,
        "nо": 0.1,
        "Not": 0.05,
        "yesterday": 0.05,
    }
    q = read(serve, completion(position("Yes", top)), YES_NO)
    assert shares(q) == pytest.approx({"no": 0.25, "yes": 0.75})
    assert q.label_mass[0] == pytest.approx(0.8)


def test_false_is_compared_as_a_label(serve):
    q = read(
        serve,
        completion(position("False", {"False": 0.9, "True": 0.1})),
        Prompt("{text}", [False, True]),
    )
    assert q.mean()[0] == pytest.approx(0.1)


def test_an_unseen_label_stays_possible(serve):
    q = read(serve, completion(position("4", {"4": 0.6, "10": 0.3})))
    assert q.label_mass[0] == pytest.approx(0.6)
    assert (q.probabilities > 0).all()
    assert q.mean()[0] == pytest.approx(4)


def test_a_weaker_token_of_the_same_spelling_does_not_hide_the_sampled_one(serve):
    q = read(serve, completion(position("4", {"4": 0.05, "5": 0.25}, math.log(0.7))))
    assert shares(q) == pytest.approx({4: 0.75, 5: 0.25})


def test_a_label_that_the_model_writes_past_is_not_counted(serve):
    reply = completion(position("1", {"1": 0.8, "5": 0.2}), position("0", {"0": 1.0}))
    q = read(serve, reply)
    assert shares(q) == pytest.approx({5: 1})
    assert q.label_mass[0] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        (completion(raw("4", -9999, (",", -0.1), ("}", -2.5))), "do not match"),
        (completion(position("Sorry", {"Sorry": 0.999, "3": 0.001})), "no usable answer: 'Sorry'"),
        (completion(text="", refusal="I cannot\x1b[2J help"), r"refused: 'I cannot\x1b[2J help'"),
        (completion(text="", finish="content_filter"), "content filter"),
        (completion(text=""), "empty"),
        (completion(ANSWER, *sure(" flaws", ",", " ", "3", " merits")), "no usable answer"),
        (completion(*sure("Score", ":"), raw("4", -0.3)), "no alternatives"),
    ],
)
def test_a_reply_without_a_readable_answer_fails_its_row(serve, reply, reason):
    serve(intercept=lambda body: reply if "odd" in str(body) else None)
    with pytest.warns(DippiWarning, match="1 of 2 rows"):
        q = ask(["odd", "plain"], method="logprobs")
    assert q.failed.tolist() == [True, False]
    assert reason in q.failure_reasons[0]


def test_a_model_that_explains_first_is_given_more_room(serve):
    lead = "There are 2 things to weigh up here, " * 3 + "so my rating is "
    server = serve({lead + "4": 0.75, lead + "5": 0.25})
    assert shares(ask()) == pytest.approx({4: 0.75, 5: 0.25})
    assert [body["max_tokens"] for body in server.requests] == [16, 1024, 1024]
    assert server.requests[-1]["n"] == 4


@pytest.mark.parametrize("prefill", [None, "Answer:"])
@pytest.mark.parametrize("tokenize", [by_digit, by_word])
@pytest.mark.parametrize(
    "labels",
    [
        range(1, 26),
        range(80, 100),
        range(-2, 3),
        [1, 1.5, 2, 2.5],
        ["good", "good enough", "goodish", "very good", "very bad"],
    ],
    ids=str,
)
def test_the_walk_recovers_labels_of_several_tokens(serve, labels, tokenize, prefill):
    rng = np.random.default_rng(0)
    truth = {f"text {row}": rng.dirichlet(np.full(len(labels), 0.4)) for row in range(6)}
    serve(
        lambda text: dict(zip(map(str, labels), truth[text], strict=True)),
        prefill=True,
        tokenize=tokenize,
    )
    q = ask(list(truth), Prompt("{text}", labels, prefill=prefill))
    assert q.provenance["label_reading"] == "tree walk"
    assert np.abs(q.probabilities - list(truth.values())).sum(axis=1).max() / 2 < 0.01


def test_the_walk_leaves_out_numbers_off_the_scale_and_prunes(serve):
    answers = {"3": 0.2, "30": 0.3, "10": 0.2, "100": 0.299, "21": 0.001}
    server = serve(answers, prefill=True, tokenize=by_digit)
    q = ask(prompt=Prompt("{text}", range(1, 26)))
    assert shares(q) == pytest.approx({3: 0.5, 10: 0.5})
    assert "2" not in [body["messages"][-1]["content"] for body in server.requests]


def test_placeholders_after_the_first_token_are_asked_for_again(serve):
    def speculative(body):
        reply = server.reply_to(body)
        for entry in (reply["choices"][0]["logprobs"] or {"content": []})["content"][1:]:
            entry |= {"logprob": 0.0, "top_logprobs": [{"token": entry["token"], "logprob": 0.0}]}
        return reply

    server = serve(
        {"85": 0.5, "86": 0.3, "91": 0.2}, prefill=True, tokenize=by_digit, intercept=speculative
    )
    assert shares(ask(prompt=Prompt("{text}", range(80, 100)))) == pytest.approx(
        {85: 0.5, 86: 0.3, 91: 0.2}
    )


def test_whole_number_tokens_need_one_reply(serve):
    serve({"1": 0.2, "2": 0.1, "12": 0.3, "25": 0.4})
    q = ask(prompt=Prompt("{text}", range(1, 26)))
    assert shares(q) == pytest.approx({1: 0.2, 2: 0.1, 12: 0.3, 25: 0.4})
    assert q.provenance["label_reading"] == "one reply"


def test_without_a_prefill_a_prefix_is_never_counted_as_its_label(serve):
    reply = completion(
        position("2", {"2": 0.5, "1": 0.3, "7": 0.2}), position("0", {"0": 0.6, "1": 0.4})
    )
    with pytest.warns(DippiWarning, match="could not be followed"):
        q = read(serve, reply, Prompt("{text}", range(1, 26)))
    assert shares(q) == pytest.approx({7: 2 / 7, 20: 3 / 7, 21: 2 / 7})
    assert q.label_mass[0] == pytest.approx(0.7)
