"""Messages name an argument as the user would type it."""

import asyncio
import inspect

import pytest

from dippi_llm.errors import checks_keywords, either, option, speaking_of_flags


def test_an_argument_is_a_keyword_in_python_and_a_flag_in_a_command():
    def worded():
        return [
            option("family", "shares"),
            option("batch", True),
            option("method", "two words", flag="elicitation"),
            option("learner"),
            either("index", "row"),
        ]

    flags = {name: f"--{name}" for name in ("family", "batch", "elicitation")}
    with speaking_of_flags(flags):
        typed = worded()
    assert typed == ["--family shares", "--batch", "--elicitation 'two words'", "learner=", "row"]
    assert worded() == ["family='shares'", "batch=True", "method='two words'", "learner=", "index"]


def test_a_coroutine_function_stays_one_and_names_the_nearest_keyword():
    @checks_keywords(TypeError)
    async def ask(*, samples: int = 20):
        return samples

    assert inspect.iscoroutinefunction(ask)
    assert asyncio.run(ask(samples=3)) == 3
    with pytest.raises(TypeError, match=r"no keyword 'sample'\. Did you mean 'samples'\?"):
        asyncio.run(ask(sample=3))
