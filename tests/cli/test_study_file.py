import shutil
from pathlib import Path

import pandas as pd
import pytest

import dippi_llm as dl
from dippi_llm.keywords import KEYWORDS
from tests.support import ChatServer

TESTS = Path(__file__).parents[1]
GIVEN = 'version = 1\ndata = "reviews.csv"\nformula = "stars ~ age"\nprobabilities = "p_"\n'
ASKED = 'data = "reviews.csv"\nformula = "stars ~ age"\ntext = "review"\nprompt = "star_rating"\n'


def write(text, name="study.toml"):
    Path(name).write_text(text, encoding="utf-8")


@pytest.fixture
def named_server():
    """One that only a study file names."""
    with ChatServer() as server:
        yield server


def test_version_1_gives_what_python_gives(dippi, reviews):
    shutil.copy(TESTS / "fixtures" / "study-v1.toml", "study.toml")
    q = dl.Distributions.from_columns(reviews, probabilities="p_")
    expected = {
        "overall": dl.infer("stars ~ 1", reviews, q, weights="weight", text="review"),
        "by_age": dl.infer("stars ~ age", reviews, q),
    }
    for name, result in dl.run("study.toml").items():
        pd.testing.assert_frame_equal(result.tidy(), expected[name].tidy())
    printed = pd.DataFrame(dippi("run study.toml --json").json)
    assert printed.analysis.tolist() == ["overall", "by_age", "by_age"]
    assert pd.read_csv("estimates.csv").estimate.tolist() == pytest.approx(list(printed.estimate))
    assert "by" in Path("out/estimates.md").read_text("utf-8").splitlines()[0]
    assert dippi("infer study.toml").refused("--analysis", "'overall'")
    assert dippi("infer study.toml --analysis by_age --json").status == 0


def test_init_writes_a_file_that_runs_from_any_folder(dippi, reviews, monkeypatch):
    assert dippi("init reviews.csv").status == 0
    assert dippi("init reviews.csv").refused("new .toml file")
    expected = dippi(
        "infer reviews.csv --formula 'stars ~ 1' --probabilities p_ --text review --json"
    )
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert dippi("run ../study.toml --json").json == expected.json
    assert Path("../estimates.md").exists()


def test_a_flag_overrides_a_key(dippi, reviews):
    write(GIVEN + "alpha = 0.2\n")
    q = dl.Distributions.from_columns(reviews, probabilities="p_")
    expected = dl.infer("stars ~ 1", reviews, q, alpha=0.2)
    for command in ("run", "analyze", "infer"):
        assert dippi(f"{command} study.toml --formula 'stars ~ 1' --json").matches(expected)
    assert dl.run("study.toml", formula="stars ~ 1").params.equals(expected.params)


def test_a_keyless_server_on_this_machine_is_paid_once(dippi, reviews, named_server, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "sk-the-users-own")
    write(f'{ASKED}model = "toy"\nbase_url = "{named_server.url}"\n')
    assert dippi("run study.toml --dry-run --json").json[0]["requests"] >= len(reviews)
    first, sent = dippi("run study.toml --json"), len(named_server.requests)
    assert first.matches(dl.run("study.toml"))
    assert len(named_server.requests) == sent >= len(reviews)
    assert "sk-the-users-own" not in repr(named_server.headers)
    for line in ("try", "check", "compare", "plan --width 0.05", "elicit -o q.npz"):
        assert dippi(f"{line} study.toml").status == 0, line
    assert dippi("select study.toml --budget 10 -o sheet.csv").status == 0


@pytest.mark.parametrize("command", ["run", "analyze", "try", "check", "compare", "label"])
def test_no_key_goes_to_the_files_server_unasked(
    dippi, reviews, named_server, monkeypatch, command
):
    monkeypatch.setenv("A_SECRET", "very-secret")
    write(f'{ASKED}model = "toy"\nbase_url = "{named_server.url}"\napi_key_env = "A_SECRET"\n')
    assert dippi(f"{command} study.toml").refused(named_server.url, "A_SECRET", "--trust")
    assert named_server.paths == []


def test_agreement_is_needed_only_while_the_cache_lacks_a_reply(
    dippi, reviews, named_server, monkeypatch
):
    monkeypatch.setenv("A_SECRET", "very-secret")
    write(f'{ASKED}model = "toy"\nbase_url = "{named_server.url}"\napi_key_env = "A_SECRET"\n')
    with pytest.raises(dl.InputError, match="trust=True"):
        dl.run("study.toml")
    agreed = dippi("run study.toml --trust --json").json
    assert "very-secret" in repr(named_server.headers)
    assert dippi("run study.toml --json").json == agreed


def test_a_provider_and_other_weights_need_agreement(dippi, reviews, named_server, monkeypatch):
    from dippi_llm.elicit.providers import PROVIDERS, Provider

    # Not spelled as a plain address of this machine, so that it counts as a provider's.
    monkeypatch.setitem(
        PROVIDERS, "openai", Provider(f"{named_server.url}?v=1", ("OPENAI_API_KEY",))
    )
    monkeypatch.setenv("OPENAI_API_KEY", "sk-the-users-own")
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    for model in ("toy", "openai/toy", "local/someone/weights", "weights.gguf"):
        write(f'{ASKED}model = "{model}"\n')
        assert dippi("run study.toml").refused("--trust")
    write(f'{ASKED}model = "../weights.gguf"\n')
    assert dippi("run study.toml --trust").refused("line 5", "within the study file's folder")
    assert named_server.paths == []


@pytest.mark.parametrize(
    "line",
    [
        """beside = "stars ~ I(__import__('pathlib').Path('ran').touch())" """,
        """subset = "__import__('pathlib').Path('ran').touch()" """,
        """transform = "__import__('pathlib').Path('ran').touch()" """,
        'cluster = "tcp://127.0.0.1:1"',
        'api_key = "sk-x"',
        'report = "conftest.py"',
        'cache = "$HOME"',
    ],
)
def test_a_file_runs_no_code(dippi, reviews, line):
    write(GIVEN + line)
    assert dippi("run study.toml --trust").refused("line 5")
    write(GIVEN.replace("age", "I(__import__('pathlib').Path('ran').touch())"))
    assert dippi("run study.toml --trust").refused("line 3", "not allowed")
    assert not Path("ran").exists()


@pytest.mark.parametrize("key", ["labels", "q", "prompt", "record", "cache", "table", "output"])
def test_paths_stay_in_the_folder(dippi, reviews, tmp_path, key):
    Path("theirs/texts").mkdir(parents=True)
    Path("theirs/link").symlink_to(tmp_path)
    Path("theirs/texts/a.txt").symlink_to(tmp_path / "reviews.csv")
    before = set(tmp_path.iterdir())
    for path in (
        "../x.csv",
        "..\\x.csv",
        tmp_path / "x.csv",
        "link/x.csv",
        "~/x",
        "C:\\x",
        "texts",
    ):
        write(f"{GIVEN}{key} = '{path}'", "theirs/study.toml")
        assert dippi("run theirs/study.toml --trust").refused("line 5", "within the study file's")
    assert set(tmp_path.iterdir()) == before


def test_analyze_joins_given_answers_and_a_model(dippi, reviews, server):
    write(f'{ASKED}model = "toy"\nprobabilities = "p_"')
    qs = {
        "p_": dl.Distributions.from_columns(reviews, probabilities="p_"),
        "star_rating": dl.elicit_distributions(reviews, "star_rating", "toy", text="review"),
    }
    assert dippi("analyze study.toml --json").matches(
        dl.infer("stars ~ age", reviews, qs, text="review")
    )
    given = dl.infer("stars ~ age", reviews, qs["p_"], text="review")
    assert dippi("infer study.toml --json").matches(given)
    assert dippi("run reviews.csv").refused("dippi init")


def test_no_output_replaces_an_input(dippi, reviews):
    write(GIVEN + 'output = "reviews.csv"')
    assert dippi("run study.toml").refused("also reads")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_as_windows_saves_them(dippi, reviews, encoding):
    write(GIVEN)
    expected = dippi("run study.toml --json").json
    Path("data").mkdir()
    shutil.copy("reviews.csv", "data/new.csv")
    text = GIVEN.replace("reviews.csv", "data\\new.csv").replace("\n", "\r\n")
    Path("study.toml").write_bytes(text.encode(encoding))
    assert dippi("run study.toml --json").json == expected
    prompt = dippi("prompts star_rating").out.replace("\n", "\r\n")
    Path("mine.toml").write_bytes(prompt.encode(encoding))
    assert dl.Prompt.load("mine.toml") == dl.Prompt.load("star_rating")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("by = “shop”", "curly quotes"),
        ('by = "shop”', "curly quotes"),
        ("by = shop", "in quotes"),
        ('by\u00a0= "shop"', "no-break space"),
        ("shrink = True", "small letters"),
        ('wieghts = "weight"', "Did you mean 'weights'?"),
        ('alpha = "0.1"', "takes a number"),
        ('formula = "stars ~ 1"', "there already"),
        ("[analysis.first]", "Did you mean 'analyses'?"),
    ],
)
def test_a_slip_is_named_with_its_line(dippi, line, cause):
    write(f"{GIVEN}{line}\n")
    assert dippi("run study.toml").refused("line 5", cause)


def test_other_faults_are_named_with_their_lines(dippi):
    Path("study.toml").write_bytes(f"{GIVEN}by = “shop”".encode("cp1252"))
    assert dippi("run study.toml").refused("line 5", "UTF-8")
    write(f"{GIVEN}[analyses.a]\nseed = 1\n[analyses.b]\n# x, seed = 2\nseed = 1.5\n")
    assert dippi("run study.toml").refused("line 9", "whole number")
    write(GIVEN.replace("1", "2"))
    assert dippi("run study.toml").refused("line 1", "Upgrade")


def test_run_takes_the_labels_of_rounds(dippi, truth):
    truth.drop(columns="stars").to_csv("reviews.csv", index=False)
    write(GIVEN + 'text = "review"\nrecord = "labels.db"\n')
    assert dippi("run study.toml").refused("no record")
    assert dippi("select study.toml --budget 50 -o round.csv").status == 0
    sheet = pd.read_csv("round.csv")
    sheet["stars"] = truth.stars[sheet.review.str.extract(r"\((\d+)")[0].astype(int)].to_numpy()
    sheet.to_csv("round.csv", index=False)
    assert dippi("select study.toml --filled round.csv").status == 0
    finished = dippi("label study.toml --finish --json --table t.md").json
    assert dippi("run study.toml --json").json == finished
    assert Path("t.md").exists()
    assert dippi("plan study.toml --width 0.05").status == 0
    assert dippi("label study.toml --finish -o labeled.csv").status == 0
    same = "--formula stars~age --text review --probabilities p_"
    narrower = "--subset 'age > 25' --drop-incomplete --json"
    expected = dippi(f"infer labeled.csv {same} {narrower}")
    assert dippi(f"run study.toml {narrower}").json == expected.json != finished
    shrunk = dippi("run study.toml --formula 'stars ~ 1' --by shop --shrink")
    assert "subgroups" in shrunk.out + shrunk.err


def test_the_manual_lists_every_key():
    manual = (TESTS.parent / "docs" / "study-file.md").read_text(encoding="utf-8")
    assert [name for name in KEYWORDS if f"`{name}`" not in manual] == []
