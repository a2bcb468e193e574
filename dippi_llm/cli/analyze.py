"""`dippi analyze` and `dippi infer`, which differ in whether a model can be asked."""

from typing import TYPE_CHECKING

import click

from dippi_llm import keywords as kw
from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import Flags

if TYPE_CHECKING:
    from dippi_llm.jobs import Job

_OF_A_MODEL = (kw.MODEL, *kw.SENDING, kw.EXAMPLES)


@click.command()
@flags.together(flags.job(*kw.ANALYSIS), flags.dry_run, flags.as_json)
def analyze(job: "Job", costs: Flags, as_json: bool) -> None:
    """Ask an LLM about every row, and estimate with the labels.

    \b
    dippi analyze reviews.csv --formula "stars ~ 1" --text review --prompt sentiment --model local
    """
    estimate([job], costs, as_json)


@click.command()
@flags.together(flags.job(*(one for one in kw.ANALYSIS if one not in _OF_A_MODEL)), flags.as_json)
def infer(job: "Job", as_json: bool) -> None:
    """Combine the labels with LLM answers that you already have.

    --prompt only says what the answers and labels mean.

    \b
    dippi infer reviews.csv --formula "stars ~ age" --probabilities p_
    dippi infer reviews.csv --formula "stars ~ age" --q stars.npz
    """
    if not job.of(*kw.GIVEN) and job.keys.get("method") != "classical":
        raise click.UsageError(
            "Give the LLM's answers with --probabilities, --verdict or --q. To ask a model, use "
            "dippi analyze."
        )
    estimate([job], {}, as_json)


def estimate(jobs: "list[Job]", costs: Flags, as_json: bool) -> None:
    from dippi_llm.jobs import check_outputs, costs_of, estimates_of, write_outputs

    if console.is_dry_run(costs):
        check_outputs(jobs)
        console.show_costs(costs_of(jobs, costs.get("cached_price")), as_json)
        return
    estimates = estimates_of(jobs)
    console.show_estimates(estimates, as_json)
    write_outputs(estimates)
