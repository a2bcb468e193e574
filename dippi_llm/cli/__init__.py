"""The `dippi` command (docs/commands.md), with a file for each subcommand.

A subcommand imports what needs pandas only when it runs, so that --help is quick.
"""

from dippi_llm.cli.app import main

__all__ = ["main"]
