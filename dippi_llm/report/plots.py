"""A result as a forest plot or a bar chart. matplotlib is imported only when one is drawn."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm import Result
from dippi_llm.errors import DippiError, InputError, install_advice, printable
from dippi_llm.files import atomic_write
from dippi_llm.report.summary import METHOD_NAMES, interval_name
from dippi_llm.report.tables import Table, TableColumn

BLUE, GREY, _ORANGE, _LIGHT_GREY = "#1f5fa8", "#8a9099", "#c4500a", "#d5d9de"
_PAGE_INCHES, _TALLEST_INCHES = 9.4, 10

_PAGE_STYLE = {
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.titlesize": 10,
    "axes.edgecolor": GREY,
    # Text stays text, so that the browser finds a font for any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "dippi",
}
MOST_TERMS_ON_PAGE = 60
_INCHES_PER_TERM = 0.42
# On a shared axis, the shortest interval must take at least this share of the width.
_LEGIBLE_SHARE = 0.07
_ON_ONE_SCALE = ("shares", "win-rate", "bradley-terry")
_LLM_ONLY = "LLM only"
_POSITIONS = ["estimate", "conf_low", "conf_high"]
# Okabe and Ito's, which colour-blind readers can tell apart, after our own blue.
_COLOURS = [BLUE, "#e69f00", "#009e73", "#cc79a7"]
_PANELS_ACROSS = 4
_FORMATS = (".png", ".pdf", ".svg")

# By the name of a method, its tidy table.
Layers = dict[str, pd.DataFrame]


def name_ticks(axis: Any, names: list[str], longest: int = 44, **style: Any) -> None:
    """Put users' names at 0, 1, 2..., with "$" as a dollar sign and not the start of a formula."""
    labels = [_shortened(printable(name), longest) for name in names]
    axis.set_ticks(range(len(names)), labels, parse_math=False, usetex=False, **style)


def _shortened(name: str, longest: int) -> str:
    # Related terms differ at their ends, so the middle goes.
    keep = longest // 2
    return name if len(name) <= longest else f"{name[: keep - 1]}…{name[-keep:]}"


@contextmanager
def page_style() -> Iterator[None]:
    """The report's look, whatever the user's own matplotlib settings."""
    from matplotlib import style

    with style.context(["default", _PAGE_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


def page_figure(height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(_PAGE_INCHES, height), layout="constrained")


def _pyplot_figure(height: float) -> Any:
    """One that pyplot knows of, so that a script or a notebook can show it."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(7, min(height + 0.4, 60)), layout="constrained")


def as_data_url(figure: Any) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def distributions_plot(q: Any, ax: Any = None) -> Any:
    check_report_extra()
    ax, q = ax or _pyplot_figure(3).subplots(), q[~q.failed]
    if q.support is None:
        ax.hist(q.mean(), bins="auto", color=BLUE)
        ax.set(xlabel="Mean of a row's distribution", ylabel="Rows")
        return ax
    places = np.arange(len(q.support))
    likeliest = np.bincount(q.probabilities.argmax(axis=1), minlength=len(places)) / len(q)
    ax.bar(places - 0.2, q.probabilities.mean(axis=0), 0.4, color=BLUE, label="Mean probability")
    ax.bar(places + 0.2, likeliest, 0.4, color=GREY, label="Share of rows where likeliest")
    name_ticks(ax.xaxis, list(map(str, q.support)))
    ax.legend(frameon=False)
    return ax


def forest_plot(result: Result, ax: Any = None) -> Any:
    """Draw every term on `ax`, or in panels on a new figure, and return the top Axes."""
    check_report_extra()
    if ax is not None:
        _draw_forest(ax, _layers(result))
        _explain(result, top=ax, bottom=ax)
        return ax
    return _in_panels(result, _layers(result), _pyplot_figure).axes[0]


def forest_figures(result: Result, llm_only: pd.DataFrame) -> list[Any]:
    """The same plot, sized for the report, with a cross for each of the LLM's own estimates."""
    layers = _layers(result)
    if not llm_only.empty:
        ours = next(iter(layers.values()))
        ours[_LLM_ONLY] = list(llm_only.to_numpy())

    def draw(terms: Any) -> Any:
        return _in_panels(result, {n: one.iloc[terms] for n, one in layers.items()}, page_figure)

    return _on_pages(draw, min(len(result.params), MOST_TERMS_ON_PAGE))


def _on_pages(draw: Callable[[Any], Any], count: int) -> list[Any]:
    """`draw` takes the places of some terms. A figure too tall to print becomes several."""
    whole = draw(np.arange(count))
    if (pages := min(math.ceil(whole.get_figheight() / _TALLEST_INCHES), count)) == 1:
        return [whole]
    figures = [draw(terms) for terms in np.array_split(np.arange(count), pages)]
    if len(scales := {ax.get_xlim() for ax in whole.axes}) == 1:
        for ax in (ax for figure in figures for ax in figure.axes):
            ax.set_xlim(*scales)
    return figures


def _in_panels(result: Result, layers: Layers, new_figure: Callable[[float], Any]) -> Any:
    """Several panels where one scale would make some intervals mere dots."""
    # Shares, and one term in many subgroups, are there to be compared, whatever their intervals.
    subgroups = next(iter(layers.values()))["subgroup"]
    count = len(subgroups)
    is_one_scale = result.family in _ON_ONE_SCALE or (subgroups.is_unique and count > 2)
    panels = [list(range(count))] if is_one_scale else _panels(layers, count)
    sizes = [len(terms) for terms in panels]
    figure = new_figure(0.6 + 0.4 * len(panels) + _INCHES_PER_TERM * sum(sizes))
    axes = figure.subplots(len(panels), squeeze=False, height_ratios=sizes)[:, 0]
    for ax, terms in zip(axes, panels, strict=True):
        _draw_forest(ax, {name: table.iloc[terms] for name, table in layers.items()})
    _explain(result, top=axes[0], bottom=axes[-1])
    if len(axes) > 1:
        axes[-1].set_xlabel(axes[-1].get_xlabel() + " (each panel has its own scale)")
    return figure


def _layers(result: Result) -> Layers:
    # For the classical method the two are one.
    return {
        METHOD_NAMES[one.method]: one.tidy(for_display=True) for one in (result, result.classical)
    }


def _panels(layers: Layers, count: int) -> list[list[int]]:
    positions = np.hstack([table[_POSITIONS] for table in layers.values()])
    positions[np.isinf(positions)] = np.nan
    lows, highs = np.fmin.reduce(positions, axis=1), np.fmax.reduce(positions, axis=1)

    def is_legible(terms: list[int]) -> bool:
        span = np.fmax.reduce(highs[terms]) - np.fmin.reduce(lows[terms])
        # A term without an interval is legible anywhere.
        widths = (highs - lows)[terms]
        return not ((widths > 0) & (widths < _LEGIBLE_SHARE * span)).any()

    panels: list[list[int]] = []
    for term in range(count):
        if panel := next((terms for terms in panels if is_legible([*terms, term])), None):
            panel.append(term)
        else:
            panels.append([term])
    return panels


def _draw_forest(ax: Any, layers: Layers) -> None:
    positions = np.concatenate([table[_POSITIONS].to_numpy().ravel() for table in layers.values()])
    ours = next(iter(layers.values()))
    llm_only = np.array(ours[_LLM_ONLY].tolist()) if _LLM_ONLY in ours else np.empty((len(ours), 0))
    positions = np.append(positions, llm_only)
    finite = positions[np.isfinite(positions)] if np.isfinite(positions).any() else np.zeros(1)
    margin = np.ptp(finite) * (0.25 if np.isinf(positions).any() else 0.06) or 1
    left, right = finite.min() - margin, finite.max() + margin
    offsets = [-0.16, 0.16] if len(layers) > 1 else [0]
    styles = zip(offsets, (BLUE, GREY), "os", strict=False)
    for (name, table), (offset, color, marker) in zip(layers.items(), styles, strict=True):
        heights = np.arange(len(table)) + offset
        ax.hlines(
            heights, table.conf_low.clip(left), table.conf_high.clip(upper=right), color, lw=2.2
        )
        ax.plot(table.estimate, heights, marker, color=color, markersize=5.5, label=name)
        for ends, edge, arrow in ((table.conf_low, left, "<"), (table.conf_high, right, ">")):
            if (is_open := np.isinf(ends.to_numpy())).any():
                ax.plot([edge] * is_open.sum(), heights[is_open], arrow, c=color, clip_on=False)
    if llm_only.size:
        heights = np.repeat(np.arange(len(ours)), llm_only.shape[1])
        ax.plot(llm_only.ravel(), heights, "x", color=_ORANGE, markersize=5, label=_LLM_ONLY)
    if len(nulls := ours["null"].dropna().unique()) == 1 and left < nulls[0] < right:
        ax.axvline(nulls[0], color=GREY, linewidth=0.8, linestyle="--", zorder=0)
    marks = np.where(ours.conf_low.isna(), " (too few labels)", "")
    name_ticks(ax.yaxis, (ours.term + marks).tolist())
    ax.set(xlim=(left, right), ylim=(len(table) - 0.5, -0.5), axisbelow=True)
    ax.ticklabel_format(axis="x", useOffset=False)
    # A tall plot's foot is out of sight.
    ax.tick_params(labeltop=len(table) > MOST_TERMS_ON_PAGE)
    ax.grid(axis="x", color=_LIGHT_GREY, linewidth=0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)


def _explain(result: Result, *, top: Any, bottom: Any) -> None:
    gap = 1.5 * (len(top.get_yticks()) > MOST_TERMS_ON_PAGE)
    top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=gap)
    bottom.set_xlabel(f"Estimate and {interval_name(result)}")


def bar_chart(result: Result, ax: Any = None) -> Any:
    """Draw on `ax`, or on a new figure with panels if the subgroups are many."""
    check_report_extra()
    table = Table.of(result)
    if ax is not None:
        _draw_bars(ax, table.terms, table.columns)
        ax.set_xlabel(_caption(result, table))
        return ax
    return _bar_figure(result, table, table.terms, _pyplot_figure).axes[0]


def bar_figures(result: Result) -> list[Any]:
    """The same chart, sized for the report."""
    table = Table.of(result)
    terms = np.array(table.terms, dtype=object)
    return _on_pages(lambda at: _bar_figure(result, table, [*terms[at]], page_figure), len(terms))


def _bar_figure(
    result: Result, table: Table, terms: list[str], new_figure: Callable[[float], Any]
) -> Any:
    columns = table.columns
    if len(columns) <= len(_COLOURS):
        figure = new_figure(1.1 + len(terms) * (0.14 + 0.1 * len(columns)))
        _draw_bars(figure.subplots(), terms, columns)
        figure.axes[0].set_xlabel(_caption(result, table))
        return figure
    down = -(-len(columns) // _PANELS_ACROSS)
    figure = new_figure(0.5 + down * (0.7 + 0.19 * len(terms)))
    axes = figure.subplots(down, -(-len(columns) // down), sharex=True, sharey=True).ravel()
    for ax, column in zip(axes, columns, strict=False):
        _draw_bars(ax, terms, [column])
        ax.set_title(printable(column.title), fontsize="medium", parse_math=False)
        ax.tick_params(labelbottom=True)
    for ax in axes[len(columns) :]:
        ax.remove()
    figure.supxlabel(_caption(result, table), fontsize="medium")
    return figure


def _draw_bars(ax: Any, terms: list[str], columns: list[TableColumn]) -> None:
    from matplotlib import colormaps

    series = {one.title: [one.cells[term] for term in terms] for one in columns}
    colours = _COLOURS
    if len(series) > len(_COLOURS):
        colours = list(colormaps["viridis"](np.linspace(0, 0.95, len(series))))
    thickness, bars = 0.8 / len(series), []
    for number, (cells, colour) in enumerate(zip(series.values(), colours, strict=False)):
        heights = np.arange(len(terms)) - 0.4 + (number + 0.5) * thickness
        value, low, high = np.array(
            [(one.estimate, one.conf_low, one.conf_high) for one in cells]
        ).T
        bars.append(
            ax.barh(heights, np.nan_to_num(value), 0.92 * thickness, color=colour, alpha=0.8)
        )
        ends = np.where(np.isinf([low, high]), value, [low, high])
        ax.hlines(heights, *ends, color="#1c2128", linewidth=1)
        for height, end in zip(heights[np.isnan(low)], value[np.isnan(low)], strict=True):
            ax.text(np.nan_to_num(end), height, " †", va="center", fontsize="small")
    if len(series) > 1:
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        ncols = min(len(series), 4 if max(map(len, series)) < 18 else 2)
        legend = ax.legend(bars, [""] * len(bars), ncols=ncols, frameon=False, **place)
        for text, title in zip(legend.get_texts(), series, strict=True):
            text.set(text=printable(title), parse_math=False)
    name_ticks(ax.yaxis, terms)
    if columns[0].are_shares:
        ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.set(ylim=(len(terms) - 0.5, -0.5), axisbelow=True)
    ax.grid(axis="x", color=_LIGHT_GREY, linewidth=0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right"]].set_visible(False)


def _caption(result: Result, table: Table) -> str:
    what = "Share" if table.columns[0].are_shares else "Estimate"
    thin = " († too few labels for one)" if table.lacks_some_interval else ""
    return f"{what} and {interval_name(result)}{thin}"


def check_report_extra() -> None:
    if missing := [name for name in ("matplotlib", "jinja2") if find_spec(name) is None]:
        raise DippiError(f"Plots and reports need {missing[0]}. {install_advice('report')}")


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"End the plot's file in one of {', '.join(_FORMATS)}.")


def save_plot(result: Result, path: Path) -> None:
    """Shares as bars, and all else as a forest plot."""
    import matplotlib

    matplotlib.use("agg")
    are_shares = result.family == "shares" and result.tidy(for_display=True)["null"].isna().all()
    figure = result.plot(kind="bar" if are_shares else "forest").figure
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=200)
