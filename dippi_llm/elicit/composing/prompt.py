"""What the model is asked, and which answers count."""

import os
from collections.abc import Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from dippi_llm.elicit.composing import codebook_sheets
from dippi_llm.elicit.composing.codebook import AnswerBy, Codebook
from dippi_llm.elicit.composing.prompt_checks import (
    checked_bounds,
    checked_examples,
    checked_fields,
    checked_swap,
)
from dippi_llm.elicit.composing.prompt_files import builtin_files, read_prompt_file
from dippi_llm.elicit.composing.template import Template, with_single_braces
from dippi_llm.elicit.composing.vocabulary import Vocabulary
from dippi_llm.errors import InputError


class Prompt:
    """A question to ask about each row, and the answers that count. Immutable.

    `template` holds `{text}` or any `{column}`. `labels` lists the answers, or maps each word the
    model may say to the value it stands for; without labels the answer is a number, within
    `bounds` if given. `prefill` starts the model's reply, and the answer follows it directly.
    `examples` are `(text, answer)` pairs shown to the model before each row. `swap` names
    two fields that are also shown the other way round; the labels are then read from last to first.
    """

    __slots__ = ("_codebook", "_keys", "_name")

    def __init__(
        self,
        template: str,
        labels: Iterable[Any] | Mapping[Any, Any] | None = None,
        *,
        bounds: tuple[float | None, float | None] | None = None,
        system: str | None = None,
        prefill: str | None = None,
        examples: Iterable[tuple[str, Any]] | None = None,
        swap: tuple[str, str] | None = None,
    ) -> None:
        template = with_single_braces(template) if isinstance(template, str) else template
        fields = checked_fields(template, system=system, prefill=prefill)
        if labels is not None and bounds is not None:
            raise InputError(
                "Give labels for a fixed set of answers or bounds for a number, not both."
            )
        scale = None if labels is None else Vocabulary(labels)
        limits = None if bounds is None else checked_bounds(bounds)
        written: Any = scale and scale.values
        if scale and isinstance(labels, Mapping):
            written = dict(zip(scale.words, scale.values, strict=True))
        self._name: str | None = None
        self._codebook: Codebook | None = None
        self._keys: dict[str, Any] = {
            "template": template,
            "labels": written,
            "bounds": limits,
            "system": system or None,
            "prefill": prefill or None,
            "examples": () if examples is None else checked_examples(examples, fields, scale),
        }
        if swap is not None:  # left out otherwise, since the cache knows a prompt by these keys
            self._keys["swap"] = checked_swap(swap, fields, scale)

    @classmethod
    def load(cls, name_or_path: str | os.PathLike[str]) -> "Prompt":
        """A built-in prompt by its name, a TOML file with the constructor's keys, or a codebook."""
        path = builtin_files().get(name_or_path) or Path(name_or_path).expanduser()  # type: ignore[arg-type]
        if path.suffix.lower() in codebook_sheets.SUFFIXES:
            return cls.from_codebook(path)
        keys = read_prompt_file(path)
        if "codes" in keys:
            return cls.from_codebook(path)
        try:
            prompt = cls(**keys)
        except InputError as error:
            raise InputError(f"In the prompt file {str(path)!r}: {error}") from None
        prompt._name = path.stem
        return prompt

    @classmethod
    def from_codebook(
        cls, codebook: Any, *, question: str | None = None, multiple: bool | None = None
    ) -> "Prompt":
        """The prompt that codes `{text}` by a codebook.

        Args:
            codebook: A spreadsheet or data frame with the column `code`, and any of `name`,
                `definition` and `examples`; or a TOML file with such `[[codes]]`.
            question: The question that the texts answer.
            multiple: Whether a text can take several codes, or none. Eliciting then returns a
                dict from each code to its `Distributions` over 0 and 1.
        """
        path = Path(codebook).expanduser() if isinstance(codebook, str | os.PathLike) else None
        if path is None and not hasattr(codebook, "columns"):
            raise InputError(
                f"A codebook is a file's path or a data frame, not a {type(codebook).__name__}."
            )
        if path and path.suffix.lower() not in codebook_sheets.SUFFIXES:
            keys = read_prompt_file(builtin_files().get(str(path), path))
            if "codes" not in keys:
                raise InputError(f"{str(path)!r} is a prompt, not a codebook: it has no [[codes]].")
        else:
            keys = {"codes": codebook_sheets.entries_of(codebook)}
        multiple = keys.get("multiple", False) if multiple is None else multiple
        try:
            checked = Codebook.of(keys.get("codes"), question or keys.get("question"), multiple)
        except InputError as error:
            raise InputError(f"In {str(path)!r}: {error}" if path else str(error)) from None
        prompt = _coding_prompt(checked)
        prompt._name = path.stem if path else None
        return prompt

    @staticmethod
    def builtins() -> list[str]:
        """The names of the built-in prompts."""
        return list(builtin_files())

    @property
    def name(self) -> str | None:
        """The name of the built-in or the file that this prompt was loaded from."""
        return self._name

    @property
    def template(self) -> str:
        return self._keys["template"]

    @property
    def fields(self) -> list[str]:
        """The names in the template's braces."""
        return Template(self.template).fields

    @property
    def labels(self) -> list[Any] | dict[str, Any] | None:
        return deepcopy(self._keys["labels"])

    @property
    def bounds(self) -> tuple[float | None, float | None] | None:
        return self._keys["bounds"]

    @property
    def system(self) -> str | None:
        return self._keys["system"]

    @property
    def prefill(self) -> str | None:
        return self._keys["prefill"]

    @property
    def examples(self) -> tuple[tuple[str, str], ...]:
        return self._keys["examples"]

    @property
    def swap(self) -> tuple[str, str] | None:
        return self._keys.get("swap")

    @property
    def multiple(self) -> bool:
        """Whether this is a codebook of which a text can take several codes."""
        return self._keys.get("multiple", False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prompt) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        keys = ", ".join(f"{key}={value!r}" for key, value in self._keys.items() if value)
        return f"Prompt({keys})"


def as_prompt(prompt: Any) -> Prompt:
    if isinstance(prompt, Prompt):
        return prompt
    if isinstance(prompt, str | os.PathLike):
        return Prompt.load(prompt)
    raise InputError(
        f"The prompt must be a Prompt, a built-in's name or a path, not a {type(prompt).__name__}."
    )


def keys_of(prompt: Prompt) -> dict[str, Any]:
    """The constructor's arguments, as JSON can hold them."""
    return deepcopy(prompt._keys)


def codebook_of(prompt: Prompt) -> Codebook | None:
    return prompt._codebook


def answered_by(prompt: Prompt, answer_by: AnswerBy) -> Prompt:
    """A codebook's prompt whose labels are the codes' names after a prefill, or numbers."""
    assert prompt._codebook is not None
    return _coding_prompt(prompt._codebook, answer_by)


def _coding_prompt(codebook: Codebook, answer_by: AnswerBy = None) -> Prompt:
    prompt = Prompt(**codebook.prompt_keys(answer_by))
    prompt._codebook = codebook
    # Not an argument of the constructor, but part of what the prompt is.
    prompt._keys["multiple"] = codebook.multiple
    return prompt
