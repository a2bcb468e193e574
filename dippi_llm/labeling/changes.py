"""A labeling that goes on with another Q or with more rows, and what its record keeps of that."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.column import as_frame
from dippi_llm.distributions import Distributions, contents_of
from dippi_llm.errors import InputError, describe_rows, listing, note, option, recorded_warnings
from dippi_llm.labeling.entries import identity_of_study
from dippi_llm.labeling.identity import digests_of, refuse_another_study
from dippi_llm.labeling.record import LabelRecord, load_answers, store_answers
from dippi_llm.study.prepare import PreparedStudy, check_rows_match, named_qs, paired
from dippi_llm.study.spec import Spec

Qs = Mapping[str, Distributions]


def add_change(record: LabelRecord, study: PreparedStudy, qs: Qs, asked: Any = None) -> None:
    """From now on the record is for this table and these Qs, which cover the table.

    `asked` stands for the prompts and models, where a command asked them.
    """
    study.on_rows(qs)
    with record.transaction():
        before, number = check_continues(record, study), len(record.changes())
        kept, identity = record.identity(), identity_of_study(study, qs)
        if not kept["q"]:
            # The record began with the LLM's examples, and this is its first Q.
            record.setting("q", identity["q"])
            return
        is_revision = False
        if not has_same_answers(record, qs):
            if not (earlier := load_answers(record, number)):
                raise InputError(
                    f"The record {str(record.path)!r} has no copy of its present Q, which the "
                    "labels so far correct. Run the command once more with that Q, and then revise."
                )
            is_revision = not _mends(qs, earlier)
        if not is_revision:
            asked = asked or record.asked()
        if (identity["rows"], identity["q"], asked) != (kept["rows"], kept["q"], record.asked()):
            record.add_change(is_revision, before, len(study), identity, asked)
            store_answers(record, number + 1, qs)


def check_continues(record: LabelRecord, study: PreparedStudy) -> int:
    """Refuse a table that does not begin with the record's. Returns how many rows that has."""
    kept = record.identity()
    beginning = identity_of_study(study, {}, kept["rows"])
    refuse_another_study(record.path or "in memory", kept | {"q": []}, beginning)
    before = int(np.sum(study.positions < kept["rows"]))
    if len(labeled := study.labels_given()[before:].dropna(how="all")):
        raise InputError(
            f"The new rows have labels, in {describe_rows(study.index[labeled.index])}, and "
            f"labels that were not drawn would bias the estimates. Blank "
            f"{listing(study.annotated)} there."
        )
    return before


def has_same_answers(record: LabelRecord, qs: Qs) -> bool:
    """On the rows that the record has."""
    kept = record.identity()
    return bool(kept["q"] == digests_of(q[: kept["rows"]] for q in qs.values()))


def _mends(qs: Qs, earlier: Qs) -> bool:
    """Whether the same prompts and models have only answered rows that had failed."""

    def mends(q: Distributions, old: Distributions) -> bool:
        ours, theirs, rows = q.provenance, old.provenance, np.flatnonzero(~old.failed)
        is_alike = all(key in ours and ours[key] == theirs.get(key) for key in ("model", "prompt"))
        return is_alike and digests_of([q[rows]]) == digests_of([old[rows]])

    return len(qs) == len(earlier) and all(map(mends, qs.values(), earlier.values()))


def earlier_qs(record: LabelRecord, study: PreparedStudy) -> list[Qs]:
    """On the study's rows, the Qs that each revision replaced. Rows added since count as failed."""
    stages: list[Qs] = []
    for number, change in enumerate(record.changes()):
        if change.is_revision:
            if not (saved := load_answers(record, number)):
                raise record.damaged("the LLM's earlier answers are missing")
            stages.append({name: _at(q, study.positions) for name, q in saved.items()})
    return stages


def _at(q: Distributions, positions: Array) -> Distributions:
    taken = contents_of(q[np.minimum(positions, len(q) - 1)])
    return Distributions(replace(taken.blanked(positions >= len(q)), index=None))


def joined(first: Distributions, second: Distributions) -> Distributions:
    # Each row's inclusion probability is known, so the parts need not come from one model.
    with recorded_warnings(hold_back=True):
        return Distributions.concat([first, second])


def extended(
    spec: Spec, data: pd.DataFrame, qs: Qs, rows: Any, q: Any
) -> tuple[Spec, pd.DataFrame, Qs]:
    """The study with further `rows` at its end, whose Q is `q`."""
    new = {name: paired(one, rows) for name, one in named_qs(q).items()}
    rows = as_frame(rows)
    if len(new) == len(qs) == 1:
        new = dict(zip(qs, new.values(), strict=True))
    if rows.empty or new.keys() != qs.keys():
        raise InputError(f"Give one row or more, with a Q for each of {listing(qs)}.")
    for name, one in new.items():
        check_rows_match(name, one, rows.index)
    table, first = pd.concat([data, rows]), data.index[0] if data.index.dtype.kind == "i" else 0
    if all(one.index.equals(pd.RangeIndex(first, first + len(one))) for one in (data, rows)):
        table.index = pd.RangeIndex(first, first + len(table), name=data.index.name)
        note(f"The new rows are numbered from {first + len(data):,}.")
    elif not table.index.is_unique:
        taken = describe_rows(table.index[table.index.duplicated()])
        raise InputError(
            f"The index names each row, and repeats in {taken}. Give just the new rows, under an "
            f"index of their own, and {option('q')} likewise with q.with_index(rows.index)."
        )
    table.attrs = data.attrs
    for column in data.select_dtypes("category"):
        # Joining categories that differ loses their order, and with it the reference level.
        kind = data[column].dtype
        levels = dict.fromkeys([*kind.categories, *table[column].dropna().unique()])
        table[column] = pd.Categorical(table[column].astype(object), [*levels], kind.ordered)

    def longer(mask: Any, fill: bool) -> Any:
        is_mask = mask is not None and not isinstance(mask, str)
        return np.append(mask, [fill] * len(rows)) if is_mask else mask

    spec = replace(spec, subset=longer(spec.subset, True), tuned_on=longer(spec.tuned_on, False))
    return spec, table, {n: joined(qs[n], new[n]).with_index(table.index) for n in qs}
