"""What the model is asked and which answers count, in Python and in TOML files."""

import math
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dippi_llm.elicit.chat import Message, conversation
from dippi_llm.elicit.codebooks import SUFFIXES, AnswerBy, Codebook, entries_of
from dippi_llm.elicit.templates import (
    END_OF_SYSTEM,
    Template,
    Vocabulary,
    as_text,
    ends_of,
    fold,
    plain,
    with_single_braces,
)
from dippi_llm.errors import InputError, either, encodable, listing, suggestion
from dippi_llm.tables.toml import line_of, toml_keys, toml_text, toml_value

# What fills each field, and the answer's value; where several codes can apply, a list of them.
LabeledRow = tuple[Sequence[str], Any]
# Characters. An example that is too long for the model would fail every row.
_LONGEST_SHOWN = 2000


class Prompt:
    """A question to ask about each row, and the answers that count. Immutable.

    `template` holds `{text}` or any `{column}`. `labels` lists the answers, or maps each word the
    model may say to the value it stands for; without labels the answer is a number, within
    `bounds` if given. `prefill` starts the model's reply, and the answer follows it directly.
    `examples` are `(text, answer)` pairs shown to the model before each row. `swap` names
    two fields that are also shown the other way round; the labels are then read from last to first.
    `system` may hold fields too. With `answer_after`, the model reasons first, and its answer
    follows the last such mark. With `orders`, the labels are listed under letters in place of
    `{options}`, in that many orders, and Q is the mean over them.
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
        answer_after: str | None = None,
        orders: int | None = None,
    ) -> None:
        template = with_single_braces(template) if isinstance(template, str) else template
        fields = checked_fields(template, system, prefill)
        if labels is not None and bounds is not None:
            raise InputError(
                "Give labels for a fixed set of answers or bounds for a number, not both."
            )
        scale = None if labels is None else Vocabulary(labels)
        if orders is not None:
            check_orders(orders, fields, scale, swap)
            fields.remove("options")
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
        if orders is not None:
            self._keys["orders"] = orders
        if answer_after is not None:
            if not isinstance(answer_after, str) or not answer_after.strip() or prefill:
                raise InputError(
                    'answer_after takes the text before the answer, such as "Answer:", and goes '
                    "with no prefill, which would leave the model no room to reason."
                )
            self._keys["answer_after"] = answer_after.strip()

    @classmethod
    def load(cls, name_or_path: str | os.PathLike[str]) -> "Prompt":
        """A built-in prompt by its name, a TOML file with the constructor's keys, or a codebook."""
        path = builtin_files().get(name_or_path) or Path(name_or_path).expanduser()  # type: ignore[arg-type]
        if path.suffix.lower() in SUFFIXES:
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
        cls,
        codebook: Any,
        *,
        question: str | None = None,
        multiple: bool | None = None,
        scale: bool | None = None,
    ) -> "Prompt":
        """The prompt that codes `{text}` by a codebook.

        Args:
            codebook: A spreadsheet or data frame with the column `code`, and any of `name`,
                `definition` and `examples`; or a TOML file with such `[[codes]]`.
            question: The question that the texts answer.
            multiple: Whether a text can take several codes, or none. Eliciting then returns a
                dict from each code to its `Distributions` over 0 and 1.
            scale: Whether numbered codes are points on a scale, to be averaged, or else classes.
        """
        path = Path(codebook).expanduser() if isinstance(codebook, str | os.PathLike) else None
        if path is None and not hasattr(codebook, "columns"):
            raise InputError(
                f"A codebook is a file's path or a data frame, not a {type(codebook).__name__}."
            )
        if path and path.suffix.lower() not in SUFFIXES:
            keys = read_prompt_file(builtin_files().get(str(path), path))
            if "codes" not in keys:
                raise InputError(f"{str(path)!r} is a prompt, not a codebook: it has no [[codes]].")
        else:
            keys = {"codes": entries_of(codebook)}
        multiple = keys.get("multiple", False) if multiple is None else multiple
        try:
            checked = Codebook.of(
                keys.get("codes"),
                question or keys.get("question"),
                multiple,
                keys.get("scale") if scale is None else scale,
            )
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
        """The columns that the system message and the template show."""
        return [name for name in template_of(self).fields if name != "options" or not self.orders]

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
    def answer_after(self) -> str | None:
        return self._keys.get("answer_after")

    @property
    def orders(self) -> int | None:
        return self._keys.get("orders")

    def render(self, row: Any) -> list[Message]:
        """The messages for one text, or for a row with the prompt's fields.

        A method or a server may need an instruction added; `q.replies()` shows what was sent.
        """
        if isinstance(row, str):
            row = {self.fields[0]: row}
        if absent := [name for name in self.fields if name not in row]:
            raise InputError(f"The prompt needs {listing(absent)}. Give a row or a dict with them.")
        message = _filled(self, [as_text(plain(row[name])) for name in self.fields])
        prefill = Template(self.prefill or "").fill([])
        messages = conversation(opening_of(self, prefill), message, has_persona(self))
        return messages + [{"role": "assistant", "content": prefill}] * bool(prefill)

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
        return encodable(f"Prompt({keys})")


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


def description_of(prompt: Prompt) -> dict[str, Any]:
    """Its keys, and what changes no request and so is no part of a cache key."""
    further = {"name": prompt.name, "scale": prompt._codebook and prompt._codebook.scale}
    return keys_of(prompt) | {key: value for key, value in further.items() if value is not None}


def has_persona(prompt: Prompt) -> bool:
    return bool(Template(prompt.system or "").fields)


def template_of(prompt: Prompt) -> Template:
    """All that is filled in for each row."""
    return Template(f"{prompt.system}{END_OF_SYSTEM}" * has_persona(prompt) + prompt.template)


def vocabulary_of(prompt: Prompt) -> Vocabulary | None:
    """What the model may answer. Options take letters, here in their given order."""
    labels = Vocabulary(prompt.labels) if prompt.labels else None
    if labels and prompt.orders:
        return Vocabulary(dict(zip(ascii_uppercase, labels.values, strict=False)))
    return labels


def option_orders(prompt: Prompt) -> list[list[int]]:
    """For each order, the labels' numbers as they are shown. Two orders keep a scale a scale."""
    given, count = list(range(len(prompt.labels or ()))), prompt.orders or 0
    if count == 2:
        return [given, given[::-1]]
    return [np.roll(given, -(turn * len(given) // count)).tolist() for turn in range(count)]


def option_lists(prompt: Prompt) -> list[str]:
    """What stands for `{options}` in each order."""
    words = list(map(as_text, prompt.labels or ()))
    return [
        "\n".join(f"{ascii_uppercase[place]}. {words[label]}" for place, label in enumerate(order))
        for order in option_orders(prompt)
    ]


def opening_of(
    prompt: Prompt, prefill: str, shown: Callable[[str, Any], tuple[str, str]] | None = None
) -> list[Message]:
    """The messages before a row's own. `shown` words a labeled row's question and answer."""
    labels, given = vocabulary_of(prompt), prompt.labels and Vocabulary(prompt.labels)
    turns = [
        (
            _filled(prompt, [text]),
            labels.words[given.words.index(word)] if labels and given else word,
        )
        for text, word in prompt.examples
    ]
    if shown:
        turns += [shown(_filled(prompt, texts), value) for texts, value in labeled_rows_of(prompt)]
    messages = []
    if prompt.system and not has_persona(prompt):
        messages.append({"role": "system", "content": Template(prompt.system).fill([])})
    lead = prefill or prompt.answer_after or ""
    gap = " " if lead and lead[-1] not in " \n$€£¥(['\"*" else ""
    for asked, answer in turns:
        messages.append({"role": "user", "content": asked.replace(END_OF_SYSTEM, "\n\n")})
        messages.append({"role": "assistant", "content": lead + gap + answer})
    return messages


def _filled(prompt: Prompt, texts: Sequence[str]) -> str:
    values, template = dict(zip(prompt.fields, texts, strict=True)), template_of(prompt)
    if prompt.orders:
        values["options"] = option_lists(prompt)[0]
    return template.fill([values[name] for name in template.fields])


def codebook_of(prompt: Prompt) -> Codebook | None:
    return prompt._codebook


def answered_by(prompt: Prompt, answer_by: AnswerBy) -> Prompt:
    """A codebook's prompt whose labels are the codes' names after a prefill, or numbers."""
    assert prompt._codebook is not None
    return taught(_coding_prompt(prompt._codebook, answer_by), labeled_rows_of(prompt))


def taught(prompt: Prompt, rows: Sequence[LabeledRow]) -> Prompt:
    """A copy that also shows these rows, after its own examples."""
    other = deepcopy(prompt)
    if rows:  # left out otherwise, since the cache knows a prompt by its keys
        other._keys["labeled_rows"] = tuple(
            (tuple(ends_of(text, _LONGEST_SHOWN) for text in texts), answer)
            for texts, answer in rows
        )
    return other


def labeled_rows_of(prompt: Prompt) -> tuple[LabeledRow, ...]:
    return prompt._keys.get("labeled_rows", ())


def _coding_prompt(codebook: Codebook, answer_by: AnswerBy = None) -> Prompt:
    prompt = Prompt(**codebook.prompt_keys(answer_by))
    prompt._codebook = codebook
    # Not an argument of the constructor, but part of what the prompt is.
    prompt._keys["multiple"] = codebook.multiple
    return prompt


def checked_fields(template: Any, system: Any, prefill: Any) -> list[str]:
    for name, text in (("system", system), ("prefill", prefill)):
        if not isinstance(text, str | None):
            raise InputError(f"The prompt's {name} must be a string, not {text!r}.")
    fields = Template(f"{system or ''}\n{template}").fields if isinstance(template, str) else []
    if not fields:
        raise InputError(
            "The template must be a string that holds {text} or a {column}; otherwise every row "
            "would be asked the same question."
        )
    if stray := Template(prefill or "").fields:
        raise InputError(
            f"The prompt's prefill holds {{{stray[0]}}}, but only the template and the system "
            "message are filled in. Move it there, or double the braces to keep them as text."
        )
    return fields


def check_orders(orders: Any, fields: list[str], labels: Vocabulary | None, swap: Any) -> None:
    count = len(labels.words) if labels and labels.support == labels.values else 0
    is_count = type(orders) is int and 1 <= orders <= count <= len(ascii_uppercase)
    if not is_count or "options" not in fields or len(fields) < 2 or swap:
        raise InputError(
            f"orders takes a number from 1 to that of the labels, here {orders!r}. It needs "
            "{options} and a {column} in the prompt, up to 26 labels that each have a value of "
            "their own, and no swap."
        )


def checked_bounds(bounds: Any) -> tuple[float | None, float | None]:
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


def checked_examples(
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


def checked_swap(swap: Any, fields: list[str], labels: Vocabulary | None) -> tuple[str, str]:
    match swap:
        case [str(one), str(other)] if one != other and {one, other} <= {*fields} and labels:
            return one, other
    raise InputError(
        f"swap must name two of the template's fields ({listing(fields)}), not {swap!r}, and the "
        "prompt needs labels, listed from a win of the one to a win of the other."
    )


_VERSION = 1
_PROMPT_KEYS = (
    "template",
    "system",
    "prefill",
    "labels",
    "bounds",
    "examples",
    "swap",
    "answer_after",
    "orders",
)
_CODEBOOK_KEYS = ("codes", "question", "multiple", "scale")


def builtin_files() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    installed = package / "builtin_prompts"
    folder = installed if installed.is_dir() else package.parent / "prompts"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_prompt_file(path: Path) -> dict[str, Any]:
    """The keys of a prompt, or with "codes" among them those of a codebook."""
    text, keys = _toml(path)
    version = keys.pop("version", _VERSION)
    if str(version).strip().removesuffix(".0") != str(_VERSION):
        raise InputError(
            f"The prompt file {str(path)!r} has format version {version!r}, and this dippi_llm "
            f"reads version {_VERSION}. Upgrade dippi_llm."
        )
    allowed = _CODEBOOK_KEYS if "codes" in keys else _PROMPT_KEYS
    for key in keys:
        if key not in allowed:
            raise InputError(
                f"The prompt file {str(path)!r} has an unknown key {key!r} in line "
                f"{line_of(text, [key])}. " + suggestion(key, {*allowed, "codes", "version"})
            )
    if not {"template", "codes"} & keys.keys():
        raise InputError(f'The prompt file {str(path)!r} needs a line template = "... {{text}}".')
    if isinstance(codes := keys.get("codes"), dict):  # [codes.price], or price = "a definition"
        keys["codes"] = [
            {"code": code, **(rest if isinstance(rest, dict) else {"definition": rest})}
            for code, rest in codes.items()
        ]
    return keys


def _toml(path: Path) -> tuple[str, dict[str, Any]]:
    try:
        data = path.read_bytes()
    except (OSError, ValueError):
        if "{" in str(path):
            raise InputError(
                "A prompt given as a string is a built-in's name or a file's path. For a template "
                f"of your own, {either('pass Prompt(template, labels)', 'write a TOML file')}."
            ) from None
        raise InputError(
            f"There is no built-in prompt or readable prompt file {str(path)!r}. "
            + suggestion(path, builtin_files())
        ) from None
    called = f"The prompt file {str(path)!r}"
    keys = toml_keys(text := toml_text(data, called), called)
    # A code such as 1.10 must keep its last digit.
    return text, tomllib.loads(text, parse_float=str) if "codes" in keys else keys


def as_toml(prompt: Any) -> str:
    """The text of a file that loads as this `Prompt`."""
    keys = {key: getattr(prompt, key) for key in _PROMPT_KEYS}
    if prompt.bounds:
        low, high = prompt.bounds
        keys["bounds"] = [-math.inf if low is None else low, math.inf if high is None else high]
    lines = [f"{key} = {toml_value(value)}" for key, value in keys.items() if value]
    return "\n".join([f"version = {_VERSION}", *lines])


# From this length on, a text does not turn up inside the instructions by chance.
_DISTINCTIVE_LENGTH = 30
_FIRST_LETTERS = 24
# A shorter one counts only where it is set off as an example: in quotes, tags or on its own line.
_QUOTED = re.compile(r'"([^"\n]+)"|“([^”\n]+)”|(?<!\w)\'(.+?)\'(?!\w)|`([^`\n]+)`|>([^<\n]+)</')
_BULLET_OR_CAPTION = re.compile(r"^\s*(?:[-*•]|\d+[.)]|[\w ]{1,20}:)\s+")
_BEFORE_ANSWER = re.compile(r"\s*(?:-+>|=>|→|\||\t|\s[-–—=]\s|\(|\w+:\s|:\s)")


def rows_in_prompt(prompt: Prompt, columns: dict[str, list[str]]) -> NDArray[np.bool_]:
    """True for each row whose text is among the examples or pasted into the instructions."""
    passages = [*Template(prompt.template).literals, *Template(prompt.system or "").literals]
    shown = {_squeezed(text) for text, _ in prompt.examples}
    searched = [columns["text"]] if "text" in columns else list(columns.values())
    if codebook := codebook_of(prompt):
        shown |= {_squeezed(text) for code in codebook.codes for text in code.examples}
    elif len(searched) == 1:
        words = Vocabulary(prompt.labels).words if prompt.labels else []
        shown |= _set_off_pieces(passages) - {"", *map(_squeezed, words)}
    instructions = "\0".join(map(_squeezed, passages))
    everything = "\0".join([instructions, *shown])

    def is_shown(text: str) -> bool:
        text = _squeezed(text)
        return text in shown or (len(text) >= _DISTINCTIVE_LENGTH and text in instructions)

    # A text's first few letters are enough to rule nearly every row out.
    found = [
        [_squeezed(text[:_FIRST_LETTERS]) in everything and is_shown(text) for text in column]
        for column in searched
    ]
    return np.logical_or.reduce(np.array(found, dtype=bool))


def _squeezed(text: str) -> str:
    return "".join(fold(text).split())


def _set_off_pieces(passages: list[str]) -> set[str]:
    pieces = []
    for line in "\n".join(passages).splitlines():
        pieces += ["".join(groups) for groups in _QUOTED.findall(line)]
        for rest in (line, _BULLET_OR_CAPTION.sub("", line)):
            pieces += [rest, *(rest[: cut.start()] for cut in _BEFORE_ANSWER.finditer(rest))]
    return set(map(_squeezed, pieces))
