import signal
import subprocess
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest

import dippi_llm as dl

ASK = "--text review --prompt star_rating --model toy"
ANALYZE = f"analyze reviews.csv --formula 'stars ~ age' {ASK}"


def test_analyze_agrees_with_the_library_and_shares_its_cache(dippi, reviews, server):
    run = dippi(f"{ANALYZE} --json")
    sent = len(server.requests)
    assert run.matches(dl.analyze("stars ~ age", reviews, "star_rating", "toy", text="review"))
    assert len(server.requests) == sent >= len(reviews)
    assert f"Sent {sent} requests" in run.err


def test_several_prompts_are_combined(dippi, reviews, server):
    both = dl.analyze("stars ~ age", reviews, ["star_rating", "sentiment"], "toy", text="review")
    assert dippi(f"{ANALYZE} --prompt sentiment --json").matches(both)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        (f"{ANALYZE} --report nowhere/r.html", "folder does not exist"),
        (f"{ANALYZE} -o .", "it is a folder"),
        (f"{ANALYZE} --family poison", "Did you mean 'poisson'?"),
        (f"{ANALYZE} --text reveiw", "Did you mean 'review'?"),
        (f"{ANALYZE} --text STARS", "the very label"),
        (f"{ANALYZE} --prompt stance", "needs a column 'target'"),
        (f"{ANALYZE} --prompt star_ratng", "Did you mean 'star_rating'?"),
        (f"{ANALYZE} --prompt sentiment --method ppi", "takes one q"),
        (f"{ANALYZE} --api-key-env UNSET_VARIABLE", "not set"),
        (f"elicit reviews.csv {ASK}", "--output"),
        (f"elicit reviews.csv {ASK} -o q.txt", ".npz"),
        (f"compare reviews.csv --formula 'stars ~ age' {ASK} --term aeg", "Did you mean 'age'?"),
        (f"plan reviews.csv --formula 'stars ~ 1' {ASK}", "--width, --effect or --budget"),
    ],
)
def test_mistakes_are_found_before_any_request(dippi, reviews, server, line, said):
    assert dippi(line).refused(said)
    assert server.requests == []


def test_a_missing_extra_is_found_before_any_request(dippi, reviews, server, monkeypatch):
    monkeypatch.setitem(sys.modules, "jinja2", None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert dippi(f"{ANALYZE} --report r.html").refused('".[report]"')
    assert dippi(f"{ANALYZE} -o out.xlsx").refused('".[files]"')
    assert server.requests == []


def test_nothing_is_asked_when_the_answers_could_not_matter(dippi, truth, reviews, server):
    run = dippi(f"{ANALYZE} --method classical --json")
    # The prompt's scale still counts, since an interval allows for its ends.
    scale = dl.Distributions.from_probabilities([[0.2] * 5] * len(reviews), [1, 2, 3, 4, 5])
    assert run.matches(dl.infer("stars ~ age", reviews, scale, method="classical"))
    truth.to_csv("reviews.csv")
    assert "no unlabeled rows" in dippi(ANALYZE).err
    assert dippi(f"{ANALYZE} --dry-run --json").json[0]["requests"] == 0
    assert server.requests == []


def test_a_dry_run_counts_and_sends_nothing(dippi, reviews, server):
    (cost,) = dippi(f"{ANALYZE} --dry-run --prices 2 8 --json").json
    assert cost["requests"] >= cost["rows"] == len(reviews)
    assert cost["cost"] == pytest.approx(
        (2 * cost["input_tokens"] + 8 * cost["output_tokens"]) / 1e6
    )
    assert server.requests == []


def test_the_cap_on_requests_spans_all_prompts(dippi, reviews, server):
    assert dippi(f"{ANALYZE} --prompt sentiment --max-requests 200").refused("--max-requests")
    assert 160 < len(server.requests) <= 200


def test_the_key_and_parameters_reach_the_server_only(dippi, reviews, server, monkeypatch):
    monkeypatch.setenv("MY_KEY", "made-up-key")
    run = dippi(
        f"{ANALYZE} --api-key-env MY_KEY --parameter seed=7 --parameter user=me --report r.html"
    )
    assert server.headers[-1]["Authorization"] == "Bearer made-up-key"
    assert (server.requests[-1]["seed"], server.requests[-1]["user"]) == (7, "me")
    assert "made-up-key" not in run.out + run.err + Path("r.html").read_text("utf-8")


def test_compare_and_plan_ask_about_labeled_rows_only(dippi, reviews, server):
    ranking = dippi(f"compare reviews.csv --formula 'stars ~ 1' {ASK} --probabilities p_ --json")
    planned = dippi(f"plan reviews.csv --formula 'stars ~ 1' {ASK} --width 0.55 --json")
    asked = [any(text in message for message in server.messages) for text in reviews.review]
    assert asked == reviews.stars.notna().tolist()
    q = dl.elicit_distributions(reviews, "star_rating", "toy", text="review")
    worth = {row["name"]: row["effective_n"] for row in ranking.json}
    assert list(worth) in (["p_", "star_rating"], ["star_rating", "p_"])
    assert worth["star_rating"] == pytest.approx(
        dl.compare("stars ~ 1", reviews, q, text="review").effective_n.iloc[0]
    )
    plan = dl.plan_labels("stars ~ 1", reviews, q, width=0.55, text="review")
    assert planned.json["labels"] == plan.labels


def test_compare_and_plan_print_tables(dippi, reviews):
    source = "reviews.csv --formula 'stars ~ 1' --probabilities p_"
    (row,) = dippi(f"compare {source} --json").json
    cells = dippi(f"compare {source}").out.splitlines()[1].split()
    assert (cells[0], cells[1], cells[-1]) == ("p_", f"{row['effective_n']:.0f}", "-")
    planned = dippi(f"plan {source} --budget 100 --label-cost 1 --llm-cost 0.01").out
    assert float(planned.splitlines()[-1].removeprefix("cost")) == pytest.approx(99.5, abs=0.5)


@pytest.mark.parametrize(
    ("output", "source"),
    [("q.npz", "reviews.csv --q q.npz"), ("q.xlsx", "q.xlsx --probabilities dippi_p_")],
)
def test_elicit_then_infer_is_analyze(dippi, reviews, server, output, source):
    assert dippi(f"elicit reviews.csv {ASK} -o {output} --json").json["rows"] == len(reviews)
    expected = dl.analyze("stars ~ age", reviews, "star_rating", "toy", text="review")
    assert dippi(f"infer {source} --formula 'stars ~ age' --text review --json").matches(expected)


def test_an_exported_cache_replicates_with_no_request(dippi, reviews, server):
    first, sent = dippi(f"{ANALYZE} --json").json, len(server.requests)
    assert f"Wrote {sent} replies" in dippi("cache export replies.gz").out
    assert f"Added {sent} replies" in dippi("cache import replies.gz --cache other").out
    assert dippi(f"{ANALYZE} --cache other --cache-only --json").json == first
    assert len(server.requests) == sent
    assert dippi("cache show --json").json[0]["replies"] == sent
    assert dippi("cache prune").refused("--model, --older-than-days, --failures or --batches")
    assert f"Deleted {sent}" in dippi("cache prune --model toy").out
    assert "no replies" in dippi("cache").out


def test_a_printed_prompt_loads_as_the_same_prompt(dippi):
    names = dl.Prompt.builtins()
    assert [line.split()[0] for line in dippi("prompts").out.splitlines()[1:]] == names
    for name in names:
        Path("copy.toml").write_text(dippi(f"prompts {name}").out, "utf-8")
        assert dl.Prompt.load("copy.toml") == dl.Prompt.load(name)


@pytest.mark.skipif(sys.platform == "win32", reason="SIGINT cannot be sent to one process")
def test_ctrl_c_keeps_the_replies_and_shows_no_traceback(dippi, reviews, serve):
    under_way = threading.Event()
    server = serve(
        latency=0.05, intercept=lambda _: (len(server.requests) > 8 and under_way.set()) or None
    )
    line = f"elicit reviews.csv {ASK} --concurrency 1 -o q.npz".split()
    with subprocess.Popen(
        [sys.executable, "-m", "dippi_llm", *line], stderr=subprocess.PIPE
    ) as run:
        assert under_way.wait(60)
        run.send_signal(signal.SIGINT)
        said = run.stderr.read().decode()
    assert (run.returncode, said.splitlines()[1:]) == (
        130,
        ["Interrupted. Replies so far are in the cache; run again to go on."],
    )
    assert pd.DataFrame(dippi("cache show --json").json).replies.sum() >= 8
