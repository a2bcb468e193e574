"""A labeling that goes on with another Q, or with more rows."""

import shlex
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dippi_llm as dl
from dippi_llm.cli import main
from dippi_llm.labeling.record import LabelRecord
from dippi_llm.report.methods_paragraph import methods_paragraph
from tests.labeling.helpers import DATA, Q, begin, labeled
from tests.labeling.test_record import FIXTURES
from tests.support.server import error, user_message

Y, points = DATA["y"], dl.Distributions.from_points
GOOD = Y + np.random.default_rng(1).normal(0, 0.25, len(Y))


def by_heart(labeling, elsewhere=GOOD):
    return points(labeling.to_frame()["y"].fillna(elsewhere))


def test_without_a_q_the_estimate_is_the_weighted_sum_of_the_stages():
    rng = np.random.default_rng(0)
    first = DATA.assign(y=Y.where(rng.permutation(900) < 60))
    constant = points(np.zeros(900))
    labeling = dl.Labeling("y ~ 1", first, constant, method="classical", target="corpus")
    labeling.revise(points(np.ones(900)))
    labeling.record(Y[later := labeling.draw(30)])
    early = Y[first["y"].notna()]
    estimates = [early.mean(), (early.sum() + 840 * Y[later].mean()) / 900]
    expected = np.average(estimates, weights=[60 / 900, 30 / 840])
    assert labeling.result().params.item() == pytest.approx(expected)


def test_a_better_q_shortens_the_interval_and_the_result_says_so():
    kept, changed = (labeled(begin(), Y, [60]) for _ in range(2))
    changed.revise(by_heart(changed))
    assert changed.result().conf_int().equals(kept.result().conf_int())
    assert "too early" in changed.result().revisions[1]
    assert not len(changed.mistakes())
    before, after = (labeled(one, Y, [30, 30]).result() for one in (kept, changed))
    assert (after.bse < 0.85 * before.bse).all() and not after.warnings
    for text in (after.summary(), methods_paragraph(after), after.to_html()):
        assert "On the labels since, it is better" in " ".join(text.split())
    assert not before.revisions and changed.forecast(0.17).more < kept.forecast(0.17).more
    error = after.validation().params["root mean squared error"]
    assert error == pytest.approx(0.25, rel=0.2)


@pytest.mark.slow
def test_intervals_cover_after_two_revisions_that_know_only_the_earlier_labels():
    covered, truth = [], np.polyfit(DATA["x"], Y, 1)[::-1]
    for seed in range(40):
        labeling = begin(seed=seed, target="corpus")
        for _ in range(2):
            labeling.revise(by_heart(labeled(labeling, Y, [40]), pd.Series(Q.mean() + 1)))
        low, high = labeled(labeling, Y, [40]).result().conf_int().to_numpy().T
        covered.append((low < truth) & (truth < high))
    assert np.mean(covered) >= 0.88


def test_the_table_of_a_revised_study_is_refused_with_a_way_that_works():
    labeling = labeled(begin(), Y, [50])
    labeling.revise(q := by_heart(labeling))
    table = labeled(labeling, Y, [50]).to_frame()
    with pytest.raises(dl.InputError, match=r"labeling.result\(\)"):
        dl.infer("y ~ x", table, q)
    later = dl.infer("y ~ x", table, q, tuned_on=table["dippi_stage"] == 1)
    assert later.label_weights[table["dippi_stage"] == 1].sum() == pytest.approx(50 / 900)
    assert ((later.params - labeling.result().params).abs() < 3 * later.bse).all()


def test_tuned_rows_count_for_themselves_only():
    data = DATA.assign(y=Y.where(DATA.index < 100), pilot=np.where(DATA.index < 40, "yes", ""))
    found = dl.infer("y ~ 1", data, None, method="classical", tuned_on="pilot")
    assert found.params.item() == pytest.approx((Y[:40].sum() + 860 * Y[40:100].mean()) / 900)
    honest, leaky = (
        dl.infer("y ~ x", data, points(one), tuned_on=DATA.index < 40)
        for one in (GOOD, GOOD.mask(DATA.index < 40, Y))
    )
    np.testing.assert_allclose(leaky.conf_int(), honest.conf_int(), atol=2e-3)
    for marks, cause in [("group", "True or False"), (DATA.index < 100, "Label more rows")]:
        with pytest.raises(dl.InputError, match=cause):
            dl.infer("y ~ x", data, Q, tuned_on=marks)


def test_new_rows_get_labels_of_their_own_first(tmp_path):
    data, path = DATA.drop(columns="y").assign(wave=DATA.index // 600), tmp_path / "kept.db"
    labeling = labeled(dl.Labeling("y ~ 1", data[:600], Q[:600], path, by="wave"), Y, [100])
    other, waiting = dl.Labeling("y ~ 1", data[:600], Q[:600], path), labeling.draw(5)
    for rows, q, cause in [
        (data[600:].assign(y=Y), Q[600:], "new rows have labels"),
        (data[590:], Q[590:], "repeats"),
        (data[600:], Q[601:], "length"),
    ]:
        with pytest.raises(dl.InputError, match=cause):
            labeling.extend(rows, q)
    labeling.extend(data[600:].reset_index(drop=True), Q[600:])
    with pytest.raises(dl.InputError, match="labels of their own"):
        labeling.result()
    with pytest.raises(dl.InputError, match="Another program"):
        other.draw(5)
    labeling.record(Y[waiting])
    rows = labeling.draw(50)
    assert (rows >= 600).mean() > 0.8
    labeling.record(Y[rows])
    expected = labeling.result().tidy()
    again = dl.Labeling("y ~ 1", data, Q, path, by="wave")
    for found in (again.result(), dl.infer("y ~ 1", labeling.to_frame(), Q, by="wave")):
        pd.testing.assert_frame_equal(found.tidy(), expected)


def test_rows_can_join_after_a_revision():
    labeling = labeled(begin(data=DATA[:600], q=Q[:600]), Y, [50])
    labeling.revise(points(GOOD[:600]))
    labeled(labeling, Y, [30]).extend(DATA[600:].drop(columns="y"), points(GOOD[600:]))
    result = labeled(labeling, Y, [30, 30]).result()
    assert result.label_weights[600:].sum() == pytest.approx(1 / 3, abs=0.05)
    assert not result.warnings and not result.n_failed
    assert (abs(result.params - [3, 0.5]) < 3 * result.bse).all()


def version_of(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


def verdicts(table, power=1):
    p = table[["p_no", "p_yes"]].to_numpy() ** power
    return dl.Distributions.from_probabilities(p / p.sum(axis=1, keepdims=True), ["no", "yes"])


def test_version_1_is_read_as_it_is_and_migrates_when_it_is_written_to(tmp_path):
    path = shutil.copy(FIXTURES / "record-v1.db", tmp_path / "copy.db")
    table = pd.read_csv(FIXTURES / "record-v1-table.csv")
    labeling = dl.Labeling("verdict ~ 1", table, verdicts(table), path)
    before, pending = labeling.result().conf_int(), labeling.pending()
    assert path.read_bytes() == (FIXTURES / "record-v1.db").read_bytes()
    labeling.revise(verdicts(table, 2))
    again = dl.Labeling("verdict ~ 1", table, verdicts(table, 2), path)
    assert again.result().conf_int().equals(before) and again.pending().equals(pending)
    assert version_of(path) == 2
    with pytest.raises(dl.InputError, match="another Q"):
        dl.Labeling("verdict ~ 1", table, verdicts(table), path)


def test_version_2_still_opens(tmp_path):
    path = shutil.copy(FIXTURES / "record-v2.db", tmp_path / "copy.db")
    saved = pd.read_csv(FIXTURES / "record-v2-labeled.csv")
    table = saved.loc[:, :"verdict"].drop(columns="verdict")
    labeling = dl.Labeling("verdict ~ 1", table, verdicts(table, 2), path)
    frame = labeling.to_frame()
    for name in ("verdict", "dippi_stage", "dippi_round"):
        assert frame[name].dropna().to_dict() == saved[name].dropna().to_dict()
    np.testing.assert_allclose(frame["label_probability"], saved["label_probability"])
    assert len(labeling.result().revisions) == 2


STUDY = "t.csv --formula 'y ~ 1' --record r.db"
ASKED = f"{STUDY} --prompt p.toml --model m"
PROMPT = 'template = "Good? {text}"\nlabels = {yes = 1, no = 0}\n'


def answers(message):
    last = message.split()[-1]
    p = 0.1 + (int(last) if last.isdecimal() else 4) % 9 / 10 + len(message.split()) / 1000
    return {"yes": p, "no": 1 - p}


@pytest.fixture
def dippi(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(PROMPT)
    write_texts(100)
    return lambda line: CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def write_texts(count):
    p = np.arange(count) % 9 / 10 + 0.1
    texts = [f"text {n}" for n in range(count)]
    pd.DataFrame({"text": texts, "p": p}).to_csv("t.csv", index=False)


def fill(name):
    sheet = pd.read_csv(name)
    numbers = sheet["text"].str.split().str[-1].astype(int)
    sheet.assign(y=1 * (numbers % 9 + numbers % 4 > 5)).to_csv(name, index=False)


def test_a_changed_prompt_states_its_cost_and_a_longer_file_pays_for_its_rows(
    dippi, serve, tmp_path
):
    server = serve(answers=answers)
    dippi(f"select {ASKED} --budget 25 -o one.csv")
    fill("one.csv")
    dippi(f"select {ASKED} --filled one.csv")
    sent = len(server.requests)
    (tmp_path / "p.toml").write_text(PROMPT + 'examples = [["text 1000", "yes"]]\n')
    refused = dippi(f"select {ASKED} --budget 25 -o two.csv")
    assert "--revise" in refused.stderr and "requests" in refused.stdout
    assert len(server.requests) == sent

    (tmp_path / "p.toml").write_text(PROMPT.replace("Good?", "Is it good?"))
    assert dippi(f"label {ASKED} --revise --examples 4 --finish").exit_code == 0
    assert dippi(f"select {ASKED} --budget 25 -o two.csv").exit_code == 0
    fill("two.csv")
    shutil.rmtree(tmp_path / "dippi-cache")
    write_texts(150)
    sent = len(server.requests)
    assert dippi(f"select {ASKED} --filled two.csv --budget 25 -o three.csv").exit_code == 0
    asked = [user_message(body).split()[-1] for body in server.requests[sent:]]
    assert {int(one) for one in asked if one.isdecimal()} == set(range(100, 150))
    assert len({len(body["messages"]) for body in server.requests[sent - 50 :][::-20]}) == 1
    fill("three.csv")
    dippi(f"select {ASKED} --filled three.csv")
    shown = dippi(f"label {ASKED} --finish").stdout
    assert (
        "75 labeled and 75 unlabeled" in shown
        and "Q 2 (m, prompt p) served for the next 50" in shown
    )


def test_other_answers_in_the_table_revise_only_when_told_to(dippi):
    given = f"{STUDY} --verdict p"
    dippi(f"select {given} --budget 25 -o one.csv")
    fill("one.csv")
    table = pd.read_csv("t.csv")
    table.assign(better=table["p"] + table.index % 4 / 10).to_csv("t.csv", index=False)
    changed = f"{STUDY} --verdict better"
    assert "--revise" in dippi(f"select {changed} --filled one.csv").stderr
    assert dippi(f"select {changed} --filled one.csv --revise").exit_code == 0
    assert "Q 1 served for the first 25 labels" in dippi(f"label {changed} --finish").stdout


@pytest.mark.filterwarnings("ignore::dippi_llm.DippiWarning")
def test_running_again_asks_for_the_failed_rows_alone_and_begins_no_stage(dippi, serve, tmp_path):
    def busy(body):
        return error(400, "Try again later.") if user_message(body).endswith("7") else None

    server = serve(answers=answers, intercept=busy)
    assert "10 of 100 rows" in dippi(f"select {ASKED} --budget 25 -o one.csv").stderr
    fill("one.csv")
    server.intercept, sent = None, len(server.requests)
    dippi(f"select {ASKED} --filled one.csv")
    assert len(server.requests) == sent + 10
    assert [one.is_revision for one in LabelRecord(tmp_path / "r.db", 100).changes()] == [False]
    assert "failed" not in dippi(f"label {ASKED} --finish").stdout
