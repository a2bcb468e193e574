"""A prompt's parts: text with `{column}` fields, and the words that a model may answer with."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from dippi_llm.errors import InputError, listing

# Between the two messages, where the system message is filled in for each row too.
END_OF_SYSTEM = "\x1e\0\x1e"

_NAME = r"\w(?:[\w .\-/]*\w)?"
# Braces around anything but a name, such as an example of JSON, need no escaping.
_FIELD_OR_ESCAPE = re.compile(rf"\{{\{{|\}}\}}|\{{({_NAME})\}}")
_DOUBLED_NAME = re.compile(rf"(?<!\{{)\{{\{{( *)({_NAME}) *\}}\}}(?!\}})")
_NAME_IN_BRACES = re.compile(rf"\{{ *({_NAME}) *\}}")
_GAP = "\n[...]\n"


def with_single_braces(source: str) -> str:
    """`source` with the fields that are written as in Jinja, `{{ name }}`, written as `{name}`.

    Without the spaces, doubled braces are escaped ones, unless no other field would be left.
    """
    spaced = _DOUBLED_NAME.sub(lambda m: f"{{{m[2]}}}" if m[1] else m[0], source)
    return spaced if Template(spaced).fields else _DOUBLED_NAME.sub(r"{\2}", source)


class Template:
    def __init__(self, source: str) -> None:
        self.fields: list[str] = []
        self.literals = [""]
        self._slots: list[int] = []
        end = 0
        for match in _FIELD_OR_ESCAPE.finditer(source):
            self.literals[-1] += source[end : match.start()]
            end = match.end()
            if (name := match[1]) is None:
                self.literals[-1] += match[0][0]
                continue
            if name not in self.fields:
                self.fields.append(name)
            self._slots.append(self.fields.index(name))
            self.literals.append("")
        self.literals[-1] += source[end:]

    def unfilled_names(self) -> list[str]:
        """The names that reach the model in braces."""
        return _NAME_IN_BRACES.findall("\0".join(self.literals))

    def fill(self, values: Sequence[str]) -> str:
        """The text with `values`, given in the order of `fields`, in place."""
        text = self.literals[0]
        for slot, literal in zip(self._slots, self.literals[1:], strict=True):
            text += values[slot] + literal
        return text

    def fill_each(self, columns: Sequence[Sequence[str]]) -> Iterator[str]:
        """`fill` for every row of `columns`."""
        if len(self._slots) == 1:
            before, after = self.literals
            return (f"{before}{value}{after}" for value in columns[0])
        return map(self.fill, zip(*columns, strict=True))


def ends_of(text: str, longest: int) -> str:
    if len(text) <= longest:
        return text
    half = (longest - len(_GAP)) // 2
    return text[:half] + _GAP + text[-half:]


Value = int | float | str

_MOST_LABELS = 1_001
_NUMERAL = re.compile(r"[+-]?\d+(\.\d+)?")


def fold(text: str) -> str:
    """One form for the spellings of an answer that count as the same."""
    return text.casefold().replace("−", "-").replace("’", "'")


def as_text(value: Any) -> str:
    """A value as the model sees it. 34.0 is "34", so a column's dtype cannot change a prompt."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def plain(value: Any) -> Any:
    """A numpy scalar as its Python twin."""
    return value.item() if hasattr(value, "item") else value


class Vocabulary:
    def __init__(self, labels: Iterable[Any] | Mapping[Any, Any]) -> None:
        pairs = _checked_pairs(labels)
        self.words = [word for word, _ in pairs]
        self.values = [value for _, value in pairs]
        self.support = list(dict.fromkeys(self.values))
        self.column_of_word = {fold(word): self.support.index(value) for word, value in pairs}
        self.are_numerals = all(_NUMERAL.fullmatch(word) for word in self.words)

    def word_for(self, answer: Any) -> str | None:
        """The label that `answer` names, by its word or by its value."""
        folded = fold(as_text(plain(answer)).strip())
        by_word = (word for word in self.words if fold(word) == folded)
        by_value = (w for w, value in zip(self.words, self.values, strict=True) if value == answer)
        return next(by_word, None) or next(by_value, None)


def _checked_pairs(labels: Any) -> list[tuple[str, Value]]:
    if isinstance(labels, str | bytes | set | frozenset) or not isinstance(labels, Iterable):
        raise InputError(
            "The labels must be listed in order, as in range(1, 6) or ['no', 'yes'], or mapped to "
            "values, as in {'no': 0, 'yes': 1}."
        )
    given = labels.items() if isinstance(labels, Mapping) else ((each, each) for each in labels)
    pairs = []
    for word, value in given:
        pairs.append((as_text(plain(word)).strip(), plain(value)))
        if len(pairs) > _MOST_LABELS:
            raise InputError(
                f"A prompt can have {_MOST_LABELS:,} labels at most. For a wider range of numbers, "
                "leave the labels out and give bounds."
            )
    values = [value for _, value in pairs]
    if not (
        all(isinstance(value, str) for value in values)
        or all(isinstance(value, int | float) and math.isfinite(value) for value in values)
    ):
        raise InputError(
            f"The labels must stand for finite numbers only or for words only, not for "
            f"{listing(values)}. Map each to a number, as in {{'no': 0, 'yes': 1}}."
        )
    if len(set(values)) < 2:
        raise InputError(
            "A prompt needs at least two different labels. For a continuous answer, leave them out."
        )
    folded = [fold(word) for word, _ in pairs]
    if unusable := [word for word in folded if not word or folded.count(word) > 1]:
        raise InputError(
            f"The label {unusable[0]!r} is empty or repeated; letter case does not tell labels "
            "apart. Give each label a word of its own."
        )
    return pairs
