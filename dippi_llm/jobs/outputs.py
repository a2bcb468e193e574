"""What is shown of a job's results, and the files that they go to."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from dippi_llm import keywords as kw
from dippi_llm.errors import InputError, encodable, note, option, printable, recorded_warnings, warn
from dippi_llm.files import check_output
from dippi_llm.inference import Result
from dippi_llm.inference.learning.replay import keeping
from dippi_llm.jobs.job import Fit, Job, Keys
from dippi_llm.report import (
    check_plot_path,
    check_report_extra,
    check_table_path,
    results_table,
    save_plot,
)
from dippi_llm.tables import check_format, write_table

_IN_PLACE_OF_COEFFICIENTS = ("validation", "predict", "marginal_effects", "risk_ratios")
_NO_DIFFERENCES_AFTER = ("validation", "contrast", "differences", "transform", "ranks")
_MOST_DIFFERENCES_UNASKED = 200
# Several analyses can share one of these.
_SHARED = ("table", "output")


class Estimates:
    """The results of a job's further formulas are only printed and tabulated."""

    def __init__(self, job: Job, fit: Fit) -> None:
        self.job, self.fit, keys = job, fit, job.keys
        # All that was said on the way, and for a bundle what the learner took from the texts.
        self.warnings: list[str] = []
        self.learned: list[Any] = []
        self.results = [_derived(one, keys) for one in fit.results]
        self.result = result = self.results[0]
        is_plain = not any(map(keys.get, _NO_DIFFERENCES_AFTER))
        count = _count_of_differences(result) if is_plain and "by" in result.design else 0
        self._pairs = _differences(result) if 0 < count <= _MOST_DIFFERENCES_UNASKED else []
        self._ranks = result.ranks().drop(columns="estimate") if keys.get("ranks") else None
        if count > _MOST_DIFFERENCES_UNASKED:
            note(f"For the {count:,} differences, add {option('differences', True)}.")

    @classmethod
    def of(cls, job: Job) -> "Estimates":
        with job.named_in_errors(), recorded_warnings() as warnings:
            estimates = cls(job, job.fit())
        estimates.warnings = warnings
        return estimates

    def table(self) -> pd.DataFrame:
        """A row for each term."""
        parts = [self.result, *self._pairs]
        table = pd.concat([part.tidy() for part in parts])
        if (marks := pd.concat([part.marks for part in parts])).any():
            table["mark"] = marks.to_numpy()
        if "shrink" in self.result.design:
            table["coverage"] = "on average over subgroups, not for each"
        if self._ranks is not None:
            table = table.join(self._ranks, on="term")
        if self.job.name:
            table.insert(0, "analysis", self.job.name)
        return table

    def __str__(self) -> str:
        """Without the warnings, which were given as they arose."""
        first, *others = (replace(one, warnings=()).summary() for one in self.results)
        pairs = (replace(one, warnings=()).summary() for one in self._pairs)
        parts = [first, *(f"Differences between subgroups: {one}" for one in pairs)]
        if self._ranks is not None:
            ranks = self._ranks.rename(index=self.result.term_names).rename(index=printable)
            parts.append(ranks.rename_axis(None).to_string())
        heading = f"[{self.job.name}]\n" if self.job.name else ""
        return encodable(heading + "\n\n".join([*parts, *others]))


def estimates_of(jobs: Sequence[Job], *, keeps_learned: bool = False) -> list[Estimates]:
    """Every analysis is checked before the first request."""
    check_outputs(jobs)
    if len(jobs) > 1 and any("model" in job.keys for job in jobs):
        for job in jobs:
            with job.named_in_errors(), recorded_warnings(hold_back=True):
                job.requests_to_come()
    estimates = []
    for job in jobs:
        with ExitStack() as stack:
            learned = stack.enter_context(keeping()) if keeps_learned else []
            estimates.append(Estimates.of(job))
        estimates[-1].learned = learned
    return estimates


def check_outputs(jobs: Sequence[Job], others: Sequence[Path] = ()) -> None:
    """All that can be checked before any request is sent. `others` must not be replaced either."""
    taken = [*others, *(path for job in jobs for path in job.files_read)]
    taken += [job.keys["record"] for job in jobs if "record" in job.keys]
    shared: set[tuple[str, Path]] = set()
    for job in jobs:
        if len(given := list(filter(job.keys.get, _IN_PLACE_OF_COEFFICIENTS))) > 1:
            names = " and ".join(map(option, given))
            raise InputError(f"{names} each replace the coefficients. Give one of them at a time.")
        for name, path in job.of(*kw.OUTPUTS).items():
            if (name, path) in shared and name in _SHARED:
                continue
            if (name, path) in shared:
                raise InputError(
                    f"Several analyses would write the {name} {path.name!r}, which shows one. Give "
                    f"each a {name} of its own, under its [analyses.NAME]."
                )
            if name in job.from_file:
                path.parent.mkdir(parents=True, exist_ok=True)
            check_output(path, taken)
            taken.append(path)
            shared.add((name, path))
            if name in ("report", "plot"):
                check_report_extra()
            checks = {"output": check_format, "table": check_table_path, "plot": check_plot_path}
            if name in checks:
                checks[name](path)  # type: ignore[operator]


def write_outputs(estimates: Sequence[Estimates], *, is_quiet: bool = False) -> None:
    files: dict[tuple[str, Path], list[Estimates]] = defaultdict(list)
    for one in estimates:
        for name, path in one.job.of(*kw.OUTPUTS).items():
            files[name, path].append(one)
    for (name, path), sharing in files.items():
        first = sharing[0]
        if name == "output":
            write_table(pd.concat([one.table() for one in sharing]), path)
        elif name == "table":
            ranks = any(one.job.keys.get("ranks") for one in sharing)
            results_table(_columns(sharing), path, ranks=ranks)
        elif name == "plot":
            save_plot(first.result, path)
        else:
            # What was said of the file and of the elicitation belongs on record too.
            warnings = tuple(dict.fromkeys([*first.warnings, *first.result.warnings]))
            replace(first.result, warnings=warnings).to_html(path)
        if not is_quiet:
            note(f"Wrote {path}.")


def _columns(sharing: Sequence[Estimates]) -> Result | list[Result] | dict[str, Result]:
    if len(sharing) == 1:
        return sharing[0].results if len(sharing[0].results) > 1 else sharing[0].result
    return {
        f"{one.job.name} ({number})" if len(one.results) > 1 else one.job.name: result
        for one in sharing
        for number, result in enumerate(one.results, start=1)
    }


def _derived(result: Result, keys: Keys) -> Result:
    if keys.get("validation"):
        result = result.validation()
    if "predict" in keys:
        result = result.predict(dict(map(_values_of, keys["predict"])))
    if keys.get("marginal_effects") or keys.get("risk_ratios"):
        result = result.marginal_effects(ratio=keys.get("risk_ratios", False))
    if "contrast" in keys:
        result = result.contrast(keys["contrast"])
    if keys.get("differences"):
        result = result.differences()
    if texts := keys.get("transform"):
        result = result.transform(texts[0] if len(texts) == 1 else texts)
    return result.adjust(keys["adjust"]) if "adjust" in keys else result


def _values_of(typed: str) -> tuple[str, list[str] | None]:
    name, equals, values = typed.partition("=")
    return name.strip(), [value.strip() for value in values.split(",")] if equals else None


def _count_of_differences(result: Result) -> int:
    subgroups = result.tidy(for_display=True)["subgroup"]
    return len(subgroups) * (subgroups.nunique() - 1) // 2


def _differences(result: Result) -> list[Result]:
    try:
        return [result.differences()]
    except InputError as error:
        warn(f"The subgroups' differences are not shown. {error}")
        return []
