"""`dippi cache` and its subcommands."""

from pathlib import Path

import click

import dippi_llm as dl
from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import Flags, flag
from dippi_llm.files import check_output

_folder = click.option(
    "--cache",
    "folder",
    type=flags.PATH,
    metavar="FOLDER",
    help="The cache; by default DIPPI_CACHE, or the user's cache folder.",
)


@click.group(invoke_without_command=True)
@click.pass_context
def cache(ctx: click.Context) -> None:
    """Inspect, prune, export or import the cached replies."""
    if ctx.invoked_subcommand is None:
        ctx.invoke(show)


@cache.command()
@flags.together(_folder, flags.as_json)
def show(folder: Path | None, as_json: bool) -> None:
    """Count the replies and tokens of each model (the default)."""
    replies = dl.Cache(folder)
    table = replies.summary()
    console.note(f"The cache is in {replies.folder}.")
    if as_json:
        console.show_json(table.to_dict("records"))
    elif table.empty:
        console.show("It holds no replies.")
    else:
        console.show_table([list(table), *table.astype(str).to_numpy().tolist()], align="<")


@cache.command()
@flag("conditions", "--model", "NAME", "Replies of this model or version.")
@flag("conditions", "--older-than-days", "N", "Replies older than this.", type=float)
@flag("conditions", "--failures", None, "Refusals and over-long texts, to ask them again.")
@flag("conditions", "--batches", None, "Instead, give up batches that were never collected.")
@_folder
def prune(conditions: Flags, folder: Path | None) -> None:
    """Delete the replies that meet every condition given."""
    console.show(f"Deleted {dl.Cache(folder).prune(**conditions):,} entries.")


@cache.command()
@flags.file
@click.option("--model", metavar="NAME", help="Only the replies of this model or version.")
@_folder
def export(file: Path, model: str | None, folder: Path | None) -> None:
    """Write the replies to FILE, so that a replication needs no key."""
    check_output(file, [])
    console.show(f"Wrote {dl.Cache(folder).export_to(file, model=model):,} replies to {file}.")


@cache.command("import")
@flags.together(flags.file, _folder)
def import_(file: Path, folder: Path | None) -> None:
    """Add the replies of an exported FILE."""
    console.show(f"Added {dl.Cache(folder).import_from(file):,} replies.")
