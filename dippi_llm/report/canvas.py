"""What the figures share. matplotlib is imported only when one is drawn."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dippi_llm.text import printable

OURS, ALONE, TRUSTED, FAINT = "#1f5fa8", "#8a9099", "#c4500a", "#d5d9de"
PAGE_INCHES = 9.4

_PAGE_STYLE = {
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.titlesize": 10,
    "axes.edgecolor": ALONE,
    # Text stays text, so that the browser finds a font for any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "dippi",
}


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

    return Figure(figsize=(PAGE_INCHES, height), layout="constrained")


def own_figure(height: float) -> Any:
    """One that pyplot knows of, so that a script or a notebook can show it."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(7, min(height + 0.4, 60)), layout="constrained")


def as_data_url(figure: Any) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
