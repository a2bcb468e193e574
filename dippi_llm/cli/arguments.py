"""From the bundles of flags to the library's arguments."""

import json
import os
from collections.abc import Callable, Iterable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import pandas as pd

import dippi_llm as dl
from dippi_llm.cli import console
from dippi_llm.cli.flags import Flags
from dippi_llm.distributions import GivenAnswers
from dippi_llm.errors import InputError, warn
from dippi_llm.study import columns_named

if TYPE_CHECKING:
    from dippi_llm.asking import Asking


def read_data(
    file: Path, reading: Flags, keywords: Flags, texts: Iterable[str] | bool = ()
) -> pd.DataFrame:
    """`keywords` are those of the study, and `texts` the columns that a prompt shows."""
    return dl.read_table(file, text=texts, columns=columns_named(keywords), **reading)


def read_data_and_qs(
    file: Path,
    reading: Flags,
    keywords: Flags,
    given: Flags,
    texts: Iterable[str] | bool = (),
    *,
    to_pair: bool = True,
) -> tuple[pd.DataFrame, dict[str, dl.Distributions]]:
    """The data, and the Qs from its columns and then from files."""
    answers = GivenAnswers(**given)
    if not isinstance(texts, bool):
        texts = [*texts, *answers.text_columns]
    data = read_data(file, reading, keywords, texts)
    return data, answers.for_table(data, to_pair=to_pair)


def files_read(file: Path, *bundles: Flags) -> list[Path]:
    named = [(one.get("labels"), *one.get("q", ()), *one.get("prompt", ())) for one in bundles]
    return [file, *(Path(path) for paths in named for path in paths if path)]


def study_keywords(spec: Flags) -> Flags:
    keywords = dict(spec)
    if "auxiliary" in keywords:
        keywords["auxiliary"] = list(keywords["auxiliary"])
    for name in {"by", "annotated"} & set(keywords):
        if isinstance(given := keywords[name], tuple):
            keywords[name] = list(given) if len(given) > 1 else given[0]
    if keywords.pop("no_learn_from_text", False):
        keywords["learn_from_text"] = False
    if "family" in keywords:
        name, _, level = keywords["family"].lower().partition(":")
        keywords["family"] = _quantile(level) if name == "quantile" else keywords["family"].lower()
    return keywords


def _quantile(level: str) -> Any:
    if not level.replace(".", "", 1).isdecimal():
        raise InputError("Give the quantile's level with the family, as in --family quantile:0.9.")
    return dl.Quantile(float(level))


def asking_of(asking: Flags) -> "Asking":
    from dippi_llm.asking import Asking

    if ("prompt" in asking) != ("model" in asking):
        raise InputError("--prompt and --model go together. Give at least one of each.")
    if "cached_price" in asking and "dry_run" not in asking:
        raise InputError("--cached-price is for estimating the cost beforehand. Add --dry-run.")
    if "dry_run" not in asking:
        asking = asking | prices(asking)
    return Asking(**elicitation_keywords(asking))


def without_a_model(given: Flags, asking: Flags) -> Flags:
    """`given`, with the one flag for requests that also says how to read answers."""
    for name in sorted(asking.keys() - {"text", "prompt", "several_codes", "dry_run"}):
        warn(f"--{name.replace('_', '-')} has no effect, since no model is asked.")
    return given | {"several_codes": "several_codes" in asking}


def prices(asking: Flags) -> Flags:
    given = dict(zip(("input_price", "output_price"), asking.get("prices", ()), strict=False))
    return given | (
        {"cached_input_price": asking["cached_price"]} if "cached_price" in asking else {}
    )


def show_costs(
    requests: "Iterable[Asking | None]", rows: pd.DataFrame, asking: Flags, as_json: bool
) -> None:
    costs = [pair for one in requests if one for pair in one.costs(rows, **prices(asking)).items()]
    if as_json:
        console.show_json([{"name": name, **asdict(cost)} for name, cost in costs])
    else:
        console.show("\n".join(f"{name}: {cost}" for name, cost in costs))


def elicitation_keywords(asking: Flags) -> Flags:
    """The flags under the names, and in the forms, that `elicit_distributions` takes."""
    for_costs = ("dry_run", "prices", "cached_price")
    keywords = {name: value for name, value in asking.items() if name not in for_costs}
    if keywords.pop("several_codes", False) and (given := keywords.get("prompt")):
        load = partial(dl.Prompt.from_codebook, multiple=True)
        keywords["prompt"] = load(given) if isinstance(given, str) else list(map(load, given))
    if "elicitation" in keywords:
        keywords["method"] = keywords.pop("elicitation")
    if "parameter" in keywords:
        keywords["parameters"] = dict(map(_parameter, keywords.pop("parameter")))
    if (variable := keywords.pop("api_key_env", None)) is not None:
        keywords["api_key"] = os.environ.get(variable)
        if not keywords["api_key"]:
            # The name is not repeated, in case it is the key itself.
            raise InputError(
                "--api-key-env takes the name of an environment variable that holds the key, and "
                "the one given is not set."
            )
    return keywords


def _parameter(assignment: str) -> tuple[str, Any]:
    key, equals, value = assignment.partition("=")
    if not (key and equals):
        raise InputError("--parameter takes KEY=VALUE, such as reasoning_effort=none.")
    try:
        return key, json.loads(value)
    except json.JSONDecodeError:
        return key, value


def on_labeled_rows(
    function: Callable[..., Any],
    file: Path,
    reading: Flags,
    spec: Flags,
    given: Flags,
    asking: Flags,
    goal: Flags,
    as_json: bool,
) -> Any:
    """Call `comparison` or `plan`, asking an LLM about the labeled rows only."""
    from dippi_llm.analysis import Analysis

    if not given and "prompt" not in asking:
        raise click.UsageError("Give --prompt and --model, or --q, --probabilities or --verdict.")
    keywords = study_keywords(spec)
    request = asking_of(asking) if {"prompt", "model"} & asking.keys() else None
    if request is None and "text" in asking:
        keywords["text"] = asking["text"]
    given = given if request else without_a_model(given, asking)
    texts = request.columns.values() if request else ()
    data, qs = read_data_and_qs(file, reading, keywords, given, texts, to_pair=False)
    analysis = Analysis(data=data, asking=request, given=qs, **keywords)
    if asking.get("dry_run"):
        show_costs([request], analysis.pilot_rows(function, **goal), asking, as_json)
        raise click.exceptions.Exit
    return analysis.on_pilot(function, **goal)
