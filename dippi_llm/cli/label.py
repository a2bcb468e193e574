"""`dippi label`."""

import threading
import webbrowser
from functools import partial
from pathlib import Path

import click

import dippi_llm as dl
from dippi_llm.cli import console, flags, results, rounds
from dippi_llm.cli.flags import Flags, flag
from dippi_llm.errors import InputError, counted, option, warn
from dippi_llm.files import check_output

_DEMO_WIDTH = 0.25


def _text_is_repeatable(command: click.Command) -> click.Command:
    text = next(one for one in command.params if one.name == "text")
    assert isinstance(text, click.Option)
    text.multiple, text.help = True, f"{text.help} Give two to show them side by side."
    return command


@_text_is_repeatable
@rounds.formula_is_optional
@click.command()
@click.argument("file", type=flags.PATH, required=False)
@click.option("--demo", is_flag=True, help="Label film reviews, with no file and no API key.")
@click.option("--record", type=flags.PATH, help="Keeps the labels; by default FILE.labels.db.")
@click.option("--budget", type=click.IntRange(min=1), metavar="N", help="Stop at so many labels.")
@flag(
    "page", "--coder", "NAME", "Gets a link; the first also the results. Repeatable.", multiple=True
)
@flag("page", "--choice", "NAME=LABEL", "In place of the prompt's. Repeatable.", multiple=True)
@flag("page", "--host", "ADDRESS", "Serve coders on other machines, at this address of ours.")
@flag("page", "--revoke", "NAME", "Give this coder a new link. Repeatable.", multiple=True)
@flag("page", "--port", "N", "By default the same as last time.", type=click.IntRange(0, 65535))
@flag("page", "--no-browser", None, "Print the link, and open nothing.")
@click.option("--finish", is_flag=True, help="Serve no page: give the results so far.")
@click.option("--report", type=flags.PATH, help="At the end, write the report as one HTML file.")
@flags.output("At the end, write the labeled table to a .csv, .tsv, .xlsx or .jsonl file.")
@flags.together(rounds.study, flags.examples, flags.reading)
def label(
    file: Path | None,
    demo: bool,
    record: Path | None,
    width: float | None,
    budget: int | None,
    page: Flags,
    finish: bool,
    report: Path | None,
    output: Path | None,
    **study: Flags,
) -> None:
    """Label in the browser, until the interval is short enough.

    Each round of texts is drawn where the labels so far say that it helps most. Every label is
    saved at once, and the same command goes on where you stopped.

    \b
    dippi label reviews.csv --formula "stars ~ 1" --text review \\
        --prompt star_rating --model local --width 0.3
    """
    from dippi_llm.cli import arguments

    if demo == (file is not None):
        raise click.UsageError("Give a FILE of texts, or --demo to try it out.")
    record = record or (Path(f"{file}.labels.db") if file else Path("demo.labels.db"))
    inputs = arguments.files_read(file, *study.values()) if file else []
    check_output(record, inputs, is_read=True)
    results.check({"report": report, "output": output}, [*inputs, record])
    if finish and "revoke" in page:
        raise click.UsageError("--revoke prints a new link, so leave out --finish.")
    if finish and not record.exists():
        raise InputError(
            f"There is no record {str(record)!r}. Name the right one with {option('record')}."
        )
    if texts := study["asking"].pop("text", ()):
        study["asking"]["text"] = texts[-1]
    examples, is_ready = study["asking"].get("examples", 0), None
    if examples and (demo or study["given"] or 2 * examples > (budget or 2 * examples)):
        raise click.UsageError(
            "--examples needs a FILE, --prompt and --model, and at most half of any --budget."
        )
    if file is None:
        from dippi_llm.demo import demo_labeling

        asking = arguments.elicitation_keywords(study["asking"])
        labeling, assignment = demo_labeling(record, *asking.pop("model", ["local"])[:1], **asking)
        assignment = assignment.offering(page["choice"]) if "choice" in page else assignment
        width = width or _DEMO_WIDTH
    elif opened := rounds.open_labeling(
        file, record, choices=page.get("choice", ()), retry=not finish, **study
    ):
        labeling, job = opened
        assignment, is_ready = job.assignment, job.advance
    else:
        return
    if finish:
        _present(labeling, report, output)
        return

    from dippi_llm.labeling.page import LOOPBACK, BackgroundSampler, Server, Session, coders_for

    if len(texts) > 1:
        assignment = assignment.showing(labeling, texts)
    coders = coders_for(labeling, page.get("coder", ()), rounds.user_name())
    if study["spec"].get("overlap") and len(coders) == 1:
        warn("--overlap needs a second --coder. Until there is one, no second opinion is given.")
    on_end = partial(_present, labeling, report, output)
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
    labeling: "dl.Labeling", report: Path | None, output: Path | None, is_late: bool = False
) -> None:
    """After a late answer the files are written again, and the results are not printed again."""
    from dippi_llm.labeling import history_of, label_columns, write_labeled_table

    # First, since the labels are worth having even if they are too few for an estimate.
    if output:
        write_labeled_table(labeling, output)
        if not is_late:
            console.note(f"Wrote {output}.")
    if is_late:
        # The console shows a warning only once.
        warn("Later answers have changed the results above. The page and any files are current.")
    else:
        console.show(results.summary(labeling.result()))
        for name in label_columns(labeling):
            if (agreement := labeling.agreement(name)).rows:
                console.show(f"{name}: {agreement}")
        if waiting := history_of(labeling).second_opinions_to_come:
            console.note(f"Still to come: {counted(waiting, 'second opinion')}.")
    if report:
        labeling.result().to_html(report)
        if not is_late:
            console.note(f"Wrote {report}.")
