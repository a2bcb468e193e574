"""The command group, and how every command ends when something goes wrong."""

import errno
from typing import Any

import click

from dippi_llm import __version__
from dippi_llm.cli import console
from dippi_llm.cli.analyze import analyze, infer
from dippi_llm.cli.cache import cache
from dippi_llm.cli.check import check
from dippi_llm.cli.compare import compare
from dippi_llm.cli.demo import demo
from dippi_llm.cli.elicit import elicit, try_prompt
from dippi_llm.cli.label import label
from dippi_llm.cli.plan import plan
from dippi_llm.cli.prompts import prompts
from dippi_llm.cli.run import bundle, init, run
from dippi_llm.cli.select import select
from dippi_llm.errors import DippiError, printable

_INTERRUPTED = 130


class _Dippi(click.Group):
    def main(self, *args: Any, **keywords: Any) -> Any:
        # On Windows click would rewrite $$, %NAME% and * in every argument, even a quoted one.
        return super().main(*args, **{"windows_expand_args": False, **keywords})

    def list_commands(self, ctx: click.Context) -> list[str]:
        """In the order of a study, not of the alphabet."""
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with console.opened():
                return super().invoke(ctx)
        except DippiError as error:
            raise click.ClickException(printable(error)) from error
        except MemoryError as error:
            raise click.ClickException("Out of memory. Use fewer rows or columns.") from error
        except OSError as error:
            # click ends quietly on a closed pipe.
            if error.errno == errno.EPIPE:
                raise
            raise click.ClickException(printable(error)) from error
        except KeyboardInterrupt:
            console.note("Interrupted. Replies so far are in the cache; run again to go on.")
            ctx.exit(_INTERRUPTED)


@click.group(
    "dippi",
    cls=_Dippi,
    commands=[
        demo,
        init,
        check,
        try_prompt,
        label,
        select,
        compare,
        plan,
        run,
        bundle,
        analyze,
        elicit,
        infer,
        prompts,
        cache,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="dippi_llm")
def main() -> None:
    """Valid confidence intervals from many texts, an LLM and a few human labels.

    FILE is a table with a row for each text: CSV, Excel, SPSS, Stata, SAS, Parquet or JSON, or a
    folder of text files. Its label column is empty where nobody has labeled the row.
    In its place, commands take a study file that holds their flags: see dippi init.
    """
