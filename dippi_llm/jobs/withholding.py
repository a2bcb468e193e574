"""Copies of a table, a Q and a record that can be handed out, perhaps without texts or names."""

import json
import sqlite3
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.cells.column import find
from dippi_llm.cells.conventions import MARK, OUR_PREFIX, PROBABILITY, ROW_ID, Conventions
from dippi_llm.cells.missing import lacks_text
from dippi_llm.distributions import Distributions, contents_of
from dippi_llm.jobs.job import Fit, Job
from dippi_llm.labeling.entries import EARLIER
from dippi_llm.labeling.record import LabelRecord, load_answers, store_answers
from dippi_llm.study import columns_named
from dippi_llm.study.formula import possible_columns
from dippi_llm.study.population import TextColumns, may_mark_no_answer

# These end in a coder's name.
_OF_A_CODER = tuple(f"{OUR_PREFIX}{kind}_" for kind in ("label", "note", "skipped"))
# All else in a record is of links, sheets and the page.
_OF_THE_ESTIMATES = (
    "key IN ('identity', 'q', 'asked', 'stops') OR key GLOB 'change *' OR key GLOB 'order of *'"
)


def table_without(job: Job, fit: Fit, *, texts: bool) -> pd.DataFrame:
    """With stand-ins for the words that the estimates do not need, and with `texts` for those."""
    data, used, shown, main = fit.data, [MARK, PROBABILITY, ROW_ID], [], []
    used += [job.keys.get("tuned_on", ""), *possible_columns(f"I({job.keys.get('subset')})", data)]
    for formula, result in zip(job.formulas, fit.results, strict=True):
        study = result._fitted.study.prepared
        used += columns_named(job.study() | {"formula": formula}) + study.annotated
        used += [part for join in study.joins for part in join.parts]
        used += [name for one in study.formats.values() for name in one.answer_columns]
        columns = TextColumns.of(study.spec, data, study.formats.values())
        shown += [*columns.shown, job.keys.get("text", "text")]
        main += [study.spec.text] if study.spec.text else []
    kept = {find(data.columns, name) for name in used + shown * (not texts)}
    kept -= {find(data.columns, name) for name in main * texts}
    table = data.loc[:, [n in kept or not n.startswith(_OF_A_CODER) for n in data]].copy()
    hidden = [name for name in table if name not in kept and table[name].dtype.kind == "O"]
    for name in hidden:
        table[name] = _stand_ins(table[name])
    own = Conventions.of(data)

    def of_kept(by_column: dict[str, Any]) -> dict[str, Any]:
        return {n: one for n, one in by_column.items() if n in table and n not in hidden}

    codes, gaps, names = of_kept(own.codes), of_kept(own.non_answers), of_kept(own.value_labels)
    return replace(own, codes=codes, non_answers=gaps, value_labels=names).attached_to(table)


def _stand_ins(cells: pd.Series) -> pd.Series:
    """Equal texts stay equal and a mark for no answer stays, since both bear on the estimates."""
    cells = cells.astype(object)
    words = cells.map(str)
    is_common = words.duplicated(keep=False) & words.map(may_mark_no_answer)
    stand_ins = "withheld " + pd.Series(pd.factorize(words)[0] + 1, cells.index).astype(str)
    return cells.where(lacks_text(cells) | cells.isna() | is_common, stand_ins)


def table_as_json(table: pd.DataFrame) -> dict[str, Any]:
    """With its types and what its file declared, which no format for users' tables would keep."""
    columns = {}
    for name, cells in table.items():
        values = cells.astype(object).where(cells.notna(), None).tolist()
        columns[name] = {"type": str(cells.dtype), "cells": values}
        if isinstance(kind := cells.dtype, pd.CategoricalDtype):
            columns[name]["type"] = {
                "categories": kind.categories.tolist(),
                "ordered": kind.ordered,
            }
    return {"rows": table.index.tolist(), "columns": columns, "file": vars(Conventions.of(table))}


def table_from_json(saved: dict[str, Any]) -> pd.DataFrame:
    columns = {}
    for name, one in saved["columns"].items():
        kind = one["type"] if isinstance(one["type"], str) else pd.CategoricalDtype(**one["type"])
        cells = [np.nan if cell is None else cell for cell in one["cells"]]
        columns[name] = pd.Series(cells, dtype=object).astype(kind)
    conventions = Conventions(**saved["file"] | {"missing": tuple(saved["file"]["missing"])})
    return conventions.attached_to(pd.DataFrame(columns).set_axis(pd.Index(saved["rows"])))


def q_without_texts(q: Distributions) -> Distributions:
    """Its prompt may have shown labeled rows, and a failure's reason may quote a reply."""
    contents, provenance = contents_of(q), dict(q.provenance)
    for key in {"prompt", "coders_prompt"} & provenance.keys():
        if rows := provenance[key].get("labeled_rows"):
            blanked = [[["withheld"] * len(texts), answer] for texts, answer in rows]
            provenance[key] = provenance[key] | {"labeled_rows": blanked}
    reasons = dict.fromkeys(contents.failure_reasons, "no answer")
    return Distributions(replace(contents, provenance=provenance, failure_reasons=reasons))


def copy_record(source: Path, copy: Path, withheld: Collection[str]) -> None:
    """With no link's secret. `withheld` may hold "texts" and "names", and notes go with either."""
    record = LabelRecord(source, 0)
    with closing(sqlite3.connect(source)) as own, closing(sqlite3.connect(copy)) as other:
        own.backup(other)
    with closing(sqlite3.connect(copy, isolation_level=None)) as other:
        run = other.execute
        run(f"DELETE FROM study WHERE NOT ({_OF_THE_ESTIMATES})")
        if withheld:
            run("UPDATE entries SET note = CASE kind WHEN 'skip' THEN 'withheld' ELSE '' END")
            # The columns' digests would no longer fit, and the bundle has checksums of its own.
            for key, value in run("SELECT * FROM study").fetchall():
                if key == "identity" or key.startswith("change "):
                    kept = json.loads(value)
                    kept.get("identity", kept)["columns"] = {}
                    run("UPDATE study SET value = ? WHERE key = ?", (json.dumps(kept), key))
        if "names" in withheld:
            entries = run("SELECT coder, entry FROM entries ORDER BY entry").fetchall()
            coders = [*dict.fromkeys(coder for coder, _ in entries if coder not in ("", EARLIER))]
            renamed = [(f"coder {coders.index(c) + 1}", n) for c, n in entries if c in coders]
            run("BEGIN")
            other.executemany("UPDATE entries SET coder = ? WHERE entry = ?", renamed)
            run("COMMIT")
        if "texts" in withheld:
            run("DELETE FROM answers")
            for number in range(len(record.changes()) + 1):
                qs = {name: q_without_texts(q) for name, q in load_answers(record, number).items()}
                store_answers(LabelRecord(copy, 0), number, qs)
        # What was deleted would otherwise stay in the file's free pages.
        run("VACUUM")
