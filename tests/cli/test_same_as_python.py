"""A study gives the same numbers and warnings from a command as from Python."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import dippi_llm as dl

PROBABILITIES = {"probabilities": "p_"}


def as_flags(*bundles):
    """The keywords of a Python call as a command's flags."""
    flags = []
    for name, given in (pair for bundle in bundles for pair in bundle.items()):
        for value in given if isinstance(given, list) else [given]:
            flags.append("--" + name.replace("_", "-") + ("" if value is True else f" '{value}'"))
    return " ".join(flags)


def in_python(study):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dl.DippiWarning)
        outcome = study()
    said = [str(one.message) for one in caught if one.category is dl.DippiWarning]
    return outcome, list(dict.fromkeys(said))


def assert_says(run, said, count):
    """The commands name flags where Python names keywords, and otherwise say the same."""

    def words(text):
        return [w for w in text.split() if w.isalnum() and w not in ("index", "row", "rows", "See")]

    shown = [line[9:] for line in run.err.splitlines() if line.startswith("Warning: ")]
    assert (list(map(words, shown)), len(said)) == (list(map(words, said)), count), said


def to_csv(table, **options):
    table.to_csv("study.csv", index=False, **options)
    return "study.csv"


def moods(table):
    words = {1: "bad", 2: "bad", 3: "okay", 4: "good", 5: "good"}
    said = pd.Series(table.filter(like="p_").to_numpy().argmax(axis=1) + 1).map(words)
    return table.assign(
        mood=table.stars.map(words), said=said, sure=table.filter(like="p_").T.max()
    )


def messy_words(table):
    table = moods(table)
    table.loc[[0, 2, 4], "mood"] = table.mood[[0, 2, 4]].str.upper()
    table.loc[range(6, 26, 2), "mood"] = "N/A"
    return to_csv(table, sep=";", decimal=",")


def skipped_question(table):
    skipped = table.index % 5 == 0
    texts = table.review.mask(skipped, "-99")
    return to_csv(table.assign(review=texts, stars=table.stars.mask(skipped)))


def row_for_each_rater(table):
    return to_csv(table.loc[table.index.repeat(1 + 2 * table.stars.notna())])


def label_studio(table):
    rows = json.loads(table.to_json(orient="records"))
    for row in rows:
        rating = row.pop("stars")
        row["annotations"] = [{"result": [{"value": {"rating": rating}}]}] if rating else []
    Path("study.json").write_text(json.dumps({"tasks": rows}))
    return "study.json"


def spss(table):
    table = table.assign(stars=table.stars.mask(table.index == 2, 9), shop=1.0 + table.index % 3)
    words = {"stars": {1: "Worst", 9: "Refused"}, "shop": {1: "North", 2: "South", 3: "Web"}}
    pyreadstat.write_sav(
        table, "study.sav", variable_value_labels=words, missing_ranges={"stars": [9]}
    )
    return "study.sav"


def labels_apart(table):
    table.stars.dropna()[::-1].rename_axis("id").to_csv("labels.csv")
    return to_csv(table.drop(columns="stars").assign(id=table.index))


def spoiled_columns(table):
    costs = table.weight.map("${:.2f}".format)
    ids = [f"{1.5e18 + 3e13 * (n // 2):.5E}" for n in table.index]
    return to_csv(table.assign(**{"Unit Cost": costs, "thread": ids}))


STUDIES = {
    "clean": (to_csv, {}, PROBABILITIES, {"formula": "stars ~ age + shop"}, 0),
    "a code for unlabeled": (
        lambda table: to_csv(table.fillna(-99)),
        *({}, PROBABILITIES, {"formula": "stars ~ 1"}, 1),
    ),
    "a named code": (
        lambda table: to_csv(table.fillna(0)),
        *({"missing": "0"}, PROBABILITIES, {"formula": "I(stars > 3) ~ age"}, 0),
    ),
    "messy words": (
        *(messy_words, {}, {"verdict": "said", "confidence": "sure"}),
        *({"formula": "mood ~ 1", "family": "shares"}, 2),
    ),
    "a skipped question": (
        *(skipped_question, {}, PROBABILITIES),
        *({"formula": "stars ~ 1", "text": "review", "subset": "age >= 25"}, 1),
    ),
    "a row for each rater": (
        *(row_for_each_rater, {}, PROBABILITIES),
        *({"formula": "stars ~ age", "text": "review"}, 1),
    ),
    "Label Studio": (label_studio, {}, PROBABILITIES, {"formula": "annotations ~ 1"}, 0),
    "SPSS": (spss, {}, PROBABILITIES, {"formula": "stars ~ shop", "weights": "weight"}, 1),
    "labels apart": (
        *(labels_apart, {"labels": "labels.csv", "id": "id"}, PROBABILITIES),
        *({"formula": "stars ~ 1", "label_strata": "shop", "auxiliary": ["age", "shop"]}, 0),
    ),
    "spoiled columns": (
        *(spoiled_columns, {}, PROBABILITIES),
        *({"formula": "stars ~ unit cost", "clusters": "thread"}, 1),
    ),
    "gaps in a covariate": (
        lambda table: to_csv(table.assign(age=table.age.mask(table.index < 9)), na_rep="NA"),
        *({}, PROBABILITIES, {"formula": "stars ~ age", "drop_incomplete": True}, 0),
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_infer(dippi, reviews, name):
    save, reading, answers, keywords, warned = STUDIES[name]
    file = save(reviews)

    def study():
        data = dl.read_table(file, **reading)
        return dl.infer(data=data, q=dl.Distributions.from_columns(data, **answers), **keywords)

    result, said = in_python(study)
    run = dippi(f"infer {file} {as_flags(reading, answers, keywords)} --json")
    assert run.matches(result)
    assert_says(run, said, warned)
    assert list(result.warnings) == said


@pytest.mark.parametrize("name", ["a code for unlabeled", "a row for each rater"])
def test_compare_and_plan(dippi, reviews, name):
    save, _, answers, keywords, warned = STUDIES[name]
    data = dl.read_table(file := save(reviews))
    q, flags = dl.Distributions.from_columns(data, **answers), as_flags(answers, keywords)
    ranking, said = in_python(lambda: dl.compare(data=data, q=q, **keywords))
    run = dippi(f"compare {file} {flags} --json")
    assert run.json[0]["effective_n"] == pytest.approx(ranking.effective_n.iloc[0])
    assert_says(run, said, warned)
    plan, said = in_python(lambda: dl.plan_labels(data=data, q=q, width=0.6, **keywords))
    run = dippi(f"plan {file} {flags} --width 0.6 --json")
    assert run.json["labels"] == plan.labels
    assert_says(run, said, warned)


@pytest.mark.parametrize("learns", [True, False])
def test_analyze_with_a_skipped_question(dippi, reviews, server, learns):
    file, ask = skipped_question(reviews), {"text": "review", "prompt": "star_rating", "model": "m"}
    result, said = in_python(
        lambda: dl.analyze("stars ~ age", dl.read_table(file), learn_from_text=learns, **ask)
    )
    flags = as_flags(ask) + ("" if learns else " --no-learn-from-text")
    run = dippi(f"analyze {file} --formula 'stars ~ age' {flags} --json")
    assert run.matches(result)
    assert_says(run, said, 2)
    assert result.left_out == {"with no text": 32}
    assert not any("-99" in message for message in server.messages)


def test_two_rounds_of_labels(dippi, truth):
    """The second draw follows unequal chances, and its sheet comes back with a row left blank."""
    file, draw = to_csv(truth.drop(columns="stars")), {"formula": "stars ~ age", "budget": 40}
    data = dl.read_table(file)
    q, stars = dl.Distributions.from_columns(data, **PROBABILITIES), truth.stars.to_numpy()
    labeled, source = np.zeros(len(data), dtype=bool), as_flags(PROBABILITIES)
    for sheet in ("first.csv", "second.csv"):
        selection = dl.select_for_labeling(q, data=data, labeled=labeled, **draw)
        data["label_probability"] = selection.label_probability
        labeled = labeled | selection.selected.to_numpy()
        data["stars"] = np.where(labeled, stars, np.nan)
        assert dippi(f"select {file} {as_flags(draw)} {source} -o {sheet}").status == 0
        table = pd.read_csv(sheet)
        places = table.dippi_row.str.extract(r"r(\d+)")[0].astype(int) - 1
        assert sorted(places[table.to_label != "no"]) == np.flatnonzero(labeled).tolist()
        table["stars"] = np.where(table.to_label != "no", stars[places], np.nan)
        table.to_csv(file := sheet, index=False)
        source = "--q first.q1.npz"
    table.assign(stars=table.stars.mask(table.index == 0)).to_csv(file, index=False)
    labeled[places[0]] = False

    def study():
        sheet = dl.read_table(file)
        return dl.infer(
            "stars ~ age", sheet, dl.Distributions.load("first.q1.npz").paired_with(sheet)
        )

    result, said = in_python(study)
    run = dippi(f"infer {file} --formula 'stars ~ age' {source} --json")
    assert run.matches(result)
    assert_says(run, said, 1)
    assert "1 stayed blank: row 2." in said[0]
    assert run.matches(
        dl.infer("stars ~ age", data.assign(stars=np.where(labeled, stars, np.nan)), q)
    )
