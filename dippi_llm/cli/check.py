"""`dippi check`."""

from dataclasses import asdict

import click

import dippi_llm as dl
from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import Flags, flag


@click.command()
@flags.together(
    flag("asking", "--model", "NAME", "A name, local[/OWNER/REPO] or a path.", required=True),
    flag("asking", "--prompt", "NAME", "Your own prompt or codebook, in place of a built-in."),
    flags.server,
    flags.requests,
    flags.prices,
    flags.as_json,
)
def check(asking: Flags, as_json: bool) -> None:
    """Spend a few requests, and say what a model can do and what is wrong.

    The report holds no key. The exit status is 1 if no row got an answer.

    \b
    dippi check --model ollama/qwen3:8b
    """
    from dippi_llm.cli import arguments

    checkup = dl.check_model(**arguments.elicitation_keywords(asking), **arguments.prices(asking))
    if as_json:
        console.show_json(asdict(checkup))
    else:
        console.show(str(checkup))
    if checkup.method is None:
        raise SystemExit(1)
