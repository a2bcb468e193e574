"""A label that the formula makes from several columns, such as "mean(first, second)".

In a labeling it is one variable under that name. Its columns need not exist beforehand.
"""

from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.column import as_frame, find
from dippi_llm.errors import InputError, listing
from dippi_llm.study.case import Case
from dippi_llm.study.coders import Join, join_labels, joins_in


def as_one_variable(arguments: dict[str, Any]) -> tuple[dict[str, Any], Join | None]:
    """`infer`'s arguments with the joined column in the place of its parts."""
    joins = joins_in(arguments["formula"], arguments.get("family"))
    if not joins:
        return arguments, None
    (text, join), *others = joins.items()
    named = arguments.get("annotated") or []
    named = {named} if isinstance(named, str) else set(named)
    if others or named - {text, join.name, *join.parts}:
        raise InputError(
            f"In rounds, {text} must be the only annotated variable. Give each variable one name "
            "in the formula, and record() a DataFrame with a column for each."
        )
    data = as_frame(arguments["data"])
    present = [own for own in (find(data.columns, part) for part in join.parts) if own is not None]
    case = Case(arguments | {"formula": arguments["formula"].replace(text, f"`{join.name}`")})
    if find(data.columns, join.name) is None and data[present].notna().any(axis=None):
        data = data.assign(**{join.name: _joined(join, data, case.qs)})
    given = {"data": data.drop(columns=present), "annotated": join.name}
    return case.arguments() | given, join


def by_coder(join: Join | None, labels: Any, coder: str) -> dict[str, Any]:
    """What `record` was given, as each coder's labels. Coders' columns bear their names."""
    if join is None or not isinstance(labels, pd.DataFrame) or join.name in labels:
        return {coder: labels}
    own = {part: name for part in join.parts if (name := find(labels.columns, part)) is not None}
    if len(own) < (len(join.parts) if join.kind == "codes" else 1):
        raise InputError(
            f"Give a DataFrame on the drawn rows, with the columns {listing(join.parts)}."
        )
    if join.kind == "codes":
        return {coder: _joined(join, labels, {}).astype(object)}
    return {part: labels[name] for part, name in own.items()}


def _joined(join: Join, data: pd.DataFrame, qs: Any) -> pd.Series:
    absent = [part for part in join.parts if find(data.columns, part) is None]
    quoted = Join(join.kind, [f"`{part}`" for part in join.parts]).name
    family = "shares" if join.kind == "codes" else None
    filled = data.assign(**dict.fromkeys(absent, np.nan))
    case = Case({"formula": f"{quoted} ~ 1", "family": family, "data": filled, "q": qs})
    join_labels(case)
    return case.data[case.joined[0]]
