"""Keeping the LLM's answers in the record, so that going on needs no model, key or cache.

Asking again could also answer a row that failed the first time, and the Q would be another.
"""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from dippi_llm.distributions import Distributions
from dippi_llm.errors import InputError
from dippi_llm.labeling.record import LabelRecord

_ASKED = "asked"


def saved_answers(path: Path, asked: Any, index: pd.Index) -> dict[Any, Distributions]:
    """Empty unless the record has answers. `asked` stands for the prompts and models."""
    if not path.exists():
        return {}
    record, qs = LabelRecord(path, len(index)), {}
    if record.setting(_ASKED) not in (None, asked):
        raise InputError(
            f"The record {str(path)!r} began with another prompt or model. Give the same ones "
            "again, or give this study a file of its own with record=."
        )
    with tempfile.TemporaryDirectory() as folder:
        for name, saved in record.answers().items():
            (file := Path(folder) / "q.npz").write_bytes(saved)
            if len(q := Distributions.load(file)) != len(index):
                raise InputError(
                    f"The record {str(path)!r} began with a table of {len(q):,} rows, not "
                    f"{len(index):,}. Restore it, or give this one a file of its own with record=."
                )
            qs[name] = q.with_index(index)
    return qs


def save_answers(record: LabelRecord, asked: Any, qs: Mapping[Any, Distributions]) -> None:
    with tempfile.TemporaryDirectory() as folder, record.transaction():
        record.setting(_ASKED, asked)
        for name, q in qs.items():
            q.with_index(pd.RangeIndex(len(q))).save(file := Path(folder) / "q.npz")
            record.add_answers(name, file.read_bytes())
