"""`dippi demo`."""

import click

from dippi_llm import keywords as kw
from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import Flags


@click.command()
@click.option("--model", default="local", help="A model's name; by default local.")
@flags.of([*kw.SERVER, kw.CACHE])
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Draws the labels."
)
def demo(model: str, seed: int, typed: Flags) -> None:
    """Try it out on 500 film reviews, with no API key."""
    from dippi_llm.demo import run_demo
    from dippi_llm.jobs import Job

    console.show(run_demo(model, seed, **Job(typed).requests()))
