import openpyxl
import pandas as pd
import pytest

import dippi_llm as dl

INFER = "infer reviews.csv --probabilities p_ --formula"


def fit(reviews, formula, **keywords):
    q = dl.Distributions.from_probabilities(reviews.filter(like="p_"), range(1, 6))
    return dl.infer(formula, reviews, q, **keywords)


@pytest.mark.parametrize(
    ("flags", "derive"),
    [
        ("--transform exp --adjust holm", lambda r: r.transform("exp").adjust("holm")),
        (
            "--contrast '10 * age' --transform exp",
            lambda r: r.contrast("10 * age").transform("exp"),
        ),
        ("--marginal-effects", lambda r: r.marginal_effects()),
        ("--risk-ratios", lambda r: r.marginal_effects(ratio=True)),
        (
            "--predict shop --predict age=30,60 --differences",
            lambda r: r.predict({"shop": None, "age": [30, 60]}).differences(),
        ),
        ("--validation", lambda r: r.validation()),
    ],
)
def test_flags_give_what_python_gives(dippi, reviews, flags, derive):
    formula = "I(stars > 3) ~ age + shop"
    expected = derive(fit(reviews, formula, family="logistic")).tidy()
    shown = pd.DataFrame(dippi(f"{INFER} '{formula}' --family logistic --json {flags}").json)
    pd.testing.assert_frame_equal(shown.astype(expected.dtypes), expected, rtol=1e-5)


def test_crossed_shares_as_a_table_and_a_chart(dippi, reviews, tmp_path):
    reviews.assign(old=reviews.age > 50).to_csv("reviews.csv", index=False)
    run = dippi(
        f"{INFER} 'stars ~ 1' --family shares --by shop --by old --table t.xlsx --plot p.svg"
    )
    assert run.status == 0, run.err
    assert openpyxl.load_workbook("t.xlsx").active["B1"].value == "shop=north, old=False"
    assert "Share and 95% interval" in (tmp_path / "p.svg").read_text("utf-8")


def test_ranks_and_models_side_by_side(dippi, reviews, tmp_path):
    records = dippi(f"{INFER} 'stars ~ 1' --by shop --ranks --json -o ranks.csv").json
    ranks = fit(reviews, "stars ~ 1", by="shop").ranks()
    assert {one["term"]: one["rank"] for one in records} == ranks["rank"].to_dict()
    assert "worst_rank" in pd.read_csv("ranks.csv")
    dippi(f"{INFER} 'stars ~ age' --beside 'stars ~ age | shop' --table t.tex")
    both = [fit(reviews, formula) for formula in ("stars ~ age", "stars ~ age | shop")]
    assert (tmp_path / "t.tex").read_text("utf-8") == dl.results_table(both, format="latex")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--table t.doc", ".md, .tex, .xlsx"),
        ("--plot p.bmp", ".png"),
        ("--table t.xlsx -o t.xlsx", "also reads or writes"),
        ("--validation --risk-ratios", "one of them"),
        ("--beside 'stars ~ agee'", "Did you mean 'age'"),
    ],
)
def test_mistakes_cost_no_request(dippi, reviews, server, flags, cause):
    asking = "--text review --prompt star_rating --model m"
    assert dippi(f"analyze reviews.csv --formula 'stars ~ age' {asking} {flags}").refused(cause)
    assert not server.requests
