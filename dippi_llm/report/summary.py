"""A result's facts and estimates in words, for a notebook and for the report. Needs no extra."""

from collections.abc import Mapping
from html import escape
from typing import Any

import pandas as pd

from dippi_llm import Distributions, Result
from dippi_llm.inference.summary import estimate_columns
from dippi_llm.study.formula import level_name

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


def origins_of(q: Distributions) -> list[dict[str, Any]]:
    """The provenance of each run that `q` was joined or computed from."""
    provenance = q.provenance
    return provenance.get("parts") or [provenance.get("made_from", provenance)]


def interval_name(result: Result) -> str:
    sides = "" if result.alternative == "two-sided" else "one-sided "
    if result.design.get("adjusted", "fdr") != "fdr":
        sides = f"simultaneous {sides}"
    return f"{sides}{100 * (1 - result.alpha):g}% interval"


def reference_name(result: Result) -> str:
    """The baseline class, by its name if it is a code; empty if there is none."""
    study, code = result._fitted.study, result.design.get("reference", "")
    names = study.names_of(study.response.name)
    return next((name for name, own in names.items() if level_name(own) == code), code)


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


def are_shares(result: Result) -> bool:
    """Whether the terms are shown as percentages. Their differences and functions are not."""
    is_untested = bool(result.tidy(for_display=True)["null"].isna().all())
    is_plain = len(result.notes) == ("shrink" in result.design) + ("adjusted" in result.design)
    return result.family in ("shares", "win-rate") and is_untested and is_plain


def estimate_rows(result: Result, llm_only: pd.DataFrame | None = None) -> list[list[str]]:
    """A header, and then a row for each term. `llm_only` is from `llm_only_estimates`."""
    if llm_only is not None:
        llm_only = llm_only.rename(columns=lambda q: "LLM only" if q == "q" else f"LLM only: {q}")
    columns = estimate_columns(result, llm_only, percent=are_shares(result), typeset=True)
    header = ["Term", "Estimate", "Std. error", interval_name(result).capitalize()]
    header += [name if name == "p" else name[0].upper() + name[1:] for name in [*columns][3:]]
    table = result.tidy(for_display=True)
    names = map(marked, table["term"], table["mark"])
    return [header, *map(list, zip(names, *columns.values(), strict=True))]


def llm_only_estimates(result: Result) -> pd.DataFrame:
    """What trusting each Q would give, in the order in which terms are shown."""
    llm_only = result.llm_only.rename(index=result.term_names)
    # Contrasts may repeat a name, and then have one value.
    return llm_only[~llm_only.index.duplicated()].loc[result.tidy(for_display=True).term]


def marked(term: str, mark: str) -> str:
    return f"{term} ({mark})" if mark else term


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
