"""What a variable means is the same however it is written, and by whichever way in."""

import json
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner

import dippi_llm as dl
from dippi_llm.cli.app import main
from dippi_llm.distributions import with_provenance
from dippi_llm.elicit import description_of, keys_of

ROWS = 200
LABELED = np.arange(ROWS) < 100
NAMES = ["price", "Law, crime", "staff"]
APPLIES = np.random.default_rng(0).random((ROWS, 3)) < [0.45, 0.3, 0.25]
SHARES = APPLIES[LABELED].mean(axis=0)


def fit(formula, data, q=None, **keywords):
    return dl.infer(formula, data, q, method="classical", **keywords)


def codebook(codes, **keywords):
    return dl.Prompt.from_codebook(pd.DataFrame({"code": codes, "name": NAMES}), **keywords)


def topics(codes, **keywords):
    own = np.arange(ROWS) % 3
    q = dl.Distributions.from_probabilities(0.1 + 0.7 * np.eye(3)[own], codes)
    data = pd.DataFrame(
        {"topic": pd.Series(np.array(codes)[own]).where(LABELED), "age": np.arange(ROWS) % 7}
    )
    return data, with_provenance(q, prompt=description_of(codebook(codes, **keywords)))


def several(codes):
    prompt = description_of(codebook(codes, multiple=True))
    return {
        code: with_provenance(
            dl.Distributions.from_probabilities(np.c_[1 - p, p], [0, 1]), prompt=prompt, code=code
        )
        for code, p in zip(codes, 0.15 + 0.7 * APPLIES.T, strict=True)
    }


def coded(write, codes):
    cells = [[str(code) for code, tick in zip(codes, row, strict=True) if tick] for row in APPLIES]
    return pd.Series([write(cell) for cell in cells]).where(LABELED)


@pytest.fixture
def people():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"age": rng.integers(18, 80, 400), "sex": rng.choice([1, 2], 400)})
    data["educ"], data["kids"] = rng.integers(1, 4, 400), rng.poisson(1, 400)
    return data.assign(score=0.03 * data.age + 0.6 * data.sex + data.educ + rng.normal(size=400))


def test_a_codebooks_topics_give_named_shares():
    data, q = topics([3, 12, 20])
    result = dl.infer("topic ~ 1", data, q)
    assert list(result.params.index) == ["3", "12", "20"]
    assert list(result.tidy(for_display=True).term) == NAMES
    assert "staff - price" in result.differences().summary()
    assert "staff | recall" in result.validation().summary()
    assert "Law, crime" in str(dl.results_table(result))
    assert result.contrast("staff - price").params.iloc[0] == pytest.approx(
        result.params["20"] - result.params["3"]
    )
    assert fit("topic ~ 1", data, q, family="linear").params.iloc[0] == pytest.approx(
        data.topic.mean()
    )
    model = fit("topic ~ age", data, q, family="multinomial", reference="staff")
    assert "price:age" in list(model.tidy(for_display=True).term)
    assert fit("I(topic == 'staff') ~ 1", data, q).params.iloc[0] == pytest.approx(0.33)
    with pytest.raises(dl.InputError, match="multinomial"):
        dl.Labeling("topic ~ age", data[["age"]], q)


def test_a_short_run_is_averaged_with_a_warning_unless_the_codebook_says():
    data, q = topics([1, 2, 3])
    with pytest.warns(dl.DippiWarning, match="averaged"):
        dl.Labeling("topic ~ 1", data[["age"]], q)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit("topic ~ 1", *topics([1, 2, 3], scale=True)).family == "linear"
        assert fit("topic ~ 1", *topics([1, 2, 3], scale=False)).family == "shares"
    # The cache knows a prompt by these.
    assert keys_of(codebook([1, 2, 3], scale=True)) == keys_of(codebook([1, 2, 3]))


def test_codes_and_their_names_are_one_class_and_a_stray_is_named():
    data, q = topics([3, 12, 20])
    mixed = data.assign(
        topic=data.topic.astype(object).mask((data.topic == 20) & (data.index < 50), "Staff")
    )
    assert fit("topic ~ 1", mixed, q).params.equals(fit("topic ~ 1", data, q).params)
    data.loc[5, "topic"] = 21
    with pytest.raises(dl.InputError, match=r"Row 5 .* no code '21'"):
        fit("topic ~ 1", data, q)


@pytest.mark.parametrize("codes", [NAMES, [1, 2, 10]])
@pytest.mark.parametrize(
    "write",
    [
        *(
            lambda cell, mark=mark: mark.join(cell[::-1]) or "none"
            for mark in [";", ",", ", ", "|", " / ", "\n", " and ", " "]
        ),
        json.dumps,
        list,
        lambda cell: str(np.array(cell)),
        lambda cell: f"c({json.dumps(cell)[1:-1]})",
    ],
)
def test_a_set_of_codes_in_any_spelling(write, codes):
    data = pd.DataFrame({"topic": coded(write, codes)})
    assert fit("topic ~ 1", data, several(codes)).params.to_numpy() == pytest.approx(SHARES)


def test_coders_agree_on_a_set_in_another_order():
    labeling = dl.Labeling(
        "topic ~ 1", pd.DataFrame(index=range(ROWS)), several([1, 2, 10]), overlap=1.0
    )
    rows = labeling.draw(60)
    for coder, codes, mark in (("one", [1, 2, 10], ", "), ("other", NAMES, "|")):
        cells = [mark.join(map(str, np.array(codes)[row])) or "no code" for row in APPLIES[rows]]
        labeling.record(pd.Series(cells, rows), coder=coder)
    assert labeling.agreement().alpha == 1
    assert list(labeling.result().params.index) == ["1", "2", "10"]
    with pytest.raises(dl.InputError, match="no code 'prize'"):
        labeling.record({rows[0]: "prize; staff"})


def test_the_command_reads_a_column_for_each_code(tmp_path):
    columns = {f"p_{code}": 0.15 + 0.7 * APPLIES[:, k] for k, code in enumerate([1, 2, 10])}
    data = pd.DataFrame(
        {"topic": coded(lambda cell: " ".join(cell) or "no code", [1, 2, 10]), **columns}
    )
    data.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--formula", "topic ~ 1", "--probabilities", "p_", "--method", "classical", "--json"]
    command = ["infer", str(tmp_path / "rows.csv"), *flags]
    assert "--several-codes" in CliRunner().invoke(main, command).stderr
    shown = json.loads(CliRunner().invoke(main, [*command, "--several-codes"]).stdout)
    assert [one["estimate"] for one in shown] == pytest.approx(SHARES)


def test_a_code_and_its_value_label_both_work(people, tmp_path):
    labels = {"sex": {1: "Man", 2: "Woman"}, "educ": {1: "School", 2: "College", 3: "Degree"}}
    pyreadstat.write_sav(people, str(tmp_path / "people.sav"), variable_value_labels=labels)
    table = dl.read_table(tmp_path / "people.sav")
    for condition in (
        "sex != 2 and educ >= 2",
        "sex == 'Man' and educ > 'School'",
        "sex in [1] & educ.isin([2, 3])",
    ):
        right = people.query("sex == 1 and educ > 1").score.mean()
        assert fit("score ~ 1", table, subset=condition).params.iloc[0] == pytest.approx(right)
    for terms in ("I(sex == 2) + I(educ >= 2)", "C(educ, Treatment(2))", "I(educ * 2)"):
        right = smf.ols(f"score ~ {terms}", people).fit().params.to_numpy()
        assert fit(f"score ~ {terms}", table).params.to_numpy() == pytest.approx(right)
    predicted = fit("score ~ sex", table).predict({"sex": 2}).params.iloc[0]
    assert predicted == pytest.approx(people.score[people.sex == 2].mean())


@pytest.mark.parametrize(
    ("condition", "same"),
    [
        ("sex != 2", "sex == 1"),
        ("not sex == 2", "sex == 1"),
        ("sex not in [2]", "sex == 1"),
        ("sex != 2 | age > 70", "sex == 1 or age > 70"),
        ("~(sex == 2 & age > 70)", "sex == 1 or age <= 70"),
        ("sex.isna()", "sex != sex"),
    ],
)
def test_a_condition_on_a_missing_value_is_not_true(people, condition, same):
    people["sex"] = people.sex.mask(people.index % 3 == 0)
    assert fit("score ~ 1", people, subset=condition).params.iloc[0] == pytest.approx(
        people.query(same).score.mean()
    )


@pytest.mark.parametrize("keyword", ["weights", "strata", "clusters"])
def test_drop_incomplete_covers_the_design(people, keyword):
    people["unit"] = (1.0 + people.index % 40).where(people.index % 30 > 0)
    dropped = fit("score ~ 1", people, drop_incomplete=True, **{keyword: "unit"})
    pd.testing.assert_frame_equal(
        dropped.tidy(), fit("score ~ 1", people.dropna(), **{keyword: "unit"}).tidy()
    )


@pytest.mark.parametrize(
    "term", ["I(age - age.mean())", "I((age - np.mean(age)) / age.std())", "scale(age / age.max())"]
)
def test_predictions_keep_the_formulas_statistics(people, term):
    result, right = fit(f"score ~ {term}", people), smf.ols("score ~ age", people).fit()
    ages = {"age": [30, 60]}
    assert result.predict(ages).params.to_numpy() == pytest.approx(
        right.predict(pd.DataFrame(ages))
    )
    assert result.marginal_effects().params.iloc[0] == pytest.approx(right.params["age"], rel=1e-4)


def test_a_rank_is_the_one_among_the_fitted_rows(people):
    fitted = smf.ols("score ~ I(age.rank())", people).fit().fittedvalues
    predicted = fit("score ~ I(age.rank())", people).predict({"age": people.age[0]})
    assert predicted.params.iloc[0] == pytest.approx(fitted[0])
    with pytest.raises(dl.InputError, match=r"age.cumsum\(\)"):
        fit("score ~ I(age.cumsum())", people).predict({"age": 30})


@pytest.mark.parametrize("term", ["I(kids == 2)", "I(kids > 0)", "np.sqrt(kids)", "I(kids.rank())"])
def test_a_term_with_no_slope_is_named(people, term):
    with pytest.raises(dl.InputError, match=r"kids.*no slope"):
        fit(f"score ~ {term}", people).marginal_effects()


def test_a_mean_of_ratings_stays_on_its_scale():
    stars = pd.Series(np.where(np.arange(ROWS) % 25 == 0, 1, 5)).where(LABELED)
    data = pd.DataFrame(
        {"stars": stars, "group": np.arange(ROWS) % 5 > 1, "age": np.arange(ROWS) % 7}
    )
    q = dl.Distributions.from_probabilities(
        np.random.default_rng(0).dirichlet([1] * 5, ROWS), range(1, 6)
    )
    data["group"] = ~data.group
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert dl.infer("stars ~ 1", data, q, by="group").conf_int()[1].max() == 5
        assert dl.infer("stars ~ group", data, q).conf_int().loc["Intercept", 1] == 5
        predicted = dl.infer("stars ~ group + age", data, q).predict("group")
    # A straight line can itself leave the scale, and its interval then ends at the estimate.
    assert (predicted.conf_int()[1] <= np.maximum(predicted.params, 5)).all()


def test_an_event_study_gets_a_reference_year():
    data = pd.DataFrame({"firm": np.arange(ROWS) // 4, "year": np.arange(ROWS) % 4})
    data["treat"] = data.firm % 2
    data["y"] = data.treat * data.year + np.random.default_rng(0).normal(size=ROWS)
    right = smf.ols("y ~ C(year) * treat + C(firm)", data).fit().params.filter(like=":treat")
    assert fit("y ~ C(year):treat | firm + year", data).params.to_dict() == pytest.approx(
        right.to_dict()
    )


def test_a_column_called_text_that_nobody_named_loses_no_row(people):
    people["text"], people["score"] = "fine", people.score.where(people.index < 100)
    people.loc[300, "text"] = "#NAME?"
    assert not fit("score ~ 1", people).left_out


def test_a_draw_is_refused_for_a_study_that_cannot_be_estimated():
    data, q = topics([1, 2, 3], scale=True)
    with pytest.raises(dl.InputError, match="collinear"):
        dl.select_for_labeling(q, 20, formula="y ~ age + I(2 * age)", data=data)
