"""Formats that name their columns themselves: JSON Lines, Parquet and Stata."""

import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from dippi_llm.errors import InputError
from dippi_llm.extras import require
from dippi_llm.spelling import name_key, tidy
from dippi_llm.tables.layout import within_limits
from dippi_llm.tables.limits import check_limit, check_shape
from dippi_llm.tables.numerals import is_number


def read_json(text: str) -> pd.DataFrame:
    """One object a line, or one array of objects. A nested key becomes "outer.inner"."""
    records = dict(within_limits(_numbered_records(text)))
    spellings = Counter(key for record in records.values() for key in record)
    check_shape(len(records), len(spellings))
    # "Stars" in one record and "stars" in the next are one column, or labels would be lost.
    columns: dict[str, list[str]] = {}
    for key, _ in spellings.most_common():
        columns.setdefault(name_key(key), []).append(key)
    cells = {}
    for keys in columns.values():
        is_one = all(sum(key in record for key in keys) <= 1 for record in records.values())
        for group in [keys] if is_one else [[key] for key in keys]:
            cells[group[0]] = [
                next((record[key] for key in group if key in record), None)
                for record in records.values()
            ]
    return _numbered(pd.DataFrame(cells, dtype=object), list(records))


def _numbered_records(text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    if text.lstrip().startswith("["):
        values = enumerate(_parsed(text, 1), start=1)
    else:
        # Not splitlines(), which also splits at characters that JSON allows inside a string.
        lines = enumerate(re.split(r"\r\n?|\n", text), start=1)
        values = ((n, _parsed(line, n)) for n, line in lines if line.strip())  # type: ignore[assignment]
    for number, value in values:
        if not isinstance(value, dict):
            raise InputError(
                f'Record {number:,} is not a JSON object. Write each row as {{"text": "..."}}.'
            )
        yield number, dict(_flattened(value))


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
        else:
            yield (
                prefix + key,
                json.dumps(value, ensure_ascii=False) if isinstance(value, list) else value,
            )


def read_parquet(data: bytes) -> pd.DataFrame:
    file = require("pyarrow.parquet").ParquetFile(io.BytesIO(data))
    about = file.metadata
    check_shape(about.num_rows, about.num_columns)
    groups = (about.row_group(number) for number in range(about.num_row_groups))
    check_limit(sum(group.total_byte_size for group in groups), "bytes when unpacked")
    cells = file.read().flatten().to_pandas(ignore_metadata=True, integer_object_nulls=True)
    for position, (_, column) in enumerate(cells.items()):
        if column.dtype == object:
            # Not map(), which would round long integers to floats.
            cells.isetitem(position, pd.Series([_scalar(cell) for cell in column], dtype=object))
    return _numbered(cells)


def _scalar(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if pd.api.types.is_scalar(value) else str(list(value))


def read_stata(data: bytes) -> tuple[pd.DataFrame, dict[str, dict[str, float]]]:
    """The table, and the code behind each value label in the columns that have them."""
    with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
        cells = reader.read()
        label_sets = reader.value_labels()
        # pandas has no public way to say which set of value labels a column uses.
        set_of_column = dict(zip(cells, reader._lbllist, strict=True))
    check_shape(*cells.shape)
    codes = {}
    for name, label_set in set_of_column.items():
        words, used = label_sets.get(label_set, {}), sorted(cells[name].dropna().unique())
        # A scale with words at its two ends only is a scale of numbers.
        if used and len({words[code] for code in used if code in words}) == len(used):
            order = [words[code] for code in used]
            cells[name] = pd.Categorical(cells[name].map(words), order)
            # Labels that are numerals are the values; their codes only count them off.
            if not all(map(is_number, order)):
                codes[name] = dict(zip(order, map(float, used), strict=True))
    return _numbered(cells), codes


def _numbered(cells: pd.DataFrame, numbers: list[int] | None = None) -> pd.DataFrame:
    """With tidy names, rows counted from one, and no wholly empty row."""
    cells = cells.set_axis(numbers or range(1, len(cells) + 1)).rename(columns=tidy)
    return cells[(cells.notna() & (cells != "")).any(axis=1)]
