"""What rows and cells mean, for a frame made in Python. Each messy frame has a clean twin."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import dippi_llm as dl
from dippi_llm.errors import recorded_warnings

SIZE = 300
_rng = np.random.default_rng(0)
_stars = _rng.integers(1, 6, SIZE)
IS_LABELED = _rng.permutation(SIZE) < 90
CLEAN = pd.DataFrame(
    {
        "text": [f"Visit {n}" for n in range(SIZE)],
        "stars": np.where(IS_LABELED, _stars, np.nan),
        "said": np.clip(_stars + _rng.integers(-1, 2, SIZE), 1, 5),
    }
)
CLEAN["mood"] = CLEAN.stars.map({1: "very bad", 2: "very bad", 3: "okay", 4: "good", 5: "good"})
CLEAN["said_mood"] = CLEAN.said.map({1: "very_bad", 2: "very_bad", 3: "okay", 4: "good", 5: "good"})
MOODS = {"formula": "mood ~ 1", "verdict": "said_mood", "family": "shares"}


def infer(data, formula="stars ~ 1", verdict="said", **keywords):
    q = dl.Distributions.from_columns(data, verdict=verdict)
    with recorded_warnings(hold_back=True) as said:
        result = dl.infer(formula, data, q, **keywords)
    assert list(result.warnings) == said
    return result


def assert_same(result, twin, *phrases):
    np.testing.assert_allclose([result.params, result.bse], [twin.params, twin.bse])
    assert len(result.warnings) == len(phrases), result.warnings
    assert all(phrase in said for phrase, said in zip(phrases, result.warnings, strict=True))


@pytest.mark.parametrize("mark", [-99, -1, 0, 999, "-99"])
def test_a_number_on_all_unlabeled_rows(mark):
    messy = CLEAN.assign(stars=CLEAN.stars.astype(object).fillna(mark).infer_objects())
    before = messy.copy()
    assert_same(infer(messy), infer(CLEAN), f"'{mark}' on 210 rows")
    pd.testing.assert_frame_equal(messy, before)


@pytest.mark.parametrize("label", ["stars", "mood"])
@pytest.mark.parametrize("marks", [(-99, -98), (-9, -8), (999, -99)])
def test_several_such_numbers(label, marks):
    filler = pd.Series(np.where(CLEAN.index % 20, *marks))
    messy = CLEAN.assign(**{label: CLEAN[label].astype(object).fillna(filler).infer_objects()})
    study = MOODS if label == "mood" else {}
    assert_same(infer(messy, **study), infer(CLEAN, **study), "on 210 rows")


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([18, 40, 79, -99], "'-99'"),
        ([18, 40, 79, -9, -8], "'-9', '-8'"),
        ([1, 4, 7, 99], "'99'"),
        ([18, 40, 79, 99], None),
        ([-3, -2, -1, 0, 1, 2, 3], None),
        ([-2, 0, 2], None),
        ([-9, -4.5, 0, 12], None),
    ],
)
def test_such_a_number_in_a_covariate_is_pointed_out(values, codes):
    data = CLEAN.assign(x=np.resize(values, SIZE))
    said = infer(data, "stars ~ x").warnings
    assert [one.startswith(f"'x' is {codes} in") for one in said] == [True] * bool(codes)
    assert not infer(data, "stars ~ C(x)").warnings


def test_such_a_number_shows_which_covariate_is_annotated():
    data = CLEAN.assign(y=np.random.default_rng(2).normal(_stars))
    assert_same(infer(data.fillna({"stars": -99}), "y ~ stars"), infer(data, "y ~ stars"), "-99")


def test_minus_one_is_a_mark_only_if_the_model_cannot_say_it():
    binary = CLEAN.assign(stars=(CLEAN.stars > 3).where(IS_LABELED), said=1 * (CLEAN.said > 3))
    marked = binary.assign(stars=binary.stars.astype(float).fillna(-1))
    assert_same(infer(marked), infer(binary), "'-1' on 210 rows")
    stance = marked.assign(said=marked.said.mask(~IS_LABELED, -1))
    assert infer(stance).n_labeled == SIZE
    assert "used as a label" in infer(marked, method="classical", verdict="text").warnings[0]


def test_spellings_lists_and_numerals():
    spelled = CLEAN.mood.mask(CLEAN.index % 2 == 0, CLEAN.mood.str.upper().str.replace(" ", "_"))
    result = infer(CLEAN.assign(mood=spelled), **MOODS)
    assert_same(result, infer(CLEAN, **MOODS), "read as one")
    lists = [[] if pd.isna(mood) else [mood] for mood in CLEAN.mood]
    assert_same(infer(CLEAN.assign(mood=lists), **MOODS), infer(CLEAN, **MOODS))
    numerals = CLEAN.stars.map("{:.0f}".format).replace("nan", "")
    assert_same(infer(pl.from_pandas(CLEAN.assign(stars=numerals))), infer(CLEAN))


def test_a_coders_n_a_is_a_class_or_is_pointed_out():
    some = CLEAN.index.isin(CLEAN.index[IS_LABELED][:15])
    result = infer(CLEAN.assign(mood=CLEAN.mood.mask(some, "N/A")), **MOODS)
    twin = infer(CLEAN.assign(mood=CLEAN.mood.mask(some, "Moot")), **MOODS)
    assert_same(result, twin, "'N/A' on 15 rows, which counts as a class")
    result = infer(CLEAN.assign(stars=CLEAN.stars.astype(object).mask(some, "N/A")))
    twin = infer(CLEAN.assign(stars=CLEAN.stars.mask(some)))
    assert_same(result, twin, "'N/A' on 15 rows, which were read as unlabeled")


SKIPPED = CLEAN.index % 4 == 0


@pytest.mark.parametrize("mark", [None, " ", "-99"])
def test_rows_with_no_text_leave_the_population(mark):
    messy = CLEAN.assign(text=CLEAN.text.mask(SKIPPED, mark), stars=CLEAN.stars.mask(SKIPPED))
    result = infer(messy)
    assert_same(result, infer(CLEAN[~SKIPPED]), "75 rows with no text")
    assert result.left_out == {"with no text": 75}
    with pytest.warns(dl.DippiWarning, match="75 rows with no text"):
        draw = dl.select_for_labeling(None, 200, strategy="uniform", data=messy)
    assert not draw.selected[SKIPPED].any()
    assert draw.label_probability[~SKIPPED].tolist() == pytest.approx([200 / 225] * 225)


@pytest.mark.parametrize("mark", [".", "n/a", "[deleted]", "__NA__"])
def test_any_mark_that_coders_never_label_is_no_text(mark):
    messy = CLEAN.assign(text=CLEAN.text.mask(CLEAN.index % 2 == 0, mark))
    assert_same(infer(messy), infer(CLEAN))
    messy["stars"] = CLEAN.stars.mask(CLEAN.index % 2 == 0)
    assert_same(infer(messy), infer(CLEAN[1::2]), "150 rows with no text")


def test_words_that_coders_never_label_are_pointed_out_unless_the_design_explains_it():
    is_stock = CLEAN.index % 2 == 0
    data = CLEAN.assign(
        text=CLEAN.text.mask(is_stock, "Not asked"), stars=CLEAN.stars.mask(is_stock)
    )
    assert "None of the 150 rows whose 'text' is 'Not asked'" in infer(data).warnings[0]
    assert not infer(data, subset="text != 'Not asked'").warnings
    data["chance"] = np.where(is_stock, 0.01, 0.3)
    assert not any("None of" in one for one in infer(data, label_probability="chance").warnings)


def test_rows_with_no_text_stay_if_they_get_labels_like_the_rest():
    assert_same(infer(CLEAN.assign(text=CLEAN.text.mask(SKIPPED))), infer(CLEAN))


def test_drawn_rows_left_blank_are_counted_and_named():
    blank = CLEAN.index[~IS_LABELED][:2]
    drawn = CLEAN.assign(selected=IS_LABELED | CLEAN.index.isin(blank), label_probability=92 / SIZE)
    (said,) = infer(drawn, label_probability="label_probability").warnings
    assert (
        f"Of the 92 rows drawn for labeling, 2 stayed blank: rows {blank[0]}, {blank[1]}." in said
    )


def with_raters(data, count=3):
    return data.loc[data.index.repeat(np.where(IS_LABELED, count, 1))].reset_index(drop=True)


def test_a_row_for_each_rater_counts_each_text_once():
    long = with_raters(CLEAN)
    long["stars"] += np.random.default_rng(1).integers(-1, 2, len(long))
    twin = long.groupby("text", sort=False, as_index=False)[["stars", "said"]].mean()
    assert_same(infer(long), infer(twin), "270 labeled rows repeat 90 texts")
    assert infer(long, clusters="text").warnings == ()


def test_where_raters_disagree_on_a_class_one_is_drawn_at_random():
    long = with_raters(CLEAN, 2)
    long.loc[long.text.duplicated(), "mood"] = "unsure"
    results = [infer(long, **MOODS, method="classical", seed=seed) for seed in range(8)]
    assert {result.n_labeled for result in results} == {90}
    assert np.mean([result.params["unsure"] for result in results]) == pytest.approx(0.5, abs=0.06)
    assert "drawn at random" in results[0].warnings[0]


def test_labels_copied_to_equal_texts_form_clusters_of_full_weight():
    doubled = pd.concat([CLEAN, CLEAN], ignore_index=True)
    assert_same(infer(doubled), infer(doubled, clusters="text"), "treated as a cluster")


@pytest.mark.parametrize("distinct", [5, 100, 250])
def test_texts_that_repeat_by_chance_are_left_alone(distinct):
    for seed in range(10):
        texts = np.random.default_rng(seed).integers(distinct, size=SIZE)
        data = CLEAN.assign(text=[f"Answer {n}" for n in texts])
        assert dl.infer("stars ~ 1", data, None, method="classical").warnings == ()
