import gzip
import io
import json
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dippi_llm as dl
from dippi_llm.labeling.labeling import record_behind
from tests.support import ChatServer

SAME = "The numbers are the same"
GIVEN = 'data = "reviews.csv"\nformula = "stars ~ age"\nprobabilities = "p_"\ntext = "review"\n'
ASKED = """
data = "reviews.csv"
text = "review"
prompt = "rate.toml"
model = "toy"
base_url = "{url}"
api_key_env = "A_SECRET"
input_price = 2
output_price = 8
table = "table.md"
[analyses.mean]
formula = "stars ~ 1"
by = "shop"
[analyses.taught]
formula = "stars ~ age"
examples = 4
"""


def members(path="study.zip"):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def repack(changed):
    content = members() | changed
    with zipfile.ZipFile("study.zip", "w") as archive:
        for name, one in content.items():
            archive.writestr(name, one)


def everything(content):
    """The bytes of all members, and of the zip and gzip files within them or within a record."""
    found = b""
    for one in content.values():
        found += gzip.decompress(one) if one.startswith(b"\x1f\x8b") else one
        if one.startswith(b"PK"):
            found += everything(members(io.BytesIO(one)))
    return found


def elsewhere(monkeypatch):
    """With nothing but the bundle."""
    Path("referee").mkdir()
    shutil.copy("study.zip", "referee")
    monkeypatch.chdir("referee")
    monkeypatch.setenv("DIPPI_CACHE", str(Path("cache").absolute()))
    monkeypatch.delenv("A_SECRET", raising=False)


@pytest.fixture
def asked(dippi, reviews, monkeypatch):
    monkeypatch.setenv("A_SECRET", "very-secret")
    Path("rate.toml").write_text(dippi("prompts star_rating").out, "utf-8")
    with ChatServer() as server:
        Path("study.toml").write_text(ASKED.format(url=server.url))
        dl.elicit_distributions(["of another study"], "rate.toml", "toy", base_url=server.url)
        server.expected = dippi("run study.toml --trust --json").json
        yield server


def test_a_bundle_needs_no_key_cache_or_server(dippi, asked, reviews, monkeypatch):
    sent = len(asked.paths)
    assert dippi("bundle study.toml -o study.zip").status == 0
    content = members()
    assert b"very-secret" not in everything(content)
    assert gzip.decompress(content["replies.jsonl.gz"]).count(b'["reply:') == 2 * len(reviews)
    model = json.loads(content["manifest.json"])["models"][0]
    assert model["cost"] == pytest.approx(
        (2 * model["input_tokens"] + 8 * model["output_tokens"]) / 1e6
    )
    assert (model["versions"], model["replies"]) == (["toy-1"], len(reviews))
    labels = pd.read_csv(io.BytesIO(content["analyses/1/labels.csv"]))
    assert labels.stars.tolist() == reviews.stars.dropna().tolist()
    assert labels.label_probability.between(0.3, 0.7).all()

    elsewhere(monkeypatch)
    again = dippi("run study.zip --json")
    assert (again.json, SAME in again.err) == (asked.expected, True)
    assert list(dl.run("study.zip")) == ["mean", "taught"]
    assert [path.name for path in Path().iterdir()] == ["study.zip"]
    assert dippi("run study.zip --alpha 0.1").refused("unpack")

    # The replies alone lead to the same numbers.
    shutil.unpack_archive("study.zip")
    assert dippi("cache import replies.jsonl.gz").status == 0
    assert dippi("run study.toml --cache-only --json").json == asked.expected
    assert len(asked.paths) == sent


def test_the_numbers_come_back_without_the_texts(dippi, asked, monkeypatch):
    assert dippi("bundle study.toml --without-texts").status == 0
    assert not re.search(rb"awful and cheap|a bit dull|I love it", everything(members()))
    elsewhere(monkeypatch)
    assert dippi("run study.zip --json").json == asked.expected


@pytest.mark.parametrize("keys", ["", 'method = "dippi-3fold"', 'validation = true\nby = "shop"'])
def test_what_the_texts_taught_is_kept(dippi, reviews, keys):
    # The LLM knows nothing here, so that all of the gain is the texts'.
    noise = np.random.default_rng(1).dirichlet(np.ones(5), len(reviews))
    reviews[[f"p_{k}" for k in range(1, 6)]] = noise
    reviews.loc[1, "review"] = None
    reviews.to_csv("reviews.csv", index=False)
    Path("study.toml").write_text(GIVEN + keys)
    expected = dippi("run study.toml --json").json
    assert keys or expected != dippi("run study.toml --json --no-learn-from-text").json
    assert dippi("bundle study.toml --without-texts").status == 0
    assert dippi("run study.zip --json").json == expected


@pytest.mark.parametrize("flags", ["", "--without-names", "--without-names --without-texts"])
def test_a_revised_record_with_two_coders(dippi, truth, flags, monkeypatch):
    truth.drop(columns="stars").to_csv("reviews.csv", index=False)
    data = dl.read_table("reviews.csv", text="review")
    stars, q = (
        truth.stars.set_axis(data.index),
        dl.Distributions.from_columns(data, probabilities="p_"),
    )
    weak = dl.Distributions.from_probabilities(0.5 * q.probabilities + 0.1, q.support)
    labeling = dl.Labeling("stars ~ age", data, weak, "study.labels.db", text="review")
    labeling.record(stars[labeling.draw(40)], coder="first-coder", note="a private note")
    labeling.revise(q)
    rows = labeling.draw(40)
    labeling.record(stars[rows[1:]], coder="second-coder")
    labeling.skip(rows[:1], "a private reason", coder="second-coder")
    record_behind(labeling).setting("link of first-coder", "the-links-secret")
    Path("study.toml").write_text(GIVEN + 'coder = ["first-coder"]')
    assert dippi("run study.toml --subset 'age > 25'").refused("revised", "--by in place of")
    assert dippi(f"bundle study.toml {flags}").status == 0
    found = everything(members())
    assert b"the-links-secret" not in found
    assert bool(re.search(rb"first-coder|second-coder|private", found)) == (not flags)
    assert (b"a bit dull" in found) == ("texts" not in flags)
    elsewhere(monkeypatch)
    assert dippi("run study.zip --json").matches(labeling.result())


def test_numbers_that_differ_are_named(dippi, reviews):
    Path("study.toml").write_text(GIVEN)
    assert dippi("bundle study.toml").status == 0
    reviews.loc[0, "stars"] = 6 - reviews.stars[0]
    repack({"reviews.csv": reviews.to_csv(index=False)})
    again = dippi("run study.zip")
    assert again.status == 1
    assert "The estimate of 'age' was" in again.out
    assert "'reviews.csv' has changed" in again.out
    with pytest.warns(dl.DippiWarning) as said:
        dl.run("study.zip")
    assert "The estimate of 'age' was" in str(said[-1].message)


def test_a_strangers_bundle_stays_in_its_folder(dippi, reviews, tmp_path):
    Path("study.toml").write_text(GIVEN)
    assert dippi("bundle study.toml").status == 0
    sound = members()
    manifest = json.loads(sound["manifest.json"])
    for name in (str(tmp_path / "planted"), "../" * 9 + str(tmp_path / "planted")):
        repack({name: b"x", "manifest.json": json.dumps(manifest | {"sha256": {name: ""}})})
        assert dippi("run study.zip").refused()
    Path("study.zip").unlink()
    assert dippi("bundle study.toml").status == 0
    for line in ("labels = '../x.csv'", "subset = \"__import__('os').mkdir('planted')\""):
        repack({"study.toml": GIVEN + line})
        assert dippi("run study.zip").refused("line 5")
    assert not Path("planted").exists()
    repack({"manifest.json": json.dumps(manifest | {"version": 2})})
    assert dippi("run study.zip").refused("Upgrade")
    Path("study.zip").write_bytes(b"PK nothing")
    assert dippi("run study.zip").refused()


@pytest.mark.parametrize("name", ["bundle-v1.zip", "bundle-v1-withheld.zip"])
def test_version_1_opens(dippi, name):
    """Its numbers may move when the estimator is improved, but not by much."""
    path = Path(__file__).parents[1] / "fixtures" / name
    stored = pd.DataFrame(json.loads(members(path)["results.json"]))
    found = pd.DataFrame(json.loads(dippi(f"run '{path}' --json").out))
    assert found.term.tolist() == stored.term.tolist()
    assert ((found.estimate - stored.estimate).abs() < stored.std_error / 2).all()
