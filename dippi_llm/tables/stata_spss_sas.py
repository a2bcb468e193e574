"""Stata, SPSS and SAS files, whose numbers may stand for words."""

import io
import struct
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.conventions import Conventions
from dippi_llm.cells.labels import NON_ANSWER
from dippi_llm.cells.missing import CODE
from dippi_llm.cells.numbers import is_number
from dippi_llm.cells.spelling import as_text, tidy
from dippi_llm.files import require
from dippi_llm.tables.limits import check_shape, check_unpacked

Words = Mapping[Any, str]


def read_stata(data: bytes) -> tuple[pd.DataFrame, Conventions]:
    with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
        cells = reader.read()
        label_sets = reader.value_labels()
    # pandas has no public way to say which set of value labels a column uses.
    sets = getattr(reader, "_lbllist", ())
    if len(sets) != cells.shape[1] or not all(isinstance(one, str) for one in sets):
        return read_with_readstat(data, "dta")
    words = {name: label_sets.get(one, {}) for name, one in zip(cells, sets, strict=True)}
    return _in_words(cells, words, {})


def read_with_readstat(data: bytes, kind: str) -> tuple[pd.DataFrame, Conventions]:
    """`kind` is "sav" or "por" for SPSS, "dta" for Stata, and "sas7bdat" or "xport" for SAS."""
    read = getattr(require("pyreadstat"), f"read_{kind}")
    if data.startswith(b"$FL3"):
        # A .zsav file ends with its last block's start and length, both unpacked and packed.
        start, packed_start, size, _ = struct.unpack("<qqii", data[-24:])
        if 0 < packed_start < len(data):
            check_unpacked(start + size, len(data))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        path.write_bytes(data)
        _, about = read(str(path), metadataonly=True)
        check_shape(about.number_rows or 0, about.number_columns)
        cells, about = read(str(path), **({"user_missing": True} if kind == "sav" else {}))
    return _in_words(cells, about.variable_value_labels, about.missing_ranges)


def _in_words(
    cells: pd.DataFrame, words: Mapping[str, Words], missing: Mapping[str, list[dict[str, Any]]]
) -> tuple[pd.DataFrame, Conventions]:
    check_shape(*cells.shape)
    conventions = Conventions()
    for name in {*words, *missing}:
        column, own = cells[name], {code: tidy(word) for code, word in words.get(name, {}).items()}
        used = sorted(column.dropna().unique().tolist())
        ranges = missing.get(name, ())
        gaps = [code for code in used if any(r["lo"] <= code <= r["hi"] for r in ranges)]
        used = [code for code in used if code not in gaps]
        if not all(map(is_number, own.values())):
            conventions.value_labels[tidy(name)] = {
                word: np.asarray(code).item()
                for code, word in own.items()
                if not any(r["lo"] <= code <= r["hi"] for r in ranges)
            }
        # A scale with words at its two ends only is a scale of numbers.
        is_in_words = bool(used) and all(code in own for code in used)
        if not is_in_words and column.dtype.kind in "iuf":
            gaps += _off_the_scale(used, own)
        if gaps:
            counts = column.value_counts()
            conventions.non_answers[name] = {
                f"{as_text(code)} {own.get(code, '')}".strip(): int(counts[code]) for code in gaps
            }
            column = column.mask(column.isin(gaps))
        if is_in_words:
            order = list(dict.fromkeys(own[code] for code in used))
            codes = {own[code]: code for code in used}
            answers = [own[code] for code in used if not NON_ANSWER.search(own[code])]
            # Labels that are numerals are the values; their codes only count them off.
            is_scale = column.dtype.kind in "iuf" and not all(map(is_number, order))
            if is_scale and len(set(answers)) == len(answers):
                conventions.codes[name] = {word: float(code) for word, code in codes.items()}
            column = pd.Categorical(column.map(own), order)
        cells[name] = column
    return cells.set_axis(range(1, len(cells) + 1)), conventions


def _off_the_scale(used: list[float], words: Words) -> list[float]:
    """The labeled codes of a scale that are no point on it, as -1 "Refused" is not."""
    named = [code for code in used if NON_ANSWER.search(words.get(code, ""))]
    # A label with a number in it, such as "99 or older", caps the scale.
    suspects = [
        code
        for code in used
        if code in words
        and CODE.fullmatch(as_text(code))
        and not any(map(str.isdigit, words[code]))
    ]
    scale = [code for code in used if code not in named and code not in suspects]
    low, high = min(scale, default=0), max(scale, default=0)
    return named + [
        code
        for code in suspects
        if code not in named and (code - high > high - low or (low >= 0 and code < low - 1))
    ]
