import asyncio
import inspect
import subprocess
import sys

import pandas as pd
import pytest

from dippi_llm import (
    InputError,
    check_model,
    elicit_distributions,
    elicit_distributions_async,
    estimate_cost,
)
from dippi_llm.elicit import ElicitOptions
from tests.elicit.helpers import STARS, ask, assert_same, texts


def test_both_twins_work_inside_a_running_loop(server):
    async def notebook():
        return ask(texts(5), cache=False), await elicit_distributions_async(texts(5), STARS, "toy")

    assert_same(*asyncio.run(notebook()))
    assert inspect.signature(elicit_distributions_async) == inspect.signature(elicit_distributions)


def test_cancelling_the_async_twin_keeps_the_replies_in_flight(serve):
    server = serve(latency=0.2)

    async def impatient():
        task = asyncio.create_task(
            elicit_distributions_async(texts(200), STARS, "toy", concurrency=8)
        )
        while len(server.requests) < 12:
            await asyncio.sleep(0.01)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    asyncio.run(impatient())
    server.latency = 0
    assert ask(texts(200)).usage["cached"] >= 12
    assert len(server.requests) == 200


def test_progress_goes_to_standard_error_and_names_the_method(server, capsys):
    ask(texts(3), progress=True)
    shown = capsys.readouterr()
    assert shown.out == ""
    assert "toy (logprobs)" in shown.err
    assert "3/3" in shown.err


def test_a_cached_run_imports_no_http_library(server):
    ask(["a"], "star_rating")
    script = (
        "import sys, dippi_llm; dippi_llm.elicit_distributions(['a'], 'star_rating', 'toy');"
        "print({'openai', 'aiohttp', 'httpx', 'xllamacpp'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"data": "one text"}, r"pass \[text\]"),
        ({"data": [["a"]]}, "holds a list"),
        ({"data": pd.DataFrame({"review": ["a"]})}, "with text="),
        ({"data": pd.DataFrame({"review": ["a"]}), "text": "reveiw"}, "Did you mean 'review'"),
        ({"data": pd.DataFrame([["a", "b"]], columns=["text", "text"])}, "2 columns"),
        ({"prompt": "stance"}, "must be a data frame"),
        ({"prompt": "star_ratings"}, "Did you mean 'star_rating'"),
        ({"prompt": "Rate {text}"}, r"Prompt\(template"),
        ({"prompt": "amount", "method": "logprobs"}, "needs a prompt with labels"),
        ({"method": "logprob"}, "Did you mean 'logprobs'"),
        ({"samples": 0}, "samples"),
        ({"concurrency": 1.5}, "concurrency"),
        ({"max_requests": -1}, "max_requests"),
        ({"timeout": 0}, "timeout"),
        ({"parameters": {"n": 3}}, "cannot set 'n'"),
        ({"parameters": {"seed": object()}}, "JSON"),
        ({"cache": None}, "cache must be"),
        ({"cache": False, "batch": True}, "need the cache"),
        ({"client": object()}, "client takes"),
        ({"base_url": "localhost:8000"}, "full address"),
        ({"api_key": "sk-a\nb"}, "characters"),
        ({"model": ""}, "must be a name"),
        ({"model": "missing.gguf"}, "Cannot read the model file"),
        ({"model": "local", "batch": True}, "inside this process"),
    ],
)
def test_bad_arguments_cost_no_request(server, keywords, complaint):
    with pytest.raises(InputError, match=complaint):
        ask(**keywords)
    assert server.requests == []


FUNCTIONS = [elicit_distributions, elicit_distributions_async, estimate_cost, check_model]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_each_function_names_every_option_with_the_same_type_and_default(function):
    def options(of):
        parameters = inspect.signature(of).parameters.values()
        return [p for p in parameters if p.kind >= p.KEYWORD_ONLY and "price" not in p.name]

    typed = {k: v for k, v in ElicitOptions.__annotations__.items() if "price" not in k}
    assert {p.name: p.annotation for p in options(function)} == typed
    assert options(function) == options(elicit_distributions)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_misspelt_keyword_is_answered_with_the_nearest(server, function):
    arguments = ["toy"] if function is check_model else [["a"], STARS, "toy"]
    with pytest.raises(TypeError, match=r"'max_request'\. Did you mean 'max_requests'"):
        asyncio.run(function(*arguments, max_request=5))
    assert server.requests == []


def test_frameworks_see_that_the_async_twin_is_a_coroutine_function():
    assert inspect.iscoroutinefunction(elicit_distributions_async)
