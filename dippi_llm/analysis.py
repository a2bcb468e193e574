"""`analyze`: elicitation and inference in one call."""

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dippi_llm.distributions import Distributions
from dippi_llm.elicit import Prompt, as_prompt, elicit_distributions
from dippi_llm.errors import DippiWarning, InputError, suggestion, warn
from dippi_llm.inference import Result, infer
from dippi_llm.naming import by_name, each_with_each


def analyze(
    formula: str,
    data: Any,
    prompt: Any,
    model: Any,
    *,
    text: str | None = None,
    elicitation: str = "auto",
    **options: Any,
) -> Result:
    """Ask `model` about every row of `data`, and combine its answers with the human labels.

    Takes the keywords of `elicit_distributions` and of `infer`; `method` is the estimator, and
    `elicitation` is the former's method. `prompt` and `model` may be lists, or mappings from
    names: every pair is then elicited, and all are combined. The formula, columns and labels are
    checked before the first request. The distributions are in the result's `q`.
    """
    if options.get("method") in ("logprobs", "samples", "stated", "auto"):
        raise InputError(
            f"In analyze, method= is the estimator. Write elicitation={options['method']!r}."
        )
    for_elicit, for_infer = _route(options)
    prompts = {name: as_prompt(one) for name, one in _named(prompt, "prompt").items()}
    runs = each_with_each(prompts, _named(model, "model"))
    is_several = isinstance(prompt, list | tuple | Mapping) or isinstance(
        model, list | tuple | Mapping
    )

    rehearsal = _rehearse(formula, data, list(runs), for_infer)
    for one in prompts.values():
        _check_columns(one, text, data, rehearsal.labels.name)
    if not rehearsal.n_unlabeled or for_infer.get("method") == "classical":
        # The LLM's answers could not change this result, so none is paid for.
        for warning in rehearsal.warnings:
            warn(warning)
        return replace(rehearsal, q=None)

    qs = {}
    for name, (one_prompt, one_model) in runs.items():
        qs[name] = elicit_distributions(
            data, one_prompt, one_model, text=text, method=elicitation, **for_elicit
        )
        if for_elicit.get("max_requests") is not None:
            for_elicit["max_requests"] -= qs[name].usage["requests"]
    return infer(formula, data, qs if is_several else qs[name], **for_infer)


def _route(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords for elicitation, and those for inference."""
    of_infer = set(inspect.signature(infer).parameters) - {"q"}
    of_elicit = set(inspect.signature(elicit_distributions).parameters) - of_infer
    for name in options.keys() - of_infer - of_elicit:
        raise InputError(
            f"analyze has no keyword {name!r}. {suggestion(name, sorted(of_infer | of_elicit))}"
        )
    return (
        {name: value for name, value in options.items() if name in of_elicit},
        {name: value for name, value in options.items() if name in of_infer},
    )


def _named(given: Any, kind: str) -> dict[str, Any]:
    if not isinstance(given, list | tuple | Mapping):
        given = [given]
    if not given:
        raise InputError(f"The list of {kind}s is empty. Give at least one.")
    return dict(given) if isinstance(given, Mapping) else by_name(given)


def _rehearse(formula: str, data: Any, names: list[str], options: dict[str, Any]) -> Result:
    """Inference with a Q that says nothing, which runs every check that needs no real one."""
    blank = Distributions.from_points(np.zeros(getattr(data, "shape", [0])[0]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DippiWarning)
        return infer(formula, data, dict.fromkeys(names, blank), **options)


def _check_columns(prompt: Prompt, text: str | None, data: Any, label: object) -> None:
    """Refuse a prompt that reads a missing column, or that gives the answer away."""
    for field in prompt.fields:
        column = text if field == "text" and text is not None else field
        if column == label:
            raise InputError(
                f"The prompt would show the model {column!r}, the very label to be predicted. "
                "Remove that column from the template, or pass the texts' column as text=."
            )
        if column not in map(str, data.columns):
            raise InputError(
                f"The prompt needs a column {column!r}, which the data do not have. "
                f"{suggestion(column, data.columns)} The column behind {{text}} is set with text=."
            )
