"""Codes with their definitions and examples: read from a spreadsheet, and made into a prompt."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Literal, NamedTuple

import pandas as pd

from dippi_llm.elicit.templates import Value, as_text, fold, plain
from dippi_llm.errors import InputError, listing, suggestion, warn

CODE_KEYS = ("code", "name", "definition", "examples")

AnswerBy = Literal["name", "number"] | None

_WHOLE_NUMBER = re.compile(r"-?\d{1,15}")
_DECIMAL = re.compile(r"-?\d{1,9}(\.\d{0,5}[1-9])?")


class Code(NamedTuple):
    # What a coder types.
    value: Value
    # What the model is shown.
    name: str
    definition: str
    examples: tuple[str, ...]


@dataclass(frozen=True)
class Codebook:
    codes: tuple[Code, ...]
    question: str | None
    multiple: bool
    # Whether numbered codes are points on a scale; None if the codebook does not say.
    scale: bool | None = None

    @classmethod
    def of(cls, entries: Any, question: Any, multiple: Any, scale: Any = None) -> "Codebook":
        if not isinstance(question, str | None) or not isinstance(multiple, bool):
            raise InputError("A codebook's question must be a text, and multiple true or false.")
        if not isinstance(scale, bool | None):
            raise InputError("A codebook's scale must be true or false.")
        if not isinstance(entries, list) or len(entries) < 2:
            raise InputError("A codebook needs a list of at least two codes.")
        typed = [_checked_entry(entry) for entry in entries]
        values = _values([entry["code"] for entry in typed])
        if scale and (multiple or isinstance(values[0], str)):
            raise InputError("A scale needs numbers for its codes, and one code for each text.")
        names = Counter(fold(entry["name"]) for entry in typed)
        codes = (
            Code(
                value,
                # Several branches of a codebook may each end in "Other".
                f"{e['name']} ({e['code']})" if names[fold(e["name"])] > 1 else e["name"],
                e["definition"],
                e["examples"],
            )
            for value, e in zip(values, typed, strict=True)
        )
        return cls(tuple(codes), question or None, multiple, scale)

    def prompt_keys(self, answer_by: AnswerBy = None) -> dict[str, Any]:
        """A `Prompt`'s arguments. All that rows share comes first, for the server to reuse."""
        words = [code.name for code in self.codes]
        listing = self._listing(answer_by).replace("{", "{{").replace("}", "}}")
        keys: dict[str, Any] = {"template": 'Text: "{text}"', "system": listing}
        if answer_by == "number":
            words = list(map(str, self._numbers))
        elif answer_by == "name":
            # A small model answers with a code only once it has seen each of them given.
            shown = (
                [(text, c.name) for text in c.examples or [c.definition or c.name]]
                for c in self.codes
            )
            keys["examples"] = [pair for turn in zip_longest(*shown) for pair in turn if pair]
            keys["prefill"] = "Code:"
        return keys | {"labels": {w: code.value for w, code in zip(words, self.codes, strict=True)}}

    @property
    def _numbers(self) -> range:
        """Of equal length, so that none is the start of another."""
        first = next(n for n in (1, 10, 100, 1000) if len(self.codes) <= 9 * n or n == 1000)
        return range(first, first + len(self.codes))

    def _listing(self, answer_by: AnswerBy) -> str:
        lines = ["You code texts by the codebook below."]
        if self.question:
            lines.append(f'Each text answers the question: "{self.question}"')
        lines.append(
            "A text takes every code that applies to it, which may be several or none.\n"
            if self.multiple
            else "A text takes the one code that fits it best.\n"
        )
        for number, code in zip(self._numbers, self.codes, strict=True):
            bullet = f"{number}." if answer_by == "number" else "-"
            lines.append(f"{bullet} {code.name}" + f": {code.definition}" * bool(code.definition))
            if answer_by != "name":
                lines += [f'  Example: "{example}"' for example in code.examples]
        return "\n".join(lines)


def _checked_entry(entry: Any) -> dict[str, Any]:
    if not isinstance(entry, Mapping):
        entry = {"code": entry}
    for key in entry:
        if key not in CODE_KEYS:
            raise InputError(f"A code has an unknown key {key!r}. {suggestion(key, CODE_KEYS)}")
    code, name, definition = (_one_line(entry.get(key)) for key in CODE_KEYS[:3])
    if not (code or name):
        raise InputError(f"The entry defined as {definition!r} has neither a code nor a name.")
    examples = entry.get("examples") or ()
    if isinstance(examples, str) or not isinstance(examples, Iterable):
        examples = [examples]
    return {
        "code": code or name,
        "name": name or code,
        "definition": definition,
        "examples": tuple(filter(None, map(_one_line, examples))),
    }


def _one_line(value: Any) -> str:
    return "" if value is None else " ".join(as_text(plain(value)).split())


def _values(codes: list[str]) -> list[Value]:
    """Numbers if all codes are, and none changes by it as 1.10 would."""
    values: list[Value] = list(codes)
    if all(map(_WHOLE_NUMBER.fullmatch, codes)):
        values = list(map(int, codes))
    elif all(map(_DECIMAL.fullmatch, codes)):
        values = list(map(float, codes))
    counts = Counter(fold(str(value)) for value in values)
    if repeated := [
        code for code, v in zip(codes, values, strict=True) if counts[fold(str(v))] > 1
    ]:
        raise InputError(
            f"The codebook lists the code {repeated[0]!r} more than once. Give each code one row, "
            "with its examples on separate lines of one cell."
        )
    return values


SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods")

_HEADINGS = {
    "code": re.compile(r"(codes?|value|id|number|no|nr)( (id|number|no|value))?"),
    "name": re.compile(r"(code )?(name|label|title)|category|theme|topic"),
    "definition": re.compile(r"((code|short|brief|full) )?(definition|description|meaning)s?"),
    "examples": re.compile(r"examples?( (\d+|quotes?|texts?|answers?|responses?))?"),
}
# Further columns of the usual codebook, which are shown to the model under their headings.
_GUIDANCE = re.compile(r"(in|ex)clu(de|sion)s?( criteria)?|when (not )?to use|notes?")
_BETWEEN_EXAMPLES = re.compile(r'\n|\||(?<=["”])\s*[;,]\s*(?=["“])')


def entries_of(source: str | os.PathLike[str] | pd.DataFrame) -> list[dict[str, Any]]:
    columns = _texts_by_heading(source)
    plain = {
        heading: " ".join(re.findall(r"[^\W\d_]+|\d+", heading.lower())) for heading in columns
    }
    found = {
        key: [heading for heading in columns if pattern.fullmatch(plain[heading])]
        for key, pattern in _HEADINGS.items()
    }
    if not (found["code"] or found["name"]):
        raise InputError(
            f"A codebook needs a column 'code', and may have 'name', 'definition' and 'examples'. "
            f"This one has {listing(columns, most=10)}. Rename its headings."
        )
    # Beside "Name", a "Theme" is the group that a code belongs to.
    found["name"].sort(key=lambda heading: plain[heading] in ("category", "theme", "topic"))
    found["code"].sort(key=lambda heading: "code" not in plain[heading])
    found["code"], found["name"] = found["code"][:1], found["name"][:1]
    if (
        found["code"]
        and found["name"]
        and plain[found["name"][0]] in ("category", "theme", "topic")
    ):
        names = [name for name in columns[found["name"][0]] if name]
        if len(set(names)) < sum(map(bool, columns[found["code"][0]])):
            found["name"] = []
    guidance = [heading for heading in columns if _GUIDANCE.fullmatch(plain[heading])]
    if unused := [
        h
        for h in columns
        if any(columns[h]) and h not in guidance and not any(h in f for f in found.values())
    ]:
        warn(
            f"The codebook's columns {listing(unused)} are not shown to the model. Rename one that "
            "it should read to 'definition', 'examples' or 'notes', and remove the others."
        )
    entries = []
    for cells in zip(*columns.values(), strict=True):
        row = dict(zip(columns, cells, strict=True))
        entry: dict[str, Any] = {key: " ".join(row[h] for h in found[key]) for key in _HEADINGS}
        entry["definition"] += "".join(f" {h}: {row[h]}" for h in guidance if row[h])
        pieces = (piece for h in found["examples"] for piece in _BETWEEN_EXAMPLES.split(row[h]))
        entry["examples"] = [piece.strip().strip('"“”') for piece in pieces if piece.strip()]
        if entry["code"] or entry["name"] or entry["definition"].strip():
            entries.append(entry)
        elif entries:  # further examples, on rows of their own
            entries[-1]["examples"] += entry["examples"]
    return entries


def _texts_by_heading(source: Any) -> dict[str, list[str]]:
    if not hasattr(source, "columns"):
        from dippi_llm.tables import read_table

        source = read_table(source, text=True)
    return {str(name): list(map(_text, source[name].to_list())) for name in source.columns}


def _text(cell: Any) -> str:
    if pd.api.types.is_list_like(cell):
        return "\n".join(map(_text, cell))
    return "" if pd.isna(cell) else as_text(cell).strip()
