"""The methods that read what a model writes: samples and stated."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dippi_llm import DippiWarning, Prompt
from dippi_llm.elicit.methods.parsing import AnswerParser
from tests.elicit.helpers import STARS, ask, shares
from tests.support import completion, error

NUMBER = Prompt("{text}", bounds=(-10, 5_000_000))
MOODS = Prompt("{text}", ["negative", "positive", "very positive"])
LETTERS = Prompt("{text}", ["A", "B"])


def reply_with(serve, text, prompt, finish="stop", **keywords):
    serve(intercept=lambda body: completion(text=text, finish=finish))
    return ask(prompt=prompt, samples=1, **keywords)


@pytest.mark.parametrize(
    ("text", "prompt", "expected"),
    [
        ("1,200", NUMBER, 1200),
        ("$3.50", NUMBER, 3.5),
        ("-2", NUMBER, -2),
        ("−$2", NUMBER, -2),
        ("0.8", NUMBER, 0.8),
        (".5", NUMBER, 0.5),
        ("85.5", NUMBER, 85.5),
        ("About **$1.2 million**.", NUMBER, 1_200_000),
        ("40k", NUMBER, 40_000),
        ("1e3", NUMBER, 1000),
        ("<think>3 or 4</think>7", NUMBER, 7),
        ("3 items at 4 each.\nTotal: 12", NUMBER, 12),
        ("4/5", Prompt("{text}", bounds=(1, 5)), 4),
        ("4/5", STARS, 4),
        ("4.0", STARS, 4),
        ("I'd give it 4 stars out of 5.", STARS, 4),
        ("On a scale of 1 to 5, a 4.", STARS, 4),
        ("It has 2 flaws.\n\n4", STARS, 4),
        ("4 - it has 2 flaws", STARS, 4),
        ("91/100", Prompt("{text}", range(80, 100)), 91),
        ("Very positive.", MOODS, "very positive"),
        ("The tone is **Negative**", MOODS, "negative"),
        ("B, a clear case", LETTERS, "B"),
        ("b", LETTERS, "B"),
    ],
)
def test_a_written_answer_is_read(serve, text, prompt, expected):
    assert reply_with(serve, text, prompt, method="samples").mode()[0] == expected


@pytest.mark.parametrize(
    ("text", "prompt"),
    [
        *(
            (text, NUMBER)
            for text in ["3-4", "3 to 4", "3 or 4", "3 - 4", "1,5", "1.200,50", "1 200", "5m"]
        ),
        *(
            (text, NUMBER)
            for text in ["4/5", "3:30", "-11", "9 million", "none", "1e999", "over 20"]
        ),
        *(
            (text, STARS)
            for text in ["7", "4.5", "4/10", "Score: 3 or 4", "2 flaws, 3 merits", "3\n4"]
        ),
        ("1. Fit is poor\n2. Nice colour", STARS),
        ("Not very positive", MOODS),
        ("non-negative", MOODS),
        ("Positive in parts, negative in others", MOODS),
        ("It is a draw", LETTERS),
    ],
)
def test_an_ambiguous_answer_is_no_answer(serve, text, prompt):
    with pytest.warns(DippiWarning, match="no usable answer"):
        assert reply_with(serve, text, prompt, method="samples").failed[0]


def test_a_number_that_was_cut_off_is_no_answer(serve):
    with pytest.warns(DippiWarning):
        assert reply_with(serve, "Total: 12,", NUMBER, finish="length").failed[0]


@settings(derandomize=True, max_examples=200, deadline=None)
@given(
    st.integers(-(10**11), 10**11),
    st.sampled_from(
        ["{:.2f}", "{:,.2f}", "${:,.2f}", "Answer: **{:,.2f}**", "It costs {:.2f} euros."]
    ),
)
def test_any_formatted_amount_reads_back(cents, form):
    assert (
        AnswerParser(None, None, "").find(form.format(cents / 100), False, False).value
        == cents / 100
    )


def test_invalid_draws_lower_the_label_mass(serve):
    serve({"2": 0.2, "4": 0.6, "no idea": 0.2})
    q = ask(method="samples", samples=2000)
    assert shares(q) == pytest.approx({2: 0.25, 4: 0.75}, abs=0.04)
    assert q.label_mass[0] == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("treatment", ["honoured", "ignored", "refused", "capped"])
def test_raising_samples_pays_for_the_new_draws_only(serve, treatment):
    def refuse(body):
        if treatment == "refused" and "n" in body:
            return error(400, "Unsupported parameter: 'n' is not supported with this model.")
        if treatment == "capped" and body.get("n", 1) > 4:
            return error(
                400, f"Field 'n': Value must be between 1 <= value <= 4, but got {body['n']}"
            )
        return None

    most = 1 if treatment == "ignored" else 128
    server = serve({str(n): 0.001 for n in range(1000)}, intercept=refuse, most_choices=most)
    _, few, many, few_again = (ask(["a", "b"], NUMBER, samples=count) for count in (1, 5, 12, 5))
    assert sum(min(body.get("n", 1), most) for body in server.answered) == 2 * 12
    assert (many.entropy() > np.log(9)).all()
    np.testing.assert_array_equal(few.mean(), few_again.mean())
    assert few_again.usage["requests"] == 0


@pytest.mark.parametrize(
    "text",
    [
        '{"1": 0, "2": 0, "3": 0, "4": 0.75, "5": 0.25}',
        'Here you are:\n```json\n{"probabilities": {"4":0.75,"5":0.25}}\n```',
        "{4: 75, 5: 25}",
        "{4:75,5:25}",
        '{"4": "75%", "5": "25%"}',
        "- **4**: 0.75\n- **5**: 0.25",
        '<think>{"1": 1}</think>{"4": 0.72, "5": 0.24}',
    ],
)
def test_stated_probabilities_are_read(serve, text):
    assert shares(reply_with(serve, text, STARS, method="stated")) == pytest.approx(
        {4: 0.75, 5: 0.25}
    )


@pytest.mark.parametrize(
    ("text", "prompt"),
    [
        ("4", STARS),
        ('{"4": 0.3, "5": 0.2}', STARS),
        ('{"4": 1.2, "5": -0.2}', STARS),
        ('{"4": 0.5, "4": 0.5}', STARS),
        ('{"4": 1, "5": "some"}', STARS),
        ('{"p5": 9, "p25": 2, "p50": 3, "p75": 4, "p95": 5}', NUMBER),
        ('{"p5": -99, "p25": 2, "p50": 3, "p75": 4, "p95": 5}', NUMBER),
        ('{"p50": 3}', NUMBER),
    ],
)
def test_unsound_statements_fail_the_row(serve, text, prompt):
    with pytest.warns(DippiWarning, match="no distribution"):
        assert reply_with(serve, text, prompt, method="stated").failed[0]


def test_stated_quantiles_are_the_quantiles_of_q(serve):
    text = '{"p5": -9, "p25": 200, "p50": "$1,200", "p75": 2,500, "p95": 9000}'
    q = reply_with(serve, text, NUMBER, method="stated")
    assert q.quantile([0, 0.05, 0.25, 0.5, 0.75, 0.95])[0] == pytest.approx(
        [-10, -9, 200, 1200, 2500, 9000]
    )
