"""`dippi prompts`."""

import click

import dippi_llm as dl
from dippi_llm.cli import console

_LONGEST_LIST = 7


@click.command()
@click.argument("name", required=False)
def prompts(name: str | None) -> None:
    """List the built-in prompts, or print one to copy and edit.

    \b
    dippi prompts star_rating > my_prompt.toml
    """
    if name is None:
        rows = [[each, _answers(dl.Prompt.load(each))] for each in dl.Prompt.builtins()]
        console.show_table([["prompt", "answers"], *rows], align="<")
        return
    from dippi_llm.elicit import as_toml

    # TOML is UTF-8, whatever the encoding of the pipe.
    click.echo(as_toml(dl.Prompt.load(name)).encode())


def _answers(prompt: "dl.Prompt") -> str:
    if not prompt.labels:
        return "a number"
    words = [str(word) for word in prompt.labels]
    return ", ".join(words if len(words) <= _LONGEST_LIST else [*words[:2], "...", words[-1]])
