"""Every sentence of the paragraph is true of the study, and none asks for what is on record."""

import re
import threading

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import dippi_llm as dl
from dippi_llm.labeling.page import BackgroundSampler
from dippi_llm.report.methods_paragraph import methods_paragraph
from tests.support.worlds import hide, noise_q, world

pytestmark = pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")

DATA, Q = world(600)
DATA = DATA.assign(
    school=DATA.index % 40, wave=DATA.index % 2, chance=1 / 3, pilot=DATA.index < 12
).assign(**{"a|b ~ c": DATA.income, "text": [f"Review {row}." for row in DATA.index]})
Y, TEXTS = DATA.y, DATA.drop(columns="y")


def told(result):
    paragraph = methods_paragraph(result)
    print(paragraph, end="\n\n")
    assert not re.search(r"\b(nan|None)\b|\b1 (rows|labels|coders|rounds)|  |\.\.|,,", paragraph)
    return paragraph


def fit(formula, column="y", **keywords):
    return dl.infer(formula, hide(DATA, column), Q, **keywords)


def labeled(labeling, *counts, coder=""):
    for count in counts:
        labeling.record(Y[labeling.draw(count)], coder=coder)
    return labeling


@pytest.mark.parametrize(
    ("formula", "keywords", "said"),
    [
        ("y~+1", {}, "the mean of y, using"),
        ("y ~ x * wave", {}, "regression of y on x, wave and x × wave, using"),
        ("y ~ 0 + x", {}, "of y on x, with no intercept"),
        ("y ~ x | school + group^wave", {}, "on x, with fixed effects for school and group × wave"),
        ("y ~ `a|b ~ c`", {}, "regression of y on a|b ~ c, using"),
        ("y ~ I((x > 1) | (x < 0))", {}, "of y on I((x > 1) | (x < 0)), using"),
        ("y ~ x", {"family": dl.Quantile(0.5)}, "a 0.5-quantile regression of y on x"),
        ("yes ~ 1", {"family": "logistic"}, "a logistic regression of yes on a constant"),
        ("stars ~ x", {"family": "ordinal"}, "an ordinal logistic regression of stars on x"),
        ("kind ~ x", {"family": "multinomial", "reference": "mid"}, "reference class was mid."),
        ("kind ~ 1", {"by": ["group", "wave"]}, "kind within each subgroup of group and wave"),
        ("y ~ 1", {"by": "school", "shrink": True}, "shrinks each subgroup's estimate"),
        ("y ~ 1", {"label_probability": "chance"}, "at random, each with a known probability."),
        ("y ~ 1", {"label_strata": "group"}, "at random within each group of group."),
        ("y ~ 1", {"tuned_on": "pilot"}, "We had seen 12 labeled rows when we wrote the prompt"),
        ("y ~ 1", {"learner": LinearRegression()}, "learned by LinearRegression"),
        ("y ~ 1", {"text": "text", "auxiliary": "x"}, "columns (x) and the wording of the texts"),
        (
            "y ~ 1",
            {"subset": "wave == 1"},
            "300 rows outside the subset (wave == 1). Of the remaining 300 rows, 100 had",
        ),
    ],
)
def test_the_study_is_described(formula, keywords, said):
    paragraph = told(fit(formula, re.match(r"\w+", formula)[0], **keywords))
    assert said in paragraph
    is_known = bool({"label_probability", "label_strata"} & set(keywords))
    assert ("[say how they were drawn]" in paragraph) != is_known


def test_derived_results_say_what_is_reported():
    model = fit("yes ~ x", "yes", family="logistic", by="group")
    assert "We report" not in told(model)
    assert "We report average marginal effects" in told(model.marginal_effects())
    assert "We report contrasts" in (adjusted := told(model.differences().adjust("holm")))
    assert "Holm's method" in adjusted
    validation = told(fit("stars ~ 1", "stars").validation())
    assert "how well the model's answers agree" in validation and "For each row" in validation
    assert "For each row" not in told(model.classical)


def test_the_model_its_version_and_the_prompt_are_named(serve):
    serve({"1": 0.5, "2": 0.3, "3": 0.1, "4": 0.05, "5": 0.05})
    data = hide(DATA, "stars", 40)[:80]
    result = dl.analyze("stars ~ 1", data, "star_rating", "m", examples=4)
    paragraph = told(result)
    assert "the language model m" in paragraph
    assert all(version in paragraph for version in result.q.provenance["model_versions"])
    assert "token probabilities in reply to the prompt “star_rating” and 4 labeled" in paragraph
    assert "examples were not used to correct the model" in paragraph

    prompt = dl.Prompt("Rate {text}", [1, 2, 3, 4, 5])
    parts = [
        dl.elicit_distributions(data[:40], prompt, "m", method="samples", samples=3),
        dl.elicit_distributions(data[40:], prompt, "other"),
    ]
    mixed = told(dl.infer("stars ~ 1", data, dl.Distributions.concat(parts)))
    assert "3 sampled answers in reply to the prompt “Rate {text}”; and the language" in mixed
    assert "model other" in mixed and "different parts of the table" in mixed


def test_the_demos_report_knows_its_model(serve, tmp_path, monkeypatch):
    from dippi_llm.demo import demo_labeling

    serve(dict.fromkeys(dl.Prompt.load("film_verdict").labels, 0.2))
    monkeypatch.setattr("dippi_llm.demo._reviews", lambda: DATA[:60])
    labeling, _ = demo_labeling(tmp_path / "labels.db", "m")
    labeling.record(DATA.yes[labeling.draw(30)])
    page = labeling.result().to_html()
    assert "<dd>m</dd>" in page and "no record of" not in page


def test_rounds_skips_and_coders():
    labeling = labeled(dl.Labeling("y ~ x", TEXTS, Q, overlap=0.25), 40, 40, coder="ann")
    again = labeling.pending("bo")
    labeling.record(Y[again] + 0.5 * (np.arange(len(again)) < 3), coder="bo")
    labeling.settle(Y[again[:1]])
    labeling.skip(labeling.draw(1), "not in English", coder="ann")
    paragraph, agreement = told(labeling.result()), labeling.agreement()
    for said in (
        "Of the 600 rows, 80 had a human label for y. Coders skipped 1 further row,",
        "drawn at random in 3 rounds, with recorded probabilities",
        "labeled by 2 coders",
        f"On the 20 rows with more than one label for y, Krippendorff's alpha (interval) was "
        f"{agreement.alpha:.2f}",
        "settled on review in 1 row. In 2 rows where coders still disagreed",
        "[Say how you decided when to stop",
    ):
        assert said in paragraph
    assert "how they were drawn" not in paragraph and "ann" not in paragraph


def test_earlier_labels_a_revision_and_more_rows():
    labeling = dl.Labeling("y ~ 1", hide(DATA, keep=50)[:500], noise_q(500))
    assert "round" not in told(labeling.result())
    known = dl.Labeling("y ~ 1", hide(DATA), Q, label_probability="chance")
    assert "each with a known probability" in told(known.result())
    labeled(labeling, 30).revise(Q[:500])
    labeled(labeling, 30).extend(TEXTS[500:], Q[500:].with_index(TEXTS.index[500:]))
    paragraph = told(labeled(labeling, 40).result())
    for said in (
        "Of the 600 rows, 150 had",
        "The first 50 labeled rows were treated as a random sample",
        "The others were drawn at random in 3 rounds",
        "grew by 100 rows",
        "Q 1 served for the first 80 labels. Q 2 served for the next 70 labels.",
    ):
        assert said in paragraph


def test_whole_clusters_and_joined_coders():
    labeling = dl.Labeling("mean(a, b) ~ 1", TEXTS, Q, clusters="school", whole_clusters=True)
    rows = labeling.draw(12)
    labeling.record(pd.DataFrame({"a": Y[rows], "b": Y[rows].round()}))
    paragraph = told(labeling.result())
    assert "in 1 round, as whole clusters" in paragraph and "the mean of its coders'" in paragraph
    assert "first coder" not in paragraph


def test_the_rule_for_stopping_stays_on_record(tmp_path):
    def opened():
        return dl.Labeling("y ~ 1", TEXTS, Q, tmp_path / "labels.db")

    def run(width, budget):
        ended = threading.Event()
        sampler = BackgroundSampler(opened(), width, budget, lambda _: ended.set())
        sampler.start()
        sampler.answered()
        assert ended.wait(30)
        sampler.close()
        return told(opened().result())

    labeled(opened(), 60)
    assert run(None, 60) == (paragraph := run(None, 60))
    assert "reached the budget of 60. [" in paragraph and "when to stop" not in paragraph
    assert "We took 20 more labels after that." in told(labeled(opened(), 20).result())
    assert "resumed. The goal was an interval no wider than 2, which was met at 80" in run(2, None)
