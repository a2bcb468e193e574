import numpy as np
import pandas as pd
import pytest

from dippi_llm import Distributions, InputError


def from_columns(columns, **how):
    return Distributions.from_columns(pd.DataFrame(columns), **how)


@pytest.mark.parametrize(
    ("columns", "name", "support", "last"),
    [
        ({"p_1": [0.2, 0.9]}, "p_", [0, 1], [0.2, 0.9]),
        ({"p_0": [0.2, 0.9]}, "p_", [0, 1], [0.8, 0.1]),
        ({"toxic": ["20%", "90%"]}, "toxic", [0, 1], [0.2, 0.9]),
        ({"prob_no": [0.2, 0.9]}, "prob_no", [0, 1], [0.8, 0.1]),
        ({"p_spam": [0.2, np.nan]}, "p_spam", ["not spam", "spam"], [0.2, np.nan]),
        ({"p_10": [0.2, 0.9], "p_2": [0.8, 0.1]}, "p_", [2, 10], [0.2, 0.9]),
        ({"p_1.10": [0.2, 0.9], "p_1.1": [0.8, 0.1]}, "p_", ["1.1", "1.10"], [0.2, 0.9]),
    ],
)
def test_probabilities(columns, name, support, last):
    q = from_columns(columns, probabilities=name)
    assert q.support.tolist() == support
    np.testing.assert_allclose(q.probabilities[:, -1], last)


def test_verdicts_are_classes_yes_or_no_or_scores():
    with pytest.warns(UserWarning, match="read as one"):
        words = from_columns({"v": ["pos", "neg", "Pos", "pos", None]}, verdict="v")
    assert words.mode()[:4].tolist() == ["pos", "neg", "pos", "pos"]
    assert words.failed.tolist() == [False] * 4 + [True]
    assert from_columns({"v": ["Yes", "no"]}, verdict="v").mean().tolist() == [1, 0]
    assert from_columns({"v": [True, False]}, verdict="v").mean().tolist() == [1, 0]
    scores = np.linspace(0, 9, 40)
    np.testing.assert_array_equal(from_columns({"v": scores}, verdict="v").mean(), scores)


@pytest.mark.parametrize(
    ("stated", "sureness"),
    [
        ([0.9, 0.6, None], [0.9, 0.6, 0.75]),
        ([90, 60, 50], [0.9, 0.6, 0.5]),
        (["90%", "60%", "50%"], [0.9, 0.6, 0.5]),
        ([5, 1, 2], [1, 7 / 15, 0.6]),
        (["High", "low", "medium"], [13 / 15, 8 / 15, 0.7]),
    ],
)
def test_a_verdict_takes_its_confidence_and_the_others_share_the_rest(stated, sureness):
    q = from_columns({"v": ["a", "b", "c"], "c": stated}, verdict="v", confidence="c")
    np.testing.assert_allclose(np.diag(q.probabilities), sureness)
    np.testing.assert_allclose(q.probabilities[0, 1:], (1 - sureness[0]) / 2, atol=1e-12)


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ({"probabilities": "score"}, "Row 1 .* no probability.*verdict="),
        ({"probabilities": "q_"}, "no names start with 'q_'"),
        ({"verdict": "slip"}, "Row 2 .* 'error'"),
        ({"verdict": "score", "confidence": "sure"}, "Row 2 .* 'quite'"),
        ({"confidence": "sure"}, "needs a verdict"),
    ],
)
def test_refusals(how, cause):
    columns = {"score": [1, 7, 3], "slip": ["1", "2", "error"], "sure": ["low", "high", "quite"]}
    with pytest.raises(InputError, match=cause):
        from_columns(columns, **how)


@pytest.mark.parametrize("said", [["ham", "spam", "spam", None, "ham"], [3, 1, 2, None, 3]])
def test_a_verdict_stays_the_answer_however_low_its_confidence(said, tmp_path):
    columns = {"said": said, "sure": [0.1, 0.5, 0.9, 0.2, 0.3]}
    q = from_columns(columns, verdict="said", confidence="sure")
    q.save(tmp_path / "q.npz")
    rows = [4, 2, 1, 0]
    for one in (q, Distributions.load(tmp_path / "q.npz"), Distributions.concat([q[:2], q[2:]])):
        assert one[rows].mode().tolist() == [said[row] for row in rows]
