"""The page's server, with no browser: who holds what, links, and what coders are asked."""

import io
import random
import socket
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import dippi_llm as dl
from dippi_llm.elicit import description_of
from dippi_llm.labeling.page import tasks
from dippi_llm.labeling.page.instructions import instructions_in
from dippi_llm.labeling.record import LabelRecord
from tests.labeling.helpers import ask, fetch, label_by_row, next_view

STUDY = "reviews.csv --formula 'stars ~ 1' --text review --probabilities p_"
TEAM = ("owner", "ann", "bo", "cy")
pytestmark = pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")


class Act(NamedTuple):
    """What a coder was told was saved, for the text that they were shown."""

    coder: str
    kind: str
    text: str
    value: object
    note: str = ""


def outcome_of(acts):
    """By text, the cells that the labeled table should have."""
    answers, settled, notes = {}, {}, {}
    for act in acts:
        if act.kind == "settle":
            settled[act.text] = act
        if act.kind in ("label", "skip"):
            answers.setdefault(act.text, {})[act.coder] = act
        if act.kind in ("label", "note"):
            notes[act.text, act.coder] = act.note
    cells = {(text, f"dippi_note_{coder}"): note for (text, coder), note in notes.items() if note}
    for text, by_coder in answers.items():
        for coder, act in by_coder.items():
            column = "label" if act.kind == "label" else "skipped"
            cells[text, f"dippi_{column}_{coder}"] = act.value
            if act.kind == "label":
                cells.setdefault((text, "stars"), act.value)
    return cells | {(text, "stars"): act.value for text, act in settled.items()}


class Team:
    """Coders with two tabs each, and all that they were told was saved."""

    def __init__(self, links, rng):
        self.links, self.rng = dict(zip(TEAM, links, strict=True)), rng
        self.tabs = {(coder, tab): next_view(self.links[coder]) for coder in TEAM for tab in (0, 1)}
        self.current = {coder: self.tabs[coder, 1] for coder in TEAM}
        self.acts, self.closed, self.sent, self.done = [], set(), [], Counter()

    def step(self):
        coder, tab = self.rng.choice(TEAM), int(self.rng.random() < 0.2)
        view, link = self.tabs[coder, tab], self.links[coder]
        actions = ["answer"] * 5 + ["repeat", "undo", "skip", "note", "reload", "revisit"]
        action = self.rng.choice(actions + ["dispute"] * 3 * (coder == "owner"))
        if action == "repeat" and self.sent:
            assert ask(*self.rng.choice(self.sent)) == 409
            self.done["repeat"] += 1
        elif action == "undo" and view["lastEntry"]:
            self.undo(coder, view)
        elif action == "revisit" and (listed := ask(link, "answers")):
            self.current[coder] = ask(link, "revisit", {"entry": self.rng.choice(listed)["entry"]})
        elif action == "dispute":
            self.current[coder] = ask(link, "dispute", {})
        elif action in ("answer", "skip", "note") and view["task"]:
            self.answer(coder, view, action)
        seen, held = next_view(link), self.current[coder]["task"]
        assert not held or seen["task"]["id"] == held["id"], "a text was swapped"
        self.tabs[coder, tab] = self.current[coder] = seen
        working = [one for one in self.current.values() if one["task"]]
        fresh = [v["row"]["texts"][0]["text"] for v in working if set(v["task"]) <= FRESH]
        assert len(fresh) == len(set(fresh)), "two coders were given one text at once"

    def answer(self, coder, view, action):
        task, text = view["task"], view["row"]["texts"][0]["text"]
        stars, note = self.rng.randint(1, 5), self.rng.choice(["", "", f"note {len(self.acts)}"])
        if task["kind"] == "dispute" or action == "answer":
            action = "settle" if task["kind"] == "dispute" else "label"
            body, acts = (
                {"answer": stars - 1, "note": note},
                [Act(coder, action, text, stars, note)],
            )
        else:
            earlier = outcome_of(self.acts).get((text, f"dippi_note_{coder}"), "")
            body, acts = {"note": note}, [Act(coder, "note", text, None, note)] * (note != earlier)
            if action == "skip":
                body, acts = (
                    {"note": "odd", "remark": note},
                    [*acts, Act(coder, "skip", text, "odd")],
                )
        request = self.links[coder], action, body | {"task": task["id"]}
        if (reply := ask(*request)) == 409:
            assert task["id"] != (self.current[coder]["task"] or {}).get("id")
            self.done["stale"] += 1
            return
        assert task["id"] not in self.closed, "a task counted twice"
        if action != "note":
            assert reply["stored"] == f"Saved: {'skipped' if action == 'skip' else stars}"
            self.closed.add(task["id"])
            self.sent.append(request)
        self.acts += acts
        self.current[coder] = reply
        self.done[action] += 1

    def undo(self, coder, view):
        reply = ask(self.links[coder], "undo", {"entry": view["lastEntry"]})
        assert (reply == 409) == (view["lastEntry"] != self.current[coder]["lastEntry"])
        if reply != 409:
            act = self.acts.pop(max(n for n, one in enumerate(self.acts) if one.coder == coder))
            assert reply["row"]["texts"][0]["text"] == act.text
            if act.kind in ("label", "settle"):
                assert (reply["task"]["answers"], reply["task"]["note"]) == (
                    [act.value - 1],
                    act.note,
                )
            self.current[coder] = reply
            self.done["undo"] += 1


# The keys of a task that is neither a dispute nor brought back by its coder.
FRESH = {"id", "kind", "mayPass", "note"}


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "host"), [(0, ""), (1, "--host 127.0.0.1")])
def test_a_team_that_acts_at_random(label_here, reviews, seed, host):
    table = reviews.drop(columns="stars").assign(review=[f"text {n % 150}" for n in range(300)])
    table.to_csv("reviews.csv", index=False)
    line = f"{STUDY} --overlap 0.5 --budget 70 {host}"
    served = label_here(line, TEAM)
    team = Team(served.links, random.Random(seed))
    for _ in range(3):
        for _ in range(120):
            team.step()
        served.stop()
        served = label_here(line, TEAM)
    assert set(team.done) == {"label", "skip", "note", "settle", "undo", "repeat", "stale"}

    standing = LabelRecord("reviews.csv.labels.db", len(table)).history().standing.values()
    assert team.acts == [
        Act(one.coder, one.kind, table["review"][one.row], *values)
        for one in standing
        for values in [[one.note] if one.kind == "skip" else [one.label, one.note]]
        if one.kind != "copy"
    ]
    ask(served.links[0], "finish", {})
    export = pd.read_csv(io.BytesIO(fetch(served.links[0] + "labeled.csv")[1]))
    pd.testing.assert_frame_equal(export[table.columns], table)
    asked, copies = (export[export["dippi_copy"].isna() == own] for own in (True, False))
    cells = asked.set_index("review").filter(regex="^stars|^dippi_(label|note|skipped)_").stack()
    expected = outcome_of(team.acts)
    assert cells.dropna().index.is_unique and cells.dropna().to_dict() == expected
    assert len(copies) and copies["stars"].fillna(0).tolist() == [
        expected.get((text, "stars"), 0) for text in copies["review"]
    ]


def test_an_export_with_copies_and_second_opinions_gives_the_same_estimate(label_here, reviews):
    table = pd.concat([reviews[:100]] * 3, ignore_index=True)
    table.drop(columns="stars").to_csv("reviews.csv", index=False)
    links = label_here(f"{STUDY} --overlap 0.3 --budget 60", TEAM[:2]).links
    rows = [label_by_row(link, lambda row: int(table["stars"][row] - 1)) for link in links]
    assert table["review"][rows[0]].is_unique and len(rows[0]) < 60
    assert ask(links[0], "overview")["agreements"][0]["rows"] == len(rows[1])
    Path("labeled.csv").write_bytes(fetch(links[0] + "labeled.csv")[1])
    data = dl.read_table("labeled.csv")
    q = dl.Distributions.from_columns(data, probabilities="p_")
    result = dl.infer("stars ~ 1", data, q, text="review")
    assert ask(links[0], "results")["estimates"][0][1] == f"{result.params.iloc[0]:.4g}"


def test_a_text_that_was_left_goes_to_another_coder_as_well(label_here, reviews, monkeypatch):
    one, other = label_here(f"{STUDY} --budget 1", TEAM[:2]).links
    held = next_view(one)
    assert ask(one, "pass", {"task": held["task"]["id"]}) == 400
    assert next_view(other)["row"] is None
    monkeypatch.setattr(tasks, "_ALONE_AT_THE_END_SECONDS", 0)
    assert label_by_row(other, lambda row: 0) == [held["row"]["id"]]
    assert (
        ask(one, "label", {"task": held["task"]["id"], "answer": 1})["agreement"]["disputed"] == 1
    )


def test_a_text_stays_after_the_finish_until_its_coder_leaves_it(label_here, reviews):
    owner, coder = label_here(STUDY, TEAM[:2]).links
    task = next_view(coder)["task"]
    ask(owner, "finish", {})
    assert next_view(coder)["task"] == task | {"mayPass": True}
    assert ask(coder, "pass", {"task": task["id"]})["row"] is None


def test_a_text_that_its_coder_answered_elsewhere_is_not_overwritten(label_here, reviews):
    (link,) = label_here(STUDY).links
    held, data = next_view(link), dl.read_table("reviews.csv")
    q = dl.Distributions.from_columns(data, probabilities="p_")
    labeling = dl.Labeling("stars ~ 1", data, q, "reviews.csv.labels.db", text="review")
    labeling.record({data.index[held["row"]["id"]]: 5}, coder="first")
    assert next_view(link)["row"] != held["row"]
    assert ask(link, "label", {"task": held["task"]["id"], "answer": 0}) == 409


def test_an_answer_to_choices_that_have_changed_is_refused(label_here, reviews):
    served = label_here(f"{STUDY} --choice 1 --choice 5")
    view = next_view(link := served.links[0])
    served.stop()
    label_here(f"{STUDY} --choice 5 --choice 1")
    given = {"task": view["task"]["id"], "assignment": view["assignment"], "answer": 0}
    assert ask(link, "label", given) == 409


def test_more_coders_than_a_round_has_rows_each_get_one(label_here, reviews):
    links = label_here(STUDY, [f"coder {n}" for n in range(32)]).links
    assert len({next_view(link)["row"]["id"] for link in links}) == 32


def test_links_outlast_a_restart_until_revoked_and_the_record_lacks_them(
    label_here, reviews, tmp_path, monkeypatch
):
    def restart(flags="", coders=()):
        started[-1].stop()
        started.append(label_here(f"{STUDY} {flags}", coders))
        return started[-1].links

    started = [label_here(STUDY, TEAM[:2])]
    links = started[0].links
    label_by_row(links[1], lambda row: 0, most=1)
    assert restart() == links
    assert restart("--revoke ann")[0] == links[0] and ask(links[1], "view") == 403
    restart(coders=["owner", "anna"])
    assert "answers from 'ann', and none from 'anna'" in started[-1].said
    assert links[0].split("/")[-2].encode() not in Path("reviews.csv.labels.db").read_bytes()
    monkeypatch.setattr("platformdirs.user_state_path", lambda name: tmp_path / "a referee's")
    restart()
    assert ask(links[0], "view") == 403

    started[-1].stop()
    with socket.create_server(("127.0.0.1", int(links[0].split("/")[2].split(":")[1]))):
        assert ask(restart()[0], "view")["leads"] and "is taken" in started[-1].said


def test_the_page_answers_only_its_own_links_and_results_only_the_owners(label_here, reviews):
    owner, coder = label_here(STUDY, TEAM[:2]).links
    home, as_json = owner.rsplit("/", 2)[0], {"Content-Type": "application/json"}
    assert ask(f"{home}/", "view") == ask(f"{home}/wrong/", "view") == 403
    assert fetch(owner + "view", Host="elsewhere.test")[0] == 403
    assert fetch(owner + "undo", b"{}", Origin="http://elsewhere.test", **as_json)[0] == 403
    assert fetch(owner + "undo", b"{}")[0] == fetch(owner + "label", b"[", **as_json)[0] == 400
    assert ask(owner, "label", {"row": -1, "answer": 0}) == 400
    assert ask(owner, "report") == 403
    ask(owner, "finish", {})
    assert b"no labels yet" in fetch(owner + "results")[1]
    for name in ("overview", "results", "report", "labeled.csv"):
        assert ask(coder, name) == 403
    assert ask(coder, "revoke", {"coder": "owner"}) == 403
    for name in ("finish", "resume", "settle", "dispute"):
        assert ask(coder, name, {"more": 1}) == 400


def test_programs_may_name_rows(label_here, reviews):
    owner, coder = label_here(f"{STUDY} --overlap 1 --budget 2", TEAM[:2]).links
    row = next_view(owner)["row"]["id"]
    assert ask(owner, "skip", {"row": row, "note": "odd"})["last"] == "skipped"
    assert ask(owner, "undo", {})["row"]["id"] == row
    label_by_row(owner, lambda row: 0)
    label_by_row(coder, lambda row: 1)
    first = ask(owner, "view")["agreement"]["first"]
    assert first["said"] == [["owner", "1", ""], ["ann", "2", ""]]
    view = ask(owner, "settle", {"row": first["id"], "answer": 2})
    assert (view["row"], view["last"], view["agreement"]["disputed"]) == (None, "3", 1)


@pytest.mark.parametrize(
    ("values", "flags", "names"),
    [
        ([0, 1], "", ["no", "yes"]),
        ([0, 1], "--family poisson", []),
        ([0, 2, 5], "", []),
        ([0, 2, 5], "--family shares", ["0", "2", "5"]),
        (["pro", "con"], "", ["con", "pro"]),
        ([0, 2, 5], "--choice few=0 --choice many=5", ["few", "many"]),
    ],
)
def test_the_variable_decides_between_buttons_and_a_box(label_here, reviews, values, flags, names):
    reviews.assign(guess=np.resize(values, len(reviews))).to_csv("guessed.csv")
    line = f"guessed.csv --formula 'y ~ 1' --text review --verdict guess {flags}"
    assert [one["name"] for one in ask(label_here(line).links[0], "assignment")["choices"]] == names


@pytest.mark.parametrize(
    ("template", "text", "question"),
    [
        ("Is it rude? {text}", "Is it rude?", "Is it rude?"),
        ("Rate the tone.\n<text>\n{text}\n</text>\nReply with a digit.", *["Rate the tone."] * 2),
        ("Is {text} about {topic}?", *["Is the text about the topic?"] * 2),
        (
            'Be fair.\n\nTweet:\n"""{text}"""\n\nIs it\nkind?',
            "Be fair.\n\nIs it\nkind?",
            "Is it kind?",
        ),
    ],
)
def test_instructions_are_the_prompt_without_its_slots(template, text, question):
    assert instructions_in({"template": template}, ["text", "topic"])[:2] == (text, question)


@pytest.mark.parametrize("name", dl.Prompt.builtins())
def test_every_built_in_prompt_asks_coders_a_question(name):
    prompt = dl.Prompt.load(name)
    found = instructions_in(description_of(prompt), prompt.fields)
    assert found.question and not set('{}"') & set(found.text) and "Answer with" not in found.text
