"""The commands that work on a whole study file: `dippi init` and `dippi run`."""

from pathlib import Path

import click

from dippi_llm import keywords as kw
from dippi_llm.cli import console, flags
from dippi_llm.cli.analyze import estimate
from dippi_llm.cli.flags import Flags
from dippi_llm.errors import InputError
from dippi_llm.files import atomic_write, check_output


@click.command()
@flags.together(flags.file, flags.output("The study file; by default study.toml, beside FILE."))
@flags.of(kw.READING)
def init(file: Path, output: Path | None, typed: Flags) -> None:
    """Write a study file for a table, with comments that say what to fill in.

    \b
    dippi init reviews.csv
    """
    from dippi_llm.jobs import Job, first_study_file

    output = output or file.parent / "study.toml"
    if output.exists() or output.suffix.lower() != ".toml":
        raise InputError(f"{str(output)!r} must be a new .toml file. Name another with --output.")
    text = first_study_file(Job({"data": file, **typed}), output.parent)
    check_output(output, [])
    with atomic_write(output) as written:
        written.write(text.encode())
    console.show(f"Wrote {output}. Check it in a text editor, and then: dippi run {output}")


@click.command()
@flags.together(flags.file, flags.analysis, flags.trust, flags.as_json, flags.dry_run)
@flags.of(kw.ANALYSIS)
def run(
    file: Path, analysis: str | None, trust: bool, as_json: bool, costs: Flags, typed: Flags
) -> None:
    """Do every analysis of a study file, and write its outputs.

    Only what is not in the cache is asked. A flag overrides the file's key of that name.

    \b
    dippi run study.toml
    """
    from dippi_llm.jobs import StudyFile

    jobs = StudyFile(file).jobs(flags.keys_of(typed), flags.agreement(trust), analysis)
    estimate(jobs, costs, as_json)
