"""The method and dialect that a prompt is run with, remembered so that a rerun needs no probe.

A server that honoured the seed gave one draw over and over, and those are asked for again. Where
the draws differ the server ignored it, so they are sound and move to the keys of today.
"""

from collections.abc import Iterable
from dataclasses import asdict, dataclass

from dippi_llm.elicit.cache.store import Store
from dippi_llm.elicit.chat import Reply, digest
from dippi_llm.elicit.dialect import Dialect
from dippi_llm.elicit.failures import RowFailure
from dippi_llm.elicit.methods import ElicitationMethod, Task, method_for
from dippi_llm.elicit.prompts import keys_of


@dataclass(frozen=True)
class Approach:
    method: str
    dialect: Dialect
    # Why "auto" passed over its first choice.
    fallback_reason: str | None = None

    def build(self, task: Task) -> ElicitationMethod:
        return method_for(self.method, task, self.dialect)


class Approaches:
    def __init__(self, store: Store, task: Task, method: str) -> None:
        self._store, self._source = store, task.source
        self._method = _first_choice(task) if method == "auto" else method
        task_id = f"{task.source.id}:{digest(task.parameters, keys_of(task.prompt))}"
        self._approach_key = f"plan:{task_id}:{method}"
        self.batches_key = f"batches:{task_id}"
        self._dialect_key = f"dialect:{task.source.id}:{digest(task.parameters)}"

    def remembered(self) -> Approach | None:
        keys = self._store.get(self._approach_key)
        return keys and _from_json(keys)

    def guess(self, first_guess: Dialect) -> Approach:
        """The approach to try first, from what other prompts have shown of the server."""
        keys = self._store.get(self._dialect_key)
        return Approach(self._method, first_guess if keys is None else Dialect.from_json(keys))

    def name_source(self, name: str) -> None:
        described = {"server": self._source.server, "model": name}
        self._store.add(f"source:{self._source.id}", described)

    def remember(self, approach: Approach) -> Approach:
        """Returns the approach that stands, which is another process's if that came first."""
        self._store.set(self._dialect_key, asdict(approach.dialect))
        if approach.method == "samples":
            self._store.set(self._approach_key, asdict(approach))
        return _from_json(self._store.add(self._approach_key, asdict(approach)))


def _first_choice(task: Task) -> str:
    # Logprobs take a request for each code, which is free only on one's own machine.
    if task.prompt.multiple and task.source.server != "local":
        return "stated"
    return "logprobs" if task.labels else "samples"


def _from_json(keys: dict) -> Approach:
    return Approach(keys["method"], Dialect.from_json(keys["dialect"]), keys["fallback_reason"])


# Even under one seed, a few rows vary with the rounding on a busy server.
_LEAST_SHARE_THAT_VARIES = 0.1


def carry_over_seeded_draws(
    store: Store, method: ElicitationMethod, messages: Iterable[str]
) -> bool:
    """Whether any draws were carried over."""
    if method.name != "samples" or not next(method.answer("")).form.is_seeded:
        return False
    rows = [row for message in messages if (row := _old_draws(store, method, message))]
    if sum(varies for _, varies in rows) <= _LEAST_SHARE_THAT_VARIES * len(rows):
        return False
    with store.transaction():
        moved = [store.add(key, r) is r for replies, _ in rows for key, r in replies.items()]
    return any(moved)


def _old_draws(
    store: Store, method: ElicitationMethod, message: str
) -> tuple[dict[str, Reply], bool] | None:
    """A row's later replies by their new keys, and whether they differ from its first."""
    steps, later, repeats = method.answer(message), {}, True
    try:
        request = next(steps)
        while "choices" in (reply := store.get(request.keys_with([""], one_seed=True)[0]) or {}):
            texts = [choice["text"] for choice in reply["choices"]]
            if not request.draw:
                first = texts
            else:
                later[request.key] = reply
                repeats &= texts == first[: len(texts)]
            request = steps.send(reply)
    except (StopIteration, RowFailure):
        pass
    return (later, not repeats) if later else None
