"""Servers with the quirks of real providers: one at a time, and in random mixes."""

import asyncio
import os
import random
import re
import warnings

import numpy as np
import pytest
from aiohttp import web

from dippi_llm import Cache, DippiWarning, ElicitationError, Prompt, estimate_cost
from tests.elicit.helpers import SOON, STARS, ask, shares, texts
from tests.support import completion, error
from tests.support.quirks import FILTERS, QUIRKS, REFUSALS, WORDINGS, QuirkyServer, truth
from tests.support.server import user_message

pytestmark = pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")

ROWS = [f"row #{number}" for number in range(12)]
LONG = "row #50 " + "word " * 900
MIXES = int(os.environ.get("DIPPI_TEST_MIXES", 20))


def true_table(data):
    return np.array([[truth(text).get(str(k), 0) for k in range(1, 6)] for text in data])


@pytest.mark.parametrize("seed", range(MIXES))
def test_any_mix_gives_the_right_q_or_names_the_cause(seed):
    rng = random.Random(seed)
    quirks = [quirk for quirk in QUIRKS if rng.random() < 0.25]
    server = QuirkyServer(
        *quirks,
        refuses=[name for name in REFUSALS if rng.random() < 0.2],
        wording=rng.choice(list(WORDINGS)),
        filters=rng.choice([None, *FILTERS]),
        prefill=rng.random() < 0.5,
    )
    method = rng.choice(["auto", "auto", "samples", "stated"])
    prompt = Prompt(
        "Stars? {text}",
        range(1, 6),
        system=rng.choice([None, "Be fair."]),
        prefill=rng.choice([None, "Stars:"]),
    )
    seeded = rng.random() < 0.3 and "seed" not in server.refuses
    data = [f"row #{n} " + "word " * rng.choice([1, 1, 250]) for n in range(12)]
    data += [LONG, "row #51 is forbidden"]
    keywords = {"method": method, "samples": 8, "parameters": {"seed": 3} if seeded else None}

    with server, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if "quota" in quirks:
            server.quota = 8
            with pytest.raises(ElicitationError, match="quota for the day"):
                ask(data, prompt, base_url=server.url, **keywords)
            server.quirks.remove("quota")
        q, again = (ask(data, prompt, base_url=server.url, **keywords) for _ in range(2))

    assert max(server.successes.values()) == 1
    np.testing.assert_array_equal(q.probabilities, again.probabilities)
    causes = {12: "too long"} if {"truncates", "refuses long texts"} & {*quirks} else {}
    if server.filters:
        causes[13] = {"403": "Not for us", "500": "Upstream said"}.get(server.filters, "filter")
    assert q.failure_reasons.keys() == causes.keys()
    assert all(cause in q.failure_reasons[row] for row, cause in causes.items())
    found, true = q.probabilities[~q.failed], true_table(data)[~q.failed]
    if q.provenance["method"] != "samples":
        assert found == pytest.approx(true, abs=1e-6)
    elif (found.max(axis=1) == 1).all():
        assert "fixed seed" in quirks
        assert "seed" in server.refuses
        assert any("draws are identical" in str(each.message) for each in caught)
    else:
        # Eight independent draws leave a mean squared error of 0.62 / 8 a row.
        assert not found[true == 0].any()
        assert ((found - true) ** 2).sum(axis=1).mean() < 0.17
    if method == "auto" and "drops logprobs" not in quirks and "logprobs" not in server.refuses:
        assert q.provenance["method"] == "logprobs"


@pytest.mark.parametrize(
    ("quirk", "refuses", "parameters"),
    [("gateway cache", (), None), ("gateway cache", ["seed"], None), ("", (), {"seed": 1})],
)
def test_a_rows_draws_are_different_requests(quirk, refuses, parameters):
    with QuirkyServer("ignores n", quirk, refuses=refuses) as server:
        q = ask(ROWS[:1], base_url=server.url, method="samples", samples=150, parameters=parameters)
    assert q.probabilities == pytest.approx(true_table(ROWS[:1]), abs=0.12)
    if parameters:
        assert [body["seed"] for body in server.requests] == list(range(1, 151))


def test_thinking_that_fits_on_the_first_row_is_turned_off_and_that_row_kept(serve):
    def thinker(body):
        reply = server.reply_to(body)
        if body.get("reasoning_effort") != "none":
            reply["usage"]["total_tokens"] = sum(reply["usage"].values()) + 100
        return reply

    server = serve(intercept=thinker)
    q = ask(texts(6), method="stated")
    assert [body.get("reasoning_effort") for body in server.requests] == [None, *["none"] * 5]
    assert (q.usage["cached"], q.provenance["replies_after_thinking"]) == (0, 1)
    quiet = sum(server.reply_to(body)["usage"]["completion_tokens"] for body in server.requests)
    assert q.usage["output_tokens"] == quiet + 100
    assert estimate_cost(texts(6), STARS, "toy", method="stated").requests == 0


def test_a_fragment_is_taken_for_thinking(serve):
    def fragment(body):
        return completion(text='{"1": 0.', finish="length") if body["max_tokens"] < 700 else None

    server = serve(intercept=fragment)
    assert not ask(texts(5), method="stated").failed.any()
    assert len(server.requests) == 2 + 5


def test_room_for_thinking_shrinks_to_the_context(serve):
    def small_context(body):
        if body["max_tokens"] > 2000:
            return error(400, "This model's maximum context length is 2048 tokens.")
        is_short = body["max_tokens"] < 700
        return completion(text="", finish="length", reasoning_content="Hm") if is_short else None

    serve(intercept=small_context)
    assert not ask(texts(8), method="stated").failed.any()
    assert Cache().summary()["failures"].sum() == 0


def test_a_refusal_of_everything_is_no_rows_fault(server):
    ask(texts(3))
    server.intercept = lambda body: error(400, "This goes against our content policy.")
    with pytest.raises(ElicitationError, match="harmless text is refused"):
        ask(texts(8))
    server.intercept = lambda body: error(403, "No.")
    with pytest.raises(ElicitationError, match="API key"):
        ask(texts(8))
    server.intercept = None
    assert not ask(texts(8)).failed.any()


def test_a_streak_of_failures_stops_a_run_that_began_well(serve):
    server = serve(intercept=lambda body: error(400, "No.") if len(server.answered) > 300 else None)
    with pytest.raises(ElicitationError, match="now refuses even a harmless text"):
        ask(texts(2000), concurrency=8)
    assert len(server.requests) < 360


def test_a_rerun_that_meets_only_refused_rows_ends(serve):
    serve(intercept=lambda body: error(403, "No.") if "0'" in str(body["messages"]) else None)
    for _ in range(2):
        with pytest.warns(DippiWarning, match="60 of 600"):
            ask(texts(600))


def test_a_filter_of_numbers_lets_the_harmless_text_through(serve):
    def no_numbers(body):
        return error(403, "No.") if re.search(r"\d", user_message(body)) else None

    server = serve(intercept=no_numbers)
    ask(["Thank you."])
    with pytest.warns(DippiWarning, match="of 12"):
        ask(["Thank you."] + [f"My card is {number}." for number in range(11)])
    assert "Fine." in user_message(server.requests[-1])


def test_the_texts_echo_in_an_error_is_no_clue(serve):
    def echo(body):
        text = body["messages"][-1]["content"]
        return error(400, f"Cannot process: {text}") if "crooks" in text else None

    server = serve(intercept=echo)
    with pytest.warns(DippiWarning, match="1 of 1"):
        ask(["you crooks took my credit balance, at that temperature"])
    assert all("temperature" in body for body in server.requests)


def test_a_one_slot_server_is_not_flooded(serve):
    slot = asyncio.Lock()

    async def one_slot(body):
        arrived = asyncio.get_running_loop().time()
        async with slot:
            if asyncio.get_running_loop().time() - arrived > 0.4:
                return "drop"
            await asyncio.sleep(0.02)
            return None

    server = serve(intercept=one_slot)
    assert not ask(texts(100), timeout=0.4).failed.any()
    assert len(server.requests) < 170


def test_an_empty_reply_is_tried_again(serve):
    cold = completion(text="", finish=None)
    server = serve(intercept=lambda body: cold if len(server.requests) == 2 else None)
    assert not ask(texts(3)).failed.any()


def test_a_routers_upstream_is_heard(serve):
    def router(body):
        raw = '{"error": {"message": "top_logprobs must be less than or equal to 8"}}'
        said = {"error": {"message": "Provider returned error", "metadata": {"raw": raw}}}
        return web.json_response(said, status=400) if body["top_logprobs"] > 8 else None

    serve(intercept=router)
    assert ask().provenance["top_logprobs"] == 8


def test_logprobs_that_come_only_for_a_count(serve):
    def together(body):
        top = {"top_logprobs": {"4": -0.2877, "3": -1.3863}} if body["logprobs"] == 20 else {}
        logprobs = {"tokens": ["4"], "token_logprobs": [-0.2877]}
        choice = {"message": {"content": "4"}, "finish_reason": "eos", "logprobs": logprobs}
        return {"choices": [choice | top]}

    serve(intercept=together)
    assert shares(ask()) == pytest.approx({3: 0.25, 4: 0.75}, abs=1e-4)


@pytest.mark.parametrize(
    "said", [{"details": [{"retryDelay": "7200s"}]}, {"message": "Retry in 2h"}]
)
def test_a_wait_in_the_body_is_read(serve, said):
    serve(intercept=lambda body: web.json_response([{"error": said}], status=429))
    with pytest.raises(ElicitationError, match="wait of 120 minutes"):
        ask()


def test_a_limit_of_the_account_is_not_cached_as_the_texts(serve):
    def per_minute(body):
        is_long = "long" in str(body)
        return error(429, "Request too large on tokens per min", None, SOON) if is_long else None

    server = serve(intercept=per_minute)
    with pytest.warns(DippiWarning, match="too long"):
        ask(["long", "short"])
    server.intercept = None
    assert not ask(["long", "short"]).failed.any()
