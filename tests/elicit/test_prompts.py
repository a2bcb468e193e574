import re
from pathlib import Path

import pandas as pd
import pytest

from dippi_llm import InputError, Prompt
from tests.elicit.helpers import ask

FIXTURES = Path(__file__).parents[1] / "fixtures"
LONG = "The zip broke on the first day, and nobody answered my emails."


def test_fields_are_filled_once_and_other_braces_stay(server):
    prompt = Prompt('{text} | {home town} | {{text}} | {"stars": 1} | {age}', range(1, 6))
    frame = pd.DataFrame(
        {"review": ["{age} {0} {{x}} \\1"], "home town": ["{text}"], "age": [34.0]}
    )
    ask(frame, prompt, text="review")
    assert server.messages == ['{age} {0} {{x}} \\1 | {text} | {text} | {"stars": 1} | 34']


def test_words_that_share_a_value_are_summed(serve):
    serve({"bad": 0.1, "awful": 0.2, "good": 0.7})
    q = ask(prompt=Prompt("{text}", {"bad": 0, "awful": 0, "good": 1}))
    assert q.support.tolist() == [0, 1]
    assert q.probabilities[0] == pytest.approx([0.3, 0.7])


def test_examples_become_turns_of_the_conversation(serve):
    server = serve({"bad": 0.4, "good": 0.6}, prefill=True)
    examples = [("awful", 0), ("fine", "Good")]
    prompt = Prompt(
        "Q: {text}", {"bad": 0, "good": 1}, system="S", prefill="It is", examples=examples
    )
    ask(["new"], prompt)
    assert [(m["role"], m["content"]) for m in server.requests[-1]["messages"]] == [
        ("system", "S"),
        ("user", "Q: awful"),
        ("assistant", "It is bad"),
        ("user", "Q: fine"),
        ("assistant", "It is good"),
        ("user", "Q: new"),
        ("assistant", "It is"),
    ]


@pytest.mark.parametrize(
    ("keys", "text", "expected"),
    [
        ({"examples": [("Too  Small", 2)]}, " too small\n", True),
        ({"examples": [("Too small for me", 2)]}, "too small", False),
        ({"system": f"For instance {LONG.upper()} is a 1."}, LONG.replace(" ", "\n"), True),
        ({"template": f"{LONG} gets 1. {{text}}"}, LONG, True),
        ({"system": 'Give "Love it!" a 5.'}, "love it!", True),
        ({"system": "Examples:\n- Runs small -> 2\n- Fits -> 4"}, "Runs small", True),
        ({"system": "Review: Cute top\nStars: 4"}, "cute top", True),
        ({"system": "Say how good the product is."}, "good", False),
        ({"system": "Say how good the product is."}, "the product", False),
        ({"system": 'Answer "5" at best.'}, "5", False),
    ],
)
def test_rows_shown_in_the_prompt_are_marked(server, keys, text, expected):
    prompt = Prompt(**{"template": "Stars? {text}", "labels": range(1, 6)} | keys)
    assert ask([text, "another"], prompt).in_prompt.tolist() == [expected, False]


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"template": "no field"}, "holds {text}"),
        ({"labels": "abc"}, "listed in order"),
        ({"labels": {"a", "b"}}, "listed in order"),
        ({"labels": [1]}, "two different"),
        ({"labels": ["a", "A"]}, "repeated"),
        ({"labels": [1, "a"]}, "numbers only"),
        ({"labels": [1, float("nan")]}, "finite"),
        ({"labels": range(10**12)}, "at most"),
        ({"labels": [1, 2], "bounds": (1, 2)}, "not both"),
        ({"bounds": (2, 1)}, "lower and a higher"),
        ({"prefill": "At {age},"}, "only the template"),
        ({"labels": [1, 2], "examples": [("a", 3)]}, "not a label"),
        ({"examples": ["ab"]}, "pair"),
        ({"template": "{a} {b}", "examples": [("a", 3)]}, "one field"),
    ],
)
def test_a_bad_prompt_is_refused(keys, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)):
        Prompt(**{"template": "{text}"} | keys)


def test_a_version_1_file_loads():
    prompt = Prompt.load(FIXTURES / "prompt-v1.toml")
    assert prompt.name == "prompt-v1"
    assert prompt == Prompt(
        "Is this complaint urgent?\n{text}",
        {"routine": 0, "urgent": 1},
        system="You sort a council's post.",
        prefill="The complaint is",
        examples=[("A gas leak in the hall.", "urgent"), ("The hedge is untidy.", 0)],
    )


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ('version = 2\nquestion = "{text}"', "Upgrade"),
        ('template = "{text}"\nlables = [1, 2]', "Did you mean 'labels'"),
        ("labels = [1, 2]", "needs a line template"),
        ("template = {text}", "not TOML"),
        ('template = "{text}"\nlabels = 5', "In the prompt file"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, content, complaint):
    (tmp_path / "p.toml").write_text(content)
    with pytest.raises(InputError, match=complaint):
        Prompt.load(tmp_path / "p.toml")


@pytest.mark.parametrize(
    "template", ["{{ question }} {text}", "{{ question }} {{ text }}", "{{question}} {{text}}"]
)
def test_fields_may_be_written_as_in_jinja(server, template):
    ask(pd.DataFrame({"text": ["Fine"], "question": ["Clean?"]}), Prompt(template, range(1, 6)))
    assert server.messages == ["Clean? Fine"]


@pytest.mark.parametrize("version", ['"1"', "1.0", '"1.0"'])
def test_a_files_version_may_be_typed_as_text(tmp_path, version):
    (tmp_path / "p.toml").write_text(f'version = {version}\ntemplate = "{{text}}"')
    assert Prompt.load(tmp_path / "p.toml") == Prompt("{text}")
