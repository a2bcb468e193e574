"""Draws that version 0.1 cached under a seed, which it sent unchanged with each of them.

A server that honoured the seed gave one draw over and over, and those are asked for again. Where
the draws differ the server ignored it, so they are sound and move to the keys of today.
"""

from collections.abc import Iterable

from dippi_llm.elicit.requesting import ElicitationMethod
from dippi_llm.elicit.storing.store import Store
from dippi_llm.elicit.wire.faults import RowFailure
from dippi_llm.elicit.wire.replies import Reply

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
