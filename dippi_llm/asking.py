"""Each prompt with each model, and the checks that come before a paid request."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.column import column_of, find
from dippi_llm.cells.conventions import OUR_PREFIX, ROW_ID, Conventions
from dippi_llm.cells.missing import lacks_text
from dippi_llm.cells.spelling import as_text
from dippi_llm.distributions import (
    AnswerFormat,
    Distributions,
    by_name,
    contents_of,
    each_with_each,
)
from dippi_llm.elicit import (
    CostEstimate,
    Prompt,
    as_prompt,
    cached_entries,
    description_of,
    elicit_distributions,
    estimate_cost,
    taught,
)
from dippi_llm.errors import InputError, counted, note, option, suggestion
from dippi_llm.examples import answers_for, choose_examples, variable_asked
from dippi_llm.study.prepare import PreparedStudy


class Asking:
    """Takes `elicit_distributions`' keywords. Only `distributions` sends anything."""

    def __init__(
        self, prompt: Any, model: Any, text: str | None = None, examples: Any = 0, **keywords: Any
    ) -> None:
        if isinstance(examples, bool) or not isinstance(examples, Integral) or examples < 0:
            raise InputError(
                f"{option('examples')} is how many labeled rows to show the LLM, such as 8; got "
                f"{examples!r}. Examples of your own go into the prompt."
            )
        self.examples = int(examples)
        self._known: Array | None = None
        prompts = {name: as_prompt(one) for name, one in _named(prompt, "prompt").items()}
        self.runs = each_with_each(prompts, _named(model, "model"))
        self._keywords = keywords
        # Called before any request is sent. It raises unless the user agrees.
        self.consent: Callable[[], None] | None = None
        # The requests of each run so far, which count against `max_requests`.
        self.sent: list[int] = []
        # A bundle's answers, which stand in for the model.
        self.saved: dict[Any, Distributions] | None = None
        # Then the Qs are known by their codes, not by their runs.
        self.has_several_codes = any(one.multiple for one in prompts.values())
        if self.has_several_codes and len(self.runs) > 1:
            raise InputError(
                "A codebook whose texts take several codes goes with one model and no other "
                "prompt. Run once for each."
            )
        fields = [field for one in prompts.values() for field in one.fields]
        if text is not None and "text" not in fields:
            raise InputError(
                f"{option('text')} names the column behind {{text}}, which the prompt lacks."
            )
        # The column behind each field.
        self.columns = {field: (text or field) if field == "text" else field for field in fields}

    def check_columns(self, data: pd.DataFrame, label: Any = None) -> None:
        """Refuse a prompt that reads a missing column, or that gives the `label` away."""
        for field, column in self.columns.items():
            if not (own := find(map(str, data.columns), column)):
                hint = f" Name the texts' column with {option('text')}." if field == "text" else ""
                raise InputError(
                    f"The prompt needs a column {column!r}, which the data do not have. "
                    f"{suggestion(column, data.columns)}{hint}"
                )
            if label is not None and own == find(data.columns, label):
                raise InputError(
                    f"The prompt would show the model {column!r}, the very label to be predicted. "
                    f"Remove it from the template, or name another column with {option('text')}."
                )

    @property
    def formats(self) -> dict[str, AnswerFormat]:
        """Those that the Qs will have, so that a study can be checked before any is paid for."""
        formats = {name: self._format_of(prompt) for name, (prompt, _) in self.runs.items()}
        if not self.has_several_codes:
            return formats
        (one,) = formats.values()
        return {
            code: replace(one, values=[0, 1], code=code, could_be_binary=True)
            for code in one.words.values()
        }

    def with_examples(
        self, study: PreparedStudy, labels: pd.DataFrame, known: Array | None = None
    ) -> "Asking":
        """With prompts that show some of the `labels`, which are by the study's row.

        `known` are rows that were drawn for the purpose. By default they are chosen here.
        """
        texts = self._texts(study.data).iloc[study.positions].map(as_text, na_action="ignore")
        texts = texts.fillna("").reset_index(drop=True)
        labels = labels.dropna()
        is_labeled = texts.index.isin(labels.index)
        is_usable = is_labeled & self.has_texts(study)
        if known is None:
            known = choose_examples(study, is_labeled, is_usable, texts, self.examples)
        rows = known[is_usable[known]][: self.examples]
        other = copy(self)
        other.runs, other._known = {}, np.isin(np.arange(len(study.data)), study.positions[known])
        for name, (prompt, model) in self.runs.items():
            cells = texts.loc[rows, [self.columns[field] for field in prompt.fields]].to_numpy()
            answers = answers_for(prompt, variable_asked(name, study), labels).loc[rows]
            other.runs[name] = taught(prompt, [*zip(cells.tolist(), answers, strict=True)]), model
        return other

    def with_examples_of(self, qs: Iterable[Distributions]) -> "Asking":
        """With the labeled rows that were shown for these Qs, to ask about more in the same way."""
        other = copy(self)
        other.runs = {
            name: (taught(prompt, q.provenance["prompt"].get("labeled_rows", ())), model)
            for (name, (prompt, model)), q in zip(self.runs.items(), qs, strict=False)
        }
        return other

    def has_texts(self, study: PreparedStudy) -> Array:
        """A mask of the study's rows that fill every field."""
        texts = self._texts(study.data).iloc[study.positions]
        lacking = [*texts.isna().to_numpy().T]
        if "text" in self.columns:
            lacking.append(lacks_text(texts[self.columns["text"]]))
        return ~np.logical_or.reduce(lacking)

    def distributions(self, data: pd.DataFrame) -> dict[str, Distributions]:
        if self.saved is not None:
            return {name: q.with_index(data.index) for name, q in self.saved.items()}
        qs: dict[Any, Distributions] = {}
        keywords, texts = dict(self._keywords), self._texts(data)
        if self.consent and not keywords.get("cache_only"):
            if any(cost.requests for _, cost in self.costs(data)):
                self.consent()
            else:
                keywords["cache_only"] = True
        for name, (prompt, model) in self.runs.items():
            if (most := self._keywords.get("max_requests")) is not None and self.sent:
                keywords["max_requests"] = max(most - sum(self.sent), 0)
            note(f"Asking {model} about {len(texts):,} rows with {prompt.name or name}.")
            q = elicit_distributions(texts, prompt, model, **self._text(prompt), **keywords)
            qs |= q if isinstance(q, dict) else {name: q}
            usage = next(reversed(qs.values())).usage
            note(
                f"Sent {counted(usage['requests'], 'request')} ({usage['input_tokens']:,} tokens "
                f"in, {usage['output_tokens']:,} out); the cache held "
                f"{counted(usage['cached'], 'reply', 'replies')}."
            )
            self.sent.append(usage["requests"])
        if (known := self._known) is None:
            return qs
        return {
            name: Distributions(replace(contents_of(q), known=known, in_prompt=q.in_prompt | known))
            for name, q in qs.items()
        }

    def costs(
        self, data: pd.DataFrame, cached_price: float | None = None
    ) -> list[tuple[str, CostEstimate]]:
        texts, keywords = self._texts(data), dict(self._keywords)
        keywords["cached_input_price"] = cached_price
        return [
            (name, estimate_cost(texts, prompt, model, **self._text(prompt), **keywords))
            for name, (prompt, model) in self.runs.items()
        ]

    def cached_replies(
        self, data: pd.DataFrame, qs: Iterable[Distributions]
    ) -> list[dict[str, Any]]:
        """For each run, the cache's entries behind its Q."""
        texts = self._texts(data)
        return [
            cached_entries(texts, prompt, model, self._keywords | self._text(prompt))
            for prompt, model in self.with_examples_of(qs).runs.values()
        ]

    def first_rows(
        self, data: pd.DataFrame, count: int, label: str | None
    ) -> tuple[pd.DataFrame, dict[Any, Any]]:
        """A few rows to try the prompts on, labeled ones first, and their labels by row."""
        if label is None:
            return data.head(count), {}
        self.check_columns(data, label)
        labels = column_of(data, label).cells
        chosen = labels.isna().to_numpy().argsort(kind="stable")[:count]
        return data.iloc[chosen], labels.iloc[chosen].dropna().to_dict()

    def beside(self, data: pd.DataFrame, qs: Mapping[str, Distributions]) -> pd.DataFrame:
        """The table with the answers of one run, in place of any that it had."""
        q = next(iter(qs.values()))
        answers = q.to_frame()
        if self.has_several_codes:
            probabilities = pd.DataFrame(
                {f"applies_{c}": one.mean() for c, one in qs.items()}, q.index
            )
            answers = pd.concat([probabilities, answers.loc[:, "label_mass":]], axis=1)
        earlier = data.columns.str.startswith(OUR_PREFIX) & (data.columns != ROW_ID)
        return pd.concat([data.loc[:, ~earlier], answers.add_prefix(OUR_PREFIX)], axis=1)

    def _text(self, prompt: Prompt) -> dict[str, Any]:
        return {"text": self.columns["text"]} if "text" in prompt.fields else {}

    def _texts(self, data: pd.DataFrame) -> pd.DataFrame:
        """The prompts' columns, under the names that were typed for them."""
        self.check_columns(data)
        from_file, data = Conventions.of(data).from_file, data.rename(columns=str)
        columns = {name: column_of(data, name) for name in self.columns.values()}
        cells = {name: one.texts() if from_file else one.cells for name, one in columns.items()}
        return pd.DataFrame({name: one.array for name, one in cells.items()}, index=data.index)

    def _format_of(self, prompt: Prompt) -> AnswerFormat:
        labels = prompt.labels or ()
        words = dict(labels) if isinstance(labels, Mapping) else {}
        values = list(dict.fromkeys(words.values() if words else labels))
        return AnswerFormat.over(
            values or None,
            shown={field: self.columns[field] for field in prompt.fields},
        ).asked_with(description_of(prompt))


def is_several(given: Any) -> bool:
    return isinstance(given, list | tuple | Mapping)


def _named(given: Any, kind: str) -> dict[str, Any]:
    if not is_several(given):
        given = [given]
    if not given:
        raise InputError(f"The list of {kind}s is empty. Give at least one.")
    return dict(given) if isinstance(given, Mapping) else by_name(given)
