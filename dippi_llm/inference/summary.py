"""A result as plain text."""

import math
import textwrap
from collections.abc import Sequence

import pandas as pd

from dippi_llm.text import printable


class Summary(str):
    """Text that a notebook or a prompt shows as it is, without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summarise(
    heading: list[str],
    ours: pd.DataFrame,
    alone: pd.DataFrame,
    alpha: float,
    warnings: Sequence[str],
) -> Summary:
    """`ours` and `alone` are the tidy tables of a result and of its labeled-only twin."""
    lines = [*heading, "", *_table(ours, alone, alpha), ""]
    lines.append("effective n: the human labels that would be as precise alone.")
    for warning in warnings:
        lines += textwrap.wrap(f"Warning: {warning}", width=96, subsequent_indent="  ")
    return Summary("\n".join(printable(line) for line in lines))


def _table(helped: pd.DataFrame, unhelped: pd.DataFrame, alpha: float) -> list[str]:
    level = f"{100 * (1 - alpha):g}% interval"
    rows = [["", "estimate", "std err", level, "p", "labeled only", "effective n"]]
    for ours, alone in zip(helped.itertuples(), unhelped.itertuples(), strict=True):
        number = _format_for(ours.std_error)
        rows.append(
            [
                printable(ours.term),
                f"{ours.estimate:{number}}",
                f"{ours.std_error:{number}}",
                f"[{ours.conf_low:{number}}, {ours.conf_high:{number}}]",
                "<0.001" if ours.p_value < 0.001 else f"{ours.p_value:.3f}",
                f"[{alone.conf_low:{number}}, {alone.conf_high:{number}}]",
                f"{ours.effective_n:,.0f}",
            ]
        )
    rows = [[name, *("" if "nan" in cell else cell for cell in cells)] for name, *cells in rows]
    if helped["p_value"].isna().all():
        rows = [row[:4] + row[5:] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def _format_for(standard_error: float) -> str:
    """Enough decimals to show two digits of the standard error, and three at least."""
    if math.isnan(standard_error):
        return ".3f"
    if not 1e-7 < standard_error < 1e9:
        return ".3e"
    return f".{max(3, 1 - math.floor(math.log10(standard_error)))}f"
