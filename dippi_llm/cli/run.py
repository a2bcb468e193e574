"""The commands that work on a whole study file: `dippi init`, `dippi run` and `dippi bundle`."""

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
    """Do every analysis of a study file, and write its outputs. Or check a bundle.

    Only what is not in the cache is asked. A flag overrides the file's key of that name.
    A bundle needs no key and no network. The exit status is 1 if any of its numbers differs.

    \b
    dippi run study.toml
    dippi run study.zip
    """
    from dippi_llm.jobs import StudyFile, is_bundle, rerun, write_outputs

    keys = flags.keys_of(typed)
    if not is_bundle(file):
        estimate(StudyFile(file).jobs(keys, flags.agreement(trust), analysis), costs, as_json)
        return
    estimates, differences = rerun(file, keys | costs, analysis)
    console.show_estimates(estimates, as_json)
    write_outputs(estimates)
    say = console.note if as_json else console.show
    if not differences:
        say("The numbers are the same as when the bundle was made.")
        return
    for line in [
        "The bundle does not check out. These differ from when it was made:",
        *differences,
    ]:
        say(line)
    raise SystemExit(1)


@click.command()
@flags.together(flags.file, flags.output("The bundle; by default FILE, ending in .zip."))
@click.option(
    "--without-texts", is_flag=True, help="Leave out the texts, and with them the replies."
)
@click.option("--without-names", is_flag=True, help="Leave out the coders' names.")
@flags.together(flags.trust, flags.of([*kw.SERVER, kw.CACHE, *kw.PACE]))
def bundle(
    file: Path,
    output: Path | None,
    without_texts: bool,
    without_names: bool,
    trust: bool,
    typed: Flags,
) -> None:
    """Run a study file, and pack all that its numbers rest on into one zip file.

    With dippi run, anyone can then get the same numbers, with no key and no network.

    \b
    dippi bundle study.toml -o study.zip
    """
    from dippi_llm.jobs import StudyFile, write_bundle

    study, output = StudyFile(file), output or file.with_suffix(".zip")
    withheld = ["texts"] * without_texts + ["names"] * without_names
    write_bundle(study, study.jobs(typed, flags.agreement(trust)), output, withheld)
    console.show(f"Wrote {output}, which gives the same numbers with: dippi run {output}")
