"""What `dippi label` and `dippi select --record` share: their flags, and opening the labeling."""

import getpass
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

import dippi_llm as dl
from dippi_llm.cli import flags
from dippi_llm.cli.flags import Flags, flag
from dippi_llm.errors import printable

if TYPE_CHECKING:
    from dippi_llm.asking import Asking
    from dippi_llm.labeling_job import LabelingJob

study = flags.together(
    flags.spec,
    flag("spec", "--term", "NAME", "The coefficient that matters most; by default all slopes."),
    flags.target,
    flag("spec", "--overlap", "SHARE", "The share of rows for a second coder.", type=float),
    flag("spec", "--whole-clusters", None, "Draw whole clusters in place of single rows."),
    click.option(
        "--width",
        type=click.FloatRange(min=0, min_open=True),
        metavar="W",
        help="The goal: the full width of the interval.",
    ),
    flags.tuned_on,
    flag("spec", "--revise", None, "Go on with a changed prompt, model or Q, without being asked."),
    flags.asking(required=False),
    flags.no_learn_from_text,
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
    file: Path,
    record: Path,
    reading: Flags,
    spec: Flags,
    asking: Flags,
    given: Flags,
    choices: Sequence[str],
    retry: bool,
) -> "tuple[dl.Labeling, LabelingJob] | None":
    """None after a dry run."""
    from dippi_llm.cli import arguments
    from dippi_llm.labeling_job import LabelingJob, columns_shown

    if "formula" not in spec:
        raise click.UsageError('Say what to estimate, as in --formula "stars ~ 1".')
    if bool(given) == ("model" in asking):
        raise click.UsageError(
            "Either ask an LLM with --prompt and --model, or give its answers with "
            "--probabilities, --verdict or --q."
        )
    keywords, text = arguments.study_keywords(spec), asking.get("text")
    may_revise = keywords.pop("revise", False)
    request = None if given else arguments.asking_of(asking)
    prompt: dl.Prompt | None
    if request:
        prompt, _ = next(iter(request.runs.values()))
    else:
        prompt = None
        if "prompt" in asking:
            load = partial(dl.Prompt.from_codebook, multiple=True)
            prompt = (load if "several_codes" in asking else dl.Prompt.load)(asking["prompt"][0])
        given = arguments.without_a_model(given, asking)
    data, qs = arguments.read_data_and_qs(
        file, reading, keywords, given, columns_shown(prompt, text)
    )
    job = LabelingJob(data, request or qs, prompt, text, choices=choices, **keywords)
    if request and asking.get("dry_run"):
        arguments.show_costs([job.likely_requests()], data, asking, False)
        return None

    def confirm(difference: str, requests: "Asking | None") -> bool:
        if requests:
            arguments.show_costs([requests], data, asking, False)
        question = f"{printable(difference)} Go on with the new choice? Every label still counts."
        return may_revise or (sys.stdin.isatty() and click.confirm(question, err=True))

    return job.open(record, confirm, retry=retry), job
