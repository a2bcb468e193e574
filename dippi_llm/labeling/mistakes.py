"""How far the LLM was off on each labeled row, and a table of the worst."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dippi_llm.arrays import Array
from dippi_llm.cells.codes import written
from dippi_llm.distributions import Distributions, contents_of
from dippi_llm.inference.fitted import Fitted
from dippi_llm.inference.learning.basis import mean_imputed
from dippi_llm.inference.postestimation.llm_only import CodesGiven, LlmAnswers, llm_answers
from dippi_llm.inference.tilting import linear_fit
from dippi_llm.study.outcome import classes_of, indicators
from dippi_llm.study.population import TextColumns
from dippi_llm.study.study import Study
from dippi_llm.study.table import is_categorical


def misses(fitted: Fitted, qs: Mapping[str, Distributions]) -> pd.DataFrame:
    """A line for each labeled row and Q, under the row's position. A failed row has no `miss`.

    The miss is the distance from a number, or the probability that went to the wrong classes.
    """
    study, qs = fitted.study, fitted.study.serving_codes(qs)
    tables = {
        name: _of_codes(study, one) if isinstance(one, CodesGiven) else _of_answers(study, one)
        for name, one in llm_answers(fitted, qs).items()
    } or {name: _on_its_own_scale(study, q) for name, q in qs.items()}
    return pd.concat(table.assign(q=name) for name, table in tables.items())


def worst(fitted: Fitted, qs: Mapping[str, Distributions], count: int) -> pd.DataFrame:
    prepared, table = fitted.study.prepared, misses(fitted, qs)
    columns = ["label", "llm", "miss", "reason", *["q"] * (table["q"].nunique() > 1)]
    table = table[table["is_wrong"] & table["miss"].notna()]
    table = table.sort_values("miss", ascending=False, kind="stable")
    table = table[~table.index.duplicated()].head(count)
    first = next(iter(qs.values()))
    table["reason"] = [_reason(qs.get(name, first), row) for row, name in table["q"].items()]
    shown = TextColumns.of(prepared.spec, prepared.data, prepared.formats.values()).shown
    texts = prepared.data[shown].iloc[prepared.positions[table.index]]
    texts = texts.rename(columns={name: f"{name} (text)" for name in columns})
    return pd.concat([texts, table[columns].set_axis(texts.index)], axis=1)


def _reason(q: Distributions, row: int) -> str | None:
    """The reply behind the likeliest answer, where replies were kept."""
    kept = contents_of(q).replies
    replies = [one for one in (kept[row] if kept else ()) if one.get("reply")]
    agreeing = [one for one in replies if one.get("answer") == q[row].mode()[0]]
    return next((one["reply"] for one in agreeing or replies), None)


def _table(study: Study, labels: pd.Series, llm: Any, miss: Any, is_wrong: Any) -> pd.DataFrame:
    rows = study.design.labeled
    columns = {"label": labels.iloc[rows], "llm": llm, "miss": miss, "is_wrong": is_wrong}
    return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()}, rows)


def _of_answers(study: Study, given: LlmAnswers) -> pd.DataFrame:
    rows, variable = study.design.labeled, study.prepared.variables.get(str(given.labels.name))
    labels, answers = (one.iloc[rows].astype(object) for one in (given.labels, given.answers))
    is_wrong = (labels != answers).to_numpy()
    is_quantity = not is_categorical(given.labels) and (variable is None or variable.is_quantity)
    if given.probabilities is None:
        miss = (labels - answers).abs() if is_quantity else pd.Series(1.0 * is_wrong)
    else:
        p, classes = given.probabilities.to_numpy()[rows], given.probabilities.columns.tolist()
        if is_quantity and not any(isinstance(one, str) for one in classes):
            miss = (labels - p @ classes).abs()
        else:
            miss = pd.Series(1 - np.sum(p * indicators(labels, classes), axis=1))
    miss = np.where(answers.isna(), np.nan, miss.to_numpy(dtype=float))
    return _table(study, given.labels, answers.infer_objects(), miss, is_wrong)


def _of_codes(study: Study, given: CodesGiven) -> pd.DataFrame:
    rows, true, codes = study.design.labeled, study.labeled[1], study.outcome.classes or []
    said = [written([codes[k] for k in np.flatnonzero(row == 1)]) for row in given.answers[rows]]
    miss = np.abs(true - given.probabilities[rows]).sum(axis=1)
    return _table(study, study.labels, said, miss, (true != given.answers[rows]).any(axis=1))


def _on_its_own_scale(study: Study, q: Distributions) -> pd.DataFrame:
    """Words against stars, say. A line through the labels says what each answer stands for."""
    labels, q = study.known_labels, q[study.design.labeled]
    true: Array = (
        indicators(labels, classes_of(labels))
        if is_categorical(labels)
        else labels.to_numpy(dtype=float)[:, None]
    )
    said = mean_imputed(q.mean()[:, None] if q.probabilities is None else q.probabilities, q.failed)
    gaps = np.abs(true - linear_fit(said, true, study.design.label_weights))
    miss = np.where(q.failed, np.nan, gaps.sum(axis=1) / min(true.shape[1], 2))
    return _table(study, study.labels, q.mode(), miss, miss > 1e-9)
