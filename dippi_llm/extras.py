"""Optional libraries, and what to tell someone who lacks one."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from dippi_llm.errors import DippiError, InputError


def require(module: str) -> ModuleType:
    """A library of the extra `files`."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"This kind of file needs the extra 'files', and {module} is not installed. Run "
            'pip install ".[files]" in a clone of dippi_llm, or use a .csv file.'
        ) from None


def check_report_extra() -> None:
    if missing := [name for name in ("matplotlib", "jinja2") if find_spec(name) is None]:
        raise DippiError(
            f"Plots and reports need the extra 'report', and {missing[0]} is not installed. Run "
            'pip install ".[report]" in a clone of dippi_llm.'
        )
