"""What `dippi label` and `dippi select --record` share: their flags, and opening the labeling."""

import getpass
import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import dippi_llm as dl
from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import Flags, flag
from dippi_llm.errors import InputError, recorded_warnings

if TYPE_CHECKING:
    import pandas as pd

    from dippi_llm.asking import Asking
    from dippi_llm.labeling.browser.assignment import Assignment

study = flags.together(
    flags.question,
    flag("question", "--term", "NAME", "The coefficient that matters most; by default all slopes."),
    flag("question", "--target", "NAME", "population (the default), or corpus for just this file."),
    flag("question", "--overlap", "SHARE", "The share of rows for a second coder.", type=float),
    flag("question", "--whole-clusters", None, "Draw whole clusters in place of single rows."),
    click.option(
        "--width",
        type=click.FloatRange(min=0, min_open=True),
        metavar="W",
        help="The goal: the full width of the interval.",
    ),
    flags.asking(required=False),
    flags.words_apart,
    flags.given,
)


def formula_is_optional(command: click.Command) -> click.Command:
    next(one for one in command.params if one.name == "formula").required = False
    return command


def user_name() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError):
        return "coder"


def open_labeling(
    file: Path, record: Path, reading: Flags, question: Flags, asking: Flags, given: Flags
) -> "tuple[dl.Labeling, Assignment] | None":
    """None after a dry run."""
    from dippi_llm.cli import arguments
    from dippi_llm.elicit.composing.prompt import as_prompt, keys_of
    from dippi_llm.labeling.browser.assignment import Assignment

    if "formula" not in question:
        raise click.UsageError('Say what to estimate, as in --formula "stars ~ 1".')
    if bool(given) == ("model" in asking):
        raise click.UsageError(
            "Either ask an LLM with --prompt and --model, or give its answers with "
            "--probabilities, --verdict or --q."
        )
    keywords, text = arguments.study_keywords(question), asking.get("text")
    request = None if given else arguments.asking_of(asking)
    # With answers already made, a prompt only tells the coders what to do.
    prompt = as_prompt(asking["prompt"][0]) if "prompt" in asking else None
    fields = prompt.fields if prompt else ["text"]
    shown = [text if text and field == "text" else field for field in fields]
    data, qs = arguments.read_data_and_qs(file, reading, keywords, given, shown)
    if request:
        request.check_columns(data)
    so_far = request.stand_ins(data) if request else qs
    wording = keys_of(prompt) | {"fields": fields} if prompt else None
    assignment = Assignment.of(data, [*so_far.values()], wording, text)
    if keywords.pop("learn_from_text", True) and "text" in assignment.columns:
        keywords["text"] = assignment.columns["text"]
    if request is None:
        return dl.Labeling(data=data, q=_one_or_all(qs), path=record, **keywords), assignment
    if asking.get("dry_run"):
        arguments.show_costs(request, data, asking, False)
        return None
    return _with_answers(data, record, request, keywords), assignment


def _with_answers(
    data: "pd.DataFrame", record: Path, request: "Asking", keywords: Flags
) -> "dl.Labeling":
    from dippi_llm.elicit.composing.prompt import keys_of
    from dippi_llm.labeling.rounds import record_behind, setting_of
    from dippi_llm.labeling.saved_answers import save_answers, saved_answers

    # These four say what a prompt asks, in every release.
    asked = [
        [*map(keys_of(prompt).get, ("template", "labels", "system", "prefill")), str(model)]
        for prompt, model in request.runs.values()
    ]
    mark = hashlib.sha256(ascii(asked).encode()).hexdigest()
    if qs := saved_answers(record, mark, data.index):
        return dl.Labeling(data=data, q=_one_or_all(qs), path=record, **keywords)
    # Whatever is wrong with the study should show before any request is paid for.
    with recorded_warnings(hold_back=True):
        rehearsal = dl.Labeling(data=data, q=request.stand_ins(data), **keywords)
    for name in setting_of(rehearsal).names:
        request.check_columns(data, name)
    qs = request.distributions(data)
    labeling = dl.Labeling(data=data, q=_one_or_all(qs), path=record, **keywords)
    save_answers(record_behind(labeling), mark, qs)
    return labeling


def _one_or_all(qs: dict[Any, "dl.Distributions"]) -> Any:
    return qs if len(qs) > 1 else next(iter(qs.values()))


def show_progress(labeling: "dl.Labeling", width: float | None) -> None:
    try:
        forecast = labeling.forecast(width)
    except InputError as error:
        console.show(f"There is no interval yet. {console.in_our_terms(str(error))}")
        return
    line = f"With {forecast.labels:,} labels the interval is {forecast.width:.3g} wide."
    if forecast.more:
        line += f" About {forecast.more:,} more should bring it to {width:g}."
    elif forecast.more == 0:
        line += " That meets the goal."
    elif width is not None:
        line += f" Labeling every row may not bring it to {width:g}."
    console.show(line)
