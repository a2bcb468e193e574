"""Whether, and how, a server continues a reply that was started for it."""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from dippi_llm.elicit.requesting import Task
from dippi_llm.elicit.wire.dialect import Dialect
from dippi_llm.elicit.wire.faults import RowFailure
from dippi_llm.elicit.wire.replies import Reply
from dippi_llm.elicit.wire.request import Request

_COUNTING = "Count from one to ten in words, on one line, with nothing but spaces between them."
_COUNTED, _NEXT = "one two three four", " five"
# A finished turn and the start of a new one add at least this many tokens to the prefill's own.
_TOKENS_OF_A_TURN = 3

Fetch = Callable[[Request], Awaitable[Reply]]


async def prefill_style(task: Task, dialect: Dialect, fetch: Fetch) -> str | None:
    """A key of PREFILL_STYLES or "none"; None if the server refused every style."""
    # DeepSeek continues a prefill at its /beta address only, and only when told to.
    for style in ["prefix"] if task.source.server.endswith("/beta") else ["flags", "trailing"]:
        try:
            continues = await _continues(task, replace(dialect, prefill=style), fetch)
        except RowFailure:
            continue
        return style if continues else "none"
    return None


async def _continues(task: Task, dialect: Dialect, fetch: Fetch) -> bool:
    form = task.form(dialect, [], tokens=16, temperature=0, logprobs=False)
    started = await fetch(Request(form, _COUNTING, _COUNTED))
    if not started["choices"][0]["text"].removeprefix(_COUNTED).startswith(_NEXT):
        return False
    # A model may also pick the count up in a turn of its own, which shows in the token count.
    bare = await fetch(Request(form, _COUNTING))
    return started["usage"][0] - bare["usage"][0] < len(_COUNTED.split()) + _TOKENS_OF_A_TURN
