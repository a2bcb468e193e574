"""Getting the replies that the cache lacks: live, from a cluster, or through the Batch API.

`live` and `batch` decide what to ask. The `Sender` checks and stores each reply, the `Dispatcher`
limits and retries, and a `Transport` makes one attempt.
"""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

from dippi_llm.elicit.chat import Reply, Request
from dippi_llm.elicit.methods import Plan

KeyedReply = tuple[str, Reply]


class Turn(NamedTuple):
    """A row's next request."""

    request: Request
    key: str
    # What a cluster's worker needs to go on with the row: the plan, message and replies so far.
    plan: Plan | None = None
    message: str = ""
    earlier: Mapping[str, Reply] = MappingProxyType({})


class Transport(Protocol):
    async def chat(self, body: dict[str, Any]) -> Any:
        """The JSON of the server's reply. Raises what `failures.py` makes of an error."""

    async def take_turn(self, turn: Turn) -> tuple[Any, list[KeyedReply]]:
        """As `chat`, with any replies to the row's further requests that came with it."""
        return await self.chat(turn.request.body()), []

    async def close(self) -> None: ...
