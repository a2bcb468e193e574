import asyncio
import random
import socket
import time
import traceback
from collections import Counter

import pytest
from aiohttp import web

from dippi_llm import DippiWarning, ElicitationError
from tests.elicit.helpers import SOON, ask, assert_same, texts
from tests.support import completion, error

FAULTS = {
    "429": lambda: error(429, "Slow down", "rate_limit_exceeded", SOON),
    "500": lambda: error(500, "Out of range float values are not JSON compliant"),
    "503": lambda: web.Response(status=503, text="<html>Busy</html>"),
    "dropped": lambda: "drop",
    "time-out": lambda: asyncio.sleep(5),
    "html": lambda: web.Response(text="<html>Log in</html>"),
    "cut off": lambda: web.Response(text='{"choices": [{"mess'),
    "error in a 200": lambda: {"error": {"message": "Upstream failed", "code": 502}},
    "no choices": lambda: {"choices": []},
    "null choices": lambda: {"choices": None},
    "null logprobs": lambda: completion(text="4"),
}


def test_mixed_faults_change_nothing_and_repeat_no_success(serve):
    server = serve()
    clean = ask(texts(300), cache=False)
    ask(["a first row, so that the probe meets no fault"])
    server.answered.clear()
    rng, seen, struck = random.Random(0), set(), Counter()

    def flaky(body):
        if rng.random() > 0.25 or struck[str(body)] == 2:
            return None
        struck[str(body)] += 1
        seen.add(kind := rng.choice(list(FAULTS)))
        return FAULTS[kind]()

    server.intercept = flaky
    assert_same(ask(texts(300), timeout=2), clean)
    assert seen == set(FAULTS)
    assert len(server.answered) == 300


def test_retry_after_is_honoured(serve):
    arrivals = []

    def busy_once(body):
        arrivals.append(time.monotonic())
        return error(429, "Wait", headers={"Retry-After": "1"}) if len(arrivals) == 1 else None

    serve(intercept=busy_once)
    ask()
    assert arrivals[1] - arrivals[0] >= 1


def test_a_rate_limit_slows_the_run_instead_of_failing_rows(serve):
    accepted = []

    def limited(body):
        now = time.monotonic()
        if sum(now - then < 0.25 for then in accepted) >= 25:
            return error(429, "Slow down", headers=SOON)
        accepted.append(now)
        return None

    server = serve(intercept=limited)
    assert not ask(texts(300)).failed.any()
    assert len(server.answered) == 300


@pytest.mark.parametrize(
    ("response", "complaint"),
    [
        (
            lambda: error(401, "Incorrect API key provided: open-sesame"),
            "did not accept the API key",
        ),
        (
            lambda: web.json_response([{"error": {"message": "API key not valid"}}], status=400),
            "API key",
        ),
        (
            lambda: error(404, "The model `toy` does not exist", "model_not_found"),
            "does not know this model",
        ),
        (lambda: error(429, "You exceeded your quota", "insufficient_quota"), "no quota"),
        (lambda: error(429, "No funds", "credit_balance_exhausted"), "no quota"),
        (lambda: error(429, "Cap", "project_spend_limit_exceeded"), "no quota"),
        (lambda: error(429, "Daily limit", headers={"Retry-After": "7200"}), "wait of 120 minutes"),
        (lambda: web.Response(status=307, headers={"Location": "/elsewhere"}), "redirects"),
    ],
)
def test_a_fatal_error_stops_at_the_first_request_and_hides_the_key(serve, response, complaint):
    server = serve(intercept=lambda body: response())
    key = "open-" + "sesame"
    with pytest.raises(ElicitationError, match=complaint) as raised:
        ask(texts(100), api_key=key)
    assert len(server.requests) == 1
    assert key not in "".join(traceback.format_exception(raised.value))


def test_replies_in_flight_are_kept_when_the_quota_runs_out(serve):
    def quota(body):
        return error(429, "No funds", "insufficient_quota") if len(server.requests) > 20 else None

    server = serve(intercept=quota, latency=0.2)
    with pytest.raises(ElicitationError, match="no quota"):
        ask(texts(100))
    server.intercept = None
    assert ask(texts(100)).usage["requests"] == 80


def test_nobody_listening_is_one_clear_error():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(ElicitationError, match="does not answer") as raised:
            ask(texts(50), base_url=f"http://me:open-sesame@127.0.0.1:{unused.getsockname()[1]}/v1")
    assert "open-sesame" not in str(raised.value)


def test_rows_fail_alone_and_a_rerun_retries_only_passing_faults(serve):
    def selective(body):
        return {
            "Stars? long": error(400, "Too much", "context_length_exceeded"),
            "Stars? rude": error(400, "Filtered", "content_filter"),
            "Stars? risky": completion(text="", refusal="No."),
            "Stars? unlucky": error(503, "Busy", headers=SOON),
        }.get(body["messages"][-1]["content"])

    server = serve(intercept=selective)
    data = ["long", "rude", "risky", "unlucky", *texts(4)]
    with pytest.warns(DippiWarning, match="4 of 8 rows"):
        reasons = ask(data).failure_reasons
    for row, words in enumerate(["too long", "content filter", "refused", "server error 503"]):
        assert words in reasons[row]
    server.intercept = None
    server.requests.clear()
    with pytest.warns(DippiWarning, match="3 of 8 rows"):
        ask(data)
    assert server.messages == ["Stars? unlucky"]


def test_a_run_in_which_most_rows_fail_stops_early(serve):
    server = serve({"Sorry": 1})
    with pytest.raises(ElicitationError, match=r"Stopped early.*no usable answer"):
        ask(texts(2000), concurrency=256)
    assert len(server.requests) < 100


def test_a_minority_of_quick_failures_does_not_stop_the_run(serve):
    def rejects_some(body):
        is_long = body["messages"][-1]["content"][-1] in "012"
        return error(400, "Too much", "context_length_exceeded") if is_long else None

    serve(intercept=rejects_some, latency=0.1)
    with pytest.warns(DippiWarning, match="150 of 500"):
        ask(texts(500), concurrency=256)


def test_max_requests_counts_retries_and_keeps_what_it_bought(serve):
    server = serve(
        intercept=lambda body: FAULTS["429"]() if len(server.requests) % 3 == 0 else None
    )
    with pytest.raises(ElicitationError, match="max_requests=30"):
        ask(texts(100), max_requests=30)
    assert len(server.requests) == 30
    with pytest.warns(DippiWarning, match="not in the cache"):
        assert (~ask(texts(100), cache_only=True).failed).sum() == 20
    assert len(server.requests) == 30


def test_rows_go_out_shuffled_and_within_the_concurrency(serve):
    server = serve(latency=0.02)
    ask(texts(100), concurrency=5)
    assert server.most_in_flight == 5
    early_rows = sum(int(message.split()[-1]) < 50 for message in server.messages[:50])
    assert 15 < early_rows < 35


def test_mixed_model_versions_are_pointed_out(server):
    ask(texts(3))
    server.version = "toy-2"
    with pytest.warns(DippiWarning, match="several versions") as caught:
        q = ask(texts(5))
    assert q.provenance["model_versions"] == {"toy-1": 3, "toy-2": 2}
    assert caught[0].filename.endswith("helpers.py")


@pytest.mark.parametrize(
    ("status", "message", "complaint"),
    [
        (400, "You have reached your specified API usage limits.", "no quota"),
        (400, "You have reached your specified workspace API usage limits.", "no quota"),
        (400, "This organization has been disabled.", "closed or restricted"),
        (429, "Your access was terminated due to violation of our policies", "closed or"),
        (400, "API key expired. Please renew the API key.", "accept the API key"),
        (403, "Permission denied: Consumer 'api_key:AI' has been suspended.", "closed or"),
        (429, "Your billing account has exceeded its monthly spending cap", "no quota"),
        (400, "Organization has been restricted.", "closed or restricted"),
        (412, "Account lab is suspended, possibly due to failure to pay", "closed or"),
        (403, "Key limit exceeded (total limit).", "no quota"),
        (403, "Your newly created team doesn't have any credits or licenses yet.", "no quota"),
        (429, "you (lab) have reached your session usage limit", "no quota"),
        (402, "Insufficient Balance", "no quota"),
        (401, "Unauthorized", "accept the API key"),
        (403, "Your account has been flagged by moderation.", "closed or restricted"),
        # Words that no pattern knows, and those of a content filter.
        (400, "Le compte est clos.", "Check the account"),
        (403, "We flagged unusual activity.", "Check the account"),
    ],
)
def test_an_account_that_fails_near_the_end_stops_the_run_and_no_row_keeps_it(
    serve, status, message, complaint
):
    def spent(body):
        return error(status, message) if len(server.requests) > 16 else None

    server = serve(intercept=spent, latency=0.02)
    with pytest.raises(ElicitationError, match=complaint):
        ask(texts(20))
    server.intercept = None
    assert not ask(texts(20)).failed.any()


def test_a_text_about_a_closed_account_fails_alone_when_the_server_echoes_it(serve):
    text = "my account was suspended and the api key expired"

    def echo(body):
        return error(400, f"Cannot parse: {text}") if text in str(body) else None

    serve(intercept=echo)
    with pytest.warns(DippiWarning, match="1 of 9 rows"):
        ask([text, *texts(8)])
