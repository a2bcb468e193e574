"""The part of the cache that one prompt and model use: replies, the plan, and open batches."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import asdict
from typing import Any

from dippi_llm.elicit.cache.store import Store
from dippi_llm.elicit.chat import Reply, Request, digest
from dippi_llm.elicit.dialect import Dialect
from dippi_llm.elicit.methods import Method, Plan, Task
from dippi_llm.elicit.methods.base import replay
from dippi_llm.elicit.prompts import keys_of

# Even under one seed, a few rows vary with the rounding on a busy server.
_LEAST_SHARE_THAT_VARIES = 0.1


class ReplyCache:
    def __init__(self, store: Store, task: Task, method: str) -> None:
        """`method` is as the user gave it, so that "auto" has a plan of its own."""
        self.store, self._source = store, task.source
        task_id = f"{task.source.id}:{digest(task.parameters, keys_of(task.prompt))}"
        self._plan_key = f"plan:{task_id}:{method}"
        self._batches_key = f"batches:{task_id}"
        self._dialect_key = f"dialect:{task.source.id}:{digest(task.parameters)}"
        # Of the replies that this run added.
        self.new_keys: set[str] = set()
        self._invalid: set[str] = set()

    def get(self, key: str) -> Reply | None:
        return None if key in self._invalid else self.store.get(key)

    def add(self, key: str, reply: Reply) -> Reply:
        """Returns the reply that stands, which is another process's if that came first."""
        if key in self._invalid:
            self._invalid.remove(key)
            self.store.delete(key)
        self.new_keys.add(key)
        return self.store.add(key, reply)

    def invalidate(self, key: str) -> None:
        """Hide a reply from `get`. It is deleted only once another takes its place."""
        self._invalid.add(key)

    def close(self) -> None:
        self.store.close()

    def name_source(self, model: str) -> None:
        self.store.add(f"source:{self._source.id}", {"server": self._source.server, "model": model})

    def companions(self) -> dict[str, Any]:
        """The entries without which another cache could not read the replies."""
        keys = [f"source:{self._source.id}", self._plan_key, self._dialect_key]
        with closing(self):
            return {key: entry for key in keys if (entry := self.store.get(key))}

    def saved_dialect(self) -> Dialect | None:
        """What this prompt or another has shown of the server."""
        keys = self.store.get(self._dialect_key)
        return keys and Dialect.from_json(keys)

    def saved_plan(self) -> Plan | None:
        keys = self.store.get(self._plan_key)
        return keys and _plan_from_json(keys)

    def save_plan(self, plan: Plan) -> Plan:
        """Returns the plan that stands, which is another process's if that came first."""
        self.store.set(self._dialect_key, asdict(plan.dialect))
        saved = self.saved_plan()
        if plan.method == "samples" or (
            saved and saved.room is None and saved.method == plan.method
        ):
            self.store.set(self._plan_key, asdict(plan))
        return _plan_from_json(self.store.add(self._plan_key, asdict(plan)))

    def open_batches(self) -> dict[str, dict[str, Any]]:
        """By its tag, the record of each batch that was submitted and not collected."""
        return self.store.get(self._batches_key) or {}

    def save_batch(self, tag: str, record: dict[str, Any] | None) -> None:
        """Set a batch's record, or with None remove it."""
        with self.store.transaction():
            records = self.open_batches() | {tag: record}
            self.store.set(self._batches_key, {tag: one for tag, one in records.items() if one})

    def carry_over_seeded_draws(self, method: Method, messages: Iterable[str]) -> bool:
        """Move the sound draws that version 0.1 cached under a seed, and say if there were any.

        It sent the seed unchanged with each draw. A server that honoured it gave one draw over and
        over, and those are asked for again. Where the draws differ, the server ignored it.
        """
        if method.name != "samples" or not method.first_request("").form.is_seeded:
            return False

        def old_reply(request: Request) -> Reply | None:
            return self.store.get(request.keys_with([""], one_seed=True)[0])

        later: dict[str, Reply] = {}
        varies = []
        for message in messages:
            differences = []
            for request, reply in replay(method.answer(message), old_reply):
                texts = [choice["text"] for choice in reply["choices"]]
                if not request.draw:
                    first = texts
                else:
                    later[request.key] = reply
                    differences.append(texts != first[: len(texts)])
            if differences:
                varies.append(any(differences))
        if sum(varies) <= _LEAST_SHARE_THAT_VARIES * len(varies):
            return False
        with self.store.transaction():
            moved = [self.store.add(key, reply) is reply for key, reply in later.items()]
        return any(moved)


def _plan_from_json(keys: dict[str, Any]) -> Plan:
    return Plan(
        keys["method"],
        Dialect.from_json(keys["dialect"]),
        keys["fallback_reason"],
        keys.get("room"),
    )
