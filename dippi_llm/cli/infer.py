"""`dippi infer`."""

from pathlib import Path

import click

import dippi_llm as dl
from dippi_llm.cli import flags, results
from dippi_llm.cli.flags import Flags


@click.command()
@flags.together(flags.file, flags.spec, flags.estimator, flags.given)
@flags.flag("spec", "--text", "COLUMN", "The texts, to learn from and to check.")
@flags.flag("given", "--several-codes", None, "Each column of answers is one code of several.")
@flags.together(results.shown, flags.reading)
def infer(
    file: Path, reading: Flags, spec: Flags, given: Flags, shown: Flags, output: Path | None
) -> None:
    """Combine the labels with LLM answers that you already have.

    \b
    dippi infer reviews.csv --formula "stars ~ age" --probabilities p_
    dippi infer reviews.csv --formula "stars ~ age" --q stars.npz
    """
    from dippi_llm.cli import arguments
    from dippi_llm.distributions import one_or_all

    if not given and spec.get("method") != "classical":
        raise click.UsageError("Give the LLM's answers with --probabilities, --verdict or --q.")
    shown |= {"output": output}
    results.check(shown, arguments.files_read(file, reading, given))
    keywords = arguments.study_keywords(spec)
    data, qs = arguments.read_data_and_qs(file, reading, keywords, given)
    fits = [
        dl.infer(data=data, q=one_or_all(qs), **one) for one in results.studies(keywords, shown)
    ]
    results.present(fits, shown)
