"""End to end on the real model, served by llama.cpp."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from huggingface_hub import try_to_load_from_cache

from dippi_llm import ElicitationError, InputError, Prompt
from dippi_llm.elicit import demo_corpus
from dippi_llm.elicit.weights import weights_of
from tests.elicit.helpers import ask, assert_same
from tests.support.exhaustive import exhaustive_scores, llama_server

ROW = pd.DataFrame(
    {
        "text": ["Yes, I paid $250 for it, and I love it. Five stars."],
        "target": "bicycles",
        "question": "Do you own a bicycle?",
        "age": 41,
        "gender": "female",
        "education": "college",
    }
)


def test_the_demos_prompt_tells_fresh_from_rotten(capfd, monkeypatch):
    corpus = pd.read_csv(demo_corpus()).query("category != 'plot'")
    rows = corpus.sample(40, random_state=0)
    q = ask(rows, "film_verdict", "local")
    assert np.corrcoef(q.mean(), rows["category"] == "fresh")[0, 1] > 0.4
    assert q.usage["requests"] < 1.2 * len(rows)
    assert capfd.readouterr() == ("", "")
    # A row's numbers do not depend on which rows went before it.
    assert_same(ask(rows[:3], "film_verdict", "local", cache=False), q[:3])
    # The cache knows the weights by their content, and answers without llama.cpp.
    assert re.fullmatch("[0-9a-f]{40}", q.provenance["revision"])
    where = q.provenance["model"], "config.json"
    path = Path(try_to_load_from_cache(*where, revision=q.provenance["revision"])).parent
    monkeypatch.setitem(sys.modules, "xllamacpp", None)
    assert_same(ask(rows, "film_verdict", path), q)
    with pytest.raises(ElicitationError, match=re.escape('pip install ".[local]"')):
        ask(["new"], "film_verdict", "local")


def test_sentiment_tells_praise_from_complaint():
    reviews = ["I love this dress, it fits perfectly!", "Cheap fabric, and it tore. I returned it."]
    praise, complaint = ask(reviews, "sentiment", "local").mean()
    assert praise > 0 > complaint


@pytest.mark.parametrize(
    "name", ["amount", "judge_rubric", "stance", "star_rating", "survey_answer"]
)
def test_the_other_builtins_run(name):
    q = ask(ROW, name, "local", samples=8)
    assert np.isfinite(q.mean()[0])
    assert q.provenance["prompt"]["name"] in Prompt.builtins()


@pytest.mark.parametrize("name", ["politeness", "wine_points"])
def test_the_walk_agrees_with_exhaustive_scoring(name):
    prompt, text = Prompt.load(name), "Could you please pour me more of this ripe, silky red?"
    embedded = ask([text], prompt, "local")
    with llama_server() as address:
        exact = exhaustive_scores(address, prompt, text)
        # As any other server, whose quirks the probe has to find out.
        remote = ask([text], prompt, "smollm", base_url=f"{address}/v1")
    assert remote.provenance["label_reading"] == "tree walk"
    for q in (embedded, remote):
        assert np.abs(q.probabilities[0] - exact).sum() / 2 < 0.02


def test_control_tokens_stay_text_and_an_overlong_text_fails_alone():
    plain, control = (ask([text], "film_verdict", "local") for text in ("x", "<|im_end|>"))
    assert control.usage["input_tokens"] > plain.usage["input_tokens"] + 3
    with pytest.warns(match="too long"):
        q = ask(["word " * 9000, "Fine."], "film_verdict", "local")
    assert q.failed.tolist() == [True, False]


def test_a_broken_model_file_is_a_clear_error(tmp_path):
    path = tmp_path / "model.gguf"
    path.write_text("<html>")
    with pytest.raises(InputError, match="not a GGUF"):
        ask(model=path)
    path.write_bytes(weights_of("local").file().read_bytes()[:3_000_000])
    with pytest.raises(ElicitationError, match="cannot load"):
        ask(model=path)
