"""One elicitation from start to end: read the cache, connect, probe, and ask for the rest.

A `Run` makes the parts and hands each what it needs. None of them knows the run.
"""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

from dippi_llm.distributions import Distributions
from dippi_llm.elicit.answers import Answers
from dippi_llm.elicit.cache.replies import ReplyCache
from dippi_llm.elicit.cache.store import open_store
from dippi_llm.elicit.cost import checked_prices
from dippi_llm.elicit.dialect import CONSERVATIVE
from dippi_llm.elicit.downloads import downloads_folder
from dippi_llm.elicit.failures import NothingGetsThrough
from dippi_llm.elicit.items import Items
from dippi_llm.elicit.local import LocalEndpoint
from dippi_llm.elicit.methods import Plan, Task, first_method
from dippi_llm.elicit.options import ElicitOptions, check_options, first_given
from dippi_llm.elicit.probe import PROBE_ROWS, Probe
from dippi_llm.elicit.prompts import Prompt, as_prompt, labeled_rows_of
from dippi_llm.elicit.providers import Address, Endpoint, RemoteEndpoint
from dippi_llm.elicit.results import to_distributions
from dippi_llm.elicit.runtime import collected_rarely
from dippi_llm.elicit.templates import ends_of
from dippi_llm.elicit.transport import Transport
from dippi_llm.elicit.transport.dispatcher import Dispatcher
from dippi_llm.elicit.transport.limits import Budget, ConcurrencyLimiter
from dippi_llm.elicit.transport.live import LiveRequests
from dippi_llm.elicit.transport.sender import Sender
from dippi_llm.elicit.weights import DEFAULT, FORMER_DEFAULT, Weights, is_local, weights_of
from dippi_llm.errors import ElicitationError, InputError, note, option, warn

_CHARACTERS_THAT_FIT = 1000
_MOST_ON_A_CLUSTER = 4096


class Run:
    """Making one checks the arguments and reads the cache. Only `connected` sends anything."""

    def __init__(self, data: Any, prompt: Any, model: Any, options: ElicitOptions) -> None:
        prompt = as_prompt(prompt)
        check_options(options, prompt)
        self._options = options
        self._prices = checked_prices(options.get("input_price"), options.get("output_price"))
        self.budget = Budget(options["max_requests"])
        # "local" once stood for other weights, whose replies still serve if they are all there.
        may_be_former = model == "local" and runs_locally(model, options)
        endpoint = _endpoint(model, prompt, options, FORMER_DEFAULT if may_be_former else None)
        self._items = Items(data, prompt, options["text"], endpoint.escape)
        self._open_cache(endpoint, prompt)
        if not may_be_former:
            return
        held = self.answers.answered_count
        if held and not self.answers.pending():
            note(f'The cache answers from the former "local". For new replies, name {DEFAULT}.')
            return
        self._open_cache(_endpoint(model, prompt, options), prompt)
        if held and self.answers.pending():
            warn(
                f"The cache holds {held:,} of these {self._items.count:,} texts from the former "
                f'"local", of version 0.2. That name now stands for {self.endpoint.name}, '
                "and the two are never mixed. To carry on with the earlier one, name its file as "
                f"the model: {str(downloads_folder() / FORMER_DEFAULT.name)!r}."
            )

    def _open_cache(self, endpoint: Endpoint, prompt: Prompt) -> None:
        self.endpoint, options = endpoint, self._options
        parameters = dict(options["parameters"] or {})
        self._task = Task(
            endpoint.source,
            prompt,
            options["samples"] and int(options["samples"]),
            parameters,
            endpoint.escape,
        )
        self._cache = ReplyCache(open_store(options["cache"]), self._task, options["method"])
        saved = self._cache.saved_plan()
        self._has_saved_plan = saved is not None
        method = first_method(options["method"], self._task)
        dialect = self._cache.saved_dialect() or self.endpoint.default_dialect
        self.answers = self._read_cache(saved or Plan(method, dialect))

    @property
    def needs_a_server(self) -> bool:
        return not self._options["cache_only"] and bool(self.answers.pending())

    def result(self) -> Distributions | dict[Any, Distributions]:
        return to_distributions(self.answers, self.endpoint, self.budget, self._prices)

    async def connected(
        self, address: Address | None, job: Callable[[Sender], Awaitable[None]]
    ) -> None:
        """Do `job` over a connection. However it ends, the replies in flight reach the cache."""
        options, endpoint = self._options, self.endpoint
        usual = endpoint.concurrency if options["cluster"] is None else _MOST_ON_A_CLUSTER
        timeout = options["timeout"] or endpoint.timeout
        limiter = ConcurrencyLimiter(int(options["concurrency"] or usual), timeout)
        transport = await self._transport(address, limiter, timeout)
        dispatcher = Dispatcher(self.budget, limiter, endpoint.source.server)
        shortens = options["long_texts"] != "fail"
        sender = Sender(transport, dispatcher, self._cache, self._items.message_of, shortens)
        try:
            await dispatcher.supervise(job(sender))
        finally:
            await transport.close()
            self._cache.close()

    async def ask(self, sender: Sender) -> None:
        """Probe the server if need be, and answer or fail every pending item."""
        is_batch, progress = self._options["batch"], self._options["progress"]
        if not is_batch and (batches := self._cache.open_batches()):
            raise ElicitationError(
                f"{len(batches)} batches for this prompt and model were submitted and not "
                f"collected, so asking now could pay twice. Run with {option('batch', True)} to "
                "collect them; to stop waiting, cancel them at the provider first."
            )
        self._cache.name_source(self.endpoint.name)
        is_probed = True
        try:
            # How many draws a request may ask for shows only when that many are asked for.
            plan = self.answers.plan
            is_unsettled = plan.room is None and self.answers.method.may_reason
            if not self._has_saved_plan or plan.method == "samples" or is_unsettled:
                await self._probe(sender)
        except NothingGetsThrough as error:
            if not is_batch:
                raise
            # Azure's batch deployments take no live request.
            note(f"{error} Trying a small batch all the same.")
            is_probed = False
            await self._switch_to(replace(self.answers.plan, dialect=CONSERVATIVE))
        sender.dispatcher.expects_logprobs = True
        try:
            if is_batch:
                from dippi_llm.elicit.transport.batch import BatchJobs

                await BatchJobs(self.answers, sender, progress, is_probed=is_probed).ask()
            else:
                await LiveRequests(self.answers, sender, progress, self.endpoint.name).ask()
        finally:
            if not self._has_saved_plan and self.answers.answered_count:
                self._cache.save_plan(self.answers.plan)

    async def _probe(self, sender: Sender) -> None:
        rows = [self._items.values(item) for item in self.answers.pending()[:PROBE_ROWS]]
        tries = [rows]
        if self._options["long_texts"] != "fail":
            tries.append([[ends_of(text, _CHARACTERS_THAT_FIT) for text in row] for row in rows])
        for shown in tries:
            messages = list(map(self._items.fill, shown))
            probe = Probe(sender, self._task, self.answers.plan, messages, self._has_saved_plan)
            plan = await probe.choose(may_fall_back=self._options["method"] == "auto")
            if probe.is_conclusive:
                plan, self._has_saved_plan = self._cache.save_plan(plan), True
                break
        if plan != self.answers.plan:
            await self._switch_to(plan)

    async def _switch_to(self, plan: Plan) -> None:
        self.answers = await asyncio.to_thread(self._read_cache, plan)

    def _read_cache(self, plan: Plan) -> Answers:
        answers = Answers(self._items, self._task, plan, self._cache, self._options["long_texts"])
        if self._options.get("keep_replies"):
            answers.exchanges = {}
        with closing(self._cache), collected_rarely():
            answers.read_cache()
            unanswered = map(self._items.message, answers.pending())
            if self._cache.carry_over_seeded_draws(answers.method, unanswered):
                return self._read_cache(plan)
        return answers

    async def _transport(
        self, address: Address | None, limiter: ConcurrencyLimiter, timeout: float
    ) -> Transport:
        # Imported here: they take up to a second, and a cached run needs none.
        options = self._options
        if options["cluster"] is not None:
            from dippi_llm.elicit.transport.cluster import ClusterTransport

            target = self.endpoint if isinstance(self.endpoint, LocalEndpoint) else address
            assert target is not None
            cluster = ClusterTransport(
                target, self._task, timeout, self._cache, self.budget, limiter
            )
            await cluster.connect(options["cluster"])
            return cluster
        assert address is not None
        if first_given(options, "batch", "client", "http_client"):
            from dippi_llm.elicit.transport.sdk import SdkTransport

            client, http_client = options["client"], options["http_client"]
            wait = timeout if client is None else options["timeout"]
            return SdkTransport(address, limiter.most, wait, client, http_client)
        from dippi_llm.elicit.transport.http import HttpTransport

        return HttpTransport(address, limiter.most, timeout)


def runs_locally(model: Any, options: ElicitOptions) -> bool:
    if not isinstance(model, str | os.PathLike) or not str(model).strip():
        raise InputError(
            f'The model must be a name, "local", a folder or a .gguf file, not {model!r}.'
        )
    # Servers such as llama.cpp's own name their models after the file.
    names_a_server = isinstance(model, str) and first_given(options, "base_url", "client")
    return is_local(model) and not names_a_server


def _endpoint(
    model: Any, prompt: Prompt, options: ElicitOptions, weights: Weights | None = None
) -> Endpoint:
    if not runs_locally(model, options):
        return RemoteEndpoint(
            str(model), options["base_url"], options["api_key"], options["client"]
        )
    if unfit := first_given(options, "base_url", "client", "http_client", "batch"):
        raise InputError(
            f"The model {str(model)!r} runs inside this process, so {option(unfit)} does not "
            "apply. Leave it out, or name a server's model."
        )
    is_on_workers = options["cluster"] is not None
    examples = [*prompt.examples, *labeled_rows_of(prompt)]
    shared = len(prompt.system or "") + sum(len(f"{prompt.template}{one}") for one in examples)
    return LocalEndpoint(weights or weights_of(model), shared, options["progress"], is_on_workers)
