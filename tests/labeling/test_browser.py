"""The labeling page in Chromium. Set DIPPI_SCREENSHOTS to a folder for a picture of each screen."""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

import dippi_llm as dl
from tests.labeling.helpers import ask, fetch, label_by_row, next_view

STUDY = "reviews.csv --formula 'stars ~ 1' --text review --probabilities p_ --prompt star_rating"
LAPTOP, PHONE = {"width": 1280, "height": 720}, {"width": 360, "height": 640}
TEAM = ("ann", "bo")
expect.set_options(timeout=20_000)
# A few labels, given with no regard to the texts, make a poor estimate.
pytestmark = pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")


@pytest.fixture(scope="module")
def window():
    if not (chromium := shutil.which("chromium")) and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium).new_context(viewport=LAPTOP)


@pytest.fixture
def visit(window):
    """Open a link in a new tab. An error in a script, or a request elsewhere, fails the test."""
    pages, faults = [], []

    def open_link(link):
        pages.append(page := window.new_page())
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda sent: sent.url.startswith(link) or faults.append(sent.url))
        page.on("dialog", lambda dialog: dialog.accept())
        page.goto(link)
        return page

    yield open_link
    for page in pages:
        page.close()
    assert faults == []


def shown(page):
    """The row on the screen, once it takes an answer."""
    page.wait_for_function("() => controls.ariaBusy === 'false' && !labeling.hidden")
    return int(page.locator("#texts").get_attribute("data-row"))


def press(page, *keys):
    """Press keys, the last of which saves something, and wait for what comes next."""
    row, task = shown(page), page.locator("#texts").get_attribute("data-task")
    for key in keys:
        page.keyboard.press(key)
    expect(page.locator(f"#texts[data-task='{task}']")).to_be_hidden()
    return row


def check(page, name):
    """axe-core finds nothing, and a phone need not scroll sideways."""
    results = Axe().run(page)
    assert not results.violations_count, results.generate_report()
    for size in (PHONE, LAPTOP):
        page.set_viewport_size(size)
        assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]
        if folder := os.environ.get("DIPPI_SCREENSHOTS"):
            page.screenshot(path=Path(folder) / f"{name}-{size['width']}.png")


def entries(name="reviews.csv"):
    with closing(sqlite3.connect(f"{name}.labels.db")) as connection:
        found = connection.execute("SELECT row, kind, label FROM entries").fetchall()
    return [(row, kind, json.loads(label)) for row, kind, label in found]


def downloaded(page):
    with page.expect_download() as download:
        page.get_by_text("Download the labeled table").press("Enter")
    return pd.read_csv(download.value.path())


def write_codebook(names):
    pd.DataFrame({"code": range(1, len(names) + 1), "name": names}).to_csv("codes.csv", index=False)


def test_a_crash_loses_nothing_and_the_open_tab_goes_on(label, visit, reviews, label_here):
    served = label(STUDY)
    page = visit(served.links[0])
    row = shown(page)
    assert page.locator("#texts").inner_text() == reviews["review"][row]
    assert page.locator("#texts script, #texts img").count() == 0
    assert page.locator("#question").inner_text().startswith("How many stars")
    assert "text" not in page.locator("#instructions").inner_text()
    press(page, "4")
    waiting = shown(page)
    check(page, "stars")

    served.kill()
    page.keyboard.press("3")
    expect(page.locator("#error")).to_contain_text("not saved")
    assert label_here(STUDY).links == served.links
    press(page, "3")
    assert entries() == [(row, "label", 4), (waiting, "label", 3)]


def test_a_second_click_or_key_gives_no_answer(label_here, visit, reviews):
    page = visit(label_here(STUDY).links[0])
    first = shown(page)
    page.get_by_role("button", name="2", exact=True).dblclick(delay=60)
    expect(page.locator("#count")).to_have_text("1")
    second = shown(page)
    # From within the page, so that a busy machine cannot make the second key late.
    page.evaluate("""() => new MutationObserver(() => setTimeout(() =>
        texts.dispatchEvent(new KeyboardEvent("keydown", {key: "5", bubbles: true})), 60)
    ).observe(texts, {childList: true})""")
    page.keyboard.press("5")
    expect(page.locator("#count")).to_have_text("2")
    shown(page)
    expect(page.locator("#last")).to_have_attribute("data-aside", "A second press was ignored. ")
    assert entries() == [(first, "label", 2), (second, "label", 5)]


def test_several_codes_and_a_second_enter(label_here, visit, reviews):
    write_codebook(["price", "staff"])
    study = "reviews.csv --formula 'codes ~ 1' --text review --prompt codes.csv --several-codes"
    page = visit(label_here(f"{study} --probabilities p_1 --probabilities p_2").links[0])
    press(page, "2", "1", "Enter", "Enter")
    assert "every code that applies" in page.locator("#question").inner_text()
    assert "one code" not in page.locator("body").inner_text()
    expect(page.locator("#last")).to_have_text("Saved: price; staff")
    shown(page)
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="No code applies")).to_be_focused()
    assert len(entries()) == 1
    check(page, "ticks")
    press(page, "Enter")
    assert [label for _, _, label in entries()] == ["1; 2", "no code"]


def test_a_stale_tab_is_told(label_here, visit, reviews):
    (link,) = label_here(STUDY).links
    one, other = visit(link), visit(link)
    row = press(one, "1")
    with other.expect_response("**/view"):
        pass
    assert press(other, "5") == row
    expect(other.locator("#error")).to_contain_text("another tab")
    assert shown(other) == shown(one)
    assert entries() == [(row, "label", 1)]


def test_texts_stay_with_their_coder_near_the_budget(label_here, visit, reviews):
    links = label_here(f"{STUDY} --budget 4", TEAM).links
    page = visit(links[0])
    mine = [shown(page)]
    label_by_row(links[1], lambda row: 0, most=1)
    expect(page.locator("#count")).to_have_text("1")
    assert press(page, "2") == mine[0]
    mine.append(shown(page))
    assert len(label_by_row(links[1], lambda row: 0)) == 1
    assert next_view(links[1])["awaitsOthers"]
    press(page, "3")
    expect(page.locator("#ending")).to_contain_text("budget")

    page.keyboard.type("uu")
    expect(page.locator("#count")).to_have_text("2")
    expect(page.locator("#last")).to_have_text("Undone: 2")
    assert next_view(links[1])["row"] is None
    assert [press(page, "4"), press(page, "5")] == mine
    assert downloaded(page)["stars"][mine].tolist() == [4, 5]


def test_notes_outlast_skips_and_undos_and_answers_can_be_changed(label_here, visit, reviews):
    page = visit(label_here(f"{STUDY} --budget 2").links[0])
    skipped = press(page, "n", *"why", "Enter", "s", *"odd", "Enter")
    press(page, "u")
    expect(page.locator("#last")).to_have_text("Undone: skipped")
    expect(page.locator("#note")).to_have_value("why")
    assert press(page, "s", "Enter") == skipped
    noted = press(page, "n", *"sun5", "Escape", "1")
    press(page, "u")
    page.reload()
    expect(page.locator("#note")).to_have_value("sun5")
    expect(page.get_by_role("button", pressed=True)).to_have_text("1")
    press(page, "2")
    last = press(page, "3")

    page.get_by_role("button", name="My answers").press("Enter")
    expect(page.locator("#answer-list b")).to_have_text(["3", "2", "skipped"])
    check(page, "answers")
    page.get_by_role("button", name="Change 2").press("Enter")
    assert press(page, "5") == noted
    table = downloaded(page)
    assert table["stars"].dropna().to_dict() == {noted: 5, last: 3}
    assert table["dippi_note"].dropna().to_dict() == {skipped: "why", noted: "sun5"}
    assert table["dippi_skipped"].dropna().to_dict() == {skipped: "odd"}


def test_settling_while_another_coder_answers(label_here, visit, reviews):
    reviews.drop(columns="stars").rename(columns=lambda n: n.replace("p_", "dippi_p_")).to_csv(
        "reviews.csv", index=False
    )
    study = STUDY.replace("p_", "dippi_p_") + " --overlap 1 --budget 4"
    owner, coder = label_here(study, TEAM).links
    rows = label_by_row(owner, lambda row: 1)
    page = visit(owner)
    expect(page.locator("#outstanding")).to_contain_text("4 second opinions still to come")
    label_by_row(coder, lambda row: 3, most=2)
    page.get_by_text("Settle disagreements (2)").press("Enter")
    disputed = shown(page)
    expect(page.locator("#said li")).to_have_text(["ann: 2", "bo: 4"])
    label_by_row(coder, lambda row: 3)
    with page.expect_response("**/view"):
        pass
    check(page, "dispute")
    assert press(page, "5") == disputed
    expect(page.locator("#last")).to_have_text("Saved: 5")
    press(page, "u")
    assert press(page, "3") == disputed
    page.get_by_text("Stop settling").click()
    expect(page.locator("#agreement")).to_contain_text("On 4 texts with two coders")
    check(page, "ended")

    table = downloaded(page)
    assert table["stars"].dropna().to_dict() == dict.fromkeys(rows, 2) | {disputed: 3}
    assert table.loc[rows, ["dippi_label_ann", "dippi_label_bo"]].values.tolist() == [[2, 4]] * 4
    assert table["dippi_p_3"].tolist() == pytest.approx(reviews["p_3"].tolist())
    other = visit(coder)
    expect(other.locator("#ending")).to_contain_text("budget")
    expect(other.locator("#results")).to_be_hidden()
    expect(other.locator("#to-overview")).to_be_hidden()


def test_a_coder_keeps_their_name_however_it_is_typed(label_here, visit, reviews):
    served = label_here(f"{STUDY} --overlap 1 --budget 3", ["ann"])
    assert "needs a second --coder" in served.said
    label_by_row(served.links[0], lambda row: 0)
    served.stop()
    again = label_here(f"{STUDY} --overlap 1 --budget 3", ["Ann"])
    assert "'Ann' is taken to be 'ann'" in again.said
    page = visit(served.links[0])
    expect(page.locator("#outstanding")).to_contain_text("3 second opinions")
    expect(page.locator("#agreement")).to_be_hidden()


def test_the_owner_reads_the_mistakes_finishes_and_goes_on(label_here, visit, reviews):
    owner, coder = label_here(f"{STUDY} --budget 20 --width 9", TEAM).links
    label_by_row(owner, lambda row: int(5 - reviews["stars"][row]))
    page = visit(owner)
    expect(page.locator("#outlook")).to_contain_text("only from 50 labels")
    page.get_by_text("See the estimate").press("Enter")
    expect(page.locator("#revealed li").first).to_contain_text("LLM:")
    expect(page.locator("#revealed tbody tr")).to_have_count(1)
    expect(page.locator("#coders tr").first).to_contain_text("ann20")
    assert page.locator("#revealed script, #revealed img").count() == 0
    page.locator("#overview-title").scroll_into_view_if_needed()
    check(page, "overview")

    page.get_by_label("Replace the link of bo").click()
    expect(page.locator("#new-link")).to_contain_text("bo now labels at")
    assert ask(coder, "view") == 403
    assert ask(page.locator("#new-link").inner_text().split()[-1], "view")["coder"] == "bo"
    page.get_by_text("Go on labeling").click()
    press(page, "1")
    page.get_by_role("button", name="Study").click()
    page.get_by_text("Finish for all").click()
    expect(page.locator("#ending")).to_contain_text("finished")
    assert b"21 labeled" in fetch(owner + "report")[1]


def test_a_count_is_typed_whatever_values_the_llm_used(label_here, visit, reviews):
    long = reviews.assign(review=reviews["review"] + " and so on" * 600)
    long.assign(count=np.arange(len(reviews)) % 7).to_csv("sums.csv")
    line = "sums.csv --formula 'sum ~ 1' --text review --verdict count --prompt amount"
    page = visit(label_here(line).links[0])
    shown(page)
    box = page.get_by_label("The number")
    for typed, complaint in (("-3", "at least 0"), ("1,200", "Type a number")):
        box.fill(typed)
        page.keyboard.press("Enter")
        expect(page.locator("#error")).to_contain_text(complaint)
    page.keyboard.press("PageDown")
    assert page.locator("#texts").evaluate("texts => texts.scrollTop") > 0
    check(page, "number")
    box.fill("")
    row = press(page, *"12", "Enter")
    press(page, "Alt+u")
    expect(box).to_have_value("12")
    box.fill("١٢,٥")
    press(page, "Enter")
    assert entries("sums.csv")[::2] == [(row, "label", 12), (row, "label", 12.5)]


@pytest.mark.parametrize("count", [21, 200])
def test_many_codes(label_here, visit, count):
    names = [f"Topic {n} of public affairs" for n in range(count - 2)] + ["<b>law</b>", "lawns"]
    write_codebook(names)
    texts = [f"BBC {n} " + "مرحبا بالعالم " * 300 for n in range(400)]
    pd.DataFrame({"text": texts, "guess": np.arange(400) % 9 + 1}).to_csv("acts.csv", index=False)
    line = "acts.csv --formula 'topic ~ 1' --verdict guess --prompt codes.csv"
    page = visit(label_here(line).links[0])
    shown(page)
    assert page.locator("#texts p").evaluate("p => getComputedStyle(p).direction") == "rtl"
    for one in ("#undo", "#skip", f".choices button >> nth={20 if count == 21 else 0}"):
        expect(page.locator(one)).to_be_in_viewport(ratio=1)
    check(page, f"codes-{count}")
    press(page, "Enter", *"law", "ArrowDown", "Enter")
    expect(page.locator("#last")).to_have_text("Saved: <b>law</b>")
    assert [label for _, _, label in entries("acts.csv")] == [count - 1]


@pytest.mark.parametrize("how", ["--prompt pairwise", "--text first --text second"])
def test_two_answers_stand_side_by_side(label_here, visit, how):
    rng, words = np.random.default_rng(0), ["the", "answer", "follows", "from", "these", "steps"]
    table = {
        name: [" ".join(rng.choice(words, 200)) for _ in range(60)] for name in ("first", "second")
    }
    table |= {"question": "Why?", "one": ["x", "y", "z"] * 20, "other": ["y", "z", "x"] * 20}
    pd.DataFrame(table | {"judge": ["first", "second"] * 30}).to_csv("pairs.csv", index=False)
    line = "pairs.csv --formula 'winner ~ one + other' --family bradley-terry --verdict judge"
    page = visit(label_here(f"{line} {how}").links[0])
    shown(page)
    assert [one[-1] for one in page.locator(".pair h3").all_inner_texts()] == ["A", "B"]
    for side in page.locator(".pair > div").all():
        expect(side).to_be_in_viewport(ratio=1)
    check(page, f"pair-{len(how)}")
    row = press(page, "b")
    assert entries("pairs.csv") == [(row, "label", "second")]


def test_several_variables_on_one_screen(label_here, visit, reviews):
    p = reviews.filter(like="p_").to_numpy()
    dl.Distributions.from_probabilities(p, [1, 2, 3, 4, 5]).save("stars.npz")
    dl.Distributions.from_probabilities(np.c_[1 - p[:, 0], p[:, 0]], [0, 1]).save("angry.npz")
    line = "reviews.csv --formula 'stars ~ angry' --text review --q stars.npz --q angry.npz"
    page = visit(label_here(line).links[0])
    row = press(page, "4", "1", "Enter")
    expect(page.locator("#last")).to_have_text("Saved: 4, yes")
    press(page, "u")
    expect(page.get_by_role("button", pressed=True)).to_have_count(2)
    check(page, "variables")
    assert entries()[0] == (row, "label", {"stars": 4, "angry": 1})


def test_a_study_goes_on_at_the_same_link_with_an_edited_prompt(label_here, visit, reviews, server):
    prompt = Path("stars.toml")
    prompt.write_text('template = "How many stars? {text}"\nlabels = [1, 2, 3, 4, 5]\n')
    line = "reviews.csv --formula 'stars ~ 1' --text review --prompt stars.toml --model toy"
    served = label_here(f"{line} --width 2")
    (link,) = served.links
    done = label_by_row(link, lambda row: int(reviews["stars"][row] - 1), most=25)
    page = visit(link)
    page.get_by_role("button", name="Study").press("Enter")
    page.get_by_text("Show them").press("Enter")
    expect(page.locator("#revealed li").first).to_contain_text("LLM:")
    check(page, "mistakes")
    page.get_by_role("button", name="Label", exact=True).press("Enter")
    waiting = shown(page)

    served.stop()
    expect(page.locator("#error")).to_contain_text("not answering")
    prompt.write_text(prompt.read_text().replace("stars?", "stars, of five?"))
    label_here(f"{line} --width 2 --revise")
    expect(page.locator("#question")).to_have_text("How many stars, of five?")
    done.append(press(page, str(reviews["stars"][waiting])))
    assert done[-1] == waiting
    done += label_by_row(link, lambda row: int(reviews["stars"][row] - 1))
    page.reload()
    expect(page.locator("#ending")).to_contain_text("as short as you asked")
    expect(page.locator("#chart circle").first).to_be_visible()
    assert downloaded(page)["stars"].dropna().to_dict() == reviews["stars"][done].to_dict()
    assert f"{len(done)} labeled".encode() in fetch(link + "report")[1]
