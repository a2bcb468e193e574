"""A finished run as `Distributions`, with its provenance and what the user should be told."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dippi_llm.distributions import Distributions, annotate
from dippi_llm.elicit.answers import NOT_CACHED, commonest, hint
from dippi_llm.elicit.prompts import keys_of, rows_in_prompt
from dippi_llm.elicit.run import Run
from dippi_llm.errors import listing, warn


def assemble(run: Run) -> Distributions | dict[Any, Distributions]:
    prompt, labels, answers = run.task.prompt, run.task.labels, run.answers
    # One line for each order in which a row is asked.
    asked = run.questions.question_of_row
    values, label_mass = answers.values[asked[0]], answers.label_mass[asked].mean(axis=0)
    provenance = _provenance(run)
    if prompt.swap:
        swapped = answers.values[asked[1]]
        provenance["position_bias"] = _position_bias(values, swapped)
        values = (values + swapped[:, ::-1]) / 2
    reasons = {row: _reason(run, row) for row in np.flatnonzero(np.isnan(label_mass)).tolist()}
    _warn(run, reasons)
    known: dict[str, Any] = {
        "index": run.questions.index,
        "label_mass": label_mass,
        "failure_reasons": reasons,
        "in_prompt": rows_in_prompt(prompt, run.questions.columns),
    }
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


def _reason(run: Run, row: int) -> str:
    questions = run.questions.question_of_row[:, row].tolist()
    failures = (run.answers.failures.get(question) for question in questions)
    return run.questions.unusable.get(row) or next(filter(None, failures), NOT_CACHED)


def _position_bias(*orders: NDArray[np.float64]) -> float | None:
    """How much more probability goes to whichever is shown first than to the other."""
    shown = np.concatenate(orders)
    half = shown.shape[1] // 2
    leans = shown[:, :half].sum(axis=1) - shown[:, -half:].sum(axis=1)
    both = leans.reshape(2, -1).mean(axis=0)
    return None if np.isnan(both).all() else float(np.nanmean(both))


def _warn(run: Run, reasons: dict[int, str]) -> None:
    method = run.approach.method
    if reason := run.approach.fallback_reason:
        warn(
            f'method="auto" chose "{method}", because {reason}. '
            f'Pass method="{method}" to make that your choice.'
        )
    if reasons:
        given = list(reasons.values())
        may_pass = len(reasons) > len(run.questions.unusable)
        warn(
            f"{len(reasons):,} of {len(run.questions):,} rows have no distribution: "
            f"{commonest(given)}. See q.failure_reasons."
            + " Running again retries only the failures that may pass." * may_pass
            + hint(given)
        )
    if len(run.ledger.model_versions) > 1:
        warn(
            f"The replies come from several versions of the model: "
            f"{listing(run.ledger.model_versions)}. If labeled and unlabeled rows were "
            "answered by different ones, the interval is not valid. Name a dated version of "
            "the model, or prune the older replies from the cache."
        )
    run.answers.warn_of_weak_answers(method, run.task.samples)


def _provenance(run: Run) -> dict[str, Any]:
    prompt = run.task.prompt
    is_shortened = run.answers.is_shortened[run.questions.question_of_row].any(axis=0)
    optional = {
        "method_reason": run.approach.fallback_reason,
        "parameters": run.task.parameters,
        "columns": run.questions.column_names,
        "long_rows": np.flatnonzero(is_shortened).tolist(),
        "replies_after_thinking": run.ledger.replies_after_thinking,
    }
    return {
        "model": run.endpoint.name,
        "server": run.endpoint.source.server,
        "model_versions": dict(run.ledger.model_versions),
        "prompt": keys_of(prompt) | ({"name": prompt.name} if prompt.name else {}),
        "method": run.approach.method,
        **run.method.details(),
        "long_texts": run.settings.long_texts,
        **{name: value for name, value in optional.items() if value},
        "usage": run.ledger.usage(),
    }
