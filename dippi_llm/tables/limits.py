"""How large a table may be."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any, TypeVar

from dippi_llm.errors import InputError
from dippi_llm.files import check_growth

_LIMITS = {
    "bytes": 1_000_000_000,
    "bytes when unpacked": 4_000_000_000,
    "rows": 5_000_000,
    "columns": 16_384,
    "cells": 100_000_000,
}
MOST_BYTES = _LIMITS["bytes"]
MOST_CHARACTERS_IN_A_CELL = 1_000_000

_Row = TypeVar("_Row", bound=Collection[Any])


def check_limit(count: int, what: str) -> None:
    if count > _LIMITS[what]:
        raise InputError(
            f"The file has more than {_LIMITS[what]:,} {what}, which is the limit. Keep only the "
            "rows and columns that you need, or load the data with pandas instead."
        )


def check_unpacked(unpacked: int, packed: int) -> None:
    check_growth(unpacked, packed, _LIMITS["bytes"])
    check_limit(unpacked, "bytes when unpacked")


def check_shape(rows: int, columns: int) -> None:
    check_limit(rows, "rows")
    check_limit(columns, "columns")
    check_limit(rows * columns, "cells")


def within_limits(rows: Iterable[_Row]) -> Iterator[_Row]:
    width = 0
    for count, row in enumerate(rows):
        if len(row) > width or count % 1000 == 1:
            width = max(width, len(row))
            check_shape(count, width)
        yield row
