"""Labels that come in lists, as doccano, Argilla and Label Studio export them."""

import ast
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.distinct_cells import DistinctCells
from dippi_llm.spelling import word_key

# Where these tools keep the label inside an annotation, outermost first.
_KEYS = ("result", "value", "choices", "rating", "number", "labels", "label", "taxonomy", "text")
_CONTAINERS = (list, tuple, set, dict, np.ndarray)


def unlisted(cells: pd.Series, joined_by: str | None = None) -> pd.Series:
    """Each list replaced by its one label, or by all `joined_by` a mark; missing if it is empty."""
    if cells.dtype.kind != "O":
        return cells
    if cells.dtype == object and any(isinstance(cell, _CONTAINERS) for cell in cells.tolist()):
        cells = pd.Series(map(_as_json, cells), cells.index, object, cells.name)
    distinct = DistinctCells(cells)
    lists = {cell: _parsed(cell) for cell in distinct.counts if isinstance(cell, str)}
    items = {cell: list(_labels_in(value)) for cell, value in lists.items() if value is not None}
    if not items:
        return cells
    if joined_by is not None:
        items = {
            cell: [joined_by.join(map(str, found))] * bool(found) for cell, found in items.items()
        }
    if several := [cell for cell, found in items.items() if len(set(map(word_key, found))) > 1]:
        distinct.refuse(
            several,
            "which is several labels",
            "If they are different raters', settle on one, or give each rater a row. If a text "
            "can have several codes, ask with a codebook of several, or write them as 'a; b'.",
        )
    labels = {cell: next(iter(found), None) for cell, found in items.items()}
    return distinct.mapped({cell: cell for cell in distinct.counts} | labels, object)


def _as_json(cell: Any) -> Any:
    if not isinstance(cell, _CONTAINERS):
        return cell
    return json.dumps(
        cell, ensure_ascii=False, default=lambda x: x.tolist() if hasattr(x, "tolist") else list(x)
    )


def _parsed(text: str) -> Any:
    """The list or object that `text` spells, in JSON or as pandas writes one to a CSV file."""
    text = text.strip()
    if text[:1] + text[-1:] in ("[]", "{}"):
        for parse in (json.loads, ast.literal_eval):
            try:
                return parse(text)
            except (ValueError, SyntaxError, TypeError, RecursionError):
                continue
    return None


def _labels_in(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple | set):
        for item in value:
            yield from _labels_in(item)
    elif isinstance(value, dict):
        if not value.get("was_cancelled") and value.get("status") not in ("discarded", "draft"):
            key = next((key for key in _KEYS if key in value), None)
            yield from _labels_in(list(value.values()) if key is None else value[key])
    elif value is not None:
        yield value
