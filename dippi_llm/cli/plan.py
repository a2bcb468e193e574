"""`dippi plan`."""

from dataclasses import asdict
from typing import Any

import click

from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import flag


@click.command()
@flags.together(flags.file, flags.spec)
@flag("goal", "--width", "X", "The goal: an interval of this full width.", type=float)
@flag("goal", "--effect", "X", "The goal: detect an effect of this size.", type=float)
@flag("goal", "--power", "X", "The power for --effect; by default 0.8.", type=float)
@flag("goal", "--budget", "X", "The goal: the best use of this much money.", type=float)
@flag("goal", "--label-cost", "X", "The price of one human label.", type=float)
@flag("goal", "--llm-cost", "X", "The price of asking the LLM about one text.", type=float)
@flags.pilot
def plan(as_json: bool, **bundles: Any) -> None:
    """Work out from a pilot how many labels a study needs.

    Only the labeled rows are sent.

    \b
    dippi plan sheet.xlsx --formula "stars ~ 1" --width 0.2 --q stars.npz
    """
    from dippi_llm import inference
    from dippi_llm.cli.arguments import on_labeled_rows

    planned = on_labeled_rows(inference.plan, as_json=as_json, **bundles)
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
    costs = [] if planned.cost is None else [["cost", f"{planned.cost:,.2f}"]]
    console.show_table([*rows, *costs], align="<")
