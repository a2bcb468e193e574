import json

import openai
import pytest

from dippi_llm import Cache, DippiWarning, ElicitationError, Prompt
from dippi_llm.elicit.chat import Request, RequestForm, Source
from dippi_llm.elicit.dialect import Dialect
from dippi_llm.elicit.transport.batch import input_file
from tests.elicit.helpers import ask, assert_same, shares, start_run, texts, wait_until
from tests.support import error
from tests.support.toy_model import by_digit


def assert_each_submitted_once(server, count):
    ids = [line["custom_id"] for line in server.batches.submitted]
    assert len(ids) == len(set(ids)) == count


@pytest.mark.parametrize("own_client", [False, True])
def test_a_batch_gives_the_live_result_and_fills_the_same_cache(server, own_client):
    client = openai.OpenAI(api_key="key") if own_client else None
    q = ask(texts(30), batch=True, client=client)
    assert len(server.requests) == 1  # the probe
    assert_each_submitted_once(server, 29)
    assert (q.usage["requests"], q.usage["cached"]) == (30, 0)
    assert_same(q, ask(texts(30), max_requests=0))
    assert_same(q, ask(texts(30), cache=False))


def test_files_stay_within_the_limits():
    form = RequestForm(Source("server", "model"), Dialect(), [], {})
    for requests in ([Request(form, "x")] * 50_001, [Request(form, "x" * 30_000_000)] * 7):
        left = iter(requests)
        sizes = [(len(f), sum(map(len, f))) for f in iter(lambda left=left: input_file(left), [])]
        assert sum(count for count, _ in sizes) == len(requests)
        assert all(count <= 50_000 and size <= 200_000_000 for count, size in sizes)
    assert len(json.loads(input_file([Request(form, "x")])[0])["custom_id"]) <= 64


@pytest.mark.parametrize("confirmed", [True, False])
def test_a_killed_process_resumes_without_submitting_twice(server, confirmed):
    batches = server.batches
    batches.held, batches.withhold_confirmations = True, not confirmed
    with start_run(30, batch=True) as process:
        wait_until(lambda: batches.polls if confirmed else batches.jobs, process)
        process.kill()
    with pytest.raises(ElicitationError, match="could pay twice"):
        ask(texts(30))
    batches.held = batches.withhold_confirmations = False
    batches.jobs |= {f"other-{n}": {"id": f"other-{n}"} for n in range(3)}
    assert not ask(texts(32), batch=True).failed.any()
    assert_each_submitted_once(server, 31)


def test_a_lost_confirmation_makes_no_second_batch(server):
    server.batches.lost_confirmations = 1
    ask(texts(10), batch=True)
    assert_each_submitted_once(server, 9)


def test_an_expired_batch_is_kept_and_only_its_rest_resubmitted(server):
    server.batches.endings = [("expired", 0.5)]
    assert not ask(texts(21), batch=True).failed.any()
    assert [job["size"] for job in server.batches.jobs.values()] == [20, 10]


@pytest.mark.parametrize(
    ("ending", "complaint", "left"),
    [(("cancelled", 0.5), "was cancelled", 10), (("failed", 0), "Something broke", 20)],
)
def test_a_batch_that_ends_badly_stops_the_run_and_can_be_followed_up(
    server, ending, complaint, left
):
    server.batches.endings = [ending]
    with pytest.raises(ElicitationError, match=complaint):
        ask(texts(21), batch=True)
    assert ask(texts(21)).usage["requests"] == left


def test_lines_fail_alone(server):
    ask(["the probe"])
    faults = {
        "Stars? long": (400, {"error": {"code": "context_length_exceeded", "message": "Too much"}}),
        "Stars? unlucky": (500, {"error": {"message": "Oops"}}),
    }
    server.batches.line_fault = lambda body: faults.get(body["messages"][-1]["content"])
    with pytest.warns(DippiWarning, match="2 of 7 rows"):
        q = ask(["long", "unlucky", *texts(5)], batch=True)
    assert "too long" in q.failure_reasons[0]
    assert "server error 500" in q.failure_reasons[1]
    assert [job["size"] for job in server.batches.jobs.values()] == [7, 1, 1]


def test_single_draws_go_in_one_batch(serve):
    server = serve(most_choices=1)
    ask(texts(4), method="samples", samples=5, batch=True)
    assert [job["size"] for job in server.batches.jobs.values()] == [15]


def test_a_tree_walk_takes_further_rounds(serve):
    serve({"85": 0.5, "91": 0.3, "92": 0.2}, prefill=True, tokenize=by_digit)
    q = ask(texts(4), Prompt("{text}", range(80, 100)), batch=True)
    assert all(shares(q, row) == pytest.approx({85: 0.5, 91: 0.3, 92: 0.2}) for row in range(4))


def test_max_requests_holds_for_batches(server):
    with pytest.raises(ElicitationError, match="max_requests"):
        ask(texts(30), batch=True, max_requests=10)
    assert server.batches.submitted == []


def test_a_batch_that_the_provider_has_lost_can_be_given_up(server):
    server.batches.held = True
    with start_run(5, batch=True) as process:
        wait_until(lambda: server.batches.polls, process)
        process.kill()
    server.batches.jobs.clear()
    with pytest.raises(ElicitationError, match=r"prune\(batches=True\)"):
        ask(texts(5), batch=True)
    assert Cache().prune(batches=True) == 1
    assert ask(texts(5)).usage["requests"] == 4


def test_a_file_over_the_accounts_limit_is_split_and_sent_in_turn(server):
    server.batches.most_lines = 12
    q = ask(texts(41), batch=True, max_requests=41)
    assert [job["size"] for job in server.batches.jobs.values()] == [40, 20, 10, 10, 10, 10]
    assert not q.failed.any()
    server.batches.most_lines = 0
    with pytest.raises(ElicitationError, match="Enqueued token limit"):
        ask(texts(45), batch=True)
    assert ask(texts(45)).usage["requests"] == 4


def test_a_deployment_for_batches_only_starts_with_a_small_one(serve):
    server = serve(intercept=lambda body: error(400, "This operation does not work here."))
    server.batches.line_fault = lambda body: (400, {"error": {"message": "No logprobs"}})
    with pytest.raises(ElicitationError, match=r"trial batch.*No logprobs"):
        ask(texts(50), batch=True)
    server.batches.line_fault = lambda body: None
    q = ask(texts(50), batch=True)
    assert [job["size"] for job in server.batches.jobs.values()] == [20, 20, 30]
    assert_same(q, ask(texts(50), cache_only=True))


def test_results_that_are_not_handed_out_are_not_bought_again(server):
    server.batches.withholds_files = True
    with pytest.raises(ElicitationError, match="paid for"):
        ask(texts(10), batch=True)
    server.batches.withholds_files = False
    assert not ask(texts(10), batch=True).failed.any()
    assert_each_submitted_once(server, 9)
