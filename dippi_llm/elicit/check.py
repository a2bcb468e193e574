"""Trying a model on a few made-up rows, to say what it can do and what is wrong."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import dippi_llm
from dippi_llm.elicit.answers import Answers
from dippi_llm.elicit.chat import Request, nonce
from dippi_llm.elicit.dialect import Dialect
from dippi_llm.elicit.failures import RowFailure, TooLong
from dippi_llm.elicit.methods import Task, method_option
from dippi_llm.elicit.options import ElicitOptions, first_given
from dippi_llm.elicit.probe import prefill_style
from dippi_llm.elicit.prompts import as_prompt
from dippi_llm.elicit.results import warn_of_problems
from dippi_llm.elicit.run import Run, runs_locally
from dippi_llm.elicit.runtime import run_to_end
from dippi_llm.elicit.transport.dispatcher import FEW_ATTEMPTS
from dippi_llm.elicit.transport.sender import Sender
from dippi_llm.errors import (
    DippiError,
    InputError,
    counted,
    encodable,
    option,
    printable,
    recorded_warnings,
)

# Past the 4,096 tokens of many servers' default context, and cheap at any provider.
_LONG_TEXT = "The parcel came on time and the box was whole. " * 600
_DRAWS = 3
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
class ModelCheck:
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
        return encodable("\n".join([*lines, "", *(verdicts or ["No problem was found."])]))


def run_check(
    model: Any, prompt: Any, options: ElicitOptions, prices: tuple[float, ...] | None
) -> ModelCheck:
    if unfit := first_given(options, "batch", "cache_only", "text"):
        raise InputError(f"A check asks live about texts of its own. Leave {option(unfit)} out.")
    is_local = runs_locally(model, options)
    usual = "sentiment" if is_local else "star_rating"
    run = _run_on_made_up_rows(model, usual if prompt is None else prompt, options)
    endpoint = run.endpoint
    # Filled in as the check goes on, so that an error loses nothing.
    found = {"dippi_llm": dippi_llm.__version__, "Model": endpoint.name, **endpoint.description()}
    problems: list[str] = []

    async def job(sender: Sender) -> None:
        began = time.monotonic()
        await run.ask(sender)
        if not run.answers.answered_count:
            return
        seconds = (time.monotonic() - began) / run.budget.requests
        found.update(_capabilities(run.answers), Speed=f"{seconds:.2f} s a request")
        task, dialect = run.answers.task, run.answers.plan.dialect
        found["Prefill"] = await _check_prefill(sender, task, dialect)
        found["Draws"] = await _check_draws(sender, task, dialect, problems)
        if not is_local:  # llama.cpp refuses what it cannot read
            found["Long texts"] = await _check_long_text(sender, run.answers, problems)

    try:
        with endpoint.opened() as address:
            run_to_end(run.connected(address, job))
        with recorded_warnings(hold_back=True) as warned:
            warn_of_problems(run.answers)
        problems[:0] = warned
    except DippiError as error:
        problems.append(str(error))
    answers, spent, cost = run.answers, run.budget, None
    if answers.answered_count:
        # Without the requests that only the probe needed.
        used = answers.cost_in_cache(range(answers.items.count))
        requests, *tokens = 1000 * used / answers.items.row_count
        cost = float(np.dot(prices[:2], tokens) / 1e6) if prices else None
        found["1,000 rows"] = (
            f"{requests:,.0f} requests, {tokens[0]:,.0f} tokens in and {tokens[1]:,.0f} out"
            + ("" if cost is None else f", costing {cost:,.4f}")
            + f", for texts of {round(np.mean([len(text.split()) for text in _TEXTS]))} words"
        )
    found["This check"] = (
        f"{counted(spent.requests, 'request')}, {spent.tokens.input:,} tokens in and "
        f"{spent.tokens.output:,} out"
    )
    return ModelCheck(found, problems, answers.plan.method if "Method" in found else None, cost)


def _run_on_made_up_rows(model: Any, prompt: Any, options: ElicitOptions) -> Run:
    prompt, most = as_prompt(prompt), options["max_requests"]
    if most is None:
        most = _MOST_REQUESTS + _MOST_REQUESTS_A_LABEL * len(prompt.labels or ())
    options = options | {"cache": False, "progress": False, "max_requests": most}
    columns = {name: np.roll(_TEXTS, shift) for shift, name in enumerate(prompt.fields)}
    return Run(pd.DataFrame(columns), prompt, model, options)


def _capabilities(answers: Answers) -> dict[str, str]:
    plan, dialect = answers.plan, answers.plan.dialect
    reason = f", because {plan.fallback_reason}" if plan.fallback_reason else ""
    thinking = {"default": "none seen", "off": "turned off"}.get(dialect.thinking, "always on")
    found = {
        "Answered by": ", ".join(answers.model_versions) or "not reported",
        "Method": f"{plan.method}{reason}",
        "Thinking": thinking,
        "Refuses": ", ".join(dialect.refused) or "none of the usual parameters",
    }
    if plan.method == "logprobs":
        message = answers.items.message(int(np.nanargmax(answers.label_mass)))
        reply = answers.cache.get(answers.method.first_request(message).key)
        positions = reply["choices"][0].get("tokens", []) if reply else []
        listed = max((len(position[2]) for position in positions), default=0)
        mass = np.nanmedian(answers.label_mass)
        found["Logprobs"] = f"{listed} alternatives, with {mass:.0%} of the probability on labels"
    return found


async def _check_prefill(sender: Sender, task: Task, dialect: Dialect) -> str:
    if dialect.prefill == "unknown":
        style = await prefill_style(task, dialect, sender.fetch_one)
        dialect = replace(dialect, prefill=style or "none")
    return "continued" if dialect.continues_prefill else "not continued"


async def _check_draws(sender: Sender, task: Task, dialect: Dialect, problems: list[str]) -> str:
    message = f"Some words are {nonce()} Write six other random words, and nothing else."

    async def draw(request: Request, attempts: int) -> list[str]:
        reply = await sender.send_uncached(request.body(), attempts)
        return [choice["text"] for choice in reply["choices"]]

    form = task.form(dialect, [], tokens=24, temperature=1)
    try:
        takes_n = len(await draw(Request(form, message, choices=2), 1)) > 1
    except RowFailure:
        takes_n = False
    for refused in ((), ("seed",), ("seed", "user")):
        plainer = replace(dialect, refused=(*dialect.refused, *refused))
        form = task.form(plainer, [], tokens=24, temperature=1)
        requests = [Request(form, message, draw=number) for number in range(1, _DRAWS + 1)]
        try:
            texts = {(await draw(request, FEW_ATTEMPTS))[0] for request in requests}
        except RowFailure:
            continue
        if not takes_n and len(texts) == 1 and "" not in texts:
            problems.append(
                f"Requests for different draws get the same reply, so {method_option('samples')} "
                "will not work. Turn off the server's fixed seed or the gateway's cache, and set "
                "no temperature of 0."
            )
        return "several in one request" if takes_n else "one request each"
    return "refused"


async def _check_long_text(sender: Sender, answers: Answers, problems: list[str]) -> str:
    words = len(_LONG_TEXT.split())
    text = f"a text of {words:,} words"
    request = answers.method.first_request(answers.items.message_of(_LONG_TEXT))
    try:
        reply = await sender.fetch_one(request)
    except TooLong as fault:
        if "silently" in str(fault):
            problems.append(f"With {text}, {str(fault).partition(': ')[2]}. Such rows will fail.")
        return f"{text} does not fit"
    except RowFailure as fault:
        return f"{text} fails ({fault})"
    if reply["usage"][0] < words / 2:
        problems.append(
            "The server does not report how many tokens it read, so neither the cost nor a "
            "text that it truncates can be seen. Make sure that your longest text fits."
        )
        return "unknown"
    return f"{text} fits"
