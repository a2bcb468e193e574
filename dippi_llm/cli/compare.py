"""`dippi compare`."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from dippi_llm import keywords as kw
from dippi_llm.cli import console, flags
from dippi_llm.cli.flags import Flags, flag

if TYPE_CHECKING:
    from dippi_llm.jobs import Job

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


# For compare and plan, which work from the rows that are labeled so far.
PILOT = (*kw.SPEC, kw.TERM, *kw.GIVEN, *kw.ASKING, kw.LEARN_FROM_TEXT, kw.RECORD, *kw.READING)
pilot = flags.together(
    flag("goal", "--corpus-size", "N", "The texts in the full study; by default FILE's.", type=int),
    flags.dry_run,
    flags.as_json,
)


def on_labeled_rows(
    function: Callable[..., Any], job: "Job", goal: Flags, costs: Flags, as_json: bool
) -> Any:
    """Call `comparison` or `plan`, asking an LLM about the labeled rows only."""
    if not job.of(*kw.GIVEN, *kw.PROMPT):
        raise click.UsageError("Give --prompt and --model, or --q, --probabilities or --verdict.")
    (analysis,), goal = job.analyses(to_pair=False), job.of(kw.TERM) | goal
    if console.is_dry_run(costs):
        rows, asking = analysis.pilot_rows(function, **goal), analysis.asking
        console.show_costs(asking.costs(rows, costs.get("cached_price")) if asking else [], as_json)
        raise click.exceptions.Exit
    return analysis.on_pilot(function, **goal)


@click.command()
@flags.together(flags.job(*PILOT), pilot)
def compare(job: "Job", goal: Flags, costs: Flags, as_json: bool) -> None:
    """Rank prompts and models by what they are worth in labels.

    Only the labeled rows are sent, so you choose before paying for the rest.

    \b
    dippi compare sheet.xlsx --formula "stars ~ 1" --prompt a.toml --prompt b.toml --model local
    """
    from dippi_llm.inference import comparison

    table = on_labeled_rows(comparison, job, goal, costs, as_json)
    records = table.reset_index().to_dict("records")
    if as_json:
        console.show_json(records)
        return
    columns = dict(_COMPARISON_COLUMNS)
    if "cost_per_1000_rows" in table:
        columns["cost/1,000 rows"] = "{cost_per_1000_rows:,.4f}"
    rows = [
        [record["name"], *(_cell(pattern, record) for pattern in columns.values())]
        for record in records
    ]
    console.show_table([["", *columns], *rows])
    console.show(
        "\neffective n: the effective number of labels, drawn uniformly and used alone.\n"
        "from mean, from mode: the same, from that one summary of the LLM's distribution."
    )


def _cell(pattern: str, record: dict[str, Any]) -> str:
    unknown = [name for name, x in record.items() if isinstance(x, float) and math.isnan(x)]
    return "-" if any(f"{{{name}:" in pattern for name in unknown) else pattern.format(**record)
