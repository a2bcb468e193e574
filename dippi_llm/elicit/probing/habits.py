"""The habits of a server that a check looks for, though a given run may never meet them."""

from dataclasses import replace

from dippi_llm.elicit.connecting.embedded import Embedded
from dippi_llm.elicit.probing.prefill import prefill_style
from dippi_llm.elicit.run import Run, Turn
from dippi_llm.elicit.sending.attempts import FEW_ATTEMPTS
from dippi_llm.elicit.sending.sender import Sender
from dippi_llm.elicit.wire.faults import RowFailure, TooLong
from dippi_llm.elicit.wire.filler import fresh_words
from dippi_llm.elicit.wire.replies import Reply
from dippi_llm.elicit.wire.request import Request

# Past the 4,096 tokens of many servers' default context, and cheap at any provider.
_LONG_TEXT = "The parcel came on time and the box was whole. " * 600
_DRAWS = 3


async def try_habits(run: Run, sender: Sender, found: dict[str, str], problems: list[str]) -> None:
    """Adds to `found` and `problems` as it goes, so that an error loses nothing."""

    async def fetch(request: Request) -> Reply:
        return await sender.fetch(Turn(request, request.key))

    dialect = run.approach.dialect
    if dialect.prefill == "unknown":
        dialect = replace(dialect, prefill=await prefill_style(run.task, dialect, fetch) or "none")
    found["Prefill"] = "continued" if dialect.continues_prefill else "not continued"
    found["Draws"], are_alike = await _draws(run, sender)
    if are_alike:
        problems.append(
            'Requests for different draws get the same reply, so method="samples" will not work. '
            "Turn off the server's fixed seed or the gateway's cache, and set no temperature of 0."
        )
    if isinstance(run.endpoint, Embedded):  # it refuses what it cannot read
        return
    words = f"a text of {len(_LONG_TEXT.split()):,} words"
    try:
        reply = await fetch(next(run.method.answer(run.message_of(_LONG_TEXT))))
    except TooLong as fault:
        found["Long texts"] = f"{words} does not fit"
        if "silently" in str(fault):
            problems.append(f"With {words}, {str(fault).partition(': ')[2]}. Such rows will fail.")
    except RowFailure as fault:
        found["Long texts"] = f"{words} fails ({fault})"
    else:
        found["Long texts"] = f"{words} fits"
        if reply["usage"][0] < len(_LONG_TEXT.split()) / 2:
            found["Long texts"] = "unknown"
            problems.append(
                "The server does not report how many tokens it read, so neither the cost nor a "
                "text that it cuts short can be seen. Make sure that your longest text fits."
            )


async def _draws(run: Run, sender: Sender) -> tuple[str, bool]:
    """How draws are had, and whether separate requests for them come back alike."""
    dialect = run.approach.dialect
    message = f"Some words are {fresh_words()} Write six other random words, and nothing else."
    form = run.task.form(dialect, [], tokens=24, temperature=1, logprobs=False)
    try:
        many = len(
            (await sender.send_aside(Request(form, message, choices=2).body(), 1))["choices"]
        )
    except RowFailure:
        many = 1
    how = "several in one request" if many > 1 else "one request each"
    for refused in ((), ("seed",), ("seed", "user")):
        plainer = replace(dialect, refused=(*dialect.refused, *refused))
        form = run.task.form(plainer, [], tokens=24, temperature=1, logprobs=False)
        try:
            bodies = (Request(form, message, draw=draw).body() for draw in range(1, _DRAWS + 1))
            replies = [await sender.send_aside(body, FEW_ATTEMPTS) for body in bodies]
        except RowFailure:
            continue
        texts = {reply["choices"][0]["text"] for reply in replies}
        return how, many == 1 and len(texts) == 1 and "" not in texts
    return "refused", False
