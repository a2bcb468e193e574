"""What `dippi label` and `dippi select --record` share: their flags, and opening the labeling."""

import getpass
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import dippi_llm as dl
from dippi_llm import keywords as kw
from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import Flags
from dippi_llm.errors import InputError, printable

if TYPE_CHECKING:
    from dippi_llm.asking import Asking
    from dippi_llm.jobs import Job
    from dippi_llm.labeling_job import LabelingJob

STUDY = (*kw.SPEC, kw.RECORD, *kw.ROUNDS, kw.WIDTH, *kw.ASKING, kw.LEARN_FROM_TEXT, *kw.GIVEN)
opening = flags.together(
    click.option(
        "--revise", is_flag=True, help="Go on with a changed prompt, model or Q, unasked."
    ),
    flags.dry_run,
)


def positive(job: "Job", name: str) -> Any:
    if (value := job.keys.get(name)) is not None and not value > 0:
        raise InputError(f"--{name} must be above 0, not {value}.")
    return value


def user_name() -> str:
    try:
        return getpass.getuser()
    except (OSError, KeyError):
        return "coder"


def open_labeling(
    job: "Job", record: Path, may_revise: bool, costs: Flags, *, retry: bool = True
) -> "tuple[dl.Labeling, LabelingJob] | None":
    """None after a dry run."""
    if "formula" not in job.keys:
        raise click.UsageError('Say what to estimate, as in --formula "stars ~ 1".')
    labeling = job.labeling_job()

    def show_costs(requests: "Asking") -> None:
        console.show_costs(requests.costs(labeling.data, costs.get("cached_price")), False)

    if "model" in job.keys and console.is_dry_run(costs):
        show_costs(labeling.likely_requests())
        return None

    def confirm(difference: str, requests: "Asking | None") -> bool:
        if requests:
            show_costs(requests)
        question = f"{printable(difference)} Go on with the new choice? Every label still counts."
        return may_revise or (sys.stdin.isatty() and click.confirm(question, err=True))

    return labeling.open(record, confirm, retry=retry), labeling
