"""Each prompt with each model, and the checks that come before a paid request."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from dippi_llm.cells.column import column_of, find
from dippi_llm.cells.conventions import OUR_PREFIX, ROW_ID, Conventions
from dippi_llm.distributions import AnswerFormat, Distributions, by_name, each_with_each
from dippi_llm.elicit import Prompt, as_prompt, description_of, elicit_distributions, estimate_cost
from dippi_llm.errors import InputError, counted, note, option, suggestion


class Asking:
    """Takes `elicit_distributions`' keywords. Only `distributions` sends anything."""

    def __init__(self, prompt: Any, model: Any, text: str | None = None, **keywords: Any) -> None:
        prompts = {name: as_prompt(one) for name, one in _named(prompt, "prompt").items()}
        self.runs = each_with_each(prompts, _named(model, "model"))
        self._keywords = keywords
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

    def distributions(self, data: pd.DataFrame) -> dict[str, Distributions]:
        qs: dict[Any, Distributions] = {}
        keywords, texts = dict(self._keywords), self._texts(data)
        for name, (prompt, model) in self.runs.items():
            note(f"Asking {model} about {len(texts):,} rows with {prompt.name or name}.")
            q = elicit_distributions(texts, prompt, model, **self._text(prompt), **keywords)
            qs |= q if isinstance(q, dict) else {name: q}
            usage = next(reversed(qs.values())).usage
            note(
                f"Sent {counted(usage['requests'], 'request')} ({usage['input_tokens']:,} tokens "
                f"in, {usage['output_tokens']:,} out); the cache held "
                f"{counted(usage['cached'], 'reply', 'replies')}."
            )
            if keywords.get("max_requests") is not None:
                keywords["max_requests"] -= usage["requests"]
        return qs

    def costs(self, data: pd.DataFrame, **prices: Any) -> dict[str, Any]:
        texts = self._texts(data)
        return {
            name: estimate_cost(
                texts, prompt, model, **self._text(prompt), **prices, **self._keywords
            )
            for name, (prompt, model) in self.runs.items()
        }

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
