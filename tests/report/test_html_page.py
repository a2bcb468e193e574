import base64
import os
import re
import shutil
import subprocess
import sys
import threading
from html import unescape
from http.server import BaseHTTPRequestHandler, HTTPServer
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import dippi_llm as dl

pytestmark = pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")

RNG, SIZE = np.random.default_rng(0), 400
TRUTH = RNG.integers(1, 4, SIZE)
GUESS = np.where(RNG.random(SIZE) < 0.7, TRUTH, RNG.integers(1, 4, SIZE))
P = 0.1 + 0.7 * (GUESS[:, None] == [1, 2, 3])
WORDS = ["low", "$1 to $^", "high"]
DATA = pd.DataFrame(
    {
        "y": pd.Series(TRUTH).where(np.arange(SIZE) < 200),
        "x": RNG.normal(0, 1000, SIZE),
        "group": RNG.choice(["$a", "$_$ 群"], SIZE),
        "w": RNG.uniform(1, 2, SIZE),
    }
)
DATA["word"] = DATA.y.map(dict(enumerate(WORDS, start=1)))
Q = dl.Distributions.from_probabilities(P, [1, 2, 3])
Q_WORDS = dl.Distributions.from_probabilities(P, WORDS)
Q_CONTINUOUS = dl.Distributions.from_scipy(stats.norm(GUESS + RNG.normal(0, 0.1, SIZE), 1))
Q_FAILED = dl.Distributions.from_probabilities(np.full((SIZE, 3), np.nan), [1, 2, 3])


def text_of(page):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2] or page)).split())


def figure_texts(page):
    figures = [base64.b64decode(data) for data in re.findall(r"svg\+xml;base64,([^\"]+)", page)]
    return ["|".join(ElementTree.fromstring(svg).itertext()) for svg in figures]


@pytest.mark.parametrize(
    ("formula", "q", "keywords", "said", "figures"),
    [
        ("y ~ x + group", Q, {}, "a linear regression of y on x and group, using a small", 2),
        ("y ~ 1", Q_CONTINUOUS, {"alternative": "smaller"}, "The one-sided 95% intervals", 2),
        ("y ~ 1", Q_WORDS, {"weights": "w"}, "account for sampling weights (w)", 2),
        ("y ~ 1", {"a": Q, "b": Q_CONTINUOUS}, {}, "2 predictive distributions", 3),
        ("y ~ 1", Q, {"family": dl.Quantile(0.5)}, "the 0.5 quantile of y", 2),
        ("y ~ x", Q, {"family": "poisson", "method": "dippi-3fold"}, "their Algorithm 1", 2),
        ("word ~ 1", Q_WORDS, {"family": "shares", "by": "group"}, "Differences between", 2),
        ("word ~ x", Q_CONTINUOUS, {"family": "multinomial"}, "The reference class was", 2),
        ("x ~ word", Q, {}, "a human label for word", 2),
        ("y ~ 1", Q_FAILED, {}, "answers were not used", 1),
        ("y ~ 1", None, {"method": "classical"}, "using the labeled rows alone", 1),
    ],
)
def test_every_kind_of_result_gets_a_true_report(formula, q, keywords, said, figures):
    result = dl.infer(formula, DATA, q, **keywords)
    page = result.to_html()
    assert said in text_of(page)
    assert len(figure_texts(page)) == figures
    names = [name for term in result.term_names.values() for name in term.split(" | ")]
    assert all(name in figure_texts(page)[0] for name in names)
    assert not re.search(r"\bnan\b", text_of(page))


def test_the_page_holds_the_results_numbers(tmp_path):
    result = dl.infer("y ~ 1", DATA, Q)
    page, row = result.to_html(tmp_path / "r.html"), result.tidy().iloc[0]
    assert (tmp_path / "r.html").read_text("utf-8") == page
    for shown in text_of(page), text_of(result._repr_html_()):
        assert f"{row.estimate:.3f} {row.std_error:.3f} [{row.conf_low:.3f}," in shown
    assert f"{row.effective_n:.0f} labels would be as precise alone" in text_of(page)
    assert f"on {np.mean(GUESS[:200] == TRUTH[:200]):.0%} of these rows" in text_of(page)


@pytest.mark.parametrize(
    ("method", "is_cited", "is_student"),
    [
        ("dippi", True, True),
        ("dippi-3fold", True, False),
        ("ppi++", False, False),
        ("classical", False, True),
    ],
)
def test_the_paragraph_follows_the_method(method, is_cited, is_student):
    text = text_of(dl.infer("y ~ 1", DATA, Q, method=method).to_html())
    assert ("Beyond Point Predictions" in text, "Student's t" in text) == (is_cited, is_student)


def test_many_terms_and_contrasts():
    data = DATA.assign(site=np.arange(SIZE) % 65)
    result = dl.infer("y ~ C(site)", data, Q)
    assert "first 60 terms" in text_of(result.to_html())
    assert "C(site)[T.64]" in text_of(result.to_html())
    assert "Intercept = 2" in figure_texts(result.contrast("Intercept = 2").to_html())[0]


def test_the_plot_draws_both_intervals_of_each_term():
    result, ax = dl.infer("y ~ group", DATA, Q), Figure().add_subplot()
    assert result.plot(ax) is ax
    for lines, source in zip(ax.collections, (result, result.classical), strict=True):
        np.testing.assert_allclose(np.array(lines.get_segments())[:, :, 0], source.conf_int())
    assert [label.get_text() for label in ax.get_yticklabels()] == list(result.params.index)


def test_without_the_extra_only_the_notebook_table_works(monkeypatch):
    result = dl.infer("y ~ 1", DATA, Q)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "jinja2", None)
    assert "<td>y</td>" in result._repr_html_()
    for call in (result.plot, result.to_html):
        with pytest.raises(dl.DippiError, match="extra 'report'"):
            call()


def result_full_of(markup):
    """A result with `markup` in a text, a label, a column's name, the prompt and the model."""
    data = pd.DataFrame({"text": markup, markup: DATA.word.replace("low", markup)})
    prompt = dl.Prompt(markup + " {text}", [1, 2, 3], system=markup, examples=[(markup + "!", 1)])
    q = {markup: dl.elicit_distributions(data.assign(text=data.text + "?"), prompt, markup), "b": Q}
    return dl.infer(f"`{markup}` ~ 1", data, q, family="shares")


def test_markup_stays_text(serve):
    serve({"1": 0.5, "2": 0.3, "3": 0.2})
    result = result_full_of("<script>alert(1)</script>")
    for page in (result.to_html(), result._repr_html_()):
        assert "<script" not in page
        assert "<script>alert(1)</script>" in text_of(page)
    assert not re.search(r"https?:|//\w+\.", result.to_html())


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_a_browser_runs_nothing_and_loads_nothing(serve, tmp_path):
    serve({"1": 0.5, "2": 0.3, "3": 0.2})
    markup, asked = "<script>document.title=6*7</script><img src=/seen>", []
    page = result_full_of(markup).to_html().encode()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(page)

    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "dump-dom",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")
    flags += [f"user-data-dir={tmp_path}", "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with HTTPServer(("127.0.0.1", 0), Handler) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        command = [
            "chromium",
            *(f"--{flag}" for flag in flags),
            f"http://127.0.0.1:{site.server_port}/",
        ]
        shown = subprocess.run(command, capture_output=True, timeout=90, check=True).stdout.decode()
        site.shutdown()
    assert asked == ["/"]
    assert "<script" not in shown
    assert markup in text_of(shown)


def test_a_new_plot_gives_a_small_slope_a_scale_of_its_own():
    result = dl.infer("y ~ x", DATA.assign(x=1000 * DATA["x"]), Q)
    figure = result.plot().figure
    pyplot.close(figure)
    low, high = result.conf_int().loc["x"]
    left, right = figure.axes[1].get_xlim()
    assert left < low < high < right < left + 5 * (high - low)


def test_several_codes_get_one_validation_table_and_one_prompt(serve):
    serve({"yes": 0.7, "no": 0.3})
    prompt = dl.Prompt.from_codebook(pd.DataFrame({"code": ["price", "staff"]}), multiple=True)
    codes = DATA.y.map({1: "price", 2: "price; staff", 3: "no code"})
    data = pd.DataFrame({"text": "An answer.", "codes": codes})
    qs = dl.elicit_distributions(data, prompt, "m")
    page = text_of(dl.infer("codes ~ 1", data, qs, family="shares").to_html())
    assert (page.count("Validation table"), page.count("Prompt system")) == (1, 1)
    assert "Prompt multiple yes" in page
    assert "predictive distributions" not in page


def test_a_wide_table_and_a_tall_plot_are_split_to_fit_a_page():
    data = DATA.assign(site=np.arange(SIZE) % 8)
    shares = dl.infer("word ~ 1", data, Q_WORDS, by="site")
    side_by_side = shares.to_html().partition("Term by term")[0]
    assert side_by_side.count("<table") > 1
    assert re.findall(r'"col">site=(\d)<', side_by_side) == list("01234567")
    assert all(f"{share:.1%} [" in side_by_side for share in shares.params)

    means = dl.infer("y ~ 1", DATA.assign(site=np.arange(SIZE) % 30), Q, by="site")
    first, second, _ = (re.findall(r"site=(\d+)", one) for one in figure_texts(means.to_html()))
    assert [*map(int, first + second)] == list(range(30))
