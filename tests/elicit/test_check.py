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
    report = check_model("toy", input_price=2, output_price=10)
    assert (report.method, report.problems) == ("logprobs", [])
    assert report.findings["Key"] == "from OPENAI_API_KEY"
    assert report.findings["This check"].startswith(f"{len(server.requests)} requests")
    assert len(server.requests) <= 10
    tokens = [server.reply_to(body)["usage"]["prompt_tokens"] for body in server.requests[:3]]
    assert report.cost == pytest.approx((2 * sum(tokens) / 3 + 10) / 1000)
    assert "open-sesame" not in str(report)
    assert not Cache().folder.exists()


def test_what_is_wrong_is_said():
    quirks = "truncates", "drops logprobs", "ignores n", "fixed seed", "thinks"
    with QuirkyServer(*quirks, refuses=["seed", "top_p"]) as server:
        report = check_model("toy", base_url=server.url)
    assert report.findings["Method"].startswith("stated, because the server gives no logprobs")
    assert (report.findings["Thinking"], report.findings["Refuses"]) == ("turned off", "top_p")
    draws, long_texts = report.problems
    assert "same reply" in draws
    assert "silently read only" in long_texts


def test_a_failure_is_reported_without_the_key(serve):
    server = serve(intercept=lambda body: error(401, "Who is open-sesame?\x1b[2J"))
    report = check_model("toy", base_url=f"{server.url}?token=in-the-url", api_key="open-sesame")
    assert report.method is None
    assert "did not accept the API key" in report.problems[0]
    assert not any(secret in str(report) for secret in ("open-sesame", "in-the-url", "\x1b"))
