"""A result as plain text."""

import math
import textwrap
from typing import Any

import pandas as pd

from dippi_llm.text import printable


class Summary(str):
    """Text that a notebook or a prompt shows as it is, without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summarise(result: Any) -> Summary:
    """Of a `Result`, read through its public names."""
    counts = f"{result.n_labeled:,} labeled and {result.n_unlabeled:,} unlabeled rows"
    if result.n_failed:
        counts += f"; elicitation failed on {result.n_failed:,}, kept with a neutral Q"
    lines = [f"{result.formula}  (family: {result.family}, method: {result.method})", counts]
    if result.left_out:
        lines.append("Left out: " + "; ".join(f"{n:,} {why}" for why, n in result.left_out.items()))
    lines += _wrapped(", ".join(f"{name}: {value}" for name, value in result.design.items()))
    lines += [line for note in result.notes for line in _wrapped(note)]

    ours = result.tidy(for_display=True)
    alone = None if result.family == "validation" else result.classical.tidy(for_display=True)
    lines += ["", *_table(ours, alone, result.alpha), ""]
    if alone is not None:
        lines.append("effective n: the human labels that would be as precise alone.")
    if not (credit := result.credit).empty:
        parts = ", ".join(f"{name} {n:+z,.0f}" for name, n in credit.mean().iloc[1:].items())
        over = ", on average over the terms" if len(credit) > 1 else ""
        lines.append(f"Added to the {result.n_labeled:,} labels{over}: {parts}.")
    for warning in result.warnings:
        lines += _wrapped(f"Warning: {warning}", indent="  ")
    return Summary("\n".join(printable(line) for line in lines).rstrip())


def _wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(printable(text), width=96, subsequent_indent=indent)


def _table(helped: pd.DataFrame, unhelped: pd.DataFrame | None, alpha: float) -> list[str]:
    level = f"{100 * (1 - alpha):g}% interval"
    rows = [["", "estimate", "std err", level, "p", "labeled only", "effective n"]]
    compared = helped if unhelped is None else unhelped
    for ours, alone in zip(helped.itertuples(), compared.itertuples(), strict=True):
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
    if unhelped is None:
        rows = [row[:5] for row in rows]
    if helped["p_value"].isna().all():
        rows = [row[:4] + row[5:] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]


def _format_for(standard_error: float) -> str:
    """Enough decimals to show two digits of the standard error, and three at least."""
    if math.isnan(standard_error) or standard_error == 0:
        return ".3f"
    if not 1e-7 < standard_error < 1e9:
        return ".3e"
    return f".{max(3, 1 - math.floor(math.log10(standard_error)))}f"
