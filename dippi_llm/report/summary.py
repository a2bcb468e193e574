"""A result's facts and estimates in words, for a notebook and for the report. Needs no extra."""

import math
from collections.abc import Mapping
from html import escape
from typing import Any

import pandas as pd

from dippi_llm import Distributions, Result

METHOD_NAMES = {
    "dippi": "DiPPI",
    "dippi-3fold": "DiPPI, three folds",
    "reppi": "RePPI",
    "ppi++": "PPI++",
    "ppi": "PPI",
    "classical": "labeled only",
}


def qs_of(result: Result) -> dict[str, Distributions]:
    """Each Q by its name; a lone one has none."""
    if result.q is None:
        return {}
    return dict(result.q) if isinstance(result.q, Mapping) else {"": result.q}


def interval_name(result: Result) -> str:
    sides = "" if result.alternative == "two-sided" else "one-sided "
    if result.design.get("adjusted", "fdr") != "fdr":
        sides = f"simultaneous {sides}"
    return f"{sides}{100 * (1 - result.alpha):g}% interval"


def study_facts(result: Result) -> list[str]:
    stated = [
        f"family: {result.family}",
        f"method: {METHOD_NAMES[result.method]}",
        f"{result.n_labeled:,} labeled and {result.n_unlabeled:,} unlabeled rows",
    ]
    if result.n_failed:
        stated.append(f"no answer from the LLM on {result.n_failed:,}")
    stated += [f"left out: {count:,} {reason}" for reason, count in result.left_out.items()]
    return stated + [f"{name}: {value}" for name, value in result.design.items()]


def estimate_rows(result: Result, llm_only: pd.DataFrame | None = None) -> list[list[str]]:
    """A header, and then a row for each term. `llm_only` is from `llm_only_estimates`."""
    header = ["Term", "Estimate", "Std. error", interval_name(result).capitalize(), "p"]
    ours, alone = (one.tidy(for_display=True) for one in (result, result.classical))
    pairs = zip(ours.itertuples(), alone.itertuples(), strict=True)
    rows = [[*header, "Labeled only", "Effective n"], *(_row(*pair) for pair in pairs)]
    if result.family == "validation":
        rows = [row[:5] for row in rows]
    for name, values in () if llm_only is None else llm_only.items():
        rows[0].append("LLM only" if name == "q" else f"{name} only")
        for row, value, error in zip(rows[1:], values, ours.std_error, strict=True):
            row.append(_rounded(value, error))
    rows[1:] = [
        [name, *("" if "nan" in cell else cell for cell in cells)] for name, *cells in rows[1:]
    ]
    return [row[:4] + row[5:] for row in rows] if ours["p_value"].isna().all() else rows


def llm_only_estimates(result: Result) -> pd.DataFrame:
    """What trusting each Q would give, in the order in which terms are shown."""
    llm_only = result.llm_only.rename(index=result.term_names)
    # Contrasts may repeat a name, and then have one value.
    return llm_only[~llm_only.index.duplicated()].loc[result.tidy(for_display=True).term]


def marked(term: str, mark: str) -> str:
    return f"{term} ({mark})" if mark else term


def _row(ours: Any, alone: Any) -> list[str]:
    def figure(value: float) -> str:
        return _rounded(value, ours.std_error)

    return [
        marked(ours.term, ours.mark),
        figure(ours.estimate),
        figure(ours.std_error),
        f"[{figure(ours.conf_low)}, {figure(ours.conf_high)}]",
        "< 0.001" if ours.p_value < 0.001 else f"{ours.p_value:.3f}",
        f"[{figure(alone.conf_low)}, {figure(alone.conf_high)}]",
        f"{ours.effective_n:,.0f}",
    ]


def _rounded(value: float, error: float) -> str:
    """As precise as a paper would print it: to the third digit of its standard error."""
    form = f".{max(0, 2 - math.floor(math.log10(error)))}f" if 1e-6 < error < 1e9 else ".4g"
    return f"{value:{form}}".replace("-", "−").replace("inf", "∞")


def notebook_html(result: Result) -> str:
    header, *rows = estimate_rows(result)
    body = "".join(_html_row("td", row) for row in rows)
    warnings = "".join(f"<p><b>Warning:</b> {escape(text)}</p>" for text in result.warnings)
    notes = [*result.revisions, *result.notes]
    if "Effective n" in header:
        notes.append("Effective n: the effective number of labels, drawn uniformly and used alone.")
    # The classes keep MathJax from reading the "$" in users' names.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><code>{escape(result.formula)}</code><br>'
        f"{escape(' · '.join(study_facts(result)))}</p>"
        f"<table><thead>{_html_row('th', header)}</thead><tbody>{body}</tbody></table>"
        f"<p><small>{escape(' '.join(notes))}</small></p>"
        f"{warnings}</div>"
    )


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
