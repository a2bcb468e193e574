"""How far the LLM was off on each labeled row: the worst rows, and one Q against the next."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dippi_llm.arrays import Array
from dippi_llm.cells.codes import written
from dippi_llm.distributions import Distributions, contents_of
from dippi_llm.errors import counted
from dippi_llm.inference.learning.basis import mean_imputed
from dippi_llm.inference.postestimation.llm_only import CodesGiven, LlmAnswers, llm_answers
from dippi_llm.inference.tilting import linear_fit
from dippi_llm.study.outcome import classes_of, indicators
from dippi_llm.study.population import TextColumns
from dippi_llm.study.study import Study
from dippi_llm.study.table import is_categorical

_FEWEST_TO_COMPARE = 10


def misses(study: Study, qs: Mapping[str, Distributions]) -> pd.DataFrame:
    """A line for each labeled row and Q, under the row's position. A failed row has no `miss`.

    The miss is the distance from a number, or the probability that went to the wrong classes.
    """
    qs = study.serving_codes(qs)
    tables = {
        name: _of_codes(study, one) if isinstance(one, CodesGiven) else _of_answers(study, one)
        for name, one in llm_answers(study, qs).items()
    } or {name: _on_its_own_scale(study, q) for name, q in qs.items()}
    return pd.concat(table.assign(q=name) for name, table in tables.items())


def worst(study: Study, qs: Mapping[str, Distributions], count: int) -> pd.DataFrame:
    prepared, table = study.prepared, misses(study, qs)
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


def describe_stages(
    study: Study, stage_qs: Sequence[Mapping[str, Distributions]], stage_of: Mapping[int, int]
) -> tuple[str, ...]:
    """For each stage, which Q served, and how it compares with the one before on later labels."""
    design, sentences = study.design, []
    stages = np.array([stage_of[row] for row in design.labeled])
    squares = [
        (misses(study, qs)["miss"] ** 2).groupby(level=0).mean()[design.labeled].to_numpy()
        for qs in stage_qs
    ]
    for stage, qs in enumerate(stage_qs):
        sources = dict.fromkeys(filter(None, (_source(q.provenance) for q in qs.values())))
        said = f"Q {stage + 1}" + f" ({'; '.join(sources)})" * bool(sources) + " served for "
        count = counted(int(np.sum(stages == stage)), "label")
        if not stage:
            sentences.append(f"{said}the first {count}.")
            continue
        both = np.where(stages >= stage, squares[stage - 1 : stage + 1], np.nan)
        sentences.append(f"{said}the next {count}. {_comparison(study, both, f'Q {stage}')}")
    return tuple(sentences)


def _source(provenance: Mapping[str, Any]) -> str:
    prompt = provenance.get("prompt", {}).get("name")
    return ", ".join(filter(None, [provenance.get("model"), prompt and f"prompt {prompt}"]))


def _comparison(study: Study, squares: Array, earlier: str) -> str:
    """A paired t test of two Qs' squared misses, (2, labels), where both have one."""
    design, is_fair = study.design, np.isfinite(squares).all(axis=0)
    units = pd.factorize(design.labeled_units[is_fair])[0]
    if is_fair.sum() < _FEWEST_TO_COMPARE or not units.any():
        return f"It is too early to compare it with {earlier}."
    weights, (before, after) = design.label_weights[is_fair], squares[:, is_fair]
    weights = weights / weights.sum()
    gain = weights @ (before - after)
    parts = np.bincount(units, weights * (before - after - gain))
    margin = stdtrit(len(parts) - 1, 0.975) * np.sqrt(parts @ parts / (1 - 1 / len(parts)))
    verdict = "better" if gain > margin else "worse" if -gain > margin else "not clearly different"
    return (
        f"On the labels since, it is {verdict}: its mean squared error is {weights @ after:.3g}, "
        f"against {weights @ before:.3g} for {earlier}."
    )


def _reason(q: Distributions, row: int) -> str | None:
    """The reply behind the likeliest answer, where replies were kept."""
    kept = contents_of(q).replies
    replies = [one for one in (kept[row] if kept else ()) if one.get("reply")]
    if not replies:
        return None
    likeliest = q[row].mode()[0]
    return next((one for one in replies if one.get("answer") == likeliest), replies[0])["reply"]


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
