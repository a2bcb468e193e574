"""The flags of `keywords.py`, and how they join a study file's keys to make a command's `Job`."""

import json
import os
import sys
from collections.abc import Callable, Iterable
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dippi_llm import keywords as kw
from dippi_llm.errors import InputError, listing, printable, warn

if TYPE_CHECKING:
    from dippi_llm.jobs import Job

Decorator = Callable[[Any], Any]
Flags = dict[str, Any]


class _Path(click.Path):
    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        # Windows' shells leave ~ to the program. Path.expanduser would fail on a name like ~$a.csv.
        return super().convert(os.path.expanduser(value), param, ctx)  # noqa: PTH111


PATH = _Path(path_type=Path, readable=False)
_TYPES = {Path: PATH, int: int, float: float}


def flag(group: str, name: str, metavar: str | None, help: str, **settings: Any) -> Decorator:
    """An option whose value, if given, goes into the dict `group`. No `metavar` makes a switch."""

    def collect(ctx: click.Context, option: click.Parameter, value: Any) -> None:
        flags = ctx.params.setdefault(group, {})
        if value is not None and value is not False and value != ():
            key = name.removeprefix("--").replace("-", "_")
            flags[key] = list(value) if isinstance(value, tuple) else value

    if metavar is None:
        settings["is_flag"] = True
    names = [name, "-o"] if name == "--output" else [name]
    return click.option(
        *names, metavar=metavar, help=help, expose_value=False, callback=collect, **settings
    )


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


file = click.argument("file", type=PATH)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
analysis = click.option("--analysis", metavar="NAME", help="Which of a study file's analyses.")
trust = click.option(
    "--trust", is_flag=True, help="Agree to the servers, keys and models that a study file names."
)
dry_run = together(
    flag("costs", "--dry-run", None, "Send nothing; count the requests and tokens."),
    flag("costs", "--cached-price", "IN", "The price of a million reused tokens.", type=float),
)


def output(help: str) -> Decorator:
    return click.option("--output", "-o", type=PATH, help=help)


def of(keywords: Iterable[kw.Keyword]) -> Decorator:
    """Their values reach the command as the dict `typed`, for `keys_of`."""
    return together(*map(_flag_for, keywords))


def _flag_for(keyword: kw.Keyword) -> Decorator:
    name = {"learn_from_text": "no_learn_from_text", "parameters": "parameter"}.get(keyword.name)
    settings: Flags = {"multiple": keyword.repeatable or keyword.kind is dict}
    if keyword.metavar:
        settings["type"] = _TYPES.get(keyword.kind, str)
    if keyword.choices:
        settings["type"] = click.Choice(keyword.choices)
    name = "--" + (name or keyword.name).replace("_", "-")
    help = keyword.help + " Repeatable." * keyword.repeatable
    option = flag("typed", name, keyword.metavar, help, **settings)
    if keyword.name != "output_price":
        return option
    both = flag("typed", "--prices", "IN OUT", "Both prices at once.", type=float, nargs=2)
    return together(option, both)


def keys_of(typed: Flags) -> Flags:
    """Under the names, and in the forms, of a study file's keys."""
    keys = dict(typed)
    if keys.pop("no_learn_from_text", False):
        keys["learn_from_text"] = False
    if "parameter" in keys:
        keys["parameters"] = dict(map(_parameter, keys.pop("parameter")))
    if "prices" in keys:
        keys["input_price"], keys["output_price"] = keys.pop("prices")
    return keys


def _parameter(assignment: str) -> tuple[str, Any]:
    key, equals, value = assignment.partition("=")
    if not (key and equals):
        raise InputError("--parameter takes KEY=VALUE, such as reasoning_effort=none.")
    try:
        return key, json.loads(value)
    except json.JSONDecodeError:
        return key, value


def agreement(is_given: bool) -> Callable[[str], bool]:
    def agree(act: str) -> bool:
        question = f"{printable(act)} Do you agree?"
        return is_given or (sys.stdin.isatty() and click.confirm(question, err=True))

    return agree


def job(*keywords: kw.Keyword, needs_file: bool = True) -> Decorator:
    """FILE, a table or a study file, with these flags. The command is given their `job`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def with_job(
            file: Path | None, typed: Flags, analysis: str | None, trust: bool, **others: Any
        ) -> None:
            command(_job(file, keys_of(typed), keywords, analysis, trust), **others)

        argument = click.argument("file", type=PATH, required=needs_file)
        return together(argument, of(keywords), analysis, trust)(with_job)

    return decorate


def _job(
    file: Path | None, keys: Flags, takes: kw.Keywords, analysis: str | None, trust: bool
) -> "Job":
    from dippi_llm.jobs import Job, StudyFile

    if file is None or file.suffix.lower() != ".toml":
        if analysis is not None:
            raise click.UsageError("--analysis needs a study file as FILE.")
        return Job(keys | ({"data": file} if file else {}))
    study = StudyFile(file)
    first, *others = study.jobs(keys, agreement(trust), analysis, takes)
    if any(one.keys != first.keys for one in others):
        raise InputError(f"Choose one of {listing(study.analyses, most=20)} with --analysis.")
    if kw.EXAMPLES not in takes and study.analyses[first.name].get("examples"):
        warn("This command shows the LLM no labeled rows, whatever the study file's examples say.")
    return first
