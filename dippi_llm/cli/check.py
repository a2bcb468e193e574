"""`dippi check`."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from dippi_llm import keywords as kw
from dippi_llm.cli import console, flags

if TYPE_CHECKING:
    from dippi_llm.jobs import Job


@click.command()
@flags.job(kw.MODEL, *kw.PROMPT, *kw.SERVER, *kw.REQUEST, needs_file=False)
@flags.as_json
def check(job: "Job", as_json: bool) -> None:
    """Spend a few requests, and say what a model can do and what is wrong.

    FILE may be a study file. The report holds no key. The exit status is 1 if no row got an answer.

    \b
    dippi check --model ollama/qwen3:8b
    """
    checkup = job.check()
    if as_json:
        console.show_json(asdict(checkup))
    else:
        console.show(str(checkup))
    if checkup.method is None:
        raise SystemExit(1)
