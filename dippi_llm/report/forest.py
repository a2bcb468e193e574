"""The forest plot: each of our intervals above the labeled-only one."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dippi_llm.extras import check_report_extra
from dippi_llm.report import canvas, wording

if TYPE_CHECKING:
    from dippi_llm import Result

MOST_TERMS_ON_PAGE = 60
_INCHES_PER_TERM = 0.42
# On a shared axis, the shortest interval must take at least this share of the width.
_LEGIBLE_SHARE = 0.07
_ON_ONE_SCALE = ("shares", "win-rate", "bradley-terry")
_TRUSTED = "LLM only"
_POSITIONS = ["estimate", "conf_low", "conf_high"]

Layers = dict[str, pd.DataFrame]


def forest_plot(result: "Result", ax: Any = None) -> Any:
    """Draw every term on `ax`, or in panels on a new figure, and return the top Axes."""
    check_report_extra()
    if ax is not None:
        _draw(ax, _layers(result))
        _explain(result, top=ax, bottom=ax)
        return ax
    return _in_panels(result, _layers(result), len(result.params), canvas.own_figure).axes[0]


def forest_figure(result: "Result", trusted: pd.DataFrame) -> Any:
    """The same plot, sized for the report, with a cross for each of the LLM's own estimates."""
    layers = _layers(result)
    if not trusted.empty:
        ours = next(iter(layers.values()))
        ours[_TRUSTED] = list(trusted.to_numpy())
    return _in_panels(
        result, layers, min(len(result.params), MOST_TERMS_ON_PAGE), canvas.page_figure
    )


def _in_panels(
    result: "Result", layers: Layers, count: int, new_figure: Callable[[float], Any]
) -> Any:
    """Several panels where one scale would make some intervals mere dots."""
    # Shares are there to be compared, however narrow their intervals.
    panels = [list(range(count))] if result.family in _ON_ONE_SCALE else _panels(layers, count)
    sizes = [len(terms) for terms in panels]
    figure = new_figure(0.6 + 0.4 * len(panels) + _INCHES_PER_TERM * sum(sizes))
    axes = figure.subplots(len(panels), squeeze=False, height_ratios=sizes)[:, 0]
    for ax, terms in zip(axes, panels, strict=True):
        _draw(ax, {name: table.iloc[terms] for name, table in layers.items()})
    _explain(result, top=axes[0], bottom=axes[-1])
    if len(axes) > 1:
        axes[-1].set_xlabel(axes[-1].get_xlabel() + " (each panel has its own scale)")
    return figure


def _layers(result: "Result") -> Layers:
    # For the classical method the two are one.
    return {
        wording.METHOD_NAMES[one.method]: one.tidy(for_display=True)
        for one in (result, result.classical)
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


def _draw(ax: Any, layers: Layers) -> None:
    positions = np.concatenate([table[_POSITIONS].to_numpy().ravel() for table in layers.values()])
    ours = next(iter(layers.values()))
    trusted = np.array(ours[_TRUSTED].tolist()) if _TRUSTED in ours else np.empty((len(ours), 0))
    positions = np.append(positions, trusted)
    finite = positions[np.isfinite(positions)] if np.isfinite(positions).any() else np.zeros(1)
    margin = np.ptp(finite) * (0.25 if np.isinf(positions).any() else 0.06) or 1
    left, right = finite.min() - margin, finite.max() + margin
    offsets = [-0.16, 0.16] if len(layers) > 1 else [0]
    styles = zip(offsets, (canvas.OURS, canvas.ALONE), "os", strict=False)
    for (name, table), (offset, color, marker) in zip(layers.items(), styles, strict=True):
        heights = np.arange(len(table)) + offset
        ax.hlines(
            heights, table.conf_low.clip(left), table.conf_high.clip(upper=right), color, lw=2.2
        )
        ax.plot(table.estimate, heights, marker, color=color, markersize=5.5, label=name)
        for ends, edge, arrow in ((table.conf_low, left, "<"), (table.conf_high, right, ">")):
            if (is_open := np.isinf(ends.to_numpy())).any():
                ax.plot([edge] * is_open.sum(), heights[is_open], arrow, c=color, clip_on=False)
    if trusted.size:
        heights = np.repeat(np.arange(len(ours)), trusted.shape[1])
        ax.plot(trusted.ravel(), heights, "x", color=canvas.TRUSTED, markersize=5, label=_TRUSTED)
    if len(nulls := ours["null"].dropna().unique()) == 1 and left < nulls[0] < right:
        ax.axvline(nulls[0], color=canvas.ALONE, linewidth=0.8, linestyle="--", zorder=0)
    marks = np.where(ours.conf_low.isna(), " (too few labels)", "")
    canvas.name_ticks(ax.yaxis, (ours.term + marks).tolist())
    ax.set(xlim=(left, right), ylim=(len(table) - 0.5, -0.5), axisbelow=True)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.grid(axis="x", color=canvas.FAINT, linewidth=0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)


def _explain(result: "Result", *, top: Any, bottom: Any) -> None:
    top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    bottom.set_xlabel(f"Estimate and {wording.interval_name(result)}")
