import pytest

from dippi_llm import Cache, check_model
from tests.support import error
from tests.support.quirks import QuirkyServer


def varied(message):
    words = [f"word{number}" for number in range(500)]
    return dict.fromkeys(words, 1 / 500) if "random words" in message else {"4": 0.75, "3": 0.25}


def test_a_sound_server(serve, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "open-sesame")
    server = serve(varied, most_choices=1)
    checkup = check_model("toy", input_price=2, output_price=10)
    assert (checkup.method, checkup.problems) == ("logprobs", [])
    assert checkup.findings["Key"] == "from OPENAI_API_KEY"
    assert checkup.findings["This check"].startswith(f"{len(server.requests)} requests")
    assert len(server.requests) <= 10
    tokens = [server.reply_to(body)["usage"]["prompt_tokens"] for body in server.requests[:3]]
    assert checkup.cost == pytest.approx((2 * sum(tokens) / 3 + 10) / 1000)
    assert "open-sesame" not in str(checkup)
    assert not Cache().folder.exists()


def test_what_is_wrong_is_said():
    habits = "cuts", "drops logprobs", "ignores n", "fixed seed", "thinks"
    with QuirkyServer(*habits, refuses=["seed", "top_p"]) as server:
        checkup = check_model("toy", base_url=server.url)
    assert checkup.findings["Method"].startswith("stated, because the server gives no logprobs")
    assert (checkup.findings["Thinking"], checkup.findings["Refuses"]) == ("turned off", "top_p")
    draws, long_texts = checkup.problems
    assert "same reply" in draws
    assert "silently read only" in long_texts


def test_a_failure_is_reported_without_the_key(serve):
    server = serve(intercept=lambda body: error(401, "Who is open-sesame?\x1b[2J"))
    checkup = check_model("toy", base_url=f"{server.url}?token=in-the-url", api_key="open-sesame")
    assert checkup.method is None
    assert "did not accept the API key" in checkup.problems[0]
    assert not any(secret in str(checkup) for secret in ("open-sesame", "in-the-url", "\x1b"))
