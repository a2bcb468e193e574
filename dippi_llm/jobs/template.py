"""A first study file, from a guess at what a table's columns are for."""

import re
import textwrap
from pathlib import Path

import pandas as pd

from dippi_llm import keywords as kw
from dippi_llm.cells.conventions import MARK, OUR_PREFIX, PROBABILITY
from dippi_llm.errors import InputError, printable
from dippi_llm.jobs.job import Job
from dippi_llm.jobs.study_file import VERSION
from dippi_llm.tables.toml import toml_value

_DESIGN = {
    "weights": r"(.*[ _])?(weights?|wt|wgt)",
    "strata": r"strat(um|a)",
    "clusters": r"psu|clusters?",
}
_PROBABILITY_COLUMN = re.compile(rf"((?:{OUR_PREFIX})?(?:p|prob)_).+")
_SHORTEST_TEXTS = 15

_STUDY = """\
# Lines that start with # have no effect. Paths start from this file's folder.
# Any flag of a command can stand here as a key, as in drop_incomplete = true.
version = {version}
{reading}

{columns}

# What to estimate: "y ~ 1" is the mean or the shares of y, and "y ~ age" a regression.
# The label's column is on the left. It is empty, or not there yet, where nobody has labeled.
formula = {formula}
# by = "group"

# How the rows were sampled, if not simply at random.
{design}

# The LLM's answers: a prompt and a model to ask, or else columns that hold them already.
# `dippi prompts` lists the built-in prompts. A TOML file or a codebook serves too.
{text}
# prompt = "sentiment"
# model = "local"
# base_url = "http://localhost:8000/v1"
{answers}

# For labels that are collected in rounds, with `dippi label` on this file.
{record}

# What `dippi run` writes.
table = "estimates.md"
# report = "report.html"

# For several analyses, give each a name. It takes the keys above, unless it has its own.
# [analyses.overall]
# [analyses.groups]
# by = "group"
"""


def first_study_file(job: Job, folder: Path) -> str:
    """For the job's table, in a study file that will lie in `folder`."""
    reading = job.of(kw.DATA, *kw.READING)
    for name in {"data", "labels"} & reading.keys():
        if not (path := reading[name].resolve()).is_relative_to(folder.resolve()):
            raise InputError(
                f"A study file reads only within its folder, and {path.name!r} is outside "
                f"{str(folder.resolve())!r}. Write the study file beside it."
            )
        reading[name] = path.relative_to(folder.resolve()).as_posix()
    data = job.table((), ()).rename(columns=str)
    prefixes = {found[1] for name in data if (found := _PROBABILITY_COLUMN.fullmatch(name))}
    ours = (OUR_PREFIX, MARK, PROBABILITY, *prefixes)
    own = data[[name for name in data if not name.startswith(ours)]]
    lengths = pd.Series({name: _length(own[name]) for name in own}, dtype=float)
    text = lengths.idxmax() if lengths.max() >= _SHORTEST_TEXTS else None
    gaps = own.drop(columns=text or []).isna().mean()
    label = str(gaps.idxmax()) if gaps.max() > 0 else "label"
    is_labeled = label in own and bool(own[label].notna().any())
    design = {
        key: next((name for name in own if re.fullmatch(pattern, name.lower())), "column")
        for key, pattern in _DESIGN.items()
    }
    columns = printable(f"Its {len(data):,} rows have the columns {', '.join(data)}.")
    return _STUDY.format(
        version=VERSION,
        reading="\n".join(_line(key, value, True) for key, value in reading.items()),
        columns="\n".join(f"# {line}" for line in textwrap.wrap(columns, 95)),
        formula=toml_value(f"{label if label.isidentifier() else f'`{label}`'} ~ 1"),
        # A column called weight may be a parcel's, so these stay suggestions.
        design="\n".join(_line(key, name, False) for key, name in design.items()),
        text=_line("text", text or "column", bool(text)),
        answers=_line("probabilities", min(prefixes, default="p_"), bool(prefixes)),
        record=_line("record", "labels.db", not is_labeled),
    )


def _length(cells: pd.Series) -> float:
    """The mean length of a column's texts, with each distinct one counted once."""
    texts = {cell for cell in cells if isinstance(cell, str)}
    return sum(map(len, texts)) / len(cells)


def _line(key: str, value: object, is_in_force: bool) -> str:
    line = f"{key} = {toml_value(value)}"
    return line if is_in_force else f"# {printable(line)}"
