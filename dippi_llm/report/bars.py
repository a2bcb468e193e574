"""The bar chart: a bar and an interval for each term, in a colour for each subgroup."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from dippi_llm.extras import check_report_extra
from dippi_llm.report import canvas, wording
from dippi_llm.report.tabulating.crossing import Crossed, ResultColumn
from dippi_llm.text import printable

if TYPE_CHECKING:
    from dippi_llm import Result

# Okabe and Ito's, which colour-blind readers can tell apart, after our own blue.
_COLOURS = [canvas.OURS, "#e69f00", "#009e73", "#cc79a7"]
_PANELS_ACROSS = 4


def bar_chart(result: "Result", ax: Any = None) -> Any:
    """Draw on `ax`, or on a new figure with panels if the subgroups are many."""
    check_report_extra()
    if ax is not None:
        crossed = Crossed.of(result)
        _draw(ax, crossed.terms, crossed.columns)
        ax.set_xlabel(_caption(result, crossed))
        return ax
    return bar_figure(result, canvas.own_figure).axes[0]


def bar_figure(result: "Result", new_figure: Callable[[float], Any] = canvas.page_figure) -> Any:
    crossed = Crossed.of(result)
    terms, columns = crossed.terms, crossed.columns
    if len(columns) <= len(_COLOURS):
        figure = new_figure(1.1 + len(terms) * (0.14 + 0.1 * len(columns)))
        _draw(figure.subplots(), terms, columns)
        figure.axes[0].set_xlabel(_caption(result, crossed))
        return figure
    down = -(-len(columns) // _PANELS_ACROSS)
    figure = new_figure(0.5 + down * (0.7 + 0.19 * len(terms)))
    axes = figure.subplots(down, -(-len(columns) // down), sharex=True, sharey=True).ravel()
    for ax, column in zip(axes, columns, strict=False):
        _draw(ax, terms, [column])
        ax.set_title(printable(column.title), fontsize="medium", parse_math=False)
        ax.tick_params(labelbottom=True)
    for ax in axes[len(columns) :]:
        ax.remove()
    figure.supxlabel(_caption(result, crossed), fontsize="medium")
    return figure


def _draw(ax: Any, terms: list[str], columns: list[ResultColumn]) -> None:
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
    canvas.name_ticks(ax.yaxis, terms)
    if columns[0].are_shares:
        ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.set(ylim=(len(terms) - 0.5, -0.5), axisbelow=True)
    ax.grid(axis="x", color=canvas.FAINT, linewidth=0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right"]].set_visible(False)


def _caption(result: "Result", crossed: Crossed) -> str:
    what = "Share" if crossed.columns[0].are_shares else "Estimate"
    thin = " († too few labels for one)" if crossed.has_thin_cells else ""
    return f"{what} and {wording.interval_name(result)}{thin}"
