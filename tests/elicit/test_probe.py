"""Servers with the quirks of real providers, and what the probe makes of them."""

import pytest

from dippi_llm import DippiWarning, ElicitationError, Prompt
from tests.elicit.helpers import ask, shares, texts
from tests.support import completion, error, position
from tests.support.toy_model import by_digit

TRUTH = {"3": 0.25, "4": 0.75}
EXPECTED = pytest.approx({3: 0.25, 4: 0.75})

pytestmark = pytest.mark.filterwarnings("error::dippi_llm.DippiWarning")


def reasoning_model(body):
    if "max_tokens" in body:
        return error(
            400, "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead."
        )
    if body.get("logprobs") and body.get("reasoning_effort") != "none":
        return error(400, "logprobs are not supported with reasoning models.")
    if body.get("top_logprobs", 0) > 5:
        return error(400, "Invalid value for 'top_logprobs': must be less than or equal to 5.")
    return None


def always_reasoning_model(body):
    for key in ("max_tokens", "temperature", "top_p", "logprobs"):
        if key in body:
            return error(400, f"Unsupported parameter: '{key}' is not supported with gpt-6.")
    if "reasoning_effort" in body:
        return error(400, "Unsupported value: 'reasoning_effort' does not support 'none'.")
    if body["max_completion_tokens"] < 2000:
        return error(
            400,
            "Could not finish the message because max_tokens or model output limit was reached.",
        )
    return None


def thinks_unless_told(body):
    if body.get("reasoning_effort") != "none":
        return completion(text="", finish="length", reasoning_content="Let me see")
    return None


def wants_a_count(body):
    if body["logprobs"] is True:
        return error(400, "Input validation error: logprobs must be an integer")
    return None


def one_sampling_setting(body):
    if "top_p" in body and "temperature" in body:
        return error(400, "`temperature` and `top_p` cannot both be specified for this model.")
    return None


def false_certainty(body):
    certain = position("4", {"4": 1.0})
    certain["top_logprobs"].append({"token": "3", "logprob": -9999})
    return completion(certain) if body.get("logprobs") else None


@pytest.mark.parametrize(
    "quirk", [reasoning_model, thinks_unless_told, wants_a_count, one_sampling_setting]
)
def test_the_dialect_is_learned_once(serve, quirk):
    server = serve(TRUTH, intercept=quirk)
    q = ask(texts(8))
    assert (q.provenance["method"], shares(q, 7)) == ("logprobs", EXPECTED)
    assert len(server.answered) == 8
    assert ask(texts(8), Prompt("Another: {text}", range(1, 6))).usage["requests"] == 8


@pytest.mark.parametrize(
    ("traits", "reason"),
    [
        ({"logprobs": False}, "no logprobs"),
        ({"intercept": always_reasoning_model}, "no logprobs"),
        ({"intercept": false_certainty}, "claim certainty"),
    ],
)
class TestAServerWithoutUsableLogprobs:
    def test_auto_says_what_it_chose_and_remembers(self, serve, traits, reason):
        serve(TRUTH, **traits)
        with pytest.warns(DippiWarning, match=f'chose "stated", because .*{reason}'):
            q, more = ask(texts(8)), ask(texts(10))
        assert q.provenance["method"] == "stated"
        assert all(shares(q, row) == EXPECTED for row in range(8))
        assert more.usage["requests"] == 2

    def test_an_explicit_method_fails_at_once(self, serve, traits, reason):
        server = serve(TRUTH, **traits)
        with pytest.raises(ElicitationError, match=f'{reason}.*Use method="auto"'):
            ask(texts(100), method="logprobs")
        assert len(server.requests) <= 5


def test_a_repaired_server_is_asked_afresh(serve):
    server = serve(TRUTH, intercept=false_certainty)
    with pytest.raises(ElicitationError):
        ask(texts(5), method="logprobs")
    server.intercept = None
    assert shares(ask(texts(5), method="logprobs")) == EXPECTED


def test_a_model_that_states_nothing_is_sampled(serve):
    serve(
        TRUTH,
        logprobs=False,
        intercept=lambda b: completion(text="4") if "JSON" in str(b) else None,
    )
    with pytest.warns(DippiWarning, match='chose "samples"'):
        assert ask(samples=400).mean()[0] == pytest.approx(3.75, abs=0.08)


@pytest.mark.parametrize(
    ("labels", "traits", "reason"),
    [
        (range(1, 26), {"intercept": reasoning_model}, "only 5 alternatives for 25 labels"),
        (range(1, 26), {"tokenize": by_digit}, "takes several tokens"),
        (range(-2, 3), {}, "takes several tokens"),
        (["entailment", "contradiction"], {"tokenize": by_digit}, "takes several tokens"),
    ],
)
def test_labels_that_one_reply_cannot_show_are_stated(serve, labels, traits, reason):
    serve({str(label): 1 / len(labels) for label in labels}, **traits)
    with pytest.warns(DippiWarning, match=reason):
        q = ask(texts(3), Prompt("{text}", labels))
    assert q.probabilities == pytest.approx(1 / len(labels))


def test_a_silent_cap_on_alternatives_is_noticed(serve):
    server = serve(
        {str(n): 0.04 for n in range(1, 26)},
        intercept=lambda body: server.reply_to(body | {"top_logprobs": 5}),
    )
    with pytest.warns(DippiWarning, match="only 5 alternatives"):
        assert ask(texts(3), Prompt("{text}", range(1, 26))).provenance["method"] == "stated"


def no_trailing_assistant(body):
    is_prefill = body["messages"][-1]["role"] == "assistant"
    return error(400, "The last message must be the user's.") if is_prefill else None


def counts_on_in_a_new_turn(body):
    if "Count from one" not in str(body):
        return None
    usage = {"prompt_tokens": 20 + 9 * (len(body["messages"]) - 1), "completion_tokens": 3}
    return completion(text=" five six") | {"usage": usage}


@pytest.mark.parametrize("quirk", [None, no_trailing_assistant, counts_on_in_a_new_turn])
def test_a_prefill_becomes_an_instruction_where_it_cannot_be_continued(serve, quirk):
    server = serve({"pleased": 0.8, "unhappy": 0.2}, intercept=quirk)
    q = ask(prompt="sentiment")
    assert q.mean()[0] == pytest.approx(1.2)
    assert q.provenance["prefill"] == "given as an instruction"
    last = server.requests[-1]["messages"][-1]
    assert last["role"] == "user"
    assert '"Overall, the writer is very ..."' in last["content"]


def test_a_server_that_refuses_the_flags_may_still_continue_a_prefill(serve):
    def strict(body):
        return error(400, "Unknown field") if "continue_final_message" in body else None

    serve({"pleased": 0.8, "unhappy": 0.2}, prefill=True, intercept=strict)
    assert ask(prompt="sentiment").provenance["prefill"] == "continued"


def test_extra_parameters_are_sent_and_never_argued_with(serve):
    server = serve(TRUTH)
    q = ask(parameters={"seed": 7, "top_p": None, "max_completion_tokens": 9})
    assert server.requests[0].keys() & {"seed", "top_p", "max_tokens"} == {"seed"}
    assert q.provenance["parameters"]["seed"] == 7
    server.intercept = lambda body: error(400, "Unsupported value: 'temperature'")
    with pytest.raises(ElicitationError, match=r"No request got through.*temperature"):
        ask(texts(100), parameters={"temperature": 0.3})
    assert len(server.requests) <= 1 + 5
