"""How estimates are rounded and laid out, wherever they are shown, and the summary to print."""

import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from dippi_llm.errors import encodable, printable
from dippi_llm.inference.diagnostics import WHOLLY_LABELED

_MOST_DECIMALS = 15


class Summary(str):
    """Text that a notebook or a prompt shows as it is, without quotes."""

    __slots__ = ()

    def __str__(self) -> str:
        return encodable(self)

    __repr__ = __str__


@dataclass(frozen=True)
class Figures:
    """Writes numbers. `typeset` ones have a true minus sign, which a Windows pipe lacks."""

    decimals: int
    percent: bool = False
    typeset: bool = False

    @classmethod
    def of(cls, terms: Iterable[Any], fewest: int, percent: bool, typeset: bool) -> "Figures":
        """With two digits of the smallest standard error in these rows of a tidy table."""
        # What is left of a wholly labeled term's error is rounding.
        errors = [t.std_error for t in terms if t.std_error > 1e-7 * (t.mark == WHOLLY_LABELED)]
        decimals = 1 - math.floor(math.log10(min([*errors, 1e9]))) if errors else 3
        return cls(max(decimals - 3, 1) if percent else max(decimals, fewest), percent, typeset)

    def __call__(self, value: float) -> str:
        """Empty for a missing value."""
        if math.isnan(value):
            return ""
        form = f"z.{self.decimals}f" if self.decimals <= _MOST_DECIMALS else ".3e"
        text = format(100 * value if self.percent else value, form)
        return text.replace("-", "−").replace("inf", "∞") if self.typeset else text

    def with_unit(self, value: float) -> str:
        return self(value) + "%" * (self.percent and not math.isnan(value))

    def interval(self, term: Any) -> str:
        low, high = self(term.conf_low), self(term.conf_high)
        return f"[{low}, {high}]" if low and high else ""


def estimate_columns(
    result: Any, llm_only: Any = None, *, percent: bool = False, typeset: bool = False
) -> dict[str, list[str]]:
    """By heading, the cells of a `Result`'s terms. `llm_only` is a table of further estimates."""
    table = result.tidy(for_display=True)
    terms = [(one, Figures.of([one], 3, percent, typeset)) for one in table.itertuples()]
    level = f"{100 * (1 - result.alpha):g}% interval"
    columns = {
        "estimate": [figures.with_unit(one.estimate) for one, figures in terms],
        "std err": [figures(one.std_error) for one, figures in terms],
        level: [figures.interval(one) for one, figures in terms],
    }
    if table["p_value"].notna().any():
        columns["p"] = ["<0.001" if p < 0.001 else Figures(3)(p) for p in table["p_value"]]
    if result.family != "validation":
        pairs = zip(result.classical.tidy(for_display=True).itertuples(), terms, strict=True)
        columns["labeled only"] = [figures.interval(alone) for alone, (_, figures) in pairs]
        columns["effective n"] = ["" if math.isnan(n) else f"{n:,.0f}" for n in table.effective_n]
    for heading, values in () if llm_only is None else llm_only.items():
        pairs = zip(values, terms, strict=True)
        columns[heading] = [figures.with_unit(value) for value, (_, figures) in pairs]
    return columns


def summarise(result: Any) -> Summary:
    """Of a `Result`, read through its public names."""
    counts = f"{result.n_labeled:,} labeled and {result.n_unlabeled:,} unlabeled rows"
    if result.n_failed:
        counts += f"; elicitation failed on {result.n_failed:,}, kept with a neutral Q"
    lines = [f"{result.formula}  (family: {result.family}, method: {result.method})", counts]
    if result.left_out:
        lines.append("Left out: " + "; ".join(f"{n:,} {why}" for why, n in result.left_out.items()))
    lines += _wrapped(", ".join(f"{name}: {value}" for name, value in result.design.items()))
    lines += [line for note in (*result.revisions, *result.notes) for line in _wrapped(note)]

    lines += ["", *_aligned(result), ""]
    if result.family != "validation":
        lines.append("effective n: the effective number of labels, drawn uniformly and used alone.")
    if not (credit := result.credit.dropna()).empty:
        # Rounded as running totals, so that the parts add up.
        reached = credit.mean().cumsum().round()
        parts = ", ".join(f"{name} {n:+z,.0f}" for name, n in reached.diff().iloc[1:].items())
        over = ", on average over the terms" if len(credit) > 1 else ""
        lines.append(f"Added to the {reached.iloc[0]:,.0f} labels{over}: {parts}.")
    for warning in result.warnings:
        lines += _wrapped(f"Warning: {warning}", indent="  ")
    return Summary("\n".join(printable(line) for line in lines).rstrip())


def _wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(printable(text), width=96, subsequent_indent=indent)


def _aligned(result: Any) -> list[str]:
    table = result.tidy(for_display=True)
    names = ["", *map(printable, table["term"])]
    columns = [[heading, *cells] for heading, cells in estimate_columns(result).items()]
    first, *widths = (max(map(len, column)) for column in [names, *columns])
    return [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) + f"  ({mark})" * bool(mark)
        for name, mark, *cells in zip(names, ["", *table["mark"]], *columns, strict=True)
    ]
