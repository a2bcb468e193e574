"""The names and figures that the notebook's table and the page both show."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from dippi_llm import Distributions, Result

METHOD_NAMES = {
    "dippi": "DiPPI",
    "dippi-3fold": "DiPPI, three folds",
    "reppi": "RePPI",
    "ppi++": "PPI++",
    "ppi": "PPI",
    "classical": "labeled only",
}


def qs_of(result: "Result") -> dict[str, "Distributions"]:
    """Each Q by its name; a lone one has none."""
    if result.q is None:
        return {}
    return dict(result.q) if isinstance(result.q, Mapping) else {"": result.q}


def interval_name(result: "Result") -> str:
    sides = "" if result.alternative == "two-sided" else "one-sided "
    if result.design.get("adjusted", "fdr") != "fdr":
        sides = f"simultaneous {sides}"
    return f"{sides}{100 * (1 - result.alpha):g}% interval"


def facts(result: "Result") -> list[str]:
    stated = [
        f"family: {result.family}",
        f"method: {METHOD_NAMES[result.method]}",
        f"{result.n_labeled:,} labeled and {result.n_unlabeled:,} unlabeled rows",
    ]
    if result.n_failed:
        stated.append(f"no answer from the LLM on {result.n_failed:,}")
    stated += [f"left out: {count:,} {reason}" for reason, count in result.left_out.items()]
    return stated + [f"{name}: {value}" for name, value in result.design.items()]


def estimates(result: "Result", trusted: pd.DataFrame | None = None) -> list[list[str]]:
    """A header, and then a row for each term. `trusted` is from `trusted_estimates`."""
    header = ["Term", "Estimate", "Std. error", interval_name(result).capitalize(), "p"]
    ours, alone = (one.tidy(for_display=True) for one in (result, result.classical))
    pairs = zip(ours.itertuples(), alone.itertuples(), strict=True)
    rows = [[*header, "Labeled only", "Effective n"], *(_row(*pair) for pair in pairs)]
    if result.family == "validation":
        rows = [row[:5] for row in rows]
    for name, values in () if trusted is None else trusted.items():
        rows[0].append("LLM only" if name == "q" else f"{name} only")
        for row, value, error in zip(rows[1:], values, ours.std_error, strict=True):
            row.append(_figure(value, error))
    rows[1:] = [
        [name, *("" if "nan" in cell else cell for cell in cells)] for name, *cells in rows[1:]
    ]
    return [row[:4] + row[5:] for row in rows] if ours["p_value"].isna().all() else rows


def trusted_estimates(result: "Result") -> pd.DataFrame:
    """What trusting each Q would give, in the order in which terms are shown."""
    trusted = result.llm_only
    # Contrasts may repeat a name, and then have one value.
    return trusted[~trusted.index.duplicated()].loc[result.tidy(for_display=True).term]


def _row(ours: Any, alone: Any) -> list[str]:
    def figure(value: float) -> str:
        return _figure(value, ours.std_error)

    return [
        ours.term,
        figure(ours.estimate),
        figure(ours.std_error),
        f"[{figure(ours.conf_low)}, {figure(ours.conf_high)}]",
        "< 0.001" if ours.p_value < 0.001 else f"{ours.p_value:.3f}",
        f"[{figure(alone.conf_low)}, {figure(alone.conf_high)}]",
        f"{ours.effective_n:,.0f}",
    ]


def _figure(value: float, error: float) -> str:
    """As precise as a paper would print it: to the third digit of its standard error."""
    form = f".{max(0, 2 - math.floor(math.log10(error)))}f" if 1e-6 < error < 1e9 else ".4g"
    return f"{value:{form}}".replace("-", "−").replace("inf", "∞")
