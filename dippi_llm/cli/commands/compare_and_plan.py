"""`dippi compare` and `dippi plan`, which need the LLM's answers on the labeled rows only."""

import math
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import dippi_llm as dl
from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import Flags, flag

_focus = flags.together(
    flags.target,
    flag("goal", "--term", "NAME", "The coefficient or contrast that matters."),
    flag("goal", "--corpus-size", "N", "The texts in the full study; by default FILE's.", type=int),
)
_sources = flags.together(
    flags.given, flags.asking(required=False), flags.words_apart, flags.as_json, flags.reading
)
_COMPARISON_COLUMNS = {
    "effective n": "{effective_n:,.0f}",
    "interval": "[{effective_n_low:,.0f}, {effective_n_high:,.0f}]",
    "from mean": "{effective_n_mean:,.0f}",
    "from mode": "{effective_n_mode:,.0f}",
    "agreement": "{agreement:.0%}",
    "correlation": "{correlation:.2f}",
    "label mass": "{label_mass:.0%}",
    "failed": "{failed:,}",
    "tokens/row": "{tokens_per_row:,.0f}",
}


@click.command()
@flags.together(flags.file, flags.question, _focus, _sources)
def compare(as_json: bool, **bundles: Any) -> None:
    """Rank prompts and models by what they are worth in labels.

    Only the labeled rows are sent, so you choose before paying for the rest.

    \b
    dippi compare sheet.xlsx --formula "stars ~ 1" --text review \\
        --prompt star_rating --prompt sentiment --model local
    """
    table = _on_labeled_rows(dl.compare, as_json=as_json, **bundles)
    records = table.reset_index().to_dict("records")
    if as_json:
        console.show_json(records)
        return
    rows = [
        [record["name"], *(_cell(pattern, record) for pattern in _COMPARISON_COLUMNS.values())]
        for record in records
    ]
    console.show_table([["", *_COMPARISON_COLUMNS], *rows])
    console.show(
        "\neffective n: the human labels that would be as precise alone.\n"
        "from mean, from mode: the same, from that one summary of the LLM's distribution."
    )


@click.command()
@flags.together(flags.file, flags.question)
@flag("goal", "--width", "X", "The goal: an interval of this full width.", type=float)
@flag("goal", "--effect", "X", "The goal: detect an effect of this size.", type=float)
@flag("goal", "--power", "X", "The power for --effect; by default 0.8.", type=float)
@flag("goal", "--budget", "X", "The goal: the best use of this much money.", type=float)
@flag("goal", "--label-cost", "X", "The price of one human label.", type=float)
@flag("goal", "--llm-cost", "X", "The price of asking the LLM about one text.", type=float)
@flags.together(_focus, _sources)
def plan(as_json: bool, **bundles: Any) -> None:
    """Work out from a pilot how many labels a study needs.

    Only the labeled rows are sent.

    \b
    dippi plan sheet.xlsx --formula "stars ~ 1" --width 0.2 --q stars.npz
    """
    planned = _on_labeled_rows(dl.plan_labels, as_json=as_json, **bundles)
    if as_json:
        console.show_json(asdict(planned))
        return
    rows = [
        ["term", planned.term],
        ["human labels, pilot included", f"{planned.labels:,}"],
        ["texts for the LLM", "all" if planned.texts is None else f"{planned.texts:,}"],
        ["width of the interval", f"{planned.width:.3g}"],
        ["labels for that width without the LLM", f"{planned.labels_without_llm:,}"],
    ]
    costs = [] if planned.cost is None else [["cost", f"{planned.cost:,.2f}"]]
    console.show_table([*rows, *costs], align="<")


def _on_labeled_rows(
    function: Callable[..., Any],
    file: Path,
    reading: Flags,
    question: Flags,
    given: Flags,
    asking: Flags,
    goal: Flags,
    as_json: bool,
) -> Any:
    from dippi_llm.analysis import Analysis
    from dippi_llm.cli import arguments

    if not given and "prompt" not in asking:
        raise click.UsageError("Give --prompt and --model, or --q, --probabilities or --verdict.")
    keywords = arguments.study_keywords(question)
    request = arguments.asking_of(asking) if {"prompt", "model"} & asking.keys() else None
    if request is None and "text" in asking:
        keywords["text"] = asking["text"]
    texts = request.columns.values() if request else ()
    data, qs = arguments.read_data_and_qs(file, reading, keywords, given, texts, to_pair=False)
    analysis = Analysis(data=data, asking=request, **keywords)
    if asking.get("dry_run"):
        arguments.show_costs(request, analysis.pilot_rows(function, qs, **goal), asking, as_json)
        raise click.exceptions.Exit
    return analysis.on_pilot(function, qs, **goal)


def _cell(pattern: str, record: dict[str, Any]) -> str:
    unknown = [name for name, x in record.items() if isinstance(x, float) and math.isnan(x)]
    return "-" if any(f"{{{name}:" in pattern for name in unknown) else pattern.format(**record)
