"""`run`: every analysis of a study file or a bundle, and its outputs."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dippi_llm import keywords as kw
from dippi_llm.elicit import CostEstimate
from dippi_llm.errors import InputError, suggestion, warn
from dippi_llm.inference import Result
from dippi_llm.jobs.bundle import rerun
from dippi_llm.jobs.job import Job, Keys
from dippi_llm.jobs.outputs import estimates_of, write_outputs
from dippi_llm.jobs.study_file import StudyFile


def run(
    path: str | os.PathLike[str], *, analysis: str | None = None, trust: bool = False, **keys: Any
) -> Result | dict[str, Result]:
    """Do all that a study file says, and write its outputs. Only what is not cached is paid for.

    A file with several named analyses gives a dict of results under their names.

    Args:
        path: A study file, such as `dippi init` writes. Or a bundle, which needs no key and no
            network, and gives a warning that lists any numbers that differ from its own.
        analysis: The name of the only analysis to run.
        trust: Agree that texts and keys go to the servers that the file names, and that its
            models are loaded. A server on this machine that gets no key needs no agreement.
        keys: These override the file's keys of the same names.
    """
    if is_bundle(Path(path)):
        estimates, differences = rerun(Path(path), _as_flags(keys), analysis)
        if differences:
            warn(" ".join(["The bundle does not check out.", *differences]))
    else:
        estimates = estimates_of(StudyFile(path).jobs(_as_flags(keys), lambda _: trust, analysis))
    write_outputs(estimates)
    if analysis is not None or not estimates[0].job.name:
        return estimates[0].result
    return {one.job.name: one.result for one in estimates}


def is_bundle(path: Path) -> bool:
    return path.suffix.lower() == ".zip"


def costs_of(jobs: Sequence[Job], cached_price: float | None) -> list[tuple[str, CostEstimate]]:
    """Requests that several analyses share are counted once."""
    costs, seen = [], set()
    for job in jobs:
        with job.named_in_errors():
            for asking, rows in job.requests_to_come():
                key = repr([asking.runs, asking.columns, job.of(kw.DATA, *kw.READING, *kw.SENDING)])
                if (key, len(rows)) not in seen:
                    seen.add((key, len(rows)))
                    costs += asking.costs(rows, cached_price)
    return costs


def _as_flags(keys: Keys) -> Keys:
    flags = {}
    for name, value in keys.items():
        if not (keyword := kw.KEYWORDS.get(name)):
            raise InputError(f"run has no keyword {name!r}. {suggestion(name, kw.KEYWORDS)}")
        values = value if isinstance(value, list | tuple) and keyword.repeatable else [value]
        if keyword.kind is Path:
            values = [one if isinstance(one, bool) else Path(one).expanduser() for one in values]
        is_list = keyword.repeatable and not isinstance(value, dict)
        flags[name] = list(values) if is_list else values[0]
    return flags
