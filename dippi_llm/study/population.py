"""Which rows an estimate is about."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.conventions import HAS_TEXT
from dippi_llm.errors import InputError, option
from dippi_llm.study.formula import KEYWORD_MARK, formula_variables, normalised, orders
from dippi_llm.study.table import Table, in_order


def subset_mask(subset: Any, table: Table, annotated: Iterable[str] = ()) -> Array:
    """From a condition such as "age >= 18", or from True or False for each row."""
    if subset is None:
        return np.ones(len(table), dtype=bool)
    if isinstance(subset, str):
        mask = _holds(subset, table, set(annotated))
    else:
        mask = table.aligned(subset, option("subset"))
    if mask.shape != (len(table),) or pd.api.types.infer_dtype(mask) != "boolean":
        raise InputError(
            f"{option('subset')} takes a condition such as 'age >= 18', or True or False for each "
            "row."
        )
    if not mask.any():
        raise InputError("No row is in the subset. Check the condition's spelling and case.")
    return mask.astype(bool)


def _holds(condition: str, table: Table, annotated: set[str]) -> Array:
    columns = {}
    for name in formula_variables(f"~I({condition})", table.names)[1]:
        if name in annotated:
            raise InputError(
                f"{option('subset')} needs columns that are known on every row, and {name!r} is "
                "not. Put it on the right side of the formula instead."
            )
        values = table.column(name, option("subset"))
        columns[name] = in_order(values) if orders(condition, name) else values
    text = normalised(f"I({condition})", table.names)[2:-1]
    frame = pd.DataFrame(columns, index=range(len(table)))
    try:
        return np.asarray(
            frame.eval(text.replace(KEYWORD_MARK, ""), engine="python", local_dict={})
        )
    except (SyntaxError, TypeError, ValueError, NameError, AttributeError) as error:
        raise InputError(
            f"Cannot work out {option('subset', condition)}: {error}. Write a condition such as "
            "\"age >= 18 and country == 'NL'\"."
        ) from error


def rows_with_text(table: Table) -> Array:
    """The intake marks the rows that have no text, when there are any."""
    return (
        table.column(HAS_TEXT).to_numpy() if HAS_TEXT in table.names else np.ones(len(table), bool)
    )


def complete_rows(names: Iterable[str], table: Table) -> Array:
    complete = np.ones(len(table), dtype=bool)
    for name in names:
        complete &= table.column(name).notna().to_numpy()
    return complete
