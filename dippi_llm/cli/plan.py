"""`dippi plan`."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from dippi_llm import keywords as kw
from dippi_llm.cli import console, flags
from dippi_llm.cli.compare import PILOT, on_labeled_rows, pilot
from dippi_llm.cli.flags import Flags, flag

if TYPE_CHECKING:
    from dippi_llm.jobs import Job


@click.command()
@flags.job(*PILOT, kw.WIDTH)
@flag("goal", "--effect", "X", "The goal: detect an effect of this size.", type=float)
@flag("goal", "--power", "X", "The power for --effect; by default 0.8.", type=float)
@flag("goal", "--budget", "X", "The goal: the best use of this much money.", type=float)
@flag("goal", "--label-cost", "X", "The price of one human label.", type=float)
@flag("goal", "--llm-cost", "X", "The price of asking the LLM about one text.", type=float)
@pilot
def plan(job: "Job", goal: Flags, costs: Flags, as_json: bool) -> None:
    """Work out from a pilot how many labels a study needs.

    Only the labeled rows are sent.

    \b
    dippi plan sheet.xlsx --formula "stars ~ 1" --width 0.2 --q stars.npz
    """
    from dippi_llm import inference

    # A goal that is typed takes the place of the study file's.
    if "width" not in job.from_file or goal.keys().isdisjoint(["effect", "budget"]):
        goal |= job.of(kw.WIDTH)
    planned = on_labeled_rows(inference.plan, job, goal, costs, as_json)
    if as_json:
        console.show_json(asdict(planned))
        return
    rows = [
        ["term", planned.term],
        ["human labels, pilot included", f"{planned.labels:,}"],
        ["texts for the LLM", "all" if planned.texts is None else f"{planned.texts:,}"],
        ["width of the interval", f"{planned.width:.3g}"],
        ["labels for that width without the LLM", f"{planned.labels_without_llm:,}"],
    ]
    cost = [] if planned.cost is None else [["cost", f"{planned.cost:,.2f}"]]
    console.show_table([*rows, *cost], align="<")
