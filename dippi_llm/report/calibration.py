"""How the LLM's answers compare with the human labels, weighted as the design says."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dippi_llm import Distributions
from dippi_llm.cells.spelling import match_classes
from dippi_llm.report.plots import BLUE, GREY, name_ticks, page_figure

_MOST_CLASSES = 12
_MOST_BINS = 8
_ROWS_PER_BIN = 15
_PROBABILITY_EDGES = [0.05, 0.2, 0.4, 0.6, 0.8, 0.95]


class Calibration:
    """Offers the figures that make sense for this kind of label and this kind of Q."""

    def __init__(self, q: Distributions, labels: pd.Series, weights: pd.Series) -> None:
        rows = (weights > 0).to_numpy() & ~q.failed
        self.size = int(rows.sum())
        self._q, self._labels = q[rows], labels[rows].reset_index(drop=True)
        self._weights = weights.to_numpy()[rows] / (weights[rows].sum() or 1)
        self._q_is_numeric = q.support is None or q.support.dtype.kind != "U"
        self._both_numeric = self._q_is_numeric and pd.api.types.is_numeric_dtype(labels)

    def facts(self) -> list[str]:
        stated = []
        if self._hits is not None:
            is_right = self._hits[np.arange(self.size), self._probabilities.argmax(axis=1)]
            agreement, sureness = self._weights @ np.c_[is_right, self._probabilities.max(axis=1)]
            stated.append(
                f"The LLM's likeliest answer is the human label on {agreement:.0%} of these rows; "
                f"on average it gave that answer {sureness:.0%}."
            )
        if self._both_numeric and self.size:
            guesses, labels = self._q.mean(), self._labels.to_numpy(dtype=float)
            stated.append(
                f"Its expected answer averages {self._weights @ guesses:.4g}, and the labels "
                f"{self._weights @ labels:.4g}."
            )
            if np.ptp(guesses) > 0 and np.ptp(labels) > 0:
                cov = np.cov(guesses, labels, aweights=self._weights)
                stated.append(
                    f"Their correlation is {cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]):.2f}."
                )
        return stated

    def figure(self) -> Any:
        """None if there is nothing to draw."""
        panels: list[Callable[[Any], None]] = []
        if self._both_numeric and self._labels.nunique() > 2:
            panels.append(self._draw_means)
        if self._hits is not None:
            panels.append(self._draw_reliability)
        if len(panels) < 2 and 0 < self._labels.nunique() <= _MOST_CLASSES:
            panels.append(self._draw_crosstab)
        if not panels:
            return None
        figure = page_figure(3.5)
        grid = figure.add_gridspec(1, 4, wspace=0.1)
        places = [grid[:2], grid[2:]] if len(panels) == 2 else [grid[1:3]]
        for draw, place in zip(panels, places, strict=True):
            ax = figure.add_subplot(place)
            ax.spines[["top", "right"]].set_visible(False)
            draw(ax)
        return figure

    @property
    def _probabilities(self) -> Any:
        return self._q.probabilities

    @cached_property
    def _hits(self) -> Any:
        """Whether each row's label is each of Q's answers; None if the two scales differ."""
        if self._q.support is None or not self.size:
            return None
        asked = self._q.provenance.get("prompt", {}).get("labels")
        support = self._q.support.tolist()
        places = match_classes(self._labels, support, asked if isinstance(asked, dict) else None)
        hits = np.array(places, dtype=float)[:, None] == np.arange(len(support))
        return hits if hits.any(axis=1).mean() >= 0.9 else None

    def _draw_means(self, ax: Any) -> None:
        guesses, labels = self._q.mean(), self._labels.to_numpy(dtype=float)
        said, true = (_by_group(one, self._weights, _bins(guesses)) for one in (guesses, labels))
        ax.errorbar(said.means, true.means, 2 * true.errors, fmt="o-", color=BLUE, lw=1.2)
        shared = max(guesses.min(), labels.min()), min(guesses.max(), labels.max())
        if shared[0] < shared[1]:
            _diagonal(ax, *shared)
        ax.set(
            title="Labels against the LLM's expectation",
            xlabel="LLM's expected answer, in groups of rows",
            ylabel="Mean human label ± 2 std. errors",
        )

    def _draw_reliability(self, ax: Any) -> None:
        weights = np.repeat(self._weights, self._hits.shape[1])
        bins = np.digitize(self._probabilities.ravel(), _PROBABILITY_EDGES)
        stated, hits = (
            _by_group(v.ravel(), weights, bins) for v in (self._probabilities, self._hits)
        )
        _diagonal(ax, 0, 1)
        ax.plot(stated.means, hits.means, "o-", color=BLUE, lw=1.2)
        for said, true, count in zip(stated.means, hits.means, hits.counts, strict=True):
            place = {"xytext": (0, 7), "textcoords": "offset points", "ha": "center"}
            ax.annotate(f"{count:,}", (said, true), fontsize=7.5, color="#555b63", **place)
        ax.set(
            title="Do its probabilities come true?",
            xlabel="Probability given to an answer (with counts)",
            ylabel="Share that were the human label",
            ylim=(-0.04, 1.1),
        )

    def _draw_crosstab(self, ax: Any) -> None:
        answers, meaning = pd.Series(self._q.mode()), "LLM's likeliest answer"
        if self._q_is_numeric and answers.nunique() > _MOST_CLASSES:
            guesses = pd.Series(self._q.mean())
            answers = guesses.groupby(_bins(guesses.to_numpy())).transform("mean")
            meaning = "LLM's expected answer, in groups of rows"
        shares = pd.crosstab(self._labels, answers, self._weights, aggfunc="sum").fillna(0)
        ax.imshow(shares, cmap="Blues", vmin=0, aspect="auto", interpolation="none")
        for (row, column), share in np.ndenumerate(shares.to_numpy()):
            color = "white" if share > shares.to_numpy().max() / 2 else "black"
            ax.text(
                column, row, f"{100 * share:.1f}", ha="center", va="center", color=color, fontsize=8
            )
        names = [f"{name:.4g}" if self._q_is_numeric else name for name in shares.columns]
        slant = {"rotation": 30, "ha": "right"} if len("".join(names)) > 30 else {}
        name_ticks(ax.xaxis, names, longest=16, **slant)
        name_ticks(ax.yaxis, [_name(label) for label in shares.index], longest=16)
        ax.set(title="Percent of rows, by label and answer", xlabel=meaning, ylabel="Human label")


class _GroupMeans(NamedTuple):
    means: Any
    errors: Any
    counts: Any


def _by_group(values: Any, weights: Any, groups: Any) -> _GroupMeans:
    _, own, counts = np.unique(groups, return_inverse=True, return_counts=True)
    shares = weights / np.bincount(own, weights)[own]
    means = np.bincount(own, shares * values)
    squares = np.bincount(own, (shares * (values - means[own])) ** 2)
    return _GroupMeans(means, np.sqrt(squares * counts / np.maximum(counts - 1, 1)), counts)


def _name(label: Any) -> str:
    return label if isinstance(label, str) else f"{label + 0:.15g}"


def _bins(values: Any) -> Any:
    """Groups of about equal size, in which equal values stay together."""
    count = int(np.clip(len(values) // _ROWS_PER_BIN, 2, _MOST_BINS))
    if len(np.unique(values)) <= count:
        return values
    return np.digitize(values, np.quantile(values, np.arange(1, count) / count))


def _diagonal(ax: Any, low: float, high: float) -> None:
    ax.plot([low, high], [low, high], "--", color=GREY, linewidth=0.9, zorder=0)
