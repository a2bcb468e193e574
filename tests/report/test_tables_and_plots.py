import io
import re
import shutil
import subprocess

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import dippi_llm as dl
from tests.report.test_html_page import text_of
from tests.support.worlds import hide, world

DATA, Q = world()
ODD = "=50% a_b | $x$ & <b>\x1b"
DATA["group"] = DATA["group"].replace("c", ODD)
SHORT, LONG = (dl.infer(formula, hide(DATA), Q) for formula in ("y ~ x", "y ~ x + group"))
SHARES = dl.infer("stars ~ 1", hide(DATA, "stars"), Q, family="shares", by="group")


def markdown_rows(text):
    lines = [line for line in text.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def test_results_stand_side_by_side():
    text = dl.results_table({"short": SHORT, "long": LONG.adjust()}, digits=3, stars=True)
    rows = {name: cells for name, *cells in markdown_rows(text)}
    low, high = SHORT.conf_int().loc["x"]
    assert rows[""] == ["short", "long"]
    assert rows["x"][0] == f"{SHORT.params['x']:.3f}*** [{low:.3f}, {high:.3f}]"
    assert rows["group[T.a]"][0] == ""
    assert (rows["Human labels"], rows["Rows"]) == (["200"] * 2, ["1,500"] * 2)
    assert "short: 95% intervals.\nlong: Simultaneous 95% intervals." in text


def test_a_leaderboard_has_a_row_for_each_system(tmp_path):
    data = hide(DATA.assign(system=np.digitize(DATA.x, [-1, 0, 0.1])))
    means = dl.infer("y ~ 1", data, Q, by="system")
    rows = markdown_rows(dl.results_table(means, tmp_path / "t.xlsx", ranks=True))
    for (name, _, shown), rank in zip(rows[2:], means.ranks().itertuples(), strict=False):
        assert rank.Index.endswith(name)
        assert shown == f"{rank.rank} [{rank.best_rank}, {rank.worst_rank}]"
    assert rows[-2] == ["Human labels", "200", ""]
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert [cell.value for cell in sheet["E3:G3"][0]] == means.ranks().iloc[0, 1:].tolist()


def test_names_stay_text_in_markdown_and_latex(tmp_path):
    rows = markdown_rows(dl.results_table(SHARES))
    assert {len(row) for row in rows} == {4}
    assert rows[0][1] == r"group==50% a_b \| \$x\$ \& \<b>\\x1b"
    latex = dl.results_table([SHARES, LONG], tmp_path / "t.tex", show="std_error")
    assert (tmp_path / "t.tex").read_text("utf-8") == latex
    assert latex.isascii()
    assert r"=50\% a\_b \textbar{} \$x\$ \& \textless{}b\textgreater{}\textbackslash{}x1b" in latex
    assert {line.count(" & ") for line in latex.splitlines() if line.endswith("\\\\")} == {4}
    assert f"({LONG.bse['x']:.3f})" in latex


def test_excel_holds_unrounded_numbers_and_no_formula(tmp_path):
    dl.results_table({"=1+1": SHARES}, tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert all(cell.data_type != "f" for row in sheet.iter_rows() for cell in row)
    assert (sheet["E1"].value, sheet["A4"].value) == ("=1+1, group=a", "2")
    expected = [SHARES.params["2 | group=a"], *SHARES.conf_int().loc["2 | group=a"]]
    assert [cell.value for cell in sheet["E4:G4"][0]] == pytest.approx(expected, rel=1e-12)
    assert sheet["E4"].number_format == "0.0%"
    assert [sheet["E8"].value, sheet["E9"].value] == ["shares", sum(DATA.group[:200] == "a")]


def test_bars_show_each_subgroups_shares_and_intervals():
    ax = SHARES.plot(Figure().add_subplot(), kind="bar")
    in_a = SHARES.tidy().query("term.str.endswith('group=a')")
    np.testing.assert_allclose([bar.get_width() for bar in ax.containers[1]], in_a.estimate)
    segments = np.array(ax.collections[1].get_segments())[:, :, 0]
    np.testing.assert_allclose(segments, in_a[["conf_low", "conf_high"]])
    assert ax.get_legend().get_texts()[1].get_text() == "group=a"


def test_many_subgroups_get_panels():
    data = hide(DATA.assign(wave=DATA.index % 5), "stars")
    figure = dl.infer("stars ~ 1", data, Q, family="shares", by="wave").plot(kind="bar").figure
    pyplot.close(figure)
    assert [ax.get_title() for ax in figure.axes] == [f"wave={wave}" for wave in range(5)]


def test_the_report_weights_by_the_design_and_shows_the_llms_own_estimate():
    chance = np.where(Q.mode() == 5, 0.6, 0.1)
    chosen = np.random.default_rng(0).random(len(DATA)) < chance
    data = hide(DATA.assign(chance=chance), "stars", chosen)
    page = text_of(dl.infer("stars ~ 1", data, Q, label_probability="chance").to_html())
    is_right = (DATA.stars == Q.mode())[chosen]
    accuracy = np.average(is_right, weights=1 / chance[chosen])
    assert abs(accuracy - is_right.mean()) > 0.02
    assert f"on {accuracy:.0%} of these rows" in page
    assert f"overall {accuracy:.2f} [" in page
    assert re.search(rf"LLM only stars .* {Q.mode().mean():.3f} Labeled only", page)


@pytest.mark.parametrize(
    "derive",
    [
        lambda: LONG.transform("x / group[T.a]"),
        lambda: LONG.marginal_effects().adjust("fdr"),
        lambda: SHARES.validation(),
    ],
)
def test_derived_results_say_what_they_are(derive):
    result = derive()
    for shown in (text_of(result.to_html()), text_of(result._repr_html_()), result.summary()):
        assert result.notes[0][:40] in shown
        assert not re.search(r"\bnan\b", shown)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"results": [SHORT, 3]}, "Pass a Result"),
        ({"path": "t.doc"}, ".md, .tex, .xlsx, .docx"),
        ({"format": "excel"}, "give a path"),
        ({"show": "se"}, "'std_error'"),
        ({"digits": -1}, "whole number"),
    ],
)
def test_bad_tables(arguments, cause):
    with pytest.raises(dl.InputError, match=cause):
        dl.results_table(**{"results": SHORT} | arguments)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::dippi_llm.DippiWarning")
def test_a_thin_subgroup_is_marked_everywhere_and_stops_nothing(tmp_path):
    data = hide(DATA.assign(wave=np.where(DATA.index < 1400, DATA.index % 3, 3)), "yes")
    means = dl.infer("yes ~ 1", data, Q, by="wave")
    rest = dl.infer("yes ~ 1", data, Q, by="wave", subset="wave < 3", method="classical")
    pairs = means.classical.differences().adjust("holm").pvalues
    np.testing.assert_allclose(pairs.dropna(), rest.differences().adjust("holm").pvalues, rtol=0.01)
    assert means.ranks().iloc[-1, 1:].tolist() == [pd.NA, 1, 4]
    slopes = dl.infer("yes ~ x", data, Q, by="wave", family="logistic")
    squares = slopes.transform(lambda b: b**2)
    for result in (means, squares, slopes.marginal_effects(ratio=True), slopes.predict().adjust()):
        is_thin = result.params.index.str.endswith("wave=3")
        assert (result.tidy().iloc[:, 1:5].isna().to_numpy() == is_thin[:, None]).all()
        assert dl.results_table(result, tmp_path / "t.xlsx").count("–†") == is_thin.sum()
        result.plot(Figure().add_subplot(), kind="bar")
    assert not re.search(r"\bnan\b", text_of(means.to_html()) + squares.summary())


@pytest.mark.parametrize("family", ["linear", dl.Quantile(0.5)])
def test_a_mean_is_shown_by_its_variable_and_not_tested_against_zero(family):
    result = dl.infer("y ~ 1", hide(DATA.assign(wave=DATA.index % 2)), Q, by="wave", family=family)
    assert result.tidy().term.tolist() == ["Intercept | wave=0", "Intercept | wave=1"]
    assert result.pvalues.notna().all()
    for shown in (result.summary(), result._repr_html_(), dl.results_table(result, stars=True)):
        assert "Intercept" not in shown
        assert not re.search(r"0\.001 +\[|0\.001</td>|\d\*", shown)
    assert markdown_rows(dl.results_table(result))[0] == ["", "y"]
    gap = result.differences().tidy(for_display=True).iloc[0]
    assert (gap.term, gap.null) == ("y | wave=1 - wave=0", 0)


def test_tests_that_were_asked_for_stay():
    mean = dl.infer("y ~ 1", hide(DATA), Q)
    assert mean.contrast("y = 3").tidy(for_display=True).p_value.notna().all()
    assert dl.infer("y - x ~ 1", hide(DATA), Q).tidy(for_display=True).p_value.notna().all()
    log_odds = dl.infer("yes ~ 1", hide(DATA, "yes"), Q, family="logistic")
    assert log_odds.term_names == {"Intercept": "Intercept"}


def test_the_foot_says_how_the_models_differ():
    data = hide(DATA.assign(school=DATA.index % 50, w=1 + DATA.index % 2))
    data["yes"] = hide(DATA, "yes")["yes"]
    models = [
        SHORT,
        dl.infer("y ~ x | group", data, Q, clusters="school", weights="w"),
        dl.infer("yes ~ x", data, Q, family="logistic", method="classical"),
    ]
    rows = {name: cells for name, *cells in markdown_rows(dl.results_table(models))}
    assert rows["Outcome"] == ["y", "y", "yes"]
    assert rows["Method"] == ["DiPPI", "DiPPI", "labeled only"]
    assert rows["Family"] == ["linear", "linear", "logistic"]
    assert [rows[name] for name in ("Fixed effects", "Clusters", "Weights")] == [
        ["", name, ""] for name in ("group", "school", "w")
    ]
    assert [row[0] for row in markdown_rows(dl.results_table(SHORT))[4:]] == [
        "Family",
        "Human labels",
        "Rows",
    ]


def test_a_table_has_one_number_of_decimals():
    fine = dl.infer("y ~ x", hide(DATA.assign(x=100 * DATA.x)), Q)
    cells = [cell for row in markdown_rows(dl.results_table([LONG, fine]))[2:] for cell in row[1:]]
    assert {len(decimals) for decimals in re.findall(r"\.(\d+)", " ".join(cells))} == {5}
    assert 1e-4 < fine.bse["x"] < 1e-3


def test_word_holds_the_same_table(tmp_path):
    text = dl.results_table({ODD: LONG, "shares": SHARES}, tmp_path / "t.docx", stars=True)
    document = docx.Document(tmp_path / "t.docx")
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    header, _, *body = markdown_rows(text)
    assert rows[0][1] == ODD.replace("\x1b", r"\x1b") and len(rows[0]) == len(header)
    plain = [[cell.replace("−", "-").replace("\n", " ") for cell in row] for row in rows[1:]]
    assert plain == body
    assert document.paragraphs[-1].text.startswith("95% intervals. Stars:")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex on PATH")
def test_latex_compiles(tmp_path):
    names = {"a": "[age ≥ 65] ≤ κ λ Δ ≠ é ü ß – “so” € × ± ° … #1 {~^\\}", "b": "*b"}
    data = hide(DATA.assign(group=DATA.group.replace(names)))
    means = dl.infer("y ~ 1", data, Q, by="group", alternative="larger")
    slopes = dl.infer("y ~ x + group", data, Q)
    table = dl.results_table([means, slopes, SHARES], format="latex", stars=True)
    assert "XeLaTeX" not in table
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{start}\n{table}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60)
    assert done.returncode == 0, done.stdout


def test_latex_keeps_other_scripts_and_says_what_they_need():
    table = dl.results_table({"καλή 群": SHORT}, format="latex")
    assert table.startswith("% Needs XeLaTeX") and "καλή 群" in table


def test_tables_and_summaries_go_through_a_windows_pipe(monkeypatch):
    data = hide(DATA.assign(x=-DATA.x, group=DATA.group.replace("b", "≥ 群")))
    result = dl.infer("y ~ x + group", data, Q, alternative="smaller")
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr("sys.stdout", pipe)
    print(result, result.summary(), result.validation(), table := dl.results_table(result))
    assert "≥ 群" in table and "[-inf, -0." in table
    assert pipe.buffer.getvalue().count(rb"\u2265 \u7fa4") == 3
