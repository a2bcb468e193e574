"""A run's answers as `Distributions`, with their provenance and what the user should be told."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dippi_llm.distributions import Distributions, annotate
from dippi_llm.elicit.answers import Answers
from dippi_llm.elicit.chat import Choice, Request
from dippi_llm.elicit.failures import long_text_hint, summary_of
from dippi_llm.elicit.methods import Plan, method_option
from dippi_llm.elicit.prompts import description_of, option_orders, rows_in_prompt
from dippi_llm.elicit.providers import Endpoint
from dippi_llm.elicit.transport.limits import Budget
from dippi_llm.errors import either, listing, warn

_NOT_CACHED = "the reply is not in the cache"
_LOW_LABEL_MASS = 0.1
_MATERIAL_UNRESOLVED = 0.05
_DRAWS_THAT_SHOULD_DIFFER = 20


def to_distributions(
    answers: Answers, endpoint: Endpoint, budget: Budget, prices: tuple[float, ...] | None
) -> Distributions | dict[Any, Distributions]:
    prompt, labels, items = answers.task.prompt, answers.task.labels, answers.items
    # One line for each order in which a row is asked.
    asked = items.item_of_row
    values, label_mass = answers.values[asked[0]], answers.label_mass[asked].mean(axis=0)
    provenance = endpoint.provenance() | _provenance(answers, budget)
    if prices:
        usage = provenance["usage"]
        for part in ("", "total_"):
            tokens = [usage[f"{part}input_tokens"], usage[f"{part}output_tokens"]]
            usage[f"{part}cost"] = float(np.dot(prices[:2], tokens) / 1e6)
    if orders := option_orders(prompt):
        shown = zip(answers.values[asked], orders, strict=True)
        values = np.mean([one[:, np.argsort(order)] for one, order in shown], axis=0)
    if prompt.swap:
        swapped = answers.values[asked[1]]
        provenance["position_bias"] = _position_bias(values, swapped)
        values = (values + swapped[:, ::-1]) / 2
    known: dict[str, Any] = {
        "index": items.index,
        "label_mass": label_mass,
        "failure_reasons": _failure_reasons(answers),
        "in_prompt": rows_in_prompt(prompt, items.columns),
        "replies": None if answers.exchanges is None else _replies(answers),
    }
    _warn_of_fallback(answers.plan)
    warn_of_problems(answers)
    if labels is None:
        return annotate(Distributions.from_samples(values), provenance=provenance, **known)
    if not prompt.multiple:
        q = Distributions.from_probabilities(values, labels.support)
        return annotate(q, provenance=provenance, **known)
    return {
        code: annotate(
            Distributions.from_probabilities(np.column_stack([1 - yes, yes]), [0, 1]),
            provenance=provenance | {"code": code},
            **known,
        )
        for code, yes in zip(labels.support, values.T, strict=True)
    }


def _replies(answers: Answers) -> list[list[dict[str, Any]]]:
    """For each row, a record of each reply."""
    method, items, labels = answers.method, answers.items, answers.task.labels
    prompt, reasons = answers.task.prompt, _failure_reasons(answers)
    given = list(range(method.width))
    orders = option_orders(prompt) or [given, given[::-1]]

    def read(request: Request, choice: Choice, order: list[int]) -> Any:
        # A step that follows a label to its end, or a list of probabilities, is no one answer.
        if request.prefill != method.prefill or method.name == "stated" or prompt.multiple:
            return None
        if (written := method.written(choice)) is None or np.isnan(written.value):
            return None
        return labels.support[order[int(written.value)]] if labels else written.value

    def records(row: int) -> list[dict[str, Any]]:
        found = [
            {
                "sent": request.body()["messages"],
                "reply": choice["text"],
                "answer": read(request, choice, order),
                "failure": reasons.get(row),
            }
            for item, order in zip(items.item_of_row[:, row].tolist(), orders, strict=False)
            for request, reply in (answers.exchanges or {}).get(item, ())
            for choice in reply.get("choices", [])[: request.choices]
        ]
        return found or [{"failure": reasons.get(row)}]

    return list(map(records, range(items.row_count)))


def _failure_reasons(answers: Answers) -> dict[int, str]:
    items, reasons = answers.items, {}
    for row in np.flatnonzero(~answers.is_answered[items.item_of_row].all(axis=0)).tolist():
        failures = map(answers.failures.get, items.item_of_row[:, row].tolist())
        reasons[row] = items.unusable.get(row) or next(filter(None, failures), _NOT_CACHED)
    return reasons


def _position_bias(*orders: NDArray[np.float64]) -> float | None:
    """How much more probability goes to whichever is shown first than to the other."""
    shown = np.concatenate(orders)
    half = shown.shape[1] // 2
    leans = shown[:, :half].sum(axis=1) - shown[:, -half:].sum(axis=1)
    both = leans.reshape(2, -1).mean(axis=0)
    return None if np.isnan(both).all() else float(np.nanmean(both))


def _provenance(answers: Answers, budget: Budget) -> dict[str, Any]:
    task, items = answers.task, answers.items
    optional = {
        "method_reason": answers.plan.fallback_reason,
        "parameters": task.parameters,
        "columns": items.column_names,
        "long_rows": np.flatnonzero(answers.is_shortened[items.item_of_row].any(axis=0)).tolist(),
        "replies_after_thinking": answers.replies_after_thinking,
    }
    return {
        "model_versions": dict(answers.model_versions),
        "prompt": description_of(task.prompt),
        "method": answers.plan.method,
        **answers.method.details(),
        "long_texts": answers.long_texts,
        **{name: value for name, value in optional.items() if value},
        "usage": {
            "requests": budget.requests,
            "cached": answers.cached_replies,
            "input_tokens": budget.tokens.input,
            "output_tokens": budget.tokens.output,
            "total_input_tokens": budget.tokens.input + answers.cached_tokens.input,
            "total_output_tokens": budget.tokens.output + answers.cached_tokens.output,
        },
    }


def _warn_of_fallback(plan: Plan) -> None:
    if plan.fallback_reason:
        warn(
            f'{method_option("auto")} chose "{plan.method}", because {plan.fallback_reason}. '
            f"Pass {method_option(plan.method)} to make that your choice."
        )


def warn_of_problems(answers: Answers) -> None:
    if reasons := list(_failure_reasons(answers).values()):
        may_pass = len(reasons) > len(answers.items.unusable)
        warn(
            f"{len(reasons):,} of {answers.items.row_count:,} rows have no distribution: "
            f"{summary_of(reasons)}."
            + either(" See q.failure_reasons.", "")
            + " Running again retries only the failures that may pass." * may_pass
            + long_text_hint(reasons)
        )
    # A local model is known by its weights, whatever name they went by.
    if len(answers.model_versions) > 1 and answers.task.source.server != "local":
        warn(
            f"The replies come from several versions of the model: "
            f"{listing(answers.model_versions)}. If labeled and unlabeled rows were "
            "answered by different ones, the interval is not valid. Name a dated version of "
            "the model, or prune the older replies from the cache."
        )
    if answers.answered_count:
        _warn_of_weak_answers(answers)


def _warn_of_weak_answers(answers: Answers) -> None:
    answered = answers.is_answered
    if (mass := np.median(answers.label_mass[answered])) < _LOW_LABEL_MASS:
        warn(
            f"In the median row, only {mass:.1%} of the model's answers are ones that the "
            "prompt allows. Name the answers in the prompt, or use a stronger model."
        )
    if count := int((answers.unresolved > _MATERIAL_UNRESOLVED).sum()):
        warn(
            f"For {count:,} texts, over {_MATERIAL_UNRESOLVED:.0%} of the probability lies on the "
            "start of a label that could not be followed to its end, and is left out. Use labels "
            f"of one token, a server that continues a prefill, or {method_option('stated')}."
        )
    later_draws = (answers.method.draws - 1) * answered.sum()
    if answers.repeats[answered].all() and later_draws >= _DRAWS_THAT_SHOULD_DIFFER - 1:
        others = [name for name in ("logprobs", "stated") if name != answers.plan.method]
        warn(
            "Every row's draws are identical, so Q says no more than one answer. Unless the "
            "model is that sure, the server has a fixed seed or a temperature of 0, or a "
            "gateway replays its cache. Turn that off and prune this model from the cache, or "
            f"use {' or '.join(map(method_option, others))}."
        )
    is_certain = (answers.label_mass == 1) & (answers.values.max(axis=1) == 1)
    if answers.plan.method == "logprobs" and is_certain[answered].all():
        warn(
            "The server's logprobs claim certainty on every row, so Q says no more than the "
            f"answer itself. {method_option('stated')} or {method_option('samples')} may say more."
        )
