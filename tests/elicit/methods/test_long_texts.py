import sqlite3
from contextlib import closing

import numpy as np
import pytest

from dippi_llm import Cache, DippiWarning, InputError, Prompt
from dippi_llm.elicit.cache.store import DiskStore
from tests.elicit.helpers import ask, assert_same, shares, texts
from tests.support import completion, error, position
from tests.support.quirks import QuirkyServer, truth

pytestmark = pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")

LONG = "row #7 " + "word " * 900 + "the end"
PREFILLED = Prompt("Stars? {text}", range(1, 6), prefill="Stars:")


def expected(text):
    return pytest.approx({int(label): p for label, p in truth(text).items()})


@pytest.mark.parametrize("others", [0, 5])
@pytest.mark.parametrize("prefill", [False, True])
def test_a_silently_truncated_text_fails_until_the_context_is_raised(prefill, others):
    data = [LONG, *texts(others)]
    with QuirkyServer("truncates", prefill=prefill) as server:
        with pytest.warns(DippiWarning, match="silently read only.*long_texts="):
            assert list(ask(data, PREFILLED, base_url=server.url).failure_reasons) == [0]
        server.context = 1000
        assert shares(ask(data, PREFILLED, base_url=server.url)) == expected(LONG)


def test_truncation_is_seen_in_a_language_of_many_tokens_a_word(serve):
    def dense(body):
        reply, tokens = server.reply_to(body), len(body["messages"][-1]["content"]) // 2
        reply["usage"]["prompt_tokens"] = tokens if tokens <= 1000 else 500
        return reply

    server = serve(intercept=dense)
    ask([f"{n} " + "字" * 500 for n in range(2)])
    data = [f"{n} " + "x" * (2100 if n % 10 == 0 else 900) for n in range(40)]
    with pytest.warns(DippiWarning, match="too long"):
        assert np.flatnonzero(ask(data, concurrency=1).failed).tolist() == [0, 10, 20, 30]


@pytest.mark.parametrize(
    "count",
    [lambda text: 10, lambda text: 0, lambda text: len(text) // 12],
    ids=["made up", "missing", "few tokens a word"],
)
def test_a_low_count_alone_fails_no_row(serve, count):
    def counting(body):
        usage = {"prompt_tokens": count(body["messages"][-1]["content"]), "completion_tokens": 1}
        return server.reply_to(body) | {"usage": usage}

    server = serve(intercept=counting)
    data = [f"{n} " + "word " * 900 for n in range(10)] + ["short"]
    assert ask(data, concurrency=1).usage["requests"] <= len(data) + 3
    assert not ask(data, cache_only=True).failed.any()


def test_a_truncated_reply_in_an_older_cache_is_asked_for_again(server):
    ask([LONG, "short"])
    with closing(sqlite3.connect(Cache().folder / "cache.db")) as database:
        keys = [key for (key,) in database.execute("SELECT key FROM Cache WHERE key LIKE 'reply%'")]
    with closing(DiskStore(Cache().folder)) as store:
        key = max(keys, key=lambda key: store.get(key)["usage"][0])
        store.set(key, store.get(key) | {"usage": [8, 1]})
    with pytest.warns(DippiWarning, match="too long"):
        assert ask([LONG, "short"], cache_only=True).failed.tolist() == [True, False]
    assert [ask([LONG, "short"]).usage["requests"] for _ in range(2)] == [1, 0]


@pytest.mark.parametrize("quirk", ["truncates", "refuses long texts"])
def test_the_ends_of_a_long_text_are_kept(quirk):
    with QuirkyServer(quirk) as server:
        keywords = {"base_url": server.url, "long_texts": "ends"}
        q = ask(["short", LONG], **keywords)
    assert shares(q, 1) == expected(LONG)
    assert (q.provenance["long_texts"], q.provenance["long_rows"]) == ("ends", [1])
    (shown,) = (text for text in server.successes if "[...]" in text)
    assert "the end" in shown
    assert 400 / 1.5 < len(shown.split()) < 420
    assert_same(ask(["short", LONG], cache_only=True, **keywords), q)


def by_word(body):
    text = body["messages"][-1]["content"]
    if len(text) > 1500:
        return error(400, "Too much", "context_length_exceeded")
    top = {"5": 0.9, "1": 0.1} if "good" in text else {"1": 0.9, "5": 0.1}
    return completion(position(next(iter(top)), top))


def test_parts_cover_the_text_and_count_by_their_length(serve):
    server = serve(intercept=by_word)
    text = "good day. " * 100 + "poor day. " * 300
    q = ask([text], long_texts="parts")
    assert shares(q) == pytest.approx({1: 0.7, 5: 0.3})
    parts = [message.removeprefix("Stars? ") for message in server.messages if " day" in message]
    assert {part for part in parts if len(part) < 1500} >= {"good day. " * 100, "poor day. " * 100}


def test_parts_of_a_number_are_pooled(serve):
    def amounts(body):
        text = body["messages"][-1]["content"]
        if len(text) > 1500:
            return error(400, "Too much", "context_length_exceeded")
        return completion(text="10" if "good" in text else "30")

    serve(intercept=amounts)
    q = ask(
        ["good day. " * 100 + "poor day. " * 100], Prompt("{text}"), samples=4, long_texts="parts"
    )
    assert (q.mean()[0], q.quantile([0, 1]).tolist()) == (20, [[10, 30]])


def test_long_texts_in_a_batch(server):
    server.batches.line_fault = lambda body: (
        (400, {"error": {"code": "context_length_exceeded"}}) if len(str(body)) > 3000 else None
    )
    ask()
    assert ask([LONG, "b"], batch=True, long_texts="parts").provenance["long_rows"] == [0]


def test_an_unknown_way_is_refused():
    with pytest.raises(InputError, match="Did you mean 'ends'"):
        ask(long_texts="end")
