"""`examples=`: labeled rows shown to the LLM, over HTTP on loopback."""

import json
import shlex
import warnings
import zlib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dippi_llm as dl
from dippi_llm.asking import Asking
from dippi_llm.cli import main
from dippi_llm.labeling.page import BackgroundSampler
from dippi_llm.labeling_job import LabelingJob
from tests.support.parrot import PROMPT, corpus, parrot

pytestmark = pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")

TRUTH = corpus(160, 2000, np.random.default_rng(0)).drop_duplicates("text", ignore_index=True)
DATA = TRUTH.assign(y=TRUTH.y.where(TRUTH.index < 60))
CODES = pd.DataFrame({"code": [2, 1], "name": ["price", "staff"]})


@pytest.fixture
def server(serve):
    return serve(intercept=parrot)


def shown(server):
    """The (question, answer) pairs before the row in the last request."""
    turns = [one["content"] for one in server.requests[-1]["messages"] if one["role"] != "system"]
    return list(zip(turns[::2], turns[1::2], strict=False))[: (len(turns) - 1) // 2]


def known(result):
    return np.flatnonzero(result.q.in_prompt).tolist()


def test_the_rows_are_shown_first_chosen_blindly_and_paid_for_once(server):
    result = dl.analyze("y ~ 1", DATA, PROMPT, "m", examples=8)
    rows, sent = DATA.loc[known(result)], len(server.requests)
    expected = {(f"Is this angry? <{r.text}>", ["no", "yes"][int(r.y)]) for r in rows.itertuples()}
    assert set(shown(server)) == expected and len(expected) == 8
    assert result.label_weights[rows.index].tolist() == pytest.approx([1 / len(DATA)] * 8)
    pd.testing.assert_frame_equal(
        dl.infer("y ~ 1", DATA, result.q, text="text").tidy(), result.tidy()
    )
    dl.analyze("y ~ 1", DATA[::-1], PROMPT, "m", examples=8)
    assert len(server.requests) == sent
    assert known(dl.analyze("y ~ 1", DATA.assign(y=1 - DATA.y), PROMPT, "m", examples=8)) == known(
        result
    )
    assert known(dl.analyze("y ~ 1", DATA, PROMPT, "m", examples=8, seed=1)) != known(result)


def test_a_text_that_repeats_an_example_keeps_its_label(server):
    data = corpus(200, 40, np.random.default_rng(0))
    data.loc[60:, "y"] = np.nan
    result = dl.analyze("y ~ 1", data, PROMPT, "m", examples=8)
    assert (len(known(result)), result.n_labeled) == (8, 60)


def test_an_examples_whole_cluster_is_known(server):
    data = DATA.assign(author=DATA.index // 3)
    result = dl.analyze("y ~ 1", data, PROMPT, "m", examples=8, clusters="author")
    assert data.author[known(result)].value_counts().tolist() == [3, 3, 3]
    assert len(shown(server)) == 8


def test_several_fields_fractional_labels_and_long_texts(serve):
    server = serve({"1": 0.5, "2": 0.3, "3": 0.2})
    data = DATA.assign(y=DATA.y * 1.4 + 1.2, topic="x" * 5000)
    with pytest.warns(match="Q is constant"):
        dl.analyze("y ~ 1", data, dl.Prompt("{topic}: {text}", [1, 2, 3]), "m", examples=8)
    answers = dict(zip(data.text, data.y.round(), strict=True))
    for question, answer in shown(server):
        assert answers[question.split(": ")[1]] == int(answer) and len(question) < 2100


@pytest.mark.parametrize(
    ("multiple", "elicitation", "prefill", "answers"),
    [
        (False, "logprobs", True, ["Code: price", "Code: staff"]),
        (False, "logprobs", False, ["1", "2"]),
        (False, "stated", False, ["price", "staff"]),
        (True, "stated", False, ["none", "price\nstaff"]),
        (True, "logprobs", False, ["none", "price\nstaff"]),
    ],
)
def test_codebooks(serve, multiple, elicitation, prefill, answers):
    def lean(message):
        words = ["no", "yes"] if multiple else ["price", "staff"] if prefill else ["1", "2"]
        p = 0.1 + zlib.crc32(message.encode()) % 80 / 100
        return dict(zip(words, [p, 1 - p], strict=True))

    server, prompt = serve(lean, prefill=prefill), dl.Prompt.from_codebook(CODES, multiple=multiple)
    labels = DATA.y.map({0: "no code", 1: "1; 2"} if multiple else {0: 2, 1: 1})
    data, how = DATA.assign(y=labels)[30:70], {"family": "shares", "elicitation": elicitation}
    with warnings.catch_warnings(action="ignore"):  # of so few labels
        q = dl.analyze("y ~ 1", data, prompt, "m", examples=6, **how).q
    rows = DATA[30:70][(q[1] if multiple else q).in_prompt]
    assert len(rows) == 6
    by_text = {question.split('"')[1]: answer for question, answer in shown(server)}
    assert [by_text[text] for text in rows.text] == [answers[int(y)] for y in rows.y]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prompt": "film_verdict"}, "holds 0.*Nothing says which"),
        ({"prompt": "sentiment", "data": DATA.assign(y=4 * DATA.y + 1)}, "holds 5"),
        ({"examples": 31}, "at least half"),
        ({"examples": [("a", 1)]}, "how many"),
    ],
)
def test_refusals_come_before_any_request(server, changes, message):
    with pytest.raises(dl.InputError, match=message):
        dl.analyze("y ~ 1", **{"data": DATA, "prompt": PROMPT, "examples": 8} | changes, model="m")
    assert not server.requests


@pytest.fixture
def dippi(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("some.csv", index=False)
    DATA[["text"]].to_csv("none.csv", index=False)
    (tmp_path / "p.toml").write_text(f'template = "{PROMPT.template}"\nlabels = {{no=0, yes=1}}')
    study = "--formula 'y ~ 1' --prompt p.toml --model m"
    return lambda line: CliRunner().invoke(main, shlex.split(f"{line} {study}"))


def test_the_flags_and_the_cost(server, dippi, tmp_path):
    for line in ("analyze some.csv", "label some.csv", "label none.csv"):
        plain, more = (dippi(f"{line} --dry-run --examples {n}").stdout for n in (0, 8))
        tokens = [int(out.split(" input")[0].split()[-1].replace(",", "")) for out in (plain, more)]
        assert tokens[1] > 8 * tokens[0]
    assert not server.requests
    (row,) = json.loads(dippi("analyze some.csv --examples 8 --json").stdout)
    sent, result = len(server.requests), dl.analyze("y ~ 1", DATA, PROMPT, "m", examples=8)
    assert row["estimate"] == pytest.approx(result.params.iloc[0])
    # The labels that come with a table give a labeling the same examples.
    asking = Asking(PROMPT, "m", examples=8)
    labeling = LabelingJob(DATA, asking, PROMPT, None, formula="y ~ 1").open(tmp_path / "kept.db")
    assert labeling.result().params.iloc[0] == pytest.approx(row["estimate"])
    assert len(server.requests) == sent


def job(**asking):
    asking = Asking(PROMPT, "m", **{"examples": 8} | asking)
    return LabelingJob(TRUTH[["text"]], asking, PROMPT, None, formula="y ~ 1")


def test_a_labeling_collects_its_examples_before_the_llm_is_asked(server, tmp_path):
    rows = (labeling := job().open(record := tmp_path / "labels.db")).pending()
    labeling.record(TRUTH.y[rows[:7]])
    with pytest.raises(dl.InputError, match="once its examples are labeled"):
        labeling.result()

    labeling = (again := job()).open(record)
    sampler = BackgroundSampler(labeling, None, None, print, again.advance)
    labeling.skip(rows[7], "garbled")
    sampler._step()
    (further,) = labeling.pending()
    assert not server.requests
    labeling.record({further: TRUTH.y[further]})
    sampler._step()
    assert len(shown(server)) == 8 and len(labeling.pending()) >= 20
    with pytest.raises(dl.InputError, match="Label more rows"):
        labeling.result()
    labeling.record(TRUTH.y[labeling.pending()])
    labeling.record(TRUTH.y[labeling.draw(30)])

    sent, result = len(server.requests), labeling.result()
    assert known(result) == sorted([*rows, further])
    assert (labeling.to_frame().label_probability[known(result)] == 1).all()
    for examples in (8, 0):
        assert (
            job(examples=examples, cache=False).open(record).result().params.equals(result.params)
        )
    assert len(server.requests) == sent
    with pytest.raises(dl.InputError, match="has 8 examples"):
        job(examples=4).open(record)


def test_a_failed_run_is_not_tried_again_unasked(server, tmp_path):
    labeling = (capped := job(max_requests=20)).open(tmp_path / "labels.db")
    labeling.record(TRUTH.y[labeling.pending()])
    for _ in range(2):
        with pytest.raises(dl.ElicitationError):
            capped.advance()
    assert len(server.requests) <= 20
    assert len(job().open(tmp_path / "labels.db").draw(10)) == 10
