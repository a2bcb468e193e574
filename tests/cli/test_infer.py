import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import dippi_llm as dl
from dippi_llm.cli import main

INFER = "infer reviews.csv --probabilities p_"


def q_of(table):
    return dl.Distributions.from_probabilities(table.filter(like="p_"), range(1, 6))


@pytest.mark.parametrize(
    ("formula", "flags", "keywords"),
    [
        ("stars ~ age + shop", "", {}),
        ("stars ~ np.log(age) + C(shop, Sum)", "--alpha 0.1", {"alpha": 0.1}),
        ("stars ~ 1", "--method ppi++", {"method": "ppi++"}),
        ("stars ~ 1", "--family shares", {"family": "shares"}),
        ("stars ~ 1", "--family quantile:0.5", {"family": dl.Quantile(0.5)}),
        (
            "stars ~ 1",
            "--family multinomial --reference 3",
            {"family": "multinomial", "reference": 3},
        ),
        ("I(stars > 3) ~ age", "--family logistic", {"family": "logistic"}),
        ("stars ~ 1", "--weights weight --strata shop", {"weights": "weight", "strata": "shop"}),
        ("stars ~ 1", "--clusters age --target corpus", {"clusters": "age", "target": "corpus"}),
        ("age ~ stars", "--annotated STARS --folds 4 --seed 2", {"folds": 4, "seed": 2}),
    ],
)
def test_the_numbers_are_the_librarys(dippi, reviews, formula, flags, keywords):
    run = dippi(f"{INFER} --formula '{formula}' {flags} --json")
    assert run.matches(dl.infer(formula, reviews, q_of(reviews), **keywords))


@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("a.tsv", "to_csv", {"sep": "\t", "encoding": "utf-16", "na_rep": "NA"}),
        ("a.csv", "to_csv", {"sep": ";", "decimal": ",", "na_rep": "n/a"}),
        ("a.XLSX", "to_excel", {"engine": "openpyxl", "startrow": 2, "startcol": 1}),
        ("a.parquet", "to_parquet", {}),
        ("a.jsonl", "to_json", {"orient": "records", "lines": True}),
        ("a.dta", "to_stata", {}),
    ],
)
def test_every_format_gives_the_same_result(dippi, reviews, name, method, options):
    with Path(name).open("wb") as file:
        getattr(reviews.rename(columns=str.upper).iloc[:, ::-1], method)(file, **options)
    run = dippi(f"infer {name} --probabilities p_ --formula 'stars ~ weight + shop' --json")
    assert run.matches(dl.infer("stars ~ weight + shop", reviews, q_of(reviews)))


@pytest.mark.parametrize("typed", ["star rating", "`Star Rating`", "star_rating"])
def test_names_with_spaces_or_python_keywords(dippi, reviews, typed):
    renamed = reviews.rename(columns={"stars": "Star Rating", "shop": "class"})
    renamed.rename(columns=lambda name: name.replace("p_", "P ")).to_csv("reviews.csv")
    estimates = [
        row["estimate"] for row in dippi(f"{INFER} --formula '{typed} ~ class' --json").json
    ]
    assert estimates == pytest.approx(
        dl.infer("stars ~ shop", reviews, q_of(reviews)).params.tolist()
    )


def test_a_name_in_a_script_with_combining_marks(dippi, reviews):
    reviews.rename(columns={"age": "उम्र"}).to_csv("reviews.csv")
    slope = dippi(f"{INFER} --formula 'stars ~ उम्र' --json").json[1]
    expected = dl.infer("stars ~ age", reviews, q_of(reviews)).params["age"]
    assert (slope["term"], slope["estimate"]) == ("उम्र", pytest.approx(expected))


def test_another_column_with_the_prefix_is_not_a_probability(dippi, reviews):
    reviews.assign(p_value=0.01).to_csv("reviews.csv")
    run = dippi(f"{INFER} --formula 'stars ~ 1' --json")
    assert run.matches(dl.infer("stars ~ 1", reviews, q_of(reviews)))
    assert "'p_value'" in run.err


def test_by_adds_the_differences(dippi, reviews):
    result = dl.infer("stars ~ 1", reviews, q_of(reviews), by="shop")
    assert dippi(f"{INFER} --formula 'stars ~ 1' --by shop --json").matches(
        result, result.differences()
    )
    assert "shop=south - shop=north" in dippi(f"{INFER} --formula 'stars ~ 1' --by shop").out


def test_an_open_end_is_null_in_json(dippi, reviews):
    (row,) = dippi(f"{INFER} --formula 'I(2 * stars) ~ 1' --alternative larger --json").json
    assert row["conf_high"] is None
    assert row["conf_low"] < row["estimate"]


def test_a_stray_label_is_pointed_out_once_by_its_row(dippi, reviews):
    reviews.assign(stars=reviews.stars.mask(reviews.index == 3, -99)).to_csv("reviews.csv")
    run = dippi(f"{INFER} --formula 'stars ~ 1'")
    assert run.err.startswith("Warning: 'stars' is '-99' in row 5,")
    assert (run.err + run.out).count("-99") == 1
    blanked = dippi(f"{INFER} --formula 'stars ~ 1' --missing -99 --json")
    assert blanked.matches(dl.infer("stars ~ 1", reviews, q_of(reviews)))


def test_the_report_and_table_are_written_with_the_files_warnings(dippi, reviews):
    Path("reviews.csv").write_text("My title\n" + reviews.to_csv(index=False))
    run = dippi(f"{INFER} --formula 'stars ~ age' --json --report r.html -o out.xlsx")
    assert pd.read_excel("out.xlsx").estimate.tolist() == pytest.approx(
        [r["estimate"] for r in run.json]
    )
    assert "Skipped row 1" in Path("r.html").read_text("utf-8")


def test_control_characters_do_not_reach_the_terminal(dippi, reviews):
    reviews.replace("south", "so\x07uth").to_csv("reviews.csv")
    assert "shop[T.so\\x07uth]" in dippi(f"{INFER} --formula 'stars ~ shop'").out


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--formula 'strs ~ 1'", "Did you mean 'stars'?"),
        ("--formula 'stars ~ np.log(agee)'", "Did you mean 'age'?"),
        ("--formula 'stars ~ 1' --weights wieght", "Did you mean 'weight'?"),
        ("--formula stars", "'~'"),
        ("--formula 'stars ~ (age'", "Cannot read the formula"),
        ("--formula '~ age'", "left side"),
        ("--formula 'stars ~ 1' --family quantile", "quantile:0.9"),
        ("--formula 'stars ~ 1' --family logstic", "Did you mean 'logistic'?"),
        (
            "--formula 'stars ~ 1' --family logistic",
            "with --reference; with more, use --family multinomial.",
        ),
        ("--formula 'stars ~ 1' --method ppi --weights weight", "cannot honour --weights."),
        ("--formula 'stars ~ 1' --probabilities x_", "start with 'x_'"),
        ("--formula 'stars ~ 1' --q reviews.csv", "is not from q.export"),
        ("--formula 'stars ~ 1' --encoding nope", "no encoding 'nope'"),
        ("--formula 'stars ~ 1' -o reviews.csv", "also reads or writes"),
        ("--formula 'stars ~ 1' -o out.doc", ".xlsx"),
        ("--formula 'stars ~ 1' --report nowhere/r.html", "folder does not exist"),
    ],
)
def test_a_mistake_gets_one_message(dippi, reviews, flags, said):
    assert dippi(f"{INFER} {flags}").refused(said)


def test_bad_probabilities_are_named_by_their_row(dippi, reviews):
    reviews.assign(p_1=reviews.p_1.mask(reviews.index == 3, 7)).to_csv("reviews.csv")
    assert dippi(f"{INFER} --formula 'stars ~ 1'").refused("Row 5 sums to")


def test_a_mistyped_file_gets_a_suggestion(dippi, reviews):
    assert dippi("infer review.csv --formula y~1 --verdict v").refused(
        "Did you mean 'reviews.csv'?"
    )


def test_every_flag_has_help_for_the_reference():
    commands = [*main.commands.values(), *main.commands["cache"].commands.values()]
    flags = [flag for one in commands for flag in one.params if flag.param_type_name == "option"]
    assert [flag.name for flag in flags if not flag.help] == []


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "dippi_llm", "analyze", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--formula" in run.stdout
    assert "click" in run.stderr
    assert [name for name in ("numpy", "pandas", "openai") if name in run.stderr] == []


def test_a_closed_pipe_ends_quietly():
    command = [sys.executable, "-m", "dippi_llm", "prompts"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
