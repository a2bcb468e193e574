"""`dippi label`."""

import threading
import webbrowser
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

import dippi_llm as dl
from dippi_llm import keywords as kw
from dippi_llm.cli import console, flags, rounds
from dippi_llm.cli.flags import Flags, flag
from dippi_llm.errors import InputError, counted, option, warn
from dippi_llm.files import check_output

if TYPE_CHECKING:
    from dippi_llm.jobs import Job

_DEMO_WIDTH = 0.25


_TEXTS = kw.TEXT._replace(help=f"{kw.TEXT.help} Two are shown side by side.", repeatable=True)
_KEYWORDS = (
    *(_TEXTS if one is kw.TEXT else one for one in rounds.STUDY),
    *(kw.EXAMPLES, kw.CHOICE, *kw.PAGE, *kw.ESTIMATOR, *kw.SHOWN, *kw.FOR_A_PAPER, *kw.READING),
)


@click.command()
@flags.job(*_KEYWORDS, needs_file=False)
@click.option("--demo", is_flag=True, help="Label film reviews, with no file and no API key.")
@flag("page", "--host", "ADDRESS", "Serve coders on other machines, at this address of ours.")
@flag("page", "--revoke", "NAME", "Give this coder a new link. Repeatable.", multiple=True)
@flag("page", "--port", "N", "By default the same as last time.", type=click.IntRange(0, 65535))
@flag("page", "--no-browser", None, "Print the link, and open nothing.")
@click.option("--finish", is_flag=True, help="Serve no page: give the results so far.")
@flags.output("At the end, write the labeled table to a .csv, .tsv, .xlsx or .jsonl file.")
@flags.together(rounds.opening, flags.as_json)
def label(
    job: "Job",
    demo: bool,
    page: Flags,
    finish: bool,
    output: Path | None,
    revise: bool,
    costs: Flags,
    as_json: bool,
) -> None:
    """Label in the browser, until the interval is short enough.

    Each round of texts is drawn where the labels so far say that it helps most. Every label is
    saved at once, by default in FILE.labels.db, and the same command goes on where you stopped.

    \b
    dippi label reviews.csv --formula "tone ~ 1" --text review --prompt sentiment --model local
    """
    from dippi_llm.jobs import check_outputs
    from dippi_llm.tables import check_format

    if demo == ("data" in job.keys):
        raise click.UsageError("Give a FILE of texts, or --demo to try it out.")
    width, budget = rounds.positive(job, "width"), rounds.positive(job, "budget")
    usual = job.usual_record or Path(f"{job.keys.get('data', 'demo')}.labels.db")
    keys, inputs = dict(job.keys), job.files_read
    record = keys.setdefault("record", usual)
    if isinstance(texts := keys.get("text", []), list) and texts:
        keys["text"] = texts[-1]
    job = replace(job, keys=keys)
    check_output(record, inputs, is_read=True)
    check_outputs([job], [output] if output else [])
    if output:
        check_format(output)
        check_output(output, [*inputs, record])
    if finish and "revoke" in page:
        raise click.UsageError("--revoke prints a new link, so leave out --finish.")
    if finish and not record.exists():
        raise InputError(
            f"There is no record {str(record)!r}. Name the right one with {option('record')}."
        )
    examples, is_ready = keys.get("examples", 0), None
    if examples and (demo or job.of(*kw.GIVEN) or 2 * examples > (budget or 2 * examples)):
        raise click.UsageError(
            "--examples needs a FILE, --prompt and --model, and at most half of any --budget."
        )
    if examples and job.consent and not (finish or costs):
        # The model is asked while the page is open, when nobody watches the terminal.
        job.consent()
    if demo:
        from dippi_llm.demo import demo_labeling

        model = keys.get("model", ["local"])[0]
        labeling, assignment = demo_labeling(record, model, **job.requests())
        assignment = assignment.offering(keys["choice"]) if "choice" in keys else assignment
        width = width or _DEMO_WIDTH
    elif opened := rounds.open_labeling(job, record, revise, costs, retry=not finish):
        labeling, assignment, is_ready = opened[0], opened[1].assignment, opened[1].advance
    else:
        return
    on_end = partial(_present, job, labeling, output, as_json)
    if finish:
        on_end()
        return

    from dippi_llm.labeling.page import LOOPBACK, BackgroundSampler, Server, Session, coders_for

    if isinstance(texts, list) and len(texts) > 1:
        assignment = assignment.showing(labeling, texts)
    coders = coders_for(labeling, keys.get("coder", ()), rounds.user_name())
    if keys.get("overlap") and len(coders) == 1:
        warn("--overlap needs a second --coder. Until there is one, no second opinion is given.")
    sampler = BackgroundSampler(labeling, width, budget, on_end, is_ready)
    session = Session(sampler, assignment, coders)
    server = Server(session, page.get("host", LOOPBACK), page.get("port"))
    for coder in page.get("revoke", ()):
        server.secrets.revoke(coder)
    sampler.start()
    if "host" in page:
        warn("The page is not encrypted. Share it only on a network that you trust with the texts.")
    for coder, link in server.links.items():
        console.show(f"{coder} labels at {link}")
    console.note(f"Each label is saved in {record}. Stop with Ctrl-C; the same command goes on.")
    if "no_browser" not in page:
        # Some browsers return only when they are closed.
        threading.Thread(target=webbrowser.open, args=[server.link_to_open], daemon=True).start()
    server.run()
    console.note(
        f"{record} holds {counted(len(session.record.history().labels), 'label')}. The same "
        "command goes on, with the same links. Add --finish to it for the results."
    )


def _present(
    job: "Job", labeling: "dl.Labeling", output: Path | None, as_json: bool, is_late: bool = False
) -> None:
    """After a late answer the files are written again, and the results are not printed again."""
    from dippi_llm.jobs import Estimates, write_outputs
    from dippi_llm.labeling import history_of, label_columns, write_labeled_table

    # First, since the labels are worth having even if they are too few for an estimate.
    if output:
        write_labeled_table(labeling, output)
        if not is_late:
            console.note(f"Wrote {output}.")
    estimates = [Estimates(job, job.fit(labeling))]
    if is_late:
        # The console shows a warning only once.
        warn("Later answers have changed the results above. The page and any files are current.")
    else:
        console.show_estimates(estimates, as_json)
        for name in label_columns(labeling):
            if (agreement := labeling.agreement(name)).rows:
                (console.note if as_json else console.show)(f"{name}: {agreement}")
        if waiting := history_of(labeling).second_opinions_to_come:
            console.note(f"Still to come: {counted(waiting, 'second opinion')}.")
    write_outputs(estimates, is_quiet=is_late)
