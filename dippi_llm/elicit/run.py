"""One elicitation: what the cache answers, what is left to ask, and the result."""

import os
from collections.abc import Generator
from typing import Any

import numpy as np

from dippi_llm.distributions import Distributions, annotate
from dippi_llm.elicit.composing.leakage import rows_in_prompt
from dippi_llm.elicit.composing.prompt import as_prompt, keys_of
from dippi_llm.elicit.composing.questions import Questions
from dippi_llm.elicit.composing.template import Template
from dippi_llm.elicit.connecting.embedded import Embedded, is_local
from dippi_llm.elicit.connecting.remote import Remote
from dippi_llm.elicit.requesting import Answer, Task
from dippi_llm.elicit.settings import Settings
from dippi_llm.elicit.storing.approaches import Approach, Approaches
from dippi_llm.elicit.storing.store import DiskStore, MemoryStore, Store, cache_folder
from dippi_llm.elicit.tallying.answers import NOT_CACHED, Answers, commonest
from dippi_llm.elicit.tallying.ledger import Ledger
from dippi_llm.elicit.wire.faults import RowFailure
from dippi_llm.elicit.wire.replies import Reply
from dippi_llm.elicit.wire.request import Request
from dippi_llm.errors import InputError, listing, warn


class Run:
    """Checks the arguments and reads the cache. It sends nothing."""

    def __init__(self, data: Any, prompt: Any, model: Any, settings: Settings) -> None:
        prompt = as_prompt(prompt)
        if settings.method == "logprobs" and not prompt.labels:
            raise InputError(
                'method="logprobs" needs a prompt with labels. For a continuous answer, use '
                '"samples" or "stated".'
            )
        self.settings = settings
        self.endpoint = _endpoint(model, settings)
        self.questions = Questions(data, Template(prompt.template), settings.text)
        parameters = dict(settings.parameters or {})
        self.task = Task(self.endpoint.source, prompt, int(settings.samples), parameters)
        self.ledger = Ledger(settings.max_requests)
        self.store: Store = MemoryStore()
        if settings.cache is not False:
            self.store = DiskStore(cache_folder(None if settings.cache is True else settings.cache))
        self.approaches = Approaches(self.store, self.task, settings.method)
        remembered = self.approaches.remembered()
        # How many draws a request may ask for shows only when that many are asked for.
        self.needs_probe = remembered is None or remembered.method == "samples"
        self.adopt(remembered or self.approaches.guess(self.endpoint.first_guess))

    def adopt(self, approach: Approach) -> None:
        """Answer every row by `approach`, as far as the cache allows."""
        self.approach, self.method = approach, approach.build(self.task)
        self.answers = Answers(self.questions.question_count, self.method)
        self.ledger.forget_rows()
        try:
            for question in range(self.questions.question_count):
                self.answer_from_cache(question)
        finally:
            self.store.close()

    def message(self, question: int) -> str:
        return self.endpoint.neutralised(self.questions.message(question))

    def conversation(self, question: int) -> Generator[tuple[Request, str], Reply, None]:
        """Yields a question's requests with their keys, and in the end records the outcome."""
        steps = self.method.answer(self.message(question))
        replies = []
        outcome: Answer | str
        try:
            request = next(steps)
            while True:
                key = request.key
                reply = yield request, key
                replies.append((key, reply))
                if "failure" in reply:
                    raise RowFailure(reply["failure"])
                request = steps.send(reply)
        except StopIteration as end:
            outcome = end.value
        except RowFailure as failure:
            outcome = str(failure)
        self.ledger.used(replies)
        self.answers.record(question, outcome)

    def answer_from_cache(self, question: int) -> Request | None:
        """None if the question is now settled; otherwise the first request that is missing."""
        conversation = self.conversation(question)
        try:
            request, key = next(conversation)
            while (reply := self.store.get(key)) is not None:
                request, key = conversation.send(reply)
        except StopIteration:
            return None
        return request

    def distributions(self) -> Distributions:
        questions, answers = self.questions.question_of_row, self.answers
        values, label_mass = answers.values[questions], answers.label_mass[questions]
        if self.task.labels:
            q = Distributions.from_probabilities(values, self.task.labels.support)
        else:
            q = Distributions.from_samples(values)
        reasons = {
            row: self.questions.unusable.get(row)
            or answers.failures.get(questions[row], NOT_CACHED)
            for row in np.flatnonzero(np.isnan(label_mass)).tolist()
        }
        self._warn(reasons)
        return annotate(
            q,
            index=self.questions.index,
            label_mass=label_mass,
            failure_reasons=reasons,
            in_prompt=rows_in_prompt(self.task.prompt, self.questions.columns),
            provenance=self._provenance(),
        )

    def _warn(self, reasons: dict[int, str]) -> None:
        if reason := self.approach.fallback_reason:
            warn(
                f'method="auto" chose "{self.approach.method}", because {reason}. '
                f'Pass method="{self.approach.method}" to make that your choice.'
            )
        if reasons:
            warn(
                f"{len(reasons):,} of {len(self.questions):,} rows have no distribution: "
                f"{commonest(list(reasons.values()))}. See q.failure_reasons. Running again "
                "retries only the failures that may pass."
            )
        if len(self.ledger.model_versions) > 1:
            warn(
                f"The replies come from several versions of the model: "
                f"{listing(self.ledger.model_versions)}. If labeled and unlabeled rows were "
                "answered by different ones, the interval is not valid. Name a dated version of "
                "the model, or prune the older replies from the cache."
            )
        self.answers.warn_of_weak_answers(self.approach.method)

    def _provenance(self) -> dict[str, Any]:
        prompt = self.task.prompt
        optional = {
            "method_reason": self.approach.fallback_reason,
            "parameters": self.task.parameters,
        }
        return {
            "model": self.endpoint.name,
            "server": self.endpoint.source.server,
            "model_versions": dict(self.ledger.model_versions),
            "prompt": keys_of(prompt) | ({"name": prompt.name} if prompt.name else {}),
            "method": self.approach.method,
            **self.method.details(),
            **{name: value for name, value in optional.items() if value},
            "usage": self.ledger.usage(),
        }


def _endpoint(model: Any, settings: Settings) -> Remote | Embedded:
    if not isinstance(model, str | os.PathLike) or not str(model).strip():
        raise InputError(
            f'The model must be a name, "local" or the path of a .gguf file, not {model!r}.'
        )
    # Servers such as llama.cpp's own name their models after the file.
    names_a_server = isinstance(model, str) and (settings.base_url or settings.client)
    return (
        Embedded(model, settings)
        if is_local(model) and not names_a_server
        else Remote(str(model), settings)
    )
