"""`analyze` and the demo, over HTTP on loopback and on the embedded model."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import dippi_llm as dl
from dippi_llm.demo import run_demo

_rng = np.random.default_rng(0)
_opinion = _rng.integers(1, 6, 150)
REVIEWS = pd.DataFrame(
    {
        "review": [f"Review number {row} of opinion <{o}>" for row, o in enumerate(_opinion)],
        "age": _rng.integers(18, 80, 150),
        "stars": np.where(np.arange(150) < 60, _opinion + _rng.integers(2, size=150), np.nan),
    }
)


@pytest.fixture
def server(serve):
    def answers(message):
        opinion = re.findall(r"<(\d)>", message)
        return (
            {str(k): 0.8 if [str(k)] == opinion[-1:] else 0.05 for k in range(1, 6)}
            if opinion
            else {"1": 1}
        )

    return serve(answers)


def analyze(formula="stars ~ age", data=REVIEWS, prompt="star_rating", model="m", **options):
    return dl.analyze(formula, data, prompt, model, **{"text": "review", **options})


def test_one_call_equals_the_two_steps(server):
    result = analyze(elicitation="logprobs", method="ppi++", alpha=0.1, concurrency=4)
    sent = len(server.requests)
    q = dl.elicit_distributions(REVIEWS["review"], "star_rating", "m", method="logprobs")
    expected = dl.infer("stars ~ age", REVIEWS, q, method="ppi++", alpha=0.1)
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy())
    assert len(server.requests) == sent
    assert server.most_in_flight <= 4
    np.testing.assert_array_equal(result.q.mode(), _opinion)


def test_polars_frames(server):
    pd.testing.assert_frame_equal(analyze(data=pl.from_pandas(REVIEWS)).tidy(), analyze().tidy())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"formula": "stars ~ agee"}, "Did you mean 'age'"),
        ({"text": "reveiw"}, "Did you mean 'review'"),
        ({"data": REVIEWS.assign(stars=np.where(REVIEWS.index < 60, 5, np.nan))}, "constant"),
        ({"data": list(REVIEWS["review"])}, "DataFrame"),
        ({"family": "logistic"}, "labels of 0 and 1"),
        ({"method": "logprobs"}, "elicitation="),
        ({"wieghts": "age"}, "Did you mean 'weights'"),
        ({"method": "ppi", "weights": "age"}, "cannot honour"),
        ({"prompt": dl.Prompt("{text} {stars}", [1, 2])}, "very label"),
        ({"prompt": ["star_rating", "stance"]}, "'target'"),
        ({"prompt": ["star_rating", "star_ratings"]}, "star_ratings"),
        ({"prompt": []}, "empty"),
    ],
)
def test_mistakes_are_found_before_the_first_request(server, options, cause):
    with pytest.raises(dl.InputError, match=cause):
        analyze(**options)
    assert server.requests == []


def test_nothing_is_paid_when_every_row_has_a_label(server):
    with pytest.warns(dl.DippiWarning, match="no unlabeled rows"):
        result = analyze(data=REVIEWS.dropna())
    assert (result.method, result.q, server.requests) == ("classical", None, [])


def test_lists_of_prompts_and_models_are_combined(server):
    own = dl.Prompt("Stars for {text}?", range(1, 6))
    result = analyze(prompt=["star_rating", own], model=["a", "b"])
    assert list(result.q) == ["star_rating / a", "star_rating / b", "prompt 2 / a", "prompt 2 / b"]
    assert result.effective_n["Intercept"] > 90


def test_max_requests_caps_all_the_runs_together(server):
    with pytest.raises(dl.DippiError, match="max_requests"):
        analyze(model=["a", "b"], max_requests=200, elicitation="logprobs")
    assert 150 <= len(server.requests) <= 200


def test_a_few_shot_row_is_kept_out_of_the_correction(server):
    prompt = dl.Prompt("Stars for {text}?", range(1, 6), examples=[(REVIEWS["review"][3], 4)])
    with pytest.warns(dl.DippiWarning, match=r"shows 1 row \(index 3\)"):
        assert analyze(prompt=prompt).n_labeled == 59


def test_inference_loads_no_network_library():
    program = (
        "import sys, dippi_llm; dippi_llm.infer; "
        "print([name for name in ('openai', 'httpx', 'dippi_llm.elicit') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_the_demo_on_the_embedded_model(monkeypatch):
    # The model takes minutes for all 500.
    monkeypatch.setattr("dippi_llm.demo._SNIPPETS", 100)
    monkeypatch.setattr("dippi_llm.demo._LABELS", 60)
    first = run_demo()
    alone, ours = (np.array(pair, float) for pair in re.findall(r"\[(.*), (.*)\]", first))
    assert np.ptp(ours) < 0.9 * np.ptp(alone)
    assert "failed on 0 rows" in first
    again = run_demo()
    assert "\n0 requests were sent" in again
    assert again.splitlines()[:10] == first.splitlines()[:10]
