"""Trying a model on a few made-up rows, to say what it can do and what is wrong."""

import os
import time
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import dippi_llm
from dippi_llm.elicit.api import new_run
from dippi_llm.elicit.assembly import assemble
from dippi_llm.elicit.chat import Reply, Request, fresh_words
from dippi_llm.elicit.cost import checked_prices
from dippi_llm.elicit.failures import RowFailure, TooLong
from dippi_llm.elicit.local import Embedded, gpus
from dippi_llm.elicit.probe import prefill_style
from dippi_llm.elicit.prompts import Prompt, as_prompt
from dippi_llm.elicit.run import Run, Turn
from dippi_llm.elicit.runtime import run_to_end
from dippi_llm.elicit.steps import ask_server, settle
from dippi_llm.elicit.transport.client import Sender
from dippi_llm.elicit.transport.retries import FEW_ATTEMPTS
from dippi_llm.elicit.usage import Ledger
from dippi_llm.errors import DippiError, DippiWarning, InputError, counted, printable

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


_TEXTS = (
    "The kettle boils fast and looks good on the counter. The lid is a little stiff, but after "
    "three months of daily use I would buy it again.",
    "The second jacket also came with a broken zip, and nobody answered my messages for two "
    "weeks. The cloth is decent, which makes it all the more annoying.",
    "It does what the box says, no more and no less. Setting it up took an evening, and the price "
    "is about what others ask.",
)
# A check that meets a failing server should say so soon.
_MOST_REQUESTS_A_LABEL, _MOST_REQUESTS = 3, 200


@dataclass(frozen=True)
class Checkup:
    # What was found, by the heading under which it is printed.
    findings: dict[str, str]
    problems: list[str] = field(default_factory=list)
    # None if no row got an answer.
    method: str | None = None
    # Of 1,000 rows; None unless prices were given.
    cost: float | None = None

    def __str__(self) -> str:
        width = max(map(len, self.findings)) + 2
        lines = [f"{name:{width}}{printable(found)}" for name, found in self.findings.items()]
        verdicts = [f"Problem: {printable(problem)}" for problem in self.problems]
        return "\n".join([*lines, "", *(verdicts or ["No problem was found."])])


def check_model(
    model: str | os.PathLike[str],
    prompt: Prompt | str | os.PathLike[str] | None = None,
    *,
    input_price: float | None = None,
    output_price: float | None = None,
    **keywords: Any,
) -> Checkup:
    """Spend a few requests on made-up texts, and say how the model can be used.

    Takes the keywords of `elicit_distributions`, and the prices of a million tokens. The prompt is
    by default "star_rating", or "sentiment" for a model in this process. The cache is neither read
    nor written. The result has `method`, `cost` (of 1,000 rows), `findings` and `problems`; it
    prints as a report that holds no key. A server's failure is among the problems, not raised.
    """
    prices = checked_prices(input_price, output_price)
    run = _trial_run(model, prompt, keywords)
    found = {"dippi_llm": dippi_llm.__version__, "Model": run.endpoint.name, **_whereabouts(run)}
    problems: list[str] = []
    cost = None

    async def job(run: Run, sender: Sender) -> None:
        began = time.monotonic()
        await settle(run, sender)
        if run.answers.answered_count:
            seconds = (time.monotonic() - began) / run.ledger.requests
            found.update(_abilities(run), Speed=f"{seconds:.2f} s a request")
            await try_habits(run, sender, found, problems)

    try:
        with run.endpoint.opened() as address:
            run_to_end(ask_server(run, address, job))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assemble(run)
        told = [str(each.message) for each in caught if each.category is DippiWarning]
        problems[:0] = [message for message in told if not message.startswith('method="auto"')]
    except DippiError as error:
        problems.append(str(error))
    spent = run.ledger.usage()
    if run.answers.answered_count:
        requests, *tokens = _use_of_a_thousand(run)
        cost = float(np.dot(prices[:2], tokens) / 1e6) if prices else None
        found["1,000 rows"] = (
            f"{requests:,.0f} requests, {tokens[0]:,.0f} tokens in and {tokens[1]:,.0f} out"
            + ("" if cost is None else f", costing {cost:,.4f}")
            + f", for texts of {round(np.mean([len(text.split()) for text in _TEXTS]))} words"
        )
    found["This check"] = (
        f"{counted(spent['requests'], 'request')}, {spent['input_tokens']:,} tokens in and "
        f"{spent['output_tokens']:,} out"
    )
    return Checkup(found, problems, run.approach.method if "Method" in found else None, cost)


def _trial_run(model: Any, prompt: Any, keywords: dict[str, Any]) -> Run:
    if unfit := [name for name in ("batch", "cache_only", "text") if keywords.get(name)]:
        raise InputError(f"A check asks live about texts of its own. Leave {unfit[0]} out.")
    keywords = keywords | {"cache": False, "progress": False}
    if prompt is None:
        is_here = isinstance(new_run([], "star_rating", model, **keywords).endpoint, Embedded)
        prompt = "sentiment" if is_here else "star_rating"
    prompt = as_prompt(prompt)
    if keywords.get("max_requests") is None:
        per_label = _MOST_REQUESTS_A_LABEL * len(prompt.labels or ())
        keywords["max_requests"] = _MOST_REQUESTS + per_label
    columns = {name: np.roll(_TEXTS, shift) for shift, name in enumerate(prompt.fields)}
    return new_run(pd.DataFrame(columns), prompt, model, **keywords)


def _whereabouts(run: Run) -> dict[str, str]:
    if not isinstance(run.endpoint, Embedded):
        source = run.endpoint.key_source
        return {"Server": run.endpoint.source.server, "Key": f"from {source}" if source else "none"}
    if run.settings.cluster is not None:
        return {"Server": "llama.cpp on the cluster's workers"}
    return {"Server": f"llama.cpp in this process, on {', '.join(gpus()) or 'the CPU'}"}


def _abilities(run: Run) -> dict[str, str]:
    approach, dialect = run.approach, run.approach.dialect
    reason = f", because {approach.fallback_reason}" if approach.fallback_reason else ""
    thinking = {"default": "none seen", "off": "turned off"}.get(dialect.thinking, "always on")
    found = {
        "Answered by": ", ".join(run.ledger.model_versions) or "not reported",
        "Method": f"{approach.method}{reason}",
        "Thinking": thinking,
        "Refuses": ", ".join(dialect.refused) or "none of the usual parameters",
    }
    if approach.method == "logprobs":
        first = next(run.method.answer(run.message(int(np.nanargmax(run.answers.label_mass)))))
        positions = (run.cached(first.key) or {"choices": [{}]})["choices"][0].get("tokens", [])
        listed = max((len(position[2]) for position in positions), default=0)
        mass = np.nanmedian(run.answers.label_mass)
        found["Logprobs"] = f"{listed} alternatives, with {mass:.0%} of the probability on labels"
    return found


def _use_of_a_thousand(run: Run) -> list[float]:
    """Requests, input tokens and output tokens, without those that only the probe needed."""
    ledger = run.ledger
    run.ledger = Ledger(None)
    for question in range(run.questions.question_count):
        run.answer_from_cache(question)
    usage, run.ledger = run.ledger.usage(), ledger
    names = ("cached", "total_input_tokens", "total_output_tokens")
    return [1000 * usage[name] / len(run.questions) for name in names]
