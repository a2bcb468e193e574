"""What the model is asked, and which answers count."""

import math
import os
import tomllib
from collections.abc import Iterable, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

from dippi_llm.elicit.composing.template import Template, with_single_braces
from dippi_llm.elicit.composing.vocabulary import Vocabulary, as_text, plain
from dippi_llm.errors import InputError, suggestion

_FILE_VERSION = 1
_FILE_KEYS = ("version", "template", "labels", "bounds", "system", "prefill", "examples")


class Prompt:
    """A question to ask about each row, and the answers that count. Immutable.

    `template` holds `{text}` or any `{column}`. `labels` lists the answers, or maps each word the
    model may say to the value it stands for; without labels the answer is a number, within
    `bounds` if given. `prefill` starts the model's reply, and the answer follows it directly.
    `examples` are `(text, answer)` pairs shown to the model before each row.
    """

    __slots__ = ("_keys", "_name")

    def __init__(
        self,
        template: str,
        labels: Iterable[Any] | Mapping[Any, Any] | None = None,
        *,
        bounds: tuple[float | None, float | None] | None = None,
        system: str | None = None,
        prefill: str | None = None,
        examples: Iterable[tuple[str, Any]] | None = None,
    ) -> None:
        template = with_single_braces(template) if isinstance(template, str) else template
        fields = _checked_fields(template, system=system, prefill=prefill)
        if labels is not None and bounds is not None:
            raise InputError(
                "Give labels for a fixed set of answers or bounds for a number, not both."
            )
        scale = None if labels is None else Vocabulary(labels)
        limits = None if bounds is None else _checked_bounds(bounds)
        written: Any = scale and scale.values
        if scale and isinstance(labels, Mapping):
            written = dict(zip(scale.words, scale.values, strict=True))
        self._name: str | None = None
        self._keys: dict[str, Any] = {
            "template": template,
            "labels": written,
            "bounds": limits,
            "system": system or None,
            "prefill": prefill or None,
            "examples": () if examples is None else _checked_examples(examples, fields, scale),
        }

    @classmethod
    def load(cls, name_or_path: str | os.PathLike[str]) -> "Prompt":
        """A built-in prompt by its name, or a TOML file with the constructor's keys."""
        is_builtin = name_or_path in cls.builtins()
        path = _builtin_folder() / f"{name_or_path}.toml" if is_builtin else Path(name_or_path)
        keys = _read_file(path.expanduser())
        try:
            prompt = cls(**keys)
        except InputError as error:
            raise InputError(f"In the prompt file {str(path)!r}: {error}") from None
        prompt._name = path.stem
        return prompt

    @staticmethod
    def builtins() -> list[str]:
        """The names of the built-in prompts."""
        return sorted(path.stem for path in _builtin_folder().glob("*.toml"))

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


def _builtin_folder() -> Path:
    package = Path(__file__).parents[2]
    installed = package / "builtin_prompts"
    return installed if installed.is_dir() else package.parent / "prompts"


def _read_file(path: Path) -> dict[str, Any]:
    try:
        keys = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"The prompt file {str(path)!r} is not TOML in UTF-8: {error}.") from None
    except (OSError, ValueError):
        if "{" in str(path):
            raise InputError(
                "A prompt given as a string is a built-in's name or a file's path. For a template "
                "of your own, pass Prompt(template, labels)."
            ) from None
        raise InputError(
            f"There is no built-in prompt or readable prompt file {str(path)!r}. "
            + suggestion(path, Prompt.builtins())
        ) from None
    version = keys.pop("version", _FILE_VERSION)
    if str(version).strip().removesuffix(".0") != str(_FILE_VERSION):
        raise InputError(
            f"The prompt file {str(path)!r} has format version {version!r}, and this dippi_llm "
            f"reads version {_FILE_VERSION}. Upgrade dippi_llm."
        )
    for key in keys:
        if key not in _FILE_KEYS:
            raise InputError(
                f"The prompt file {str(path)!r} has an unknown key {key!r}. "
                + suggestion(key, _FILE_KEYS)
            )
    if "template" not in keys:
        raise InputError(f'The prompt file {str(path)!r} needs a line template = "... {{text}}".')
    return keys


def _checked_fields(template: Any, **fixed_texts: Any) -> list[str]:
    fields = Template(template).fields if isinstance(template, str) else []
    if not fields:
        raise InputError(
            "The template must be a string that holds {text} or a {column}; otherwise every row "
            "would be asked the same question."
        )
    for name, text in fixed_texts.items():
        if not isinstance(text, str | None):
            raise InputError(f"The prompt's {name} must be a string, not {text!r}.")
        if stray := Template(text or "").fields:
            raise InputError(
                f"The prompt's {name} holds {{{stray[0]}}}, but only the template is filled in. "
                "Move it there, or double the braces to keep them as text."
            )
    return fields


def _checked_bounds(bounds: Any) -> tuple[float | None, float | None]:
    try:
        low, high = bounds
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(
            f"The bounds must be a lower and a higher number, as in (0, 100), not {bounds!r}. "
            "Write None (in a file, inf) for an open end."
        )
    return (low if math.isfinite(low) else None, high if math.isfinite(high) else None)


def _checked_examples(
    examples: Any, fields: list[str], labels: Vocabulary | None
) -> tuple[tuple[str, str], ...]:
    checked = []
    for example in examples if isinstance(examples, Iterable) else [examples]:
        match example:
            case [str(text), answer] if text.strip():
                answer = plain(answer)
            case _:
                raise InputError(f"Each example must be a pair (text, answer), not {example!r}.")
        if labels is not None:
            word = labels.word_for(answer)
            remedy = "is not a label. " + suggestion(answer, labels.words)
        else:
            is_number = isinstance(answer, int | float) and math.isfinite(answer)
            word = as_text(answer) if is_number or isinstance(answer, str) else None
            remedy = "is not a number."
        if word is None:
            raise InputError(f"The answer {answer!r} of an example {remedy}")
        checked.append((text, word))
    if checked and len(fields) > 1:
        raise InputError(
            f"Examples fill a template with one field, and this one has {len(fields)}. Write them "
            "into the template or the system text instead."
        )
    return tuple(checked)
