"""The report: one HTML file that loads nothing and runs nothing."""

import os
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise
from typing import Any

from dippi_llm import Distributions, Result, __version__
from dippi_llm.errors import InputError, printable
from dippi_llm.files import atomic_write
from dippi_llm.report.calibration import Calibration
from dippi_llm.report.methods_paragraph import methods_paragraph, references
from dippi_llm.report.plots import (
    MOST_TERMS_ON_PAGE,
    as_data_url,
    bar_figures,
    check_report_extra,
    forest_figures,
    page_style,
)
from dippi_llm.report.summary import (
    estimate_rows,
    llm_only_estimates,
    marked,
    origins_of,
    qs_of,
    study_facts,
)
from dippi_llm.report.tables import Style, Table, foot_rows, text_rows

_MOST_DIFFERENCES = 120
# Ranks take time for each pair, so more wait until they are asked for.
_MOST_RANKED = 500
_MOST_SIDE_BY_SIDE = 24
# What fits beside the names on A4, in the size that report.css prints.
_PAGE_CHARACTERS = 100
_STYLE = Style("interval", None, stars=False)


def html_report(result: Result, path: str | os.PathLike[str] | None = None) -> str:
    """The page, which is also written to `path` if that is given."""
    check_report_extra()
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dippi_llm.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_visible,
    )
    templates.filters["in_blocks"] = _in_blocks
    llm_only = llm_only_estimates(result)
    whole = [name or "q" for name, q in qs_of(result).items() if "code" not in q.provenance]
    validations = _validations(result, [*llm_only, *whole])
    with page_style():
        plots = (
            bar_figures(result)
            if _has_shares_by_subgroup(result)
            else forest_figures(result, llm_only)
        )
        page = templates.get_template("report.html").render(
            result=result,
            version=__version__,
            facts=study_facts(result),
            estimates=estimate_rows(result, llm_only),
            has_llm_only=not llm_only.empty,
            subgroups=_as_rows(result) if _has_shares_by_subgroup(result) else None,
            ranks=_ranks(result),
            differences=_differences(result),
            plots=[as_data_url(figure) for figure in plots],
            most_terms=len(llm_only) if _has_shares_by_subgroup(result) else MOST_TERMS_ON_PAGE,
            worth=_worth(result),
            learned_from_more=bool({"auxiliary", "text"} & set(result.design)),
            sources=_sources(result),
            calibrations=_calibrations(result, validations),
            agreements=[_agreement(name, one) for name, one in validations.items()],
            paragraph=methods_paragraph(result),
            references=references(result),
        )
    if path is not None:
        with atomic_write(path) as file:
            file.write(page.encode())
    return page


def _visible(value: Any) -> Any:
    """Control characters spelled out; markup from the template's own macros as it is."""
    if hasattr(value, "__html__"):
        return value
    return "\n".join(printable(line.expandtabs(4)) for line in str(value).split("\n"))


def _in_blocks(rows: list[list[str]]) -> list[list[list[str]]]:
    """A table as several that fit a printed page, each with the names and some of the columns."""
    blocks, room = list[list[int]](), 0
    for place, (heading, *cells) in list(enumerate(zip(*rows, strict=True)))[1:]:
        # A heading may take several lines, and a number may not. Two characters part the columns.
        width = 2 + max(map(len, [*heading.split(), *cells]))
        if width > room:
            blocks, room = [*blocks, [0]], _PAGE_CHARACTERS
        blocks[-1].append(place)
        room -= width
    return [[[row[place] for place in block] for row in rows] for block in blocks]


def _has_shares_by_subgroup(result: Result) -> bool:
    """Whether the terms are shares in subgroups, which read best side by side."""
    first, *others = Table.of(result).columns
    return (
        first.are_shares
        and 0 < len(others) < _MOST_SIDE_BY_SIDE
        and len(first.cells) <= MOST_TERMS_ON_PAGE
    )


def _as_rows(result: Result) -> list[list[str]]:
    table = Table.of(result)
    # The page's heading has the rest of the foot.
    return text_rows(table, _STYLE) + foot_rows(table)[-2:]


def _differences(result: Result) -> list[list[str]] | None:
    subgroups = result.tidy(for_display=True)["subgroup"].nunique()
    if "by" not in result.design or len(result.params) * (subgroups - 1) > 2 * _MOST_DIFFERENCES:
        return None
    try:
        return estimate_rows(result.differences()) if subgroups > 1 else None
    except InputError:
        # A quantile of tied labels.
        return None


def _ranks(result: Result) -> list[list[str]] | None:
    """For strengths, win rates, and the means of three or more subgroups."""
    table = result.tidy(for_display=True)
    are_means = 2 < table["subgroup"].nunique() == len(table) and result.family == "linear"
    if not (are_means or result.family in ("bradley-terry", "win-rate")):
        return None
    if len(table) > _MOST_RANKED:
        return None
    names, marks = result.term_names, result.marks.to_dict()
    try:
        ranks = (
            result.ranks()
            .rename(index=lambda term: marked(names[term], marks[term]))
            .drop(columns="estimate")
            .astype("string")
            .fillna("")
        )
    except InputError:
        # Contrasts, which have no order.
        return None
    return [["Term", "Rank", "At best", "At worst"], *map(list, ranks.itertuples())]


def _validations(result: Result, names: Iterable[str]) -> dict[str, Result]:
    """By name, for the Qs that are on the labels' scale."""
    validations = {}
    for name in () if result.family == "validation" else dict.fromkeys(names):
        with suppress(InputError):
            validations[name] = result.validation(name)
    return validations


def _agreement(name: str, validation: Result) -> dict[str, Any]:
    table = Table.of(validation)
    rows = text_rows(table, _STYLE)
    return {"name": "" if name == "q" else name, "rows": rows, "notes": _STYLE.notes(table)}


def _calibration(name: str, q: Distributions, result: Result) -> dict[str, Any]:
    # Numbered classes have no mean and no correlation.
    are_classes = result.family in ("shares", "multinomial")
    labels = result.labels.astype("category") if are_classes else result.labels
    calibration = Calibration(q, labels, result.label_weights)
    figure = calibration.figure()
    return {
        "name": name,
        "rows": calibration.size,
        "facts": calibration.facts(),
        "figure": figure and as_data_url(figure),
    }


def _calibrations(result: Result, validations: dict[str, Result]) -> list[dict[str, Any]]:
    """Of each Q against its own variable. A Q of one code among many has the table alone."""
    qs = {n: q for n, q in qs_of(result).items() if "code" not in q.provenance}
    own = {name: one for name, one in validations.items() if name == one.labels.name and name in qs}
    if result.revisions:
        # A validation's weights discount the labels that a revised Q may have seen.
        own = own or {name: one for name, one in validations.items() if name in qs}
    if own or result.revisions:
        return [_calibration(name, qs[name], one) for name, one in own.items()]
    return [_calibration(name, q, result) for name, q in qs.items()]


def _worth(result: Result) -> dict[str, int]:
    """Means over the terms, rounded so that the "labels" and what was added give the "total"."""
    if (credit := result.credit).empty:
        credit = result.tidy(for_display=True).eval("LLM = effective_n - labels")[["labels", "LLM"]]
    reached = credit.dropna().mean().cumsum().round().dropna().astype(int).to_dict()
    added = zip(reached, pairwise([0, *reached.values()]), strict=True)
    parts = {name: after - before for name, (before, after) in added}
    return parts and parts | {"total": sum(parts.values())}


def _sources(result: Result) -> list[dict[str, Any]]:
    sources = []
    asked: list[tuple[Any, Any]] = []
    for name, q in qs_of(result).items():
        for provenance in origins_of(q):
            if "code" in provenance:
                # The codes of one codebook were asked for in one run.
                if (run := (provenance.get("model"), provenance.get("prompt"))) in asked:
                    continue
                name, asked = "", [*asked, run]
            details = _details(q, provenance) if "model" in provenance else {}
            sources.append({"name": name, "prompt": provenance.get("prompt"), "details": details})
    return sources


def _details(q: Distributions, provenance: dict[str, Any]) -> dict[str, str]:
    usage = provenance["usage"]
    details = {
        "Model": provenance["model"],
        "Versions that answered": ", ".join(provenance.get("model_versions", ())),
        "Elicitation": provenance["method"],
        "Request parameters": str(provenance.get("parameters", "")),
        "Requests": f"{usage['requests']:,} sent; {usage['cached']:,} replies from the cache",
        "Tokens, cached included": (
            f"{usage['total_input_tokens']:,} in and {usage['total_output_tokens']:,} out"
        ),
        "Rows without an answer": f"{q.failed.sum():,} of {len(q):,}",
    }
    if not q.failed.all():
        details["Probability on valid answers"] = f"{q.label_mass[~q.failed].mean():.1%} on average"
    return {name: value for name, value in details.items() if value}
