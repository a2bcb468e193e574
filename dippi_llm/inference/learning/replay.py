"""What the learner predicted from texts, so that a study can be solved again without them.

Features of the texts would not do: a text can be pieced together from its n-grams.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from dippi_llm.arrays import Array
from dippi_llm.errors import InputError

# Predictions for all rows under "values", with whatever else the same fit gave.
Learned = dict[str, Array]

_KEPT: ContextVar[tuple[list[Any], bool] | None] = ContextVar("learned", default=None)


@contextmanager
def keeping(earlier: list[Any] | None = None) -> Iterator[list[Any]]:
    """Yield a list that gathers each fit to texts, for JSON. Or give the `earlier` ones in turn."""
    kept = list(earlier or ())
    token = _KEPT.set((kept, earlier is not None))
    try:
        yield kept
    finally:
        _KEPT.reset(token)


def from_texts(learn: Callable[[], Learned], shape: tuple[int, int]) -> Learned:
    if (state := _KEPT.get()) is None:
        return learn()
    kept, is_replay = state
    if not is_replay:
        learned = learn()
        kept.append({name: one.tolist() for name, one in learned.items()})
        return learned
    if not kept or np.shape(kept[0]["values"]) != shape:
        raise InputError(
            "The bundle has no texts, and what it kept of them does not fit this analysis. Run "
            "it unchanged, with the version of dippi_llm that its README names."
        )
    return {name: np.array(one) for name, one in kept.pop(0).items()}
