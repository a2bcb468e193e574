"""The dry run: what a run would send, worked out from the cache alone."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from dippi_llm.elicit.answers import Answers
from dippi_llm.elicit.chat import Request
from dippi_llm.elicit.methods import Method
from dippi_llm.errors import InputError, either, option

# Rules of thumb for when the cache has no answered rows to go by.
_BYTES_A_TOKEN = 4
_TOKENS_A_MESSAGE = 5
_ROWS_TO_CALIBRATE = 200
# OpenAI reuses no shorter beginning.
_LEAST_REUSED = 1024


@dataclass(frozen=True)
class CostEstimate:
    rows: int
    cached_rows: int
    requests: int
    input_tokens: int
    output_tokens: int
    # None unless prices were given.
    cost: float | None
    method: str
    # Whether the figures are scaled to what cached rows of this very run took.
    is_calibrated: bool
    # The input tokens that repeat the beginning of an earlier request, such as a codebook.
    reusable_tokens: int = 0

    def __str__(self) -> str:
        price = ""
        if self.cost is not None:
            price = f", costing about {self.cost:,.{2 if self.cost >= 1 else 4}f}"
        reuse = (
            f" {self.reusable_tokens:,} of the input tokens repeat a common beginning, which many "
            f"providers sell for less ({option('cached_input_price', flag='cached_price')})."
        )
        caveat = (
            " These are rules of thumb: another method, labels of several tokens or a model that "
            "thinks can take many times more. Run a few rows first for figures from real replies."
        )
        return (
            f"{self.cached_rows:,} of {self.rows:,} rows are in the cache. By method "
            f'"{self.method}", the rest take about {self.requests:,} requests, '
            f"{self.input_tokens:,} input tokens and {self.output_tokens:,} output tokens{price}."
            + (reuse if self.reusable_tokens else "")
            + ("" if self.is_calibrated or not self.requests else caveat)
        )


def estimate(answers: Answers, prices: tuple[float, ...] | None) -> CostEstimate:
    items, pending = answers.items, answers.pending()
    is_cached = ~np.isin(items.item_of_row, [*pending, items.count]).any(axis=0)
    scale = _calibration(answers)
    needed = np.zeros(3)
    for item in pending:
        if (missing := answers.answer_from_cache(item)) is not None:
            needed += _nominal_use(answers.method, missing)
    answers.cache.close()
    factors = np.ones(3) if scale is None else scale
    requests, input_tokens, output_tokens = (math.ceil(round(n, 6)) for n in needed * factors)
    shared = _common_beginning(answers) * factors[1] / factors[0]
    reusable = min(int(shared * max(requests - 1, 0)), input_tokens) * (shared >= _LEAST_REUSED)
    amounts = [input_tokens - reusable, output_tokens, reusable]
    return CostEstimate(
        rows=items.row_count,
        cached_rows=int(is_cached.sum()),
        requests=requests,
        input_tokens=input_tokens,
        output_tokens=output_tokens,
        cost=float(np.dot(prices, amounts) / 1e6) if prices else None,
        method=answers.plan.method,
        is_calibrated=scale is not None,
        reusable_tokens=int(reusable),
    )


def summed(parts: list[CostEstimate]) -> CostEstimate:
    """Of several runs, in which a row counts once for each."""
    counts = ("rows", "cached_rows", "requests", "input_tokens", "output_tokens", "reusable_tokens")
    return CostEstimate(
        **{name: sum(getattr(part, name) for part in parts) for name in counts},
        cost=None if parts[0].cost is None else sum(part.cost or 0 for part in parts),
        method=", ".join(dict.fromkeys(part.method for part in parts)),
        is_calibrated=all(part.is_calibrated for part in parts),
    )


def _nominal_use(method: Method, first: Request) -> np.ndarray:
    """Requests, input tokens and output tokens for a row, from its request `first` on."""
    requests = list(method.remaining_requests(first))
    messages = len(first.form.opening) + 1 + bool(first.prefill)
    input_tokens = messages * _TOKENS_A_MESSAGE + (first.size + len(first.prefill)) / _BYTES_A_TOKEN
    output_tokens = method.tokens_a_choice * sum(each.choices for each in requests)
    return np.array([len(requests), len(requests) * input_tokens, output_tokens])


def _common_beginning(answers: Answers) -> float:
    """The nominal tokens that stand before a row's first field."""
    form = answers.method.first_request("").form
    size = form.size + len(answers.items.template.literals[0].encode(errors="replace"))
    return len(form.opening) * _TOKENS_A_MESSAGE + size / _BYTES_A_TOKEN


def _calibration(answers: Answers) -> np.ndarray | None:
    """How many times their nominal use the answered rows really took."""
    answered = np.flatnonzero(answers.is_answered)[:_ROWS_TO_CALIBRATE].tolist()
    if not answered:
        return None
    method, messages = answers.method, map(answers.items.message, answered)
    nominal = sum(_nominal_use(method, method.first_request(message)) for message in messages)
    real = answers.cost_in_cache(answered)
    # Some servers report no usage.
    return np.where(real > 0, real / nominal, real[0] / np.asarray(nominal)[0])


def checked_prices(fresh: Any, output: Any, cached: Any = None) -> tuple[float, ...] | None:
    if fresh is None and output is None and cached is None:
        return None
    prices = fresh, output, fresh if cached is None else cached
    valid = [float(p) for p in prices if isinstance(p, Real) and 0 <= float(p) < math.inf]
    if len(valid) < len(prices):
        both = either("both input_price and output_price", "two --prices")
        raise InputError(
            f"Give {both}, each a number from 0 up: the price of a million tokens. Got {fresh!r} "
            f"and {output!r}" + ("." if cached is None else f", and {cached!r} for cached input.")
        )
    return tuple(valid)
