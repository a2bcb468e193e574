"""`dippi prompts`."""

import json
from typing import Any

import click

import dippi_llm as dl
from dippi_llm.cli import console

_KEYS = ("template", "system", "prefill", "labels", "bounds", "examples", "swap")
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
    prompt = dl.Prompt.load(name)
    keys = {key: getattr(prompt, key) for key in _KEYS}
    if prompt.bounds:
        low, high = prompt.bounds
        keys["bounds"] = [
            -float("inf") if low is None else low,
            float("inf") if high is None else high,
        ]
    click.echo("version = 1")
    for key, value in keys.items():
        if value:
            click.echo(f"{key} = {_toml(value)}")


def _answers(prompt: "dl.Prompt") -> str:
    if not prompt.labels:
        return "a number"
    words = [str(word) for word in prompt.labels]
    return ", ".join(words if len(words) <= _LONGEST_LIST else [*words[:2], "...", words[-1]])


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if not isinstance(value, str):
        return str(value).lower()
    if "\n" in value and "'''" not in value and value.replace("\n", "").isprintable():
        return f"'''\n{value}'''"
    return json.dumps(value, ensure_ascii=False)
