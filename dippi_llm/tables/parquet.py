"""Parquet files."""

import io
import json
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.files import parquet_size, require
from dippi_llm.tables.limits import check_shape, check_unpacked


def read_parquet(data: bytes) -> pd.DataFrame:
    file = require("pyarrow.parquet").ParquetFile(io.BytesIO(data))
    check_shape(file.metadata.num_rows, file.metadata.num_columns)
    check_unpacked(parquet_size(file.metadata), len(data))
    cells = file.read().flatten().to_pandas(ignore_metadata=True, integer_object_nulls=True)
    for position, (_, column) in enumerate(cells.items()):
        if column.dtype == object:
            # Not map(), which would round long integers to floats.
            cells.isetitem(position, pd.Series([_scalar(cell) for cell in column], dtype=object))
    return cells.set_axis(range(1, len(cells) + 1))


def _scalar(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if pd.api.types.is_scalar(value):
        return value
    if isinstance(value, dict) or any(isinstance(item, dict) for item in value):
        return json.dumps(value, ensure_ascii=False, default=_plain)
    return str([item.item() if isinstance(item, np.generic) else item for item in value])


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
