from pathlib import Path

import pandas as pd
import pytest

import dippi_llm as dl

FIXTURES = Path(__file__).parent / "fixtures"
ASK = "--text review --prompt star_rating --model toy"
MEAN = "--formula 'stars ~ 1' --json"


@pytest.fixture
def corpus(dippi, truth):
    truth.drop(columns="stars").to_csv("corpus.csv", index=False)


def filled(sheet, truth):
    """The sheet with the true stars where it asks for a label."""
    stars = sheet.review.str.extract(r"\((\d+)\)")[0].astype(int).map(truth.stars)
    return sheet.assign(stars=stars.where(sheet.to_label != "no"))


def in_python(sheet, truth, q):
    rows = sheet.set_axis(sheet.review.str.extract(r"\((\d+)\)")[0].astype(int)).sort_index()
    data = truth.assign(stars=rows.stars, chance=rows.label_probability)
    return dl.infer("stars ~ 1", data, q, label_probability="chance")


def q_of(truth):
    return dl.Distributions.from_probabilities(truth.filter(like="p_"), range(1, 6))


@pytest.mark.parametrize("saved_as", ["back.csv", "back.xlsx"])
def test_a_sheet_that_was_sorted_and_converted_gives_the_right_result(
    dippi, corpus, truth, server, saved_as
):
    dippi(f"elicit corpus.csv {ASK} -o q.npz")
    dippi("select corpus.csv --budget 60 --formula 'stars ~ age' --q q.npz -o sheet.csv")
    sheet = filled(pd.read_csv("sheet.csv"), truth)
    assert sheet.to_label.tolist() == ["yes"] * 60 + ["no"] * 100
    assert sheet.label_probability.sum() == pytest.approx(60)
    assert sheet.label_probability.nunique() > 1
    sheet = sheet.sort_values("weight")
    (sheet.to_csv if saved_as.endswith("csv") else sheet.to_excel)(saved_as, index=False)

    q, sent = (
        dl.elicit_distributions(truth, "star_rating", "toy", text="review"),
        len(server.requests),
    )
    for run in (
        dippi(f"infer {saved_as} {MEAN} --q q.npz"),
        dippi(f"analyze {saved_as} {MEAN} {ASK} --no-learn-from-text"),
    ):
        assert run.matches(in_python(sheet, truth, q))
        assert "Using the column label_probability" in run.err
    assert len(server.requests) == sent


def test_the_labeler_does_not_see_the_llms_answers(dippi, corpus, truth):
    run = dippi("select corpus.csv --budget 60 --annotated stars --probabilities p_ -o sheet.xlsx")
    sheet = filled(pd.read_excel("sheet.xlsx"), truth)
    assert " ".join(sheet) == "to_label stars review age shop weight label_probability dippi_row"
    assert "--q sheet.q1.npz" in run.out
    sheet[::-1].to_csv("back.csv", index=False)
    assert dippi(f"infer back.csv {MEAN} --q sheet.q1.npz").matches(
        in_python(sheet, truth, q_of(truth))
    )
    assert dippi(f"infer back.csv {MEAN} --probabilities p_").refused("use --q")

    truth[::-1].drop(columns="stars").to_csv("other.csv", index=False)
    dippi("select other.csv --budget 60 --probabilities p_ -o other.xlsx")
    assert dippi(f"infer back.csv {MEAN} --q other.q1.npz").refused("from another file")


def test_further_rounds_build_on_the_earlier_chances(dippi, corpus, truth):
    dippi("select corpus.csv --budget 40 --annotated stars -o pilot.csv")
    pilot = filled(pd.read_csv("pilot.csv"), truth)
    pilot.to_csv("pilot.csv", index=False)
    assert "same chance" in dippi(f"infer pilot.csv {MEAN} --probabilities p_ --method ppi").err
    dippi("select pilot.csv --budget 30 --annotated stars --probabilities p_ -o more.csv")
    more = pd.read_csv("more.csv")
    assert more.to_label.value_counts().to_dict() == {"no": 90, "done": 40, "yes": 30}
    assert (
        more.set_index("dippi_row").stars.dropna().to_dict()
        == pilot.set_index("dippi_row").stars.dropna().to_dict()
    )
    assert more.label_probability.min() > 40 / 160

    more = filled(more, truth)
    more.to_csv("more.csv", index=False)
    dippi("select more.csv --budget 9 --annotated stars -o third.csv")
    third = pd.read_csv("third.csv").set_index("dippi_row").label_probability
    before = more.set_index("dippi_row").label_probability[third.index]
    assert (third > before).all()
    assert third.sum() == pytest.approx(40 + 30 + 9, rel=0.05)


def test_a_strategy_that_needs_answers_is_refused_in_flags(dippi, corpus):
    run = dippi("select corpus.csv --budget 20 --strategy uncertainty -o sheet.csv")
    assert run.refused("--strategy uncertainty needs --q, --probabilities or --verdict.")


def test_a_sheet_is_never_overwritten(dippi, corpus):
    Path("sheet.csv").write_text("a week of labels")
    assert dippi("select corpus.csv --budget 9 -o sheet.csv").refused("may hold labels")
    assert Path("sheet.csv").read_text() == "a week of labels"


def test_damage_to_a_sheet_is_noticed(dippi, corpus, truth):
    dippi("select corpus.csv --budget 60 --annotated stars --probabilities p_ -o sheet.csv")
    sheet = filled(pd.read_csv("sheet.csv"), truth)

    def infer(table):
        table.to_csv("back.csv", index=False)
        return dippi(f"infer back.csv {MEAN} --q sheet.q1.npz")

    eager = infer(sheet.assign(stars=sheet.stars.mask(sheet.index == 60, 5)))
    assert eager.matches(in_python(sheet, truth, q_of(truth)))
    assert "labels in row 62 were left out" in eager.err
    assert "At least 10 rows were deleted" in infer(sheet.drop(range(70, 80))).err
    assert infer(pd.concat([sheet, sheet[:1]])).refused("repeated in row 162")
    assert infer(sheet.drop(columns="label_probability")).refused("has lost its column")
    assert infer(sheet.drop(columns="dippi_row")).refused("no column 'dippi_row'")


def test_a_saved_q_is_refused_for_a_changed_text(dippi, reviews, server):
    dippi(f"elicit reviews.csv {ASK} -o q.npz")
    reviews.assign(review=reviews.review.mask(reviews.index == 3, "new")).to_csv("reviews.csv")
    assert dippi(f"infer reviews.csv {MEAN} --q q.npz").refused("Q 'q' has nothing for row 5")


def test_a_q_from_python_is_paired_by_its_index_or_with_a_warning(dippi, reviews):
    expected = dl.infer("stars ~ 1", reviews, q_of(reviews))
    q_of(reviews).save("plain.npz")
    run = dippi(f"infer reviews.csv {MEAN} --q plain.npz")
    assert run.matches(expected)
    assert "by position" in run.err

    q_of(reviews.rename_axis("id")).save("named.npz")
    reviews.rename_axis("id").sort_values("age").to_csv("sorted.csv")
    run = dippi(f"infer sorted.csv {MEAN} --q named.npz")
    assert run.matches(expected)
    assert run.err == ""


def test_version_1_of_the_sheet_and_of_the_fingerprints_still_reads(dippi):
    sheet = pd.read_csv(FIXTURES / "sheet-v1.csv")
    q = dl.Distributions.load(FIXTURES / "fingerprints-v1.npz")
    places = sheet.dippi_row.str.extract(r"r(\d+)-")[0].astype(int)
    data = sheet.iloc[places.argsort()].set_axis(q.index)
    run = dippi(f"infer '{FIXTURES}/sheet-v1.csv' {MEAN} --q '{FIXTURES}/fingerprints-v1.npz'")
    assert run.matches(dl.infer("stars ~ 1", data, q, label_probability="label_probability"))


def test_rows_outside_the_draw_stay_outside_the_estimate(dippi, corpus, truth):
    adults = "--subset 'age >= 30'"
    dippi(f"select corpus.csv --budget 50 --annotated stars {adults} -o sheet.csv")
    filled(pd.read_csv("sheet.csv"), truth).to_csv("sheet.csv", index=False)
    stated, forgotten = (
        dippi(f"infer sheet.csv {MEAN} --probabilities p_ {flags}") for flags in (adults, "")
    )
    assert forgotten.json == stated.json
    assert f"{(truth.age < 30).sum()} rows of the sheet had no chance" in forgotten.err
    assert "Warning" not in stated.err


def test_verdicts_of_several_models_are_combined_and_kept_from_the_labeler(dippi, reviews):
    table = reviews.assign(a=reviews.filter(like="p_").T.idxmax(), b=reviews.p_5.round(1), c=0.8)
    table.to_csv("reviews.csv", index=False)
    qs = {name: dl.Distributions.from_columns(table, verdict=name) for name in "ab"}
    run = dippi(f"infer reviews.csv {MEAN} --verdict a --verdict b")
    assert run.matches(dl.infer("stars ~ 1", table, qs))
    assert dippi(f"infer reviews.csv {MEAN} --verdict stars").refused("both the LLM's answers")
    dippi("select reviews.csv --budget 9 --verdict a --confidence c -o sheet.csv")
    assert {"a", "b", "c"} & set(pd.read_csv("sheet.csv")) == {"b"}
