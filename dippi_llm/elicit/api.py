"""The public functions that ask a model."""

import asyncio
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from dippi_llm.distributions import Distributions
from dippi_llm.elicit.check import ModelCheck, run_check
from dippi_llm.elicit.cost import CostEstimate, checked_prices, estimate, summed
from dippi_llm.elicit.options import ElicitOptions, PathLike
from dippi_llm.elicit.prompts import Prompt, as_prompt
from dippi_llm.elicit.run import Run
from dippi_llm.elicit.runtime import run_to_end
from dippi_llm.elicit.transport.limits import Budget
from dippi_llm.errors import InputError, checks_keywords


@checks_keywords(TypeError)
def elicit_distributions(
    data: Any,
    prompt: Prompt | PathLike | Mapping[Any, Prompt | PathLike],
    model: PathLike,
    *,
    text: str | None = None,
    method: str = "auto",
    samples: int | None = None,
    base_url: str | None = None,
    api_key: str | None = None,
    cache: bool | PathLike = True,
    concurrency: int | None = None,
    max_requests: int | None = None,
    progress: bool | None = None,
    parameters: Mapping[str, Any] | None = None,
    client: Any = None,
    http_client: Any = None,
    timeout: float | None = None,
    batch: bool = False,
    cache_only: bool = False,
    long_texts: str = "fail",
    cluster: Any = None,
    keep_replies: bool = False,
    input_price: float | None = None,
    output_price: float | None = None,
) -> Distributions | Any:
    """Ask a model for a distribution over the answer for each row.

    One row comes out for every row in, in order and with the input's index. A row that got no
    answer is marked in `failed`, with its reason in `failure_reasons`. Each reply is cached as it
    arrives, so running again after an error or Ctrl-C asks only for what is missing. For a
    codebook with `multiple=True`, the result is a dict from each code to its `Distributions`.

    Args:
        data: Strings, a Series, or a data frame, of pandas or polars.
        prompt: A `Prompt`, a built-in's name or the path of a TOML file. A mapping of them is a
            questionnaire, and gives a dict of `Distributions` under the same names.
        model: A model's name on the server, "provider/name" for a well-known provider, or one to
            run here: "local", "local/OWNER/REPO" from the Hugging Face hub, a folder or a .gguf.
        text: The column behind `{text}`, if it is not called "text".
        method: "logprobs", "samples", "stated", or "auto" for the best that the server can do.
        samples: The replies sampled for each row: by default 20 for "samples", and 5 chains for the
            logprobs of a model that reasons or thinks first.
        base_url: An OpenAI-compatible server, or a provider's name; by default OPENAI_BASE_URL,
            or else OpenAI.
        api_key: By default the provider's usual variable, such as OPENAI_API_KEY.
        cache: True for DIPPI_CACHE or the user's cache folder, a folder, or False.
        concurrency: The most requests in flight; by default 64, and 1 for a local model.
        max_requests: A hard cap on requests, retries included.
        progress: Whether to show a bar; by default in a terminal or notebook.
        parameters: More keys for each request's body. None as a value removes a key.
        client: An openai client of your own, sync or async, Azure's included.
        http_client: An httpx client of your own, sync or async.
        timeout: Seconds to wait for a reply; by default 120, and 1,800 for a local model.
        batch: Send the rows through the Batch API, and wait for them.
        cache_only: Send nothing; the rows that are not in the cache fail.
        long_texts: What becomes of a text that is too long for the model: "fail", "ends" to keep
            its start and end, or "parts" to ask about it piece by piece.
        cluster: A `distributed.Client` or a scheduler's address, whose workers do the asking.
        keep_replies: Keep what was sent and said, for `q.replies()`.
        input_price: With `output_price`, that of a million tokens, for the cost in `q.usage`.
    """
    options = ElicitOptions(
        text=text, method=method, samples=samples, base_url=base_url, api_key=api_key, cache=cache,
        concurrency=concurrency, max_requests=max_requests, progress=progress, timeout=timeout,
        parameters=parameters, client=client, http_client=http_client, batch=batch,
        cache_only=cache_only, long_texts=long_texts, cluster=cluster, keep_replies=keep_replies,
        input_price=input_price, output_price=output_price,
    )  # fmt: skip
    runs = _runs(data, prompt, model, options)
    for run in _with_work_left(runs, max_requests):
        with run.endpoint.opened() as address:
            run_to_end(run.connected(address, run.ask))
    return _results(prompt, runs)


@checks_keywords(TypeError)
async def elicit_distributions_async(
    data: Any,
    prompt: Prompt | PathLike | Mapping[Any, Prompt | PathLike],
    model: PathLike,
    *,
    text: str | None = None,
    method: str = "auto",
    samples: int | None = None,
    base_url: str | None = None,
    api_key: str | None = None,
    cache: bool | PathLike = True,
    concurrency: int | None = None,
    max_requests: int | None = None,
    progress: bool | None = None,
    parameters: Mapping[str, Any] | None = None,
    client: Any = None,
    http_client: Any = None,
    timeout: float | None = None,
    batch: bool = False,
    cache_only: bool = False,
    long_texts: str = "fail",
    cluster: Any = None,
    keep_replies: bool = False,
    input_price: float | None = None,
    output_price: float | None = None,
) -> Distributions | Any:
    """`elicit_distributions`, with the same keywords, on the caller's event loop."""
    options = ElicitOptions(
        text=text, method=method, samples=samples, base_url=base_url, api_key=api_key, cache=cache,
        concurrency=concurrency, max_requests=max_requests, progress=progress, timeout=timeout,
        parameters=parameters, client=client, http_client=http_client, batch=batch,
        cache_only=cache_only, long_texts=long_texts, cluster=cluster, keep_replies=keep_replies,
        input_price=input_price, output_price=output_price,
    )  # fmt: skip
    # Reading a large cache and loading a model take seconds, which the loop should not lose.
    runs = await asyncio.to_thread(_runs, data, prompt, model, options)
    for run in _with_work_left(runs, max_requests):
        with ExitStack() as stack:
            address = await asyncio.to_thread(stack.enter_context, run.endpoint.opened())
            await run.connected(address, run.ask)
    return _results(prompt, runs)


def cached_entries(data: Any, prompt: Prompt, model: Any, keywords: Any) -> dict[str, Any]:
    """What the cache holds for these very rows, and all it takes to read that. Nothing is sent."""
    options: Any = dict.fromkeys(ElicitOptions.__annotations__)
    options |= {"method": "auto", "cache": True, "long_texts": "fail", **keywords}
    answers = Run(data, prompt, model, options | {"keep_replies": True}).answers
    exchanges = (one for own in (answers.exchanges or {}).values() for one in own)
    return answers.cache.companions() | {request.key: reply for request, reply in exchanges}


def _runs(data: Any, prompt: Any, model: Any, options: ElicitOptions) -> list[Run]:
    """One for each question, so that all are checked before any is paid for."""
    if not isinstance(prompt, Mapping):
        return [Run(data, prompt, model, options)]
    prompts = list(map(as_prompt, _listed(prompt)))
    data = list(data) if isinstance(data, Iterator) else data
    plain = options | {"text": None} if any("text" in p.fields for p in prompts) else options
    return [Run(data, one, model, options if "text" in one.fields else plain) for one in prompts]


def _listed(given: Any) -> list[Any]:
    if not isinstance(given, list | tuple | Mapping):
        return [given]
    if not given:
        raise InputError("The list of prompts or models is empty. Give at least one.")
    return list(given.values() if isinstance(given, Mapping) else given)


def _with_work_left(runs: list[Run], max_requests: int | None) -> Iterator[Run]:
    """They share the cap on requests."""
    for run in runs:
        if run.needs_a_server:
            run.budget = Budget(max_requests, sum(each.budget.requests for each in runs))
            yield run


def _results(prompt: Any, runs: list[Run]) -> Any:
    qs = [run.result() for run in runs]
    return dict(zip(prompt, qs, strict=True)) if isinstance(prompt, Mapping) else qs[0]


@checks_keywords(TypeError)
def estimate_cost(
    data: Any,
    prompt: Any,
    model: Any,
    *,
    input_price: float | None = None,
    output_price: float | None = None,
    cached_input_price: float | None = None,
    text: str | None = None,
    method: str = "auto",
    samples: int | None = None,
    base_url: str | None = None,
    api_key: str | None = None,
    cache: bool | PathLike = True,
    concurrency: int | None = None,
    max_requests: int | None = None,
    progress: bool | None = None,
    parameters: Mapping[str, Any] | None = None,
    client: Any = None,
    http_client: Any = None,
    timeout: float | None = None,
    batch: bool = False,
    cache_only: bool = False,
    long_texts: str = "fail",
    cluster: Any = None,
    keep_replies: bool = False,
) -> CostEstimate:
    """What `elicit_distributions` would spend with the same arguments, net of the cache.

    It sends no request and needs no key. The prices are for a million tokens, in any currency.
    `cached_input_price` is that of input which the provider reuses from an earlier request. The
    result has `rows`, `cached_rows`, `requests`, `input_tokens`, `reusable_tokens`,
    `output_tokens`, `cost` and `method`, and prints as a sentence. Given several prompts or
    models, in a list or a mapping, it is the total for each prompt with each model.
    """
    options = ElicitOptions(
        text=text, method=method, samples=samples, base_url=base_url, api_key=api_key, cache=cache,
        concurrency=concurrency, max_requests=max_requests, progress=progress, timeout=timeout,
        parameters=parameters, client=client, http_client=http_client, batch=batch,
        cache_only=cache_only, long_texts=long_texts, cluster=cluster,
    )  # fmt: skip
    prices = checked_prices(input_price, output_price, cached_input_price)
    prompts = dict(enumerate(_listed(prompt)))
    runs = (run for one in _listed(model) for run in _runs(data, prompts, one, options))
    return summed([estimate(run.answers, prices) for run in runs])


@checks_keywords(TypeError)
def check_model(
    model: PathLike,
    prompt: Prompt | PathLike | None = None,
    *,
    input_price: float | None = None,
    output_price: float | None = None,
    text: str | None = None,
    method: str = "auto",
    samples: int | None = None,
    base_url: str | None = None,
    api_key: str | None = None,
    cache: bool | PathLike = True,
    concurrency: int | None = None,
    max_requests: int | None = None,
    progress: bool | None = None,
    parameters: Mapping[str, Any] | None = None,
    client: Any = None,
    http_client: Any = None,
    timeout: float | None = None,
    batch: bool = False,
    cache_only: bool = False,
    long_texts: str = "fail",
    cluster: Any = None,
    keep_replies: bool = False,
) -> ModelCheck:
    """Spend a few requests on made-up texts, and say how the model can be used.

    Takes the keywords of `elicit_distributions`, and the prices of a million tokens. The prompt is
    by default "star_rating", or "sentiment" for a model in this process. The cache is neither read
    nor written. The result has `method`, `cost` (of 1,000 rows), `findings` and `problems`; it
    prints as a report that holds no key. A server's failure is among the problems, not raised.
    """
    options = ElicitOptions(
        text=text, method=method, samples=samples, base_url=base_url, api_key=api_key, cache=cache,
        concurrency=concurrency, max_requests=max_requests, progress=progress, timeout=timeout,
        parameters=parameters, client=client, http_client=http_client, batch=batch,
        cache_only=cache_only, long_texts=long_texts, cluster=cluster,
    )  # fmt: skip
    return run_check(model, prompt, options, checked_prices(input_price, output_price))
