"""Finding what a server objects to when its words do not say, by sending less."""

import json
from collections.abc import Iterator
from typing import Any

from dippi_llm.elicit.sending.attempts import FEW_ATTEMPTS
from dippi_llm.elicit.sending.sender import Sender
from dippi_llm.elicit.wire.dialect import TOKEN_LIMIT_NAMES, ran_out_of_tokens
from dippi_llm.elicit.wire.faults import RowFailure, Transient, of_every_request
from dippi_llm.elicit.wire.request import Request, without_system_role

_FEW_TOKENS = 16
# Reasoning comes first, because some models take a temperature or logprobs only without it.
_OPTIONAL = ("reasoning_effort", "temperature", "top_p", "seed", "user", "n", "logprobs")


class CulpritFinder:
    def __init__(self, sender: Sender, users_parameters: dict[str, Any]) -> None:
        self._sender, self._users = sender, users_parameters
        self._outcomes: dict[str, RowFailure | None] = {}

    async def find(self, request: Request, fault: RowFailure) -> str | None:
        """The part of `request` that brought `fault` on; None if that is the row's own text.

        A part is a parameter's name, "token_limit_name", "system" or "prefill". If the server
        refuses the barest request too, this raises an `ElicitationError`.
        """
        if (objection := await self._objection(request, None, fault)) is None:
            self._sender.got_through()
            return None
        parts = [part for part, _ in self._growing(request, request.token_limit_name)]
        if refusal := await self._objection(request, (request.token_limit_name, 0), fault):
            for name in {*TOKEN_LIMIT_NAMES} - {request.token_limit_name, *self._users}:
                if await self._objection(request, (name, 0), fault) is None:
                    return "token_limit_name"
            raise of_every_request(refusal if isinstance(fault, Transient) else objection)
        for count, part in enumerate(parts[1:], start=1):
            if await self._objection(request, (request.token_limit_name, count), fault):
                return part
        return "prefill"

    async def _objection(
        self, request: Request, stage: tuple[str, int] | None, first: RowFailure
    ) -> RowFailure | None:
        """To a harmless text: in the whole request, or at a stage of its growth."""

        def body_of(request: Request) -> dict[str, Any]:
            return list(self._growing(request, stage[0]))[stage[1]][1] if stage else request.body()

        shape = json.dumps(body_of(request._replace(message="")), sort_keys=True)
        if shape not in self._outcomes:
            self._outcomes[shape] = None
            most = FEW_ATTEMPTS if isinstance(first, Transient) else None
            try:
                await self._sender.send_aside(body_of(self._sender.harmless(request)), most)
            except RowFailure as fault:
                if not (stage and ran_out_of_tokens(str(fault))):
                    self._outcomes[shape] = fault
        return self._outcomes[shape]

    def _growing(self, request: Request, limit_name: str) -> Iterator[tuple[str, dict[str, Any]]]:
        """The barest body, and then each further part with the body that has gained it."""
        whole = request._replace(prefill="").body()
        body = {key: whole[key] for key in whole if key == "model" or key in self._users}
        body.pop("top_logprobs", None)
        body["messages"] = without_system_role(whole["messages"])
        is_ours = not self._users.keys() & TOKEN_LIMIT_NAMES
        yield "", (body := body | ({limit_name: _FEW_TOKENS} if is_ours else {}))
        if is_ours:
            yield "token_limit", (body := body | {limit_name: request.token_limit})
        if whole["messages"] != body["messages"]:
            yield "system", (body := body | {"messages": whole["messages"]})
        for part in _OPTIONAL:
            if part in whole and part not in self._users:
                yield (
                    part,
                    (body := body | {k: whole[k] for k in whole if k in (part, f"top_{part}")}),
                )
