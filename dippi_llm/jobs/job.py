"""`Job`: one analysis under its keywords, and the library's objects that they stand for."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from dippi_llm import keywords as kw
from dippi_llm.analysis import Analysis
from dippi_llm.asking import Asking
from dippi_llm.cells.conventions import STAGE
from dippi_llm.distributions import Distributions, GivenAnswers, one_or_all, with_provenance
from dippi_llm.elicit import ModelCheck, Prompt, check_model, description_of
from dippi_llm.errors import InputError, option, warn
from dippi_llm.inference import Quantile, Result, infer
from dippi_llm.labeling.labeling import Labeling, qs_of, study_of
from dippi_llm.labeling.record import LabelRecord, load_answers
from dippi_llm.labeling_job import LabelingJob, columns_shown
from dippi_llm.study import columns_named
from dippi_llm.study.formula import Formula
from dippi_llm.tables import read_table

Keys = dict[str, Any]
Qs = dict[Any, Distributions]


class Saved(NamedTuple):
    """What a bundle holds in place of the files of Qs, the model, and perhaps the table."""

    given: Qs
    asked: Qs
    table: pd.DataFrame | None


class Fit(NamedTuple):
    """The results of a job's formulas, with what they were made from."""

    results: list[Result]
    data: pd.DataFrame
    given: Qs
    asked: Qs
    asking: Asking | None = None


@dataclass(frozen=True)
class Job:
    """A key that was not given is not in `keys`. One that is repeatable holds a list."""

    keys: Keys
    name: str = ""
    # The keys that a study file gave.
    from_file: frozenset[str] = frozenset()
    # Called before a request is sent, if the user has yet to agree to that.
    consent: Callable[[], None] | None = None
    saved: Saved | None = None
    # Where a study file's labels are kept if it names no record.
    usual_record: Path | None = None
    study_file: Path | None = None
    # What several jobs share: the tables read so far, and the count of their requests.
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    sent: list[int] = field(default_factory=list)

    @property
    def _asks(self) -> bool:
        return {"prompt", "model"} <= self.keys.keys()

    def of(self, *keywords: kw.Keyword) -> Keys:
        return {one.name: self.keys[one.name] for one in keywords if one.name in self.keys}

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if not self.name:
                raise
            raise InputError(f"In the analysis {self.name!r}: {error}") from None

    def need(self, *names: str) -> None:
        for name in names:
            if name not in self.keys:
                how = "a FILE" if name == "data" else option(name)
                raise InputError(
                    f"The study has no {name}. Give {how}, or the key in a study file."
                )

    @property
    def files_read(self) -> list[Path]:
        """But for the record, which is also written."""
        named = [self.study_file, self.keys.get("data"), self.keys.get("labels")]
        named += [*self.keys.get("q", ()), *listed(self.keys.get("prompt", ()))]
        return [Path(one) for one in named if one]

    @property
    def formulas(self) -> list[str]:
        self.need("formula")
        return [self.keys["formula"], *self.keys.get("beside", ())]

    def study(self, *further: kw.Keyword) -> Keys:
        """`infer`'s keywords but for `text`, and the `further` ones."""
        keys = self.of(*kw.SPEC, *kw.ESTIMATOR, *further)
        for name in {"by", "annotated"} & keys.keys():
            keys[name] = keys[name] if len(keys[name]) > 1 else keys[name][0]
        if "family" in keys:
            name, _, level = keys["family"].lower().partition(":")
            keys["family"] = _quantile(level) if name == "quantile" else keys["family"].lower()
        return keys

    @property
    def text_to_learn_from(self) -> Keys:
        """For a study in which no prompt says where the texts are."""
        return self.of(kw.TEXT) if self.keys.get("learn_from_text", True) else {}

    @cached_property
    def prompts(self) -> Any:
        """A list, or a mapping from names."""
        load: Callable[[Any], Prompt] = Prompt.load
        if self.keys.get("several_codes"):
            load = partial(Prompt.from_codebook, multiple=True)
        given = self.keys.get("prompt", [])
        if isinstance(given, dict):
            return {name: load(one) for name, one in given.items()}
        return list(map(load, given))

    @property
    def prompt(self) -> Prompt | None:
        """The first, which also says what coders are asked."""
        return next(iter(listed(self.prompts)), None)

    def requests(self) -> Keys:
        """The keywords of `elicit_distributions`."""
        keys = self.of(*kw.SENDING)
        if "elicitation" in keys:
            keys["method"] = keys.pop("elicitation")
        if (variable := keys.pop("api_key_env", None)) is not None:
            keys["api_key"] = os.environ.get(variable)
            if not keys["api_key"]:
                # The name is not repeated, in case it is the key itself.
                raise InputError(
                    f"{option('api_key_env')} takes the name of an environment variable that holds "
                    "the key, and the one given is not set."
                )
        return keys

    def check(self) -> ModelCheck:
        self.need("model")
        model, *others = listed(self.keys["model"])
        if others:
            raise InputError(f"A check is of one model. Name it with {option('model')}.")
        if self.consent:
            self.consent()
        return check_model(model, self.prompt, **self.requests())

    def asking(self, **further: Any) -> Asking:
        if not self._asks:
            raise InputError(
                f"{option('prompt')} and {option('model')} go together. Give at least one of each."
            )
        keys = self.of(kw.TEXT, kw.EXAMPLES) | self.requests() | further
        asking = Asking(self.prompts, self.keys["model"], **keys)
        asking.consent, asking.sent = self.consent, self.sent
        asking.saved = self.saved.asked if self.saved else None
        return asking

    def any_asking(self) -> Asking | None:
        """None where the answers are given, and no model is asked."""
        has_answers = self.of(*kw.GIVEN) or self.keys.get("method") == "classical"
        if "model" in self.keys or ("prompt" in self.keys and not has_answers):
            return self.asking()
        if not has_answers:
            raise InputError(
                f"Either ask an LLM with {option('prompt')} and {option('model')}, or give its "
                f"answers with {option('probabilities')}, {option('verdict')} or {option('q')}."
            )
        for name in sorted(self.of(*kw.SENDING, kw.EXAMPLES).keys() - self.from_file):
            warn(f"{option(name)} has no effect, since no model is asked.")
        return None

    def table(self, texts: Iterable[str] | bool, columns: Iterable[str]) -> pd.DataFrame:
        self.need("data")
        if self.saved and self.saved.table is not None:
            return self.saved.table
        how = {"text": texts, "columns": columns, **self.of(*kw.READING)}
        if (key := repr([self.keys["data"], how])) not in self.tables:
            self.tables.clear()
            self.tables[key] = read_table(self.keys["data"], **how)
        return self.tables[key]

    def read(
        self, texts: Iterable[str] | bool, study: Keys, *, to_pair: bool = True
    ) -> tuple[pd.DataFrame, Qs]:
        """The table, and the Qs from its columns and then from files."""
        given = self.of(*kw.GIVEN) | ({"q": ()} if self.saved else {})
        are_codes = "model" not in self.keys and self.keys.get("several_codes", False)
        answers = GivenAnswers(**given, several_codes=are_codes)
        if not isinstance(texts, bool):
            texts = [*texts, *answers.text_columns]
        data = self.table(texts, columns_named(study))
        qs = answers.for_table(data, to_pair=to_pair)
        if self.saved:
            qs |= {name: q.with_index(data.index) for name, q in self.saved.given.items()}
        return data, qs

    def analyses(self, *, to_pair: bool = True) -> list[Analysis]:
        """One for each formula, from the labels in the table or in the record."""
        asking, study = self.any_asking(), self.study(kw.LEARN_FROM_TEXT)
        study |= {} if asking else self.text_to_learn_from
        data, qs = self.read(asking.columns.values() if asking else (), study, to_pair=to_pair)
        record = self.keys.get("record")
        if record and (record.exists() or "record" not in self.from_file):
            data = self._with_recorded_labels(data)
        if qs and self.prompt and not asking:
            first = next(iter(qs))
            qs[first] = with_provenance(qs[first], coders_prompt=description_of(self.prompt))
        study.pop("formula", None)
        return [Analysis(formula, data, asking, given=qs, **study) for formula in self.formulas]

    def _with_recorded_labels(self, data: pd.DataFrame) -> pd.DataFrame:
        """By the record's own answers, so that other prompts can be tried on its labels."""
        record = LabelRecord(self._record(), 0)
        saved = load_answers(record, len(record.changes()))
        if not saved or record.identity()["rows"] != len(data):
            return self.opened().to_frame()
        qs = {name: q.with_index(data.index) for name, q in saved.items()}
        return Labeling(data=data, q=one_or_all(qs), path=record.path, **self.study()).to_frame()

    def labeling_job(self) -> LabelingJob:
        self.need("formula")
        asking, text = self.any_asking(), self.keys.get("text")
        if bool(asking) == bool(self.of(*kw.GIVEN)):
            raise InputError(
                f"Either ask an LLM with {option('prompt')} and {option('model')}, or give its "
                "answers. Labeling in rounds needs one of the two."
            )
        study = self.study(*kw.ROUNDS, kw.LEARN_FROM_TEXT)
        study.pop("shrink", None)
        data, qs = self.read(columns_shown(self.prompt, text), study)
        if asking and self.saved:
            asking, qs = None, {n: q.with_index(data.index) for n, q in self.saved.asked.items()}
        choices = self.keys.get("choice", ())
        return LabelingJob(data, asking or qs, self.prompt, text, choices=choices, **study)

    def opened(self) -> Labeling:
        record = self._record()
        return self.labeling_job().open(record, retry=False)

    def _opened_on_its_rows(self) -> tuple[Labeling, bool]:
        """Also whether rows were drawn from the whole table, and this job is about some of them."""
        try:
            return self.opened(), False
        except InputError:
            if not {"subset", "drop_incomplete"} & self.keys.keys():
                raise
        left_out = ["subset", "drop_incomplete", "by", "term"]
        keys = {name: value for name, value in self.keys.items() if name not in left_out}
        if "drop_incomplete" in self.keys:
            keys["formula"] = Formula(self.keys["formula"]).without_covariates().text
        return replace(self, keys=keys).opened(), True

    def _record(self) -> Path:
        if not (record := self.keys["record"]).exists():
            raise InputError(
                f"There is no record {str(record)!r}. Begin it with dippi label, or name the "
                f"right one with {option('record')}."
            )
        return record

    def requests_to_come(self) -> list[tuple[Asking, pd.DataFrame]]:
        """What `fit` would ask, and about which rows. It checks every formula on the way."""
        if "record" in self.keys and (self.keys["record"].exists() or "model" not in self.keys):
            return []
        if "record" in self.keys:
            job = self.labeling_job()
            return [(job.likely_requests(), job.data)]
        analyses = [one for one in self.analyses() if one.asking]
        rows = max((one.rows_to_ask() for one in analyses), key=len, default=pd.DataFrame())
        # Formulas with different labels have different examples, and each set is paid for.
        distinct = {repr(one.asking.runs): one.asking for one in analyses if one.asking}
        return [(asking, rows) for asking in distinct.values()]

    def fit(self, labeling: Labeling | None = None) -> Fit:
        """`labeling` is that of the job's record, if it is open already."""
        if "record" in self.keys:
            labeling, is_narrower = (labeling, False) if labeling else self._opened_on_its_rows()
            data, qs, is_asked = study_of(labeling).data, qs_of(labeling), self._asks
            given, asked = ({}, qs) if is_asked else (qs, {})
            return Fit(
                self._results_of(labeling, is_narrower),
                data,
                given,
                asked,
                self.asking() if is_asked else None,
            )
        analyses = self.analyses()
        for one in analyses if len(analyses) > 1 else ():
            one.rows_to_ask()
        results, first = [one.result() for one in analyses], analyses[0]
        return Fit(results, first.data, dict(first.given), first.asked, first.asking)

    def _results_of(self, labeling: Labeling, is_narrower: bool) -> list[Result]:
        if is_narrower or self.keys.get("shrink"):
            data, q = labeling.to_frame(), one_or_all(qs_of(labeling))
            if STAGE in data:
                raise InputError(
                    "A revised labeling is analysed on all of its rows, and without "
                    f"{option('shrink', True)}. For part of them, use {option('by')} in place of "
                    f"{option('subset')}."
                )
            study = self.study()
            study.update(text=study_of(labeling).spec.text, label_probability=None)
            del study["formula"]
            return [infer(formula, data, q, **study) for formula in self.formulas]
        keys = {name: value for name, value in self.keys.items() if name != "term"}
        others = (replace(self, keys=keys | {"formula": one}) for one in keys.get("beside", ()))
        return [labeling.result(), *(one.opened().result() for one in others)]


def listed(given: Any) -> list[Any]:
    """Prompts and models come in a list, or under names."""
    return list(given.values() if isinstance(given, dict) else given)


def _quantile(level: str) -> Quantile:
    if not re.fullmatch(r"\d*\.?\d+", level):
        example = option("family", "quantile:0.9")
        raise InputError(f"Give the quantile's level with the family, as in {example}.")
    return Quantile(float(level))
