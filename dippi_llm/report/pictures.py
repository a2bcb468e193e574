"""A result's plot as a file."""

from pathlib import Path

from dippi_llm import Result
from dippi_llm.errors import InputError
from dippi_llm.files import atomic_write

_FORMATS = (".png", ".pdf", ".svg")


def check_picture_path(path: Path) -> None:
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
