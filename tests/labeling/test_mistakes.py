from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dippi_llm as dl
from dippi_llm.distributions import contents_of
from tests.support.studies import MODELS, Features, Study

pytestmark = pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")


def test_the_worst_come_first_with_their_texts_and_reasons():
    rng = np.random.default_rng(0)
    truth, p = pd.Series(rng.integers(0, 2, 200), range(500, 700)), rng.random(200)
    data = pd.DataFrame({"text": [f"text {row}" for row in truth.index]}, truth.index)
    q = dl.Distributions.from_probabilities(np.column_stack([1 - p, p]), [0, 1])
    replies = [[{"reply": f"because {row}"}] for row in truth.index]
    labeling = dl.Labeling(
        "y ~ 1", data, dl.Distributions(replace(contents_of(q), replies=replies))
    )
    labeling.record(truth[rows := labeling.draw(60)])
    found, expected = labeling.mistakes(5), (truth - p).abs()[rows].nlargest(5)
    assert list(found) == ["text", "label", "llm", "miss", "reason"]
    pd.testing.assert_series_equal(found["miss"], expected, check_names=False)
    assert (found["label"] == 1 - found["llm"]).all()
    assert found["reason"].tolist() == found["text"].str.replace("text", "because").tolist()
    assert len(labeling.mistakes(60)) == ((truth - p).abs()[rows] > 0.5).sum()


def test_answers_on_a_scale_of_their_own_are_set_against_the_labels():
    stars = pd.Series(np.resize([1, 5], 100))
    words = stars.map({1: "bad", 5: "good"})
    labeling = dl.Labeling("y ~ 1", stars.to_frame("x"), dl.Distributions.from_points(words))
    rows = labeling.draw(40)
    labeling.record(stars[rows].mask(rows == rows[3], 6 - stars))
    assert labeling.mistakes(1).index.tolist() == [rows[3]]


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_every_kind_of_label_has_mistakes(model):
    found = Study.of(Features(model=model)).in_rounds().mistakes(7)
    assert len(found) == 7 and found["miss"].is_monotonic_decreasing
    assert (found["label"] != found["llm"]).all()
