"""`dippi compare`."""

import math
from typing import Any

import click

from dippi_llm.cli import console, flags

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
@flags.together(flags.file, flags.spec, flags.pilot)
def compare(as_json: bool, **bundles: Any) -> None:
    """Rank prompts and models by what they are worth in labels.

    Only the labeled rows are sent, so you choose before paying for the rest.

    \b
    dippi compare sheet.xlsx --formula "stars ~ 1" --text review \\
        --prompt star_rating --prompt sentiment --model local
    """
    from dippi_llm.cli.arguments import on_labeled_rows
    from dippi_llm.inference import comparison

    table = on_labeled_rows(comparison, as_json=as_json, **bundles)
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
