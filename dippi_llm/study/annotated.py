"""Which of the formula's variables people labeled, and on which rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.errors import InputError, listing, option
from dippi_llm.study.formula import ParsedFormula
from dippi_llm.study.outcome import classes_of
from dippi_llm.study.table import Table, is_categorical


def annotated_variables(
    parsed: ParsedFormula, table: Table, named: str | Sequence[str] | None
) -> list[str]:
    """Those named; or the one with the most gaps, and any that are labeled on the same rows."""
    if not parsed.outcome_variables:
        raise InputError("The formula needs a column on its left side, as in 'stars ~ 1'.")
    if named is not None:
        names = [named] if isinstance(named, str) else list(named)
        if not names or not set(names) <= set(parsed.variables):
            raise InputError(
                f"{option('annotated', named)} is not in the formula, which has "
                f"{listing(parsed.variables)}."
            )
        return [name for name in parsed.variables if name in names]
    gaps = {name: table.column(name).isna().to_numpy() for name in parsed.variables}
    name = max(gaps, key=lambda one: gaps[one].sum())
    count = int(gaps[name].sum())
    if count >= len(table) / 2:
        return [other for other in gaps if np.array_equal(gaps[other], gaps[name])]
    if name in parsed.covariates:
        raise InputError(
            f"The covariate {name!r} is missing in {count:,} of {len(table):,} rows. If it is the "
            f"variable that the LLM annotates, say so with {option('annotated', name)}. Otherwise "
            f"fill in its gaps, or leave those rows out with {option('drop_incomplete', True)}."
        )
    return [name]


def with_usable_labels(
    table: Table, names: Sequence[str], withheld: Array | None, cautions: list[str]
) -> Table:
    """`table` with labels only on rows that have them all, and that no prompt shows."""
    present = np.array([table.column(name).notna().to_numpy() for name in names])
    usable, some = present.all(axis=0), present.any(axis=0)
    for name, own in zip(names, present, strict=True):
        if not own.any():
            raise InputError(
                f"No row has a label in {name!r}. Have people label a random sample of the rows; "
                "without that, nothing can correct the LLM."
            )
    if partly := int(np.sum(some & ~usable)):
        needs = f"How {listing(names)} go together shows only where a row has all of them"
        if not usable.any():
            raise InputError(f"{needs}, and none has. Have the same rows labeled for each.")
        cautions.append(
            f"{needs}, so the estimates use those {usable.sum():,} rows. To use the {partly:,} "
            "partly labeled rows as well, complete their labels."
        )
    if withheld is not None and (shown := np.flatnonzero(withheld & usable)).size:
        cautions.append(
            f"The prompt shows {table.describe_rows(shown)} to the model as examples. Their labels "
            "were kept out of the correction, and they count as unlabeled."
        )
        usable &= ~withheld
        if not usable.any():
            raise InputError("Every labeled row is an example in the prompt. Label other rows.")
    for name in names if (some != usable).any() else ():
        table = table.with_column(name, table.column(name).where(usable))
    return table


def with_placeholders(labels: pd.Series, labeled: Array) -> pd.Series:
    """An annotated covariate with labels repeated into its gaps, so that x can be built."""
    if is_categorical(labels):
        classes_of(labels.dropna())
    sources = np.resize(labeled, len(labels))
    sources[labeled] = labeled
    filled = labels.iloc[sources].reset_index(drop=True)
    return filled if is_categorical(filled) else filled.astype(float)
