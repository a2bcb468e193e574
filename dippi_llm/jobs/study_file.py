"""Reading a study file, which may be a stranger's: where it may point, and whom it may ask."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import Any

from dippi_llm import keywords as kw
from dippi_llm.elicit import Prompt
from dippi_llm.elicit.providers import RemoteEndpoint
from dippi_llm.elicit.weights import is_local
from dippi_llm.errors import InputError, either, listing, option, suggestion
from dippi_llm.jobs.job import Job, Keys, listed
from dippi_llm.study import check_restricted
from dippi_llm.tables.archives import read_bytes
from dippi_llm.tables.toml import line_of, toml_keys, toml_text, toml_value

VERSION = 1
SECTIONS = ("questions", "analyses")
# Told what the file would do, it says whether the user agrees.
Agree = Callable[[str], bool]

_PATHS = [name for name, one in kw.KEYWORDS.items() if one.kind is Path]
_LINE_OF_PATHS = re.compile(rf"^[ \t]*({'|'.join(_PATHS)}|prompt|model)[ \t]*=.*", re.MULTILINE)
_BACKSLASHES = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")
_LOOPBACK = re.compile(r"https?://(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?[\w./-]*", re.ASCII)
_NO_KEYS = {
    "api_key": "A study file holds no key. Name its environment variable with api_key_env.",
    "cluster": "A cluster can run code on this machine, so it is a flag only: --cluster.",
}
_KINDS: dict[type, tuple[tuple[type, ...], str]] = {
    str: ((str,), "a text in quotes"),
    Path: ((str,), "a path in quotes"),
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    bool: ((bool,), "true or false"),
    dict: ((dict,), "a table, such as { seed = 1 }"),
    object: ((str, int, float, bool), "a number, or a text in quotes"),
}


class StudyFile:
    """Making one checks every key, and reads no other file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.folder, self._called = self.path.parent, f"The study file {self.path.name!r}"
        if self.path.suffix.lower() != ".toml":
            raise InputError(
                f"{self.path.name!r} is no study file, which ends in .toml. For a table, write one "
                "with dippi init."
            )
        text = toml_text(read_bytes(self.path), self._called)
        # TOML would read the \n of "data\new.csv" as a line end.
        self._text = _LINE_OF_PATHS.sub(lambda line: _BACKSLASHES.sub("/", line[0]), text)
        self._written = toml_keys(self._text, self._called)
        top = dict(self._written)
        if "template" in top or "codes" in top:
            raise InputError(f"{self.path.name!r} is a prompt. Give a table or a study file here.")
        with self._at("version"):
            if (version := top.pop("version", VERSION)) not in (VERSION, str(VERSION)):
                raise InputError(
                    f"The format is version {version!r}, and this dippi_llm reads version "
                    f"{VERSION}. Upgrade dippi_llm."
                )
        questions, analyses = (self._section(name, top.pop(name, {})) for name in SECTIONS)
        shared = self._checked(top)
        asked = {n: self._checked(keys, "questions", n) for n, keys in questions.items()}
        self.analyses: dict[str, Keys] = {}
        self._questions = {name: name for name in asked}
        for name, keys in analyses.items():
            question = keys.pop("question", next(iter(asked)) if len(asked) == 1 else None)
            with self._at("analyses", name, "question"):
                if (asked or question is not None) and str(question) not in asked:
                    raise InputError(
                        f'Say which question the analysis is of, with question = "NAME". The file '
                        f"has {listing(asked) or 'no [questions.NAME]'}."
                    )
            own, self._questions[name] = self._checked(keys, "analyses", name), question
            self.analyses[name] = shared | asked.get(str(question), {}) | own
        # A question with a formula of its own is an analysis as it stands.
        served = {keys.get("question") for keys in self._written.get("analyses", {}).values()}
        for name, keys in asked.items():
            if not analyses or ("formula" in keys and len(asked) > 1 and name not in served):
                self.analyses.setdefault(name, shared | keys)
        self.analyses = self.analyses or {"": shared}

    def jobs(
        self,
        flags: Keys,
        agree: Agree | None,
        analysis: str | None = None,
        takes: Sequence[kw.Keyword] = kw.ANALYSIS,
    ) -> list[Job]:
        """Each analysis, or the one named, with the keys that a command `takes` and its `flags`.

        `agree` is None for a bundle, whose jobs are to have their answers already.
        """
        if analysis is not None and analysis not in self.analyses:
            advice = suggestion(analysis, self.analyses) if "" not in self.analyses else ""
            raise InputError(f"{self._called} has no analysis {analysis!r}. {advice}")
        wanted = {"data", *(one.name for one in takes)} - flags.keys()
        agree = cache(agree) if agree else None
        jobs, first = [], Job({}, study_file=self.path)
        for name in self.analyses if analysis is None else [analysis]:
            own = {key: value for key, value in self.analyses[name].items() if key in wanted}
            parts = filter(None, [self.path.stem, self._questions.get(name), "labels.db"])
            record = self.inside(".".join(parts))
            if "record" in wanted and record.exists():
                own.setdefault("record", record)
            job = replace(
                first, keys=own | flags, name=name, from_file=frozenset(own), usual_record=record
            )
            jobs.append(self._guarded(job, agree) if agree and "model" in job.keys else job)
        return jobs

    def inside(self, written: str) -> Path:
        return path_within(self.folder, written)

    def for_sharing(self, withheld: Collection[str]) -> str:
        """Its text without comments or an address's query, where a key may have been put."""

        def lines(keys: Keys) -> list[str]:
            dropped = [*SECTIONS, "version", "cache", "api_key_env"]
            dropped += ["coder"] * ("names" in withheld)
            kept = {name: value for name, value in keys.items() if name not in dropped}
            if "base_url" in kept:
                kept["base_url"] = kept["base_url"].partition("?")[0]
            return [f"{name} = {toml_value(value)}" for name, value in kept.items()]

        text = [f"version = {VERSION}", *lines(self._written)]
        for section in SECTIONS:
            for name, keys in self._written.get(section, {}).items():
                text += ["", f"[{section}.{toml_value(name)}]", *lines(keys)]
        return "\n".join([*text, ""])

    @contextmanager
    def _at(self, *names: str) -> Iterator[None]:
        try:
            yield
        except (InputError, OSError) as error:
            line = line_of(self._text, names)
            raise InputError(f"{self._called}, line {line}: {error}") from None

    def _section(self, section: str, given: Any) -> dict[str, Keys]:
        with self._at(section):
            if not isinstance(given, dict) or not all(isinstance(k, dict) for k in given.values()):
                raise InputError(f"Each of the {section} has a name, as in [{section}.first].")
        return {name: dict(keys) for name, keys in given.items()}

    def _checked(self, keys: Keys, *section: str) -> Keys:
        checked = {}
        for name, value in keys.items():
            with self._at(*section, name):
                if name in _NO_KEYS:
                    raise InputError(_NO_KEYS[name])
                if name not in kw.KEYWORDS:
                    known = [*kw.KEYWORDS.keys() - _NO_KEYS, *SECTIONS, "question", "version"]
                    known = sorted(set(known) - {name})
                    raise InputError(f"There is no key {name!r}. {suggestion(name, known)}")
                checked[name] = self._values(kw.KEYWORDS[name], value)
        return checked

    def _values(self, keyword: kw.Keyword, given: Any) -> Any:
        if keyword.name == "cache" and isinstance(given, bool):
            return given
        if not keyword.repeatable:
            return self._value(keyword, given)
        if given in ([], {}):
            raise InputError(f"{keyword.name} is empty. Give it a value, or leave it out.")
        if isinstance(given, dict) and keyword.name in ("prompt", "model"):
            return {name: self._value(keyword, one) for name, one in given.items()}
        several = given if isinstance(given, list) else [given]
        return [self._value(keyword, one) for one in several]

    def _value(self, keyword: kw.Keyword, value: Any) -> Any:
        name, (types, called) = keyword.name, _KINDS[keyword.kind]
        if type(value) not in types or value == "":
            raise InputError(f"{name} takes {called}, not {value!r}.")
        if keyword.choices and value not in keyword.choices:
            raise InputError(f"{name} cannot be {value!r}. {suggestion(value, keyword.choices)}")
        if keyword.evaluated_as:
            check_restricted(value, keyword.evaluated_as)
        if name == "base_url" and "@" in value:
            raise InputError(_NO_KEYS["api_key"])
        if name == "report" and not value.lower().endswith((".html", ".htm")):
            raise InputError("The report's name must end in .html.")
        if name == "cache" and re.search("[$%]", value):
            raise InputError("Name the cache's folder without variables, or set DIPPI_CACHE.")
        is_file = keyword.kind is Path or (name == "prompt" and value not in Prompt.builtins())
        return self.inside(value) if is_file else value

    def _guarded(self, job: Job, agree: Agree) -> Job:
        """With the file's models in its folder, and with what needs the user's consent."""
        keys, models, servers = job.keys, job.keys["model"], set()

        def consent(act: str) -> None:
            if not agree(said := f"{self._called} would {act}."):
                how = either("pass trust=True", "add --trust")
                raise InputError(f"{said} Nothing was sent. If you agree to that, {how}.")

        def placed(model: str) -> str:
            if "base_url" in keys or not self._runs_here(model):
                endpoint = RemoteEndpoint(model, keys.get("base_url"), None, None)
                if not _is_harmless(job, endpoint.url):
                    servers.add(endpoint.source.server)
            elif model != "local" and "model" in job.from_file:
                with self._at("model"):
                    path = self.inside(model)
                is_on_the_hub = model.startswith("local/") and not path.exists()
                # Even finding such a model's replies in the cache reads it, or asks the hub.
                consent(f"{'download and ' * is_on_the_hub}load the model {model!r}")
                return model if is_on_the_hub else str(path.absolute())
            return model

        places = list(map(placed, listed(models)))
        models = dict(zip(models, places, strict=True)) if isinstance(models, dict) else places
        job = replace(job, keys=keys | {"model": models})
        if not servers:
            return job
        key = "your key for it, if you have one"
        if "api_key_env" in keys:
            variable = keys["api_key_env"] if "api_key_env" in job.from_file else None
            key = f"the key in {variable or option('api_key_env')}"
        act = f"send the texts to {listing(sorted(servers), most=len(servers))}, with {key}"
        return replace(job, consent=lambda: consent(act))

    def _runs_here(self, model: str) -> bool:
        is_a_path = bool(PureWindowsPath(model).drive) or ".." in Path(model).parts
        if is_a_path or is_local(model):
            return True
        return is_local(str(self.folder.absolute() / model))


def path_within(folder: Path, written: str) -> Path:
    """The path that a file in `folder` means, if neither it nor a link leads out of there."""
    written = written.replace("\\", "/")
    if not written.isprintable():
        raise InputError(f"{written!r} is no path. Write / between its folders.")
    relative, home = Path(os.path.normpath(written)), folder.resolve()
    # Even looking at //host/share would connect to that host.
    is_inside = not (PureWindowsPath(relative).anchor or written.startswith("~"))
    is_inside = is_inside and ".." not in relative.parts and _is_in(folder / relative, home)
    if not (is_inside and all(_is_in(one, home) for one in (folder / relative).rglob("*"))):
        raise InputError(
            f"{written!r} is not a path within the study file's folder, or links out of it. Move "
            "it there, and write its path from that folder."
        )
    return folder / relative


def _is_in(path: Path, folder: Path) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(folder)


def _is_harmless(job: Job, url: str) -> bool:
    """Whether the user chose the address, or it is on this machine and is sent no key."""
    if "api_key_env" in job.from_file:
        return False
    if "base_url" in job.keys:
        is_users = "base_url" not in job.from_file
    else:
        is_users = "model" not in job.from_file or bool(os.environ.get("OPENAI_BASE_URL"))
    return is_users or (bool(_LOOPBACK.fullmatch(url)) and "api_key_env" not in job.keys)
