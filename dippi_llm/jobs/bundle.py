"""A study with all that its numbers rest on, as one zip file (docs/study-file.md)."""

import hashlib
import io
import json
import platform
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dippi_llm import __version__
from dippi_llm import keywords as kw
from dippi_llm.distributions import Distributions
from dippi_llm.elicit.cache import write_export
from dippi_llm.errors import InputError, counted, listing, option, recorded_warnings, warn
from dippi_llm.files import atomic_write, check_output, finite_or_none
from dippi_llm.inference import Result
from dippi_llm.inference.learning.replay import keeping
from dippi_llm.jobs import withholding
from dippi_llm.jobs.job import Job, Keys, Qs, Saved, listed
from dippi_llm.jobs.outputs import Estimates, check_outputs, estimates_of, write_outputs
from dippi_llm.jobs.study_file import StudyFile, path_within
from dippi_llm.tables import read_table, write_table
from dippi_llm.tables.archives import read_bytes, read_zip

_FORMAT, _VERSION = "dippi_llm bundle", 1
_MANIFEST, _RESULTS, _REPLIES = "manifest.json", "results.json", "replies.jsonl.gz"
_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "formulaic")
_NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "effective_n"]
# Another processor or numpy changes the last digits.
_TOLERANCE = 1e-6

_README = """\
# A study made with dippi_llm {packages[dippi_llm]}

This bundle was made on {date}. To work its numbers out again, install that version of dippi_llm and
run `dippi run` on the zip file. That needs no key or network, and names any number that differs.

| File | What it holds |
|---|---|
| `{study_file}` | The analyses. It names the data, prompts and tables, which lie beside it. |
| `results.json` | Every estimate. |
| `analyses/N/labels.csv` | The human labels of analysis N, each with its chance of being labeled. |
| `analyses/N/*.npz` | The LLM's answers, as a distribution for each row. |
| `replies.jsonl.gz` | The replies behind them, if any, for `dippi cache import`. |
| `manifest.json` | Versions, models, dates, tokens, cost, and each file's SHA-256. |
{withholding}
## Models

{models_said}

## Software

{software}
"""
_WITHHOLDING = """
Withheld: {}. The table is in `analyses/N/table.json`, with stand-ins for them. Without texts
there are no replies, and `analyses/N/learned.json` holds what the learner predicted from the texts.
"""


class Rerun(NamedTuple):
    estimates: list[Estimates]
    # In sentences: the files that have changed, and the numbers that differ.
    differences: list[str]


def write_bundle(
    study: StudyFile, jobs: Sequence[Job], path: Path, withheld: Collection[str] = ()
) -> None:
    """Run the study, and pack it once it has given the same numbers from the bundle alone."""
    if path.suffix.lower() != ".zip":
        raise InputError(f"A bundle's name ends in .zip, and {path.name!r} does not.")
    check_outputs(jobs, [path])
    check_output(path, [one for job in jobs for one in (*job.files_read, job.keys.get("record"))])
    estimates = estimates_of(jobs, keeps_learned="texts" in withheld)
    write_outputs(estimates)
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        members = _Packer(study, Path(scratch), withheld).members(estimates)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in sorted(members.items()):
            archive.writestr(name, content)
    with recorded_warnings(hold_back=True):
        differences = _rerun(read_zip(packed.getvalue()), {}, None).differences
    if differences:
        raise InputError(
            f"No bundle was written, since it would not give the same numbers. {differences[0]} "
            + "Does a formula or a subset use the texts? Put what it needs in a column of its own."
            * bool(withheld)
        )
    with atomic_write(path) as file:
        file.write(packed.getvalue())


class _Packer:
    def __init__(self, study: StudyFile, scratch: Path, withheld: Collection[str]) -> None:
        self._study, self._scratch, self._withheld = study, scratch, sorted(withheld)
        self._members: dict[str, bytes] = {}
        self._replies: dict[str, Any] = {}
        self._models: dict[str, Keys] = {}

    def members(self, estimates: Sequence[Estimates]) -> dict[str, bytes]:
        analyses = [self._analysis(one, f"analyses/{n}") for n, one in enumerate(estimates, 1)]
        self._add(self._study.path.name, self._study.for_sharing(self._withheld).encode())
        self._add(_RESULTS, _json(_records(estimates)))
        if self._replies and "texts" not in self._withheld:
            with self._new(_REPLIES) as path:
                write_export(path, self._replies.items())
        packages = {"dippi_llm": __version__, "python": platform.python_version()}
        manifest = {
            "format": _FORMAT,
            "version": _VERSION,
            "date": datetime.now(UTC).date().isoformat(),
            "study_file": self._study.path.name,
            "withheld": self._withheld,
            "packages": packages | {name: version(name) for name in _PACKAGES},
            "models": [*self._models.values()],
            "analyses": analyses,
        }
        self._add("README.md", _readme(manifest).encode())
        digests = {name: _digest(content) for name, content in sorted(self._members.items())}
        self._add(_MANIFEST, _json(manifest | {"sha256": digests}))
        return self._members

    def _analysis(self, estimates: Estimates, folder: str) -> Keys:
        job, fit, withheld = estimates.job, estimates.fit, self._withheld
        from_files = [*fit.given.items()][len(fit.given) - len(job.keys.get("q", ())) :]
        entry: Keys = {
            "name": job.name,
            "given": self._add_qs(dict(from_files), f"{folder}/given"),
            "asked": self._add_qs(fit.asked, f"{folder}/asked"),
        }
        files = [one for one in listed(job.keys.get("prompt", ())) if isinstance(one, Path)]
        if withheld:
            table = withholding.table_without(job, fit, texts="texts" in withheld)
            entry["table"] = f"{folder}/table.json"
            self._add(entry["table"], _json(withholding.table_as_json(table), indent=None))
        else:
            files += [*job.of(kw.DATA, kw.KEYWORDS["labels"]).values(), *job.keys.get("q", ())]
        if "texts" in withheld:
            entry["learned"] = f"{folder}/learned.json"
            self._add(entry["learned"], _json(estimates.learned, indent=None))
        # A report may show texts and coders.
        files += [p for name, p in job.of(*kw.OUTPUTS).items() if name != "report" or not withheld]
        for path in (one for file in files for one in _files_in(file)):
            self._add(self._name_of(path), path.read_bytes())
        if (record := job.keys.get("record")) and self._name_of(record) not in self._members:
            with self._new(self._name_of(record)) as path:
                withholding.copy_record(record, path, withheld)
        with self._new(f"{folder}/labels.csv") as path:
            write_table(_labels(fit.results[0]), path)
        if fit.asking and fit.asked:
            replies = fit.asking.cached_replies(fit.data, fit.asked.values())
            for q, entries in zip(fit.asked.values(), replies, strict=False):
                self._replies |= entries
                model = _model(q, entries, job)
                self._models.setdefault(repr([sorted(entries), model["model"]]), model)
        return entry

    def _add_qs(self, qs: Qs, stem: str) -> list[list[Any]]:
        named = [[name, f"{stem}-{number}.npz"] for number, name in enumerate(qs, start=1)]
        for name, member in named:
            q = withholding.q_without_texts(qs[name]) if "texts" in self._withheld else qs[name]
            with self._new(member) as path:
                q.with_index(pd.RangeIndex(len(q))).save(path)
        return named

    @contextmanager
    def _new(self, name: str) -> Iterator[Path]:
        """A path to write the member to."""
        yield (path := self._scratch / f"{len(self._members)}{Path(name).suffix}")
        self._add(name, path.read_bytes())

    def _add(self, name: str, content: bytes) -> None:
        if self._members.setdefault(name, content) != content:
            raise InputError(f"A bundle has a file {name!r} of its own. Rename the study's.")

    def _name_of(self, path: Path) -> str:
        return path.relative_to(self._study.folder).as_posix()


def _files_in(path: Path) -> list[Path]:
    """Of a folder, only the texts that are read."""
    return [path / name for name in read_table(path)["file"]] if path.is_dir() else [path]


def _labels(result: Result) -> pd.DataFrame:
    study = result._fitted.study
    rows, chances = study.design.labeled, study.design.inclusion_probabilities
    labels = {name: one.to_numpy()[rows] for name, one in study.annotated.items()}
    places = {"row": study.prepared.index[rows]}
    return pd.DataFrame(places | labels | {"label_probability": chances[rows]})


def _model(q: Distributions, entries: dict[str, Any], job: Job) -> Keys:
    """The tokens are those of the replies that are used, whenever they were paid for."""
    known, times = q.provenance, [one["time"] for one in entries.values() if "time" in one]
    if not times:
        warn(f"The cache has none of {known.get('model')}'s replies, so only its answers are kept.")
    tokens = [q.usage.get(f"total_{side}_tokens", 0) for side in ("input", "output")]
    prices = [job.keys.get(f"{side}_price") for side in ("input", "output")]
    dates = [datetime.fromtimestamp(one, UTC).date().isoformat() for one in sorted(times)]
    return {
        **{key: known.get(key) for key in ("model", "server", "method", "parameters")},
        "versions": [*known.get("model_versions", ())],
        "prompt": known.get("prompt", {}).get("name"),
        "replies": len(times),
        "dates": dates[:1] + dates[-1:],
        "input_tokens": tokens[0],
        "output_tokens": tokens[1],
        "cost": None if None in prices else float(np.array(prices) @ tokens / 1e6),
    }


def _readme(manifest: Keys) -> str:
    lines = []
    for one in manifest["models"]:
        cost = "not recorded" if one["cost"] is None else f"{one['cost']:,.4f}"
        lines.append(
            f"- {one['model']} (version {', '.join(one['versions']) or 'unknown'}) at "
            f"{one['server']}, with the prompt {one['prompt']}, by {one['method']}: "
            f"{counted(one['replies'], 'reply', 'replies')} of "
            f"{' to '.join(dict.fromkeys(one['dates'])) or 'an unknown date'}, with "
            f"{one['input_tokens']:,} tokens in and {one['output_tokens']:,} out. Cost: {cost}."
        )
    withheld = " and ".join(manifest["withheld"]).replace("names", "coders' names")
    return _README.format(
        **manifest,
        withholding=_WITHHOLDING.format(withheld) if withheld else "",
        models_said="\n".join(lines) or "None was asked: the answers came with the data.",
        software=", ".join(f"{name} {one}" for name, one in manifest["packages"].items()),
    )


def rerun(path: Path, flags: Keys, analysis: str | None) -> Rerun:
    """No model is asked and no cache is read. Only `flags` can name files to write."""
    if others := sorted(flags.keys() - {one.name for one in kw.OUTPUTS}):
        raise InputError(
            f"A bundle runs as it was made, so leave out {option(others[0])}. To change the study, "
            "unpack the bundle and run its study file."
        )
    try:
        return _rerun(read_zip(read_bytes(path.expanduser())), flags, analysis)
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        OSError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
    ) as error:
        raise InputError(
            f"{path.name!r} is damaged, or is no bundle from dippi bundle ({error!r})."
        ) from error


def _rerun(members: dict[str, bytes], flags: Keys, analysis: str | None) -> Rerun:
    # Unpacking and packing again often puts everything into one folder.
    top = min((name for name in members if name.endswith(_MANIFEST)), key=len, default=_MANIFEST)
    members = {n.removeprefix(top.removesuffix(_MANIFEST)): one for n, one in members.items()}
    manifest = json.loads(members[_MANIFEST])
    if (manifest["format"], manifest["version"]) != (_FORMAT, _VERSION):
        raise InputError(
            f"The bundle has format version {manifest['version']!r}, and this dippi_llm reads "
            f"version {_VERSION}. Upgrade dippi_llm."
        )
    digests = manifest["sha256"]
    changed = [n for n in digests if n not in members or _digest(members[n]) != digests[n]]
    if changed:
        warn(f"The bundle's {listing(changed)} changed after it was made.")
    with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder, estimates = Path(scratch), []
        for name in digests.keys() & members.keys():
            (path := path_within(folder, name)).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(members[name])
        study = StudyFile(path_within(folder, manifest["study_file"]))
        takes = [one for one in kw.ANALYSIS if one not in (*kw.OUTPUTS, *kw.SENDING)]
        jobs = study.jobs(flags, None, analysis, takes)
        check_outputs(jobs)
        entries = {entry["name"]: entry for entry in manifest["analyses"]}
        for job in jobs:
            entry = entries[job.name]
            given, asked = (
                {name: Distributions.load(study.inside(member)) for name, member in entry[kind]}
                for kind in ("given", "asked")
            )
            table = json.loads(members[entry["table"]]) if "table" in entry else None
            saved = Saved(given, asked, table and withholding.table_from_json(table))
            learned = json.loads(members[entry["learned"]]) if "learned" in entry else None
            with nullcontext() if learned is None else keeping(learned):
                estimates.append(Estimates.of(replace(job, saved=saved)))
    stored = json.loads(members[_RESULTS])
    stored = [one for one in stored if analysis in (None, one.get("analysis"))]
    differences = _differences(stored, _records(estimates))
    if differences and (made_with := manifest["packages"]["dippi_llm"]) != __version__:
        differences.append(f"It was made with dippi_llm {made_with}, and this is {__version__}.")
    return Rerun(estimates, differences + [f"The file {name!r} has changed." for name in changed])


def _records(estimates: Sequence[Estimates]) -> list[Keys]:
    """Of the further formulas too."""
    tables = []
    for one in estimates:
        named = {"analysis": one.job.name} if one.job.name else {}
        tables += [
            one.table(),
            *(r.tidy().assign(beside=r.formula, **named) for r in one.results[1:]),
        ]
    return finite_or_none([row for table in tables for row in table.to_dict("records")])


def _differences(stored: list[Keys], found: list[Keys]) -> list[str]:
    def by_term(rows: list[Keys]) -> dict[str, Keys]:
        places = ("term", "beside", "analysis")
        return {" in ".join(repr(row[key]) for key in places if key in row): row for row in rows}

    before, now, said = by_term(stored), by_term(found), []
    for term in dict.fromkeys([*before, *now]):
        if term not in before or term not in now:
            said.append(f"The term {term} is {'new' if term in now else 'gone'}.")
            continue
        for name in _NUMBERS:
            old, new = before[term][name], now[term][name]
            # An estimate near zero is judged by its standard error.
            scale = 1 if name in ("p_value", "effective_n") else before[term]["std_error"] or 0
            old, new = np.array([old, new], dtype=float).tolist()
            if not np.isclose(old, new, _TOLERANCE, _TOLERANCE * scale + 1e-12, equal_nan=True):
                said.append(f"The {name} of {term} was {old:.8g}, and is now {new:.8g}.")
    return said


def _json(value: Any, indent: int | None = 1) -> bytes:
    def plain(one: Any) -> Any:
        return one.tolist() if isinstance(one, np.generic | np.ndarray) else str(one)

    return json.dumps(value, indent=indent, default=plain).encode()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
