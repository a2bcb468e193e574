"""A codebook as people keep it: a spreadsheet with one row for each code."""

import os
import re
from typing import Any

import pandas as pd

from dippi_llm.elicit.composing.vocabulary import as_text
from dippi_llm.errors import InputError, listing, note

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
        h for h in columns if h not in guidance and not any(h in f for f in found.values())
    ]:
        note(f"The codebook's columns {listing(unused)} are not shown to the model.")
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
