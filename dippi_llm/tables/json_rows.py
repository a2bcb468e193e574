"""JSON and JSON Lines, as pandas, APIs and labeling tools write them."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

from dippi_llm.cells.column import bare_key
from dippi_llm.cells.spelling import name_key
from dippi_llm.errors import InputError
from dippi_llm.tables.archives import choose_part
from dippi_llm.tables.limits import check_shape, within_limits

# In one document, no object starts a line without a comma, a colon or a bracket before it.
_SECOND_OBJECT = re.compile(r"[^,:\[\s]\s*[\r\n]\s*\{")


def read_json(text: str, wanted: Collection[str], key: str | None) -> pd.DataFrame:
    """An object a line, or an array of them, perhaps under `key`. Nested keys are "outer.inner"."""
    records = dict(within_limits(_numbered_records(text, wanted, key)))
    spellings = Counter(name for record in records.values() for name in record)
    check_shape(len(records), len(spellings))
    # "Stars" in one record and "stars" in the next are one column, or labels would be lost.
    columns: dict[str, list[str]] = {}
    for name, _ in spellings.most_common():
        columns.setdefault(name_key(name), []).append(name)
    cells = {}
    for keys in columns.values():
        is_one = all(sum(key in record for key in keys) <= 1 for record in records.values())
        for group in [keys] if is_one else [[key] for key in keys]:
            cells[group[0]] = [
                next((record[key] for key in group if key in record), None)
                for record in records.values()
            ]
    return pd.DataFrame(cells, index=list(records), dtype=object)


def _numbered_records(
    text: str, wanted: Collection[str], key: str | None
) -> Iterator[tuple[int, dict[str, Any]]]:
    values: Iterator[tuple[int, Any]]
    text = text.rstrip()
    if text.lstrip().startswith("["):
        values = enumerate(_parsed(text, 1), start=1)
    elif not _SECOND_OBJECT.search(text):
        values = enumerate(_rows_in(_parsed(text, 1), wanted, key), start=1)
    else:
        # Not splitlines(), which also splits at characters that JSON allows inside a string.
        lines = enumerate(re.split(r"\r\n?|\n", text), start=1)
        values = ((n, _parsed(line, n)) for n, line in lines if line.strip())
    for number, value in values:
        if not isinstance(value, dict):
            raise InputError(
                f'Record {number:,} is not a JSON object. Write each row as {{"text": "..."}}.'
            )
        yield number, dict(_flattened(value))


def _rows_in(document: Any, wanted: Collection[str], key: str | None) -> list[Any]:
    """The rows in a file that holds a single object."""
    if not isinstance(document, dict):
        return [document]
    if "columns" in document and all(isinstance(row, list) for row in document.get("data", [0])):
        return [dict(zip(document["columns"], row, strict=True)) for row in document["data"]]
    if tables := dict(_lists_of_objects(document)):
        keys = set(map(bare_key, wanted))
        fits = {
            name: len(keys & {bare_key(own) for row in rows[:100] for own, _ in _flattened(row)})
            for name, rows in tables.items()
            # pandas describes its columns there.
            if name != "schema.fields"
        }
        if key is not None or any(fits.values()) or not keys & set(map(bare_key, document)):
            return tables[choose_part(list(tables), fits, key)]
    kinds = set(map(type, document.values()))
    if kinds == {list} or kinds == {dict}:
        table = pd.DataFrame(document, dtype=object)
        # Objects are columns, as pandas writes them, unless they are rows under their ids.
        if kinds == {dict} and set(map(bare_key, wanted)) & set(map(bare_key, table.index)):
            return [{"id": name, **row} for name, row in document.items()]
        return table.where(table.notna(), None).to_dict("records")
    return [document]


def _lists_of_objects(document: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in document.items():
        if isinstance(value, dict):
            yield from _lists_of_objects(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and all(isinstance(row, dict) for row in value):
            yield prefix + key, value


def _parsed(text: str, first_line: int) -> Any:
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(
            f"Line {first_line + error.lineno - 1:,} is not valid JSON ({error.msg}, at "
            f"{text[max(error.pos - 10, 0) : error.pos + 20]!r}). JSON Lines has one whole object "
            "on each line, with no comments and no comma after the last item."
        ) from None


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            yield prefix + key, json.dumps(value, ensure_ascii=False)
            if key == "annotations":
                yield from _flattened(_by_question(value), f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _by_question(annotations: list[Any]) -> dict[str, list[Any]]:
    """Label Studio's answers, under the name of the question that each answers."""
    answers: dict[str, list[Any]] = {}
    for annotation in annotations:
        if isinstance(annotation, dict) and not annotation.get("was_cancelled"):
            for part in annotation.get("result") or ():
                if isinstance(part, dict) and "from_name" in part:
                    answers.setdefault(part["from_name"], []).append(part.get("value"))
    return answers
