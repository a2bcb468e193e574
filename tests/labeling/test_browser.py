"""The labeling page in Chromium, against `dippi label` as users run it."""

import os
import shutil
import sqlite3
import urllib.error
import urllib.request
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import dippi_llm as dl
from dippi_llm.distributions import annotate

STUDY = "reviews.csv --formula 'stars ~ 1' --text review --probabilities p_ --prompt star_rating"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")) and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def visit(browser):
    """Open a link in a new window. An error in a script, or a request elsewhere, fails the test."""
    pages, faults = [], []

    def open_link(link, **window):
        pages.append(page := browser.new_page(**window))
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda sent: sent.url.startswith(link) or faults.append(sent.url))
        page.goto(link)
        return page

    yield open_link
    for page in pages:
        page.close()
    assert faults == []


def shown(page):
    expect(page.locator("#texts")).to_be_visible()
    return int(page.locator("#texts").get_attribute("data-row"))


def press(page, *keys):
    """Press keys, the last of which saves something, and wait for what comes next."""
    row = shown(page)
    for key in keys:
        page.keyboard.press(key)
    expect(page.locator(f"#texts[data-row='{row}']")).to_be_hidden()
    return row


def label_rightly(page, reviews, count=1):
    return [press(page, str(reviews["stars"][shown(page)])) for _ in range(count)]


def entries(tmp_path, name="reviews.csv"):
    with closing(sqlite3.connect(tmp_path / f"{name}.labels.db")) as connection:
        return pd.read_sql("SELECT * FROM entries", connection)


def test_one_coder_by_keyboard_through_a_crash_to_the_report(label, visit, reviews, tmp_path):
    served = label(f"{STUDY} --width 1")
    page = visit(served.links[0])
    row = shown(page)
    assert page.locator("#texts").inner_text() == reviews["review"][row]
    assert page.locator("#texts script, #texts img").count() == 0
    assert page.title() != "ran"
    assert "How many stars" in page.locator("#instructions").inner_text()

    press(page, "1")
    press(page, "u")
    assert shown(page) == row
    press(page, "n", *"sun5", "Enter", str(reviews["stars"][row]))
    skipped = press(page, "s", *"odd", "Enter")
    done = [row, *label_rightly(page, reviews, 4)]
    waiting = shown(page)
    page.reload()
    assert shown(page) == waiting
    expect(page.locator("#count")).to_have_text("5")

    served.kill()
    page.keyboard.press("3")
    expect(page.locator("#error")).to_contain_text("not saved")
    assert shown(page) == waiting
    served = label(f"{STUDY} --width 1")
    page = visit(served.links[0])
    assert shown(page) == waiting
    expect(page.locator("#count")).to_have_text("5")
    assert page.request.get(served.links[0] + "report").status == 403

    done += label_rightly(page, reviews, 15)
    expect(page.locator("#width")).not_to_have_text("–")
    expect(page.locator("#chart circle")).to_have_count(1)
    done += label_rightly(page, reviews, 40)
    expect(page.locator("#ending")).to_contain_text("as short as you asked")
    assert "60 labeled" in page.request.get(served.links[0] + "report").text()
    with page.expect_download() as download:
        page.get_by_text("Download the labeled table").press("Enter")
    table = pd.read_csv(download.value.path())
    assert table["stars"].dropna().to_dict() == reviews["stars"][done].to_dict()
    assert table["dippi_skipped"].dropna().to_dict() == {skipped: "odd"}
    assert table["dippi_note"].dropna().to_dict() == {row: "sun5"}


def test_two_coders_at_once_and_their_disagreements(label, visit, reviews, tmp_path):
    served = label(f"{STUDY} --overlap 0.25 --budget 16", coders=("first", "second"))
    pages = first, second = [visit(link) for link in served.links]
    for _ in range(40):
        for page, key in ((first, "2"), (second, "4")):
            page.reload()
            if page.locator("#texts, #ended").filter(visible=True).get_attribute("id") == "texts":
                press(page, key)
        if len(entries(tmp_path)) == 20:
            break
    coders = entries(tmp_path).groupby("row")["coder"].agg(["size", "nunique"])
    assert coders.value_counts().to_dict() == {(1, 1): 12, (2, 2): 4}
    for page in pages:
        expect(page.locator("#ending")).to_contain_text("budget")
    expect(second.locator("#results")).to_be_hidden()
    assert second.request.get(served.links[1] + "report").status == 403
    assert second.request.post(served.links[1] + "finish", data={"a": 1}).status == 400

    first.get_by_text("Settle disagreements (4)").press("Enter")
    expect(first.locator("#said")).to_contain_text("second: 4")
    settled = [press(first, "3") for _ in range(4)]
    assert entries(tmp_path).query("kind == 'settle'")["row"].tolist() == settled
    assert set(settled) == set(coders.index[coders["size"] == 2])


def status(link, body=None, **headers):
    request = urllib.request.Request(link, body, headers)
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            return response.status
    except urllib.error.HTTPError as error:
        return error.code


def test_many_classes_on_a_narrow_screen_and_only_with_the_link(label, visit, tmp_path):
    topics = [f"topic {n}" for n in range(30)] + ["<b>law</b>", "lawns"]
    texts = ["مرحبا بالعالم " * 400 + "x" * 500] * 100
    table = pd.DataFrame({"text": texts, "guess": np.resize(topics, 100)})
    table.to_csv(tmp_path / "acts.csv", index=False)
    (link,) = label("acts.csv --formula 'topic ~ 1' --family shares --verdict guess").links
    page = visit(link, viewport={"width": 360, "height": 640})
    shown(page)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.locator("#texts p").evaluate("p => getComputedStyle(p).direction") == "rtl"
    page.keyboard.press("Enter")
    press(page, *"law", "ArrowDown", "Enter")
    press(page, *"c 2", "Enter")
    press(page, "Alt+u")
    assert entries(tmp_path, "acts.csv")["label"].tolist() == ['"<b>law</b>"', '"topic 2"', "null"]

    home = link.rsplit("/", 2)[0]
    assert visit(home + "/").locator("body").inner_text().startswith("This link is not valid")
    as_json = {"Content-Type": "application/json"}
    assert status(link + "view") == 200
    assert status(f"{home}/view") == status(f"{home}/wrong/view") == 403
    assert status(link + "view", Host="elsewhere.test") == 403
    assert status(link + "undo", b"{}", Origin="http://elsewhere.test", **as_json) == 403
    assert status(link + "undo", b"{}") == status(link + "label", b"[", **as_json) == 400
    assert status(link + "label", b'{"row": -1, "answer": 0}', **as_json) == 400
    assert len(entries(tmp_path, "acts.csv")) == 3


def test_amounts(label, visit, reviews, tmp_path):
    reviews.assign(guess=np.linspace(0, 9, len(reviews))).to_csv(tmp_path / "sums.csv")
    line = "sums.csv --formula 'sum ~ 1' --text review --verdict guess --prompt amount"
    page = visit(label(line).links[0])
    shown(page)
    for typed, complaint in (("-3", "at least 0"), ("1,200", "Type a number")):
        page.locator("#entry").fill(typed)
        page.keyboard.press("Enter")
        expect(page.locator("#error")).to_contain_text(complaint)
    page.locator("#entry").fill("")
    press(page, *"12.5", "Enter")
    assert entries(tmp_path, "sums.csv")["label"].tolist() == ["12.5"]


def test_several_codes_a_text(label, visit, reviews, tmp_path):
    for code, p in (("price", reviews["p_1"]), ("service", reviews["p_5"])):
        q = dl.Distributions.from_probabilities(np.column_stack([1 - p, p]), [0, 1])
        annotate(q, provenance={"code": code}).save(tmp_path / f"{code}.npz")
    line = "reviews.csv --formula 'codes ~ 1' --family shares --text review"
    page = visit(label(f"{line} --q price.npz --q service.npz").links[0])
    press(page, "2", "1", "Enter")
    press(page, "1", "1", "Enter")
    assert entries(tmp_path)["label"].tolist() == ['"price; service"', '"no code"']
